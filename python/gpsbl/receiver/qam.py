"""Square QAM with Gray labels, its soft bits, and the errors in received symbols."""

import math
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array

ORDERS = (4, 16, 64, 256, 1024, 4096)
LABELLINGS = ("gray", "nr")
# A bit's prior counts for no more, which leaves the other bits' LLRs within single precision.
_LARGEST_PRIOR = 20.0


class Qam:
    """A constellation of unit mean power.

    With the labelling "gray", a label's high bits choose I and its low bits Q. With "nr" they take
    turns, as in 3GPP TS 38.211, 5.1. A label's highest bit is sent first, and a bit's
    log-likelihood ratio (LLR) is ln P(0)/P(1).

    Attributes:
        order: The number of points.
        bits: Bits a symbol.
        points: The point of each label.
    """

    def __init__(self, order: int, *, labelling: str = "gray") -> None:
        if order not in ORDERS:
            raise ValueError(f"order is {order!r}; expected one of {', '.join(map(str, ORDERS))}")
        self.order = int(order)
        self.bits = self.order.bit_length() - 1
        self._side = side = math.isqrt(self.order)
        self._spacing = math.sqrt(6 / (self.order - 1))
        self._levels = (np.arange(side) - (side - 1) / 2) * self._spacing
        gray = np.arange(side) ^ (np.arange(side) >> 1)
        # Each level's bits, and where a label has those of I and those of Q.
        level_bits = gray[:, None] >> np.arange(self.bits // 2)[::-1] & 1
        self._places = np.arange(self.bits).reshape(2, -1)
        if check.choice("labelling", labelling, LABELLINGS) == "nr":
            level_bits, self._places = 1 - level_bits, np.arange(self.bits).reshape(-1, 2).T
        self._level_bits = np.ascontiguousarray(level_bits, np.float32)
        self._weights = 1 << np.arange(self.bits)[::-1]
        self._label_parts = self._weights[self._places] @ level_bits.T
        self.points = np.empty(self.order, np.complex128)
        self.points[np.add.outer(*self._label_parts)] = self._levels[:, None] + 1j * self._levels

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> Array:
        """Return random symbols."""
        return self.points[rng.integers(self.order, size=shape)]

    def labels(self, symbols: Any) -> Array:
        """Return the label of the point nearest to each symbol."""
        symbols = np.asarray(symbols)
        in_phase, quadrature = self._label_parts
        return in_phase[self._level(symbols.real)] + quadrature[self._level(symbols.imag)]

    def modulate(self, bits: Any) -> Array:
        """Return the symbols of a sequence of bits."""
        rows = np.asarray(bits, np.float32).reshape(-1, self.bits)  # Integers multiply slowly.
        return self.points.take((rows @ self._weights.astype(np.float32)).astype(int))

    def llrs(self, symbols: Any, precision: Any, prior: Any = None) -> Array:
        """Return the (..., bits) LLRs of unbiased symbols, in Gaussian noise of 1/`precision`.

        With `prior` LLRs of the same shape, each bit's is computed with those of the other bits.
        """
        known = None
        if prior is not None:
            known = np.clip(self._by_axis(prior), -_LARGEST_PRIOR, _LARGEST_PRIOR)
        by_axis = np.log(self._posterior(symbols, precision, known, self.bits // 2)[0])
        llrs = np.empty((by_axis.shape[2], self.bits), np.float32)
        llrs.T[self._places] = by_axis if known is None else by_axis - known
        return llrs.reshape(*np.shape(symbols), self.bits)

    def log_likelihood(self, symbols: Any, precision: Any) -> Array:
        """Return the log density of each received symbol, up to a constant."""
        moments = self._posterior(symbols, precision, None)[1]
        total = np.sum(moments[:, 2] + np.log(moments[:, 3]), axis=0)
        return total.reshape(np.shape(symbols)) + np.log(precision)

    def moments(self, llrs: Any, symbols: Any = None, precision: Any = None) -> tuple[Array, Array]:
        """Return the mean and the variance of each symbol, whose bits have the (..., bits) LLRs.

        With `symbols` and `precision`, as `llrs` takes them, it is also given what was received,
        and `llrs` may be None.
        """
        if symbols is None:
            symbols, precision = np.zeros(np.shape(llrs)[:-1]), 0.0
        i, q = self._posterior(symbols, precision, None if llrs is None else self._by_axis(llrs))[1]
        mean, shape = np.empty(i.shape[1], np.complex128), np.shape(symbols)
        mean.real, mean.imag = i[0], q[0]
        return mean.reshape(shape), np.add(i[1], q[1], dtype=float).reshape(shape)

    def nearest(self, symbols: Any) -> Array:
        """Return the point nearest to each symbol."""
        parts = np.array(symbols, np.complex128, order="C", ndmin=1).view(float)
        edge = (self._side - 1) / 2
        levels = np.fmin(np.fmax(np.floor(parts / self._spacing) + 0.5, -edge), edge)
        return (levels * self._spacing).view(np.complex128).reshape(np.shape(symbols))

    def _level(self, values: Array) -> Array:
        level = np.fmin(np.fmax(values / self._spacing + self._side / 2, 0), self._side - 1)
        return level.astype(int)

    def _by_axis(self, llrs: Any) -> Array:
        """Return (2, bits/2, symbols), for I and Q."""
        by_bit = np.asarray(llrs, np.float32).reshape(-1, self.bits).T
        return np.ascontiguousarray(by_bit[self._places])

    def _posterior(
        self, symbols: Any, precision: Any, prior: Array | None, bits: int = 0
    ) -> tuple[Array, Array]:
        """Return the likelihood ratios of so many `bits` and the kernel's moments, for I and Q."""
        from gpsbl.estimators.kernels.soft_qam import BLOCK, posterior

        flat, sure = np.ravel(symbols), np.empty(np.shape(symbols), np.float32)
        sure[...] = precision
        prior = np.empty((2, 0, flat.size), np.float32) if prior is None else prior
        ratios, moments = (np.empty((2, rows, flat.size), np.float32) for rows in (bits, 4))
        work = np.empty((self._side + 2, BLOCK), np.float32)
        tables = self._levels.astype(np.float32), self._level_bits, work
        for axis, part in enumerate((flat.real, flat.imag)):
            given = part.astype(np.float32), sure.ravel(), prior[axis]
            posterior(*given, *tables, ratios[axis], moments[axis])
        return ratios, moments


class SymbolErrors:
    """Running totals of the errors in received QAM symbols.

    Attributes:
        symbols: How many were added.
        bits: How many bits were compared with those sent.
        bit_errors: How many of them were wrong.
    """

    def __init__(self, order: int) -> None:
        self._qam = Qam(order)
        self._ones = np.array([label.bit_count() for label in range(self._qam.order)])
        self.symbols = self.bits = self.bit_errors = 0
        self._error = self._energy = 0.0

    def add(self, received: Any, sent: Any = None) -> None:
        """Count more symbols.

        Without `sent`, the nearest points stand in for them. That flatters the EVM once
        decisions go wrong, and gives no bit error rate.
        """
        received = check.complex_array("received", received)
        if not np.isfinite(received).all():
            raise ValueError("received holds NaN or Inf; expected finite symbols")
        if sent is None:
            sent = self._qam.nearest(received)
        else:
            sent = check.complex_array("sent", sent)
            if sent.shape != received.shape:
                raise ValueError(f"sent has shape {sent.shape}; expected {received.shape}")
            labels = self._qam.labels(sent)
            if not (np.abs(sent - self._qam.points[labels]) < 1e-3).all():
                raise ValueError(
                    f"sent holds symbols that are no points of {self._qam.order}-QAM at unit "
                    "power; expected the same order as the transmitter's"
                )
            self.bit_errors += int(self._ones[labels ^ self._qam.labels(received)].sum())
            self.bits += sent.size * self._qam.bits
        self.symbols += received.size
        self._error += float(np.sum(np.abs(received - sent) ** 2))
        self._energy += float(np.sum(np.abs(sent) ** 2))

    @property
    def evm_db(self) -> float:
        """The error's energy over the sent symbols' energy, in dB; NaN before any symbol."""
        return 10 * math.log10(max(self._error / self._energy, 1e-30)) if self.symbols else math.nan

    @property
    def ber(self) -> float:
        """The share of wrong bits; NaN if none were compared."""
        return self.bit_errors / self.bits if self.bits else math.nan
