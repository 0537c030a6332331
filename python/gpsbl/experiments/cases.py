"""A case is one method at one point of a sweep. Workers score it on batches of frames."""

import hashlib
import math
import uuid
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.blas import one_thread
from gpsbl.checks import Array
from gpsbl.estimators import Estimate, Estimator
from gpsbl.experiments.notation import antennas_of, antennas_on_grid, format_value, parse_method
from gpsbl.experiments.own_estimator import OwnEstimator
from gpsbl.experiments.release import Release
from gpsbl.experiments.slots import SlotTrials, slot_settings, slot_users
from gpsbl.experiments.sweep import (
    BOUND,
    FIGURES,
    SCORES,
    SLOT_SCORES,
    SUM_RATE,
    TRIAL_DEFAULTS,
    Sweep,
    own_functions,
)
from gpsbl.files.limits import MAX_FRAME_VALUES, check_size
from gpsbl.files.text import printable
from gpsbl.model import Scenario
from gpsbl.model.clusters import Clustered
from gpsbl.model.moving import MovingUsers
from gpsbl.model.ofdm_link import OfdmLink
from gpsbl.model.score import squared_error
from gpsbl.precoding import PRECODERS, precoder, sum_rate
from gpsbl.receiver.ofdm.grid_notation import parse_grid

# Fixed, so that neither the number of workers nor an interruption can change a result.
BATCH = 25
_SCORING = TRIAL_DEFAULTS.keys() - {"known_noise"}
_FILE_SETTINGS = ("channels", "amplifier", "array", "grid")


@dataclass(frozen=True)
class Case:
    """A method, its settings and its scenario. `token` keys a worker's prepared estimator."""

    scenario: Scenario = field(compare=False)
    method: str = field(compare=False)
    settings: dict[str, Any] = field(compare=False)
    place: str = field(compare=False)
    own: OwnEstimator | None = field(default=None, compare=False)
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def get(self, name: str) -> Any:
        """Return one of the settings that say how the method is run and scored."""
        return self.settings.get(name, TRIAL_DEFAULTS[name])

    @property
    def tracks(self) -> bool:
        """Whether the estimator carries what it learns from frame to frame, and can predict."""
        return self.own is None and bool(self.settings.get("track"))

    def estimator(self) -> Estimator:
        """Return a new estimator of a built-in method."""
        options = {k: v for k, v in self.settings.items() if k not in _SCORING}
        return Estimator.for_scenario(self.scenario, self.method, **options)


@dataclass(frozen=True)
class Plan:
    """A sweep's distinct cases, and which of them gives each (point, method) row.

    A method that a varied setting does not reach is the same case at each of its values.
    """

    cases: list[Case]
    rows: list[tuple[dict[str, Any], str, int]]


def make_plan(sweep: Sweep, release: Release | None = None) -> Plan:
    """Return the cases of a sweep, with their scenarios checked and their files read.

    They are numbered as `release` numbers them, by default the running one.
    """
    release = release or Release.running(sweep)
    scenarios: dict[str, Scenario] = {}
    indices: dict[str, int] = {}
    cases: list[Case] = []
    rows = []
    functions = {name: OwnEstimator(name, f) for name, f in own_functions(sweep).items()}
    for point in sweep.points():
        place = ", ".join(f"{name}={printable(format_value(v))}" for name, v in point.items())
        given = {**sweep.settings, **point}
        physical = {name: given[name] for name in release.defaults if name in given}
        if repr(physical) not in scenarios:
            try:
                scenarios[repr(physical)] = _scenario(physical, sweep)
            except (ValueError, TypeError) as error:
                raise ValueError(f"at {place}: {error}") from None
        for text in sweep.methods:
            method, own = parse_method(text)
            takes = release.takes.get(method, ())
            settings = {name: given[name] for name in takes if name in given} | own
            key = repr((physical, method, sorted(settings.items())))
            if key not in indices:
                indices[key] = len(cases)
                scenario = scenarios[repr(physical)]
                cases.append(Case(scenario, method, settings, place, functions.get(method)))
            rows.append((point, text, indices[key]))
    return Plan(cases, rows)


def _scenario(settings: dict[str, Any], sweep: Sweep) -> Scenario:
    settings = settings | {
        name: _locate(settings[name], sweep.folder) for name in _FILE_SETTINGS if name in settings
    }
    if antennas := antennas_of(settings.get("array")):
        settings.setdefault("antennas", antennas)
    if sweep.figure in SLOT_SCORES:
        settings = slot_settings(settings, TRIAL_DEFAULTS["resource_blocks"])
    elif settings.get("grid") is not None:
        settings["grid"] = parse_grid(settings["grid"])
    if settings.get("grid") is not None and "antennas" not in settings:
        settings["antennas"] = antennas_on_grid(settings.get("channels"))
    scenario = Scenario(**settings)
    check_size("a frame", scenario.antennas * scenario.pilots[0].size, MAX_FRAME_VALUES, "samples")
    return scenario


def _locate(value: Any, folder: Path) -> Any:
    if isinstance(value, str) and "." in value and _file_in(str(folder / value)):
        return str(folder / value)
    return value


def _file_in(name: str) -> Path | None:
    """Return the file that "FILE" or "FILE:variable" names, if there is one."""
    candidates = (Path(text).expanduser() for text in (name, name.rpartition(":")[0]))
    return next((path for path in candidates if path.is_file()), None)


def input_digests(sweep: Sweep) -> dict[str, str]:
    """Return the SHA-256 of each file that the sweep reads."""
    digests = {}
    for name in _FILE_SETTINGS:
        for value in sweep.vary.get(name, [sweep.settings.get(name)]):
            if "." in str(value) and (path := _file_in(str(_locate(value, sweep.folder)))):
                with path.open("rb") as file:
                    digests[value] = hashlib.file_digest(file, "sha256").hexdigest()
    return digests


def check_case(case: Case) -> None:
    """Raise ValueError if the case could not run. It compiles the method's kernels.

    The user's own estimator is tried on one frame.
    """
    try:
        if case.method == BOUND:
            _bound(case.scenario, 0, range(1))
            return
        check.choice("score", case.get("score"), SCORES)
        if case.get("score") in SLOT_SCORES:
            _slot_trials(case)
            return
        check.integer("warmup", case.get("warmup"), 0, 100_000)
        check.choice("precoder", case.get("precoder"), PRECODERS)
        check.number("downlink_snr_db", case.get("downlink_snr_db"), -100, 200)
        if case.get("ahead") is not None:
            _warmup_frames(case)
        if case.get("score") == SUM_RATE and case.scenario.taps > 1:
            raise ValueError(f"score is {SUM_RATE}, but a precoder takes no delay taps")
        for name in ("known_noise",) if case.own else ("known_noise", "track"):
            if not isinstance(value := case.settings.get(name, False), bool):
                raise ValueError(f"{name} is {value!r}; expected true or false")
        if case.own:
            _ = case.own.packed
            _untracked(case)(next(case.scenario.frames(1)).y)
        else:
            case.estimator()
    except (ValueError, TypeError) as error:
        # The cause is what the user's code raised, whose traceback a notebook then shows.
        raise ValueError(f"{case.method} at {case.place}: {error}") from error.__cause__


def score_batch(case: Case, seed: int, start: int, count: int) -> Array:
    """Return each frame's squared error, channel energy and convergence, shape (count, 3).

    A sum rate takes the place of the error, with an energy of 1. Wrong blocks or bits do too, with
    the number that were sent.
    """
    # Left in force, since other threads of this worker may be in the middle of a batch.
    one_thread()
    if case.method == BOUND:
        return _bound(case.scenario, seed, range(start, start + count))
    if (score := case.get("score")) in SLOT_SCORES:
        trials = _slot_trials(case)
        rngs = (np.random.default_rng([seed, i]) for i in range(start, start + count))
        return np.array([(*trials(score, rng), 1) for rng in rngs], dtype=float)
    pairs = (_present if case.get("ahead") is None else _ahead)(case, seed, start, count)
    return np.array([(*_score(case, *pair), pair[0].converged) for pair in pairs], dtype=float)


def _slot_trials(case: Case) -> SlotTrials:
    """A receiver has buffers of its own, so each batch makes one."""
    if case.own:
        raise ValueError(
            f"score={case.get('score')} decodes with the built-in methods only; score your own by "
            f"scaled, unscaled or {SUM_RATE}"
        )
    if others := case.settings.keys() - {"score", *FIGURES[case.get("score")]}:
        raise ValueError(f"{min(others)} is set, but the PUSCH receiver takes no such setting")
    allocation = map(case.get, ("resource_blocks", "mcs", "mcs_table"))
    users = slot_users(case.scenario.users, *allocation)
    return SlotTrials(case.scenario, users, case.method, case.get("rounds"))


def _score(case: Case, estimate: Estimate, channel: Array) -> tuple[float, float]:
    if case.get("score") != SUM_RATE:
        return squared_error(estimate.channel, channel, case.get("score") == "scaled")
    snr_db = case.get("downlink_snr_db")
    method, error_var = case.get("precoder"), estimate.error_var
    weights = precoder(estimate.channel, method, snr_db=snr_db, error_var=error_var)
    return sum_rate(channel, weights, snr_db), 1


def _present(case: Case, seed: int, start: int, count: int) -> Iterator[tuple[Estimate, Array]]:
    estimator = _warmed_up(case, seed, start) if case.tracks else _untracked(case)
    for y, channel in case.scenario.frames(count, seed, start):
        yield estimator(y), channel


def _ahead(case: Case, seed: int, start: int, count: int) -> Iterator[tuple[Estimate, Array]]:
    """Each batch has its own moving users. A method that does not track holds its estimate."""
    (batch, first), ahead = divmod(start, BATCH), case.get("ahead")
    users = MovingUsers(
        case.scenario, seed=int(np.random.SeedSequence([seed, batch]).generate_state(1)[0])
    )
    # The scored frames are the same whatever the warm-up, and in a table its last ones.
    first += int(users.run - ahead - BATCH) if users.run < math.inf else 0
    tracker = case.estimator() if case.tracks else None
    estimator = tracker or _untracked(case)
    for time in range(
        first - start % BATCH - _warmup_frames(case) if tracker else first, first + count
    ):
        estimate = estimator(users.frame(time).y)
        estimate = tracker.predict(ahead) if tracker else estimate
        if time >= first:
            yield estimate, users.channel(time + ahead)


def _warmup_frames(case: Case) -> int:
    """Return how many frames of the same users come first, if `ahead` can be scored at all."""
    link, ahead = case.scenario.link, check.number("ahead", case.get("ahead"), 0)
    if not isinstance(link, OfdmLink):
        raise ValueError("ahead needs moving users, which only a scenario with a grid has")
    if isinstance(link.source, Clustered):
        return int(case.get("warmup"))
    if (room := link.run - BATCH - ahead) < 0 or not isinstance(case.get("ahead"), int):
        raise ValueError(
            f"ahead is {ahead:g}, and channels holds {link.run} frames a user; expected a whole "
            f"number, and {BATCH} frames more than that"
        )
    return int(min(room, case.get("warmup")))


def _untracked(case: Case) -> Callable[[Array], Estimate]:
    """The user's function starts afresh in each batch, so what it keeps cannot tie two together."""
    if case.own:
        return case.own.on(case.scenario, case.settings, case.get("known_noise"))
    return _prepared(case)


@lru_cache(maxsize=12)
def _prepared(case: Case) -> Estimator:
    return case.estimator()


def _warmed_up(case: Case, seed: int, start: int) -> Estimator:
    """Return a new tracker that has seen frames of its own, none of which is ever scored."""
    estimator = case.estimator()
    rng = np.random.default_rng([seed, start, 1])
    for _ in range(case.get("warmup")):
        estimator(case.scenario.draw(rng).y)
    return estimator


def _bound(scenario: Scenario, seed: int, frames: range) -> Array:
    from gpsbl.model.bound import cramer_rao

    if scenario.grid:
        raise ValueError(
            "there is no Cramér–Rao bound on an OFDM grid; compare with lmmse, which is told the "
            "channel's statistics"
        )
    return np.array([(*cramer_rao(scenario, np.random.default_rng([seed, i])), 1) for i in frames])
