"""The detector for OFDM."""

from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators import Estimate, WidebandEstimate
from gpsbl.model.combiner import Combiner
from gpsbl.model.ofdm import MAX_SYMBOLS, OfdmGrid
from gpsbl.model.waveform import Waveform
from gpsbl.receiver.detection.amplifier import bussgang_gains
from gpsbl.receiver.detection.iteration import DETECTORS, find_symbols
from gpsbl.receiver.detection.repair import Repair
from gpsbl.receiver.detection.reported import as_estimate, or_zero, usable_channel, user_offsets
from gpsbl.receiver.detection.weighting import Weighting
from gpsbl.receiver.ofdm.decisions import DecisionRounds, Decisions
from gpsbl.receiver.ofdm.isi import isi_power
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.ofdm.link import OfdmLink
from gpsbl.receiver.ofdm.phase_tracking import PhaseTracker
from gpsbl.receiver.qam import Qam

# Beyond so many subcarriers of removed CFO, the radio's DC and image are not where an estimator
# looks for them.
_NEAR_CFO = 0.25
# Evenly spread values lie at a mean square distance of 1/(order − 1) from the nearest point.
# At this share of that, noise makes about one symbol in three wrong.
_NO_CONSTELLATION = 0.8


class OfdmDetector:
    """Finds the symbols X in data = g(waveform of H·a·X) + noise, with a the pilots' RMS.

    "zf" and "mmse" separate the users on each subcarrier, and take each antenna's g for its mean
    gain. "nonlinear" goes on from MMSE with Gauss–Newton steps through g, on the oversampled
    waveform. All give unbiased soft symbols, on the scale of a unit-power constellation, and undo
    the faults in the estimate's report as `Detector` does. A late chain is weighted by how far its
    paths leave the cyclic prefix.

    Args:
        grid: The pilots and the subcarriers.
        antennas: M, at least the number of users.
        data_symbols: D.
        method: One of `DETECTORS`.
        order: The QAM order. If given, decisions follow each user's phase, CFO and clock.
        data_prefix: The data symbols' cyclic prefix; by default the grid's.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        antennas: int,
        data_symbols: int,
        method: str = "nonlinear",
        *,
        order: int | None = None,
        data_prefix: int | None = None,
    ) -> None:
        from scipy.fft import next_fast_len

        from gpsbl.estimators.kernels.detection import warm_up

        self.method = check.choice("method", method, DETECTORS)
        self._layout = OfdmLayout(grid, check.integer("data_symbols", data_symbols, 1), data_prefix)
        self._antennas = check.integer("antennas", antennas, 1)
        if grid.users > antennas:
            raise ValueError(
                f"the grid has {grid.users} users for {antennas} antennas; "
                "expected at most as many users, or their data cannot be told apart"
            )
        self._combiner = Combiner(None, antennas)
        self._waveform = Waveform(grid, next_fast_len(2 * int(np.ptp(grid.subcarriers) + 1)))
        self._qam = None if order is None else Qam(order)
        self._tracker = PhaseTracker(self._layout, self._qam)
        self._rounds = None
        if self._qam and self.method == "nonlinear" and len(self._layout.windows) <= MAX_SYMBOLS:
            self._rounds = DecisionRounds(self._layout, self._waveform, self._qam)
        warm_up()

    def warnings(self, symbols: Array) -> tuple[str, ...]:
        """Name the users whose detected symbols show no constellation. It needs `order`."""
        if self._qam is None:
            return ()
        misfit = np.mean(np.abs(symbols - self._qam.nearest(symbols)) ** 2, axis=(1, 2))
        lost = (misfit * (self._qam.order - 1) > _NO_CONSTELLATION) & symbols.any(axis=(1, 2))
        return tuple(
            f"user {user}'s symbols show no {self._qam.order}-QAM; check the order, the SNR and "
            "that user's own frequency offset"
            for user in np.flatnonzero(lost)
        )

    def __call__(
        self,
        data: Any,
        estimate: Estimate | Array,
        *,
        frequency_offset: float = 0.0,
        pilots: Any = None,
        noise_var: float | None = None,
    ) -> Array:
        """Return the (K, D, F) symbols in the (M, samples) that follow an estimate's pilots.

        In place of the estimate it takes a bare (M, K, F) channel, and for MMSE its `noise_var`;
        without that it is zero forcing.

        `frequency_offset` is what the search removed from this frame, in cycles a sample. `pilots`
        is the y that the estimate is of. With it and `order`, "nonlinear" estimates the channel and
        the amplifier again from its own decisions, if these show more errors than noise explains.

        Raises:
            InvalidFrameError: The data or the channel holds NaN or Inf, or the channel is zero.
        """
        return self._detect(data, as_estimate(estimate, noise_var), frequency_offset, pilots)[0]

    def with_llrs(
        self,
        data: Any,
        estimate: Estimate | Array,
        *,
        frequency_offset: float = 0.0,
        pilots: Any = None,
        noise_var: float | None = None,
    ) -> tuple[Array, Array]:
        """Return the symbols as a call does, and their (K, D, F, bits) soft bits. It needs `order`.

        A soft bit is ln P(0)/P(1), with the labels of `Qam(order)` and the highest bit first.
        """
        if self._qam is None:
            raise ValueError("order is None, but soft bits need the QAM order")
        estimate = as_estimate(estimate, noise_var)
        found = Decisions.of(self._qam, *self._detect(data, estimate, frequency_offset, pilots))
        return found.symbols, self._qam.llrs(found.symbols, found.precision)

    def _detect(
        self, data: Any, estimate: Estimate, frequency_offset: float, pilots: Any
    ) -> tuple[Array, Array]:
        """Return the symbols, and the inverse of the variance that they are expected to have."""
        layout, grid, report = self._layout, self._layout.grid, estimate.report
        samples, channel = self._checked(data, estimate)
        channel = usable_channel(samples, channel, report) * layout.amplitude
        removed = check.number("frequency_offset", frequency_offset, -1, 1)

        g = estimate.distortion.per_antenna
        rms = np.sqrt(np.einsum("mkf,mkf->m", channel, channel.conj()).real / grid.fft_size)
        gains = bussgang_gains(g, rms)
        if gains is not None:
            channel = channel * gains[:, None, None]
        isi = repair = amplifier = None
        if report is not None:
            isi = isi_power(layout, channel, report.lateness)
            displaced = abs(removed) * grid.fft_size > _NEAR_CFO
            repair = Repair(samples, report, estimate.noise_var, grid.length, removed, displaced)
        weighting = Weighting(self._combiner, estimate.noise_var, report, isi)
        ridge = 0.0 if self.method == "zf" else weighting.noise_var
        link = OfdmLink(layout, self._waveform, weighting, channel, ridge)
        if gains is not None and self.method == "nonlinear":
            amplifier = link.amplifier(g, gains)
        x = find_symbols(samples, link, amplifier, repair)
        x, rotation = self._tracker(x, link, user_offsets(report, grid.users))
        precision = link.precision[:, None]
        if self._qam is None:
            return x, precision
        # The subcarriers of the pilots do not show which samples were clipped. So an estimator
        # takes clipping for compression, which the repair then undoes a second time.
        if report is not None and or_zero(report.clipped).any():
            x = _on_scale(x, self._qam)
        if pilots is None or self._rounds is None or not isinstance(estimate, WidebandEstimate):
            return x, precision
        if not self._rounds.may_help(x, precision):
            return x, precision
        pilots = check.complex_array("pilots", pilots)
        if pilots.shape != (shape := (self._antennas, *grid.pilots.shape[1:])):
            raise ValueError(f"pilots has shape {pilots.shape}; expected {shape}")
        values = layout.demodulate_data(samples if repair is None else repair.samples())
        y = np.hstack([pilots.reshape(len(pilots), grid.symbols, -1), values])
        first = Decisions.of(self._qam, x, precision)
        last = self._rounds(y, estimate, channel[:, :, None] * rotation, gains, first)
        return last.symbols, last.precision

    def _checked(self, data: Any, estimate: Estimate) -> tuple[Array, Array]:
        grid, channel = self._layout.grid, estimate.channel
        samples = check.complex_array("data", data)
        if samples.shape != (expected := (self._antennas, self._layout.data_samples)):
            raise ValueError(f"data has shape {samples.shape}; expected {expected}")
        if channel.shape != (shape := (self._antennas, grid.users, len(grid.subcarriers))):
            raise ValueError(f"the channel has shape {channel.shape}; expected {shape}")
        return samples, channel


def _on_scale(x: Array, qam: Qam) -> Array:
    """Divide out each user's gain, as its power and then its decisions show it."""
    x = x / (np.sqrt(np.mean(np.abs(x) ** 2, axis=(1, 2), keepdims=True)) + 1e-300)
    points = qam.nearest(x)
    along = np.sum((x * points.conj()).real, axis=(1, 2), keepdims=True)
    return x * np.sum(np.abs(points) ** 2, axis=(1, 2), keepdims=True) / np.where(along, along, 1)
