"""The pilots' resource elements in a file that is already demodulated, as frames to estimate."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpsbl.checks import Array
from gpsbl.files.arrays import split_variable
from gpsbl.io.framing import Batch, frames_at
from gpsbl.io.recording import Recording
from gpsbl.io.resource_grids import USUAL, ResourceGrid, open_grid_array, readings, the_one
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.model.srs import SLOT_SYMBOLS

# One pilot symbol needs no axis. Three axes in MATLAB's order always have symbols among them.
_WITHOUT_SYMBOLS = (
    ("slots", "antennas", "subcarriers"),
    ("antennas", "subcarriers"),
    ("subcarriers", "antennas"),
    ("subcarriers",),
)


@dataclass(frozen=True, kw_only=True)
class PilotSymbols(Recording):
    """Frames of S·F resource elements, back to back, in the place of samples.

    Attributes:
        source: The resource grid that they are taken from.
    """

    source: ResourceGrid

    def batches(self) -> Iterator[Batch]:
        """Yield the frames, each with its number as its start."""
        length = self.frame_length or 1
        for batch in frames_at(self, length, self.frame_starts(length)):
            numbers = [start // length for start in batch.facts["frame_start"]]
            yield batch._replace(facts={"frame_start": numbers})


def open_pilot_symbols(
    name: str,
    grid: OfdmGrid,
    *,
    antennas: int | None = None,
    axes: str | None = None,
    offset: int | None = None,
    period: int | None = None,
) -> PilotSymbols | None:
    """Return the frames of a resource grid in a file, or None if it may hold samples instead.

    The file has the grid's subcarriers, or a whole carrier with its centre in the middle. It has
    the pilot symbols alone, or with `offset` all symbols: the first pilot symbol is then the
    `offset`-th of each slot, and comes again every `period` symbols if that is given.
    """
    if (opened := open_grid_array(name, axes)) is None:
        return None
    array, named = opened
    shape = array.shape
    # A stack of samples has its frames or its antennas first.
    if not named and len(shape) < 4 and max(shape[-2:]) >= grid.length:
        return None
    orders = [named] if named else [*USUAL, *_WITHOUT_SYMBOLS]
    possible = [
        one
        for one in readings(name, array, orders)
        if _columns(grid, one.size("subcarriers")) is not None
        and antennas in (None, one.size("antennas"))
        and one.size("symbols") >= grid.symbols
    ]
    if not possible:
        if not named and len(shape) == 3 and shape[0] >= grid.length:
            return None
        order = f"({', '.join(named or USUAL[1])}){'' if named else ' or the reverse'}"
        raise ValueError(
            f"{name} has shape {shape}; expected {order}, with at least the grid's "
            f"{grid.symbols} pilot symbol(s), and its {len(grid.subcarriers)} subcarriers or a "
            "whole carrier's"
            + f". As samples it is too short for a frame of {grid.length}"
            * (not named)
        )
    source = the_one(_likeliest(possible, grid, offset is not None, bool(named or antennas)))
    rows, firsts = _rows(source, grid, offset, period)
    columns, length = _columns(grid, source.size("subcarriers")), grid.pilots[0].size

    def frame(number: int) -> Array:
        slot, index = divmod(number, len(firsts))
        values = source.read(slot, firsts[index], rows[-1] + 1)
        return values[:, rows][..., columns].reshape(-1, length)

    def read(start: int, stop: int) -> Array:
        values = np.hstack([frame(n) for n in range(start // length, -(-stop // length))])
        return values[:, start % length :][:, : stop - start]

    return PilotSymbols(
        name=name,
        antennas=source.size("antennas"),
        samples=source.size("slots") * len(firsts) * length,
        _read=read,
        frame_length=length,
        files=(Path(split_variable(name)[0]),),
        source=source,
    )


def _columns(grid: OfdmGrid, width: int) -> Array | None:
    """Return where the grid's subcarriers are among so many, if they can be."""
    if width == len(grid.subcarriers):
        return np.arange(width)
    columns = np.floor(grid.subcarriers).astype(int) + width // 2
    return columns if columns[0] >= 0 and columns[-1] < width <= grid.fft_size else None


def _likeliest(
    possible: list[ResourceGrid], grid: OfdmGrid, has_offset: bool, antennas_known: bool
) -> list[ResourceGrid]:
    """Prefer the grid's own sizes, but never take the symbols of whole slots for antennas."""

    def rank(one: ResourceGrid) -> tuple[bool, ...]:
        has_symbols, symbols = "symbols" in one.axes, one.size("symbols")
        whole_slots = symbols % SLOT_SYMBOLS == 0 and not antennas_known
        fits = has_symbols if has_offset else symbols == grid.symbols or whole_slots
        return fits, one.size("subcarriers") == len(grid.subcarriers), has_symbols

    best = max(map(rank, possible))
    return [one for one in possible if rank(one) == best]


def _rows(
    source: ResourceGrid, grid: OfdmGrid, offset: int | None, period: int | None
) -> tuple[Array, range]:
    """Return the pilot symbols' places from the first, and where frames begin in each slot."""
    symbols = source.size("symbols")
    if symbols == grid.symbols and not offset and period is None:
        return np.arange(symbols), range(1)
    if offset is None:
        raise ValueError(
            f"{source.name} is read as {source}, and the grid has {grid.symbols} pilot symbol(s); "
            "say with --offset which symbol is the first of those, counted from 0, and with "
            "--period after how many they come again. If the axes are others, name them with --axes"
        )
    steps = np.maximum(np.round(np.diff(grid.starts) / (grid.fft_size + grid.prefix)), 1)
    rows = np.r_[0, steps.cumsum()].astype(int)
    if offset + rows[-1] >= symbols or (period or symbols) <= rows[-1]:
        given = f"--offset is {offset}" + f" and --period is {period}" * bool(period)
        raise ValueError(
            f"{given}, but the pilots span {rows[-1] + 1} symbol(s), and {source.name} is {source}"
        )
    return rows, range(offset, symbols - rows[-1], period or symbols)
