"""WAV and RF64 files whose channels are I and Q in turn, as SDR programs record them.

SciPy's reader drops the chunk with the time and the carrier, and maps neither 24-bit samples nor a
file whose writer was killed.
"""

import struct
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from gpsbl.files.stored_array import damage_named
from gpsbl.io.recording import Recording
from gpsbl.io.samples import INT24, Interleaved
from gpsbl.io.stamps import Stamp

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
_COMPONENTS: dict[tuple[int, int], Any] = {
    (_PCM, 8): "u1",
    (_PCM, 16): "<i2",
    (_PCM, 24): INT24,
    (_PCM, 32): "<i4",
    (_FLOAT, 32): "<f4",
    (_FLOAT, 64): "<f8",
}
_UNKNOWN_SIZES = (0, 0xFFFFFFFF)
_MAX_CHUNKS = 1000
# The auxi chunk counts whole milliseconds.
_TIME_ROUNDING = 1e-3


def is_wav(start: bytes) -> bool:
    """Tell a WAV file by its first bytes."""
    return start[:4] in (b"RIFF", b"RF64", b"BW64") and start[8:12] == b"WAVE"


def open_wav(file: Path) -> Recording:
    """Open a file with two channels for each antenna."""
    with file.open("rb") as stream, damage_named(file, "WAV file"):
        chunks, offset, promised = _chunks(stream)
        code, channels, rate, _, _, bits = struct.unpack_from("<HHIIHH", chunks[b"fmt "])
        if code == _EXTENSIBLE:
            (code,) = struct.unpack_from("<H", chunks[b"fmt "], 24)
    if (code, bits) not in _COMPONENTS:
        raise ValueError(
            f"{file} is a WAV file of format {code} with {bits} bits; expected PCM or float samples"
        )
    if channels % 2 or not channels:
        raise ValueError(
            f"{file} holds real-valued samples in {channels} channel(s); expected two channels, "
            "I and Q, for each antenna"
        )
    component = np.dtype(_COMPONENTS[code, bits])
    held, notes = file.stat().st_size - offset, []
    if promised is None or promised > held:
        notes.append(f"{file} was not closed, or is cut short; it is read to its end")
    elif held - promised >= 1 << 32:  # The size has 32 bits, and some writers let it wrap.
        promised = None
        notes.append(f"{file} is longer than its header can say; it is read to its end")
    samples = min(held, promised or held) // (channels * component.itemsize)
    first = _stamp(chunks.get(b"auxi", b""))
    return Recording(
        name=str(file),
        antennas=channels // 2,
        samples=samples,
        _read=Interleaved(file, component, channels // 2, offsets=(offset,)),
        sample_rate=float(rate) or None,
        files=(file,),
        notes=tuple(notes),
        _first=first,
        _end=first.after(samples, rate),
    )


def _chunks(stream: BinaryIO) -> tuple[dict[bytes, bytes], int, int | None]:
    """Return the start of each chunk before the samples, and the samples' offset and bytes."""
    chunks: dict[bytes, bytes] = {}
    place = 12
    for _ in range(_MAX_CHUNKS):
        stream.seek(place)
        if len(head := stream.read(8)) < 8:
            break
        name, size = struct.unpack("<4sI", head)
        if name == b"data" and b"fmt " in chunks:
            if b"ds64" in chunks:
                (size,) = struct.unpack_from("<Q", chunks[b"ds64"], 8)
            return chunks, place + 8, None if size in _UNKNOWN_SIZES else size
        chunks[name] = stream.read(min(size, 64))
        place += 8 + size + size % 2
    raise ValueError("it lacks its format or its samples")


def _stamp(auxi: bytes) -> Stamp:
    """Read two Windows times, of the start and the stop, and then the carrier."""
    try:
        year, month, _, day, hour, minute, second, ms, carrier = struct.unpack_from("<8H16xI", auxi)
        start = datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except (struct.error, ValueError):  # There is none, or it holds some program's XML.
        return Stamp()
    time = int(start.timestamp()) + Fraction(ms, 1000)
    return Stamp(time=time, frequency=carrier or None, rounding=_TIME_ROUNDING)
