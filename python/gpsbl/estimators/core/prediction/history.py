"""The latest estimates with their times, from which each user is followed when that is needed.

Storing a frame is all that every frame costs. A user is followed at once only if its frames
resemble each other, so that the present estimate can gain. That takes less effort than predicting,
which begins for all users with the first call of `predict`.
"""

import math
from collections import deque
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple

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
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.doppler_spectra import load_kernels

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


class _Stored(NamedTuple):
    time: float
    channel: Array
    error_var: Array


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
        self._stored: deque[_Stored] = deque(maxlen=most)
        self._followers: dict[int, _Follower] = {}
        self._slow: set[int] = set()
        self._latest: tuple[float, Estimate] | None = None
        self._power, self._count, self._effort = 0.0, 0, SMOOTHING
        load_kernels()

    def add(self, result: Estimate, time: float) -> Estimate:
        """Take in a frame's own estimate, and return it with what the earlier frames add."""
        self._latest = time, result
        power = np.vdot(result.channel, result.channel).real / result.channel.size
        if not (result.fitted and power > 0):
            return result
        if not self._power / _LEAP < power < self._power * _LEAP:
            self._stored.clear()
            self._followers, self._slow, self._power = {}, set(), float(power)
        channel = np.multiply(result.channel, self._power**-0.5, dtype=self._working_type)
        self._stored.append(_Stored(time, channel, result.error_var / self._power))
        self._count += 1
        if self._smooths and self._count % _TEST_EVERY == 0:
            self._slow = set(filter(self._is_slow, range(self._users)))
        return self._improved(result) if self._slow else result

    def predict(self, ahead: float) -> Estimate:
        """Return the estimate for so much after the latest frame."""
        if self._latest is None:
            raise ValueError("there is nothing to predict from; estimate a frame first")
        now, last = self._latest
        last = replace(last, iterations=0, report=None, _find_paths=None, _ahead=ahead)
        if isinstance(last, WidebandEstimate):
            last = replace(last, _time_axis=None)
        if not self._stored:
            power = np.mean(np.abs(self._by_user(last.channel)) ** 2, axis=(0, 2))
            return replace(last, error_var=last.error_var + 2 * power, notes=(_UNFITTED,))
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
        blank = replace(last, channel=np.empty_like(last.channel), notes=tuple(notes))
        return self._with(replace(blank, fitted=True), dict(enumerate(forecasts)))

    @property
    def drift(self) -> float:
        """The most that any followed user's timing drifts, in the radians it is worth a frame."""
        followers = self._followers.values()
        return max((x.track.drift for x in followers if x.time == self._stored[-1].time), default=0)

    def _improved(self, result: Estimate) -> Estimate:
        tracks = {user: self._track(user) for user in self._slow}
        self._slow = {user for user, track in tracks.items() if track.slow or not track.usual}
        return self._with(result, {user: tracks[user].present for user in self._slow})

    def _with(self, result: Estimate, forecasts: dict[int, Forecast]) -> Estimate:
        """Write the forecasts into a result that nobody else has seen."""
        channel, error_var = self._by_user(result.channel), result.error_var.copy()
        for user, one in forecasts.items():
            np.multiply(one.channel, self._power**0.5, out=channel[:, user], dtype=np.complex128)
            error_var[user] = one.error_var * self._power
        return replace(result, channel=channel.reshape(result.channel.shape), error_var=error_var)

    def _track(self, user: int) -> UserTrack:
        """Return a user's track, once it has caught up."""
        if (follower := self._followers.get(user)) is None:
            follower = self._followers[user] = self._new(user, aligns=False)
        frames = [
            Frame(
                time,
                np.ascontiguousarray(self._by_user(channel)[:, user], np.complex64),
                max(float(error_var[user]), 1e-12),
            )
            for time, channel, error_var in self._stored
            if time > follower.time
        ]
        if frames:
            with np.errstate(all="ignore"):
                follower.follow(frames)
        return follower.track

    def _new(self, user: int, aligns: bool) -> _Follower:
        return _Follower(UserTrack(self._beams, self._alignment, self._effort, user, aligns))

    def _is_slow(self, user: int) -> bool:
        if user in self._slow:
            return True
        pairs = min(max(_TESTED_ANTENNAS // self._antennas, 3), FRAMES // 2)
        frames = (self._by_user(one.channel)[:, user] for one in reversed(self._stored))
        return len(self._stored) > pairs and all(
            self._alignment.distance(new, old) < SLOW * np.vdot(new, new).real / new.size
            for new, old in islice(pairwise(frames), pairs)
        )

    def _by_user(self, channel: Array) -> Array:
        return channel.reshape(self._antennas, self._users, -1)

    @property
    def _working_type(self) -> type:
        """Single precision, unless the caller's units lie outside its range."""
        return np.complex64 if 1e-40 < self._power < 1e40 else np.complex128

    @cached_property
    def _beams(self) -> Beams:
        return Beams(self._setup.geometry)

    @cached_property
    def _alignment(self) -> Alignment:
        if isinstance(setup := self._setup, OfdmSetup):
            grid = setup.pilots.grid
            return Alignment(2 * np.pi / grid.fft_size * grid.subcarriers)
        return Alignment(np.zeros(setup.pilots.taps))
