"""The arrays of `kernels.steady`, which are made once, and the call that takes a frame's rounds."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.messages import Message, Paths, Posterior, Prior
from gpsbl.estimators.core.outcome import FEW_ANTENNAS
from gpsbl.estimators.core.single_carrier import operator as dense
from gpsbl.estimators.core.single_carrier.diagnosis import COST_OF_FAINT
from gpsbl.estimators.core.single_carrier.point import MARGIN
from gpsbl.estimators.kernels import steady
from gpsbl.estimators.kernels.antenna_lanes import Pilots, Room
from gpsbl.estimators.kernels.lanes import WIDE, aligned
from gpsbl.estimators.kernels.pulses import PHASES
from gpsbl.estimators.kernels.samples import TERMS
from gpsbl.estimators.priors.paths import PathPrior

# Pulses are shaped and filtered by dense products here, which for more pilots would be slower.
_LONGEST_SHAPED = 256


class CompiledRounds:
    """Takes the rounds of frames under hardware that is known.

    Attributes:
        belief: What the last frame has left, until the next.
    """

    _rules: steady.Rules
    _prior: Prior
    _kept: Posterior | None = None

    @staticmethod
    def suit(operator: dense.DenseOperator) -> bool:
        """Return whether they can take a receiver's frames."""
        pilots, plain = (
            operator.setup.pilots,
            operator.solves_antennas and not operator.setup.adc_bits,
        )
        short = not operator.shaping or pilots.length <= _LONGEST_SHAPED
        return plain and short and pilots.orthogonal and pilots.residual_dof > 0

    def __init__(self, operator: dense.DenseOperator, path_prior: Prior) -> None:
        self._pilots, antennas = _tables(operator), operator.setup.antennas
        (length, count), points = self._pilots.sent.shape, len(self._pilots.wave)

        def lanes(kind: type, *shape: int) -> Array:
            rows = aligned(np.prod(shape, dtype=int) * -(-antennas // WIDE), np.empty(0, kind))
            rows.fill(0)
            return rows.reshape(*shape, -1)

        self._room = Room(
            np.zeros(TERMS, np.complex64),
            drive=lanes(np.float32),
            frame=lanes(np.complex64, 4, length),
            wave=lanes(np.complex64, 5, points),
            columns=lanes(np.complex64, 5, count),
            jacobian=lanes(np.complex64, 2 * count, length),
            system=lanes(np.float32, 2 * count, 2 * count + 1),
        )
        most = path_prior.grid.max_paths if isinstance(path_prior, PathPrior) else 0
        self.belief = steady.Belief(
            channels=np.zeros((5, antennas, count), np.complex128),
            columns=np.zeros((8, count)),
            directions=np.zeros((count, most, 2)),
            counts=np.zeros(count, np.int64),
            state=np.zeros(steady.FIGURES + len(steady.Figures._fields)),
        )

    def hold(self, known: Knowledge, prior: Prior) -> None:
        """Set the hardware and the prior for the frames to come."""
        assert known.curve is not None and known.noise_var is not None
        antennas, self._prior = len(known.drive), prior
        self._room.theta[:], self._room.drive[:antennas] = known.curve.theta, known.drive
        self._rules = steady.Rules(
            float(known.noise_var),
            complex(known.inverse_gain),
            float(known.curve.factor_var),
            dense.RICH if antennas >= FEW_ANTENNAS else -1.0,
            MARGIN,
            dense.FEW_PATHS,
            dense.CONTRACTION,
            loop.SETTLED,
            loop.SETTLED_NOISE,
            loop.SETTLED_SCALE,
            COST_OF_FAINT,
        )

    def __call__(
        self, y: Array, level: float, first_level: float
    ) -> tuple[Posterior, steady.Figures, int] | None:
        """Return the posterior, the figures and the rounds; or None if those have not settled."""
        belief, prior, last = self.belief, self._prior, None
        given = self._pilots, self._room, belief, self._rules, y, level, first_level
        belief.state[steady.ROUNDS] = -1
        if isinstance(prior, PathPrior):
            status = steady.estimate(prior.grid, *given)
        else:
            while (status := steady.advance(*given)) >= steady.DENOISE:
                last = self._denoise(last if status == steady.DENOISE else None)
        if status == steady.UNSTEADY:
            return None
        state = belief.state.tolist()
        figures = steady.Figures._make(state[steady.FIGURES :])
        return last or self._posterior(figures), figures, max(int(state[steady.ROUNDS]) - 1, 1)

    def keep(self, posterior: Posterior) -> None:
        """Note the posterior of a frame that was accepted, from whose paths the next one starts."""
        self._kept = posterior

    def go_back(self) -> None:
        """Forget the frames since."""
        (channels, _, directions, counts, state), kept = self.belief, self._kept
        channels[steady.MEAN] = kept.mean if kept else 0
        state[steady.RICH] = kept is not None and kept.mean_divergence > self._rules.rich
        if kept and directions.size:
            directions[:], counts[:] = kept.paths.directions, kept.paths.counts

    def _denoise(self, last: Posterior | None) -> Posterior:
        channels, columns = self.belief[:2]
        message = Message(channels[steady.NOISY].copy(), columns[steady.VARIANCE].copy())
        found = self._prior(message, last, None)
        channels[steady.MEAN], channels[steady.NOISY] = found.mean, found.message.mean
        columns[steady.DIVERGENCE], columns[steady.FAINT] = found.divergence, found.paths.faint
        return found

    def _posterior(self, figures: steady.Figures) -> Posterior:
        channels, columns, directions, counts, _ = self.belief
        channels, columns = channels[: steady.LAST].copy(), columns.copy()
        return Posterior(
            channels[steady.MEAN],
            columns[steady.DIVERGENCE],
            Message(channels[steady.NOISY], columns[steady.VARIANCE]),
            Paths(
                directions.copy(), counts.copy(), columns[steady.FAINT], channels[steady.DIFFUSE]
            ),
            columns[steady.POSTERIOR_VAR],
            figures.divergence,
        )


def _tables(operator: dense.DenseOperator) -> Pilots:
    pilots, shaping = operator.setup.pilots, operator.shaping
    wave, filters, overlap = pilots.matrix, np.empty((0, 0)), np.empty(0)
    if shaping:
        wave, overlap = shaping.pilots, shaping.overlap
        filters = shaping.pulses.waveform(np.eye(pilots.length)).real
    adjoint, inverse = wave.conj() * (pilots.length / wave.shape[1]), pilots.matrix.conj()
    maps = pilots.matrix.T, inverse / pilots.energy[:, None], wave.T, adjoint
    real = filters.T, filters / PHASES, overlap
    tables: list[Array] = [np.ascontiguousarray(x, np.complex64) for x in maps]
    tables += [pilots.energy, *(np.ascontiguousarray(x, np.float32) for x in real)]
    return Pilots(*tables)
