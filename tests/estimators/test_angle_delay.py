"""The angle-delay map across gaps in the band."""

import numpy as np
import pytest

from gpsbl import OfdmGrid
from gpsbl.estimators.priors.beams import Beams
from gpsbl.model.arrays import Geometry
from gpsbl.model.noise import complex_noise
from gpsbl.streaming.subcarriers import ChannelView


def profile(bins, antennas):
    grid = OfdmGrid(64, bins, np.ones((1, len(bins))), 16)
    gains = np.exp(1j * np.outer(range(antennas), [0.5, 2, -1])) * [1, 0.5, 0.1]
    channel = gains @ grid.delay_response([1, 6.3, 13])
    return ChannelView(grid, "ula")(channel[:, None]).angle_delay


@pytest.mark.parametrize(("empty", "antennas"), [([0], 1), ([0], 8), ([-1, 0, 1], 4)])
def test_a_small_gap_leaves_the_map_of_the_whole_band(empty, antennas):
    band = np.arange(-26, 27)
    whole, seen = profile(band, antennas), profile(np.setdiff1d(band, empty), antennas)
    shared, ours, theirs = np.intersect1d(seen.delays, whole.delays, return_indices=True)
    assert np.ptp(shared) > 32
    difference = seen.power[..., ours] ** 0.5 - whole.power[..., theirs] ** 0.5
    assert np.abs(difference).max() < 10 ** (-45 / 20)


def test_a_comb_keeps_its_level():
    assert profile(np.arange(-26, 27, 2), 1).power.max() == pytest.approx(1, abs=0.05)


def test_a_rectangle_takes_eigenbeams_only_along_a_side_with_a_narrow_spread():
    rng, beams = np.random.default_rng(0), Beams(Geometry((4, 8), 32))
    elevation = np.exp(0.37j * np.pi * np.arange(4))
    rows = np.kron(elevation[:, None], complex_noise(rng, (8, 20)))
    own = beams.adapted(rows, np.ones(20))
    np.testing.assert_allclose(own.synthesise(own.analyse(rows)), rows, atol=1e-12)
    power = np.sum(abs(own.analyse(rows)) ** 2, axis=(0, 1))
    assert np.count_nonzero(power > 1e-9) == len(power) // 4
    assert beams.adapted(complex_noise(rng, (32, 20)), np.ones(20)) is beams
