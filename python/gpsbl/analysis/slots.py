"""The slots that `gpsbl decode` works on: found in a recording, or read from a resource grid."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpsbl.analysis.job import in_flags
from gpsbl.checks import Array
from gpsbl.files.text import printable
from gpsbl.io import Recording, open_recording
from gpsbl.io.resource_grids import ResourceGrid, open_resource_grid
from gpsbl.nr import Uplink, load_uplink
from gpsbl.nr.dmrs import BLOCK_SUBCARRIERS
from gpsbl.nr.pusch import MAX_RESOURCE_BLOCKS
from gpsbl.nr.search import SlotFinder
from gpsbl.wording import counted


class ReceivedSlot(NamedTuple):
    """(M, 14, F) and its number. The rest is as in `SyncedFrame`, if it was searched for."""

    y: Array
    number: int
    start: int | None = None
    frequency_offset: float = 0.0
    clipped: Array | None = None


class GridSlots:
    """The slots of a resource grid, which take the uplink's numbers in turn."""

    def __init__(self, grid: ResourceGrid, uplink: Uplink) -> None:
        self._grid, self.uplink = grid, uplink
        self.antennas, self.array = grid.size("antennas"), None

    def __str__(self) -> str:
        return f"{printable(self._grid.name)}: a resource grid of {self._grid}"

    def __iter__(self) -> Iterator[ReceivedSlot]:
        return map(ReceivedSlot, self._grid, itertools.cycle(self.uplink.numbers))

    def warnings(self) -> list[str]:
        """Nothing can be lost."""
        return []


class RecordedSlots:
    """The slots that the search finds in a recording."""

    def __init__(
        self, recording: Recording, uplink: Uplink, search: dict[str, Any], warn: Callable[..., Any]
    ) -> None:
        self._recording, self.uplink = recording, uplink
        self.antennas, self.array = recording.antennas, recording.receiver.get("array")
        try:
            self._finder = SlotFinder(uplink, recording.antennas, **search)
        except ValueError as error:
            raise ValueError(in_flags(str(error))) from None
        self._finder.warn = lambda text: warn(in_flags(text))

    def __str__(self) -> str:
        recording, uplink = self._recording, self.uplink
        phase = f"{uplink.frequency / 1e6:.10g} MHz" if uplink.frequency else "no frequency"
        return (
            f"{printable(recording.name)}: {counted(recording.antennas, 'antenna')}, "
            f"{recording.samples:,} samples at {uplink.sample_rate / 1e6:g} MS/s"
            f"{' (assumed)' * (recording.sample_rate is None)}\n"
            f"Carrier: {counted(uplink.resource_blocks, 'resource block')} of "
            f"{uplink.spacing / 1e3:g} kHz subcarriers, FFT of {uplink.fft_size}, {phase}"
        )

    def __iter__(self) -> Iterator[ReceivedSlot]:
        recording, finder = self._recording, self._finder
        ends = {*recording.gaps, recording.samples}
        for first, samples in recording.chunks():
            found = finder.push(samples)
            for slot in found + (finder.finish() if first + np.shape(samples)[1] in ends else []):
                yield ReceivedSlot(
                    slot.y, slot.number, slot.start, slot.frequency_offset, slot.clipped
                )

    def warnings(self) -> list[str]:
        """Return what the search has to say once it is over.

        Raises:
            ValueError: It found nothing.
        """
        counts, reason = self._finder.counts, self._finder.diagnose()
        lines = [printable(note, 400) for note in self._recording.notes[:10]]
        if counts.cut_frames:
            cut = counted(counts.cut_frames, "slot")
            lines.append(f"a gap or an end of the recording cuts {cut}, which cannot be decoded")
        if not counts.frames:
            hint = (
                "the search needs the carrier's resource_blocks, spacing, fft_size and slots, and "
                "each user's allocation and DMRS settings"
            )
            causes = [*lines, *([in_flags(reason)] if reason else []), hint]
            raise ValueError(f"no slot was found in {self._recording.name}: {'; '.join(causes)}")
        return lines + ([in_flags(reason)] if reason else [])


def open_slots(
    files: Sequence[str],
    users: str,
    reading: dict[str, Any],
    search: dict[str, Any],
    warn: Callable[[str], None],
) -> GridSlots | RecordedSlots:
    """Open either kind of input. `reading` is for `open_recording`, and `search` for the search."""
    uplink, search = load_uplink(users), {k: v for k, v in search.items() if v is not None}
    end = max(user.first_block + user.resource_blocks for user in uplink.users)

    def fits(width: int) -> bool:
        blocks, rest = divmod(width, BLOCK_SUBCARRIERS)
        return width == len(uplink.subcarriers) or (
            not rest and end <= blocks <= MAX_RESOURCE_BLOCKS
        )

    if len(files) == 1 and (
        grid := open_resource_grid(files[0], fits, reading["antennas"], reading["axes"])
    ):
        if search:
            raise ValueError(
                in_flags(f"{min(search)} belongs to the search, and {files[0]} is a grid")
            )
        return GridSlots(grid, uplink)
    recording = open_recording(files, **reading)
    uplink = load_uplink(users, recording.sample_rate, recording.carrier)
    return RecordedSlots(recording, uplink, search, warn)
