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
from gpsbl.estimators.kernels.channels import by_user, set_user
from gpsbl.estimators.priors.beams import Beams
from gpsbl.model.arrays import Geometry

# Large frames are fewer, so that no more than so many values are stored.
_MOST_VALUES = 1 << 26
# Single precision would not hold frames whose powers differ by more than this factor.
_LEAP = 1e8
# Users are tested for being slow at every so many frames. Chance passes a few antennas more
# easily, so the test takes pairs of frames with so many antennas in all, and at least three.
_TEST_EVERY, _TESTED_ANTENNAS = 8, 32
# Whether to align a user's frames is tried after so many, and ever more rarely up to the second.
# If they plainly shift, it is tried after the third.
_FIRST_TRIAL, _RAREST_TRIAL, _URGENT_TRIAL = 16, 512, 6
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


class _Follower:
    """A user's track, and the trials that decide whether it takes each frame's shift out."""

    def __init__(self, track: UserTrack) -> None:
        self.track, self.time = track, -math.inf
        self._since_trial, self._wait = 0, _FIRST_TRIAL

    def follow(self, frames: list[Frame]) -> None:
        track, self.time = self.track, frames[-1].time
        if track.count:
            for frame in frames:
                track.follow(frame)
        else:
            track.begin(frames)
        self._since_trial += len(frames)
        wait, least = (_URGENT_TRIAL,) * 2 if track.shifts_plainly else (self._wait, _FIRST_TRIAL)
        if self._since_trial < wait or track.count < least or not track.doubts_alignment:
            return
        rival = track.replayed(not track.aligns)
        aligned, plain = (track, rival) if track.aligns else (rival, track)
        if aligned.usual and plain.usual:
            steadier = aligned.usual.aligned < _WORTH_ALIGNING * plain.usual.aligned
            # Cells that were just learned hide a drift, which soon takes the paths out of them.
            better = aligned.usual.plain < plain.usual.plain * (_IF_DRIFTING if track.drift else 1)
            self.track = aligned if steadier or better else plain
        self._since_trial, self._wait = 0, min(2 * self._wait, _RAREST_TRIAL)


class ChannelHistory:
    """Improves the present estimate of slow users if it `smooths`, and predicts every user."""

    def __init__(self, setup: Setup | OfdmSetup, smooths: bool) -> None:
        self._setup, self._smooths = setup, smooths
        self._antennas, self._users = setup.channel_shape[:2]
        most = max(min(FRAMES, _MOST_VALUES // math.prod(setup.channel_shape)), 2)
        self._stored: deque[list[Frame]] = deque(maxlen=most)
        self._followers: dict[int, _Follower] = {}
        self._slow: set[int] = set()
        self._latest: tuple[float, Estimate] | None = None
        self._power, self._count, self._effort = 1.0, 0, SMOOTHING
        _load_kernels()

    def add(self, result: Estimate, time: float) -> Estimate:
        """Take in a frame's own estimate, and return it with what the earlier frames add."""
        self._latest = time, result
        if not result.fitted:
            return result
        channels, powers = self._single(result.channel)
        if not (power := sum(powers) / len(powers)) > 0:
            return result
        if not (self._stored and self._power / _LEAP < power < self._power * _LEAP):
            self._stored.clear()
            self._followers, self._slow, self._power = {}, set(), power
            channels = self._single(result.channel)[0]
        self._stored.append(
            [
                Frame(time, channel, max(error_var / self._power, 1e-12), own / self._power + 1e-20)
                for channel, error_var, own in zip(
                    channels, result.error_var.tolist(), powers, strict=True
                )
            ]
        )
        self._count += 1
        if self._smooths and self._count % _TEST_EVERY == 0:
            self._slow = set(filter(self._is_slow, range(self._users)))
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
            error_var = last.error_var + 2 * np.array(self._single(last.channel)[1])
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
    def drift(self) -> float:
        """The most that any followed user's timing drifts, in the radians it is worth a frame."""
        followers = self._followers.values()
        return max(
            (x.track.drift for x in followers if x.time == self._stored[-1][0].time), default=0
        )

    def _improved(self, result: Estimate) -> Estimate:
        tracks = {user: self._track(user) for user in self._slow}
        self._slow = {user for user, track in tracks.items() if track.slow or not track.usual}
        presents = ((user, tracks[user].present) for user in self._slow)
        return self._with(result, np.ascontiguousarray(result.channel), presents, {})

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
            set_user(one.channel.view(np.float32), one.gain * self._power**0.5, parts, user)
            error_var[user] = one.error_var * self._power
        return replace(result, **fields, channel=channel, error_var=error_var)

    def _track(self, user: int) -> UserTrack:
        """Return a user's track, once it has caught up."""
        if (follower := self._followers.get(user)) is None:
            follower = self._followers[user] = self._new(user, aligns=False)
        latest = (frames[user] for frames in reversed(self._stored))
        if frames := list(takewhile(lambda frame: frame.time > follower.time, latest))[::-1]:
            with np.errstate(all="ignore"):
                follower.follow(frames)
        return follower.track

    def _new(self, user: int, aligns: bool) -> _Follower:
        return _Follower(UserTrack(self._beams, self._alignment, self._effort, user, aligns))

    def _is_slow(self, user: int) -> bool:
        if user in self._slow:
            return True
        pairs = min(max(_TESTED_ANTENNAS // self._antennas, 3), FRAMES // 2)
        frames = (frames[user] for frames in reversed(self._stored))
        return len(self._stored) > pairs and all(
            self._alignment(new.channel, old.channel).aligned(new.power) < SLOW * new.power
            for new, old in islice(pairwise(frames), pairs)
        )

    def _single(self, channel: Array) -> tuple[Array, list[float]]:
        """Return each user's channel in single precision and in stored units, and its own power."""
        parts, energies = self._parts(np.ascontiguousarray(channel)), np.zeros(self._users)
        single = np.empty((self._users, self._antennas, parts.shape[2]), np.float32)
        by_user(parts, self._power**-0.5, single, energies)
        return single.view(np.complex64), (energies * (self._users / channel.size)).tolist()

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
    channel, single = np.ones((2, 1, 4)), np.empty((1, 2, 4), np.float32)
    by_user(channel, 1.0, single, np.zeros(1))
    set_user(single[0], 1.0, channel, 0)
    track = UserTrack(Beams(Geometry("ula", 2)), Alignment(np.arange(2.0)), PREDICTING, 0)
    with np.errstate(all="ignore"):
        track.begin([Frame(time, single[0].view(np.complex64), 0.1, 2.0) for time in (0, 1, 3, 4)])
