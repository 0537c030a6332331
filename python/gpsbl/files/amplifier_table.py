"""Power sweeps of an amplifier, from CSV files as instruments and spreadsheets save them."""

import re
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files import amplifier_units as units
from gpsbl.files.amplifier_units import Column, split_unit, words
from gpsbl.files.disk import PathLike
from gpsbl.files.table_rows import units_below
from gpsbl.files.text import Row, parse_number, printable, read_rows

_TITLES = {
    "input": r"\b([pv] ?in|p ?input|input|in|source|stimulus|drive)\b",
    "output": r"\b([pv] ?out|p ?output|output|out)\b",
    "gain": r"\b(gain|s21)\b",
    "phase": r"\b(phase|am ?pm|deg|m?rad)\b",
}
_OTHER_QUANTITY = re.compile(
    r"\b(dc|supply|currents?|ma|[kmg]?hz|freq\w*|loss|vswr|reflected|efficiency"
    r"|pae|ip3|p1 ?db|compression|back ?off|atten\w*|temp\w*|time)\b|%"
)
_NO_VALUE = ("", "-", "--", "nan", "na", "n/a", "#n/a")
_MIN_POINTS = 3


@dataclass(frozen=True)
class AmplifierTable:
    """One power sweep, in the order of rising input.

    Attributes:
        input_dbm: The input powers. Volts count as into 50 Ω, and levels in dB, dBFS or as plain
            amplitudes keep the table's own reference.
        output_dbm: The output power for each.
        phase_deg: The output phase for each, or None if the file has none.
    """

    input_dbm: Array
    output_dbm: Array
    phase_deg: Array | None = None


@dataclass(frozen=True)
class _Sweep:
    table: AmplifierTable
    rows: list[Row]
    settings: dict[str, str]


def load_amplifier_table(path: PathLike, sweep: int | None = None) -> AmplifierTable:
    """Read a power sweep from a CSV file, finding its columns by their titles.

    Args:
        path: A table with columns for input power and for output power or gain; phase is optional.
        sweep: Which one to take if the file holds several, counted from 1.

    Raises:
        ValueError: The file is no such table, or it holds several sweeps and none was chosen. The
            message then lists them.
    """
    rows = read_rows(path, "amplifier table")
    try:
        sweeps = _sweeps(rows)
    except ValueError as error:
        raise ValueError(f"amplifier table {path}: {error}") from None
    if sweep is None and len(sweeps) == 1:
        return sweeps[0].table
    if sweep is not None and check.integer("sweep", sweep, 1) <= len(sweeps):
        return sweeps[sweep - 1].table
    problem = "choose one" if sweep is None else f"there is no sweep {sweep}; choose one"
    raise ValueError(
        f"amplifier table {path} holds {len(sweeps)} sweep{'s' * (len(sweeps) > 1)}; {problem} "
        f"by its number (the setting amplifier_sweep):\n{_listing(sweeps)}"
    )


def _listing(sweeps: list[_Sweep]) -> str:
    """Describe each sweep by the settings that tell it from the others."""
    titles = dict.fromkeys(title for sweep in sweeps for title in sweep.settings)
    telling = [t for t in titles if len({sweep.settings.get(t) for sweep in sweeps}) > 1][:4]
    lines = []
    for number, sweep in enumerate(sweeps[:100], 1):
        level, own = sweep.table.input_dbm, sweep.settings
        facts = [printable(f"{t} {own[t]}".strip(), 60) for t in telling if t in own]
        facts.append(f"input {level[0]:.1f} to {level[-1]:.1f} dBm")
        facts.append(f"lines {sweep.rows[0].line} to {sweep.rows[-1].line}")
        lines.append(f"  {number}: {', '.join(facts)}")
    return "\n".join(lines)


def _roles(titles: list[str]) -> dict[str, list[int]]:
    """Return the columns that each quantity may be in."""
    roles: dict[str, list[int]] = {}
    for column, title in enumerate(words(title[:200]) for title in titles):
        if _OTHER_QUANTITY.search(re.sub(r"[\d ]+[kmg]?hz\b", "", title)):
            continue
        # "Output phase" is a phase, and "Gain in dB" a gain.
        if role := next((r for r in reversed(_TITLES) if re.search(_TITLES[r], title)), None):
            roles.setdefault(role, []).append(column)
    # Beside a power at the input, a voltage at the input or the output is the supply's.
    volts = {column for column, title in enumerate(titles) if units.in_volts(title[:200])}
    if set(roles.get("input", [])) - volts:
        powers = {role: [c for c in roles[role] if c not in volts] for role in roles}
        roles["input"] = powers["input"]
        if powers.get("output") or "gain" in roles:
            roles["output"] = powers.get("output", [])
    return {role: columns for role, columns in roles.items() if columns}


def _is_header(row: Row) -> bool:
    if any(parse_number(cell) is not None for cell in row.cells):
        return False
    roles = _roles(row.cells)
    return "input" in roles and ("output" in roles or "gain" in roles)


def _sweeps(rows: list[Row]) -> list[_Sweep]:
    starts = [index for index, row in enumerate(rows) if _is_header(row)]
    if not starts:
        raise ValueError(_no_header(rows))
    sweeps = []
    for start, stop in pairwise([*starts, len(rows)]):
        sweeps += _sweeps_under(rows[start], rows[start + 1 : stop])
    if not sweeps:
        raise ValueError(f"no numbers follow the titles on line {rows[starts[0]].line}")
    return sweeps


def _no_header(rows: list[Row]) -> str:
    texts = [row for row in rows[:100] if all(parse_number(cell) is None for cell in row.cells)]
    seen = ""
    if texts:
        row = max(texts, key=lambda row: len(row.cells))
        seen = f" (line {row.line} has {printable(', '.join(row.cells))})"
    return (
        f"no row names the input and output columns{seen}; expected titles such as "
        "'Pin (dBm)' and 'Pout (dBm)' or 'Gain (dB)', and optionally 'Phase (deg)'"
    )


def _sweeps_under(header: Row, body: list[Row]) -> list[_Sweep]:
    with_units = [column for columns in _roles(header.cells).values() for column in columns]
    below, body = units_below(header, body, with_units)
    titles = [f"{t} ({unit})" if unit else t for t, unit in zip(header.cells, below, strict=True)]
    blank = [
        not any(row.cells[c] for row in body if c < len(row.cells)) for c in range(len(titles))
    ]
    roles = _roles(titles)
    roles["phase"] = [column for column in roles.get("phase", []) if not blank[column]]
    outputs = roles.get("output") or roles.get("gain", [])
    inputs, phases = roles.get("input", []), roles.get("phase", [])
    if len(inputs) not in (1, len(outputs)) or len(phases) not in (0, len(outputs)) or not outputs:
        found = ", ".join(printable(titles[column], 60) for column in inputs + outputs + phases)
        raise ValueError(
            f"line {header.line}: cannot tell which of these columns belong together: {found}; "
            "keep one input, one output and at most one phase"
        )
    sweeps = []
    for index, output in enumerate(outputs):  # Several outputs are sweeps side by side.
        columns = [inputs[index % len(inputs)], output, *phases[index : index + 1]]
        rows, values = _numbers(titles, body, columns)
        if not rows:
            continue
        for part in _runs(titles, rows, values[:, 0]):
            chosen = [rows[point] for point in part]
            settings = {"": titles[output]} | _constants(titles, chosen)
            _check_points(values[part], chosen)
            measured = [
                _column(titles[column], column, chosen, numbers)
                for column, numbers in zip(columns, values[part].T, strict=True)
            ]
            sweeps.append(_Sweep(_table(measured, "output" in roles), chosen, settings))
    return sweeps


def _numbers(titles: list[str], body: list[Row], columns: list[int]) -> tuple[list[Row], Array]:
    """Return the rows that hold a point, and its numbers. Notes and missing points are left out."""
    rows, values = [], []
    for row in body:
        cells = row.cells + [""] * (len(titles) - len(row.cells))
        numbers = [split_unit(cells[column])[0] for column in columns]
        note = numbers[0] is None and numbers[1] is None
        if note or _is_summary(cells[0]) or cells[columns[1]].lower() in _NO_VALUE:
            continue
        if any(cells[len(titles) :]):
            raise ValueError(
                f"line {row.line} has {len(cells)} cells under {len(titles)} titles; "
                "with decimal commas, separate the cells by semicolons"
            )
        for column, number in zip(columns, numbers, strict=True):
            if number is None or abs(number) > 1e9:
                raise ValueError(
                    f"line {row.line} has {printable(cells[column], 40)!r} under "
                    f"{printable(titles[column], 60)!r}; expected a measured number"
                )
        rows.append(Row(row.line, cells))
        values.append(numbers)
    for column in columns:
        commas = [
            row for row in rows if re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", row.cells[column])
        ]
        if commas and any("." in row.cells[column] for row in rows):
            raise ValueError(
                f"line {commas[0].line} has {commas[0].cells[column]!r} among numbers with decimal "
                "points; expected one decimal mark, and no separator of thousands"
            )
    return rows, np.array(values, dtype=float)


def _is_summary(cell: str) -> bool:
    return bool(
        re.match(
            r"#(?![A-Z0/]+[!?]$)|[!%]|//|(total|sum|mean|average|min|max)\b", cell, re.IGNORECASE
        )
    )


def _runs(titles: list[str], rows: list[Row], level: Array) -> list[list[int]]:
    """Split points into sweeps: by frequency, then wherever the input turns or starts over."""
    groups = [list(range(len(rows)))]
    for column, title in enumerate(titles):
        if re.search(r"\bfreq", words(title)):
            groups = [part for group in groups for part in _by_setting(rows, group, column)]
    runs = []
    for group in groups:
        parts = _monotonic(group, level)
        if not all(_is_sweep(level[part]) for part in parts):
            # Either sweeps take turns, and some column tells them apart, or there is no order.
            splits = (_by_setting(rows, group, column) for column in range(len(titles)))
            fitting = (split for split in splits if all(_is_sweep(level[part]) for part in split))
            long = min(map(len, parts)) >= _MIN_POINTS
            parts = min(fitting, key=len, default=parts if long else [group])
        runs += parts
    return sorted(runs)


def _is_sweep(level: Array) -> bool:
    steps = np.diff(level)
    return len(level) >= _MIN_POINTS and bool((steps > 0).all() or (steps < 0).all())


def _by_setting(rows: list[Row], points: list[int], column: int) -> list[list[int]]:
    """Group points by a column, unless it has too many values for a setting."""
    groups: dict[float | str, list[int]] = {}
    for point in points:
        cell = rows[point].cells[column]
        number = parse_number(cell)
        groups.setdefault(cell if number is None else number, []).append(point)
    return list(groups.values()) if len(groups) * _MIN_POINTS <= len(points) else [points]


def _monotonic(points: list[int], level: Array) -> list[list[int]]:
    steps = np.sign(np.diff(level[points])).tolist()
    runs, direction = [points[:1]], 0
    for point, step, following in zip(points[1:], steps, [*steps[1:], 0], strict=False):
        # A sweep up and back down may measure its top twice.
        if (step or following) * direction < 0:
            runs.append([point])
            direction = 0
        else:
            runs[-1].append(point)
            direction = direction or step
    return runs


def _constants(titles: list[str], rows: list[Row]) -> dict[str, str]:
    columns = zip(titles, zip(*(row.cells for row in rows), strict=False), strict=False)
    return {title: cells[0] for title, cells in columns if title and len(set(cells)) == 1}


def _check_points(values: Array, rows: list[Row]) -> None:
    where = f"lines {rows[0].line} to {rows[-1].line}"
    points = np.unique(values, axis=0)
    if len(points) < _MIN_POINTS:
        raise ValueError(f"{where} hold {len(points)} points; expected at least {_MIN_POINTS}")
    if (repeats := np.flatnonzero(np.diff(points[:, 0]) == 0)).size:
        raise ValueError(
            f"{where} give several outputs for the input {points[repeats[0], 0]:g}; expected "
            "each sweep's rows together, in the order of their input"
        )


def _column(title: str, index: int, rows: list[Row], values: Array) -> Column:
    written = frozenset(filter(None, (split_unit(row.cells[index])[1] for row in rows)))
    return Column(title, values, [row.line for row in rows], written)


def _table(columns: list[Column], has_output: bool) -> AmplifierTable:
    """Convert the input, the output or the gain, and the phase if there is one."""
    if has_output:
        level, output = units.levels_dbm(*columns[:2])
    else:
        (level,) = units.levels_dbm(columns[0])
        output = level + units.gain_db(columns[1], level)
    points = np.unique([level, output, *map(units.phase_deg, columns[2:])], axis=1)
    return AmplifierTable(*points.copy())
