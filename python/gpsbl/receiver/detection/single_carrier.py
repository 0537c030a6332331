"""The detector for a single carrier."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators import Estimate, Report
from gpsbl.model.amplifiers import SampledCurve
from gpsbl.model.arrays import MAX_ANTENNAS
from gpsbl.model.combiner import Combiner
from gpsbl.model.pilot_operator import PilotOperator
from gpsbl.receiver.detection.amplifier import Amplifier, AnyCurve, GainTable
from gpsbl.receiver.detection.iteration import DETECTORS, find_symbols
from gpsbl.receiver.detection.repair import Repair, data_time
from gpsbl.receiver.detection.reported import as_estimate, usable_channel, user_offsets
from gpsbl.receiver.detection.tapped_link import TappedLink
from gpsbl.receiver.detection.weighting import Weighting
from gpsbl.receiver.qam import Qam
from gpsbl.receiver.transmit import data_amplitude


class Detector:
    """Finds the symbols x in data = g(H @ (a·x)) + noise, where a is the pilots' RMS.

    "zf" and "mmse" take g for the identity. "nonlinear" starts from MMSE and takes Gauss–Newton
    steps through g. All give unbiased soft symbols, on the scale of a unit-power constellation.

    Given the estimate's report, all three undo DC, image, tones and clipping, weight the chains by
    their noise, leave out dead and late ones, and remove each user's own CFO. An absent
    user's symbols are zero.

    Args:
        pilots: (K, N). They set the data's power, and with taps their end reaches into the data.
        antennas: M.
        method: One of `DETECTORS`.
        order: The QAM order. If given, decisions are used to take out what is left of a
            CFO, which would otherwise rotate the later symbols of a frame.
        taps: Delay taps per user.
        combiner: Q of shape (M, M_RF); the data then has M_RF rows.
        roll_off: That of the pulses, as the estimator was given it. g then acts on their waveform.
    """

    def __init__(
        self,
        pilots: Any,
        antennas: int = 128,
        method: str = "nonlinear",
        *,
        order: int | None = None,
        taps: int = 1,
        combiner: Any = None,
        roll_off: float | None = None,
    ) -> None:
        self.method = check.choice("method", method, DETECTORS)
        self._pilots = PilotOperator(pilots, taps)
        self._antennas = check.integer("antennas", antennas, 1, MAX_ANTENNAS)
        self._combiner = Combiner(combiner, antennas)
        if self._pilots.users > self._combiner.outputs:
            raise ValueError(
                f"pilots has {self._pilots.users} users for {self._combiner.outputs} receivers; "
                "expected at most as many users, or their data cannot be told apart"
            )
        self._pulses = None
        if roll_off is not None:
            from gpsbl.estimators.kernels.pulses import Pulses

            self._pulses = Pulses(roll_off)
        self._qam = None if order is None else Qam(order)
        pilots = check.complex_array("pilots", pilots)
        self._amplitude = data_amplitude(pilots)
        self._preceding = pilots[:, self._pilots.length - self._pilots.taps + 1 :] / self._amplitude

    def __call__(
        self,
        data: Any,
        channel: Any,
        distortion: Callable[[Array], Array] | None = None,
        noise_var: float = 0.0,
        report: Report | None = None,
        *,
        frequency_offset: float = 0.0,
    ) -> Array:
        """Return the (K, D) symbols in the (M, D + taps − 1) samples that follow the pilots.

        Args:
            data: Those samples.
            channel: An `Estimate`, which brings the next three with it, or a bare channel.
            distortion: The learned g; None is the identity.
            noise_var: Of one sample. A report's noise levels take its place.
            report: The radio's faults; None assumes none.
            frequency_offset: What the frame search removed from this frame, in cycles a sample.
                That has set the radio's DC and image rotating.

        Raises:
            InvalidFrameError: The data or the channel holds NaN or Inf, or the channel is zero.
        """
        if isinstance(channel, Estimate):
            if distortion is not None or noise_var or report is not None:
                raise ValueError("an Estimate has its own distortion, noise_var and report")
            distortion, noise_var, report = channel.distortion, channel.noise_var, channel.report
            channel = channel.channel
        y, channel = self._checked(data, channel)
        channel = usable_channel(y, channel, report)
        removed = check.number("frequency_offset", frequency_offset, -1, 1)
        noise_var = 0.0 if self.method == "zf" else check.number("noise_var", noise_var, 0)
        pilot_length, taps = self._pilots.length, self._pilots.taps
        offsets, preceding = user_offsets(report, self._pilots.users), self._preceding
        if has_cfo := offsets.any():
            time = data_time(pilot_length, y.shape[1]) - (taps - 1)
            rotation = np.exp(2j * np.pi * np.outer(offsets, time))
            preceding = preceding * rotation[:, : taps - 1]

        weighting = Weighting(self._combiner, noise_var, report)
        ridge = 0.0 if self.method == "zf" else weighting.noise_var
        link = TappedLink(
            weighting, channel * self._amplitude, y.shape[1], ridge, preceding, self._pulses
        )
        amplifier = _amplifier(distortion, link.power) if self.method == "nonlinear" else None
        repair = None if report is None else Repair(y, report, noise_var, pilot_length, removed)
        # The last samples may hear the next frame too, so they had symbols of their own.
        x = find_symbols(y, link, amplifier, repair)[:, : y.shape[1] - taps + 1]
        if has_cfo:
            x = x * rotation[:, taps - 1 :].conj()
        if self._qam is None:
            return x
        return _track_phase(x, self._qam, pilot_length, None if has_cfo else link.precision)

    def _checked(self, data: Any, channel: Any) -> tuple[Array, Array]:
        y, channel = check.complex_array("data", data), check.complex_array("channel", channel)
        if y.ndim != 2 or len(y) != self._combiner.outputs or y.shape[1] < self._pilots.taps:
            raise ValueError(
                f"data has shape {y.shape}; "
                f"expected ({self._combiner.outputs}, data length + taps − 1)"
            )
        shape = (self._antennas, self._pilots.users, self._pilots.taps)
        if channel.shape != (expected := shape if self._pilots.taps > 1 else shape[:2]):
            raise ValueError(f"channel has shape {channel.shape}; expected {expected}")
        return y, channel.reshape(shape)


def _amplifier(distortion: Callable[[Array], Array] | None, power: float) -> Amplifier | None:
    if distortion is None:
        return None
    if isinstance(distortion, SampledCurve):
        powers = np.array(distortion.powers, float)
        return GainTable(powers, np.array(distortion.gains, complex, ndmin=2))
    return AnyCurve(getattr(distortion, "per_antenna", distortion), math.sqrt(power))


def _track_phase(x: Array, qam: Qam, pilot_length: int, precision: Array | None) -> Array:
    """Remove a phase that grows steadily from the middle of the pilots, by the decisions.

    The users share one slope, to which each contributes by its `precision`; with None each has its
    own.
    """
    from gpsbl.estimators.kernels.phase_tracking import remove_residual_cfo

    x, (first,) = np.array(x, order="C"), data_time(pilot_length, 1)
    if precision is None:
        for row in x:
            remove_residual_cfo(row[None], np.ones(1), first, qam.order)
    else:
        remove_residual_cfo(x, precision.ravel(), first, qam.order)
    return x


def detect(
    data: Any,
    estimate: Estimate | Array,
    pilots: Any,
    method: str = "nonlinear",
    *,
    frequency_offset: float = 0.0,
    noise_var: float | None = None,
    **options: Any,
) -> Array:
    """Return the (K, D) symbols in the (M, D + taps − 1) samples that follow an estimate's pilots.

    In place of the estimate it takes a bare (M, K) or (M, K, taps) channel, and for MMSE its
    `noise_var`; without that it is zero forcing. `frequency_offset` is that of a frame from the
    search. The options are those of `Detector`, which is faster for more than one frame.
    """
    estimate = as_estimate(estimate, noise_var)
    channel = estimate.channel
    options.setdefault("taps", channel.shape[2] if channel.ndim == 3 else 1)
    detector = Detector(pilots, len(channel), method, **options)
    learned = estimate.distortion, estimate.noise_var, estimate.report
    return detector(data, channel, *learned, frequency_offset=frequency_offset)
