"""Phrases that several messages share."""

import re

PROBABLY_WRONG = "the frames are probably wrong"
_ANTENNAS_AND_VERB = re.compile(
    r"(?:(all antennas|more than \d+ antennas)|antennas? ([\d, and]*\d)) \w+"
)


def counted(count: int, noun: str) -> str:
    """Return "1 frame" or "2,000 frames"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table_lines(rows: list[list[str]]) -> list[str]:
    """Return indented lines, with all columns but the last aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", *map(str.rjust, cells, widths), last]).rstrip() for *cells, last in rows]


def fault_and_antennas(warning: str) -> tuple[str, set[str]]:
    """Split a warning into its fault and the antennas' numbers, or such as "all antennas"."""
    if not (found := _ANTENNAS_AND_VERB.match(warning)):
        return warning, set()
    many, listed = found.groups()
    return warning[found.end() :], {many} if many else set(re.findall(r"\d+", listed))
