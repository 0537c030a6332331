"""Phrases that several messages share."""

PROBABLY_WRONG = "the frames are probably wrong"


def counted(count: int, noun: str) -> str:
    """Return "1 frame" or "2,000 frames"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"


def table_lines(rows: list[list[str]]) -> list[str]:
    """Return indented lines, with all columns but the last aligned to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(["", *map(str.rjust, cells, widths), last]).rstrip() for *cells, last in rows]
