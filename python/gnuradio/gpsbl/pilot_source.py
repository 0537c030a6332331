"""The Zadoff–Chu pilot source."""

from collections.abc import Sequence

from gnuradio.gpsbl._base import WORK_DONE, SyncBlock, vector
from gpsbl import _checks as check
from gpsbl import zadoff_chu
from gpsbl._checks import Array


class pilot_source(SyncBlock):
    """Puts out the users' Zadoff–Chu pilots, (K, N), once a frame.

    Args:
        users: K.
        pilot_length: N, at least K.
        root: Coprime to N.
        shifts: "consecutive", "sidon", "spaced", or one cyclic shift per user.
        frames: How many frames to send before the stream ends; 0 never ends.

    Attributes:
        pilots: The (K, N) matrix, for the estimator.
    """

    def __init__(
        self,
        users: int = 5,
        pilot_length: int = 19,
        *,
        root: int = 1,
        shifts: str | Sequence[int] = "consecutive",
        frames: int = 0,
    ) -> None:
        pilots = zadoff_chu(users, pilot_length, root, shifts)
        super().__init__(outputs=[vector(*pilots.shape)])
        self.pilots = pilots
        self._frames = check.integer("frames", frames, 0)
        self._sent = 0

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        count = len(output_items[0])
        if self._frames:
            count = min(count, self._frames - self._sent)
        output_items[0][:count] = self.pilots.ravel()
        self._sent += count
        return count or WORK_DONE
