"""The user's own Python code: finding it by name, packing it for workers, and noticing an edit.

A module is the user's if it is a notebook, a script or a file outside the installed packages.
Workers may lack it, so its functions travel whole, with the values that they read.
"""

import dis
import hashlib
import importlib
import inspect
import io
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, suppress
from functools import cache, lru_cache
from importlib.machinery import PathFinder
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np

from gpsbl import checks as check

Function = Callable[..., Any]
_CACHED = type(cache(len))
_OURS = Path(__file__).parents[1]
# What Python notes of a class or a module's place, and not of what it does.
_BOOKKEEPING = {
    *("__module__", "__doc__", "__dict__", "__weakref__", "__firstlineno__", "__slotnames__"),
    *("__file__", "__cached__", "__path__", "__spec__", "__loader__", "__builtins__"),
    *("__annotations__", "__dataclass_fields__", "__dataclass_params__", "_abc_impl"),
}


def find_function(name: str, folder: Path) -> Function:
    """Import "module.function", from `folder`, the working folder or the installed packages."""
    module_name, _, attribute = name.rpartition(".")
    if not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"method {name!r} is no name; expected MODULE.FUNCTION, as in mine.pinv")
    module = _imported(module_name, list(dict.fromkeys([str(folder.resolve()), str(Path.cwd())])))
    if not callable(function := getattr(module, attribute, None)):
        own = [
            key
            for key, value in vars(module).items()
            if callable(value) and getattr(value, "__module__", None) == module_name
        ]
        raise ValueError(
            f"{getattr(module, '__file__', None) or module_name} has no function {attribute!r}"
            + (f"; {check.nearest(attribute, own)}" if own else "")
        )
    return function


def _imported(name: str, folders: list[str]) -> ModuleType:
    top = name.partition(".")[0]
    importlib.invalidate_caches()
    if (spec := PathFinder.find_spec(top, folders)) and spec.origin:
        if _is_own(top):  # A file is read as it is now, and another folder's may have the name.
            for loaded in [key for key in sys.modules if key.partition(".")[0] == top]:
                del sys.modules[loaded]
        elif top in sys.modules and getattr(sys.modules[top], "__file__", None) != spec.origin:
            raise ValueError(f"{spec.origin} has the name of an installed module; rename it")
    sys.path[:0] = folders
    try:
        return importlib.import_module(name)
    except (Exception, SystemExit) as error:
        if isinstance(error, ModuleNotFoundError) and f"{name}.".startswith(f"{error.name}."):
            raise ValueError(
                f"there is no {name.replace('.', '/')}.py in {' or '.join(folders)}, and no "
                f"installed module {name}"
            ) from None
        raise ValueError(f"importing {name} raised {described(error)}") from error
    finally:
        for folder in folders:
            sys.path.remove(folder)
        # For imports inside its functions, on local workers too. At the end it hides nothing.
        sys.path += [folder for folder in folders if folder not in sys.path]


def described(error: BaseException) -> str:
    """Return an exception's kind and text, and the last line of the user's code that it passed."""
    frames = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not _is_installed(frame.f_code.co_filename)
    ]
    where = " ({}, line {})".format(*frames[-1]) if frames else ""
    return f"{type(error).__name__}: {error}{where}"


@cache
def _is_installed(file: str) -> bool:
    path = Path(file)
    return (
        file.startswith("<frozen")
        or path.is_relative_to(_OURS)
        or path.is_relative_to(Path(inspect.__file__).parent)
        or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    )


def _is_own(module: str | None) -> bool:
    file = getattr(sys.modules.get(module or ""), "__dict__", {}).get("__file__")
    return isinstance(file, str) and file.endswith(".py") and not _is_installed(file)


def _travels(item: Any) -> bool:
    """Whether a function or a class is the user's, and not one that workers import."""
    module = getattr(item, "__module__", None)
    return module == "__main__" or module not in sys.modules or _is_own(module)


def packed(function: Function) -> bytes:
    """Return a pickle that opens where the user's modules are missing."""
    import cloudpickle

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, _CACHED) and _travels(item):
                return _cached, (item.__wrapped__, item.cache_parameters())
            return super().reducer_override(item)

    names = set(filter(_is_own, list(sys.modules))) - cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as registered, io.BytesIO() as file:
        for module in {sys.modules[name] for name in names if sys.modules[name].__name__ == name}:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(file).dump(function)
        return file.getvalue()


def _cached(function: Function, parameters: dict[str, Any]) -> Function:
    return lru_cache(**parameters)(function)


def digest(function: Function) -> str:
    """Return a SHA-256 of the function's code, of the user's code that it calls, and their values.

    Comments, line numbers and the file's other functions leave it the same. A pickle would not do:
    it holds those, and differs from process to process.
    """
    total = hashlib.sha256()
    if not _travels(function):
        with suppress(TypeError, OSError):
            total.update(Path(inspect.getfile(function)).read_bytes())
    for piece in _pieces(function, {}):
        total.update(len(piece).to_bytes(8, "little") + piece)
    return total.hexdigest()


def _pieces(item: Any, seen: dict[int, tuple[int, Any]]) -> Iterator[bytes]:
    """Describe an object. `seen` numbers those described so far, and keeps their ids in use."""
    if isinstance(item, bytes):
        yield item
    elif isinstance(item, str | int | float | complex | None):
        yield repr(item).encode(errors="backslashreplace")
    elif id(item) in seen:
        yield b"as %d" % seen[id(item)][0]
    else:
        # The compiler shares equal constants as it pleases.
        if not isinstance(item, tuple | frozenset | CodeType):
            seen[id(item)] = len(seen), item
        yield type(item).__name__.encode()
        for part in _parts(item):
            yield from _pieces(part, seen)
        yield b"end"


def _parts(item: Any) -> Any:
    match item:
        case list() | tuple():
            return item
        case dict() | MappingProxyType():
            return item.items()
        case set() | frozenset():
            return sorted(b"".join(_pieces(member, {})) for member in item)
        case np.ndarray():
            return (
                str(item.dtype),
                item.shape,
                item.tolist() if item.dtype == "O" else item.tobytes(),
            )
        case CodeType():
            return item.co_code, item.co_consts, item.co_names, item.co_varnames
        case ModuleType():
            return item.__name__, _members(item) if _is_own(item.__name__) else None
        case FunctionType() | type() if not _travels(item):
            return item.__module__, item.__qualname__
        case FunctionType():
            cells = [cell.cell_contents for cell in item.__closure__ or ()]
            used = list(_used(item.__code__, item.__globals__))
            return item.__code__, item.__defaults__, item.__kwdefaults__, vars(item), cells, used
        case type():
            return item.__bases__, _members(item)
        case property():
            return item.fget, item.fset
        case _ if hasattr(item, "__wrapped__"):  # By Numba, a cache or staticmethod.
            return [item.__wrapped__]
        case _ if hasattr(item, "detach") and hasattr(item, "numpy"):
            # The pickle of a PyTorch tensor holds its address.
            return [item.detach().cpu().resolve_conj().numpy()]
    try:
        reduced = item.__reduce_ex__(4)
    except Exception:  # What has no pickle is refused when it is packed.
        return ()
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _members(owner: Any) -> list[tuple[str, Any]]:
    return sorted(item for item in vars(owner).items() if item[0] not in _BOOKKEEPING)


def _used(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """Yield the global values that code reads, and the text of the user's files that it imports."""
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield names.get(step.argval)
        elif step.opname == "IMPORT_NAME":
            spec = PathFinder.find_spec(step.argval.partition(".")[0])
            if spec and spec.origin and not _is_installed(spec.origin):
                yield Path(spec.origin).read_bytes()
        elif isinstance(step.argval, CodeType):
            yield from _used(step.argval, names)
