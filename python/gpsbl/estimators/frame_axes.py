"""Brings y from the caller's order of axes to the estimator's, with any batch axes first."""

from itertools import permutations
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.axes import Axes, axis_names, described, in_order
from gpsbl.checks import Array
from gpsbl.model.ofdm import OfdmGrid

# Other orders are suggested for a y of up to so many axes.
_MOST_AXES = 5


class FrameAxes:
    """The axes of y, for these pilots.

    Args:
        pilots: (K, N), or an `OfdmGrid`.
        axes: The caller's names for them, or None for the usual order.
        rows: The antennas, or the RF chains behind a combiner. None leaves their number to y.
    """

    def __init__(self, pilots: Any, axes: Any, rows: int | None = None) -> None:
        self._sizes: dict[str, int | None] = {"antennas": rows}
        if isinstance(pilots, OfdmGrid):
            self._sizes |= {"symbols": pilots.symbols, "subcarriers": len(pilots.subcarriers)}
            self._lengths = pilots.pilots.shape[1:]
        else:
            self._lengths = check.matrix("pilots", pilots, "(users, pilot length)").shape[1:]
            self._sizes["samples"] = self._lengths[0]
        self._full = tuple(self._sizes)
        # One pilot symbol needs no axis.
        self._least = tuple(a for a in self._full if a != "symbols" or self._sizes[a] != 1)
        self._named = None if axes is None else self._checked(axes)

    def _checked(self, axes: Any) -> Axes:
        names = axis_names(axes)
        own = [check.choice("an axis in axes", name, ("frames", *self._full)) for name in names]
        own = [name for name in own if name != "frames"]
        if len(set(own)) < len(own) or not set(self._least[1:]) <= set(own):
            raise ValueError(
                f"axes is {axes!r}; expected {', '.join(self._least)} in the order of y, each "
                "once, and frames for each axis of a batch"
            )
        return names

    def __call__(self, y: Any, name: str = "y") -> tuple[Array, tuple[int, ...]]:
        """Return the frames as (count, *frame_shape), and the batch's shape: () for one frame."""
        values = check.complex_array(name, y)
        for axes in self._readings(values.shape):
            if self._fits(axes, values.shape):
                # MATLAB drops last axes of length 1, which `in_order` puts back.
                values = in_order(values, axes, self._full)
                *batch, rows = values.shape[: 1 - len(self._full)]
                return np.ascontiguousarray(values.reshape(-1, rows, *self._lengths)), tuple(batch)
        raise ValueError(self._refusal(name, values.shape))

    def _readings(self, shape: tuple[int, ...]) -> list[Axes]:
        orders = [self._named] if self._named else [self._full, self._least]
        return [
            ("frames",) * (len(shape) - len(order)) + order
            for order in orders
            if self._named or len(order) <= len(shape)
        ]

    def _fits(self, axes: Axes, shape: tuple[int, ...]) -> bool:
        sizes = dict(zip(axes, shape, strict=False))
        return sizes.get("antennas") != 0 and all(
            due in (None, sizes.get(axis, 1)) for axis, due in self._sizes.items()
        )

    def _refusal(self, name: str, shape: tuple[int, ...]) -> str:
        axes = self._named or self._least
        due = ", ".join(
            described([axis], [size]) if (size := self._sizes.get(axis)) else axis for axis in axes
        )
        text = f"{name} has shape {shape}; expected ({due}), after any axes of a batch"
        if other := self._other_order(shape):
            return f'{text}. If it is {described(other, shape)}, give axes="{",".join(other)}"'
        if "symbols" in self._sizes:
            return f"{text}. Of a whole resource grid, take the pilots' symbols and subcarriers"
        return text

    def _other_order(self, shape: tuple[int, ...]) -> Axes | None:
        """Return an order that fits the shape, and first of all MATLAB's, which is the reverse."""
        for order in (self._full, self._least) if len(shape) <= _MOST_AXES else ():
            spare = len(shape) - len(order)
            # Without an axis of symbols, the symbols of a whole slot would pass for frames.
            if spare < 0 or (spare and order != self._full):
                continue
            for axes in permutations((*order[::-1], *("frames",) * spare)):
                if self._fits(axes, shape):
                    return axes
        return None
