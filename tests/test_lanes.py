"""Compiled lanes against the same lines run by NumPy."""

import numba
import numpy as np
import pytest

from gpsbl.estimators.kernels.lanes import (
    WIDTH,
    aligned,
    conjugate,
    larger,
    load,
    load4,
    load16,
    padded,
    paired,
    root,
    squared,
    store,
    store16,
    summed,
    zeros16,
)
from gpsbl.model.noise import complex_noise


def arithmetic(reals, waves, out):
    x, z = load(reals, 1, 3), load(waves, 2)
    z = z * 1j + (2 - x)
    store(z * z - x * z + 0.5j * x - z / (x * x + 1) + 3 / x, out, 0, 1)
    store(paired(larger(x, 0.1) + z.imag, root(larger(x * x, z.real))), out, 1, 0)
    store(load4(waves, 5) * load4(reals, 0, 0) - waves[0], out, 2, 6)
    out[3, 0], out[3, 1] = summed(z), summed(load4(reals, 0, 1))


def test_compiled_lanes_equal_small_arrays_and_write_nowhere_else():
    rng = np.random.default_rng(0)
    inputs = rng.standard_normal((2, 12)), complex_noise(rng, (12,))
    plain, compiled = np.full((2, 4, 11), 7 + 0j)
    arithmetic(*inputs, plain)
    numba.njit(arithmetic)(*inputs, compiled)
    np.testing.assert_allclose(compiled, plain)
    assert np.count_nonzero(compiled != 7) == 2 * WIDTH + 4 + 2


def wide_arithmetic(values, out):
    x, tail = load16(values, 0, 1), load16(values, 1, 12)
    store16(conjugate(x) * (tail + 2) + root(squared(x)) + zeros16(out), out, 0, 9)
    out[1, 3], out[1, 4] = summed(tail), np.int64(aligned(3, out).ctypes.data) % 64


@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_wide_lanes_stop_at_the_end_of_a_row(dtype):
    values = complex_noise(np.random.default_rng(1), (3, 19))
    values = (values.real if dtype == np.float32 else values).astype(dtype)
    expected, plain, compiled = np.full((3, 2, 14), 7, dtype)
    x = values[0, 1:6]
    expected[0, 9:] = x.conj() * (values[1, 12:17] + 2) + abs(x)
    expected[1, 3:5] = values[1, 12:].sum(), 0
    wide_arithmetic(values, plain)
    numba.njit(wide_arithmetic)(values, compiled)
    np.testing.assert_allclose([plain, compiled], [expected] * 2, rtol=1e-5)


def test_a_nan_is_not_lost_to_the_larger_value():
    total = numba.njit(lambda x: summed(larger(load(x, 0), 1.0)))
    assert np.isnan(total(np.r_[np.nan, np.zeros(WIDTH)]))


@pytest.mark.parametrize("array", [np.zeros(32)[::2], np.zeros(8, np.float32), np.zeros((2, 8))])
def test_an_array_that_would_be_misread_is_refused(array):
    with pytest.raises(numba.TypingError):
        numba.njit(lambda x: summed(load(x, 0)))(array)


def test_padding_is_to_whole_lanes():
    assert [padded(size) for size in (0, 1, 8, 9)] == [0, 8, 8, 16]
