"""Recordings in .npy, .npz and .mat files, whose axes have no names."""

from pathlib import Path

from gpsbl.axes import Axes, axis_names, described, in_order
from gpsbl.checks import Array
from gpsbl.files.arrays import open_array
from gpsbl.files.stored_array import StoredArray
from gpsbl.io.recording import Recording

_ROWS, _COLUMNS = ("antennas", "samples"), ("samples", "antennas")
_FRAMES_FIRST, _FRAMES_LAST = ("frames", *_ROWS), (*_ROWS, "frames")
# An axis that is this many times longer than the other holds the samples.
_LONG = 8
# An axis that is longer than this is not taken for antennas unless the user says so.
_LIKELY_ANTENNAS = 1024


def open_samples(
    name: str, file: Path, antennas: int | None, length: int | None, axes: str | None
) -> Recording:
    """Open an array. `antennas` and the frames' `length` help to tell its axes, unless given."""
    array = open_array(name, "recording", ("y", "samples", "iq", "rx", "data"))
    shape = array.shape
    if not 1 <= len(shape) <= 3:
        raise ValueError(
            f"recording {name} has shape {shape}; expected (antennas, samples), "
            "(samples, antennas) or (frames, antennas, samples)"
        )
    if array[(slice(1),) * len(shape)].dtype.kind != "c":
        raise ValueError(f"{name} holds real-valued samples; expected complex I/Q samples")
    if axes is not None:
        readings, sure = [_named(axes, name, shape)], True
    elif len(shape) == 1:
        readings, sure = [("samples",)], True
    else:
        tell = _matrix_readings if len(shape) == 2 else _stack_readings
        readings, sure = tell(shape, antennas, length)
    if len(readings) > 1:
        counts = [shape[reading.index("antennas")] for reading in readings]
        settles = antennas is None and len(set(counts)) == len(counts)
        raise ValueError(
            f"{name} has shape {shape}, which may be "
            f"{' or '.join(described(reading, shape) for reading in readings)}; say which with "
            f"{'--antennas, or with ' * settles}--axes, as in --axes {','.join(readings[0])}"
        )
    (reading,) = readings
    sizes = {"frames": 1, "antennas": 1} | dict(zip(reading, shape, strict=True))
    size, total = sizes["samples"], sizes["frames"] * sizes["samples"]
    note = f"{name} is read as {described(reading, shape)}; if not, give --antennas or --axes"
    return Recording(
        name=name,
        antennas=sizes["antennas"],
        samples=total,
        _read=lambda start, stop: _read(array, reading, start, stop),
        gaps=() if size == length else tuple(range(size, total, size)),
        frame_length=size if size == length else None,
        files=(file,),
        notes=() if sure else (note,),
    )


def _named(axes: str, name: str, shape: tuple[int, ...]) -> Axes:
    names = axis_names(axes)
    known = set(names) & set(_FRAMES_FIRST)
    if "samples" not in known or not len(known) == len(names) == len(shape):
        raise ValueError(
            f"axes is {axes!r}, and {name} has shape {shape}; expected a name for each axis, out "
            "of frames, antennas and samples, each once and with samples among them"
            + ". A resource grid is read by `estimate --grid` and `decode`"
            * ("subcarriers" in names)
        )
    return names


def _matrix_readings(
    shape: tuple[int, ...], antennas: int | None, length: int | None
) -> tuple[list[Axes], bool]:
    """Return the likely orders of two axes, and whether a single one is beyond doubt."""
    rows, columns = shape
    if rows == columns:
        return [_ROWS], rows == 1
    if antennas in shape:
        return [_ROWS if antennas == rows else _COLUMNS], True
    if 1 in shape:
        return [_ROWS if rows == 1 else _COLUMNS], True
    if columns == length:
        return [_ROWS] if rows <= _LIKELY_ANTENNAS else [_ROWS, _COLUMNS], True
    if (rows == length and columns <= _LIKELY_ANTENNAS) or columns < rows < _LONG * columns:
        return [_ROWS, _COLUMNS], False
    return [_ROWS if rows < columns else _COLUMNS], max(shape) >= _LONG * min(shape)


def _stack_readings(
    shape: tuple[int, ...], antennas: int | None, length: int | None
) -> tuple[list[Axes], bool]:
    """The same for three axes, which NumPy and MATLAB each have a usual order for."""
    usual: list[Axes] = [_FRAMES_FIRST, _FRAMES_LAST]
    sizes = {r: dict(zip(r, shape, strict=True)) for r in usual}
    fitting = [r for r in sizes if antennas in (None, sizes[r]["antennas"])]
    if not fitting:
        if antennas == shape[2]:
            return [("frames", *_COLUMNS), ("samples", "frames", "antennas")], False
        return [_FRAMES_FIRST], True  # The caller says that the antennas are not as expected.
    if cut := [r for r in fitting if sizes[r]["samples"] == length]:
        return cut, antennas is not None or cut == [_FRAMES_FIRST]
    if shape[0] == length and length > 1 and _FRAMES_FIRST in fitting:
        return [(*_COLUMNS, "frames"), _FRAMES_FIRST], False
    fitting = [r for r in fitting if sizes[r]["samples"] >= (length or 1)] or fitting
    if len(fitting) > 1 and shape[1] <= shape[2]:
        return [_FRAMES_FIRST], False
    return fitting, True


def _read(array: StoredArray, axes: Axes, start: int, stop: int) -> Array:
    """Return (antennas, stop − start) of the frames laid end to end."""
    size = array.shape[axes.index("samples")]
    first, last = start // size, (stop - 1) // size
    within = slice(start - first * size, stop - first * size)
    index = {
        "frames": slice(first, last + 1),
        "antennas": slice(None),
        "samples": within if first == last else slice(None),
    }
    block = array[tuple(index[axis] for axis in axes)]
    block = in_order(block, axes, ("antennas", "frames", "samples"))
    samples = block.reshape(len(block), -1)
    return samples if first == last else samples[:, within]
