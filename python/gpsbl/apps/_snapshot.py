"""One user's part of a bench's results, as the dashboard's plots and lines need it."""

import math
from functools import cached_property

import numpy as np

from gpsbl.apps._bench import CONSTELLATION_POINTS, Bench
from gpsbl.checks import Array
from gpsbl.estimators import WidebandEstimate
from gpsbl.streaming.curve import AMPLITUDES, CURVE_SPAN, amplifier_input, decode_curve
from gpsbl.streaming.directions import DelayResponses
from gpsbl.streaming.subcarriers import ChannelView


class Snapshot:
    """The latest frame and the history, which stay as they are while the flowgraph runs on.

    Attributes:
        names: Each role's method.
        leader: The role that sets what all share, such as the antenna: the truth, if it is known.
    """

    def __init__(self, bench: Bench, user: int, view: ChannelView | None) -> None:
        self.signal, self.user, self.names = bench.signal, user, dict(bench.methods)
        self._latest, self._history = bench.recent.latest, list(bench.recent.history.copy())
        self.leader = "true" if ("channel", "true") in self._latest else "method"
        self._view, self._estimates = view, dict[str, WidebandEstimate]()

    def channel(self, role: str) -> Array:
        """Return the user's, as (M, taps or subcarriers)."""
        return self._latest["channel", role][:, self.user]

    @cached_property
    def antenna(self) -> int:
        """The one that hears the user best."""
        return int(np.linalg.norm(self.channel(self.leader), axis=1).argmax())

    def tag(self, role: str, key: str) -> float:
        """Return a figure of the frame, or of the user in it; NaN if it was not measured."""
        value = self._latest["tags", role].get(key, math.nan)
        return float(value[self.user] if np.ndim(value) else value)

    def nmse_db(self, role: str) -> Array:
        """Return the recent frames' NMSE: the true one of all users, or the user's predicted."""
        if self.leader == "true":
            return np.array([frame["nmse", role] for frame in self._history])
        errors = [frame["tags", role]["error_var"][self.user] for frame in self._history]
        powers = [frame["power", role][self.user] for frame in self._history]
        with np.errstate(divide="ignore", invalid="ignore"):
            return 10 * np.log10(np.divide(errors, powers))

    def symbols(self, role: str) -> Array:
        """Return the user's latest soft symbols."""
        frames = CONSTELLATION_POINTS // self._latest["symbols", role].shape[1]
        return np.concatenate([f["symbols", role][self.user] for f in self._history[-frames:]])

    def estimate(self, role: str) -> WidebandEstimate:
        """Return an OFDM channel with its users' delays."""
        assert self._view is not None
        if role not in self._estimates:
            self._estimates[role] = self._view(self._latest["channel", role])
        return self._estimates[role]

    def responses(self, role: str) -> tuple[Array, Array]:
        """Return the user's delays in samples that have power, and the (M, delays) at them."""
        if self._view is None:
            return np.arange(self.signal.shape[2]), self.channel(role)
        taps, delays = DelayResponses.of(self.estimate(role), [self.user])
        return delays, taps[0]

    def gains(self, role: str) -> Array:
        """Return the amplifier's gain at `AMPLITUDES`; NaN beyond those that the pilots reach."""
        item = self._latest["curve", role]
        # The true curve is for a unit mean power, and a learned one for the waveform's own.
        if role == "true":
            return decode_curve(item).gain(AMPLITUDES**2)
        rms = self.signal.rms or item.reshape(2, -1)[0, -1].real / CURVE_SPAN
        gains = decode_curve(item).gain((rms * AMPLITUDES) ** 2)
        return np.where(rms * AMPLITUDES <= self._peak_input, gains, np.nan)

    @cached_property
    def _peak_input(self) -> float:
        inputs = amplifier_input(self.signal.pilots, self._latest["channel", "method"])
        return float(np.abs(inputs).max())
