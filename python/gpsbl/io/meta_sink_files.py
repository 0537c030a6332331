"""The output of GNU Radio's File Meta Sink: segments of samples, each with a header.

The headers lie before their segments or, detached, in FILE.hdr.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpsbl.files.stored_array import damage_named
from gpsbl.io.pmt_reader import read_dict
from gpsbl.io.recording import Recording
from gpsbl.io.samples import Interleaved
from gpsbl.io.stamps import Stamp

HEADERS = ".hdr"
# By gr_file_types: byte, short, int, long, float and double.
_COMPONENTS = {0: "i1", 1: "<i2", 2: "<i4", 3: "<i4", 5: "<f4", 6: "<f8"}
_HEADER_BYTES = 149


@dataclass(frozen=True)
class _Segment:
    offset: int
    size: int
    layout: tuple[int, bool, int]  # The type's code, whether it is complex, and an item's bytes.
    rate: float
    stamp: Stamp
    tags: dict[Any, Any]  # The latest value of each other tag, the newest first.


def is_header(start: bytes) -> bool:
    """Tell a header by its first bytes."""
    keys = (b"rx_rate", b"rx_time")
    return start[:2] in (b"\x09\x07", b"\x07\x07") and all(k in start[:_HEADER_BYTES] for k in keys)


def detached_headers(file: Path) -> Path | None:
    """Return the file with the headers of these samples, if there is one."""
    headers = file.with_name(file.name + HEADERS)
    if not headers.is_file():
        return None
    with headers.open("rb") as stream:
        return headers if is_header(stream.read(_HEADER_BYTES)) else None


def open_meta_sink(file: Path) -> Recording:
    """Open the samples. A vector item holds one sample of each antenna."""
    headers, size = detached_headers(file), file.stat().st_size
    with (headers or file).open("rb") as stream, damage_named(file, "File Meta Sink output"):
        segments = list(_segments(stream, inline=headers is None))
    notes = []
    # After a whole last segment the sink has already written the next one's header.
    segments = [s for s in segments if s.offset < size or (s.offset, s.size) == (size, 0)]
    if segments and (last := segments[-1]).offset + last.size != size:
        # The sink writes a segment's size when the segment ends.
        notes.append(f"{file} was not closed, or is cut short; it is read as far as it goes")
        if headers or not last.size or last.offset + last.size > size:
            segments[-1] = replace(last, size=size - last.offset)
    if not (segments := [segment for segment in segments if segment.size]):
        raise ValueError(f"{file} holds no samples")
    if len({(segment.layout, segment.rate) for segment in segments}) > 1:
        raise ValueError(f"{file} changes its sample rate or its type midway; expected one of each")
    (code, is_complex, item), rate = segments[0].layout, segments[0].rate
    component = np.dtype(_COMPONENTS.get(code, "V0"))
    # Companion has no complex integers, so sc16 and sc8 are saved as vectors of real ones.
    if not is_complex and (component.kind != "i" or item % (2 * component.itemsize)):
        raise ValueError(
            f"{file} holds real-valued samples; expected complex I/Q samples, or integers with a "
            "vector length of 2"
        )
    if not component.itemsize or item < 1 or item % (2 * component.itemsize):
        raise ValueError(f"{file} has items of {item} bytes and type {code}; expected I/Q samples")
    channels = item // (2 * component.itemsize)
    *starts, samples = accumulate((segment.size // item for segment in segments), initial=0)
    if not is_complex and channels > 1:
        notes.append(f"the real vectors in {file} are taken as I and Q of {channels} antennas")
    gaps, behind = [], 0
    for (before, after), start in zip(pairwise(segments), starts[1:], strict=True):
        jumps, behind = _step(before, after, before.size // item, behind)
        if jumps and start < samples:
            gaps.append(start)
    first = segments[0].stamp
    return Recording(
        name=str(file),
        antennas=channels,
        samples=samples,
        _read=Interleaved(file, component, channels, starts, [s.offset for s in segments]),
        sample_rate=rate,
        gaps=tuple(gaps),
        files=(file, headers) if headers else (file,),
        notes=tuple(notes),
        # Without an rx_time tag, the sink counts from 0.
        _first=replace(first, time=first.time or None),
        _end=segments[-1].stamp.after(samples - starts[-1] + behind, rate),
    )


def _segments(stream: IO[bytes], inline: bool) -> Iterator[_Segment]:
    end, place, offset = stream.seek(0, 2), 0, 0
    while place + _HEADER_BYTES <= end:
        stream.seek(place)
        if not is_header(stream.read(_HEADER_BYTES)):
            if inline and offset < place:
                raise ValueError(f"there is no header at byte {place:,}")
            return  # The samples of a segment that never got its size.
        stream.seek(place)
        header = read_dict(stream)
        length, size, rate = int(header["strt"]), int(header["bytes"]), float(header["rx_rate"])
        if length < _HEADER_BYTES or size < 0 or not 0 < rate < np.inf:
            raise ValueError(f"the header at byte {place:,} has an impossible size or rate")
        if place + length > end:
            return
        extra = read_dict(stream) if stream.tell() < place + length else {}
        seconds, fraction = header["rx_time"]
        carrier = extra.get("rx_freq")
        stamp = Stamp(
            time=seconds + Fraction(fraction),
            frequency=carrier if isinstance(carrier, int | float) else None,
        )
        offset = place + length if inline else offset
        layout = header["type"], header["cplx"], header["size"]
        yield _Segment(offset, size, layout, rate, stamp, extra)
        place, offset = (offset + size, offset) if inline else (place + length, offset + size)


def _step(before: _Segment, after: _Segment, samples: int, behind: int) -> tuple[bool, int]:
    """Tell whether the radio was retuned, or lost samples, between two segments.

    Any tag starts a segment, and the sink then leaves its time as it was. So its clock is `behind`
    by some samples until the next rx_time tag. Their new number is returned too.
    """
    assert before.stamp.time is not None and after.stamp.time is not None
    retuned = before.stamp.retuned(after.stamp)
    passed = (after.stamp.time - before.stamp.time) * after.rate
    if not passed:
        # gr-soapy marks an overflow by repeating rx_freq.
        overflow = next(iter(after.tags), None) == "rx_freq" and "rx_freq" in before.tags
        return retuned or overflow, behind + samples
    if abs(passed - samples) < 0.5:  # The segment was full, and the sink counted on.
        return retuned, behind
    return retuned or abs(passed - samples - behind) >= 0.5, 0
