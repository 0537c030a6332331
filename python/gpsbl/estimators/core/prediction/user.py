"""One user's latest frames as cells, their Doppler spectra, and how well they have predicted.

Every frame is first predicted from the earlier ones. That innovation is all that the error
variance rests on, and it gives the frame's better estimate as in a Kalman filter:

    Ĥ ← Ĥ − σ²/v · (Ĥ − prediction)        in each cell, whose innovation has the variance v
"""

from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.prediction.alignment import Alignment
from gpsbl.estimators.core.prediction.model import MotionModel, energy
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.doppler_spectra import BINS, Predictor, is_even

# The frames in use, and the oldest and the furthest ahead that one can be, in their usual spacing.
FRAMES, _OLDEST, REACH = 32, BINS // 2, BINS // 6
# Cells and spectra are learned anew after so many frames and then at every so many, in so many
# steps. They are young for the last many frames.
_RELEARN_AT, _RELEARN_EVERY, _STEPS, _YOUNG = (1, 2, 3, 5, 8, 16, 24), 128, 4, 48
# From so many frames on each of those steps takes a frame, while the old spectra go on predicting;
# unless the frames' spacing has changed by this share.
_SPREAD_FROM, _SAME_SPACING = 9, 0.001
# So they are if this many times the estimate's error has appeared outside the cells.
_OUTSIDE = 1.0
# All frames' shifts are corrected at once, so each takes only this share of its step.
_DAMPING = 0.6
# The innovations of about so many frames are averaged.
_MEMORY = 6
# The channel has changed if an innovation is so many times the usual, and this share of the power.
_CHANGE, _CHANGED_SHARE = 10.0, 0.1
# So it has if this share of the power has appeared outside the cells.
_CHANGED_OUTSIDE = 0.5
# The validation gate: an innovation of so many times the usual falls outside it.
_GATE = 2.0
# A user is slow if two frames in a row differ by less than this share of their power.
SLOW = 0.4
# Shifts are suspected if the error stays above the first share of the power, if they are the second
# share of the error, or if the timing drifts by so many radians a frame.
_POOR, _SUSPECT_SHARE, _SUSPECT_DRIFT = 0.3, 0.25, 0.02
# A channel that cannot be predicted keeps this much of its amplitude, and so has a direction.
_LEAST_GAIN = 0.05


class Effort(NamedTuple):
    """How much work a track does.

    Attributes:
        frames: How many it keeps.
        first_step_every: The spectra take a step at every so many frames while they are young.
        step_every: And later, at every so many.
        measure_every: At every so many, and outside the gate, all `Innovations` are measured.
    """

    frames: int
    first_step_every: int
    step_every: int
    measure_every: int


PREDICTING, SMOOTHING = Effort(FRAMES, 4, 8, 1), Effort(16, 24, 24, 6)


class Frame(NamedTuple):
    """One user's (M, F) estimate in single precision, and an entry's mean error and power."""

    time: float
    channel: Array
    error_var: float
    power: float


class Innovations(NamedTuple):
    """Mean powers of a frame, and of its differences from what the earlier ones said.

    Attributes:
        plain: From the prediction. `aligned` is the same with the best shift taken out.
        held: From the last frame. `held_aligned` is the same with the best shift taken out.
        expected: What the spectra expect of `plain`.
        gain: The prediction's own.
    """

    power: float
    plain: float
    aligned: float
    held: float
    held_aligned: float
    expected: float
    gain: float


class Forecast(NamedTuple):
    """`gain` times an (M, F) channel, its error and power, and whether that leaves a shift out."""

    channel: Array
    error_var: float
    power: float
    up_to_a_shift: bool = False
    gain: float = 1.0


class UserTrack:
    """Follows one user. If it `aligns`, each frame's own phase and timing are taken out first.

    Tracks of different `turn` do their learning in different frames.

    Attributes:
        frames: The latest ones.
        count: How many there have been since the channel last changed.
        usual: The mean of their `Innovations`; None before the second frame.
        present: The best estimate of the latest.
    """

    present: Forecast
    _model: MotionModel

    def __init__(
        self, beams: Beams, alignment: Alignment, effort: Effort, turn: int, aligns: bool = False
    ) -> None:
        self.aligns, self._beams, self._alignment = aligns, beams, alignment
        self._effort, self._turn = effort, turn
        self.frames: deque[Frame] = deque(maxlen=effort.frames)
        self._forget()

    def _forget(self) -> None:
        self.frames.clear()
        self.count = self._measured = 0
        self.spacing, self._times, self._shifts = 1.0, np.zeros(0), np.zeros((0, 2))
        self.usual: Innovations | None = None
        self._drifts: deque[float] = deque(maxlen=FRAMES)
        self._next: MotionModel | None = None
        self._latest: tuple[float, Array, Predictor] | None = None

    @property
    def error(self) -> float:
        """The usual innovation over the power, without the shifts if they are taken out."""
        usual = self.usual
        return (usual.aligned if self.aligns else usual.plain) / usual.power if usual else 1.0

    @property
    def slow(self) -> bool:
        """Whether successive frames resemble each other."""
        return self.usual is not None and self.usual.held_aligned < SLOW * self.usual.power

    @property
    def shifts_plainly(self) -> bool:
        """Whether most of the innovation is a shift."""
        return self.usual is not None and self.usual.plain > 2 * self.usual.aligned

    @property
    def doubts_alignment(self) -> bool:
        """Whether a track that `aligns` otherwise might do better."""
        if (usual := self.usual) is None or self.aligns:
            return not self.shifts_plainly
        shifted = usual.aligned < (1 - _SUSPECT_SHARE) * usual.plain
        poor = self.error > _POOR and self.count >= min(_RELEARN_AT[-1], self._effort.frames)
        return shifted or self.drift > 0 or poor

    @property
    def drift(self) -> float:
        """The radians that the timing's drift is worth in each frame; 0 if none is seen."""
        if (count := len(self._drifts)) < _MEMORY // 2:
            return 0.0
        mean = sum(self._drifts) / count
        variance = sum((one - mean) ** 2 for one in self._drifts) / (count - 1)
        return abs(mean) if abs(mean) > max(4 * (variance / count) ** 0.5, _SUSPECT_DRIFT) else 0.0

    def replayed(self, aligns: bool) -> "UserTrack":
        """Return a new track of the same frames."""
        track = UserTrack(self._beams, self._alignment, self._effort, self._turn, aligns)
        track.begin(list(self.frames))
        return track

    def begin(self, frames: list[Frame]) -> None:
        """Take in the first frames: the last few one by one, and the others at once if it can."""
        frames = frames[-self._effort.frames :]
        bulk = 0 if self.aligns else len(frames) - _MEMORY // 2
        if bulk > 2 and is_even(
            np.array([x.time for x in frames]) / (frames[1].time - frames[0].time)
        ):
            self.frames.extend(frames[:bulk])
            self.count, self._shifts, frames = bulk, np.zeros((bulk, 2)), frames[bulk:]
            self._relearn()
        for frame in frames:
            self.follow(frame)

    def out_of_reach(self, time: float) -> bool:
        """Return whether the frames say nothing of a time."""
        return self.count > 1 and time - self.frames[-1].time > REACH * self.spacing

    def follow(self, frame: Frame) -> None:
        """Take in the next frame."""
        power = frame.power
        self.present, shift = Forecast(frame.channel, frame.error_var, power), np.zeros(2)
        if self.out_of_reach(frame.time):
            self._forget()
        values = (
            self._model.cells.analyse(frame.channel) if self.count and not self.aligns else None
        )
        quick = self.count % self._effort.measure_every and self.slow
        if self.count and not (quick and values is not None and self._filter(frame, values)):
            shift = self._innovate(frame)
        self._append(frame, shift)
        effort, turn = self._effort, self.count + 5 * self._turn
        growing = self.count <= min(effort.frames, _RELEARN_AT[-1])
        due = self.count in _RELEARN_AT if growing else turn % _RELEARN_EVERY == 0
        at_once = self.aligns or self.count < _SPREAD_FROM
        if due and (at_once or not self._spaced_as_before()):
            self._relearn()
            return
        if values is None:
            values = self._model.cells.analyse(self._without(frame.channel, shift))
        self._model.append(values, len(self.frames))
        outside = power - energy(values) - self._model.outside
        if outside > _CHANGED_OUTSIDE * power and self.count > _MEMORY:
            self._forget()
            self.follow(frame)
        elif self._next:
            self._train(self._next, frame)
        elif due or outside > _OUTSIDE * frame.error_var + 0.1 * self.error * power:
            if at_once:
                self._relearn()
            else:
                self._next = self._new_model([one.channel for one in self.frames])
        elif turn % (effort.first_step_every if self.count < _YOUNG else effort.step_every) == 0:
            self._model.step(self._times)

    def _append(self, frame: Frame, shift: Array) -> None:
        self.frames.append(frame)
        self.count, self._latest = self.count + 1, None
        while self.count > 2 and frame.time - self.frames[0].time > _OLDEST * self.spacing:
            self.frames.popleft()
        self._shifts = np.concatenate((self._shifts, shift[None]))[-len(self.frames) :]
        self._count_times()

    def _count_times(self) -> None:
        """Work out the frames' times before the latest, in their usual spacing."""
        latest = self.frames[-1].time
        self._times = np.array([one.time - latest for one in self.frames]) / self.spacing

    def predict(self, time: float) -> Forecast:
        """Return the channel at a time that is not before the latest frame's."""
        present, usual, last = self.present, self.usual, self.frames[-1]
        if (ahead := (time - last.time) / self.spacing) == 0:
            return present
        if usual is None:
            return present._replace(error_var=2 * present.power + last.error_var)
        # A radio that gives each frame a new phase or timing is predicted up to those.
        free = self.aligns and self.shifts_plainly
        innovation, held = (
            (usual.aligned, usual.held_aligned) if free else (usual.plain, usual.held)
        )
        noise = min(self._model.noise, last.error_var)
        moved = max(held - 2 * noise, 0.1 * held) * ahead**2
        kept = Forecast(present.channel, min(moved, 2 * usual.power) + last.error_var, usual.power)
        if self.out_of_reach(time) or (held < innovation and kept.error_var < usual.power):
            return kept._replace(up_to_a_shift=free)
        channel, predictor = self._prediction(time)
        # The spectra have been fitted to these very frames, so they promise too much. The odds of
        # their error are corrected by how the predictions have really fared.
        promised = min(self._model.expected(predictor), 0.999)
        shared = (usual.power + usual.gain - innovation) / 2
        best = min(max(shared / usual.gain, 0), 1)
        really = 1 - best * (2 * shared - best * usual.gain) / usual.power
        odds = _odds(promised) * _odds(really) / _odds(usual.expected)
        share = odds / (1 + odds)
        gain = min(max(((1 - share) / (1 - promised)) ** 0.5, _LEAST_GAIN), 1)
        # The innovation holds the next estimate's noise. It lacks the bias that all estimates have,
        # which is about half of the rest of their error, and seldom above their noise.
        bias = min((last.error_var - noise) / 2, noise)
        error_var = max(share * usual.power - noise, 0.1 * noise) + bias
        return Forecast(channel, error_var, usual.power, free, gain)

    def _innovate(self, frame: Frame) -> Array:
        """Compare a frame with its prediction, improve `present`, and return the frame's shift."""
        if self.count == 1:
            self.spacing = frame.time - self.frames[-1].time
        (predicted, predictor), seen, power = (
            self._prediction(frame.time),
            frame.channel,
            frame.power,
        )
        ahead, held = (self._alignment(seen, x) for x in (predicted, self.frames[-1].channel))
        new = Innovations(
            power,
            ahead.distance,
            ahead.aligned(power),
            held.distance,
            held.aligned(power),
            min(self._model.expected(predictor), 1),
            ahead.power,
        )
        self._drifts.append(float(held.shift[1]) * self._alignment.bandwidth)
        usual, shift = self.usual, self._shift_at(frame.time) + ahead.shift
        if usual and self.count >= _MEMORY:
            # A fade is no change, so the usual power counts where the frame's is lower.
            share = new.aligned / max(power, usual.power)
            normalised = share * usual.expected / (usual.aligned / usual.power)
            if normalised > _CHANGE * new.expected and share > _CHANGED_SHARE:
                self._forget()
                return np.zeros(2)
            if self.slow:
                innovation: Array = seen - predicted * self._alignment.response(ahead.shift)
                values = self._model.cells.analyse(self._without(innovation, shift))
                self._improve(frame, values, predictor, shift)
        # The first predictions are the worst, and are forgotten the sooner.
        self._measured += 1
        weight = 1 / min((self._measured + 1) / 2, _MEMORY)
        self.usual = Innovations(
            *(old + weight * (one - old) for old, one in zip(usual or new, new, strict=True))
        )
        return shift if self.aligns else np.zeros(2)

    def _filter(self, frame: Frame, values: Array) -> bool:
        """Improve `present` within the frame's cells alone, if they lie inside the gate."""
        assert self.usual is not None
        predictor = self._predictor(frame.time)
        innovation = values - predictor(self._model.values)
        if energy(innovation) + frame.power - energy(values) > _GATE * self.usual.aligned:
            return False
        self._improve(frame, innovation, predictor, np.zeros(2))
        return True

    def _improve(self, frame: Frame, innovation: Array, predictor: Predictor, shift: Array) -> None:
        noise, variance, total = self._model.spectra.noise, predictor.variance, self._model.noise
        # What changes at random by more than the estimate's error is the channel's own.
        share = noise / variance * min(frame.error_var / total, 1)
        promised = float(share @ noise) * min(frame.error_var / total, 1)
        correction = share * innovation
        # A larger innovation than expected is rather the channel's than the noise's.
        trust = min(1.5 * promised / (energy(correction) + 1e-30), 1)
        noise_part = self._without(self._model.cells.synthesise(correction * trust), -shift)
        error_var = frame.error_var - trust * promised
        self.present = Forecast(frame.channel - noise_part, error_var, self.present.power)

    def _prediction(self, time: float) -> tuple[Array, Predictor]:
        """Return the channel at a time, and its filter. The next frame usually asks again."""
        if self._latest is None or abs(self._latest[0] - time) > 1e-3 * self.spacing:
            model, predictor = self._model, self._predictor(time)
            values = predictor(model.values) if self.count > 1 else model.values[0]
            channel = self._without(model.cells.synthesise(values), -self._shift_at(time))
            self._latest = time, channel, predictor
        return self._latest[1:]

    def _predictor(self, time: float) -> Predictor:
        ahead = (time - self.frames[-1].time) / self.spacing
        return self._model.predictor(self._times - ahead, self.slow)

    def _shift_at(self, time: float) -> Array:
        """Return the latest shift, continued at the rate of the carrier offset and the drift."""
        if not self.aligns or len(self._shifts) < 3:
            return self._shifts[-1]
        steps, gaps = np.diff(self._shifts, axis=0), np.diff(self._times)
        # Over other gaps than the usual, a phase does not tell how often it has turned.
        turn = np.angle(np.exp(1j * steps[:, 0]) @ (np.abs(gaps - 1) < 0.5))
        rates = np.array([turn, np.median(steps[:, 1] / gaps)])
        return self._shifts[-1] + rates * (time - self.frames[-1].time) / self.spacing

    def _relearn(self) -> None:
        """Find the cells, and learn their spectra and the frames' shifts in turn, all at once."""
        frames = [*map(self._without, (one.channel for one in self.frames), self._shifts)]
        self._model = model = self._new_model(frames)
        self._next, self.spacing = None, self._usual_gap()
        self._count_times()
        for _ in range(_STEPS if len(frames) > 1 else 1):
            by_others = model.step(self._times)
            for index, values in enumerate(by_others() if self.aligns and len(frames) > 3 else ()):
                match = self._alignment(frames[index], model.cells.synthesise(values))
                self._shifts[index] += (extra := _DAMPING * match.shift)
                frames[index] = self._without(frames[index], extra)
                model.values[index] = model.cells.analyse(frames[index])

    def _train(self, model: MotionModel, frame: Frame) -> None:
        """Take a step in the next model's spectra, and go over to it after the last."""
        model.append(model.cells.analyse(frame.channel), len(self.frames))
        model.step(self._times)
        if model.steps == _STEPS:
            self._model, self._next = model, None

    def _new_model(self, frames: list[Array]) -> MotionModel:
        power = sum(one.power for one in self.frames) / len(frames)
        error_var = sum(one.error_var for one in self.frames) / len(frames)
        by_delay = self._effort is PREDICTING and not self.slow and self._alignment.bandwidth > 0
        return MotionModel(self._beams, frames, power, error_var, by_delay)

    def _usual_gap(self) -> float:
        """Return the lower quartile of the gaps between the frames."""
        gaps = sorted(new.time - old.time for old, new in pairwise(self.frames))
        return gaps[(len(gaps) - 1) // 4] if len(gaps) > 1 else self.spacing

    def _spaced_as_before(self) -> bool:
        return abs(self._usual_gap() / self.spacing - 1) < _SAME_SPACING

    def _without(self, channel: Array, shift: Array) -> Array:
        return channel * self._alignment.response(-shift) if self.aligns else channel


def _odds(share: float) -> float:
    share = min(max(share, 1e-9), 0.999)
    return share / (1 - share)
