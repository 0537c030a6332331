"""One user's frames as cells, and the Doppler spectra that predict them."""

from collections.abc import Callable, Sequence

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.cells import Cells, Shifted
from gpsbl.estimators.priors.doppler_spectra import Predictor, Spectra, is_even

# Uneven frames cost the cube of their number, and a slow user needs no more than these.
_FEW_FRAMES = 12
# So many filters are kept, for times that are alike to the second part of the frames' spacing.
_FILTERS, _TIME_STEP = 4, 0.005


class MotionModel:
    """The cells of some (M, F) estimates, which have that mean `power` and `error_var`.

    The cells leave out what is negligible beside an `error`, and `by_delay` is as in `Cells.of`.
    Times are those of the frames in `values`, in units of their usual spacing.

    Attributes:
        values: (T, cells), the latest frames.
        outside: The power of an entry that the cells left out when they were found.
        steps: How many the spectra have taken.
        noise: The sum of theirs over the cells.
    """

    spectra: Spectra

    def __init__(
        self,
        beams: Beams,
        frames: Sequence[Shifted],
        power: float,
        error_var: float,
        error: float,
        by_delay: bool,
    ) -> None:
        self.cells, self.values = Cells.of(beams, frames, error, by_delay)
        self._room, self._end = self.values, len(frames)
        self.power, self._error_var = power, error_var
        self.outside = max(power - energy(self.values) / len(frames), 0)
        self.steps, self.noise, self._learned_on = 0, 0.0, 0
        self._predictors: dict[bytes, Predictor] = {}

    def append(self, values: Array, frames: int) -> None:
        """Add a frame's cells, and keep so many frames."""
        if self._end == len(self._room):
            self._room, self._end = np.empty((2 * frames, len(values)), np.complex64), frames - 1
            self._room[: self._end] = self.values[len(self.values) - self._end :]
        self._room[self._end], self._end = values, self._end + 1
        self.values = self._room[self._end - frames : self._end]

    def step(self, times: Array) -> Callable[[], Array]:
        """Improve the spectra. Return what gives about what the other frames say of each value."""
        if not self.steps:
            self.spectra = Spectra.first(self.values, times, self.cells.pool, self._error_var)
        self.spectra, by_others = self.spectra.step(self.values, times, self.cells.pool)
        self.steps, self.noise = self.steps + 1, float(self.spectra.noise.sum())
        self._predictors, self._learned_on = {}, len(times)
        return by_others

    def predictor(self, times: Array, slow: bool) -> Predictor:
        """Return the filter for the time 0. With evenly spaced frames it lasts until a `step`."""
        times = times[-self._learned_on :]
        key = np.rint(times * (1 / _TIME_STEP)).tobytes()
        if (predictor := self._predictors.get(key)) is None:
            few = slow and not is_even(times)
            predictor = self.spectra.predictor(times[-_FEW_FRAMES:] if few else times)
            self._predictors = dict(list(self._predictors.items())[1 - _FILTERS :])
            self._predictors[key] = predictor
        return predictor

    def expected(self, predictor: Predictor) -> float:
        """Return the innovation that a filter should leave, as a share of the power."""
        return (predictor.error + self.outside) / self.power


def energy(values: Array) -> float:
    """Return the sum of the squared magnitudes."""
    return float(np.vdot(values, values).real)
