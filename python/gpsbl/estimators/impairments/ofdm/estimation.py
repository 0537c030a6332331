"""The fit of all impairments to one OFDM frame, outside the delays where the users have power."""

import math
from dataclasses import replace

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.core.setup import NOISE_FLOOR
from gpsbl.estimators.impairments import chains, covariance, health, interference
from gpsbl.estimators.impairments.chains import Terms
from gpsbl.estimators.impairments.evidence import MASKING, AmplifierEvidence, weigh
from gpsbl.estimators.impairments.findings import Impairments
from gpsbl.estimators.impairments.ofdm import offsets
from gpsbl.estimators.impairments.ofdm.interferers import beat_their_rivals, rejected
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace
from gpsbl.estimators.impairments.ofdm.transmitters import Split
from gpsbl.estimators.kernels.rows import by_row, energies, products
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.delay_profile import Profile

# The columns of `Impairments.shapes`: each user's CFO in subcarriers, 1 if its transmitter
# compresses, and 1 if its gain or phase wanders.
OFFSET, COMPRESSES, WANDERS = range(3)
# The amplifier's distortion has directions too. An interferer must have this many times its power
# before the curve is fitted, and the second many times after that.
_OVER_DISTORTION = 3.0, 0.3
# Interferers are looked for if less than this share of the antennas have independent residuals.
_CORRELATED = 0.9
# This share of what the pilots deviate by leaks into the receive amplifier's regressor.
_LEAK = 0.004
# An amplifier is not looked for if less than the first share of its distortion is surely the
# receiver's. Below the second, one that is not found counts as hidden.
_INVISIBLE, _HIDDEN = 0.001, 0.02
# What is left is not the chains' noise if it has less than this share of independent antennas,
# and noise would have so few with at most the second chance.
_COHERENT, _SELDOM = 0.6, 1e-4
# The chains' noise levels may differ by this share before they are weighted.
_TOLERATED = 0.3
# A cubic's mean gain on a Gaussian waveform is 1 + 2a, so a = 1 moves a channel by so much power.
_REACH = 4.0


def estimate(
    span: DelaySubspace, y: Array, output: Array, gains: Array, last: Impairments | None
) -> Impairments:
    """Fit a frame y (M, S·F), of which the amplifiers are known to put out `output`.

    `gains` are their power gains, and `last` is what an earlier round found in the same frame.
    """
    posterior, sources, count = span.posterior, span.sources, len(y)
    operator, shape, free = posterior.message.operator, posterior.signal.shape, posterior.free
    terms = last.terms if last else Terms.none(count)
    signal = float(energies(posterior.signal) @ gains) / y.size
    sound = last is not None and not (last.any or last.deviant)
    if last and sound and not (last.amplifier.found or sources.crowded) and span.same_as(last.span):
        return replace(last, span=span, signal=signal)
    rest = span.outside(_without(y - output, terms.added()))
    if last and free and last.amplifier.beyond_doubt and sound:
        # A sound frame stays so, unless the distortion that is now removed has hidden something.
        noise = energies(own := _on_pilots(rest, operator)) / free + NOISE_FLOOR
        if (level := float(noise.mean())) * (1 + MASKING) > last.noise.level:
            levels = covariance.white(level, ~last.dead, 1)
            if isinstance(last.span, DelaySubspace):
                sources.keep_directions(last.span.sources)
            return replace(
                last, span=span, signal=signal, rest=own, noise=levels, chain_noise=noise
            )
    snapshots = min(count, *(one.snapshots for one in posterior.profiles))
    snapshots = 1 if span.busy or (last and last.interference) else snapshots
    if free > 2:
        terms, rest = _chain_terms(span, terms, rest, output, snapshots, last)
    added, rest = terms.added(), _on_pilots(rest, operator)

    shapes = np.zeros((operator.grid.users, 3))
    found = shapes[:, OFFSET]
    if free > 2 and operator.phases.any() and operator.used < operator.unused.size:
        # On a comb's own subcarriers, the ICI of a Zadoff–Chu sequence passes for a path.
        whole = posterior.unexplained(_without(y - output, added).reshape(shape))
        found = offsets.frequency_offsets(span, sources.whitened(whole), everywhere=True)
    if free > 2 and not found.any():
        found = offsets.frequency_offsets(span, sources.whitened(rest))
    if found.any():
        shapes[:, OFFSET] = found / math.sqrt(gains.mean())
        ici = offsets.ici(span, found)
        rest, added = rest - posterior.outside(ici), _with(ici.reshape(y.shape), added)
    split = sources.split(sources.whitened(rest))
    noise = _chain_noise(posterior, rest, split)
    channel = by_row(np.hstack(posterior.coordinates), np.sqrt(gains))
    if last is None:
        originals = health.originals(y) if noise.max() > 10 * NOISE_FLOOR else None
    else:
        originals = last.originals
    copies = np.zeros(count, bool) if originals is None else originals != np.arange(count)
    dead = health.dead_chains(channel, noise, unit := np.ones(channel.shape[1]))
    dead &= not (dead | copies).all()
    silence = health.chain_silence(channel, noise, unit, dead) if dead.any() else None
    dead |= copies

    evidence, clean = last.amplifier if last else None, _without(y, added).reshape(shape)
    if evidence is None or split.overall or not evidence.beyond_doubt:
        evidence = _amplifier(
            span, clean, None if last else rest, split.overall, _median(noise[~dead])
        )
    interferers, unresolved = None, 0.0
    if snapshots < _CORRELATED * count and not sources.crowded and free:
        least = _OVER_DISTORTION[last is not None] * _distortion(span, evidence)
        least += posterior.unknown_ici
        interferers = interference.find(rest.reshape(y.shape), free, ~dead, least)
    if interferers and beat_their_rivals(interferers, posterior.signal, rest, noise[~dead]):
        linear = clean - output.reshape(shape) + by_row(span.signal, np.sqrt(gains))
        theirs, unresolved = rejected(interferers, posterior, linear)
        added = _with(theirs.reshape(y.shape), added)
        rest = rest - interferers.excess(rest.reshape(y.shape)).reshape(shape)
        split = sources.split(sources.whitened(rest))
        noise = _chain_noise(posterior, rest, split)
        evidence = _amplifier(span, clean - theirs, None, split.overall, _median(noise[~dead]))
    else:
        interferers = None

    deviation, white = split.deviation, sources.whitened(rest)
    for user in np.flatnonzero(deviation).tolist():
        shapes[user, COMPRESSES] = compresses = sources.compressing(white, user, deviation[user])
        shapes[user, WANDERS] = not compresses and sources.wandering(white, user, deviation[user])
    for user in sources.crowded if last and free > 2 else ():
        deviation[user] = sources.compression(white, user)
        shapes[user, COMPRESSES] = deviation[user] > 0
    tolerated = np.full(count, _TOLERATED * _median(noise[~dead]))
    levels = covariance.of_chains(noise, max(free, 1), ~dead, tolerated)
    live = np.count_nonzero(posterior.message.weights)
    stray = [_coherent(one, live) * one.noise_var for one in posterior.profiles]
    return Impairments(
        span=span,
        channel=channel,
        signal=signal,
        added=added,
        terms=terms,
        rest=rest,
        shapes=shapes,
        distortion=deviation,
        deviant=split.overall * signal,
        noise=levels,
        weights=levels.weights(),
        chain_noise=noise,
        stray=0.0 if split.overall or interferers else sum(stray) / len(stray),
        stray_in_channel=0.0,  # The profiles' noise level includes it.
        provisional=evidence.beyond_doubt and not (split.overall or interferers),
        interference=interferers,
        unresolved=unresolved / y.size,
        dead=dead,
        silence=silence,
        originals=originals,
        timing_offset=np.zeros(count),
        clipped=np.zeros(count),
        amplifier=evidence,
        unexamined=frozenset({"clipped"}),
    )


def _chain_terms(
    span: DelaySubspace,
    terms: Terms,
    rest: Array,
    output: Array,
    snapshots: float,
    last: Impairments | None,
) -> tuple[Terms, Array]:
    """Refit the chains' own terms to a residual whose rows are like so many independent ones."""
    posterior, sources, count = span.posterior, span.sources, len(rest)
    operator = posterior.message.operator

    def own(rows: Array) -> Array:
        if span.subcarriers.crowded_at_dc(rows, beside := chains.without_constant(span, rows)):
            rows = beside
        if not (sources.crowded or (last and (last.deviant or last.interference))):
            return rows
        if last and last.interference:
            return rows - last.interference.excess(rows)
        part = sources.chains_part(_on_pilots(rows, operator))
        return np.where(operator.unused.ravel(), rows, part.reshape(rows.shape))

    free = posterior.free + operator.unused.size - operator.used
    alike = math.sqrt(max(count**2 / snapshots - count, 0))
    return chains.refit(span, terms, rest, output, free, alike, own)


def _on_pilots(rows: Array, operator: GridOperator) -> Array:
    """Return flat rows as (M, S, F), without the values that belong to others."""
    frames = rows.reshape(-1, *operator.unused.shape)
    return frames if operator.used == operator.unused.size else frames * ~operator.unused


def _chain_noise(posterior: Posterior, rest: Array, split: Split) -> Array:
    weights, free = posterior.message.weights, posterior.free
    if not free:
        return np.full(len(rest), posterior.noise_var)
    noise = np.where(weights > 0, split.noise / (weights + 1e-300), energies(rest) / free)
    return np.maximum(noise, NOISE_FLOOR)


def _distortion(span: DelaySubspace, evidence: AmplifierEvidence) -> float:
    """Return the power of a cubic's distortion of Gaussian signals, in a value of all antennas."""
    powers = energies(span.signal) / span.signal[0].size + 1e-30
    return 2 * evidence.found * evidence.mean**2 * float(np.sum(powers**3) / powers.mean() ** 2)


def _median(values: Array) -> float:
    return float(np.sort(values)[len(values) // 2])


def carried(last: Impairments, span: DelaySubspace, y: Array, gain: complex) -> Impairments:
    """Return the `last` frame's impairments as they fall on this one, behind a mean `gain`."""
    terms = last.terms.in_frame(span, y)
    added = terms.added()
    if (found := last.shapes[:, OFFSET]).any():
        added = _with(offsets.ici(span, found).reshape(y.shape) * gain, added)
    return replace(last, span=span, terms=terms, added=added)


def _with(rows: Array, added: Array | None) -> Array:
    return rows if added is None else rows + added


def _without(rows: Array, added: Array | None) -> Array:
    return rows if added is None else rows - added.astype(rows.dtype, copy=False)


def _coherent(profile: Profile, antennas: int) -> float:
    """Return the share of a residual that comes from one source, by its independent rows."""
    snapshots = profile.snapshots
    if snapshots >= _COHERENT * antennas or profile.band.chance_of(snapshots, antennas) > _SELDOM:
        return 0.0
    return math.sqrt(1 / snapshots - 1 / antennas)


def _amplifier(
    span: DelaySubspace, y: Array, rest: Array | None, deviation: float, noise_var: float
) -> AmplifierEvidence:
    """Weigh a cubic amplifier against none, by what neither a path nor a transmitter can make.

    `rest` is what no path explains of y, if that is at hand.
    """
    posterior, sources, weights = span.posterior, span.sources, span.posterior.message.weights
    if (motion := posterior.message.motion) and motion.ici is not None:
        y = y - motion.ici
    unit, scale = 1 / span.power, span.waveform.energy
    signal = float(energies(span.signal) @ weights) + 1e-30
    whole = float(span.cubic_energies @ weights) * unit**2
    # A change of scale is free, so what lies along the signal is no distortion.
    along = abs(complex(products(span.signal, span.cubic) @ weights) * unit) ** 2 / signal
    rest = sources.whitened(posterior.outside(y) if rest is None else rest)
    inner = sources.inner_products(np.array([span.cubic_outside, rest]), deviation > 0)[0]
    seen, visible = (
        float(inner[0].real) * unit**2,
        float(energies(span.cubic_outside).sum()) * unit**2,
    )
    share = seen / (whole - along) if 0 < _INVISIBLE * (whole - along) < seen else 0.0
    weight = 2 / noise_var * (share > 0)
    powers = np.zeros(posterior.message.operator.grid.users)
    for one in posterior.profiles:
        powers[one.band.group.users] += one.user_powers * one.band.width / y.shape[2]
    leak = _LEAK * deviation * signal / (visible + 1e-30) * seen / noise_var
    score, information = weight * complex(inner[1]) * unit, weight * seen
    if span.flat is not None:  # The intermodulation between the paths counts too.
        (flat, envelope), root = span.flat, np.sqrt(posterior.message.weights)
        mixed = flat.paths * np.abs(flat.paths) ** 2 * (envelope @ envelope / scale * unit)
        tap = np.tensordot(y, flat.shape.conj())
        mixed, tap = flat.off_paths(np.array([mixed * root, tap * root]).T, root).T
        score += 2 / noise_var * complex(np.vdot(mixed, tap))
        information += 2 / noise_var * float(np.vdot(mixed, mixed).real)
    evidence = weigh(
        score=score,
        information=(information, information),
        inflation=sources.dependence + leak,
        stakes=2 * along / noise_var,
        room=len(y) * (posterior.message.operator.used - posterior.free),
        reach=_REACH * powers,
        free=len(y) * max(posterior.free, 1),
    )
    hidden = evidence.hidden or (share < _HIDDEN and not evidence.found and span.flat is None)
    return evidence._replace(share=share, hidden=hidden)
