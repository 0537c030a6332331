"""What the estimator carries from frame to frame: the amplifiers and the noise level."""

import numpy as np

from gpsbl._checks import Array
from gpsbl.estimators.gridless.amplifier import Evidence
from gpsbl.estimators.gridless.loop import Attempt, Knowledge
from gpsbl.estimators.setup import Setup

# The weight that the past keeps at each frame: about 10 frames for the common curve and the noise,
# and 50 for each antenna's deviation, of which a frame shows little.
_KEEP = 0.9
_KEEP_DEVIATIONS = 0.98
_CHOOSE_PRIOR_EVERY = 8
# The χ² of a step in the curve beyond which the hardware has changed.
_SURPRISE = 40.0


class Tracker:
    """Remembers the common curve, the noise level, and each antenna's drive on that curve.

    Attributes:
        known: What the next frame may start from; None before the first.
        drive: (M, 1). Antenna m has the gain γ(drive[m]·|z|²).
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self.known: Knowledge | None = None
        self.drive = np.ones((setup.antennas, 1))
        self._frames = 0
        self._information, self._score = np.zeros((2, setup.antennas))

    def changed(self, attempt: Attempt) -> bool:
        """Return whether a frame that started from `known` contradicts it."""
        tolerance = 0.5 if attempt.adc else self._setup.noise_tolerance
        noisier = attempt.measured > (attempt.known.noise_var or 0) * (1 + tolerance)
        return noisier or attempt.surprise > _SURPRISE

    def learn(self, attempt: Attempt) -> None:
        """Take in a frame. One that started cold replaces the past."""
        known, evidence = attempt.known, attempt.update.evidence
        noise_var = attempt.measured
        if known.evidence is None or known.noise_var is None:
            self._frames = 0
            # The deviations are still the best guess, but must not outweigh what comes now.
            self._information, self._score = 0.2 * self._information, 0.2 * self._score
        else:
            evidence = Evidence(*(a + b for a, b in zip(evidence, known.evidence, strict=True)))
            if noise_var * (1 + self._setup.noise_tolerance) > known.noise_var:
                weight = max(1 - _KEEP, 1 / (self._frames + 1))
                noise_var = known.noise_var + weight * (noise_var - known.noise_var)
        self._frames += 1
        self._learn_deviations(attempt)
        choose_again = self._frames < 4 or self._frames % _CHOOSE_PRIOR_EVERY == 0
        self.known = Knowledge(
            drive=np.repeat(self.drive, self._setup.length),
            scale=known.scale,
            theta=attempt.theta,
            evidence=Evidence(_KEEP * evidence.information, _KEEP * evidence.score),
            prior=None if choose_again else attempt.update.prior,
            noise_var=noise_var,
            expansion=_expansion(attempt),
        )

    def _learn_deviations(self, attempt: Attempt) -> None:
        """Regress the residual on ∂g/∂drive, outside the span where a channel error could hide."""
        setup, point = self._setup, attempt.point
        effect = (point.z * (point.slope - point.gain)).reshape(setup.antennas, -1)
        effect -= (effect @ setup.pseudo_inverse) @ setup.pilots
        parts, residual = effect.view(np.float64), setup.spread(attempt.residual).view(np.float64)
        drive = self.drive[:, 0]
        information = _row_dots(parts, parts) / (2 * attempt.noise_var * drive**2)
        score = _row_dots(parts, residual) / (attempt.noise_var * drive) + information * (drive - 1)
        self._information = information = _KEEP_DEVIATIONS * self._information + information
        self._score = score = _KEEP_DEVIATIONS * self._score + score

        # The deviations' variance by the method of moments: none, if chance explains the scores.
        variance = (score @ score - information.sum()) / (information @ information + 1e-300)
        variance = min(max(variance, 0.0), 0.25)
        deviation = score * variance / (1 + information * variance)
        self.drive = np.maximum(1 + deviation - deviation.sum() / len(drive), 0.05)[:, None]


def _row_dots(first: Array, second: Array) -> Array:
    return np.einsum("mn,mn->m", first, second)


def _expansion(attempt: Attempt) -> float:
    """Return the inverse of the amplifier's mean gain on this frame."""
    z, output = attempt.point.z, attempt.point.output
    return float(min(np.vdot(z, z).real / (abs(np.vdot(z, output)) + 1e-300), 2.0))
