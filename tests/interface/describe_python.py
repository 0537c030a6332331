"""Describes Python names: signatures, defaults, methods, attributes and the methods' options."""

import ast
import dataclasses
import importlib
import inspect
import textwrap
from functools import cached_property

import numpy as np
from compare import REQUIRED

PACKAGES = ("", ".model", ".estimators", ".receiver", ".io", ".experiments")
PACKAGES += (".model.grids", ".model.waveform", ".receiver.ofdm", ".nr", ".precoding", ".sionna")
# GNU Radio's scheduler calls these, and a user does not.
SCHEDULERS = {"work", "general_work", "forecast", "start", "stop", "to_basic_block"}
SCHEDULERS |= {"handle_forecast", "handle_general_work"}


def library():
    described = {f"gpsbl{name}": package(f"gpsbl{name}") for name in PACKAGES}
    return described | {"options": method_options()}


def blocks():
    return {"gnuradio.gpsbl": package("gnuradio.gpsbl")}


def package(name):
    module = importlib.import_module(name)
    described = {}
    for key in module.__all__:
        value = getattr(module, key)
        described[key] = thing(value)
    return described


def thing(value):
    if inspect.isclass(value):
        return a_class(value)
    if callable(value):
        return {"parameters": parameters(value)}
    if isinstance(value, tuple):
        return {"holds": dict.fromkeys(map(repr, value), True)}
    return {"value": repr(value)}


def parameters(function, skip=0):
    described = {}
    listed = list(inspect.signature(function).parameters.values())[skip:]
    for position, p in enumerate(listed):
        if p.name.startswith("_"):
            continue
        if p.kind is p.VAR_KEYWORD:
            described["**"] = {}
        elif p.kind is p.VAR_POSITIONAL:
            described["*"] = {"position": position}
        else:
            entry = {REQUIRED: True} if p.default is p.empty else {"default": _shown(p.default)}
            entry |= {} if p.kind is p.KEYWORD_ONLY else {"position": position}
            entry |= {} if p.kind is p.POSITIONAL_ONLY else {"keyword": True}
            described[p.name] = entry
    return described


def _shown(default):
    """A default that is the release's own number changes with every release, and is no break."""
    from gpsbl import __version__

    return "__version__" if default is __version__ else repr(default)


def a_class(cls):
    home = cls.__module__.partition(".")[0]
    ours = [c for c in cls.__mro__ if "gpsbl" in c.__module__ or c.__module__ == cls.__module__]
    builtin = [c.__name__ for c in cls.__mro__[:-1] if c.__module__ == "builtins"]
    described = {"is a": dict.fromkeys(builtin, True)} if builtin else {}
    if any({"__init__", "__new__"} & set(vars(c)) for c in ours):
        maker = cls.__new__ if issubclass(cls, tuple) else cls.__init__
        described["parameters"] = parameters(maker, skip=1)
    if issubclass(cls, tuple):
        described["unpacks into"] = len(cls._fields)
    members = {name: "attribute" for c in ours for name in _attributes(c) if name[0] != "_"}
    for name in {name for c in ours for name in vars(c)}:
        special = name in ("__call__", "__len__", "__iter__", "__getitem__", "__enter__")
        if special or not (name[0] == "_" or (home == "gnuradio" and name in SCHEDULERS)):
            members[name] = _member(cls, name)
    return described | {f".{name}": members[name] for name in sorted(members)}


def _member(cls, name):
    """A field, a property and a plain attribute are all the same to one who reads them."""
    raw = inspect.getattr_static(cls, name)
    if isinstance(raw, staticmethod | classmethod):
        entry = {"on the class": True, "parameters": parameters(getattr(cls, name))}
    elif callable(raw) and not isinstance(raw, cached_property):
        entry = {"parameters": parameters(raw, skip=1)}
    else:
        return "attribute"
    # A user's subclass has to supply an abstract method.
    return entry | ({REQUIRED: True} if getattr(raw, "__isabstractmethod__", False) else {})


def _attributes(cls):
    """Return a class's fields, and the names that its methods assign to on `self`."""
    names = [f.name for f in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    for method in map(inspect.unwrap, filter(inspect.isfunction, vars(cls).values())):
        if method.__code__.co_filename.startswith("<"):  # Generated, so it has no source.
            continue
        for node in ast.walk(ast.parse(textwrap.dedent(inspect.getsource(method)))):
            match node:
                case ast.Attribute(value=ast.Name(id="self"), ctx=ast.Store()):
                    names.append(node.attr)
    return names


def method_options():
    """Return each method's own options, and those that every method accepts."""
    import gpsbl
    from gpsbl.estimators import methods

    described = {}
    for method in gpsbl.METHODS:
        factory = methods.method_factory(method)
        every = parameters(getattr(factory, "Options", factory))
        described[method] = {name: every[name] for name in methods.method_options(method)}
    shared = {"solver": "dense", "adc_step": 0.5, "channel_cov": np.eye(8), "cubic": 0.1}
    gpsbl.Estimator(gpsbl.zadoff_chu(2, 19), 8, "ls", **shared)
    return described | {"any method": dict.fromkeys(shared, True)}
