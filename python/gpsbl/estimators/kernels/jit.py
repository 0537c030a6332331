"""How the kernels are compiled: free of the GIL, cached on disk, and free to vectorise."""

import inspect
import logging
import os
import subprocess
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar, cast

import numba
from numba.core import event, types
from numba.core.typing.templates import infer_global
from numba.extending import models, register_model

from gpsbl.estimators.kernels.cache import KernelCache
from gpsbl.estimators.kernels.pipeline import KernelCompiler, SubroutineCompiler

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Sums may be reordered, but NaN and Inf keep their meaning, so that a failure stays visible.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "arcp", "nsz", "afn"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: _Function) -> _Function:
    """Compile `function` on its first call."""
    # Numba's cache watches only a function's own file, but kernels call those of other files.
    function.__qualname__ += f"_{_fingerprint(function.__module__):08x}"
    compiled = numba.njit(pipeline_class=KernelCompiler, **_OPTIONS)(function)
    if compiled is not function:
        with suppress(RuntimeError):  # No folder is writable, so every process compiles for itself.
            compiled._cache = KernelCache(function)
    return cast(_Function, compiled)


def subroutine(function: _Function, **options: Any) -> _Function:
    """Compile `function` into the kernels that call it. From Python it stays as it is written.

    That spares the wrapper for Python's values, which takes longer to compile than most of them.
    """
    options = _OPTIONS | {"no_cpython_wrapper": True, "_nrt": True} | options
    compiled = numba.njit(pipeline_class=SubroutineCompiler, **options)(function)
    infer_global(function, _Subroutine(compiled))
    return function


def inner(function: _Function) -> _Function:
    """A `subroutine` that makes no array, and so need not count references to those it is given."""
    return subroutine(function, _nrt=False)


def inlined(function: _Function) -> _Function:
    """An `inner` function of a few lines, whose lanes must stay in registers."""
    return subroutine(function, _nrt=False, forceinline=True)


def spliced(function: _Function) -> _Function:
    """A `subroutine` that mostly calls others. It is typed anew at each place that calls it.

    That spares compiling it, with all that it calls, as a function of its own.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


class _Subroutine(types.Dispatcher):
    """Compiles once for all callers, whatever their options and the constants that they pass."""

    def __init__(self, dispatcher: Any) -> None:
        super().__init__(dispatcher)
        self._kept = dispatcher  # Numba itself holds it only weakly.

    def get_call_type(self, context: Any, args: Any, kws: Any) -> Any:
        return super().get_call_type(context, tuple(map(types.unliteral, args)), kws)


register_model(_Subroutine)(models.OpaqueModel)


class _OnCompile(event.Listener):
    """Calls `action` with the first of our kernels that is compiled, and not read from the disk."""

    def __init__(self, action: Callable[[Any], object]) -> None:
        self._action, self._done = action, False

    def on_start(self, event: Any) -> None:
        dispatcher = event.data["dispatcher"]
        if not self._done and dispatcher.py_func.__module__.startswith("gpsbl."):
            self._done = True
            self._action(dispatcher)

    def on_end(self, event: Any) -> None:
        pass


def _say(dispatcher: Any) -> None:
    kept = (
        "no folder is writable to keep them"
        if _uncached(dispatcher)
        else "they are kept for later runs"
    )
    logging.getLogger("gpsbl").warning("gpsbl: compiling kernels, for some 20 s; %s", kept)


def _uncached(dispatcher: Any) -> bool:
    return dispatcher.stats.cache_path is None


event.register("numba:compile", _OnCompile(_say))


@contextmanager
def compiling_beside(other: Callable[[], None]) -> Iterator[None]:
    """If the block has to compile, let a second process fill the cache for `other` meanwhile.

    `other` is a function of a module. It should be called after the block, in any case.
    """
    children: list[subprocess.Popen[bytes]] = []

    def start(dispatcher: Any) -> None:
        if (os.cpu_count() or 1) > 1 and not _uncached(dispatcher):
            call = f"import {other.__module__} as m; m.{other.__name__}()"
            command = [sys.executable, "-c", f"import sys; sys.path[:] = sys.argv[1:]; {call}"]
            quiet = subprocess.DEVNULL
            with suppress(OSError):
                children.append(
                    subprocess.Popen(command + sys.path, stdin=quiet, stdout=quiet, stderr=quiet)
                )

    try:
        with event.install_listener("numba:compile", _OnCompile(start)):
            yield
        for child in children:
            child.wait()
    finally:
        for child in children:
            child.kill()
            child.wait()


def _is_compiled(module: ModuleType) -> bool:
    decorators = {"kernel", "subroutine", "inner", "inlined"}
    return module.__name__.startswith("gpsbl.") and not decorators.isdisjoint(vars(module))


@cache
def _fingerprint(name: str) -> int:
    """Return a checksum of a module, and of those it has imported that its kernels may call."""
    module = sys.modules[name]
    owners = (inspect.getmodule(getattr(item, "py_func", item)) for item in vars(module).values())
    called = {m.__name__ for m in owners if m and _is_compiled(m)} - {name}
    others = repr([_fingerprint(other) for other in sorted(called)])
    return zlib.crc32(Path(inspect.getfile(module)).read_bytes() + others.encode())
