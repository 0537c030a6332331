"""The units of an amplifier table's columns. One that is not stated must show in the numbers."""

import itertools
import logging
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.files.text import parse_number, printable

_LOG = logging.getLogger(__name__)


class Level(NamedTuple):
    """A unit of level: dBm = per_decade·log10(value) + offset, or value + offset if it is in dB."""

    per_decade: int
    offset: float = 0.0


_DB, _POWER, _AMPLITUDE = Level(0), Level(10), Level(20)
_PREFIXES = {"k": 3, "": 0, "m": -3, "u": -6, "n": -9, "p": -12}
_VOLT_DBM = 10 * np.log10(1000 / 50)  # 1 V RMS into 50 Ω
_CRESTS = {"": 1, "rms": 1, "p": 2, "pk": 2, "pp": 8}
_LEVELS = {
    **dict.fromkeys(("db", "dbm", "dbfs"), _DB),
    **{f"db{p}w": Level(0, 30 + 10 * power) for p, power in _PREFIXES.items()},
    **{f"db{p}v": Level(0, _VOLT_DBM + 20 * power) for p, power in _PREFIXES.items()},
    **{f"{p}w": Level(10, 30 + 10 * power) for p, power in _PREFIXES.items()},
    **{
        f"{p}v{kind}": Level(20, _VOLT_DBM + 20 * power - 10 * np.log10(crest))
        for p, power in _PREFIXES.items()
        for kind, crest in _CRESTS.items()
    },
}
_ANGLES = {"deg": 1.0, "rad": 180 / np.pi, "mrad": 0.18 / np.pi}
_SPELLINGS = {
    "[µμ]|micro": "u",
    "milli": "m",
    "nano": "n",
    "kilo": "k",
    r"watts?\b": "w",
    r"volts?\b": "v",
    r"°|º|degrees?\b": " deg ",
    r"radians?\b": "rad",
    "_": " ",
    r"\b([kmunp])[ -]([wv])\b": r"\1\2",
    r"\bd (b[mwv]?)\b": r"d\1",
}
_RATIO = r"\b(lin|linear|ratio|mag|magnitude|abs|times|x|normali[sz]ed|a u)\b"
_IN_DB = {unit for unit in _LEVELS if unit.startswith("db")}
_LINEAR = ("lin", "linear", "ratio", "v v", "w w", "mw mw", "%")
# Weak signals come out 1 dB stronger for each dB that goes in. A reading must hold that so nearly,
_STRAIGHT = 0.25
# and any other reading must be this many times worse.
_MARGIN = 2.0
# The dB of output for each dB of input at the end of a sweep that has reached saturation.
_SATURATED = (-0.05, 0.25)


@dataclass(frozen=True)
class Column:
    """One sweep's values under a title, with their lines and any units written in their cells."""

    title: str
    values: Array
    lines: Sequence[int]
    cell_units: frozenset[str]

    def unit(self, known: Sequence[str]) -> str | None:
        """Return the one known unit that the title and the cells state, if they state any."""
        stated = {word for word in words(self.title).split() if word in known} | self.cell_units
        # A bracket with a unit of another kind contradicts them too.
        brackets = map(words, re.findall(r"[(\[]([^()\[\]]+)[)\]]", self.title))
        stated |= {own for own in brackets if is_unit(own) or (stated & _IN_DB and own in _LINEAR)}
        if len(stated) > 1:
            raise self.refusal(f"has the units {' and '.join(sorted(stated))}", "one")
        if not stated <= set(known):
            raise self.refusal(f"has values in {min(stated)}", "a unit of that quantity")
        return min(stated, default=None)

    def says(self, pattern: str) -> bool:
        return re.search(pattern, words(self.title)) is not None

    def refusal(self, problem: str, expected: str) -> ValueError:
        return ValueError(
            f"the column {printable(self.title, 60)!r} {problem}; expected {expected}"
        )

    def in_db(self, unit: Level) -> Array:
        if not unit.per_decade:
            return self.values + unit.offset
        if self.values.min() <= 0:
            raise ValueError(
                f"line {self.lines[int(self.values.argmin())]} has {self.values.min():g} under "
                f"{printable(self.title, 60)!r}; expected a value above 0"
            )
        return unit.per_decade * np.log10(self.values) + unit.offset


def words(title: str) -> str:
    """Return "RFInputPower_dBm" as "rf input power dbm", and "Pin (µWatt)" as "pin uw"."""
    for spelling, short in _SPELLINGS.items():
        title = re.sub(spelling, short, title, flags=re.IGNORECASE)
    glued = "(?i)db[mu]?[wv](?![a-z])|dbfs|dbm|[mu]w|[mu]?v(?:rms|pp|pk)|[kmg]hz"
    title = re.sub(glued, lambda unit: f" {unit[0].lower()} ", title)
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", title)
    return " ".join(re.findall(r"[a-z0-9]+|%", spaced.lower()))


def is_unit(cell: str) -> bool:
    """Tell whether a cell holds a unit alone, as in a row of units."""
    return words(cell) in _LEVELS or words(cell) in _ANGLES


def in_volts(title: str) -> bool:
    """Tell whether a title is that of a voltage, which may be the signal's or the supply's."""
    units = (_LEVELS.get(word) for word in words(title).split())
    return "voltage" in words(title) or any(unit and unit.per_decade == 20 for unit in units)


def split_unit(cell: str) -> tuple[float | None, str | None]:
    """Return the number in a cell such as "-3 dBm", and its unit if it has one."""
    if (parts := re.fullmatch(r"(.*\d\.?)\s*([^\d\s.]{1,12})", cell[:100])) and is_unit(parts[2]):
        return parse_number(parts[1]), words(parts[2])
    return parse_number(cell), None


def levels_dbm(*columns: Column) -> list[Array]:
    """Return the input, and the output if given, in dBm or in dB from the table's own reference."""
    units = [_level_unit(column) for column in columns]
    levels = [column.in_db(unit or _DB) for column, unit in zip(columns, units, strict=True)]
    unstated = [index for index, unit in enumerate(units) if unit is None]
    if unstated and not _shows_db(levels, unstated):
        raise columns[unstated[0]].refusal(
            "has no unit, and its numbers do not show one",
            "a unit in its title, such as (dBm), (mW) or (V)",
        )
    return levels


def _level_unit(column: Column) -> Level | None:
    if unit := column.unit(list(_LEVELS)):
        return _LEVELS[unit]
    ratio = column.says(_RATIO)
    bracket = re.search(r"[(\[]([^\d()\[\]]+)[)\]]", column.title)
    if bracket and not re.search(_RATIO, words(bracket[1])):
        raise column.refusal("has no known unit", "dBm, dBW, dB, dBV, W, mW, µW, V, mV or the like")
    if column.says(r"\b(voltage|v ?in|v ?out)\b"):
        return _AMPLITUDE
    if column.says(r"\b(amplitude|magnitude|envelope)\b"):
        # Spectrum analysers call a level in dBm an amplitude.
        return _AMPLITUDE if column.values.min() >= 0 else None
    return _POWER if ratio and column.says(r"\b(power|p ?in|p ?out)\b") else None


def _shows_db(levels: list[Array], unstated: list[int]) -> bool:
    """Tell whether the columns without a unit can only be in dB."""
    doubtful = [index for index in unstated if levels[index].min() >= 0]
    if not doubtful or len(levels) == 1:
        return not doubtful

    def curvature(units: Sequence[Level]) -> float:
        """Return how far the gain of the weaker half strays, over that half's span."""
        read = list(levels)
        with np.errstate(divide="ignore"):
            for index, unit in zip(doubtful, units, strict=True):
                if unit.per_decade:
                    read[index] = unit.per_decade * np.log10(levels[index])
        points = np.unique(np.array(read)[:, np.isfinite(read).all(axis=0)], axis=1)
        weak, out = points[:, : max(2, (points.shape[1] + 1) // 2)]
        return float(np.ptp(out - weak) / np.ptp(weak)) if len(set(weak)) > 1 else np.inf

    in_db, *others = map(
        curvature, itertools.product((_DB, _POWER, _AMPLITUDE), repeat=len(doubtful))
    )
    return in_db < _STRAIGHT and _MARGIN * in_db < min(others)


def gain_db(column: Column, input_dbm: Array) -> Array:
    """Return a gain in dB."""
    if column.says(r"\bdb\b") or column.cell_units == {"db"}:
        column.unit(["db"])  # Refuses a second one.
        return column.values
    if column.says(r"\b(m?w) \1\b") or (column.says(_RATIO) and column.says(r"\bpower\b")):
        return column.in_db(_POWER)
    of_voltage = column.says(r"\b(voltage|amplitude|s21)\b")
    if column.says(r"\bv v\b") or (column.says(_RATIO) and of_voltage):
        return column.in_db(_AMPLITUDE)
    if column.says(_RATIO):
        # Taken for a ratio of voltages, a ratio of powers would make a saturated output fall.
        gain = column.in_db(_AMPLITUDE)
        below, top = np.argsort(input_dbm)[-2:]
        step = input_dbm[top] - input_dbm[below]
        if step and _SATURATED[0] < 1 + (gain[top] - gain[below]) / step < _SATURATED[1]:
            _LOG.warning(
                "%r is read as a ratio of voltages, since the output then ends in saturation; "
                "write (V/V) or (W/W) in the title to settle it",
                printable(column.title, 60),
            )
            return gain
        raise column.refusal("may be a ratio of voltages or of powers", "(V/V) or (W/W) in it")
    if column.values.min() < 0:
        return column.values
    raise column.refusal("has no known unit", "(dB), (V/V) or (W/W) in its title")


def phase_deg(column: Column) -> Array:
    """Return a phase in degrees."""
    if column.says(r"\b(deg|rad) (per )?db\b"):
        raise column.refusal("is a slope", "the phase itself, in (deg) or (rad)")
    if unit := column.unit(list(_ANGLES)):
        return column.values * _ANGLES[unit]
    if np.ptp(column.values) == 0 or np.abs(column.values).max() > 2 * np.pi:
        return column.values
    raise column.refusal("may be in degrees or in radians", "(deg) or (rad) in its title")
