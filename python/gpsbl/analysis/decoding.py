"""What `gpsbl decode` does: slots through the PUSCH receiver, into a printout and a folder."""

import itertools
import math
from collections.abc import Callable
from typing import Any

from gpsbl.analysis.payloads import PayloadFolder
from gpsbl.analysis.slots import GridSlots, ReceivedSlot, RecordedSlots
from gpsbl.nr.blocks import Block, BlockDecoder
from gpsbl.wording import counted

_ROW = "{:>6} {:>12} {:>5} {:>5}  {:<6} {:>9} {:>11} {:>10}  {}"
_NONE_PASSED = (
    "no block passed. If the SINR is high, check mcs, mcs_table, rnti and scrambling_id; if not, "
    "the slot numbers and the carrier's frequency, which sets each symbol's phase"
)


def decode(
    slots: GridSlots | RecordedSlots,
    options: dict[str, Any],
    limit: int | None,
    folder: PayloadFolder | None,
    say: Callable[[str], None],
    warn: Callable[[str], None],
) -> bool:
    """Tell of each block as it comes, and return whether all passed.

    `options` are those of `BlockDecoder`, and `limit` is the number of slots to stop after.
    """
    decoder = BlockDecoder(slots.uplink, slots.antennas, **{"array": slots.array} | options)
    passed, count = [0] * len(slots.uplink.users), 0
    say(str(slots))
    for slot in itertools.islice(slots, limit):
        if not count:
            titles = "Index", "Start", "Slot", "User", "CRC", "SINR", "Offset", "Arrival", ""
            say(_ROW.format(*titles).rstrip())
        for block in decoder(slot.y, slot.number, slot.frequency_offset, slot.clipped):
            say(_row(count, slot, block))
            passed[block.user] += block.crc_ok
            if folder:
                folder.add(count, slot.start, block)
        count += 1
    for text in slots.warnings() + [_NONE_PASSED] * (not any(passed)):
        warn(text)
    for index, (user, good) in enumerate(zip(slots.uplink.users, passed, strict=True)):
        failed = f", {count - good:,} FAILED" * (good < count)
        size = counted(good * user.block_size // 8, "byte")
        say(f"User {index}: {good:,} of {counted(count, 'block')} passed ({size}){failed}")
    return min(passed) == count


def _row(index: int, slot: ReceivedSlot, block: Block) -> str:
    figures = (
        (block.sinr_db, "{:z.1f} dB"),
        (block.frequency_offset, "{:z,.0f} Hz"),
        (1e9 * block.arrival, "{:z,.0f} ns"),
    )
    cells = ["-" if math.isnan(value) else words.format(value) for value, words in figures]
    start, crc = (
        "-" if slot.start is None else f"{slot.start:,}",
        "ok" if block.crc_ok else "FAILED",
    )
    return _ROW.format(index, start, block.slot, block.user, crc, *cells, block.note).rstrip()
