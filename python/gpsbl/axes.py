"""Arrays whose axes the user names, as in "subcarriers,symbols,antennas"."""

import re
from collections.abc import Sequence

from gpsbl.checks import Array

Axes = tuple[str, ...]


def axis_names(axes: object) -> Axes:
    """Return the words of a text or of a list."""
    words = ",".join(map(str, axes)) if isinstance(axes, list | tuple) else str(axes)
    return tuple(re.findall(r"\w+", words.lower()))


def in_order(values: Array, axes: Sequence[str], order: Sequence[str]) -> Array:
    """Return a view of values with the named `axes` in another `order`, with 1 for those they lack.

    Axes that `order` does not name come first.
    """
    names = [*axes, *(axis for axis in order if axis not in axes)]
    others = [place for place, axis in enumerate(names) if axis not in order]
    values = values.reshape(*values.shape, *(1,) * (len(names) - values.ndim))
    return values.transpose([*others, *map(names.index, order)])


def described(axes: Sequence[str], shape: Sequence[int]) -> str:
    """Return such as "8 antennas × 100 samples"."""
    pairs = zip(shape, axes, strict=True)
    return " × ".join(f"{size} {axis.removesuffix('s' * (size == 1))}" for size, axis in pairs)
