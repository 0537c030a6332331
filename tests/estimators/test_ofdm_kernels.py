"""The kernels of the OFDM prior, each against plain NumPy. The sizes fill no whole lanes."""

import numpy as np
import pytest

from gpsbl.estimators.kernels.fourier import Dft, FastWaveform
from gpsbl.estimators.kernels.matmul import product
from gpsbl.model.grids import wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.waveform import Waveform

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [("F", 1e-4), ("D", 1e-11)])


@PRECISIONS
def test_a_product_fills_its_own_columns_only(dtype, tolerance):
    rng = np.random.default_rng(0)
    left, right = (complex_noise(rng, shape).astype(dtype) for shape in ((11, 7), (19, 7)))
    out = product(left, right.T, np.zeros((11, 25), dtype), 2)
    np.testing.assert_allclose(out, np.pad(left @ right.T, ((0, 0), (2, 4))), atol=tolerance)


@PRECISIONS
@pytest.mark.parametrize("size", [1, 2, 45, 64, 600])
def test_the_fft_is_the_sum_that_defines_it(size, dtype, tolerance):
    rng = np.random.default_rng(size)
    places, picks = rng.permutation(size)[:50] - 7, rng.integers(-size, 2 * size, 37)
    values, factors = complex_noise(rng, (3, 7, len(places))), complex_noise(rng, places.shape)
    expected = values * factors @ np.exp(2j * np.pi / size * np.outer(places, picks))
    found = Dft(size, places, picks, factors)(values.astype(dtype))
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_the_fft_refuses_a_size_that_it_cannot_split():
    with pytest.raises(ValueError, match="size is 14"):
        Dft(14, np.arange(3), np.arange(3))


def test_the_fast_waveform_is_the_models():
    fast, plain = (kind(wifi_ltf(), 120) for kind in (FastWaveform, Waveform))
    values = complex_noise(np.random.default_rng(1), (3, 2, 52))
    np.testing.assert_allclose(*(x.through(lambda z: z * abs(z), values) for x in (fast, plain)))
