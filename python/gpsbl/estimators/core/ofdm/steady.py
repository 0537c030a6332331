"""Tracked OFDM frames under hardware and filters that are known, each by one compiled call.

Its steps are those of `loop` and `WidebandChannel.answer` on a resting frame, which are its plain
twin, and it is tested by the same innovations. A frame that fails goes there.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core import loop
from gpsbl.estimators.core.conclusion import compression
from gpsbl.estimators.core.front_end import Knowledge
from gpsbl.estimators.core.messages import Posterior as Columns
from gpsbl.estimators.core.ofdm import operator, packing
from gpsbl.estimators.core.ofdm.answer import too_few_pilots
from gpsbl.estimators.core.ofdm.memory import InnovationTest, Memory
from gpsbl.estimators.core.ofdm.operator import LinearFrame
from gpsbl.estimators.core.outcome import Outcome, Rested
from gpsbl.estimators.core.paths import UserPaths
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.setup import Fit, Observation
from gpsbl.estimators.impairments.ofdm.estimation import OFFSET
from gpsbl.estimators.impairments.ofdm.subspace import DelaySubspace
from gpsbl.estimators.kernels import steady_ofdm
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.ofdm import Channel
from gpsbl.estimators.priors.specular import OfdmPathFinder

# A frame that takes more rounds than this is not steady.
_MOST_ROUNDS = 6


def can_follow(outcome: Outcome) -> bool:
    """Return whether the frames after a resting one need no step but those that are compiled.

    They do if the channel can move within a frame, or has specular paths, or needs least squares or
    double precision; or if the chains or the users need more than a DC offset, an image or a tone.
    """
    found, memory, span = outcome.front.impairments, outcome.answer.kept, _span(outcome)
    message, gains = span.posterior.message, memory.filters[0].gains
    return (
        outcome.rested
        and max(message.operator.terms) == 1
        and message.mean.dtype == np.complex64
        and message.weights.min() == 1
        and not (memory.fitted_badly or span.busy or too_few_pilots(message.operator).any())
        and not (found.dead.any() or found.interference or found.shapes[:, OFFSET].any())
        and all(one.specular is None and one.gains is gains for one in memory.filters)
        and (gains is None or gains.weights(None) is None)
    )


def _span(outcome: Outcome) -> DelaySubspace:
    assert isinstance(outcome.state.posterior, operator.DelayBelief)
    return outcome.state.posterior.span


class SteadyFrames:
    """Estimates the frames after a resting one that `can_follow`, while they agree with it.

    Its `fit` has all that such frames share. The arrays of the `last` ones are used again if they
    hold the same filters.
    """

    def __init__(self, outcome: Outcome, fit: Fit, last: "SteadyFrames | None") -> None:
        front, span, memory = outcome.front, _span(outcome), outcome.answer.kept
        self._span, self._found, self._gains = span, front.impairments, outcome.gains
        self._pilots = pilots = span.posterior.message.operator
        self._kept, self._profiles = memory.filters, [one.profile for one in memory.filters]
        self._filters: steady_ofdm.Filters
        self._room: steady_ofdm.Room
        if last and last._kept is self._kept:
            self._filters, self._room = last._filters, last._room
        else:
            self._filters = packing.packed(self._kept, pilots)
            sizes = pilots, len(front.y), span.waveform.points
            self._room = packing.room_for(self._filters, *sizes, last._room if last else None)
        self._hardware, self._refit = _hardware(outcome), front.known.impairments
        self._weights, self._error = np.ones(len(front.y)), np.zeros(pilots.grid.users)
        for one in self._kept:
            self._error[one.profile.band.group.users] += one.error / len(pilots.bins)
        self._noise_vars = np.array([one.noise_var for one in self._profiles])
        self._counts = np.array([len(one.basis) for one in self._profiles])
        self._divergences = np.array([max(one.divergence.sum(), 1) for one in self._kept])
        self._test = InnovationTest(self._found, memory, patient=True)
        self._finder = memory.prior.finder(span.posterior.message, self._kept)
        self._factor_error = front.step.factor_error
        self._relative_error = outcome.state.posterior.error / (memory.users.power.sum() + 1e-300)
        assert fit.report is not None
        self._fit, self._report = vars(fit), vars(fit.report)
        self._arrays = [name for name, x in self._report.items() if isinstance(x, np.ndarray)]

    def __call__(self, frame: Observation, known: Knowledge) -> Rested | None:
        """Return the frame's result, or None if it needs more, or if more is known by now."""
        memory, room, terms = known.channel, self._room, None
        if not (
            known.resting and memory.filters is self._kept and known.impairments is self._refit
        ):
            return None
        frame = frame.in_units(known.scale)
        y, mean = frame.y.reshape(len(frame.y), -1), np.empty(frame.y.shape, np.complex64)
        if self._found.added is not None:
            terms = self._found.terms.in_frame(self._span, y)
            y = y - terms.added()
        rounds, mean_gain = steady_ofdm.estimate(
            y, self._hardware, self._filters, room, mean.reshape(y.shape)
        )
        if not (rounds and operator.evenly_compressed(power_gains := np.abs(room.gains) ** 2)):
            return None
        message = LinearFrame(self._pilots, mean, self._weights, power_gains)
        posterior = Posterior(message, self._profiles)
        chi_square, outside = room.figures.T / len(y)
        innovation = (chi_square + outside / self._noise_vars - self._counts) / self._divergences
        rows = room.channel.reshape(len(y), -1, len(self._pilots.bins))
        channel = Channel(rows, self._error, room.left, innovation, self._fit["time_axis"])
        residual = float(room.left @ power_gains) / mean.size
        stale = self._test(message, channel)
        if stale is None or np.count_nonzero(stale) or not math.isfinite(residual):
            return None
        if self._pilots.used < y.shape[1] and DelaySubspace(self._span.subcarriers, posterior).busy:
            return None

        figures = {name: self._report[name].copy() for name in self._arrays}
        if len(self._hardware.curve):
            figures["compression_db"], figures["compression_std_db"] = compression(
                -math.log(abs(mean_gain)), self._factor_error, self._relative_error
            )
        if terms and terms.tone.any():
            figures["tone"] = terms.tone * frame.scale
        own: dict[str, Any] = {
            "channel": rows,
            "iterations": rounds,
            "residual": residual,
            "report": Report(**self._report | figures),
            "paths": self._finder and partial(_paths, self._finder, message, self._factor_error),
            "frame": frame,
        }
        columns = partial(self._columns, memory, posterior)
        return Rested(Fit(**self._fit | own), columns, memory.after(message, steady=True))

    def _columns(self, memory: Memory, posterior: Posterior) -> Columns | None:
        return memory.prior.columns(posterior, self._gains) if memory.prior.flat else None


def _paths(finder: OfdmPathFinder, message: LinearFrame, error: float, factor: float) -> UserPaths:
    return replace(finder, message=message)(factor, min(error, 1))


def _hardware(outcome: Outcome) -> steady_ofdm.Hardware:
    front, span = outcome.front, _span(outcome)
    groups, theta = span.posterior.message.operator.groups, front.step.theta
    depth = max(len(group.places) for group in groups)

    def side_by_side(tables: list[Array]) -> Array:
        return np.hstack([np.vstack([x, *[0 * x[0]] * (depth - len(x))]) for x in tables])

    parts = 2 if theta.imag.any() else int(theta.any())
    return steady_ofdm.Hardware(
        np.ascontiguousarray(side_by_side([group.places for group in groups]), np.uint64),
        np.ascontiguousarray(side_by_side([group.weights for group in groups]), np.complex64),
        span.waveform.to_samples.plans["F"],
        span.waveform.to_subcarriers.plans["F"],
        (front.drive / front.power).astype(np.float32),
        np.array([theta.real, theta.imag], np.float32)[:parts],
        complex(front.known.inverse_gain if parts else 1),
        operator.LEAST_SLOPE,
        loop.SETTLED / operator.CONTRACTION_AT_REST * span.posterior.error * len(front.y),
        _MOST_ROUNDS,
    )
