"""Demodulated OFDM symbols in .npy, .npz and .mat files, whose axes have no names."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from gpsbl.axes import Axes, axis_names, described, in_order
from gpsbl.checks import Array
from gpsbl.files.arrays import ARRAY_SUFFIXES, open_array, split_variable
from gpsbl.files.limits import MAX_ANTENNAS, check_size
from gpsbl.files.stored_array import StoredArray
from gpsbl.model.srs import SLOT_SYMBOLS

AXES = ("slots", "antennas", "symbols", "subcarriers")
# NumPy's usual orders, and those of MATLAB's 5G Toolbox, which drops a last axis of one antenna.
USUAL = (AXES, AXES[1:], AXES[2:], AXES[::-1], AXES[:0:-1], AXES[:1:-1])


@dataclass(frozen=True)
class ResourceGrid:
    """Slots after the FFT. The axis of symbols may hold several, one after another."""

    name: str
    axes: Axes
    array: StoredArray

    def size(self, axis: str) -> int:
        """Return an axis's length, which is 1 if it is left out."""
        return self.array.shape[self.axes.index(axis)] if axis in self.axes else 1

    def __str__(self) -> str:
        return described(self.axes, self.array.shape)

    def read(self, slot: int, first: int, count: int) -> Array:
        """Return (antennas, count, subcarriers) from the `first` symbol of a slot on."""
        part = {"slots": slice(slot, slot + 1), "symbols": slice(first, first + count)}
        values = self.array[tuple(part.get(axis, slice(None)) for axis in self.axes)]
        return in_order(values, self.axes, AXES)[0]

    def __iter__(self) -> Iterator[Array]:
        """Yield each slot as (antennas, 14, subcarriers)."""
        for slot in range(self.size("slots")):
            for first in range(0, self.size("symbols"), SLOT_SYMBOLS):
                yield self.read(slot, first, SLOT_SYMBOLS)


def open_grid_array(name: str, axes: str | None) -> tuple[StoredArray, Axes | None] | None:
    """Return a file's array and its named axes, or None if its name or those mean samples."""
    named = None if axes is None else axis_names(axes)
    is_array = Path(split_variable(name)[0]).suffix.lower() in ARRAY_SUFFIXES
    if not is_array or (named is not None and "samples" in named) or set(name) & set("*?"):
        return None
    if named is not None:
        named = tuple("slots" if axis == "frames" else axis for axis in named)
        if not {"subcarriers"} <= set(named) <= set(AXES) or len({*named}) < len(named):
            raise ValueError(
                f"axes is {axes!r}; expected some of {', '.join(AXES)}, each once and with "
                "subcarriers among them, or some of frames, antennas and samples"
            )
    usual_names = ("y", "grid", "rxGrid", "samples", "iq", "rx", "data")
    return open_array(name, "recording", usual_names), named


def readings(name: str, array: StoredArray, orders: Sequence[Axes]) -> list[ResourceGrid]:
    """Return the array in each of the orders that has as many axes."""
    return [ResourceGrid(name, order, array) for order in orders if len(order) == len(array.shape)]


def the_one(fitting: Sequence[ResourceGrid]) -> ResourceGrid:
    """Return the only reading that fits, if it holds what a resource grid does."""
    grid = fitting[0]
    if len(fitting) > 1:
        raise ValueError(
            f"{grid.name} may be {' or '.join(map(str, fitting))}; say which, as in --axes "
            + ",".join(grid.axes)
        )
    if grid.array[(slice(1),) * len(grid.axes)].dtype.kind != "c":
        raise ValueError(f"{grid.name} holds real values; expected a complex resource grid")
    check_size(grid.name, grid.size("antennas"), MAX_ANTENNAS, "antennas")
    return grid


def open_resource_grid(
    name: str, fits: Callable[[int], bool], antennas: int | None = None, axes: str | None = None
) -> ResourceGrid | None:
    """Return the slots in a file, or None if it may hold samples instead.

    `fits` tells whether the users can lie on so many subcarriers. That, `antennas` and the 14
    symbols of a slot tell the axes apart, unless `axes` names them.
    """
    if (opened := open_grid_array(name, axes)) is None:
        return None
    array, named = opened
    if fitting := [
        grid
        for grid in readings(name, array, [named] if named else USUAL)
        if grid.size("symbols") % SLOT_SYMBOLS == 0
        and fits(grid.size("subcarriers"))
        and antennas in (None, grid.size("antennas"))
    ]:
        return the_one(fitting)
    shape = array.shape
    if named or len(shape) > 3 or (len(shape) == 3 and shape[1] == SLOT_SYMBOLS):
        raise ValueError(
            f"{name} has shape {shape}; expected ({', '.join(named or AXES[-len(shape) :])})"
            f"{'' if named else ' or the reverse'}, with 14 symbols a slot, and the "
            "subcarriers of the users or of the whole carrier"
        )
    return None
