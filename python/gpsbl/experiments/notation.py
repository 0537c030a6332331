"""How values, ranges and methods are written on the command line and in sweep files."""

import re
from fractions import Fraction
from typing import Any

import numpy as np

from gpsbl.files.limits import check_size
from gpsbl.model import AntennaArray
from gpsbl.model.responses import load_wideband

MAX_POINTS = 10_000
# Those of the wideband scenario.
_OFDM_ANTENNAS = 64

_NUMBER = (
    r"[+-]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][+-]?\d{1,2})?|[+-]?\d{1,30}/[1-9]\d{0,29}"
)
_WORDS = {"none": None, "true": True, "false": False}


def split(text: str, separator: str = ",") -> list[str]:
    """Split at the separators that are outside square brackets."""
    parts, start, depth = [], 0, 0
    for index, character in enumerate(text):
        depth += (character == "[") - (character == "]")
        if character == separator and depth == 0:
            parts.append(text[start:index])
            start = index + 1
    return [part.strip() for part in (*parts, text[start:]) if part.strip()]


def parse_value(value: Any) -> Any:
    """Return what 12, 1/3, none, true, 8x8 or [0,1,3] stands for. Other text stays text."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return tuple(parse_value(item) for item in value)
    if not isinstance(value, str):
        return value
    text = value.strip().replace("−", "-")
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    if re.fullmatch(_NUMBER, text):
        return int(text) if text.lstrip("+-").isdigit() else float(Fraction(text))
    if sides := re.fullmatch(r"(\d{1,9}) *[x×] *(\d{1,9})", text):
        return int(sides[1]), int(sides[2])
    if re.fullmatch(r"\[[^][]*\]", text):
        return parse_value(split(text[1:-1]))
    return value.strip()


def antennas_of(array: Any) -> int | None:
    """Return how many antennas a value of `array` stands for, if it says."""
    match array:
        case (int(rows), int(columns)):
            return rows * columns
        case AntennaArray():
            return array.antennas
        case str() if set(array) & set(":./\\"):
            return AntennaArray.parse(array).antennas
    return None


def antennas_on_grid(channels: Any) -> int:
    """Return M on OFDM where neither it nor an array is given: that of any file of channels."""
    if isinstance(channels, str) and "." in channels:
        table = load_wideband(channels)
        gains = table[0] if isinstance(table, tuple) else table
        if gains.ndim > 2:
            return gains.shape[-2]
    return _OFDM_ANTENNAS


def parse_values(name: str, values: Any) -> tuple[Any, ...]:
    """Return the values in a list, or in text such as "0,12,30" or "-10:30:5"."""
    if isinstance(values, str):
        return tuple(value for part in split(values) for value in _expand(name, part))
    return parse_value(list(values) if np.iterable(values) else [values])


def _expand(name: str, text: str) -> list[Any]:
    """Return START:STOP:STEP with both ends, or else the one value."""
    parts = [part.strip().replace("−", "-") for part in text.split(":")]
    if len(parts) not in (2, 3) or not all(re.fullmatch(_NUMBER, part) for part in parts):
        return [parse_value(text)]
    start, stop, step = (Fraction(part) for part in [*parts, "1"][:3])
    if step == 0 or (stop - start) / step < 1:
        raise ValueError(
            f"{name} has the range {text}, which takes no step; "
            "expected START:STOP:STEP, such as -10:30:5"
        )
    count = (stop - start) // step + 1
    check_size(f"the range of {name}", count, MAX_POINTS, "values")
    kind = int if start.denominator == step.denominator == 1 else float
    return [kind(start + index * step) for index in range(count)]


def parse_assignment(text: str) -> tuple[str, str]:
    """Return the two sides of NAME=VALUE. A name may be written with hyphens."""
    name, _, value = text.partition("=")
    if not name.strip() or not value.strip():
        raise ValueError(f"{text!r} is not a setting; expected NAME=VALUE, such as snr_db=12")
    return name.strip().replace("-", "_"), value


def parse_method(text: str) -> tuple[str, dict[str, Any]]:
    """Return the name and the settings in text such as "nl-e-sbl:solver=dense:nu=2"."""
    name, *assignments = split(text, ":") or [""]
    return name, {key: parse_value(value) for key, value in map(parse_assignment, assignments)}


def format_value(value: Any) -> str:
    """The inverse of `parse_value`."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(format_value, value))}]"
    return str(value).lower() if value is None or isinstance(value, bool) else str(value)
