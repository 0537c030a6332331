"""One user's part in the receiver's rounds: from equalised symbols to bits, and back to symbols."""

import math

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.rows import median
from gpsbl.nr.decoder import TransportDecoder
from gpsbl.nr.pusch import Pusch

# A symbol's posterior variance counts as at most this share of the equaliser's, when the
# equaliser's own part is divided out of it again.
_MOST_OWN = 0.6
# An OFDM symbol's noise level is drawn towards the allocation's as if by so many values.
_POOLED = 100
# A subcarrier has a noise level of its own from so many standard deviations above the others'.
_OUTLIER = 5.0
# Symbols show their constellation if they are this much nearer to its points than by chance.
_VISIBLE = 0.5
# Otherwise they cannot show that the noise is below this share of what the equaliser expects.
_LEAST_MISFIT = 0.25
# About so many symbols are enough to judge that.
_JUDGED = 500


class SoftSymbols:
    """What is known of a user's data symbols, (elements, layers).

    The equaliser gets the decoder's knowledge by expectation propagation (Senst and Ascheid, How
    the framework of expectation propagation yields an iterative IC-LMMSE MIMO receiver, 2011).

    Attributes:
        prior: Their mean and variance without what the equaliser last said, for the equaliser.
        posterior: Their mean with it, and their variance over the equaliser's, for the estimator.
        doubt: The mean of that variance itself.
        bits: The transport block, or the best guess at it.
        crc_ok: Whether it has passed its CRC.
        equalised: The equaliser's last symbols.
        llrs: Their coded bits' LLRs, descrambled.
        sinr_db: Their SINR.
    """

    prior: tuple[Array, Array]
    posterior: tuple[Array, Array]
    bits: Array
    equalised: Array
    llrs: Array

    def __init__(self, user: Pusch) -> None:
        self._user, self._decoder = user, TransportDecoder(user.code)
        self._symbols, tones = np.nonzero(user.data_mask)
        _, self._tones, self._tone_counts = np.unique(tones, False, True, True)
        self._symbol_counts = np.bincount(self._symbols)
        self._signs = 1 - 2 * user.scrambling.astype(np.float32)
        self._shape = len(tones), user.layers
        self._unknown = np.zeros(self._shape, np.complex128), np.ones(self._shape)
        # The step has no factor in common with a resource block's 12 subcarriers.
        self._some = slice(None, None, len(tones) // _JUDGED // 6 * 6 + 1)
        self.reset()

    def reset(self) -> None:
        """Begin a slot."""
        self.prior, self.doubt, self.crc_ok, self.sinr_db = self._unknown, 1.0, False, math.nan
        self._extrinsic: Array | None = None

    @property
    def begun(self) -> bool:
        """Whether this slot has had an `update`."""
        return self.prior is not self._unknown

    def update(self, equalised: Array, precision: Array) -> None:
        """Decode unbiased symbols, whose noise the equaliser expects to have this precision."""
        user, qam = self._user, self._user.qam
        some, expected = equalised[self._some], precision[self._some]
        distance = _mean_error(some - qam.nearest(some), expected)
        if distance * (qam.order - 1) < _VISIBLE * expected.mean():
            precision = precision / max(distance, 1e-9)
        mean, variance = qam.moments(self._extrinsic, equalised, precision)
        precision = precision / self._misfit(precision * (_squared(equalised - mean) + variance))
        self.llrs = qam.llrs(equalised, precision, self._extrinsic).ravel() * self._signs
        decoded = self._decoder(self.llrs, resume=self.begun)
        self.bits, self.crc_ok, self.equalised = decoded.bits, decoded.crc_ok, equalised
        if self.crc_ok:
            sent = qam.modulate((decoded.posterior < 0) ^ user.scrambling).reshape(self._shape)
            self.prior = self.posterior = sent, self._unknown[0].real
            self.doubt = 0.0
            precision = precision / (_mean_error(equalised - sent, precision) + 1e-300)
        else:
            self._extrinsic = (decoded.extrinsic * self._signs).reshape(*self._shape, -1)
            mean, variance = qam.moments(self._extrinsic, equalised, precision)
            self.posterior, self.doubt = (mean, variance * precision), float(variance.mean())
            own = np.minimum(variance * precision, _MOST_OWN)
            self.prior = (mean - own * equalised) / (1 - own), variance / (1 - own)
        # That of an MMSE estimate with the same mean squared error, which deep fades do not swamp.
        errors = 1 / (1 + precision)
        self.sinr_db = 10 * math.log10(np.vdot(precision, errors) / errors.sum() + 1e-300)

    def _misfit(self, errors: Array) -> Array:
        """Return (elements, 1): by what factor the symbols' squared errors exceed their variance.

        It holds what the equaliser does not know: the channel's error far from the DMRS, the
        distortion that is left, a spike on one subcarrier.
        """
        errors, counts = errors.sum(axis=1) / errors.shape[1] + 1e-30, self._tone_counts
        by_tone = np.bincount(self._tones, errors) / counts
        ratios = by_tone / median(by_tone)
        ratios = np.where(ratios > 1 + _OUTLIER / np.sqrt(counts), ratios, 1).take(self._tones)
        sums = np.bincount(self._symbols, errors / ratios)
        by_symbol = (sums + _POOLED * sums.sum() / len(errors)) / (self._symbol_counts + _POOLED)
        return (np.maximum(by_symbol, _LEAST_MISFIT).repeat(self._symbol_counts) * ratios)[:, None]


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2


def _mean_error(errors: Array, precision: Array) -> float:
    return float(np.vdot(precision, _squared(errors))) / errors.size
