"""Stream tags as Python dictionaries."""

import functools
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import numpy as np
import pmt

symbol = functools.cache(pmt.intern)


def to_pmt(value: Any) -> Any:
    """Convert as `pmt.to_pmt` does, but faster, NumPy scalars too, and arrays as flat vectors."""
    if isinstance(value, bool | np.bool_):
        return pmt.PMT_T if value else pmt.PMT_F
    if isinstance(value, float | np.floating):
        return pmt.from_double(value)
    if isinstance(value, int | np.integer):
        return pmt.from_long(value)
    if isinstance(value, str):
        return pmt.intern(value)
    if isinstance(value, np.ndarray):
        if value.dtype == np.uint8:
            return pmt.init_u8vector(value.size, value.ravel().tolist())
        make = pmt.init_c32vector if value.dtype.kind == "c" else pmt.init_f64vector
        return make(value.size, value.ravel().tolist())
    return value if isinstance(value, pmt.pmt_base) else pmt.to_pmt(value)


def time_tag(seconds: float | Fraction) -> Any:
    """Return a time as `rx_time` and `tx_time` hold it: whole seconds and their fraction."""
    whole, fraction = divmod(seconds, 1)
    return pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(float(fraction)))


def write_tags(block: Any, port: int, offset: int, values: Mapping[str, Any]) -> None:
    """Put one tag per entry on the output item with the absolute index `offset`."""
    add = block.add_item_tag
    for key, value in values.items():
        add(port, offset, symbol(key), to_pmt(value))


def read_tags(block: Any, port: int, count: int) -> list[dict[str, Any]]:
    """Return the tags of each of the next `count` input items, as Python values by key."""
    first = block.nitems_read(port)
    items: list[dict[str, Any]] = [{} for _ in range(count)]
    for tag in block.get_tags_in_window(port, 0, count):
        items[tag.offset - first][str(tag.key)] = to_python(tag.value)
    return items


def to_python(value: Any) -> Any:
    """Tags from other blocks may hold anything; what has no Python form comes as its text."""
    try:
        return pmt.to_python(value)
    except (ValueError, TypeError):
        return str(value)
