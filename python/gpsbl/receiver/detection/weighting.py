"""How far to trust each RF chain: the weights that make the noise white."""

import statistics

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators import InvalidFrameError, Report
from gpsbl.model.combiner import Combiner
from gpsbl.receiver.detection.reported import chain_noise, interference, or_zero


class Weighting:
    """The map T·Qᴴ from the antennas to outputs whose noise is white; Q is any combiner.

    T gives each chain the weight that its noise earns it, and none to one that is dead. It then
    attenuates the directions of the report's interference down to the noise, which makes an MMSE
    filter one of interference rejection combining (IRC).

    Args:
        isi: (chains,), the power of the intersymbol interference that each chain's timing offset
            causes. Where it is NaN or None, a chain that the report calls late is left out.

    Attributes:
        noise_var: That of a weighted output.
        diagonal: Whether T·Qᴴ only scales each antenna.
    """

    def __init__(
        self, combiner: Combiner, noise_var: float, report: Report | None, isi: Array | None = None
    ) -> None:
        self._combiner, self.noise_var = combiner, noise_var
        self._weights: Array | None = None
        self._interference: Array | None = None
        self._rejection: tuple[Array, Array] | None = None
        if report is not None:
            self._weights, self.noise_var = _weights(report, combiner, noise_var, isi)
            self._interference = interference(report)
            self._weights = None if (self._weights == 1).all() else self._weights
        if self._interference is not None:
            # (I + V·Vᴴ)^(−½) = I − B·(1 − (1 + s²)^(−½))·Bᴴ, where V = B·s·Wᴴ.
            basis, sizes, _ = np.linalg.svd(self.weigh(self._interference), full_matrices=False)
            self._rejection = basis * (1 - (1 + sizes**2 / self.noise_var) ** -0.5), basis.conj().T
        self.diagonal = combiner.matrix is None and self._rejection is None
        self._matrix = None if combiner.matrix is None else self.weigh(combiner.matrix.conj().T)

    def outputs(self, x: Array) -> Array:
        """Return Qᴴ·x, what the chains get of (M, ...) at the antennas."""
        return x if self._combiner.matrix is None else self._combiner.matrix.conj().T @ x

    def weigh(self, outputs: Array) -> Array:
        """Return T·outputs."""
        return self._rejected(self._combiner.whiten(self._scaled(outputs)))

    def weigh_adjoint(self, weighted: Array) -> Array:
        """Return Tᴴ·weighted."""
        return self._scaled(self._combiner.whiten(self._rejected(weighted)))

    def forward(self, x: Array) -> Array:
        """Return T·Qᴴ·x."""
        return self.weigh(x) if self._matrix is None else self._matrix @ x

    def adjoint(self, weighted: Array) -> Array:
        """Return Q·Tᴴ·weighted."""
        if self._matrix is None:
            return self.weigh_adjoint(weighted)
        return (self._matrix.T @ weighted.conj()).conj()

    def precision(self) -> Array:
        """Return the diagonal of Tᴴ·T, of shape (chains, 1)."""
        if self.diagonal:
            return self._scaled(self._scaled(np.ones((self._combiner.outputs, 1))))
        return np.sum(np.abs(self.weigh(np.eye(self._combiner.outputs))) ** 2, axis=0)[:, None]

    def expected_interference(self, score: Array) -> Array | float:
        """Return the interferers' part of a residual, given that times its inverse covariance."""
        u = self._interference
        return 0.0 if u is None else u @ (u.conj().T @ score)

    def _scaled(self, rows: Array) -> Array:
        if self._weights is None:
            return rows
        return self._weights.reshape(-1, *[1] * (rows.ndim - 1)) * rows

    def _rejected(self, rows: Array) -> Array:
        if self._rejection is None:
            return rows
        left, right = self._rejection
        return rows - (left @ (right @ rows.reshape(len(rows), -1))).reshape(rows.shape)


def _weights(
    report: Report, combiner: Combiner, noise_var: float, isi: Array | None
) -> tuple[Array, float]:
    """Return each chain's weight, and the noise variance that it leaves them all."""
    health, noise = np.array(report.health), chain_noise(report, noise_var)
    late = health == "late"
    if isi is not None:
        late, noise = late & np.isnan(isi), noise + or_zero(isi)
    used = (health != "dead") & ~late
    if used.sum() < len(report.transmitters) - report.transmitters.count("absent"):
        used = health != "dead"  # The users cannot be told apart without the late ones.
    if not used.any():
        raise InvalidFrameError("the report calls every antenna dead; expected a live one")
    if combiner.matrix is not None:
        noise = noise / np.sum(np.abs(combiner.matrix) ** 2, axis=0)
    typical = statistics.median(noise[used].tolist())
    # Undoing an image raises the noise, and without bound if I or Q is missing altogether.
    image = np.abs(or_zero(report.image)) ** 2
    return used * np.abs(1 - image) * np.sqrt(typical / (noise * (1 + image))), typical
