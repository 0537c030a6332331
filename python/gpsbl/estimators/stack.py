"""The estimates of a batch of frames, with their fields stacked into arrays."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.result import Estimate, plot_estimates
from gpsbl.estimators.core.summary import residual_in_words, summary
from gpsbl.estimators.core.user import User
from gpsbl.wording import counted


def _stacked(name: str) -> Any:
    return cached_property(lambda self: self._stack(getattr(one, name) for one in self.flat))


class Estimates:
    """A batch's results. Each field of `Estimate` that holds numbers has the batch's axes first.

    So `channel` is (frames, M, K) or (frames, M, K, F), and `error_var` (frames, K). Indexing is
    NumPy's, over the batch's axes, and gives one frame's `Estimate` or a smaller `Estimates`.

    Args:
        estimates: Those of one estimator, in a list or in lists of lists.
    """

    channel: Array = _stacked("channel")
    noise_var: Array = _stacked("noise_var")
    error_var: Array = _stacked("error_var")
    iterations: Array = _stacked("iterations")
    converged: Array = _stacked("converged")
    residual_db: Array = _stacked("residual_db")
    fitted: Array = _stacked("fitted")
    sparse: Array = _stacked("sparse")
    # These need OFDM.
    delay: Array = _stacked("delay")
    delay_spread: Array = _stacked("delay_spread")
    symbol_phase: Array = _stacked("symbol_phase")

    def __init__(self, estimates: Iterable[Any]) -> None:
        given = estimates if isinstance(estimates, np.ndarray) else list(estimates)
        self._each = np.array(given, dtype=object)
        if not all(isinstance(one, Estimate) for one in self.flat):
            raise ValueError("estimates holds other things; expected a list of Estimate objects")
        if len(shapes := {one.channel.shape for one in self.flat}) > 1:
            raise ValueError(f"estimates has channels of the shapes {sorted(shapes)}; expected one")

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the batch."""
        return self._each.shape

    @property
    def flat(self) -> list[Estimate]:
        """Every frame's own estimate, with the last axis of the batch running fastest."""
        return list(self._each.flat)

    def __len__(self) -> int:
        return len(self._each)

    def __getitem__(self, index: Any) -> Any:
        part = self._each[index]
        return part if isinstance(part, Estimate) else Estimates(part)

    def __iter__(self) -> Iterator[Any]:
        return map(self.__getitem__, range(len(self)))

    def _stack(self, values: Iterable[Any]) -> Array:
        rows = np.array(list(values))
        return rows.reshape(*self.shape, *rows.shape[1:])

    def channel_at(self, starts: Any) -> Array:
        """Return each frame's `channel_at`."""
        return self._stack(one.channel_at(starts) for one in self.flat)

    def error_var_at(self, starts: Any) -> Array:
        """Return each frame's `error_var_at`."""
        return self._stack(one.error_var_at(starts) for one in self.flat)

    @cached_property
    def users(self) -> tuple[User, ...]:
        """For each user a `User` whose fields are arrays of the batch's shape."""

        def over_frames(own: tuple[User, ...]) -> dict[str, Any]:
            return {f.name: self._stack(getattr(one, f.name) for one in own) for f in fields(User)}

        by_user = zip(*(one.users for one in self.flat), strict=True)
        return tuple(User(**over_frames(own)) for own in by_user)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The frames' warnings, the commonest first, each with how many frames have it."""
        counts = Counter(text for one in self.flat for text in one.warnings).most_common()
        return tuple(f"in {n:,} of {self._each.size:,} frames, {text}" for text, n in counts)

    def plot(self, *, sample_rate: float | None = None) -> Any:
        """Draw the picture of `gpsbl estimate` for these frames, as `Estimate.plot` does."""
        if not self._each.size:
            raise ValueError("there are no estimates to plot")
        return plot_estimates(self.flat, None, sample_rate)

    def __repr__(self) -> str:
        if not (each := self.flat):
            return "Estimates of no frames"
        # The users' figures take a while on OFDM, so evenly spaced frames stand for a long batch.
        some = each[:: math.ceil(len(each) / 50)]
        residual = 10 * math.log10(np.mean(10 ** (self.residual_db / 10)))
        return summary(
            f"Estimates of {counted(len(each), 'frame')}: channel "
            f"{(*self.shape, *each[0].channel.shape)}, each {each[0]._extent}",
            [one.users for one in some],
            np.mean([one._nmse for one in some], axis=0),
            (
                f"{np.count_nonzero(self.fitted):,} fitted",
                residual_in_words(residual),
                f"noise variance {self.noise_var.mean():.3g}",
                *[f"users' means over {len(some)} frames"] * (len(some) < len(each)),
            ),
            self.warnings,
        )
