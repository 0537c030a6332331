"""The array file: a CSV table of each antenna's position in wavelengths, and its polarisation."""

import re

import numpy as np

from gpsbl.checks import Array
from gpsbl.files.disk import PathLike, check_version
from gpsbl.files.limits import MAX_ANTENNAS, check_size
from gpsbl.files.table_rows import holds_data, units_below
from gpsbl.files.text import Row, parse_number, printable, read_rows

FORMAT_VERSION = 1
_AXES = ("x", "y", "z")
# Matched against a heading's letters alone, so that "X (wavelengths)" is as good as "x".
_HEADINGS = {
    **{axis: rf"(?:pos(?:ition)?)?{axis}(?:pos(?:ition)?)?(?:in)?(?P<unit>.*)" for axis in _AXES},
    "antenna": r"(?:ant(?:enna)?|element|index|channel)(?:no|number|index|id)?",
    "polarization": r"pol(?:ari[sz]ations?)?",
}
_WAVELENGTHS = r"|λ|wl|lambdas?|wavelengths?"
_LENGTHS = r"[mc]?m|(?:milli|centi)?met(?:er|re)s?|inch(?:es)?|ft|feet"


def read_positions(path: PathLike) -> tuple[Array, Array | None]:
    """Return the positions (M, 3) in a file, and the polarisations (M,) if it has them.

    Antennas come in the order of the column "antenna", or without one in that of the rows.
    """
    what = f"array file {path}"
    rows = read_rows(path, "array file")
    for row in rows:
        if stated := re.search(r"array format version\W+(\d{1,9})", " ".join(row.cells), re.I):
            check_version(what, int(stated[1]), FORMAT_VERSION)
    header, columns = _find_header(rows, what)
    axes = {columns[axis]: axis for axis in _AXES if axis in columns}
    units, body = units_below(header, rows[rows.index(header) + 1 :], list(axes), f"{what}, ")
    for column, axis in axes.items():
        if not re.fullmatch(f"(?:in)?(?:{_WAVELENGTHS})", _letters(units[column])):
            raise ValueError(
                f"{what} gives {axis} the unit {printable(units[column], 40)!r}; expected "
                "positions in wavelengths, so divide them by the wavelength"
            )
    body = [row for row in body if holds_data(row, header)]
    if not body:
        raise ValueError(f"{what} has no rows below its headings; expected one per antenna")
    check_size(what, len(body), MAX_ANTENNAS, "antennas")
    if wide := next((row for row in body if any(row.cells[len(header.cells) :])), None):
        raise ValueError(
            f"{what}, line {wide.line}, has more cells than there are headings; "
            "with decimal commas, separate the cells by semicolons"
        )
    table = {
        name: np.array([_number(row, name, column, what) for row in body])
        for name, column in columns.items()
    }
    order = _order(table.get("antenna", np.arange(len(body))), what)
    positions = np.column_stack([table.get(axis, np.zeros(len(body))) for axis in _AXES])
    return positions[order], table["polarization"][order] if "polarization" in table else None


def _find_header(rows: list[Row], what: str) -> tuple[Row, dict[str, int]]:
    for row in rows:
        found = [(name, i) for i, cell in enumerate(row.cells) if (name := _heading(cell))]
        columns = dict(found)
        if "length" in columns and sum(name in (*_AXES, "length") for name, _ in found) > 1:
            raise ValueError(
                f"{what}, line {row.line}, has the heading "
                f"{printable(row.cells[columns['length']], 40)!r}; expected positions in "
                "wavelengths, so divide them by the wavelength"
            )
        if len(columns.keys() & _AXES) > 1:
            if len(columns) < len(found):
                raise ValueError(f"{what}, line {row.line}, repeats a heading; expected each once")
            if "unclear" in columns:
                raise ValueError(
                    f"{what}, line {row.line}, has the heading "
                    f"{printable(row.cells[columns['unclear']], 40)!r}; expected x, y or z, in "
                    "wavelengths"
                )
            return row, columns
    raise ValueError(f"{what} has no row with the headings x, y and, if needed, z")


def _letters(cell: str) -> str:
    return re.sub("[^a-zλ°]", "", cell.lower())


def _heading(cell: str) -> str | None:
    """Return the column that a heading names; "length" or "unclear" for an axis in other units."""
    letters = _letters(cell)
    for name, pattern in _HEADINGS.items():
        if match := re.fullmatch(pattern, letters):
            if name not in _AXES or re.fullmatch(_WAVELENGTHS, match["unit"]):
                return name
            if re.fullmatch(_LENGTHS, match["unit"]):
                return "length"
            # To skip "z (furlongs)" as one skips "zone" would flatten the array in silence.
            return "unclear" if re.match(rf"{name}\s*[(\[/]", cell.lower()) else None
    return None


def _number(row: Row, name: str, column: int, what: str) -> float:
    cell = "".join(row.cells[column : column + 1])
    value = parse_number(cell)
    if value is None or (name == "polarization" and value not in (0, 1)):
        expected = "0 or 1" if name == "polarization" else "a number"
        raise ValueError(
            f"{what}, line {row.line}: {name} is {printable(cell, 40)!r}; expected {expected}"
        )
    return value


def _order(numbers: Array, what: str) -> Array:
    order = np.argsort(numbers)
    for due, number in enumerate(numbers[order], int(numbers.min() == 1)):
        if number != due:
            raise ValueError(
                f"{what} lists antenna {number:g} where {due} is due; "
                "expected each antenna once, counted from 0 or from 1"
            )
    return order
