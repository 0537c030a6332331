"""The latest estimates with their times, from which each user is followed when that is needed.

Storing a frame is all that every frame costs. A user is followed at once only if its frames
resemble each other, so that the present estimate can gain. That takes less effort than predicting,
which begins for all users with the first call of `predict`.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import replace
from functools import cache, cached_property
from itertools import islice, pairwise, takewhile
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_result import WidebandEstimate
from gpsbl.estimators.core.prediction.alignment import Alignment
from gpsbl.estimators.core.prediction.model import energy
from gpsbl.estimators.core.prediction.user import (
    FRAMES,
    PREDICTING,
    REACH,
    SLOW,
    SMOOTHING,
    Forecast,
    Frame,
    UserTrack,
)
from gpsbl.estimators.core.result import Estimate
from gpsbl.estimators.core.setup import OfdmSetup, Setup
from gpsbl.estimators.kernels.channels import set_user
from gpsbl.estimators.priors.beams import Beams
from gpsbl.model.arrays import Geometry

# Large frames are fewer, so that no more than so many values are stored.
_MOST_VALUES = 1 << 26
# Single precision would not hold frames whose amplitudes differ by more than this factor.
_LEAP = 1e4
# Users are tested for being slow in turn, each at every so many frames. Chance passes a few
# antennas more easily, so the test takes pairs of frames with so many antennas in all, and at least
# three.
_TEST_EVERY, _TESTED_ANTENNAS = 8, 32
# Whether to align a user's frames is tried after so many, and ever more rarely up to the second.
# If they plainly shift at random, it is tried after the third.
_FIRST_TRIAL, _RAREST_TRIAL, _URGENT_TRIAL = 16, 512, 6
# A track that has no doubts is asked again after so many frames.
_DOUBT_EVERY = 4
# The rival in a trial follows so many frames for each new one, until it has caught up.
_CATCHING_UP = 3
# Aligning is chosen if it predicts better, or if it leaves this share of the error up to a shift.
_WORTH_ALIGNING = 0.7
# If the timing drifts, it may predict worse by this factor.
_IF_DRIFTING = 1.5
# A prediction with this share of the power as its error is not worth the name.
_USELESS = 0.5

_FAR = f"ahead is more than {REACH} times the frames' spacing, so this is the last estimate"
_UNPREDICTABLE = "user {}'s channel cannot be predicted from the frames so far"
_SHIFTED = "user {} has a new phase or timing in each frame, which error_var leaves out"
_UNFITTED = "no frame has fitted the model, so this is the last estimate"


class _Stored:
    """A frame's (M, K, F) estimate. A user's part gets the common unit at its first use."""

    def __init__(self, time: float, channel: Array, factor: float, error_var: Array) -> None:
        self.time, self._factor, self._error_var = time, np.float32(factor), error_var
        self._channel = channel
        self._frames: dict[int, Frame] = {}

    def of(self, user: int) -> Frame:
        if user not in self._frames:
            self._frames[user] = self.sample(user, 1)
        return self._frames[user]

    def sample(self, user: int, step: int) -> Frame:
        """Return a user's frame at every so many antennas."""
        own = (self._channel[::step, user].view(np.float32) * self._factor).view(np.complex64)
        error_var = max(float(self._error_var[user]), 1e-12)
        return Frame(self.time, own, error_var, energy(own) / own.size + 1e-20)


class _Follower:
    """A user's track, and the trials that decide whether it takes each frame's shift out.

    It follows the frames after its `time`.
    """

    def __init__(self, track: UserTrack, time: float) -> None:
        self.track, self.time = track, time
        self._since_trial, self._wait = 0, _FIRST_TRIAL
        self._rival: UserTrack | None = None
        self._backlog: list[Frame] = []

    def follow(self, frames: list[Frame]) -> None:
        track, self.time = self.track, frames[-1].time
        for frame in frames if track.count else track.begin(frames):
            track.follow(frame)
        if self._rival:
            self._backlog += frames
        else:
            self._since_trial += len(frames)
            urgent = not track.aligns and track.shifts_plainly and track.shifts_scatter
            wait, least = (_URGENT_TRIAL,) * 2 if urgent else (self._wait, _FIRST_TRIAL)
            if self._since_trial < wait or track.count < least:
                return
            if not track.doubts_alignment:
                self._since_trial = wait - _DOUBT_EVERY
                return
            self._rival = track.rival()
            self._backlog = self._rival.begin(list(track.frames))
        for _ in range(min(_CATCHING_UP * len(frames), len(self._backlog))):
            self._rival.follow(self._backlog.pop(0))
        if not self._backlog:
            self._choose(track, self._rival)

    def _choose(self, track: UserTrack, rival: UserTrack) -> None:
        aligned, plain = (track, rival) if track.aligns else (rival, track)
        if aligned.usual and plain.usual:
            # Their means may be over frames of different power.
            own, other = aligned.usual.relative(), plain.usual.relative()
            steadier = own.aligned < _WORTH_ALIGNING * other.aligned
            # Cells that were just learned hide a drift, which soon takes the paths out of them.
            better = own.plain < other.plain * (_IF_DRIFTING if track.drift else 1)
            self.track = aligned if steadier or better else plain
        self._rival, self._since_trial = None, 0
        if track.count >= _FIRST_TRIAL:
            self._wait = min(2 * self._wait, _RAREST_TRIAL)


class ChannelHistory:
    """Improves the present estimate of slow users if it `smooths`, and predicts every user."""

    def __init__(self, setup: Setup | OfdmSetup, smooths: bool) -> None:
        self._setup, self._smooths = setup, smooths
        self._antennas, self._users = setup.channel_shape[:2]
        most = max(min(FRAMES, _MOST_VALUES // math.prod(setup.channel_shape)), 2)
        self._stored: deque[_Stored] = deque(maxlen=most)
        # It is written to now, so that no frame waits for the system to provide the memory.
        self._ring = np.full((most, *setup.channel_shape), 0, np.complex64)
        self._followers: dict[int, _Follower] = {}
        self._slow: set[int] = set()
        self._latest: tuple[float, Estimate] | None = None
        self._unit, self._count, self._effort = 1.0, 0, SMOOTHING
        _load_kernels()

    def add(self, result: Estimate, time: float, channel: Array, gain: float) -> Estimate:
        """Take in a frame's own estimate, and return it with what the earlier frames add.

        Its channel is `gain` times the method's `channel`, which is cheaper to read.
        """
        self._latest = time, result
        if not result.fitted:
            return result
        if not (self._stored and self._unit / _LEAP < gain < self._unit * _LEAP):
            self._stored.clear()
            self._followers, self._slow, self._unit, self._count = {}, set(), gain, 0
        single = self._ring[self._count % len(self._ring)].reshape(self._antennas, self._users, -1)
        np.copyto(single, channel.reshape(single.shape))
        error_var = result.error_var / self._unit**2
        self._stored.append(_Stored(time, single, gain / self._unit, error_var))
        self._count += 1
        if self._smooths:
            self._find_slow_users()
        return self._improved(result) if self._slow else result

    def predict(self, ahead: float) -> Estimate:
        """Return the estimate for so much after the latest frame."""
        if self._latest is None:
            raise ValueError("there is nothing to predict from; estimate a frame first")
        now, last = self._latest
        blank: dict[str, Any] = {"iterations": 0, "report": None, "_find_paths": None}
        blank["_ahead"] = ahead
        if isinstance(last, WidebandEstimate):
            blank["_time_axis"] = None
        if not self._stored:
            power = 2 * np.mean(self._parts(last.channel) ** 2, axis=(0, 2))
            error_var = last.error_var + 2 * power
            return replace(last, **blank, error_var=error_var, notes=(_UNFITTED,))
        if self._effort is not PREDICTING:
            self._effort = PREDICTING
            self._followers = {
                user: self._new(user, aligns=True)
                for user, one in self._followers.items()
                if one.track.aligns
            }
        tracks = [self._track(user) for user in range(self._users)]
        forecasts = [track.predict(now + ahead) for track in tracks]
        notes = [
            text.format(user)
            for user, one in enumerate(forecasts)
            for text, applies in (
                (_UNPREDICTABLE, ahead > 0 and one.error_var > _USELESS * one.power),
                (_SHIFTED, one.up_to_a_shift),
            )
            if applies
        ]
        if any(track.out_of_reach(now + ahead) for track in tracks):
            notes.insert(0, _FAR)
        blank |= {"notes": tuple(notes), "fitted": True}
        return self._with(last, np.empty(last.channel.shape, complex), enumerate(forecasts), blank)

    @property
    def slow_share(self) -> float:
        """The share of the users whose present estimate the earlier frames improve."""
        return len(self._slow) / self._users

    def _improved(self, result: Estimate) -> Estimate:
        tracks = {user: self._track(user) for user in self._slow}
        self._slow = {user for user, track in tracks.items() if track.slow or not track.usual}
        presents = ((user, tracks[user].present) for user in self._slow)
        return self._with(result, result.channel, presents, {})

    def _with(
        self,
        result: Estimate,
        channel: Array,
        forecasts: Iterable[tuple[int, Forecast]],
        fields: dict[str, Any],
    ) -> Estimate:
        """Return a result with some users' forecasts, in a `channel` that nobody else has seen."""
        parts, error_var = self._parts(channel), result.error_var.copy()
        for user, one in forecasts:
            set_user(one.channel.view(np.float32), one.gain * self._unit, parts, user)
            error_var[user] = one.error_var * self._unit**2
        return replace(result, **fields, channel=channel, error_var=error_var)

    def _track(self, user: int) -> UserTrack:
        """Return a user's track, once it has caught up."""
        if (follower := self._followers.get(user)) is None:
            follower = self._followers[user] = self._new(user, aligns=False)
        new = takewhile(lambda stored: stored.time > follower.time, reversed(self._stored))
        if frames := [stored.of(user) for stored in new][::-1]:
            with np.errstate(all="ignore"):
                follower.follow(frames)
        return follower.track

    def _new(self, user: int, aligns: bool, after: float = -math.inf) -> _Follower:
        return _Follower(UserTrack(self._beams, self._alignment, self._effort, user, aligns), after)

    def _find_slow_users(self) -> None:
        """Test those whose turn it is. One that was not followed begins with the tested frames."""
        pairs = min(max(_TESTED_ANTENNAS // self._antennas, 3), FRAMES // 2)
        if len(self._stored) <= pairs:
            return
        # An odd step samples all columns and polarisations of a panel.
        turn, step = (
            self._count - pairs - 1,
            max(self._antennas * pairs // _TESTED_ANTENNAS - 1, 1) | 1,
        )
        for user in range(turn % _TEST_EVERY, self._users, _TEST_EVERY if turn else 1):
            frames = (stored.sample(user, step) for stored in reversed(self._stored))
            if user in self._slow or not all(
                self._alignment(new.channel, old.channel).aligned(new.power) < SLOW * new.power
                for new, old in islice(pairwise(frames), pairs)
            ):
                continue
            self._slow.add(user)
            after = self._stored[-pairs - 2].time if len(self._stored) > pairs + 1 else -math.inf
            last = self._followers.get(user)
            if self._effort is SMOOTHING and (last is None or last.time < after):
                self._followers[user] = self._new(user, bool(last and last.track.aligns), after)

    def _parts(self, channel: Array) -> Array:
        """Return a contiguous channel as (M, K, real numbers)."""
        return channel.reshape(self._antennas, self._users, -1).view(np.float64)

    @cached_property
    def _beams(self) -> Beams:
        return Beams(self._setup.geometry)

    @cached_property
    def _alignment(self) -> Alignment:
        if isinstance(setup := self._setup, OfdmSetup):
            grid = setup.pilots.grid
            return Alignment(2 * np.pi / grid.fft_size * grid.subcarriers)
        return Alignment(np.zeros(setup.pilots.taps))


@cache
def _load_kernels() -> None:
    """Follow a made-up user through even and uneven times, so that no frame waits for a kernel."""
    set_user(single := np.ones((2, 4), np.float32), 1.0, np.empty((2, 1, 4)), 0)
    track = UserTrack(Beams(Geometry("ula", 2)), Alignment(np.arange(2.0)), PREDICTING, 0)
    with np.errstate(all="ignore"):
        for time in 0, 1, 3, 4:
            track.follow(Frame(time, single.view(np.complex64), 0.1, 2.0))
