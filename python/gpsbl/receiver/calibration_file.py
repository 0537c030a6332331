"""The calibration file: a CSV table of antenna, gain in dB and phase in degrees."""

import re

import numpy as np

from gpsbl.checks import Array
from gpsbl.files.disk import PathLike, atomic_output, check_version
from gpsbl.files.table_rows import holds_data, units_below
from gpsbl.files.text import Row, parse_number, printable, read_rows

FORMAT_VERSION = 1
_COLUMNS = ("antenna", "gain_db", "phase_deg")
# Matched against a heading's letters alone, so that "Gain (dB)" is as good as "gain_db".
# Each column takes the first of its patterns that any heading has.
_HEADINGS = (("antenna",), ("gaindb", "gain"), ("phasedeg(rees?)?", "phaserad(ians?)?", "phase"))
# The units that a gain and a phase may have, and their factors to dB and to degrees.
_UNITS = ({"db": 1.0}, {"deg": 1.0, "rad": 180 / np.pi})
_LIMITS = (1e6, 200, 3600)


def write_gains(path: PathLike, gains: Array, overwrite: bool) -> None:
    """Write complex gains."""
    table = zip(20 * np.log10(np.abs(gains)), np.degrees(np.angle(gains)), strict=True)
    lines = [f"# gr-gpsbl calibration format version {FORMAT_VERSION}", ",".join(_COLUMNS)]
    lines += [f"{index},{level:z.6f},{phase:z.5f}" for index, (level, phase) in enumerate(table)]
    with atomic_output(path, overwrite) as scratch:
        scratch.write_text("\n".join(lines) + "\n", encoding="utf-8")


def read_gains(path: PathLike) -> Array:
    """Return the complex gains in a file, in the order of the antennas' numbers."""
    what = f"calibration file {path}"
    rows = read_rows(path, "calibration file")
    for row in rows:
        if stated := re.search(
            r"calibration format version\W+(\d{1,9})", " ".join(row.cells), re.I
        ):
            check_version(what, int(stated[1]), FORMAT_VERSION)
    header, columns = _find_header(rows, what)
    units, body = units_below(header, rows[rows.index(header) + 1 :], columns[1:], f"{what}, ")
    factors = [_factor(index, header, units, columns[index], what) for index in (1, 2)]
    body = [row for row in body if holds_data(row, header)]
    if not body:
        raise ValueError(f"{what} has no rows below its headings; expected one per antenna")
    table = np.array([_numbers(row, header, columns, what) for row in body])
    numbers, level, phase = (table[np.argsort(table[:, 0])] * [1, *factors]).T
    expected = np.arange(len(body)) + (numbers[0] == 1)
    if (wrong := np.flatnonzero(numbers != expected)).size:
        raise ValueError(
            f"{what} lists antenna {numbers[wrong[0]]:g} where {expected[wrong[0]]} is due; "
            "expected each antenna once, counted from 0 or from 1"
        )
    return 10 ** (level / 20) * np.exp(1j * np.radians(phase))


def _letters(cell: str) -> str:
    return re.sub("[^a-z]", "", re.sub("[°º]", "deg", cell.lower()))


def _places(patterns: tuple[str, ...], names: list[str]) -> list[int]:
    matches = ([i for i, name in enumerate(names) if re.fullmatch(p, name)] for p in patterns)
    return next(filter(None, matches), [])


def _find_header(rows: list[Row], what: str) -> tuple[Row, list[int]]:
    for row in rows:
        names = [_letters(cell) for cell in row.cells]
        found = [_places(patterns, names) for patterns in _HEADINGS]
        if all(found):
            if any(len(places) > 1 for places in found):
                raise ValueError(f"{what}, line {row.line}, repeats a heading; expected each once")
            return row, [places[0] for places in found]
    raise ValueError(f"{what} has no row with the headings {', '.join(_COLUMNS)}")


def _factor(index: int, header: Row, units: list[str], column: int, what: str) -> float:
    """Return that of the gain's or the phase's unit, which its heading or a row of units states."""
    title, known = header.cells[column], _UNITS[index - 1]
    in_title = re.search("db|deg|rad", _letters(title))
    below = re.sub("^in(?=.)|(?<=deg)rees?$|(?<=rad)ians?$", "", _letters(units[column]))
    below = below or units[column]
    stated = {in_title[0] if in_title else "", below} - {""}
    if len(stated) == 1 and (unit := stated.pop()) in known:
        return known[unit]
    under = f"the unit {printable(units[column], 40)!r}" if units[column] else "no unit"
    raise ValueError(
        f"{what}, line {header.line}, has the heading {printable(title, 40)!r} with {under} below "
        f"it; expected one unit: {'dB' if index == 1 else 'deg or rad'}"
    )


def _numbers(row: Row, header: Row, columns: list[int], what: str) -> list[float]:
    if any(row.cells[len(header.cells) :]):
        raise ValueError(
            f"{what}, line {row.line}, has more cells than there are headings; "
            "with decimal commas, separate the cells by semicolons"
        )
    values = []
    for name, column, limit in zip(_COLUMNS, columns, _LIMITS, strict=True):
        cell = row.cells[column] if column < len(row.cells) else ""
        value = parse_number(cell)
        if value is None or abs(value) > limit:
            raise ValueError(
                f"{what}, line {row.line}: {name} is {printable(cell, 40)!r}; "
                f"expected a number from {-limit:g} to {limit:g}"
            )
        values.append(value)
    return values
