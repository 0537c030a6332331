"""A round of the engine in which data symbols are pilots too, each with a mean x̄ and a variance v.

The frame is Y = Σₖ Hₖ·xₖ + D + noise, where H includes each amplifier's Bussgang gain and D is the
distortion. One round is a step of expectation maximisation:

    θ, D = the amplifier's step, on the waveform of Z = Σₖ Hₖ·x̄ₖ
    Rₖ   = Hₖ + ((Y − Z − D)·x̄ₖ* − vₖ·Hₖ)/(the symbols' mean energy)
    Hₖ   = the prior's posterior, given Rₖ

Rₖ is the frame that user k alone would have given with pilots of 1 on all its resource elements.
So the prior sees every delay and every symbol, which no comb of pilots shows. As with pilots, the
rounds use the delay profile that all antennas share, and the answer has one for each beam.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm.joined_axes import JoinedAxes, Part
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.ofdm_result import WidebandEstimate
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.result import Distortion
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.impairments.amplifier import LearnedCurve
from gpsbl.estimators.impairments.ofdm.data_curve import DataCurve, fit_curve
from gpsbl.estimators.impairments.ofdm.data_noise import DataNoise, weighted
from gpsbl.estimators.kernels.equaliser import each_subcarrier
from gpsbl.estimators.kernels.fourier import FastWaveform
from gpsbl.estimators.kernels.rows import by_row, energies
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.delay_posterior import Message, Posterior
from gpsbl.estimators.priors.ofdm import Prior
from gpsbl.model.arrays import Geometry
from gpsbl.model.ofdm import OfdmGrid

# Single precision holds a frame whose noise is above the first share of its power, and whose power
# is within the second factor of 1, so that products of two powers stay in range.
_SINGLE_NOISE, _SINGLE_RANGE = 1e-4, 1e12
# A user's channel stays as it is while its data have less than this share of its symbols' energy.
_LEAST_DATA = 0.3
# Symbols whose means have less than this share of their power do not show the waveform's peaks.
_LEAST_FOR_CURVE = 0.7
# Inter-carrier interference (ICI) is left alone below this share of the noise.
_NEGLIGIBLE = 0.03
# Its power is judged on every so many subcarriers.
_ICI_STEP = 8
_DB_PER_NEPER = 20 / math.log(10)


def precision_for(power: float, noise_var: float) -> type[np.complexfloating]:
    """Return the type in which to hold a frame of this power, and its channel."""
    single = noise_var > _SINGLE_NOISE * power and 1 / _SINGLE_RANGE < power < _SINGLE_RANGE
    return np.complex64 if single else np.complex128


class Region(NamedTuple):
    """The resource elements on which one user sends. Users that never meet may share a row."""

    row: int
    symbols: slice
    tones: slice


class _User(NamedTuple):
    """A user's posterior: in the `noise`'s rows and the unit `scale`, without its `phases`."""

    posterior: Posterior
    noise: DataNoise
    scale: float
    phases: Array

    @property
    def channel(self) -> Array:
        signal, motion = self.posterior.signal, self.posterior.message.motion
        if motion is not None and motion.ici is not None:
            signal = signal - motion.ici
        return self.noise.chains(signal * _phasors(self.phases, self.scale, signal.dtype))

    @property
    def error_var(self) -> float:
        return self.scale**2 * self.posterior.error / self.posterior.message.mean[0].size


@dataclass(frozen=True)
class Round:
    """What is known of a frame after a round, in the caller's units.

    Attributes:
        channel: (M, rows, S, F), with the `gains`, and 0 outside the users' regions.
        error_var: (K,), that of its entries.
        noise_var: With the distortion that is left.
        report: That of the pilots, with the noise as the whole frame shows it.
        gains: (M,), the amplifiers' Bussgang gains; None if they are linear.
        distortion: Their curve.
        pilot_gains: The `gains` of the pilots' own curve, or 1.
        ici: The (M, S, F) that the channel's motion adds to the frame, or 0.
    """

    channel: Array
    error_var: Array
    noise_var: float
    report: Report | None
    gains: Array | None
    distortion: Distortion
    pilot_gains: Array | float = 1.0
    ici: Array | float = 0.0
    _curve: DataCurve | None = None
    _users: tuple[_User | None, ...] = ()


class DataAided:
    """Estimates a frame again from soft symbols. It keeps nothing from call to call.

    Args:
        grid: The pilots.
        starts: Where the FFT windows of all S symbols begin, counted as the grid's.
        regions: One for each of its users.
        antennas: M.
        array: As `Estimator` takes it.
    """

    def __init__(
        self, grid: OfdmGrid, starts: Array, regions: list[Region], antennas: int, array: Any
    ) -> None:
        from scipy.fft import next_fast_len

        self._operator, self._starts, self._regions = GridOperator(grid), starts, regions
        points = 2 * next_fast_len(int(np.ptp(grid.subcarriers)) + 1, real=True)
        self._waveform = FastWaveform(grid, points)
        self._used = np.zeros((len(starts), len(grid.subcarriers)), bool)
        self._pilot_energy = _squared(grid.pilots_by_symbol).sum(axis=1)
        self._rows = 1 + max(region.row for region in regions)
        self._priors: list[Prior] = []
        self._gradients = [_gradient(starts[one.symbols] / grid.fft_size) for one in regions]
        beams, alike = Beams(Geometry(array, antennas)), {}
        for _, symbols, tones in regions:
            self._used[symbols, tones] = True
            ones = np.ones((1, *self._used[symbols, tones].shape))
            own = OfdmGrid(
                grid.fft_size, grid.subcarriers[tones], ones, grid.prefix, starts[symbols]
            )
            if own not in alike:
                alike[own] = Prior(GridOperator(own), beams)
            self._priors.append(alike[own])

    def __call__(self, y: Array, last: Round, mean: Array, shares: Array) -> Round:
        """Take one round on (M, S, F), with the posterior `mean` (rows, S, F) of unit-power data.

        `shares` is their variance over that of the equaliser's noise, and 0 for known symbols.
        That much of one dimension of the noise has gone into the mean, and not into the residual.
        The round has the precision of `y` and of the `last` channel.
        """
        report = last.report or _not_examined(len(y), len(self._regions))
        noise = DataNoise(last.noise_var, report, self._used)
        power = float(energies(y).sum()) / y.size
        scale = math.sqrt(power * y.shape[2] / self._operator.grid.fft_size)
        channel, errors = last.channel.copy(), last.error_var.copy()
        mean = mean.astype(y.dtype)
        signal = each_subcarrier(channel.reshape(*channel.shape[:2], -1), mean)
        curve, residual = None, y - signal
        if np.ndim(last.ici):
            residual -= last.ici
        if np.vdot(mean, mean).real > _LEAST_FOR_CURVE * np.count_nonzero(mean):
            frames, known = (signal * (1 / scale), residual * (1 / scale)), (last._curve, noise)
            curve, residual = fit_curve(self._waveform, *frames, *known, last.noise_var / scale**2)
            residual *= scale

        noise = noise.measured(residual, absorbed := float(shares.sum()), power)
        users = list(last._users or [None] * len(errors))
        weights = noise.element_weights(noise.rows(residual))
        for user, (row, *where) in enumerate(self._regions):
            own, rest, x = channel[:, row, *where], residual[:, *where], mean[row, *where]
            seen = noise.rows(own), weighted(noise.rows(rest), weights[*where])
            if found := self._posterior(user, *seen, x, shares[row, *where], noise, users[user]):
                users[user], new = found, found.channel
                own -= new
                own *= x
                rest += own
                own[:], errors[user] = new, found.error_var
        if np.ndim(last.ici):
            residual += last.ici
        ici = self._ici(channel, mean, residual, noise)
        noise = noise.measured(residual - ici if np.ndim(ici) else residual, absorbed, power)
        gains, distortion = None, Distortion()
        if curve is not None:
            gains, distortion = curve.gains, Distortion(LearnedCurve(curve.step.theta), None, scale)
        hardware = noise.noise_var, noise.report, gains, distortion, last.pilot_gains, ici, curve
        return Round(channel, errors, *hardware, tuple(users))

    def answer(self, last: Round, pilots: WidebandEstimate, trusted: Array) -> WidebandEstimate:
        """Return the `pilots`' estimate with what a round on the data has found.

        Only users whose symbols are `trusted` get a new channel. Wrong symbols agree with a wrong
        channel, so its error would be understated.
        """
        gains = np.ones(len(last.channel)) if last.gains is None else last.gains
        # The scale of the amplifier's input is known no better than its curve is.
        doubt = 0.0 if last._curve is None else min(last._curve.step.factor_error, 1)
        parts: list[Part | None] = []
        for prior, region, user, right in zip(
            self._priors, self._regions, last._users, trusted, strict=True
        ):
            if user is None or not right:
                parts.append(None)
                continue
            found = prior.channel(user.posterior, prior.filters(user.posterior))
            axis = replace(found.time_axis, operator=prior.operator.with_phases(user.phases[None]))
            to_chains = user.noise.chains(np.eye(len(gains))) * (user.scale / gains[:, None])
            parts.append(Part(axis, found.mean, found.error_var, to_chains, region.tones, doubt))
        axes = JoinedAxes(
            self._operator, pilots=pilots, factors=last.pilot_gains / gains, parts=tuple(parts)
        )
        starts, sent = pilots.grid.starts, pilots.grid.pilots_by_symbol.any(axis=2)
        shares = sent / sent.sum(axis=1, keepdims=True)
        moving = axes.channel_at(pilots.channel, starts)
        mean = np.einsum("mksf,ks->mkf", moving, shares)
        errors = axes.error_var_at(pilots.channel, pilots.error_var, starts)
        reach = np.concatenate([prior.operator.reach for prior in self._priors])
        assert last.report is not None
        compression = _DB_PER_NEPER * -math.log(float(np.mean(np.abs(gains))))
        report = replace(last.report, compression_db=compression, includes_compression=False)
        # The report names only an offset that stands out, but the data measure it better.
        named = trusted & (report.user_offset != 0)
        offsets = np.where(named, axes.offsets / pilots.grid.fft_size, report.user_offset)
        report = replace(report, user_offset=offsets)
        if not trusted.all():
            # What is left of a user looks like an interferer.
            before = None if pilots.report is None else pilots.report.interference
            report = replace(report, interference=before)
        if last._curve is not None:
            report = replace(report, compression_std_db=_DB_PER_NEPER * math.sqrt(doubt))
        return replace(
            pilots,
            channel=mean,
            error_var=np.sum(errors * shares, axis=1),
            noise_var=last.noise_var,
            distortion=last.distortion,
            report=report,
            notes=() if trusted.all() else pilots.notes,
            symbol_phase=np.angle(np.einsum("mkf,mksf->ks", mean.conj(), moving)) * sent,
            delay_range=np.where(trusted[:, None], reach, pilots.delay_range),
            _time_axis=axes,
        )

    def _posterior(
        self,
        user: int,
        own: Array,
        rest: Array,
        x: Array,
        shares: Array,
        noise: DataNoise,
        last: _User | None,
    ) -> _User | None:
        """Return a user's posterior, given its channel and the residual in the noise's rows.

        It is None if the symbols x say too little to tell a comb's aliases apart.
        """
        prior, tones = self._priors[user], self._regions[user].tones
        of_pilots = self._pilot_energy[user, tones] / len(x)
        energy = float(_squared(x).mean())
        if energy - of_pilots.mean() < _LEAST_DATA * energy:
            return None
        # The subcarriers of a comb have more energy than those between them. In the dimensions
        # that users fill, the symbols' variance counts too, as it does in a plain EM step.
        filled = min(self._rows / noise.live, 1)
        step = 1 / (of_pilots + (energy - of_pilots.mean()) + filled * max(1 - energy, 0))
        least = NOISE_FLOOR * noise.noise_var
        doubt = shares * (noise.noise_var / (noise.power(own) + least))
        message = rest * (x.conj() * step).astype(rest.dtype)
        message += own * (1 - doubt * step).astype(rest.dtype)
        level = float(noise.weights @ energies(rest)) / (noise.live * x.size * energy)
        # Each symbol's common phase, be it from a CFO or from phase noise, is not the prior's.
        middle = by_row(own[:, len(x) // 2].conj(), noise.weights)
        phases = np.unwrap(np.angle((message @ middle[..., None]).sum(axis=0, dtype=complex)[:, 0]))
        phases -= phases.mean()
        power = float(noise.weights @ energies(message)) / message.size + least
        message *= _phasors(-phases, power**-0.5, message.dtype)
        frame = message.astype(precision_for(1, level / power), copy=False)
        profiles, known = last.posterior.profiles if last else None, max(level / power, NOISE_FLOOR)
        posterior = prior(Message(prior.operator, frame, noise.weights), profiles, known)
        return _User(posterior, noise, power**0.5, phases)

    def _ici(self, channel: Array, mean: Array, residual: Array, noise: DataNoise) -> Array | float:
        """Return as much of the ICI that the channel's slope implies as the residual bears out."""
        some = self._changes(channel, mean, _ICI_STEP)
        if float(energies(some).sum()) / 12 < _NEGLIGIBLE * noise.noise_var * some.size:
            return 0.0
        ici = self._operator.ici(self._changes(channel, mean, 1))
        along = np.vdot(ici, noise.score(residual)[0]).real / (noise.score(ici)[1] + 1e-300)
        return ici * min(max(float(along), 0), 1)

    def _changes(self, channel: Array, mean: Array, step: int) -> Array:
        """Return the frame's change over each FFT window, on every so many subcarriers."""
        changes = np.zeros((len(channel), *mean.shape[1:]), channel.dtype)
        for (row, symbols, tones), gradient in zip(self._regions, self._gradients, strict=True):
            first = tones.start or 0
            at = symbols, slice(first + -first % step, tones.stop, step)
            own = np.ascontiguousarray(channel[:, row, *at])
            slopes = gradient.astype(own.real.dtype) @ own.view(own.real.dtype)
            changes[:, *at] += slopes.view(own.dtype) * mean[row, *at]
        return changes[..., ::step]


def _gradient(times: Array) -> Array:
    """Return the matrix that takes values at these times to their slopes."""
    return np.gradient(np.eye(len(times)), times, axis=0) if len(times) > 1 else np.zeros((1, 1))


def _phasors(phases: Array, size: float, dtype: np.dtype) -> Array:
    """Return the (S, 1) factors that turn and scale each symbol."""
    return (size * np.exp(1j * phases[:, None])).astype(dtype)


def _not_examined(chains: int, users: int) -> Report:
    """Return the report of a frame whose pilots were too few to show any fault."""
    of_chains = "dc", "image", "tone", "tone_frequency", "antenna_noise_var", "lateness", "clipped"
    unknown: dict[str, Any] = {name: np.full(chains, np.nan) for name in of_chains}
    unknown |= {name: np.full(users, np.nan) for name in ("user_offset", "transmit_distortion")}
    unknown |= dict.fromkeys(("compression_db", "compression_std_db", "signal_power"), np.nan)
    sound = ("ok",)
    return Report(
        includes_compression=True, health=sound * chains, transmitters=sound * users, **unknown
    )


def _squared(values: Array) -> Array:
    return values.real**2 + values.imag**2
