"""A job in a process of its own, since threads would share Python's interpreter lock.

The child starts from this module, so the user's script needs no `__main__` guard. It talks only to
its parent, over its standard input and output, and ends when that input closes.
"""

import contextlib
import gc
import os
import pickle
import subprocess
import sys
import traceback
import weakref
from typing import IO, Any, Protocol

_ENTRY = f"import sys; sys.path[:] = sys.argv[1:]; from {__name__} import serve; serve()"
_BLAS_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Job(Protocol):
    """A callable whose class makes a copy of it from `arguments`.

    It returns a list of results, which an error may end.
    """

    arguments: Any

    def __call__(self, *given: Any, **named: Any) -> list[Any]: ...


class WorkerProcess:
    """The parent's end. One thread at a time may use it."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-c", _ENTRY, *sys.path],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | dict.fromkeys(_BLAS_THREADS, "1"),
            # Ctrl+C is for the parent, which then stops its workers.
            start_new_session=True,
        )
        self._job: Job | None = None
        self.close = weakref.finalize(self, _end, self._process)

    def __call__(self, job: Job, *given: Any) -> list[Any]:
        """Return what `job(*given)` would."""
        process = self._process
        assert process.stdin and process.stdout
        recipe = None if job is self._job else (type(job), job.arguments)
        self._job = job
        if self.close.alive:
            with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
                _send(process.stdin, (recipe, given))
                return pickle.load(process.stdout)
        self.close()
        status = process.wait()
        cause = f"was killed by signal {-status}" if status < 0 else f"exited with {status}"
        raise ChildProcessError(f"the estimator's worker {process.pid} {cause}")


def _send(pipe: IO[bytes], message: Any) -> None:
    pickle.dump(message, pipe, pickle.HIGHEST_PROTOCOL)
    pipe.flush()


def _end(process: subprocess.Popen[bytes]) -> None:
    with contextlib.suppress(BrokenPipeError), process:
        process.kill()
    process.wait()


def serve() -> None:
    """The child's end: answer requests until the parent has gone."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    try:
        while True:
            recipe, given = pickle.load(sys.stdin.buffer)
            if recipe is not None:
                job = recipe[0](recipe[1])
                if not gc.get_freeze_count():
                    gc.freeze()  # The libraries' objects stay, so collections need not visit them.
            results = job(*given)
            if results and isinstance(error := results[-1], Exception):
                error.add_note("In a worker:\n" + "".join(traceback.format_tb(error.__traceback__)))
            _send(replies, results)
    except (EOFError, BrokenPipeError, pickle.UnpicklingError):
        os._exit(0)
    except Exception:
        traceback.print_exc()
        os._exit(1)
