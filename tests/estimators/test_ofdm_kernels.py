"""The kernels of the OFDM prior, each against plain NumPy. The sizes fill no whole lanes."""

import numpy as np
import pytest

from gpsbl.estimators.kernels import beam_filters, profile_steps
from gpsbl.estimators.kernels.fourier import Dft, FastWaveform
from gpsbl.estimators.kernels.matmul import product
from gpsbl.model.grids import wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.waveform import Waveform

PRECISIONS = pytest.mark.parametrize(("dtype", "tolerance"), [("F", 1e-4), ("D", 1e-11)])
# Atoms are real or complex.
KINDS = pytest.mark.parametrize(("dtype", "tolerance"), [("f", 1e-3), ("D", 1e-9)])


def draw(rng, shape, dtype):
    values = complex_noise(rng, shape)
    return (values if dtype in "FD" else values.real).astype(dtype)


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


@pytest.mark.parametrize("dtype", "dD")
def test_pivoted_cholesky_ends_at_the_rank(dtype):
    factor = draw(np.random.default_rng(2), (5, 19), dtype)
    gram, upper, pivots = factor.conj().T @ factor, np.empty((9, 19), dtype), np.empty(9, int)
    places = 19 * np.arange(19), np.arange(19)
    assert profile_steps.pivoted_cholesky(gram.ravel(), *places, 1e-12, upper, pivots) == 5
    np.testing.assert_allclose(upper[:5].conj().T @ upper[:5], gram, atol=1e-12)
    np.testing.assert_allclose(np.tril(upper[:5, pivots[:5]], -1), 0, atol=1e-12)


@KINDS
def test_the_atoms_responses_are_those_of_the_dense_inverse(dtype, tolerance):
    rng = np.random.default_rng(3)
    atoms, rows, ratios = draw(rng, (19, 37), dtype), draw(rng, (5, 19), dtype), rng.random(37)
    norms, heard = np.empty((2, 37), atoms.real.dtype)
    left = profile_steps.responses(atoms, atoms.T.conj().copy(), rows, ratios, norms, heard)
    inverse = np.linalg.inv(np.eye(19) + atoms * ratios @ atoms.conj().T)
    np.testing.assert_allclose(norms, np.diag(atoms.conj().T @ inverse @ atoms), tolerance)
    np.testing.assert_allclose(heard, np.sum(abs(rows @ inverse @ atoms) ** 2, axis=0), tolerance)
    assert left == pytest.approx(np.sum(abs(rows @ inverse) ** 2), tolerance)


PLACES, BELL = np.array([0, 1, 2, 4, 5, 9, 1 << 32]), np.array([1, 0.6, 0.2, 0])
NEAR = BELL.take(abs(PLACES[:, None] - PLACES), mode="clip")


def test_a_profile_is_smoothed_towards_its_neighbours():
    norms, heard, powers = np.random.default_rng(4).random((3, 7))
    logs, used = np.log(powers * heard / norms / 5), powers * norms
    pooled = NEAR @ (used**0.5 * logs) / (NEAR @ used**0.5)
    total = profile_steps.step(norms, heard, 5.0, PLACES, BELL, 0.3, powers)
    np.testing.assert_allclose(np.log(powers), (0.3 * pooled + used * logs) / (0.3 + used))
    assert total == pytest.approx(used.sum())


@KINDS
def test_the_beams_filters_are_dense_inverses(dtype, tolerance):
    rng = np.random.default_rng(5)
    atoms, seen = draw(rng, (5, 7), dtype), draw(rng, (2, 5, 19), dtype.upper())
    powers, norms = rng.random((2, 7, 19)).astype(atoms.real.dtype)
    outer, inverse, out = np.empty((15, 7), dtype), np.empty((5, 5, 19), dtype), np.empty_like(seen)
    beam_filters.outer_products(atoms, outer)
    total = beam_filters.invert(outer, outer.T.copy(), powers, inverse, norms)
    beam_filters.apply(inverse, seen, out)
    dense = np.einsum("id,db,jd->bij", atoms, powers, atoms.conj()) + np.eye(5)
    np.testing.assert_allclose(out, np.linalg.solve(dense, seen.T).T, atol=tolerance)
    forms = np.einsum("id,bij,jd->db", atoms.conj(), np.linalg.inv(dense), atoms)
    np.testing.assert_allclose(norms, forms, tolerance)
    assert total == pytest.approx(np.linalg.slogdet(dense)[1].sum(), tolerance)


def test_the_beams_step_pools_over_delays_and_beams():
    rng = np.random.default_rng(6)
    matches, (powers, norms) = draw(rng, (7, 2, 39), "F"), rng.random((2, 7, 39), "f") + 0.1
    pool = np.triu(np.tril(rng.random((39, 39), "f"), 3), -2)
    weights = np.sqrt(powers * norms)
    heard = np.mean(abs(matches) ** 2, axis=1) / norms
    expected = powers * (NEAR @ (weights * heard) @ pool / (2.5 * NEAR @ weights @ pool)) ** 1.5
    beam_filters.step(matches, norms, PLACES, BELL, *beam_filters.neighbours(pool), 2.5, powers)
    np.testing.assert_allclose(powers, expected, 1e-4)
