"""SigMF's `spatial` extension: the order of the channels, their positions and their phase offsets.

Its positions are in metres, with the boresight along +x, +y to the left and +z up. Ours are in
wavelengths, with the boresight along +y and +x to the right.
"""

import bisect
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.io.recording import Point, Recording
from gpsbl.model import AntennaArray

GEOMETRY = "spatial:element_geometry"
_SPEED_OF_LIGHT = 299_792_458.0
# A carrier that moves by more than this share changes the bearings noticeably.
_SAME_WAVELENGTH = 1e-3


def element_points(geometry: Any, first: int | None, channels: int) -> tuple[Point | None, ...]:
    """Return the position of each of a dataset's channels, or () if there is no geometry.

    The geometry lists either those channels, or the whole array, of which they are a part from the
    `first` on.
    """
    if not geometry:
        return ()
    entries = geometry if isinstance(geometry, list) else [geometry]  # As MATLAB writes one.
    if len(entries) != channels:
        if first is None or first + channels > len(entries):
            place = "no spatial:channel_index" if first is None else f"channels from {first} on"
            raise ValueError(
                f"{GEOMETRY} lists {len(entries)} elements, and the dataset has {channels} "
                f"channel(s) with {place}; expected one for each channel, or the whole array's"
            )
        entries = entries[first : first + channels]
    return tuple(map(_point, entries))


def _point(entry: Any) -> Point | None:
    if isinstance(entry, dict) and entry.get("unknown"):
        return None
    point = entry.get("point") if isinstance(entry, dict) else entry
    if not isinstance(point, list) or len(point) != 3:
        raise ValueError(f'{GEOMETRY} has {entry!r}; expected {{"point": [x, y, z]}}, in metres')
    x, y, z = (check.number(f"a coordinate in {GEOMETRY}", value) for value in point)
    return x, y, z


def with_array(recording: Recording) -> Recording:
    """Return a whole recording with its elements' positions as its array, or a note on why not.

    An array or a combiner in this package's own extension comes first.
    """
    if not any(recording._points) or recording.receiver.keys() & {"array", "combiner"}:
        return recording
    try:
        array, notes = _array(recording)
    except ValueError as error:
        note = f"{GEOMETRY} is not used, since {error}; give the array yourself (--array)"
        return replace(recording, notes=(*recording.notes, note))
    receiver = {**recording.receiver, "array": array}
    return replace(recording, receiver=receiver, notes=(*recording.notes, *notes))


def _array(recording: Recording) -> tuple[AntennaArray, list[str]]:
    points, carrier = [point for point in recording._points if point], recording.carrier
    if len(points) < recording.antennas:
        raise ValueError(f"it places only {len(points)} of the {recording.antennas} channels")
    if not (carrier and 0 < carrier < np.inf):
        raise ValueError("there is no core:frequency to turn its metres into wavelengths")
    seen: Counter[Point] = Counter()
    polarizations = []
    for point in points:
        polarizations.append(seen[point])
        seen[point] += 1
    if max(polarizations) > 1:
        raise ValueError("more than two elements lie at one point")
    x, y, z = np.transpose(points) * carrier / _SPEED_OF_LIGHT
    notes = ["elements at one point are taken as two polarisations"] * max(polarizations)
    if abs((recording._end.frequency or carrier) / carrier - 1) > _SAME_WAVELENGTH:
        notes.append(f"the radio is retuned, and {GEOMETRY} is taken at {carrier / 1e6:g} MHz only")
    return AntennaArray(np.column_stack([-y, x, z]), polarizations), notes


def phase_offsets(captures: Sequence[Mapping[str, Any]]) -> list[float]:
    """Return each capture's, in degrees."""
    key = "spatial:phase_offset"
    return [check.number(key, capture.get(key) or 0) for capture in captures]


@dataclass(frozen=True)
class PhaseAligned:
    """Takes each capture's phase offset, in degrees, off the samples from its start on."""

    read: Callable[[int, int], Array]
    starts: Sequence[int]
    offsets: Sequence[float]

    def __call__(self, start: int, stop: int) -> Array:
        """Return (channels, stop − start)."""
        samples = np.array(self.read(start, stop))
        first = max(bisect.bisect_right(self.starts, start) - 1, 0)
        for index in range(first, bisect.bisect_left(self.starts, stop)):
            end = min([stop, *self.starts[index + 1 : index + 2]])
            own = slice(max(self.starts[index] - start, 0), end - start)
            samples[:, own] *= np.exp(-1j * np.radians(self.offsets[index]))
        return samples
