"""The kernels for a matrix on each subcarrier, against NumPy's products."""

import numpy as np
import pytest

from gpsbl.estimators.kernels import equaliser
from gpsbl.model.noise import complex_noise


@pytest.mark.parametrize("kind", [np.complex64, np.complex128])
def test_products_and_gram_matrices_are_plain_sums(kind):
    rng, close = np.random.default_rng(0), {"atol": 100 * np.finfo(kind).eps}
    h, x, y = (complex_noise(rng, (*rows, 301)).astype(kind) for rows in ((5, 3), (3, 2), (5, 2)))
    forward, back = equaliser.each_subcarrier(h, x), equaliser.each_subcarrier(h, y, adjoint=True)
    np.testing.assert_allclose(forward, np.einsum("mkn,kdn->mdn", h, x), **close)
    np.testing.assert_allclose(back, np.einsum("mkn,mdn->kdn", h.conj(), y), **close)
    weights, grams = np.linspace(0, 1, 5), np.empty((3, 3, 301), complex)
    equaliser.unpack(equaliser.grams(h, weights), 0.5, grams)
    expected = np.einsum("min,m,mjn->ijn", h.conj(), weights / 2, h)
    np.testing.assert_allclose(grams, expected, **close)
