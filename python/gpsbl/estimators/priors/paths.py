"""The channel priors: from a noisy channel to its posterior mean and divergence."""

import numpy as np

from gpsbl.estimators.core.messages import Message, Paths, Posterior, Prior
from gpsbl.estimators.kernels import diffuse, search
from gpsbl.estimators.priors.lattice import LEAST_COVERAGE, Receiver, make_grid

# So few antennas cannot show paths reliably, and one more only half as well.
_TOO_FEW = 3


def make_prior(setup: Receiver) -> Prior:
    """Return the prior for the array. The user's own transform has no directions, so no paths."""
    geometry = setup.geometry
    prior: Prior
    if geometry.lattice:
        prior = PathPrior(setup, geometry.lattice)
    elif geometry.array and geometry.has_directions:
        from gpsbl.estimators.priors.steered import SteeredPrior

        # It averages over its choices, so few antennas need no shrinkage beside it.
        return SteeredPrior(setup, geometry.array)
    else:
        prior = BeamPrior(setup)
    share = min(max((setup.outputs - _TOO_FEW) / 2, 0), 1)
    return prior if share == 1 else Shrunk(prior, share, setup.outputs)


class Shrunk:
    """A prior's answer, mixed with the James–Stein estimate, which never loses to least squares.

    To choose between paths, diffuse power and nothing from a few values costs more than it gains.
    """

    def __init__(self, prior: Prior, share: float, outputs: int) -> None:
        self._prior, self._share, self._outputs = prior, share, outputs

    def __call__(self, message: Message, last: Posterior | None, paths: int | None) -> Posterior:
        found, share = self._prior(message, last, paths), self._share
        energy = np.sum(np.abs(message.mean) ** 2, axis=0) + 1e-300
        gain = np.maximum(1 - (self._outputs - 1) * message.variance / energy, 0)
        mean = share * found.mean + (1 - share) * gain * message.mean
        divergence = share * found.divergence + (1 - share) * (gain + (1 - gain) / self._outputs)
        shown = found.paths._replace(faint=found.paths.faint * (share > 0))
        return Posterior.of(mean, divergence, message, shown)


class PathPrior:
    """h = Σ gain·a(direction) + diffuse power: Newtonised OMP, then a Markov chain of levels."""

    def __init__(self, setup: Receiver, shape: tuple[int, int]) -> None:
        self.grid = make_grid(setup, shape)

    def __call__(self, message: Message, last: Posterior | None, paths: int | None) -> Posterior:
        grid, noisy = self.grid, np.ascontiguousarray(message.mean)
        if last is None:
            directions = np.zeros((noisy.shape[1], grid.max_paths, 2))
            counts = np.zeros(noisy.shape[1], np.int64)
        else:
            directions, counts = last.paths.directions.copy(), last.paths.counts.copy()
        if paths is not None:
            grid = grid._replace(max_paths=min(paths, grid.max_paths))
        (mean, rest), (divergence, faint) = (
            np.empty((2, *noisy.shape), complex),
            np.empty((2, len(counts))),
        )
        found = mean, rest, divergence, faint
        search.find_paths(grid, noisy, message.variance, not paths, directions, counts, found)
        return Posterior.of(mean, divergence, message, Paths(directions, counts, faint, rest))


class BeamPrior:
    """h = F·u, with a Markov chain of power levels along u."""

    def __init__(self, setup: Receiver) -> None:
        self._setup = setup
        analysis = setup.geometry.inverse(setup.combiner.adjoint(np.eye(setup.outputs)))
        noise_gain = np.sum(np.abs(analysis) ** 2, axis=1, keepdims=True)
        self._noise_gain = np.maximum(noise_gain, LEAST_COVERAGE * np.median(noise_gain) + 1e-9)

    def __call__(self, message: Message, last: Posterior | None, paths: int | None) -> Posterior:
        geometry, combiner = self._setup.geometry, self._setup.combiner
        beams = geometry.inverse(combiner.adjoint(combiner.forward(message.mean)))
        power = (np.abs(beams) ** 2 / (self._noise_gain * message.variance)).T.copy()
        walks, rich = np.arange(len(beams))[None], np.ones(len(power), bool)
        gain, error = diffuse.shrink(power, walks, np.zeros_like(power), rich, 1.0)
        mean, none = geometry.forward(beams * gain.T), np.zeros(len(power))
        return Posterior.of(mean.copy(), error.mean(axis=1), message, Paths(none, none, none, mean))
