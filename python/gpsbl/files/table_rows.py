"""Which rows below a table's headings hold data, and which their units."""

import re
from collections.abc import Sequence

from gpsbl.files.text import Row, parse_number, printable

# Such as #DIV/0!, #NAME?, #N/A or #NV, in any language, or the ### of a narrow column: no comment.
_SPREADSHEET_ERROR = r"#(?:[¡¿]?[^\Wa-z][^\sa-z]*[!?]|N/?[A-Z]|#+)$"
# The units of any of the tables. Each reader judges whether one suits its column.
_UNIT = re.compile(
    r"(?:in )?(?:d ?b\w{0,2}|(?:[kmunpµμ]|milli|micro)?(?:w|watts?|v ?(?:rms|pp|pk|p)?|volts?)"
    r"|[vw]/[vw]|mw/mw|lin|linear|ratio|%|°|º|deg|degrees?|m?rad|radians?|[kmg]?hz"
    r"|λ|wl|lambdas?|wavelengths?|[mc]?m|(?:milli|centi)?met(?:er|re)s?|in|inch(?:es)?|ft|feet)\.?",
    re.IGNORECASE,
)
_NO_UNIT = ("", "-", "--", "–", "—", "#", "1", "n/a", "na", "none")


def units_below(
    header: Row, body: list[Row], columns: Sequence[int], where: str = ""
) -> tuple[list[str], list[Row]]:
    """Return each heading's unit, "" for none, and the body without its rows of units.

    Such a row comes before the first number. `columns` are those that a unit is expected for,
    which places the units of a row that spaces separate, since that has no empty cells.
    `where` begins an error's message.
    """
    units, unit_rows = [""] * len(header.cells), []
    for row in body:
        cells = row.cells
        if len(cells) == 1:
            cells = cells[0].lstrip("#!% ").split()
        stated = [re.sub(r"^[#(\[\s]+|[)\]\s]+$", "", cell) for cell in cells]
        stated = ["" if unit.lower() in _NO_UNIT else unit for unit in stated]
        if any(parse_number(unit) is not None for unit in stated):
            break
        known = [bool(_UNIT.fullmatch(unit)) for unit in stated if unit]
        # A line of words is a remark unless most are units. One "in" is no inch.
        words = len(row.cells) == 1 and (2 * sum(known) < len(known) or stated.count("in") == 1)
        if words or row.cells == header.cells or (known and not any(known)):
            continue
        if known and len(row.cells) == 1 and len(stated) != len(units):
            if len(known) != len(columns):
                raise ValueError(
                    f"{where}line {row.line} has the units {printable(row.cells[0], 60)!r}; "
                    "expected one under each heading, or - for none"
                )
            placed = dict(zip(sorted(columns), filter(None, stated), strict=True))
            stated = [placed.get(column, "") for column in range(len(units))]
        unit_rows.append(row.cells)
        for column, unit in enumerate(stated[: len(units)]):
            if unit and units[column] not in ("", unit):
                raise ValueError(f"{where}line {row.line} contradicts the row of units above it")
            units[column] = unit or units[column]
    return units, [row for row in body if row.cells not in unit_rows]


def holds_data(row: Row, header: Row) -> bool:
    """Tell rows of data from comments, repeated headings and footers of one cell."""
    first, *others = filter(None, row.cells)
    number_follows = bool(others) and parse_number(others[0]) is not None
    if re.match(_SPREADSHEET_ERROR, first) and (first.strip("#") or number_follows):
        return True
    if first.startswith("#") or row.cells == header.cells:
        return False
    return bool(others or re.match(r"[-+.,\d]", first))
