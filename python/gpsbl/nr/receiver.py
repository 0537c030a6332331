"""The PUSCH receiver: estimation, detection and decoding in rounds, with the data as pilots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators import WidebandEstimate
from gpsbl.estimators.core.ofdm.data_aided import DataAided, Round, precision_for
from gpsbl.estimators.core.result import plot_estimates
from gpsbl.estimators.core.setup import Method, OfdmSetup
from gpsbl.estimators.core.units import check_level, in_callers_units, observe
from gpsbl.estimators.kernels.fourier import FastWaveform
from gpsbl.estimators.kernels.rows import energies
from gpsbl.estimators.methods import DEFAULT_METHOD, OFDM_METHODS, method_factory
from gpsbl.model.combiner import Combiner
from gpsbl.nr.dmrs import SLOT_SYMBOLS
from gpsbl.nr.offset_search import phase_step
from gpsbl.nr.pusch import Pusch
from gpsbl.nr.slot import Slot
from gpsbl.nr.soft_symbols import SoftSymbols
from gpsbl.receiver.detection.amplifier import bussgang_gains
from gpsbl.receiver.detection.iteration import solve
from gpsbl.receiver.detection.repair import Repair
from gpsbl.receiver.detection.reported import or_zero
from gpsbl.receiver.detection.weighting import Weighting
from gpsbl.receiver.ofdm.layout import OfdmLayout
from gpsbl.receiver.ofdm.link import OfdmLink
from gpsbl.wording import counted, table_lines

MAX_ROUNDS = 16
# Rounds help while one in so many takes this share off the variance of some user's symbols.
_PATIENCE, _PROGRESS = 2, 0.03
# The result's estimate takes so many more rounds on the last symbols.
_LAST_ROUNDS = 2
# No symbol is surer than this, which leaves the equaliser something to estimate.
_LEAST_VARIANCE = 1e-6
# Below this share of the noise, distortion is not worth the steps through the curve, nor is an I/Q
# image worth its repair.
_NEGLIGIBLE = 0.01
# The estimators of so many slot numbers are kept: a radio frame's at 30 kHz.
_KEPT_SLOTS = 20


@dataclass(frozen=True, kw_only=True, repr=False)
class PuschResult:
    """One slot's blocks. Each field but `rounds` has one entry for each user.

    Attributes:
        bits: The transport block. Where its CRC failed, it is only the best guess.
        crc_ok: Whether the block passed its CRCs.
        sinr_db: That of `symbols`, measured against the symbols sent where the CRC passed.
        symbols: (elements, layers), the equaliser's unbiased symbols in the round in which the
            block passed, or else in the last one.
        llrs: Their soft bits, ln P(0)/P(1), descrambled and in the order of the coded bits.
        rounds: How many rounds the slot took.
    """

    bits: tuple[Array, ...]
    crc_ok: Array
    sinr_db: Array
    symbols: tuple[Array, ...]
    llrs: tuple[Array, ...]
    rounds: int
    _of_pilots: WidebandEstimate = field(compare=False)
    _estimate: Callable[[], WidebandEstimate] = field(compare=False)

    @cached_property
    def estimate(self) -> WidebandEstimate:
        """The channel, with a column for each layer of each user, worked out at the first use.

        With `gridless` and more than one round allowed, the blocks that passed are its pilots.
        """
        return self._estimate()

    def plot(self, *, sample_rate: float | None = None) -> Any:
        """Draw each user's constellation above the picture of `estimate`, as its `plot` does."""
        constellations = {
            f"User {user}: CRC {'ok' if self.crc_ok[user] else 'failed'}, "
            f"SINR {self.sinr_db[user]:.1f} dB": symbols
            for user, symbols in enumerate(self.symbols)
        }
        return plot_estimates([self.estimate], None, sample_rate, constellations)

    def __repr__(self) -> str:
        rows = [
            [str(user), f"{len(bits):,}", f"{sinr:z.1f} dB", "ok" if ok else "failed"]
            for user, (bits, sinr, ok) in enumerate(
                zip(self.bits, self.sinr_db, self.crc_ok, strict=True)
            )
        ]
        title = (
            f"PUSCH slot: {np.count_nonzero(self.crc_ok)} of {counted(len(rows), 'block')} passed, "
            f"in {counted(self.rounds, 'round')}"
        )
        return "\n".join([title, *table_lines([["User", "Bits", "SINR", "CRC"], *rows])])


class PuschReceiver:
    """Decodes the users of one slot after another. It is told no noise level and no statistics.

    The first round estimates the channel from the DMRS, equalises and decodes. Each later one
    cancels the users' soft symbols. `gridless` also takes those for pilots, and learns the channel
    and the amplifier again. A block that has passed its CRC is kept. A receiver has buffers of its
    own, so give each thread one.

    Args:
        users: Their allocations, which may overlap or lie side by side.
        antennas: M.
        array: As `Estimator` takes it. None tries a line, and needs no directions if that fails.
        method: The channel estimator: "gridless", or for comparison "ls" or "lmmse".
        rounds: The most; 1 uses the pilots alone. None goes on while that helps, up to 16.
        fft_size: It sets the unit of the estimate's delays and frequencies. By default it is the
            least power of two that a carrier of the users' span would have.

    Attributes:
        grid: The layers' DMRS as an `OfdmGrid`, on the F subcarriers and for the users' own slot.
        starts: Where the 14 symbols' FFT windows begin on it, for the estimate's `channel_at`.

    Raises:
        ValueError: An argument is wrong; the message names it.
    """

    def __init__(
        self,
        users: Sequence[Pusch],
        antennas: int,
        array: Any = None,
        method: str = DEFAULT_METHOD,
        rounds: int | None = None,
        *,
        fft_size: int | None = None,
    ) -> None:
        from scipy.fft import next_fast_len

        from gpsbl.estimators.kernels.detection import warm_up

        self.method = check.choice("method", method, OFDM_METHODS)
        self._rounds = MAX_ROUNDS if rounds is None else check.integer("rounds", rounds, 1)
        self._slot = slot = Slot(users, fft_size)
        self.users, self.antennas = slot.users, check.integer("antennas", antennas, 1)
        self.grid, self.starts = slot.grid, slot.starts
        self._array = "ula" if array is None else array
        self._numbered = lru_cache(_KEPT_SLOTS)(self._estimator)
        self._numbered(None)
        self._data_aided = None
        if method == "gridless" and self._rounds > 1:
            parts = slot.grid, slot.starts, slot.regions
            self._data_aided = DataAided(*parts, self.antennas, self._array)
        self._layout = OfdmLayout(slot.grid, SLOT_SYMBOLS)
        self._waveform = FastWaveform(
            slot.grid, next_fast_len(2 * len(slot.grid.subcarriers), True)
        )
        self._soft = [SoftSymbols(user) for user in slot.users]
        self._places = [slot.data_places(index) for index in range(len(slot.users))]
        # Compile the kernels now, so that the first slot does not wait for that.
        warm_up()
        silence = np.zeros((np.count_nonzero((small := Pusch(1, 0)).data_mask), 1))
        SoftSymbols(small).update(silence + 0j, silence + 1)

    def __call__(self, y: Any, *, slot: int | None = None, clipped: Any = None) -> PuschResult:
        """Decode (M, 14, F), after the FFT.

        The F subcarriers run from the lowest user's first to the highest user's last. A wider y is
        taken to begin at the carrier's resource block 0. `slot` stands in for the users' own slot
        number, and `clipped` is as `Estimator` takes it.

        Raises:
            InvalidFrameError: y holds NaN, Inf or only zeros.
            ValueError: y has the wrong shape.
        """
        number = None if slot is None else check.integer("slot", slot, 0)
        layout, setup, method = self._numbered(number)
        check_level(y := layout.cut(check.complex_array("y", y), self.antennas))
        frame = observe(setup, y[:, layout.dmrs_symbols], None, clipped)
        estimate = in_callers_units(setup, method(frame), frame, None)
        assert isinstance(estimate, WidebandEstimate)
        power = frame.scale**2
        y = self._repaired(y, estimate, power).astype(precision_for(power, estimate.noise_var))
        known, link = self._from_pilots(estimate, y.dtype), None
        for soft in self._soft:
            soft.reset()
        best, idle = np.full(len(self._soft), np.inf), 0
        if self._rounds > 1:
            known = self._with_offsets(y, layout, known)
        symbols: tuple[Array, ...] = ()
        for count in range(1, self._rounds + 1):
            if count > 1 and self._data_aided:
                known, link = self._data_aided(y, known, *symbols), None
            link = link or self._link(known)
            x, precision = self._equalise(y, layout, known, link)
            for soft, places in zip(self._soft, self._places, strict=True):
                if not soft.crc_ok:
                    soft.update(x.take(places), precision.take(places))
            if self._data_aided:
                symbols = self._on_slot(layout, [soft.posterior for soft in self._soft])
            doubts = np.array([soft.doubt for soft in self._soft])
            idle = 0 if (doubts < (1 - _PROGRESS) * best).any() else idle + 1
            best = np.minimum(best, doubts)
            if idle == _PATIENCE or all(soft.crc_ok for soft in self._soft):
                break
        crc_ok = np.array([soft.crc_ok for soft in self._soft])
        trusted = crc_ok.repeat([user.layers for user in self.users])
        return PuschResult(
            bits=tuple(soft.bits for soft in self._soft),
            crc_ok=crc_ok,
            sinr_db=np.array([soft.sinr_db for soft in self._soft]),
            symbols=tuple(soft.equalised for soft in self._soft),
            llrs=tuple(soft.llrs for soft in self._soft),
            rounds=count,
            _of_pilots=estimate,
            _estimate=partial(
                _last_estimate, self._data_aided, estimate, y, known, symbols, trusted
            ),
        )

    def _estimator(self, number: int | None) -> tuple[Slot, OfdmSetup, Method]:
        slot = self._slot
        if number is not None:
            slot = Slot([replace(user, slot=number) for user in slot.users], slot.grid.fft_size)
        setup = OfdmSetup(slot.grid, self.antennas, array=self._array, for_detection=True)
        return slot, setup, method_factory(self.method, ofdm=True)(setup)

    def _repaired(self, y: Array, estimate: WidebandEstimate, power: float) -> Array:
        """Undo the chains' I/Q image and DC. Clipping is past repair, and tones get less weight."""
        if (report := estimate.report) is None:
            return y
        images = np.abs(or_zero(report.image)) ** 2 * power
        if images.max() <= _NEGLIGIBLE * estimate.noise_var and not or_zero(report.dc).any():
            return y
        report = replace(report, tone=0 * report.tone, clipped=0 * report.clipped)
        repair = Repair(self._layout.modulate_data(y), report, estimate.noise_var, 0, 0.0)
        return np.ascontiguousarray(self._layout.demodulate_data(repair.samples()))

    def _from_pilots(self, estimate: WidebandEstimate, dtype: np.dtype) -> Round:
        slot = self._slot
        channel = np.zeros((self.antennas, *slot.dmrs.shape), dtype)
        for layer, (row, symbols, tones) in enumerate(slot.regions):
            weights, terms = estimate._axis.expansion(estimate.channel, layer, slot.starts)
            factors = weights[symbols].astype(dtype), terms[..., tones].astype(dtype)
            np.matmul(*factors, out=channel[:, row, symbols, tones])
        powers = energies(channel) / SLOT_SYMBOLS
        gains = bussgang_gains(
            estimate.distortion.per_antenna, np.sqrt(powers / slot.grid.fft_size)
        )
        if gains is not None:
            channel *= gains.astype(dtype)[:, None, None, None]
        rest = estimate.noise_var, estimate.report, gains, estimate.distortion
        return Round(channel, estimate.error_var, *rest, 1.0 if gains is None else gains)

    def _link(self, known: Round) -> OfdmLink:
        """Return the link, in which the channel's error counts as noise."""
        errors = np.zeros(self._slot.dmrs.shape[1:])
        for error, (_, *where) in zip(known.error_var, self._slot.regions, strict=True):
            # Beyond the noise, an error is that of the band outside the user's allocation.
            errors[*where] += min(error, known.noise_var / 2)
        error = np.full(self.antennas, errors.sum() / max(np.count_nonzero(errors), 1))
        combiner = Combiner(None, self.antennas)
        weighting = Weighting(combiner, known.noise_var + error[0], known.report, error)
        return OfdmLink(self._layout, self._waveform, weighting, known.channel, weighting.noise_var)

    def _with_offsets(self, y: Array, layout: Slot, known: Round) -> Round:
        """Turn the channels of users whose DMRS, being in one place, shows no carrier offset."""
        blind = [len(user.dmrs_symbols) == user.dmrs_length for user in self.users]
        if not any(blind):
            return known
        x, precision = self._equalise(y, layout, known, self._link(known))
        for index in np.flatnonzero(blind):
            user = self.users[index]
            times = np.arange(SLOT_SYMBOLS) - np.mean(user.dmrs_symbols)
            places = self._places[index]
            rate = phase_step(
                user.qam,
                x.take(places),
                precision.take(places),
                times[np.nonzero(user.data_mask)[0], None],
            )
            for row, symbols, tones in layout.regions[layout.layers[index]]:
                known.channel[:, row, symbols, tones] *= np.exp(1j * rate * times[symbols, None])
        return known

    def _equalise(
        self, y: Array, layout: Slot, known: Round, link: OfdmLink
    ) -> tuple[Array, Array]:
        """Return unbiased (rows, 14, F) symbols, given the others' priors, and their precision."""
        mean: Array | float = 0.0
        deviation: Array | float = 1.0
        if layout.mixed or any(soft.begun for soft in self._soft):
            mean, variance = self._on_slot(layout, [soft.prior for soft in self._soft])
            link = link.given(mean, deviation := np.sqrt(np.maximum(variance, _LEAST_VARIANCE)))
        amplifier = None
        if known.gains is not None and _distortion(known.gains, y) > _NEGLIGIBLE * link.ridge:
            amplifier = link.amplifier(known.distortion.per_antenna, known.gains)
        x = solve(link.weighting.weigh(y - known.ici if np.ndim(known.ici) else y), link, amplifier)
        return mean + x * (deviation / link.gain), link.precision / deviation**2

    def _on_slot(self, layout: Slot, moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        """Return the (rows, 14, F) mean and variance of all symbols, from those of the data."""
        mean, variance = layout.dmrs.copy(), np.zeros(layout.dmrs.shape)
        for places, own in zip(self._places, moments, strict=True):
            mean.ravel()[places], variance.ravel()[places] = own
        return mean, variance


def _distortion(gains: Array, y: Array) -> float:
    """Return the distortion's power in y, as cubic amplifiers of these Bussgang gains have it."""
    return float(np.mean(np.abs(1 - gains) ** 2) / 2 * np.vdot(y, y).real) / y.size


def _last_estimate(
    data_aided: DataAided | None,
    pilots: WidebandEstimate,
    y: Array,
    known: Round,
    symbols: tuple[Array, ...],
    trusted: Array,
) -> WidebandEstimate:
    if data_aided is None or not trusted.any():
        return pilots
    for _ in range(_LAST_ROUNDS):
        known = data_aided(y, known, *symbols)
    return data_aided.answer(known, pilots, trusted)
