"""Makes one recording of several: antennas go side by side, and parts follow one another."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, pairwise

import numpy as np

from gpsbl.checks import Array
from gpsbl.io.recording import Recording
from gpsbl.io.stamps import TIME_ROUNDING

# A host that dates its files as it opens them does so within this many seconds.
HOST_CLOCK_SECONDS = 1.0


def join(
    name: str, parts: Sequence[Recording], *, verify: bool | None = None, usual: bool = True
) -> Recording:
    """Join recordings as their metadata allows, with the antennas in its order or as given.

    Args:
        name: What to call the whole.
        parts: The recordings.
        verify: False turns the refusal of antennas from other times or carriers into a note.
        usual: Whether such files are commonly the antennas of an array. If not, and if they do not
            show that they start together, that reading gets a note.
    """
    if len(parts) == 1:
        return parts[0]
    rates = {part.sample_rate: part.name for part in parts if part.sample_rate}
    if rates and max(rates) > min(rates) * (1 + 1e-6):
        raise ValueError(
            f"{rates[min(rates)]} has the sample rate {min(rates):g} and {rates[max(rates)]} has "
            f"{max(rates):g}; expected the files of one recording"
        )
    piloted = [part for part in parts if part.pilots is not None or part.grid]
    for one, other in pairwise(piloted):
        same = np.array_equal(np.asarray(one.pilots), np.asarray(other.pilots))
        if not same or one.grid != other.grid:
            raise ValueError(
                f"{one.name} and {other.name} hold different pilots; expected the files of one "
                "recording"
            )
    for one, other in pairwise(searched := [part for part in parts if part.search]):
        if one.search != other.search:
            raise ValueError(
                f"{one.name} has the settings {one.search} and {other.name} has {other.search}; "
                "expected the files of one recording"
            )
    whole = _in_turn([_side_by_side(group, verify, usual) for group in _stretches(parts)])
    return replace(
        whole,
        name=name,
        sample_rate=next(iter(rates), None),
        search=searched[0].search if searched else {},
        files=tuple(file for part in parts for file in part.files),
        notes=tuple(dict.fromkeys([*whole.notes, *(n for part in parts for n in part.notes)])),
    )


def _stretches(parts: Sequence[Recording]) -> list[list[Recording]]:
    """Group the parts by where they start, in order, if they are those of a split recording."""
    by_offset = _grouped(parts, [part._offset for part in parts])
    if len(by_offset) > 1:
        return by_offset
    for starts in ([p._first.index for p in parts], [p._first.time for p in parts]):
        if None not in starts and len(groups := _grouped(parts, starts)) > 1:
            pairs = pairwise(group[0] for group in groups)
            if all(_follows(before, after) for before, after in pairs):
                return groups
    return [list(parts)]


def _follows(before: Recording, after: Recording) -> bool:
    """Tell whether one part goes on where the other ends.

    Coarse times come from the host's clock, which may be off by more than their rounding. Parts
    that start too far apart to be antennas need only follow within that error.
    """
    start, end, first = before._first.time, before._end.time, after._first.time
    coarse = after._first.rounding > TIME_ROUNDING
    if coarse and start and end and first and abs(first - end) < HOST_CLOCK_SECONDS < first - start:
        return True
    return bool(before._end.same_moment(after._first))


def _in_array_order(parts: list[Recording]) -> tuple[list[Recording], list[str]]:
    """Return the parts in the order of their spatial:channel_index, and notes on it."""
    if len(parts) == 1 or all(part._element is None for part in parts):
        return parts, []
    ordered = sorted(parts, key=lambda part: part._element or 0)
    skipped = [(b._element or 0) - (a._element or 0) - a.antennas for a, b in pairwise(ordered)]
    if min(skipped) < 0 or any(part._element is None for part in parts):
        note = "spatial:channel_index repeats or is missing, so neither it nor the geometry is used"
        return [replace(part, _points=()) for part in parts], [note]
    holes = any(skipped) and not all(part._points for part in parts)
    note = f"spatial:channel_index skips {sum(skipped)} element(s); the array must leave them out"
    return ordered, [note] * holes


def _grouped(parts: Sequence[Recording], keys: list) -> list[list[Recording]]:
    groups: dict[object, list[Recording]] = {key: [] for key in sorted(keys)}
    for part, key in zip(parts, keys, strict=True):
        groups[key].append(part)
    return list(groups.values())


def _side_by_side(parts: list[Recording], verify: bool | None, usual: bool) -> Recording:
    parts, order_notes = _in_array_order(parts)
    shortest = min(parts, key=lambda part: part.samples)
    antennas = sum(part.antennas for part in parts)
    notes = []
    for conflict, grave in _conflicts(parts):
        if grave and verify is not False:
            raise ValueError(
                f"{conflict}, so they are not the antennas of one array. Name one recording at a "
                "time or, if the metadata is wrong, turn verifying off (--no-verify)"
            )
        notes.append(f"{conflict}; they are taken as antennas that start together")
    if not (usual or notes or all(parts[0]._first.same_moment(p._first) for p in parts[1:])):
        notes.append(
            f"{len(parts)} files are taken as {antennas} antennas, though nothing in them says "
            "that they were recorded at the same time"
        )
    if (longest := max(part.samples for part in parts)) > shortest.samples:
        notes.append(
            f"the antennas differ in length; all are cut to the {shortest.samples:,} samples of "
            f"{shortest.name} (the longest has {longest:,})"
        )
    gaps = {gap for part in parts for gap in part.gaps if gap < shortest.samples}
    if any({gap for gap in part.gaps if gap < shortest.samples} != gaps for part in parts):
        notes.append("the antennas have gaps at different samples, and may be out of step after")
    return replace(
        parts[0],
        antennas=antennas,
        samples=shortest.samples,
        _read=lambda start, stop: np.vstack([part.read(start, stop - start) for part in parts]),
        gaps=tuple(sorted(gaps)),
        notes=(*notes, *order_notes),
        _end=shortest._end,
        _points=tuple(point for part in parts for point in part._points),
        _sigmf=tuple(place for part in parts for place in part._sigmf),
    )


def _conflicts(parts: list[Recording]) -> Iterator[tuple[str, bool]]:
    """Yield what speaks against the parts being one array's antennas, and whether it is proof."""

    def extremes(fact: str) -> Iterator[tuple[Recording, Recording, float]]:
        known = [(getattr(part._first, fact), part) for part in parts]
        known = sorted((pair for pair in known if pair[0] is not None), key=lambda pair: pair[0])
        if known and known[0][0] != known[-1][0]:
            yield known[0][1], known[-1][1], float(known[-1][0] - known[0][0])

    for low, high, _ in extremes("frequency"):
        if low._first.retuned(high._first):
            tuned = [f"{part._first.frequency:,.0f} Hz" for part in (low, high)]
            yield f"{low.name} is tuned to {tuned[0]} and {high.name} to {tuned[1]}", True
    for early, late, samples in extremes("index"):
        yield f"{late.name} starts {samples:,.0f} samples after {early.name}", True
    for early, late, seconds in extremes("time"):
        if seconds > min(TIME_ROUNDING, 0.5 / (early.sample_rate or 1)):
            conflict = f"{late.name} starts {seconds:,.6g} s after {early.name}"
            yield conflict, seconds > HOST_CLOCK_SECONDS


def _in_turn(parts: list[Recording]) -> Recording:
    if len(parts) == 1:
        return parts[0]
    starts = [0, *accumulate(part.samples for part in parts)]
    gaps = [start + gap for part, start in zip(parts, starts, strict=False) for gap in part.gaps]
    notes = [f"the files are read as {len(parts)} parts of one recording, one after another"]
    for (before, after), start in zip(pairwise(parts), starts[1:], strict=False):
        missing = after._offset and after._offset - before._offset - before.samples
        if missing < 0 or before.antennas != after.antennas:
            raise ValueError(
                f"{before.name} and {after.name} start at different samples, so they are not the "
                "antennas of one array; nor are they parts of one recording, since "
                + (
                    f"they overlap by {-missing:,} samples (core:offset)"
                    if missing < 0
                    else f"they have {before.antennas} and {after.antennas} channels"
                )
            )
        if missing:
            notes.append(f"{missing:,} samples are missing before {after.name}")
        end, first = before._end, after._first
        if missing or end.same_moment(first) is False or end.retuned(first):
            gaps.append(start)

    def read(start: int, stop: int) -> Array:
        pieces = []
        while start < stop:
            index = bisect.bisect_right(starts, start) - 1
            count = min(stop, starts[index + 1]) - start
            pieces.append(parts[index].read(start - starts[index], count))
            start += count
        return np.hstack(pieces)

    return replace(
        parts[0],
        samples=starts[-1],
        _read=read,
        gaps=tuple(sorted(gaps)),
        notes=(*notes, *(note for part in parts for note in part.notes)),
        _end=parts[-1]._end,
        _sigmf=tuple(
            place._replace(start=place.start + start)
            for part, start in zip(parts, starts, strict=False)
            for place in part._sigmf
        ),
    )
