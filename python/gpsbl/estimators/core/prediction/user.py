"""One user's latest frames as cells, their Doppler spectra, and how well they have predicted.

Every frame is first predicted from the earlier ones. That innovation is all that the error
variance rests on, and it gives the frame's better estimate as in a Kalman filter:

    Ĥ ← Ĥ − σ²/v · (Ĥ − prediction)        in each cell, whose innovation has the variance v
"""

import cmath
import math
from collections import deque
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.prediction.alignment import Alignment, Match
from gpsbl.estimators.core.prediction.model import MotionModel, energy
from gpsbl.estimators.kernels.rows import median
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.cells import Shifted
from gpsbl.estimators.priors.doppler_spectra import BINS, Predictor, is_even

# The frames in use, and the oldest and the furthest ahead that one can be, in their usual spacing.
FRAMES, _OLDEST, REACH = 32, BINS // 2, BINS // 6
# Cells and spectra are learned anew after so many frames and then at every so many, in so many
# steps. They are young for the last many frames.
_RELEARN_AT, _RELEARN_EVERY, _STEPS, _YOUNG = (1, 2, 4, 11, 24), 128, 4, 48
# From so many frames on each of those steps takes a frame, while the old spectra go on predicting;
# unless the frames' spacing has changed by this share.
_SPREAD_FROM, _SAME_SPACING = 5, 0.01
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
# One that has long been fast is compared with its last frame only at every so many.
_HELD_EVERY = 3
# Shifts are suspected if the error is above the first share of the power, if they are the second
# share of the error, or if the timing drifts by so many radians a frame.
_POOR, _SUSPECT_SHARE, _SUSPECT_DRIFT = 0.3, 0.25, 0.02
# The first takes shifts that scatter: their mean response over frames and band is below this.
_STEADY_PHASE = 0.75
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


PREDICTING, SMOOTHING = Effort(FRAMES, 4, 12, 1), Effort(16, 10, 24, 6)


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

    def relative(self) -> "Innovations":
        """Return those of a channel of unit power."""
        return Innovations(*(one / self.power for one in self))._replace(expected=self.expected)


class Forecast(NamedTuple):
    """`gain` times an (M, F) channel, its error and power, and whether that leaves a shift out."""

    channel: Array
    error_var: float
    power: float
    up_to_a_shift: bool = False
    gain: float = 1.0


class _Prediction(NamedTuple):
    """The channel at a time, the same as cells, and the filter that gave them."""

    time: float
    channel: Array
    values: Array
    predictor: Predictor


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
        self._turns: deque[complex] = deque(maxlen=FRAMES)
        self._next: MotionModel | None = None
        self._latest: _Prediction | None = None
        self._rates: Array | None = None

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
            # Shifts that were fitted to poor predictions look random, whatever the radio does.
            return not self.shifts_plainly or self.error > _POOR
        shifted = usual.aligned < (1 - _SUSPECT_SHARE) * usual.plain
        return shifted or self.drift > 0 or (self.error > _POOR and self.shifts_scatter)

    @property
    def shifts_scatter(self) -> bool:
        """Whether the shifts from frame to frame are unlike those of a steady carrier offset."""
        return abs(sum(self._turns)) < _STEADY_PHASE * len(self._turns)

    @property
    def drift(self) -> float:
        """The radians that the timing's drift is worth in each frame; 0 if none is seen."""
        if (count := len(self._drifts)) < _MEMORY:
            return 0.0
        mean = sum(self._drifts) / count
        variance = sum((one - mean) ** 2 for one in self._drifts) / (count - 1)
        return abs(mean) if abs(mean) > max(4 * (variance / count) ** 0.5, _SUSPECT_DRIFT) else 0.0

    def rival(self) -> "UserTrack":
        """Return a track without frames, which `aligns` otherwise."""
        return UserTrack(self._beams, self._alignment, self._effort, self._turn, not self.aligns)

    def begin(self, frames: list[Frame]) -> list[Frame]:
        """Take in at once as many first frames as it can, and return those to `follow`."""
        frames = frames[-self._effort.frames :]
        # Smoothing has no use for the innovations of a few first frames.
        measured = _MEMORY // 2 * (self._effort is PREDICTING or len(frames) >= _MEMORY)
        bulk = 0 if self.aligns else len(frames) - measured
        if bulk < 3 or not is_even(
            np.array([x.time for x in frames]) / (frames[1].time - frames[0].time)
        ):
            return frames
        self.frames.extend(frames[:bulk])
        for old, new in pairwise(self.frames):
            self._note_step(self._alignment(new.channel, old.channel))
        self.count, self._shifts = bulk, np.zeros((bulk, 2))
        self.present = Forecast(*self.frames[-1][1:])
        self._relearn()
        return frames[bulk:]

    def out_of_reach(self, time: float) -> bool:
        """Return whether the frames say nothing of a time."""
        return self.count > 1 and time - self.frames[-1].time > REACH * self.spacing

    def follow(self, frame: Frame) -> None:
        """Take in the next frame."""
        self.present = Forecast(frame.channel, frame.error_var, frame.power)
        if self.out_of_reach(frame.time):
            self._forget()
        found = (self._filter(frame) or self._innovate(frame)) if self.count else None
        self._append(frame, found[0] if found else np.zeros(2))
        effort, turn = self._effort, self.count + 5 * self._turn
        growing = self.count <= min(effort.frames, _RELEARN_AT[-1])
        due = self.count in _RELEARN_AT if growing else turn % _RELEARN_EVERY == 0
        at_once = self.count < _SPREAD_FROM
        if found is None or (due and (at_once or not self._spaced_as_before())):
            self._relearn()
            return
        self._model.append(found[1], len(self.frames))
        outside = frame.power - energy(found[1]) - self._model.outside
        if outside > _CHANGED_OUTSIDE * frame.power and self.count > _MEMORY:
            self._forget()
            self.follow(frame)
        elif self._next:
            self._train(self._next)
        elif due or outside > _OUTSIDE * frame.error_var + 0.1 * self.error * frame.power:
            if at_once:
                self._relearn()
            else:
                self._next = self._new_model()
        elif turn % (effort.first_step_every if self.count < _YOUNG else effort.step_every) == 0:
            self._model.step(self._times)

    def _append(self, frame: Frame, shift: Array) -> None:
        self.frames.append(frame)
        self.count, self._latest, self._rates = self.count + 1, None, None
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
        _, channel, _, predictor = self._prediction(time)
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

    def _innovate(self, frame: Frame) -> tuple[Array, Array] | None:
        """Compare a frame with its prediction, and improve `present`.

        Returns the frame's shift and its cells, or None if the channel has changed.
        """
        if self.count == 1:
            self.spacing = frame.time - self.frames[-1].time
        _, predicted, expected, predictor = self._prediction(frame.time)
        seen, power, cells = frame.channel, frame.power, self._model.cells
        ahead, usual = self._alignment(seen, predicted), self.usual
        if usual and not self.slow and self.count > FRAMES // 2 and self.count % _HELD_EVERY:
            held = usual.held * power / usual.power, usual.held_aligned * power / usual.power
        else:
            self._note_step(last := self._alignment(seen, self.frames[-1].channel))
            held = last.distance, last.aligned(power)
        promised = min(self._model.expected(predictor), 1)
        new = Innovations(power, ahead.distance, ahead.aligned(power), *held, promised, ahead.power)
        shift = self._shift_at(frame.time) + ahead.shift
        values = cells.analyse(Shifted(seen, self._response(shift)))
        if usual and self.count >= _MEMORY:
            # A fade is no change, so the usual power counts where the frame's is lower.
            share = new.aligned / max(power, usual.power)
            normalised = share * usual.expected / (usual.aligned / usual.power)
            if normalised > _CHANGE * new.expected and share > _CHANGED_SHARE:
                self._forget()
                return None
            if self.slow:
                response = self._alignment.response(shift)
                aligned = values if self.aligns else cells.analyse(Shifted(seen, response))
                self._improve(frame, aligned - expected, predictor, response)
        # The first predictions are the worst, and are forgotten the sooner.
        self._measured += 1
        weight = 1 / min((self._measured + 1) / 2, _MEMORY)
        self.usual = Innovations(
            *(old + weight * (one - old) for old, one in zip(usual or new, new, strict=True))
        )
        return shift if self.aligns else np.zeros(2), values

    def _note_step(self, with_last: Match) -> None:
        phase, timing = with_last.shift.tolist()
        self._turns.append(
            cmath.rect(math.exp(-((timing * self._alignment.bandwidth) ** 2) / 2), phase)
        )
        self._drifts.append(float(with_last.shift[1]) * self._alignment.bandwidth)

    def _filter(self, frame: Frame) -> tuple[Array, Array] | None:
        """Do the same within the cells alone; or return None if all is due to be measured.

        It is outside the gate too. Of a shift, only the phase is measured here.
        """
        if not (self.usual and self.slow and self.count % self._effort.measure_every):
            return None
        if self.count < _MEMORY or (self.aligns and self.drift):
            return None
        predictor, shift = self._predictor(frame.time), self._shift_at(frame.time)
        values = self._model.cells.analyse(
            Shifted(frame.channel, response := self._response(shift))
        )
        expected = predictor(self._model.values)
        if response is not None:
            phase = cmath.phase(complex(np.vdot(expected, values)))
            shift, turn = shift + np.array([phase, 0]), np.complex64(cmath.rect(1, phase))
            values, response = values * turn.conjugate(), response * turn
        innovation = values - expected
        if energy(innovation) + frame.power - energy(values) > _GATE * self.usual.aligned:
            return None
        self._improve(frame, innovation, predictor, response)
        return shift, values

    def _improve(
        self, frame: Frame, innovation: Array, predictor: Predictor, response: Array | None
    ) -> None:
        noise, variance, total = self._model.spectra.noise, predictor.variance, self._model.noise
        # What changes at random by more than the estimate's error is the channel's own.
        share = noise / variance * min(frame.error_var / total, 1)
        promised = float(share @ noise) * min(frame.error_var / total, 1)
        correction = share * innovation
        # A larger innovation than expected is rather the channel's than the noise's.
        trust = min(1.5 * promised / (energy(correction) + 1e-30), 1)
        better = self._model.cells.synthesise(correction * -trust, response)
        better += frame.channel
        self.present = Forecast(better, frame.error_var - trust * promised, frame.power)

    def _prediction(self, time: float) -> _Prediction:
        """Return the channel at a time. The next frame is usually the one that was predicted."""
        if self._latest is None or abs(self._latest.time - time) > 1e-3 * self.spacing:
            model, predictor = self._model, self._predictor(time)
            values = predictor(model.values) if self.count > 1 else model.values[0]
            channel = model.cells.synthesise(values, self._response(self._shift_at(time)))
            self._latest = _Prediction(time, channel, values, predictor)
        return self._latest

    def _predictor(self, time: float) -> Predictor:
        ahead = (time - self.frames[-1].time) / self.spacing
        return self._model.predictor(self._times - ahead, self.slow)

    def _shift_at(self, time: float) -> Array:
        """Return the latest shift, continued at the rate of the carrier offset and the drift."""
        if not self.aligns or len(self._shifts) < 3:
            return self._shifts[-1]
        if self._rates is None:
            steps, gaps = self._shifts[1:] - self._shifts[:-1], self._times[1:] - self._times[:-1]
            # Over other gaps than the usual, a phase does not tell how often it has turned.
            turn = cmath.phase(np.exp(1j * steps[:, 0]) @ (np.abs(gaps - 1) < 0.5))
            self._rates = np.array([turn, median(steps[:, 1] / gaps)])
        return self._shifts[-1] + self._rates * ((time - self.frames[-1].time) / self.spacing)

    def _relearn(self) -> None:
        """Find the cells and learn their spectra, all at once."""
        self._model, self._next, self.spacing = self._new_model(), None, self._usual_gap()
        self._count_times()
        self._measured *= self.count >= _SPREAD_FROM
        for _ in range(min(len(self.frames), _STEPS)):
            self._step(self._model)

    def _train(self, model: MotionModel) -> None:
        """Take a step in the next model's spectra, and go over to it after the last."""
        model.append(model.cells.analyse(self._shifted(-1)), len(self.frames))
        self._step(model)
        if model.steps == _STEPS:
            self._model, self._next = model, None

    def _step(self, model: MotionModel) -> None:
        """Improve a new model's spectra, and then each frame's shift by what the others say."""
        by_others = model.step(self._times)
        for index, values in enumerate(by_others() if self.aligns and len(self.frames) > 3 else ()):
            channel, response = self._shifted(index)
            match = self._alignment(channel, model.cells.synthesise(values, response))
            self._shifts[index] += _DAMPING * match.shift
            model.values[index] = model.cells.analyse(self._shifted(index))

    def _new_model(self) -> MotionModel:
        frames = [self._shifted(index) for index in range(len(self.frames))]
        power = sum(one.power for one in self.frames) / len(frames)
        error_var = sum(one.error_var for one in self.frames) / len(frames)
        by_delay = self._effort is PREDICTING and not self.slow and self._alignment.bandwidth > 0
        # A young model of a fast user is soon replaced, and errs by far more than the estimates.
        young = self.count < _RELEARN_AT[-1] and not self.slow
        error = max(error_var, min(self.error, _POOR) * power * young)
        return MotionModel(self._beams, frames, power, error_var, error, by_delay)

    def _usual_gap(self) -> float:
        """Return the lower quartile of the gaps between the frames."""
        gaps = sorted(new.time - old.time for old, new in pairwise(self.frames))
        return gaps[(len(gaps) - 1) // 4] if len(gaps) > 1 else self.spacing

    def _spaced_as_before(self) -> bool:
        return abs(self._usual_gap() / self.spacing - 1) < _SAME_SPACING

    def _shifted(self, index: int) -> Shifted:
        return Shifted(self.frames[index].channel, self._response(self._shifts[index]))

    def _response(self, shift: Array) -> Array | None:
        return self._alignment.response(shift) if self.aligns else None


def _odds(share: float) -> float:
    share = min(max(share, 1e-9), 0.999)
    return share / (1 - share)
