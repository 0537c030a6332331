"""The Sionna adapter on stand-ins with its attributes. benchmarks/sionna_link.py uses Sionna."""

from types import SimpleNamespace

import numpy as np
import pytest

from gpsbl import AntennaArray, InvalidFrameError
from gpsbl.model.noise import complex_noise
from gpsbl.sionna import GridlessChannelEstimator
from gpsbl.sionna.layout import ResourceLayout, panel_positions

SIZE, SYMBOLS, ANTENNAS, NOISE = 80, 14, 8, 0.05
USED = np.delete(np.arange(3, 76), 37)  # Unequal guards, and no DC.


def resource_grid(prefix=8, pilot_symbols=(2, 11)):
    """Return one with Kronecker pilots of 2 × 2 streams, and its (2, 2, 14, F) with data."""
    rng = np.random.default_rng(0)
    x = 1j ** rng.integers(4, size=(2, 2, SYMBOLS, len(USED)))
    mask = np.zeros(x.shape, int)
    mask[:, :, pilot_symbols] = 1
    x[:, :, pilot_symbols] *= 2 * (np.arange(len(USED)) % 4 == np.arange(4).reshape(2, 2, 1, 1))
    pattern = SimpleNamespace(mask=mask, pilots=x[mask == 1].reshape(2, 2, -1))
    sizes = {"fft_size": SIZE, "cyclic_prefix_length": prefix, "effective_subcarrier_ind": USED}
    return SimpleNamespace(pilot_pattern=pattern, **sizes), x


def received(x, leading):
    """Return y and h, of three paths a stream whose phase turns by a radian in the slot."""
    rng = np.random.default_rng(1)
    paths = (*leading, 1, 2, 2, 1, 1, 3)
    antenna, time = (
        np.arange(ANTENNAS).reshape(-1, 1, 1, 1, 1, 1),
        np.arange(SYMBOLS)[:, None, None],
    )
    cycles = antenna * rng.uniform(-0.4, 0.4, paths) + time / (2 * np.pi * SYMBOLS)
    cycles = cycles - (USED[:, None] - SIZE // 2) / SIZE * rng.uniform(0, 5, paths)
    h = np.sum(complex_noise(rng, paths, 1 / 3) * np.exp(2j * np.pi * cycles), axis=-1)
    y = complex_noise(rng, (*leading, ANTENNAS, SYMBOLS, SIZE), NOISE)
    y[..., USED] += np.sum(h * x, axis=(3, 4))
    return y, h


@pytest.mark.parametrize("prefix", [8, 0])
def test_it_follows_each_stream_through_the_slot_and_knows_its_error(prefix):
    grid, x = resource_grid(prefix)
    y, h = received(x, (2, 2))
    h_hat, err_var = GridlessChannelEstimator(grid)(y.astype(np.complex64), NOISE)
    assert (h_hat.dtype, err_var.dtype) == (np.complex64, np.float32)
    assert h_hat.shape == err_var.shape == h.shape
    error = np.mean(np.abs(h_hat - h) ** 2)
    plain = np.mean(np.abs(GridlessChannelEstimator(grid, method="ls")(y, NOISE)[0] - h) ** 2)
    assert error < min(plain / 4, NOISE / 16)
    assert 0.4 < err_var.mean() / error < 2.5


def test_the_noise_lies_along_the_first_axes_and_is_learned_where_it_is_not_one_number():
    grid, x = resource_grid()
    y, _ = received(x, (2, 2))
    estimator = GridlessChannelEstimator(grid, method="ls")
    err_var = estimator(y, [NOISE, 100 * NOISE])[1]
    assert err_var[1].min() > 3 * err_var[0].max()
    learned = estimator(y)[1]
    for no in 0, np.ones((2, 2, 1)) * np.arange(1, ANTENNAS + 1):
        np.testing.assert_array_equal(estimator(y, no)[1], learned)


def test_each_stream_may_have_a_mask_of_its_own():
    grid, _ = resource_grid()
    assert not ResourceLayout(grid).data_on_pilots
    grid.pilot_pattern.mask[1, 1] = np.roll(grid.pilot_pattern.mask[1, 1], 1, axis=0)
    layout = ResourceLayout(grid)
    assert layout.data_on_pilots and layout.grid.starts.tolist() == [184, 272, 976, 1064]
    sends = layout.grid.pilots.any(axis=2).tolist()
    assert sends == [[True, False] * 2] * 3 + [[False, True] * 2]


def test_a_panel_keeps_its_order_and_gets_our_axes_in_wavelengths():
    column, row = np.divmod(np.arange(6), 2)
    metres = 0.0857 * np.column_stack([0 * row, 0.5 * (column - 1), 0.8 * (0.5 - row)])
    panel = SimpleNamespace(
        ant_pos=np.tile(metres, (2, 1)).astype(np.float32),
        ant_ind_pol1=np.arange(6),
        **{"num_rows": 1, "num_cols": 1, "num_rows_per_panel": 2, "num_cols_per_panel": 3},
        **{"panel_vertical_spacing": 2, "panel_horizontal_spacing": 2},
        **{"element_vertical_spacing": 0.8, "element_horizontal_spacing": 0.5},
    )
    positions = [[x, 0, z] for x in (0.5, 0, -0.5) for z in (0.4, -0.4)]
    assert panel_positions(panel) == AntennaArray(positions * 2, [0] * 6 + [1] * 6)


def test_a_mistake_is_named():
    grid, x = resource_grid()
    y, estimator = received(x, (2, 1))[0], GridlessChannelEstimator(grid, method="ls")
    for call, message in (
        (lambda: estimator(y[..., USED]), r"expected \(batch_size, num_rx, num_rx_ant, 14, 80\)"),
        (lambda: estimator(y, np.ones(ANTENNAS)), "or its first axes"),
        (lambda: estimator(y, -1), "no is negative"),
        (lambda: GridlessChannelEstimator(grid, track=True), "different users"),
        (lambda: GridlessChannelEstimator(x), "expected Sionna's ResourceGrid"),
        (lambda: GridlessChannelEstimator(resource_grid(pilot_symbols=[])[0]), "has no pilots"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
    y[1] = np.nan
    with pytest.raises(InvalidFrameError, match=r"in y\[1, 0\]"):
        estimator(y)
