"""The OFDM link: a matrix on each subcarrier, with an amplifier on the oversampled waveform."""

import copy
import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.model.waveform import Waveform
from gpsbl.receiver.detection.amplifier import GainTable
from gpsbl.receiver.detection.link import LEAST_GAIN, LEAST_RIDGE
from gpsbl.receiver.detection.weighting import Weighting
from gpsbl.receiver.ofdm.layout import OfdmLayout


class OfdmLink:
    """The `Link` with A·x = H·X on each subcarrier, from (K, D, F) to (M, D, F).

    H is (M, K, F), or (M, K, D, F) if it moves. Values have its precision, and symbols double
    precision. The waveform is in single precision, and in units of `rms`.

    Attributes:
        rms: That of an antenna's samples.
    """

    known: Array | None = None
    flat: tuple[Array, Array, Array] | None = None
    pulses: Any = None

    def __init__(
        self,
        layout: OfdmLayout,
        waveform: Waveform,
        weighting: Weighting,
        channel: Array,
        ridge: float,
    ) -> None:
        from gpsbl.estimators.kernels import equaliser, rows

        self._layout, self._waveform, self.weighting = layout, waveform, weighting
        self._shape, size = channel.shape[1:], layout.grid.fft_size
        channel = np.ascontiguousarray(channel, np.promote_types(channel.dtype, np.complex64))
        self._channel = channel = channel.reshape(*channel.shape[:2], -1)
        self._powers = rows.energies(channel) / channel.shape[2]
        power = float(self._powers.mean())
        self.rms = math.sqrt(power * self._shape[-1] / size)
        self.ridge, self._least = max(ridge, LEAST_RIDGE * power), LEAST_RIDGE * power
        if weighting.diagonal:
            self._grams = equaliser.grams(channel, weighting.precision()[:, 0])
        else:
            weighted = np.ascontiguousarray(weighting.forward(channel))
            self._grams = equaliser.grams(weighted, np.ones(len(weighted)))
        self._deviation: Array | None = None
        place = np.arange(layout.data_samples) % (size + layout.data_prefix)
        self.in_window: Array | float = place >= layout.data_prefix

    @property
    def gain(self) -> Array:
        # A symbol that is all but known has a tiny gain by right.
        least, errors = LEAST_GAIN if self._deviation is None else LEAST_RIDGE, self._filter[1]
        return np.maximum(1 - errors, least).reshape(len(errors), -1, self._shape[-1])

    @property
    def precision(self) -> Array:
        """(K, F) or (K, D, F), the inverse variance of an unbiased symbol."""
        errors, noise_var = self._filter[1], max(self.weighting.noise_var, self._least)
        ratios = self.gain.reshape(errors.shape) / errors
        return (ratios * (self.ridge / noise_var)).reshape(self._shape)

    def amplifier(self, g: Callable[[Array], Array], gains: Array) -> GainTable:
        """Return the antennas' curves g on this waveform, whose channel has their mean `gains`."""
        to_input = self.rms / gains[:, None]
        strongest = math.sqrt(self._powers.max() / self._powers.mean())
        return GainTable.of(lambda z: g(z * to_input) / self.rms, strongest)

    def given(self, mean: Array, deviation: Array) -> "OfdmLink":
        """Return the link for symbols mean + deviation·x, of a channel that has each OFDM symbol.

        That is soft interference cancellation, with the MMSE filter for what it leaves (Wang and
        Poor, IEEE Trans. Commun. 47(7), 1999). An unbiased x owes nothing to its own `mean`.
        """
        other = copy.copy(self)
        vars(other).pop("_filter", None)
        other.known, other._deviation = self.forward(mean), deviation
        return other

    def forward(self, x: Array) -> Array:
        return _each_subcarrier(self._channel, self._scaled(x))

    def adjoint(self, values: Array) -> Array:
        return self._scaled(_each_subcarrier(self._channel, values, True).astype(np.complex128))

    def solve(self, x: Array) -> Array:
        return _each_subcarrier(self._filter[0], x)

    def dot(self, a: Array, b: Array) -> Array:
        """Return one for each OFDM symbol."""
        return np.einsum("idf,idf->d", _parts(a), _parts(b))[:, None]

    def to_waveform(self, values: Array) -> Array:
        return self._waveform.of(
            np.multiply(values, 1 / self.rms, dtype=np.complex64, casting="same_kind")
        )

    def from_waveform(self, waveform: Array) -> Array:
        values = self._waveform.subcarriers(waveform)
        return np.multiply(values, self.rms, dtype=self._channel.dtype)

    def modulate(self, values: Array) -> Array:
        return self._layout.modulate_data(values)

    def demodulate(self, samples: Array) -> Array:
        return self._layout.demodulate_data(samples)

    def residual_precision(self, frequency: Array) -> Array:
        """Count each subcarrier by the power that the tone leaks into it."""
        grid, weighting = self._layout.grid, self.weighting
        matched = np.ascontiguousarray(weighting.adjoint(weighting.forward(self._channel)))
        leverage = np.sum(_each_subcarrier(matched, self._filter[0]) * matched.conj(), axis=1).real
        distance = (frequency[:, None] - grid.subcarriers / grid.fft_size + 0.5) % 1 - 0.5
        explained = np.sum(leverage * np.sinc(distance * grid.fft_size) ** 2, axis=1, keepdims=True)
        return np.maximum(self.weighting.precision() - explained, 0)

    def _scaled(self, x: Array) -> Array:
        return x if self._deviation is None else x * self._deviation

    @cached_property
    def _filter(self) -> tuple[Array, Array]:
        """The (K, K, N) matrices of `solve`, and the (K, N) mean squared errors of its symbols."""
        from gpsbl.estimators.kernels import equaliser, hermitian

        packed = self._grams * (1 / self.ridge)
        if self._deviation is not None:
            packed *= (flat := self._deviation.reshape(len(packed), -1))
            packed *= flat[:, None]
        hermitian.invert(packed)
        equaliser.unpack(packed, 1 / self.ridge, inverses := np.empty(packed.shape, np.complex128))
        return inverses, packed.diagonal().T.copy()


def _parts(values: Array) -> Array:
    return np.ascontiguousarray(values).view(values.real.dtype)


def _each_subcarrier(matrices: Array, values: Array, adjoint: bool = False) -> Array:
    from gpsbl.estimators.kernels.equaliser import each_subcarrier

    return each_subcarrier(matrices, values, adjoint)
