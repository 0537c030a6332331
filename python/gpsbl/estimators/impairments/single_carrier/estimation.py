"""The fit of all faults to one frame, and the evidence for a receive amplifier that it leaves."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import mean_power
from gpsbl.estimators.core.setup import NOISE_FLOOR, Observation, Setup
from gpsbl.estimators.impairments import chains, covariance, health, presence
from gpsbl.estimators.impairments.chains import Terms
from gpsbl.estimators.impairments.covariance import ODDS, SIGMAS, Covariance
from gpsbl.estimators.impairments.describe import Signals
from gpsbl.estimators.impairments.evidence import MASKING
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.interference import Interference
from gpsbl.estimators.impairments.rails import rails as find_rails
from gpsbl.estimators.impairments.single_carrier import interferers
from gpsbl.estimators.impairments.single_carrier.naming import FaultNames
from gpsbl.estimators.impairments.single_carrier.neighbours import Neighbourhood
from gpsbl.estimators.impairments.single_carrier.screen import Screen
from gpsbl.estimators.impairments.single_carrier.subspace import PilotSubspace
from gpsbl.estimators.impairments.single_carrier.transmitters import (
    MISFIT,
    CommonModel,
    Solution,
    amplifier_evidence,
    deviation,
)
from gpsbl.estimators.kernels import chain_scores
from gpsbl.estimators.kernels.products import PilotForms
from gpsbl.estimators.kernels.pulses import Pulses
from gpsbl.estimators.kernels.rows import by_row, energies

# The terms are fitted in turn, at most so many times: until a sweep moves each chain's by this
# share of a noise variance.
_SWEEPS, _SETTLED = 8, 0.1
# Clipped values are half restored at this SNR of a chain's coefficients.
_WORTH_RESTORING = 10.0
# A delay or a drift, which spreads to both sides of each pilot, stays below this share.
_MOST = 0.4
# Noise does not let the shared terms gain this much more log likelihood than their number.
_PLAIN_TO_SEE = 20.0
# Each interferer costs a fit of its own.
_MOST_INTERFERERS = 4
# Coarser codes pile up at full scale and distort by themselves.
_FINE_BITS = 5


class _Given(NamedTuple):
    """What is known of a frame before the fit. None stands for nothing of a kind."""

    noise_var: float
    distortion: Array | None
    rails: Array | None
    missed: Array | None
    originals: Array | None


class _Sweep(NamedTuple):
    """One pass over all terms. `rest` is what they leave, in `snapshots` dimensions a chain."""

    linear: Array
    channel: Array
    cubic: Array
    visible: Array
    solution: Solution
    terms: Terms
    added: Array | None
    rest: Array
    snapshots: float


class ImpairmentEstimator:
    """Fits the model of `gpsbl.estimators.impairments` to frames of one carrier."""

    def __init__(self, setup: Setup, pulses: Pulses | None = None) -> None:
        self.setup, pilots, self._pulses = setup, setup.pilots, pulses
        self.common, self.span = CommonModel(pilots), PilotSubspace(pilots)
        self.forms, self._names = PilotForms.of(pilots), FaultNames(pilots, self.common)
        self._lags, self._near = health.Lags(pilots), Neighbourhood(pilots)
        # Behind a combiner or a coarse ADC, the samples do not point at an antenna.
        self._by_antenna = setup.combiner.beams is None and (setup.adc_bits or 99) >= _FINE_BITS
        self._screen, self._gain = None, float(pilots.noise_gain.sum())
        if setup.combiner.beams is None and Screen.suits(pilots, setup.outputs):
            self._screen = Screen(
                pilots, self.forms, self.common, self._near, self.span, setup.outputs
            )
        examined = {
            "clipped": self._by_antenna and not setup.adc_bits,
            "lateness": self._by_antenna and pilots.residual_dof,
            "user_offset": pilots.residual_dof and self.common.shapes.size,
            "transmit_distortion": pilots.residual_dof >= 2,
        }
        self._unexamined = frozenset(name for name, yes in examined.items() if not yes)

    def __call__(
        self,
        frame: Observation,
        y: Array,
        distortion: Array | None = None,
        missed: Array | None = None,
        screen: bool = True,
    ) -> Impairments:
        """Fit y, the frame or its stand-in, of which the amplifier is known to cause `distortion`.

        `missed` marks the chains that are far fainter than the channel's paths make them. Without
        the `screen`, even a frame that looks sound gets the full fit.
        """
        rails, originals = self.in_raw_samples(frame)
        straight = y if distortion is None else y - distortion
        plain = screen and rails is None and missed is None and originals is None
        shapes = self._amplifier_shapes if self._pulses and distortion is None else None
        screened = straight, distortion, self._unexamined, shapes
        sound = plain and self._screen and self._screen(*screened)
        if sound:
            return sound
        given = _Given(frame.noise_var, distortion, rails, missed, originals)
        return self._with_interferers(straight, given)

    def in_raw_samples(self, frame: Observation) -> tuple[Array | None, Array | None]:
        """Return the converter's `rails`, and the `originals` of chains that are copies."""
        noisy = frame.noise_var > 2 * NOISE_FLOOR * frame.power
        rails = find_rails(frame.raw) if noisy and "clipped" not in self._unexamined else None
        return rails, health.originals(frame.raw) if noisy and self._by_antenna else None

    def looks_sound(self, y: Array, distortion: Array) -> bool:
        """Return whether the screen finds nothing beside the amplifier's known distortion."""
        return bool(self._screen and self._screen.look(y - distortion, distortion))

    def missed(self, found: Impairments, channel: Array) -> Array | None:
        """Return the chains that may be dead by a fitted channel, or None if there are none."""
        if not self._by_antenna:
            return None
        silent = chain_scores.missed(found.channel, channel, found.noise.level * self._gain)
        if not silent.any():
            return None
        noise = found.chain_noise, self.setup.pilots.noise_gain
        silent &= health.dead_chains(found.channel, *noise, silent)
        return silent if silent.any() else None

    def heard(self, found: Impairments) -> tuple[Array, int]:
        """Return each user's energy in noise variances, and the dimensions that hold it."""
        pilots, channel, noise = self.setup.pilots, found.channel, found.noise
        if found.any:
            channel = by_row(channel, (noise.level / (noise.level + noise.excess)) ** 0.5)
        heard = mean_power(channel) * (len(channel) / noise.level) / pilots.noise_gain
        if pilots.taps > 1:
            heard = heard.reshape(pilots.users, -1).sum(axis=1)
        return heard, len(channel) * pilots.taps

    def signals(self, found: Impairments) -> Signals:
        """Name each user's state."""
        pilots, distortion = self.setup.pilots, found.distortion
        kinds, offsets = self._names(found)
        (heard, entries), silence = self.heard(found), None
        if min(heard.tolist()) < entries + math.sqrt(2 * ODDS * entries):
            # With nobody to compare with, an ordinary user is as strong as the noise in a sample.
            strongest, chains = float(heard.max()), len(found.channel)
            somebody = presence.detected(heard.max(), entries)
            usual = strongest - entries if somebody else chains * pilots.length
            absent = presence.silent(silence := presence.silence(heard[:, None], usual, entries))
            kinds = ["absent" if gone else kind for gone, kind in zip(absent, kinds, strict=True)]
            offsets, distortion = np.where(absent, math.nan, offsets), distortion * ~absent
        power = float(mean_power(found.channel).dot(pilots.energy)) / pilots.length
        return Signals(tuple(kinds), offsets, distortion, found.timing_offset, power, silence)

    def dispersion(self, residual: Array, found: Impairments) -> float:
        """Return how many times the noise a fit has left next to the pilots, at least 1."""
        rest = self.setup.pilots.outside_span(residual)
        return self._near.dispersion(rest, energies(found.channel), found.noise, 0.0)

    def _with_interferers(self, y: Array, given: _Given) -> Impairments:
        """Take the strongest interferer off the frame and fit it again, while one is left."""
        (found, fit), theirs, unresolved = self._in_full(y, given), np.zeros_like(y), 0.0
        others: list[Interference] = []
        while len(others) < _MOST_INTERFERERS and (
            more := self._interferer(y - theirs, given, found, fit)
        ):
            others.append(more[0])
            theirs, unresolved = theirs + more[1], unresolved + more[2]
            found, fit = self._in_full(y - theirs, given)
        if not others:
            return found
        directions, powers, noise_vars = zip(*others, strict=True)
        together = Interference(np.hstack(directions), np.hstack(powers), noise_vars[-1])
        added = theirs if found.added is None else theirs + found.added
        return replace(found, added=added, interference=together, unresolved=unresolved)

    def _interferer(
        self, y: Array, given: _Given, found: Impairments, fit: _Sweep
    ) -> tuple[Interference, Array, float] | None:
        """Return the strongest that a fit has left, its part of y, and the error that remains."""
        pilots, solution, dof = self.setup.pilots, fit.solution, self.setup.pilots.residual_dof
        if dof - self._near.size < 2 or self.setup.adc_bits:
            return None
        # An amplifier's distortion has directions too, and two terms leave some of it.
        modelled = solution.distortion if given.distortion is None else given.distortion
        least = MISFIT * float(energies(pilots.outside_span(modelled)).sum()) / dof
        if (first := interferers.find(fit.rest, self._near, dof, found.noise, least)) is None:
            return None
        # The other terms have taken a part of it, unless they are too strong for that.
        parts = [*fit.terms.parts, solution.explained, solution.distortion]
        y = y - sum(interferers.stronger(first, parts, dof))
        rest, channel = pilots.outside_span(y), pilots.least_squares(y)
        one = interferers.refined(first, rest, dof)
        inside, error = interferers.in_channel(one, channel, pilots.noise_gain)
        return one, one.excess(rest) + pilots.forward(inside), error

    def _in_full(self, straight: Array, given: _Given) -> tuple[Impairments, _Sweep]:
        pilots, count = self.setup.pilots, len(straight)
        level, distortion, rails, missed, originals = given
        copies = np.zeros(count, bool) if originals is None else originals != np.arange(count)
        dead, lags = copies.copy(), np.zeros(count)
        level = pilots.power_outside(straight) if pilots.residual_dof else level
        noise = covariance.white(max(level, NOISE_FLOOR), ~dead, pilots.users)
        last = None
        for _ in range(_SWEEPS):
            assumed, fit = noise, self._sweep(straight, distortion, last, noise, rails)
            own = (
                energies(fit.rest) / fit.snapshots if pilots.residual_dof else np.full(count, level)
            )
            own += NOISE_FLOOR
            if self._by_antenna:
                dead = health.dead_chains(fit.channel, own, pilots.noise_gain, missed) | copies
                if (dead | (lags != 0)).all():  # Some chain must be the measure.
                    dead = copies.copy()
            misfit = MISFIT * energies(fit.solution.distortion) / max(pilots.residual_dof, 1)
            live = ~dead & (lags == 0)
            if fit.snapshots >= 2:
                noise = covariance.learn(fit.rest, fit.snapshots, self._by_user(fit), live, misfit)
            odd = noise.excess.any() or dead.any()
            if odd and self._by_antenna and pilots.residual_dof:
                suspects = ((noise.excess > 0) | dead | (lags != 0)) & (own > misfit) & ~copies
                lags = self._lags(fit.linear - fit.solution.distortion, own, suspects)
                lags *= (~dead & (lags == 0)).any()
                dead &= lags == 0
            moved = _distance(fit.added, last and last.added) / count
            if moved < _SETTLED * noise.level and (last or not (odd or noise.deviation.any())):
                break
            last = fit

        # The last solution assumed the noise before it, which differs by about a factor.
        live, solution = ~dead & (lags == 0), fit.solution
        outdated = float(assumed.diagonal().sum() / (noise.diagonal().sum() + 1e-300))
        visible = energies(fit.visible)
        inflation = outdated * self._near.dispersion(fit.rest, visible, noise, solution.dimensions)
        # What the terms gain beyond chance is the amplifier's doing if it alone gains as much.
        beyond_chance = solution.together - solution.dimensions * outdated
        alone = solution.alone / outdated * (solution.alone > _MOST * beyond_chance)
        shapes = _significant(solution, inflation)
        shift: Any = None
        used = fit.terms.dimensions() @ live + 0.5 * np.count_nonzero(shapes)
        if shapes.any() or noise.right is not None:
            shift = deviation(shapes, self.common.outside)
        if noise.right is not None:
            shift = noise.right @ fit.rest + shift
            used += pilots.residual_dof * np.sum(noise.right * fit.channel.T).real
        off, sent = self._deviant_powers(fit.channel, shift, shapes)
        floor = self._floor(fit, noise, live, misfit)
        uneven = self._by_antenna and (floor.excess.any() or not live.all())
        silence = None
        if (dead & ~copies).any():
            silence = health.chain_silence(fit.channel, own, pilots.noise_gain, dead)
        found = Impairments(
            span=self.span,
            channel=fit.channel,
            signal=float(np.vdot(fit.channel, fit.channel).real) / fit.channel.size,
            unexamined=self._unexamined,
            added=fit.added,
            deviation=shift,
            distortion=off / (sent + 1e-300),
            deviant=float(off.sum()),
            weights=live * floor.level / (floor.level + floor.excess) if uneven else None,
            noise=floor,
            stray=0.0 if floor is noise else self._stray(fit, floor),
            free=max((live.sum() - used / max(pilots.residual_dof, 1)) / count, 0.01),
            provisional=bool(misfit.mean() > MASKING * floor.level) or floor is not noise,
            unplaced=bool(beyond_chance > _PLAIN_TO_SEE * inflation and not shapes.any()),
            terms=fit.terms,
            shapes=shapes,
            rest=fit.rest,
            dead=dead,
            silence=silence,
            originals=originals,
            timing_offset=lags,
            clipped=np.zeros(count) if rails is None else np.abs(rails).mean(axis=1),
            chain_noise=own,
            amplifier=amplifier_evidence(
                pilots,
                complex(*solution.score[:2]),
                (solution.information[0, 0], solution.information[1, 1]),
                inflation,
                np.abs(pilots.least_squares(fit.cubic)) ** 2,
                noise,
                fit.snapshots * live.sum(),
                alone,
            ),
        )
        return found, fit

    def _sweep(
        self,
        y: Array,
        distortion: Array | None,
        last: _Sweep | None,
        noise: Covariance,
        rails: Array | None,
    ) -> _Sweep:
        """Refit the channel, the shared terms and the chains' own, each to what is left."""
        pilots = self.setup.pilots
        linear = y if last is None or last.added is None else y - last.added
        channel = pilots.least_squares(linear)
        fit = pilots.forward(channel)
        cubic, visible, fifth = self._amplifier_shapes(fit)
        by_user, rest = channel.reshape(len(y), pilots.users, -1), linear - fit
        solution = self.common.solve(rest, by_user, visible, fifth, noise)
        rest -= solution.explained + solution.distortion
        snapshots = pilots.residual_dof - solution.dimensions / len(y)
        terms = last.terms if last else Terms.none(len(y))
        if snapshots >= 2:
            signal = fit if distortion is None else fit + distortion
            terms, rest = chains.refit(
                self.span, terms, rest, signal, snapshots, _alike(noise, by_user)
            )
        added = terms.added()
        if rails is not None:
            added = np.zeros_like(y) if added is None else added
            expected = fit + solution.explained + solution.distortion + added
            lost = health.beyond_rails(y, rails, expected, noise.level)
            # Where noise does the clipping, to restore it adds more error than it removes.
            snr = energies(fit)[:, None] / (pilots.coefficients * noise.level)
            added = added - lost * (snr / (snr + _WORTH_RESTORING))
        snapshots = max(snapshots - float(terms.dimensions().mean()), 1e-9)
        return _Sweep(linear, channel, cubic, visible, solution, terms, added, rest, snapshots)

    def _by_user(self, fit: _Sweep) -> Array:
        return fit.channel.reshape(len(fit.channel), self.setup.pilots.users, -1)

    def _floor(self, fit: _Sweep, noise: Covariance, live: Array, misfit: Array) -> Covariance:
        """Return the white noise alone: that far from the pilots, if more lies near them."""
        near, far = self._near.size, self.setup.pilots.residual_dof - self._near.size
        if min(near, far, fit.snapshots) < 2:
            return noise
        close = float(self._near.energy(fit.rest) @ noise.precision)
        distant = float(energies(fit.rest) @ noise.precision) - close
        if close / near < distant / far * (
            1 + SIGMAS * math.sqrt((1 / near + 1 / far) / live.sum())
        ):
            return noise
        return covariance.learn(self._near.beyond(fit.rest), far, self._by_user(fit), live, misfit)

    def _deviant_powers(self, channel: Array, shift: Array | None, shapes: Array) -> Array:
        """Return (2, K): the power a sample of each user's deviation, and of its pilots."""
        pilots, off = self.setup.pilots, np.zeros(channel.shape[1])
        if shift is not None:
            # The shapes also tell what they put into the other users' pilots.
            off = energies(shift + deviation(shapes, self.common.shapes - self.common.outside))
        strength = (channel.real**2 + channel.imag**2).sum(axis=0) / (len(channel) * pilots.length)
        return (np.array([off, pilots.energy]) * strength).reshape(2, pilots.users, -1).sum(axis=2)

    def _stray(self, fit: _Sweep, floor: Covariance) -> float:
        excess = self._near.energy(fit.rest) - self._near.size * (floor.level + floor.excess)
        return max(float(excess.sum()), 0.0) / fit.rest.size

    def _amplifier_shapes(self, fit: Array) -> tuple[Array, Array, Array]:
        """Return the cubic at unit power; and it and the fifth order outside the span."""
        combiner, outside = self.setup.combiner, self.setup.pilots.outside_span
        z, pulses = combiner.adjoint(fit), self._pulses
        unit = z.size / (np.vdot(z, z).real + 1e-300)
        z = pulses.waveform(z) if pulses else z
        power = (z.real**2 + z.imag**2) * unit
        terms = (cubic := z * power), cubic * power
        cubic, fifth = map(combiner.forward, map(pulses.symbols, terms) if pulses else terms)
        return cubic, outside(cubic), outside(fifth)


def _alike(noise: Covariance, channel: Array) -> float:
    """Return the sum over the chains of the share of their noise that the transmitters cause."""
    if noise.right is None:
        return 0.0
    shared = (np.abs(channel) ** 2).sum(axis=2) @ noise.deviation
    return float(np.sum(shared / (shared + noise.level + noise.excess)))


def _distance(new: Array | None, old: Array | None) -> float:
    change = (0.0 if new is None else new) - (0.0 if old is None else old)
    return float(np.vdot(change, change).real)


def _significant(solution: Solution, inflation: float) -> Array:
    """Return the weights of those users whose shapes stand out together, and 0 for the others."""
    weights = solution.weights
    whitened = np.linalg.solve(solution.weight_cov, weights[..., None])[..., 0]
    evidence = 0.5 * np.sum(weights * whitened, axis=1) / inflation
    threshold = weights.shape[1] + math.log(len(weights)) + ODDS
    return weights * (evidence > threshold)[:, None]
