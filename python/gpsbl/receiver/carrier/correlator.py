"""Which windows of one carrier could be pilot frames: a scan, then a test of each peak.

The statistic is the share of a window's energy in the pilots' span. That is the generalised
likelihood ratio test (GLRT) for a signal in a known subspace and noise of unknown power, which has
a constant false-alarm rate (Scharf and Friedlander, "Matched subspace detectors", IEEE Trans.
Signal Process., 1994).
"""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.receiver.carrier.layout import LEAST_MISFIT, Layout
from gpsbl.receiver.carrier.span import unit_windows
from gpsbl.receiver.finder.buffer import SampleBuffer
from gpsbl.receiver.finder.chance import FALSE_ALARM, SCREEN_DEVIATIONS
from gpsbl.receiver.finder.parts import Candidate
from gpsbl.receiver.finder.spurs import compile_kernels, without_spurs

MAX_SEARCH_LENGTH = 4096
# Trial offsets per 1/N cycles a sample. A parabola through three of them finds the peak between.
_OFFSETS_PER_BIN = 4
# The screen, which noise passes in a few blocks of a hundred, keeps at least this share of the
# evidence, so that a frame which would only just pass the test mostly passes the screen too.
_SCREEN_SHARE = 0.35


class CarrierCorrelator:
    """A `Scanner` for the windows with more energy in the pilots' span than chance puts there.

    A candidate's score is its energy times the ratio of explained to unexplained energy. The ratio
    alone could prefer a window that holds one user's slot of time-multiplexed pilots, and silence.
    """

    def __init__(self, layout: Layout, buffer: SampleBuffer) -> None:
        from gpsbl.receiver.carrier.scanners import scanner, screen

        self._layout, self._buffer = layout, buffer
        span, antennas, max_offset = layout.span, len(buffer.lags), layout.max_offset
        rank, length = span.rank, span.length
        if rank == length:
            raise ValueError(
                f"pilots has {length} samples for {rank} users·taps, so any signal fits them; "
                "expected longer pilots, or frame starts that are given"
            )
        if length > MAX_SEARCH_LENGTH:
            raise ValueError(
                f"pilots has {length} samples; expected at most {MAX_SEARCH_LENGTH} for a search, "
                "or frame starts that are given"
            )
        self._span = span
        steps = math.ceil(max_offset * length * _OFFSETS_PER_BIN - 1e-9)
        self._offsets = np.linspace(-max_offset, max_offset, 2 * steps + 1)
        self._scanner = scanner(span.basis, self._offsets, antennas)
        self._block = self._scanner.block
        self._chance = FALSE_ALARM / len(self._offsets)
        bins = 1 << (2 * length - 1).bit_length()
        self._tone_shares = np.sum(np.abs(np.fft.fft(span.basis, bins)) ** 2, axis=0) / length
        sample_shares = np.sum(np.abs(span.basis) ** 2, axis=0)
        self._filled_by_pilots = _filled(sample_shares) * _filled(self._tone_shares)
        # A peak that is fewer deviations above the mean than this would fail the test anyway.
        lone_antenna = 1 - layout.geometry.misfit_by_chance(self._chance)
        self._gate = min(5.0, 0.9 * (lone_antenna - rank / length) / float(self._deviation(1.0)))
        # A clean frame from one user must reach twice the screen's gate.
        needed = float(2 * SCREEN_DEVIATIONS * self._deviation(1.0) / (1 - rank / length)) ** 2
        self._screen = screen(self._scanner, antennas, max(_SCREEN_SHARE, needed))
        compile_kernels()

    def restart(self) -> None:
        """Do nothing, since each block is judged by itself."""

    def scan(self, start: int, ended: bool) -> tuple[list[Candidate], int]:
        """Return the candidates in all whole blocks from `start` on, and the start of the next."""
        stride = self._block * self._layout.sps
        blocks = -((start - self._buffer.end) // stride) if ended else self._whole_blocks(start)
        return (self._scan(start, blocks), start + blocks * stride) if blocks > 0 else ([], start)

    def near(self, place: int, ended: bool) -> list[Candidate] | None:
        """Return the candidates that overlap the pilots of a frame at this place."""
        reach = self._layout.geometry.overlap
        blocks = -(-2 * reach // (self._block * self._layout.sps))
        if not ended and self._whole_blocks(place - reach) < blocks:
            return None
        return [one for one in self._scan(place - reach, blocks) if abs(one.start - place) < reach]

    def _whole_blocks(self, start: int) -> int:
        layout = self._layout
        beyond = (layout.span.length - 1) * layout.sps + layout.tail
        return (self._buffer.complete - start - beyond) // (self._block * layout.sps)

    def _scan(self, start: int, blocks: int) -> list[Candidate]:
        layout, sps = self._layout, self._layout.sps
        count = blocks * self._block + layout.span.length - 1
        samples = self._buffer.peek(start - layout.tail, count * sps + 2 * layout.tail)
        if sps == 1:
            found = self._search(samples, start)
        else:
            # Two looks a symbol are never more than a quarter off, which costs the match 1 dB.
            found = []
            for phase in 0, sps / 2:
                symbols = layout.matched(samples, layout.tail + phase, sps, count)
                found += self._search(symbols, start + int(phase))
        return sorted(found, key=lambda candidate: candidate.start)

    def _search(self, samples: Array, first: int) -> list[Candidate]:
        """Return the candidates in (M, blocks·block + N − 1) symbols from the sample `first` on."""
        size = self._block + self._span.length - 1
        blocks = np.lib.stride_tricks.sliding_window_view(samples, size, axis=1)[:, :: self._block]
        blocks = blocks.transpose(1, 0, 2)
        cleaned, changed = without_spurs(blocks)
        numbers = np.arange(len(blocks))
        if self._screen is not None:
            shares, concentration = self._screen(cleaned)
            gate = SCREEN_DEVIATIONS * math.sqrt(self._screen.evidence)
            numbers = numbers[self._stand_out(shares, concentration, gate).any(axis=1)]
            cleaned = cleaned[numbers]
        found, with_peaks = self._test(cleaned, numbers, first)
        # The spurs may have been the frames' own, so such blocks are tried as they came too.
        if (again := with_peaks[changed[with_peaks].any(axis=1)]).size:
            found += self._test(np.nan_to_num(blocks[again], posinf=0, neginf=0), again, first)[0]
        return found

    def _stand_out(self, shares: Array, concentration: Array, deviations: float) -> Array:
        excess = shares.max(axis=1) - self._span.rank / self._span.length
        return excess > deviations * self._deviation(concentration)

    def _test(self, blocks: Array, numbers: Array, first: int) -> tuple[list[Candidate], Array]:
        """Return the candidates in the blocks of these numbers, and which blocks had any peak."""
        if not numbers.size:
            return [], numbers
        span = self._span
        shares, concentration = self._scanner(blocks)
        block, place = np.nonzero(self._stand_out(shares, concentration, self._gate))
        if not block.size:
            return [], block
        share, offset = self._best_offset(shares[block, :, place].T)
        starts = numbers[block] * self._block + place
        peaks = _local_maxima(starts, share, self._block, self._layout.tie(1, blocks.shape[1]))
        block, place, starts, share, offset = (
            x[peaks] for x in (block, place, starts, share, offset)
        )
        windows = np.lib.stride_tricks.sliding_window_view(blocks, span.length, axis=2)[
            block, :, place
        ]
        passed = self._chance_of(share, unit_windows(windows)) < self._chance
        starts, share, offset, windows = (x[passed] for x in (starts, share, offset, windows))
        mixed = windows * np.exp(-2j * np.pi * np.outer(offset, span.time))[:, None]
        energy = np.sum(np.abs(mixed) ** 2, axis=2)
        matches = np.sum(np.abs(mixed @ span.basis.conj().T) ** 2, axis=2) / (energy + 1e-300)
        # Samples that are exactly zero, as beyond the stream's ends, hold no noise to leave over.
        present = np.mean(windows.any(axis=1), axis=1)
        score = present * energy.sum(axis=1) * share / np.maximum(1 - share, 1e-6)
        starts = first + starts * self._layout.sps
        rows = zip(starts.tolist(), score.tolist(), offset.tolist(), matches, strict=True)
        return [Candidate(*row) for row in rows], np.unique(numbers[block])

    def _best_offset(self, shares: Array) -> tuple[Array, Array]:
        """Return each column's greatest share and its offset, between the trial offsets."""
        shares = shares.astype(float)
        if len(shares) == 1:
            return shares[0], np.zeros(shares.shape[1])
        best = np.clip(shares.argmax(axis=0), 1, len(shares) - 2)
        left, middle, right = np.take_along_axis(shares, best + np.c_[-1:2], axis=0)
        slope, curvature = (right - left) / 2, left - 2 * middle + right
        step = np.clip(slope / np.maximum(-curvature, 1e-12), -1, 1)
        spacing = self._offsets[1] - self._offsets[0]
        return middle + step * (slope + step * curvature / 2), self._offsets[best] + step * spacing

    def _deviation(self, concentration: Array | float) -> Array:
        """Return the share's standard deviation when the samples' directions in time are random."""
        rank, length = self._span.rank, self._span.length
        spread = np.maximum(length * concentration - 1, 1e-4)
        return np.sqrt(spread * (rank * (length - rank) / (length**2 * (length**2 - 1))))

    def _chance_of(self, share: Array, windows: Array) -> Array:
        """Return how likely a signal of each window's rank and spectrum is to reach its share.

        For r equally strong, white rows the share is Beta(r·S, r·(N − S)). Data from a few users
        has few strong rows however many antennas hear it, so r comes from the window's own
        eigenvalues, and the distribution is scaled to the variance that they imply.
        """
        from scipy.fft import fft
        from scipy.special import betainc

        rank, length = self._span.rank, self._span.length
        wide = windows if windows.shape[1] <= length else windows.transpose(0, 2, 1)
        wide = wide.astype(np.complex128)
        gram = wide @ wide.conj().transpose(0, 2, 1) / (windows.shape[1] * length)
        square = gram @ gram
        second, third, fourth = (
            np.einsum("cij,cij->c", a, b.conj()).real
            for a, b in ((gram, gram), (gram, square), (square, square))
        )
        # The eigenvalues sum to 1. These are their second and fourth moments about 1/N.
        spread = second - 1 / length
        tails = fourth - 4 * third / length + 6 * second / length**2 - 3 / length**3
        rows = np.clip(spread**2 / np.maximum(tails, 1e-18), 1, np.maximum(1 / second, 1))
        white = rank / length
        scale = self._deviation(second) / np.sqrt(white * (1 - white) / (rows * length + 1))
        # A narrowband signal within the pilots' band reaches a larger share than a white one. The
        # allowance is capped, or pilots that are themselves tones could never be found.
        spectrum = _power(fft(windows, self._tone_shares.size))
        mean = spectrum @ self._tone_shares / spectrum.sum(axis=1)
        mean = np.clip(mean, white, white + (1 - white) / 4)
        reached = np.clip(mean + (share - mean) / scale, 0, 1)
        # A burst or a narrow band has few degrees of freedom, so it fits by luck more often. The
        # noise of a lone antenna seems to fill half the time and half the band, hence the 4.
        filled = _filled(_power(windows)) * _filled(spectrum)
        freedom = rows * rank * np.minimum(4 * filled / self._filled_by_pilots, 1)
        return betainc(freedom * (1 / mean - 1), freedom, 1 - reached)


def _power(windows: Array) -> Array:
    """Return the power of (count, M, N) in single precision, summed over the antennas."""
    squares = np.einsum("cmn,cmn->cn", *[windows.view(np.float32)] * 2)
    return squares[:, ::2] + squares[:, 1::2]


def _filled(power: Array) -> Array:
    """Return the fraction of the last axis over which the power is spread."""
    return power.sum(axis=-1) ** 2 / (power.shape[-1] * (power * power).sum(axis=-1))


def _local_maxima(starts: Array, share: Array, block: int, tie: float) -> Array:
    """Mark the windows that leave at most `tie` times the misfit of a direct neighbour."""
    neighbours = (np.diff(starts) == 1) & (starts[1:] % block != 0)
    misfit = np.maximum(1 - share, LEAST_MISFIT)
    rising, falling = misfit[:-1] > tie * misfit[1:], misfit[1:] > tie * misfit[:-1]
    return ~(np.append(neighbours & rising, False) | np.append(False, neighbours & falling))
