"""Users that move, and their channel at any time."""

import math
from dataclasses import replace

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.clusters import Clustered
from gpsbl.model.link import Frame
from gpsbl.model.ofdm_link import OfdmLink
from gpsbl.model.scenario import Scenario

# The RMS spread in radians of a cluster's rays around the user, as in TR 38.901's urban macro.
_RAY_SPREAD = math.radians(15)
# The level is the mean over so many times, at which the rays' phases are unrelated.
_LEVEL_DRAWS, _FAR_APART = 12, 1000.3


class MovingUsers:
    """One draw of a scenario's users, each of unit power over its whole run, so that it fades.

    A cluster's rays leave the user in similar directions, and so have similar Doppler shifts. One
    carrier gets the sum of the clusters, and with several taps each gets some of them.

    Args:
        scenario: The receiver, and on OFDM the channels. A table has its own motion.
        doppler: The largest Doppler shift in cycles a unit of time. None takes the scenario's.
        seed: The same seed gives the same users and the same noise.

    Attributes:
        run: How many frames a table holds; otherwise infinite.
    """

    def __init__(self, scenario: Scenario, doppler: float | None = None, seed: int = 0) -> None:
        self.scenario, self._seed = scenario, check.integer("seed", seed, 0)
        self._link = scenario.link
        if isinstance(self._link, OfdmLink):
            source = self._link.source
        else:
            source = Clustered.on(scenario.array, scenario.antennas)
        if isinstance(source, Clustered):
            doppler = scenario.doppler if doppler is None else check.number("doppler", doppler, 0)
            source = replace(source, doppler=doppler, ray_spread=_RAY_SPREAD)
            self.run, times = math.inf, np.arange(_LEVEL_DRAWS) * _FAR_APART / (doppler or 1)
        elif doppler:
            raise ValueError("doppler is given with a table of channels, which has its own motion")
        else:
            self.run, times = source.run, np.arange(source.run)
        self._source = source
        if isinstance(self._link, OfdmLink):
            self._link = replace(self._link, source=source)
        powers = [np.mean(np.abs(self._unscaled(time)) ** 2, axis=(0, 2)) for time in times]
        self._gains = (np.mean(powers, axis=0) * scenario.taps)[:, None] ** -0.5

    def channel(self, time: float) -> Array:
        """Return the channel, in the shape of `Scenario.draw_channel`."""
        if self.run < math.inf:
            time = check.integer("time", time, 0, int(self.run) - 1)
        channel = np.ascontiguousarray(self._unscaled(time) * self._gains)
        return channel if self.scenario.grid or self.scenario.taps > 1 else channel[..., 0]

    def frame(self, time: float) -> Frame:
        """Return the pilots as they are received at that time, with that time's own noise."""
        rng = np.random.default_rng([self._seed, 2, int(np.float64(time).view(np.uint64))])
        return self._link.frame(self.channel(time), rng)

    def _unscaled(self, time: float) -> Array:
        rng, link, taps = np.random.default_rng([self._seed, 1]), self._link, self.scenario.taps
        if isinstance(link, OfdmLink):
            return link.responses(rng, time).swapaxes(0, 1)
        assert isinstance(self._source, Clustered)
        gains = self._source.paths(rng, self.scenario.users, time).gains
        return np.stack([gains[..., tap::taps].sum(axis=2).T for tap in range(taps)], axis=2)
