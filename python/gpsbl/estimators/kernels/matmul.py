"""Matrix products of a frame's size, for which BLAS spends as long on packing as on arithmetic."""

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.kernels.jit import inner, kernel
from gpsbl.estimators.kernels.lanes import WIDE, load16, store16, zeros16

# So many columns of the right factor stay in the cache, while all rows of the left one pass.
_PANEL = 256


def product(left: Array, right: Array, out: Array | None = None, first: int = 0) -> Array:
    """Return left·right, or write it into a contiguous `out` from its `first` column on."""
    if out is None:
        out = np.empty((len(left), right.shape[1]), np.promote_types(left.dtype, right.dtype))
    kinds = left.dtype.char + right.dtype.char + out.dtype.char
    if kinds in ("FFF", "fff"):
        _product(np.ascontiguousarray(left), np.ascontiguousarray(right), out, first)
    elif kinds in ("fFF", "dDD"):
        parts = np.ascontiguousarray(right).view(left.dtype)
        product(left, parts, out.view(left.dtype), 2 * first)
    else:
        np.matmul(left, right, out=out[:, first : first + right.shape[1]])
    return out


@kernel
def _product(left: Array, right: Array, out: Array, first: int) -> None:
    multiply(left, right, out[:, first : first + right.shape[1]])


@inner
def multiply(left: Array, right: Array, out: Array) -> None:
    """Write left·right. Each is real or complex, and `right` and `out` have contiguous rows.

    `left` and `out` may have more columns than that takes.
    """
    last = len(left) - 1
    for start in range(0, right.shape[1], _PANEL):
        for i0 in range(0, len(left), 8):
            i1, i2, i3 = min(i0 + 1, last), min(i0 + 2, last), min(i0 + 3, last)
            i4, i5 = min(i0 + 4, last), min(i0 + 5, last)
            i6, i7 = min(i0 + 6, last), min(i0 + 7, last)
            for column in range(start, min(start + _PANEL, right.shape[1]), WIDE):
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = zeros16(out)
                for k in range(len(right)):
                    row = load16(right, k, column)
                    s0, s1 = s0 + left[i0, k] * row, s1 + left[i1, k] * row
                    s2, s3 = s2 + left[i2, k] * row, s3 + left[i3, k] * row
                    s4, s5 = s4 + left[i4, k] * row, s5 + left[i5, k] * row
                    s6, s7 = s6 + left[i6, k] * row, s7 + left[i7, k] * row
                store16(s0, out, i0, column)
                store16(s1, out, i1, column)
                store16(s2, out, i2, column)
                store16(s3, out, i3, column)
                store16(s4, out, i4, column)
                store16(s5, out, i5, column)
                store16(s6, out, i6, column)
                store16(s7, out, i7, column)
