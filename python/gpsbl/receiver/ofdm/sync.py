"""`OfdmFrameFinder`: the frame finder with the parts for OFDM."""

from functools import partial
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.estimators.core.setup import MAX_ANTENNAS
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.receiver.finder import MAX_LAG, SyncedFrame, Synchronizer
from gpsbl.receiver.finder.alignment import Aligner
from gpsbl.receiver.finder.buffer import SampleBuffer, SpurFreeBuffer
from gpsbl.receiver.finder.period import Period, PeriodFollower
from gpsbl.receiver.finder.spurs import Background, SpurCanceller
from gpsbl.receiver.finder.synchronizer import find_all
from gpsbl.receiver.ofdm.correlator import FrequencyLock, OfdmCorrelator
from gpsbl.receiver.ofdm.extractor import OfdmExtractor
from gpsbl.receiver.ofdm.lags import OfdmLagScan
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.ofdm.matched_filter import MatchedFilter
from gpsbl.receiver.ofdm.span import OfdmSpan
from gpsbl.receiver.ofdm.trials import OfdmTrials

# The default range of offsets: 20 ppm of 2.45 GHz is 3.3 subcarriers of 15 kHz. Small transforms
# have wider subcarriers, and get the cycles a sample that hold it from 1.6 MS/s on.
_USUAL_SUBCARRIERS, _USUAL_CYCLES = 3.5, 1 / 32
_MOST_SUBCARRIERS = 64
# Spurs are fitted, and the matched filter runs, on at least so many samples at a time.
_LEAST_BLOCK, _LEAST_SCANNED = 4096, 8192
# A shorter period saves too little time to be worth the frames out of turn that it would miss.
_LEAST_FOLLOWED = 1 << 15
# Fading lifts a subcarrier up to about this factor above the mean.
_FADING = 5.0


class OfdmFrameFinder(Synchronizer):
    """Finds a grid's frames in a stream. How the stream is cut into pushes changes nothing.

    A `SyncedFrame` from here has y after the FFT, as `Estimator(grid)` takes it, and `data` as
    samples, as `OfdmDetector` takes them. DC and steady tones are taken off both before the FFT can
    smear them over the subcarriers, and `removed` tells of them. Its `frequency_offset` is in
    cycles a sample. Its `start` puts the first path up to a quarter of the prefix late, which keeps
    the pulse's precursors within the prefix too.

    Args:
        grid: The pilots.
        antennas: The number of streams, M.
        data_symbols: OFDM symbols of data after the pilots.
        data_prefix: Their cyclic prefix; by default the grid's.
        max_offset: The largest frequency offset to look for, in cycles a sample. The default is
            3.5 subcarriers, and at most 1/32; 0 turns the correction off.
        average: The offset is averaged over about this many frames; 1 takes each by itself.
        max_lag: Channels up to so many samples apart are put in step; 0 never.
        period: The samples from one frame to the next. After the first frame, only the places
            where one is due are searched, until one fails to come. None learns the period, and
            follows it if it is 32,768 or more; 0 always searches every sample.

    Attributes:
        max_offset: The range in use.
        data_samples: The samples that the data symbols take.
    """

    def __init__(
        self,
        grid: OfdmGrid,
        antennas: int,
        *,
        data_symbols: int = 0,
        data_prefix: int | None = None,
        max_offset: float | None = None,
        average: int = 32,
        max_lag: int = MAX_LAG,
        period: float | None = None,
    ) -> None:
        layout = OfdmLayout(grid, data_symbols, data_prefix)
        self.data_samples, size = layout.data_samples, grid.fft_size
        antennas = check.integer("antennas", antennas, 1, MAX_ANTENNAS)
        if max_offset is None:
            max_offset = min(_USUAL_SUBCARRIERS / size, _USUAL_CYCLES)
        most = min(0.5, _MOST_SUBCARRIERS / size)
        self.max_offset = check.number("max_offset", max_offset, 0, most)
        matched = MatchedFilter(span := OfdmSpan(layout))
        block = max(_LEAST_BLOCK, 1 << (2 * matched.stretch).bit_length())
        scanned = max(block, _LEAST_SCANNED)
        buffer = self._new_buffer(antennas, layout, block)
        lock, geometry = FrequencyLock(size, self.max_offset), span.geometry
        timing = Period(geometry, period, _LEAST_FOLLOWED)

        def trial(part: OfdmGrid, antennas: int, max_offset: float) -> OfdmFrameFinder:
            return OfdmFrameFinder(part, antennas, max_offset=max_offset, average=1, max_lag=0)

        super().__init__(
            geometry,
            buffer,
            PeriodFollower(
                OfdmCorrelator(matched, buffer, lock, scanned), timing, geometry, buffer
            ),
            OfdmExtractor(span, matched, buffer, lock, check.integer("average", average, 1)),
            Aligner(geometry, partial(OfdmLagScan, span, matched, buffer), max_lag),
            timing,
            OfdmTrials(grid, self.max_offset, trial),
        )

    def _new_buffer(self, antennas: int, layout: OfdmLayout, block: int) -> SampleBuffer:
        canceller = SpurCanceller(antennas, _background(layout))
        return SpurFreeBuffer(np.zeros(antennas, int), canceller, block)


def _background(layout: OfdmLayout) -> Background:
    """Return how high the frames' own spectrum may be. Pilots that repeat are lines in it."""
    grid = layout.grid
    subcarrier = _FADING / len(grid.subcarriers)
    repeating = (grid.symbols / len(layout.windows)) ** 2
    return Background(density=subcarrier * grid.fft_size, line=subcarrier * repeating)


def find_frames(samples: Any, grid: OfdmGrid, **options: Any) -> list[SyncedFrame]:
    """Return the frames in a whole recording of shape (M, samples).

    The options are those of `OfdmFrameFinder`, which takes a stream piece by piece. Channels that
    are out of step, and what `OfdmFrameFinder.diagnose` finds, are logged as warnings.
    """
    return find_all(samples, partial(OfdmFrameFinder, grid, **options))
