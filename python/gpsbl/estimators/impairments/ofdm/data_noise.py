"""The noise in a residual of whole OFDM symbols, (M, S, F): by chain, direction and subcarrier."""

from dataclasses import replace

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.impairments import covariance, interference
from gpsbl.estimators.kernels.rows import by_column, by_row, energies, median

# A subcarrier counts for less if its residual exceeds the median's by so many standard deviations.
_OUTLIER = 5.0
# Distortion and wrong symbols may give a chain, and a direction, so many times the noise more.
_CHAIN_MARGIN, _DIRECTION_MARGIN = 0.5, 3.0


class DataNoise:
    """The noise as a report has it, on the (S, F) resource elements that are `used`.

    It is independent between *rows*: the chains, or amid interference its eigenvectors.

    Attributes:
        weights: (M,), `noise_var` over each row's own noise, and 0 for a dead chain.
        live: The number of chains that are not dead.
    """

    def __init__(self, noise_var: float, report: Report, used: Array) -> None:
        self.noise_var, self.report, self._used = noise_var, report, used
        self._live = live = np.array(report.health) != "dead"
        self._counts = used.sum(axis=0)
        self.live, self._basis = int(live.sum()), None
        levels = np.fmax(report.antenna_noise_var, noise_var)
        if report.interference is not None:
            u, among = report.interference[live], np.ix_(live, live)
            self._basis = np.eye(len(live), dtype=np.complex128)
            levels[live], self._basis[among] = np.linalg.eigh(
                np.diag(levels[live]) + u @ u.conj().T
            )
        ratios = levels[live].min() / levels
        self.weights = live * np.where(ratios > 1 - 1e-6, 1, ratios)

    def rows(self, values: Array) -> Array:
        """Return the rows of the chains' (M, ...)."""
        return values if self._basis is None else _mixed(self._basis.conj().T, values)

    def chains(self, rows: Array) -> Array:
        """Undo `rows`."""
        return rows if self._basis is None else _mixed(self._basis, rows)

    def element_weights(self, rows: Array) -> Array:
        """Return the (S, F) factors that bring a residual's tones and spikes down to the noise."""
        counts = np.maximum(self._counts, 1)
        powers = np.sum(self.power(rows) * self._used, axis=0) / counts + 1e-300
        # Distortion may be alike at all antennas, so only the symbols count as independent.
        limits = median(powers[self._counts > 0]) * (1 + _OUTLIER / np.sqrt(counts))
        return self._used * np.sqrt(np.minimum(limits / powers, 1))

    def power(self, rows: Array) -> Array:
        """Return the (S, F) sum of the rows' weighted powers."""
        return by_column(rows, self.weights)

    def score(self, residual: Array) -> tuple[Array, float]:
        """Return a residual times `noise_var` over its covariance, and its weighted energy."""
        rows = self.rows(residual)
        rows = weighted(rows, self.element_weights(rows))
        return self.chains(by_row(rows, self.weights)), float(self.weights @ energies(rows))

    def measured(self, residual: Array, absorbed: float, power: float) -> "DataNoise":
        """Return the noise in the residual of a frame of this `power`.

        Soft symbols have `absorbed` so many of the residual's dimensions.
        """
        count, live, least = int(self._used.sum()), self._live, NOISE_FLOOR * power
        free = max(count - absorbed / self.live, count / 10)
        rest = weighted(residual, self.element_weights(self.rows(residual))).reshape(len(live), -1)
        gram = (rest @ rest.conj().T)[np.ix_(live, live)]
        spectrum, found = np.linalg.eigvalsh(gram) / free, None
        loud = (1 + _DIRECTION_MARGIN) * spectrum[(self.live - 1) // 2] + least
        if spectrum[-1] > loud and (found := interference.find(rest, count, live, loud)):
            rest = rest - found.excess(rest)
        powers = np.maximum(energies(rest) / free, least)
        unit = median(powers[live])
        chains = covariance.of_chains(powers / unit, free, live, np.full(len(live), _CHAIN_MARGIN))
        levels, factor = (chains.level + chains.excess) * unit, found.factor if found else None
        report = replace(self.report, antenna_noise_var=levels, interference=factor)
        return DataNoise(chains.level * unit, report, self._used)


def weighted(rows: Array, weights: Array) -> Array:
    """Return (M, S, F) times its `element_weights`, which as a rule are all 1."""
    return rows if weights.min() == 1 else rows * weights.astype(rows.dtype)


def _mixed(matrix: Array, values: Array) -> Array:
    return np.tensordot(matrix.astype(np.promote_types(values.dtype, np.complex64)), values, 1)
