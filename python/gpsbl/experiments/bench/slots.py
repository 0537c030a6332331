"""Time and memory of the PUSCH receiver: four users of MCS 14, on the same resource blocks."""

import tracemalloc
from typing import Any

from gpsbl.experiments.bench.timing import figure, in_yardsticks
from gpsbl.experiments.drops import USERS, Drops, Tally
from gpsbl.experiments.slots import slot_users
from gpsbl.experiments.tables import markdown
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.nr import PuschReceiver

MCS, SNR_DB, BLOCKS, COLUMNS = 14, -1.5, 24, 4
# 30 km/h at 3.5 GHz, in cycles a slot of 0.5 ms.
DRIVING = 0.049
_PILOTS_ONLY, _ITERATING = "`gridless`, pilots only", "`gridless`, iterating"
_RECEIVERS: dict[str, dict[str, Any]] = {
    "`ls`, pilots only": {"method": "ls", "rounds": 1},
    "`lmmse`, pilots only": {"method": "lmmse", "rounds": 1},
    _PILOTS_ONLY: {"rounds": 1},
    "`ls`, iterating": {"method": "ls"},
    "`lmmse`, iterating": {"method": "lmmse"},
    _ITERATING: {},
}
# The resource blocks, the panel's columns and the SNR, which takes the array's gain back.
_SIZES = (BLOCKS, COLUMNS, SNR_DB), (10 * BLOCKS, COLUMNS, SNR_DB), (BLOCKS, 10 * COLUMNS, -11.5)


def speed_table(yardstick: float, count: int, drops: Drops | None = None) -> str:
    """Return each receiver's time over the same `count` slots, by default on simulated clusters."""
    drops, users = drops or _clusters(count, COLUMNS), slot_users(USERS, BLOCKS, MCS)
    slots, rows = list(drops.slots(count, users, SNR_DB)), []
    for label, options in _RECEIVERS.items():
        receiver = PuschReceiver(users, drops.array.antennas, drops.array, **options)
        receiver(slots[0][1])
        tally = Tally.of(receiver, slots)
        times = figure(1e3 * tally.seconds), figure(1e3 * tally.p99)
        cost = *times, in_yardsticks(tally.seconds, yardstick), f"{tally.rounds:.1f}"
        rows.append((label, *cost, tally.failures))
    columns = "ms a slot", "99th percentile", "Yardsticks", "Rounds", "Failed blocks"
    return markdown(("Receiver", *columns), rows)


def size_table(count: int) -> str:
    """Return the time, and the most memory that a receiver allocates, over `count` drops."""
    rows = []
    for label in _PILOTS_ONLY, _ITERATING:
        results = [_measure(count, *size, _RECEIVERS[label]) for size in _SIZES]
        first, least = results[0]
        for (blocks, columns, snr_db), (tally, peak) in zip(_SIZES, results, strict=True):
            size = f"{_panel(columns).antennas} × {blocks}", f"{snr_db} dB"
            time = figure(1e3 * tally.seconds), f"{tally.seconds / first.seconds:.1f}×"
            memory = figure(peak / 1e6), f"{peak / least:.1f}×"
            rows.append((label, *size, *time, *memory, f"{tally.rounds:.1f}", tally.failures))
    costs = "ms a slot", "Growth", "Peak MB", "Growth", "Rounds", "Failed blocks"
    return markdown(("Receiver", "Antennas × blocks", "SNR", *costs), rows)


def _measure(
    count: int, blocks: int, columns: int, snr_db: float, options: dict[str, Any]
) -> tuple[Tally, int]:
    drops, users = _clusters(count, columns), slot_users(USERS, blocks, MCS)
    slots, arguments = list(drops.slots(count, users, snr_db)), (drops.array.antennas, drops.array)
    receiver = PuschReceiver(users, *arguments, **options)
    receiver(slots[0][1])
    tally = Tally.of(receiver, slots)
    tracemalloc.start()
    try:
        PuschReceiver(users, *arguments, **options)(slots[0][1])
        return tally, tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def _panel(columns: int) -> AntennaArray:
    return AntennaArray.rectangle(2, columns, dual=True)


def _clusters(count: int, columns: int) -> Drops:
    return Drops.clustered(count, _panel(columns), DRIVING)
