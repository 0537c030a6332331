"""A sweep's record on disk: a JSON line of settings, then a JSON line per finished batch."""

import json
import os
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.experiments.cases import BATCH, Plan, input_digests, make_plan
from gpsbl.experiments.release import Release
from gpsbl.experiments.sweep import Sweep, own_functions
from gpsbl.experiments.user_code import digest
from gpsbl.files.disk import atomic_output, check_version
from gpsbl.files.limits import MIB
from gpsbl.files.text import printable

FORMAT = "gpsbl sweep journal"
FORMAT_VERSION = 1
_MAX_LINE = 4 * MIB
# Among the digests, this follows the name of a function of the user's.
_CALL = "()"
_WAY_OUT = "choose another --output, or start over with --force"

Batch = tuple[int, int]  # the case's index, and the first frame


class _Stored(NamedTuple):
    """What a first line says.

    Attributes:
        release: The one that began it.
        earlier: The arguments of `Sweep` that make its sweep, if that is not the present one.
        edited: The user's functions that have changed since.
    """

    release: Release
    earlier: dict[str, Any]
    edited: list[str]


class Journal:
    """The batches of a sweep that are done. Each is counted once, however often it was run.

    Making one reads the file if there is one, and refuses a file made under other settings.
    The file of another release can be read, and is never added to. That of a smaller sweep, with
    fewer trials, values or methods, counts for the batches that the two have in common.
    An edited function of the user's is refused once the file holds a result of it.

    Attributes:
        grown: Whether the file is still that of a smaller sweep. `writing` brings it up to date.
        was_finished: Whether the file holds all the batches of the sweep that it describes.
    """

    def __init__(self, path: Path, sweep: Sweep, cases: int, *, start_over: bool = False) -> None:
        self.path = path
        self.grown = self.was_finished = False
        self._sweep, self._trials = sweep, sweep.trials
        self._batches = _batches(cases, sweep.trials)
        self._header = _header(sweep)
        self._release = Release.running(sweep)
        self._done: dict[Batch, Array] = {}
        self._start_over = start_over
        if path.exists() and not start_over:
            with path.open("rb") as file:
                self._read(file)

    def pending(self) -> list[Batch]:
        """Return the batches that are still to run."""
        return [batch for batch in self._batches if batch not in self._done]

    def size(self, batch: Batch) -> int:
        """Return the number of frames in a batch."""
        return min(BATCH, self._trials - batch[1])

    def scores(self, case: int) -> Array:
        """Return the rows of (squared error, energy, converged) of a case's finished frames."""
        starts = range(0, self._trials, BATCH)
        return np.concatenate([self._done.get((case, s), np.empty((0, 3))) for s in starts])

    @contextmanager
    def writing(self, before: Callable[[], object] = lambda: None) -> Iterator[None]:
        """Hold the file for `add`, against any other run. `before` runs ahead of any change."""
        with ExitStack() as files:
            self._file = files.enter_context(self.path.open("a+b"))
            _lock(self._file, self.path)
            self._file.seek(0)
            length = 0 if self._start_over else self._read(self._file)
            if not self._release.is_running:
                raise ValueError(f"{self.path} is from release {self._release.version}; {_WAY_OUT}")
            before()
            if self.grown:
                # The cases have new numbers. A crash leaves the old file or the new one, whole.
                with atomic_output(self.path, overwrite=True) as scratch:
                    self._file = files.enter_context(scratch.open("a+b"))
                    _lock(self._file, self.path)
                    records = (_record(*item) for item in self._done.items())
                    self._write(self._header | self._release.header(), *records)
                self.grown = False
            else:
                self._file.truncate(length)
                if self._file.seek(0, os.SEEK_END) == 0:
                    self._write(self._header | self._release.header())
            yield

    def add(self, batch: Batch, scores: Array) -> None:
        """Record a batch, on the disk by the time this returns."""
        self._write(_record(batch, scores))
        self._done[batch] = scores

    def _write(self, *records: dict[str, Any]) -> None:
        self._file.writelines(json.dumps(record).encode() + b"\n" for record in records)
        self._file.flush()
        os.fsync(self._file.fileno())

    def _read(self, file: BinaryIO) -> int:
        """Load the whole lines and return their length. A run may have died in the last one."""
        expected, trials, length = set(self._batches), self._trials, 0
        cases: dict[int, set[int]] = {}
        done: dict[Batch, Array] = {}
        stale: dict[int, str] = {}
        for number, line in enumerate(iter(lambda: file.readline(_MAX_LINE), b""), start=1):
            if number == 1:
                stored = _check_header(self.path, line, self._header)
                self._release, self.grown = _numbering(stored, self._sweep), bool(stored.earlier)
                if self.grown:
                    earlier = replace(self._sweep, **stored.earlier)
                    plan = make_plan(earlier, stored.release)
                    cases, trials = _renumbered(plan, self._sweep), earlier.trials
                    methods = enumerate(case.method for case in plan.cases)
                    stale = {case: name for case, name in methods if name in stored.edited}
                    expected = set(_batches(len(cases), trials))
            if not line.endswith(b"\n") and len(line) < _MAX_LINE:
                break
            if number > 1 and line.strip():
                try:
                    record = json.loads(line)
                    batch = record["case"], record["start"]
                    if batch not in expected:
                        raise ValueError
                    scores = np.array(record["scores"], dtype=float)
                    done[batch] = scores.reshape(min(BATCH, trials - batch[1]), 3)
                except (ValueError, LookupError, TypeError, RecursionError):
                    raise ValueError(
                        f"line {number} of {self.path} is damaged; delete that line to resume"
                    ) from None
            length += len(line)
        if edited := sorted({stale[case] for case, _ in done if case in stale}):
            raise ValueError(
                f"{self.path} holds results of {' and '.join(edited)} from before a change to its "
                f"code or to a value that it reads; {_WAY_OUT}"
            )
        self.was_finished = len(done) == len(expected)
        self._done = {
            (case, batch[1]): scores
            for batch, scores in done.items()
            if len(scores) == self.size(batch)  # A last batch that has grown is run again.
            for case in cases.get(batch[0], batch[:1])
        }
        return length


def _batches(cases: int, trials: int) -> list[Batch]:
    return [(case, start) for case in range(cases) for start in range(0, trials, BATCH)]


def _record(batch: Batch, scores: Array) -> dict[str, Any]:
    return {"case": batch[0], "start": batch[1], "scores": scores.tolist()}


def _renumbered(earlier: Plan, sweep: Sweep) -> dict[int, set[int]]:
    """Return the numbers in `sweep` of each case of a smaller sweep."""
    now = {(*point.values(), method): case for point, method, case in make_plan(sweep).rows}
    cases: dict[int, set[int]] = {}
    for point, method, case in earlier.rows:
        cases.setdefault(case, set()).add(now[(*point.values(), method)])
    return cases


def release_of(path: Path, sweep: Sweep) -> Release:
    """Return the release that began a sweep's journal, or the running one if there is none."""
    if path.exists():
        with path.open("rb") as file:
            if line := file.readline(_MAX_LINE):
                return _numbering(_check_header(path, line, _header(sweep)), sweep)
    return Release.running(sweep)


def _numbering(stored: _Stored, sweep: Sweep) -> Release:
    """A grown sweep is numbered anew: the stored release knows nothing of an added method."""
    return Release.running(sweep) if stored.earlier else stored.release


def _check_header(path: Path, line: bytes, expected: dict[str, Any]) -> _Stored:
    """Read a first line, which must describe the expected sweep or a part of it."""
    try:
        found = json.loads(line)
    except (ValueError, RecursionError):
        found = None
    if not isinstance(found, dict) or found.get("format") != FORMAT:
        raise ValueError(f"{path} exists and is no sweep journal; {_WAY_OUT}")
    check_version(str(path), found.get("format_version"), FORMAT_VERSION)
    try:
        release = Release.from_header(found)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"line 1 of {path} cannot be read: {error}; {_WAY_OUT}") from None
    then = _flat({name: value for name, value in found.items() if name in expected})
    now = _flat(json.loads(json.dumps(expected)))
    changed = [name for name in then | now if then.get(name, ...) != now.get(name, ...)]
    functions = [name for name in changed if name.startswith("sha256.") and name.endswith(_CALL)]
    changed = [name for name in changed if name not in functions]
    # Another release only shows its results, and may have taken its digests in another way.
    if not changed and not (functions and release.is_running):
        return _Stored(release, {}, [])
    others = [name for name in changed if not _has_grown(name, then, now)]
    if others or not release.is_running:
        changes = "; ".join(
            printable(
                f"{name} was {then.get(name, 'not set')} and is now {now.get(name, 'not set')}"
            )
            for name in others or changed
        )
        rule = "only the release that began a sweep can add to it"
        rule = "a sweep can only gain trials, values and methods" if others else rule
        raise ValueError(f"{path} is from other settings ({changes}), and {rule}; {_WAY_OUT}")
    vary = {name: found["vary"][name] for name in found["axes"]}
    earlier = {"vary": vary, "methods": found["methods"], "trials": found["trials"]}
    edited = [name.removeprefix("sha256.").removesuffix(_CALL) for name in functions]
    return _Stored(release, earlier, edited)


def _has_grown(name: str, then: dict[str, Any], now: dict[str, Any]) -> bool:
    """Tell whether an entry of the header changed in a way that keeps every result."""
    before, after = then.get(name), now.get(name)
    match name.partition(".")[0], before, after:
        case "trials", int(), int():
            return before < after
        case "methods" | "vary", list(), list():
            return all(item in after for item in before)
        case "sha256", None, str():  # The file of a new value, which an old one did not name.
            return not any(
                name.partition(".")[2] in (values if isinstance(values, list) else [values])
                for values in then.values()
            )
    return False


def _header(sweep: Sweep) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "methods": sweep.methods,
        "trials": sweep.trials,
        "seed": sweep.seed,
        # The order of the varied settings numbers the cases.
        "axes": list(sweep.vary),
        "vary": sweep.vary,
        "settings": sweep.settings,
        "sha256": input_digests(sweep)
        | {name + _CALL: digest(function) for name, function in own_functions(sweep).items()},
    }


def _flat(header: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in header.items():
        if isinstance(value, dict):
            flat |= {f"{name}.{key}": item for key, item in value.items()}
        else:
            flat[name] = value
    return flat


def _lock(file: BinaryIO, path: Path) -> None:
    if os.name != "posix":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise ValueError(f"another sweep is writing {path}; wait for it to end") from None
