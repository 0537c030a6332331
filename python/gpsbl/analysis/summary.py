"""What `gpsbl estimate` found, gathered in bounded memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from gpsbl import Estimate
from gpsbl.analysis.impairments import Impairments, RemovedSpurs, Tally
from gpsbl.checks import Array
from gpsbl.estimators.core.report import TRANSMITTERS
from gpsbl.streaming.estimation import Result
from gpsbl.streaming.gains import LearnedGains
from gpsbl.streaming.paths import strongest_azimuths
from gpsbl.streaming.tags import has_report, with_every_fault
from gpsbl.streaming.users import USER_TAGS
from gpsbl.wording import fault_and_antennas

MAX_TRACE_POINTS = 4000
# A quarter of the power. Delays or timing that are wrong leave more, as does a very weak signal.
POOR_RESIDUAL_DB = -6.0
# Faults that come and go give ever new lists of antennas. So many are counted, and for each fault
# the commonest is shown.
_MAX_COUNTED = 10_000


class Averages:
    """Means over some valid frames. A user's figures leave out the frames without that user.

    Attributes:
        frames: How many frames were taken in.
        impairments: The sums of their reports.
        last: The last one's result, with its whole estimate.
    """

    last: Result

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.frames, self.impairments, self._shape = 0, Impairments(), shape
        self._tallies: defaultdict[str, Tally] = defaultdict(Tally)

    def add(self, result: Result) -> None:
        """Take in a frame."""
        tags, self.last = with_every_fault(result.tags), result
        self.frames += 1
        present = np.full(self._shape[1], True)
        if has_report(tags):
            self.impairments.add(tags)
            present = tags["transmitters"] != TRANSMITTERS.index("absent")
        power = np.abs(result.channel.reshape(*self._shape[:2], -1)).astype(float) ** 2
        self._tallies["residual"].add(10 ** (tags["residual_db"] / 10), True)
        self._tallies["power"].add(power.mean(axis=(0, 2)), present)
        for name in ("noise_var", "frequency_offset", "present"):
            self._tallies[name].add(tags.get(name, math.nan), True)
        for name in ("error_var", "delay", *USER_TAGS.keys() - {"present"}):
            self._tallies[name].add(tags.get(name, math.nan), present)

    def mean(self, name: str) -> Any:
        """Return the mean of a tag, of `residual` or of `power`; NaN if no frame had it."""
        return self._tallies[name].mean[()]


class Summary:
    """Totals over a run, given its channels' shape and its estimator's settings.

    Attributes:
        last: The last frame's result.
        trace: The start and the residual of evenly chosen frames, from the first on.
        cut: How many frames were left out because a gap or an end took a part of them.
        last_y: The last frame itself.
        diagnosis: The search's likely reason for finding no frames, or wrong ones.
        unsettled: How many frames fit although the method did not converge.
        poor: How many have a residual above `POOR_RESIDUAL_DB` that no fault explains.
        removed: The DC and the tones that the search took off.
        gains: What was learned of the chains' gains.
        bearings: The start and the users' strongest azimuths, of the traced frames that fit.
        arrivals: The same with the users' first paths, of the first such frames.
    """

    last: Result

    def __init__(self, shape: tuple[int, ...], settings: dict[str, Any]) -> None:
        self.shape = shape
        self.frames = self.invalid = self.cut = self.unsettled = self.poor = 0
        self.worst_db = -math.inf
        self.trace: list[tuple[int, float]] = []
        self.removed = RemovedSpurs()
        self._fitted, self._unfitted = Averages(shape), Averages(shape)
        self.gains = LearnedGains(settings)
        self.bearings: list[tuple[int, Array]] = []
        self.arrivals: list[tuple[int, Array]] = []
        self.last_y: Array | None = None
        self.diagnosis: str | None = None
        self._every = 1
        self._notes: Counter[str] = Counter()

    def add(self, results: Sequence[Result]) -> None:
        """Take in the next frames, whose tags also say where each was."""
        for result in results:
            if not self.frames % self._every:
                self.trace.append((result.tags["frame_start"], result.tags["residual_db"]))
                if "path_count" in result.tags and result.tags["fitted"]:
                    self.bearings.append((self.trace[-1][0], strongest_azimuths(result.tags)))
                if len(self.trace) > MAX_TRACE_POINTS:
                    self.bearings = self.bearings[::2]
                    self.trace, self._every = self.trace[::2], 2 * self._every
            self.frames += 1
            self.last = result
            if "invalid" in result.tags:
                self.invalid += 1
            else:
                self._add_valid(result)

    @property
    def averages(self) -> Averages:
        """Those of the frames that fit the model or, if none does, of all valid frames."""
        return self._fitted if self._fitted.frames else self._unfitted

    @property
    def estimate(self) -> Estimate:
        """The whole estimate of the last of those frames."""
        assert self.averages.last.estimate is not None
        return self.averages.last.estimate

    @property
    def which(self) -> str:
        """That frame, in words."""
        skipped = self.averages.frames < self.frames - self.invalid
        return "last fitted frame" if skipped else "last valid frame"

    def _add_valid(self, result: Result) -> None:
        tags = result.tags
        self.gains.add(tags)
        self._notes.update(result.warnings)
        if len(self._notes) > _MAX_COUNTED:
            self._notes = Counter(dict(self._notes.most_common(_MAX_COUNTED // 2)))
        unexplained = 10 ** (tags["residual_db"] / 10)
        if has_report(tags):
            # The residual holds the reported faults too.
            noise = np.mean(tags["antenna_noise_var"])
            if noise > 0 and tags["signal_power"] >= 0:
                unexplained = min(unexplained, noise / (noise + tags["signal_power"]))
        self.unsettled += tags["fitted"] and not tags["converged"]
        self.poor += unexplained > 10 ** (POOR_RESIDUAL_DB / 10)
        self.worst_db = max(self.worst_db, tags["residual_db"])
        if tags["fitted"]:
            self._fitted.add(result)
            if "arrival" in tags and len(self.arrivals) < MAX_TRACE_POINTS:
                self.arrivals.append((tags["frame_start"], tags["arrival"]))
        elif not self._fitted.frames:
            self._unfitted.add(result)

    def warnings(self) -> dict[str, int]:
        """Return the frames' warnings with their counts, one set of antennas for each fault."""
        by_fault: defaultdict[str, list[tuple[str, int]]] = defaultdict(list)
        for text, count in self._notes.most_common():
            by_fault[fault_and_antennas(text)[0]].append((text, count))
        notes = {}
        for (text, count), *others in by_fault.values():
            more = sum(count for _, count in others)
            notes[f"{text} (another set of antennas in {more:,} more)" if more else text] = count
        return notes
