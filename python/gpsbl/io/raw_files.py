"""Raw I/Q files, whose bytes are the only check on the datatype that they are said to have."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.io.recording import Recording
from gpsbl.io.samples import Interleaved, component_type

_BY_SUFFIX = {
    ".cs16": "ci16_le",
    ".sc16": "ci16_le",
    ".ci16": "ci16_le",
    ".cs8": "ci8",
    ".sc8": "ci8",
    ".cu8": "cu8",
    ".cf64": "cf64_le",
    ".fc64": "cf64_le",
}
_NOT_RAW = {
    b"RIFF": "a RIFF file, and not WAV",
    b"\x89PNG": "a picture",
    b"%PDF": "a PDF file",
    b"\x89HDF": "an HDF5 file",
    b"\x1f\x8b\x08": "compressed with gzip",
    b"\xfd7zXZ": "compressed with xz",
    b"PK\x03\x04": "a ZIP archive",
}
# What radios and programs write, as SigMF names it, and the type of an I or Q value.
_USUAL = {
    "cf32_le": "<f4",
    "ci16_le": "<i2",
    "ci8": "i1",
    "cu8": "u1",
    "cf64_le": "<f8",
    "ci32_le": "<i4",
    "cu16_le": "<u2",
    "cf32_be": ">f4",
    "ci16_be": ">i2",
}
# So many stretches of so many bytes are looked at. Fewer bytes than the third say too little.
_PROBES, _PROBE_BYTES, _LEAST_BYTES = 16, 2048, 512
# No signal has values whose squares overflow single precision, or subnormal ones. Integers that
# are read as floats give a quarter or more of those.
_HUGE, _MOST_ABSURD = 1e18, 0.05
# Bits a byte by which one datatype must describe the file more briefly than another.
_CLEARLY = 0.25


def open_raw(file: Path, start: bytes, channels: int, datatype: str | None) -> Recording:
    """Open a file of interleaved channels, whose first bytes are `start`."""
    kind = next((kind for mark, kind in _NOT_RAW.items() if start.startswith(mark)), None)
    if b"\n" in start and re.fullmatch(rb"(\xef\xbb\xbf)?[ -~\t\r\n]+", start):
        kind = "text"
    if kind and datatype is None:
        raise ValueError(
            f"{file} is {kind}; expected I/Q samples: SigMF, WAV, raw, .npy, .npz or .mat"
        )
    datatype = datatype or _BY_SUFFIX.get(file.suffix.lower(), "cf32_le")
    component = component_type(datatype, str(file))
    samples, rest = divmod(file.stat().st_size, 2 * channels * component.itemsize)
    note = f"{file} ends with {rest} bytes that make no whole sample of {channels} × {datatype}"
    return Recording(
        name=str(file),
        antennas=channels,
        samples=samples,
        _read=Interleaved(file, component, channels),
        files=(file,),
        notes=(*_doubts(file, datatype, component), *[note] * bool(rest)),
    )


def _doubts(file: Path, datatype: str, component: np.dtype[Any]) -> list[str]:
    """Return a note if another datatype is likelier, and refuse one that gives no signal."""
    if len(data := _probe(file)) < _LEAST_BYTES:
        return []
    with np.errstate(all="ignore"):
        bits = {name: _bits_a_byte(data.view(kind)) for name, kind in _USUAL.items()}
        own, absurd = _bits_a_byte(data.view(component)), _is_absurd(data.view(component))
    best = min(bits, key=bits.__getitem__)
    remedy = f"its bytes look like {best}, so try --datatype {best}"
    if absurd:
        if bits[best] > 8 - _CLEARLY:
            remedy = "give the recorder's own with --datatype, such as ci16_le, ci8 or cu8"
        raise ValueError(
            f"{file} does not hold {datatype}: read as that, it has values near the limits of "
            f"floating point; {remedy}"
        )
    return [f"{file} is read as {datatype}, but {remedy}"] * (bits[best] < own - _CLEARLY)


def _probe(file: Path) -> Array:
    """Return bytes from all over the file, in whole samples of any type, and without silence."""
    size = file.stat().st_size // 16 * 16
    step, data = max(size // _PROBES // 16 * 16, _PROBE_BYTES), b""
    with file.open("rb") as stream:
        for place in range(0, size, step):
            stream.seek(place)
            data += stream.read(min(_PROBE_BYTES, size - place))
    rows = np.frombuffer(data, np.uint8).reshape(-1, 16)
    return rows[rows.any(axis=1)].ravel()


def _is_absurd(values: Array) -> bool:
    if values.dtype.kind != "f":
        return False
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    absurd = (sizes > _HUGE) | (sizes < np.finfo(np.float32).tiny)
    return absurd.sum() > _MOST_ABSURD * len(values)


def _bits_a_byte(values: Array) -> float:
    """Return the description length of the values as rounded Gaussian noise, at most 8.

    The right datatype has the shortest: any other puts the noise of low bits into high ones.
    """
    if _is_absurd(values):
        return 8.0
    size = values.dtype.itemsize
    if values.dtype.kind == "f":
        values = values[np.isfinite(values) & (values != 0)]
        steps, levels = np.spacing(np.abs(values)).astype(float), values.astype(float)
        patterns = values.view(values.dtype.str.replace("f", "i")).astype(np.int64)
    else:
        patterns = values.astype(np.int64) - (values.dtype.kind == "u") * (1 << 8 * size - 1)
        steps, levels = np.ones(1), patterns.astype(float)
    if not levels.any():
        return 8.0
    # A converter of fewer bits may leave the lowest ones unused.
    used = int(np.bitwise_or.reduce(patterns))
    steps = steps * (used & -used)
    spread = math.sqrt(2 * math.pi * math.e * np.mean(levels**2))
    return min(float(np.mean(np.log2(spread / steps))) / size, 8.0)
