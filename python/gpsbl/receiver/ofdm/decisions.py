"""Decision-directed rounds on OFDM: soft decisions on the data serve as more pilots.

Pilots of constant envelope, such as Zadoff–Chu sequences, hardly show the amplifier's curve, and
the data's peaks lie beyond them. Without a code, the constellation alone gives each symbol's mean.
"""

import math
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators import WidebandEstimate
from gpsbl.estimators.core.ofdm.data_aided import DataAided, Region, Round
from gpsbl.model.combiner import Combiner
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.waveform import Waveform
from gpsbl.receiver.detection.iteration import solve
from gpsbl.receiver.detection.weighting import Weighting
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.ofdm.link import OfdmLink
from gpsbl.receiver.qam import Qam

_MAX_ROUNDS = 12
# Rounds begin if a user's errors exceed the noise by this factor, which is 2 dB. They go on while
# two take this share off the errors: one is slow to show it while many decisions are wrong.
_EXCESS, _PROGRESS = 1.6, 0.1
# The steps of expectation maximisation towards the level of the errors.
_LEVEL_STEPS = 3


class Decisions(NamedTuple):
    """What the constellation says of (K, D, F) unbiased symbols.

    Attributes:
        symbols: As they were detected.
        precision: The inverse variance of their errors, at the level that each user's symbols show.
        excess: (K,), by what factor those errors exceed what was expected.
        mean: The posterior mean of what was sent.
        variance: Its variance.
    """

    symbols: Array
    precision: Array
    excess: Array
    mean: Array
    variance: Array

    @classmethod
    def of(cls, qam: Qam, symbols: Array, precision: Array) -> "Decisions":
        """Take symbols whose errors are expected to have this precision, and are no smaller."""
        heard = symbols != 0
        mean, variance = qam.nearest(symbols), np.zeros(symbols.shape)
        for _ in range(_LEVEL_STEPS):
            errors = precision * heard * (np.abs(symbols - mean) ** 2 + variance)
            excess = np.maximum(errors.mean(axis=(1, 2), keepdims=True), 1)
            mean, variance = qam.moments(None, symbols, precision / excess)
        return cls(symbols, precision / excess, excess.ravel(), mean * heard, variance * heard)

    @property
    def errors(self) -> float:
        """The symbols' mean squared error, as the constellation shows it."""
        return float(np.mean(np.abs(self.symbols - self.mean) ** 2 + self.variance))


class DecisionRounds:
    """Estimates a frame again from its decisions, and detects it again, while that helps."""

    def __init__(self, layout: OfdmLayout, waveform: Waveform, qam: Qam) -> None:
        self._layout, self._waveform, self._qam = layout, waveform, qam
        self._pilots = layout.grid.pilots_by_symbol / layout.amplitude
        self._data_aided: DataAided | None = None
        qam.llrs(0j, 1.0)  # Compiles the demapper, so that no frame waits for it.

    def may_help(self, symbols: Array, precision: Array) -> bool:
        """Tell whether some user's symbols lie further from their points than noise explains."""
        errors = precision * (symbols != 0) * np.abs(symbols - self._qam.nearest(symbols)) ** 2
        return bool(errors.mean(axis=(1, 2)).max() > _EXCESS)

    def __call__(
        self,
        y: Array,
        estimate: WidebandEstimate,
        channel: Array,
        gains: Array | None,
        best: Decisions,
    ) -> Decisions:
        """Return the best decisions, which are the given ones if no round improves on them.

        Args:
            y: (M, S + D, F), the pilots and the data.
            estimate: That of the pilots.
            channel: (M, K, D, F), with which the data were detected, for symbols of unit power.
            gains: The amplifiers' Bussgang gains, which `channel` includes; None if linear.
            best: The decisions so far.
        """
        layout, data = self._layout, slice(self._layout.grid.symbols, None)
        levels = np.full(len(y), layout.amplitude) * (1 if gains is None else gains)
        before = estimate.channel_at(layout.grid.starts) * levels[:, None, None, None]
        channel, errors = np.concatenate([before, channel], axis=2), estimate.error_var
        known = Round(
            channel, errors, estimate.noise_var, estimate.report, gains, estimate.distortion
        )
        data_aided = self._data_aided = self._data_aided or self._prepared(estimate)
        earlier = math.inf
        for _ in range(_MAX_ROUNDS):
            mean = np.hstack([self._pilots, best.mean])
            shares = np.hstack([np.zeros(self._pilots.shape), best.variance * best.precision])
            known = data_aided(y, known, mean, shares)
            last, found = best, self._detected((y - known.ici)[:, data], known, data)
            best = min(last, found, key=lambda decisions: decisions.errors)
            if not best.errors < (1 - _PROGRESS) * earlier:
                break
            earlier = last.errors
        return best

    def _prepared(self, estimate: WidebandEstimate) -> DataAided:
        layout, grid = self._layout, self._layout.grid
        unit = OfdmGrid(grid.fft_size, grid.subcarriers, self._pilots, grid.prefix, grid.starts)
        regions = [Region(user, slice(None), slice(None)) for user in range(grid.users)]
        return DataAided(unit, layout.windows, regions, len(estimate.channel), estimate.array)

    def _detected(self, y: Array, known: Round, data: slice) -> Decisions:
        weighting = Weighting(Combiner(None, len(y)), known.noise_var, known.report)
        channel, amplifier = known.channel[:, :, data], None
        link = OfdmLink(self._layout, self._waveform, weighting, channel, weighting.noise_var)
        if known.gains is not None:
            amplifier = link.amplifier(known.distortion.per_antenna, known.gains)
        x = solve(weighting.weigh(y), link, amplifier) / link.gain
        return Decisions.of(self._qam, x, link.precision)
