"""Sweeps on an OFDM grid."""

import numpy as np
import pytest
from scipy.io import savemat

from gpsbl import Scenario
from gpsbl.experiments import Sweep, load_sweep
from gpsbl.experiments.cases import check_case, input_digests, make_plan, score_batch
from gpsbl.model.grids import sounding_grid
from gpsbl.model.moving import MovingUsers
from gpsbl.receiver.ofdm import save_grid


def test_a_file_names_a_grid_and_paths_beside_it(tmp_path):
    save_grid(tmp_path / "own.json", sounding_grid(1, 48))
    gains = np.random.default_rng(0).standard_normal((5, 6, 4)).view(complex)
    np.savez(tmp_path / "paths.npz", gains=gains, delays=[[0, 1e-6]] * 5)
    (tmp_path / "s.toml").write_text(
        'methods = ["ls", "gridless"]\n[vary]\nchannels = ["clustered", "paths.npz"]\n'
        '[settings]\ngrid = "own.json"\nalpha = 0\nsnr_db = 20\nscore = "unscaled"\n'
    )
    sweep = load_sweep(tmp_path / "s.toml")
    cases = make_plan(sweep).cases
    assert [case.scenario.antennas for case in cases] == [64, 64, 6, 6]
    assert input_digests(sweep).keys() == {"own.json", "paths.npz"}
    sums = np.array([score_batch(case, 0, 0, 5).sum(axis=0) for case in cases])
    nmse = sums[:, 0] / sums[:, 1]
    # With a pilot on every subcarrier, least squares is left with the noise.
    np.testing.assert_allclose(nmse[::2], 0.01, rtol=0.1)
    assert (nmse[1::2] < 0.003).all()


@pytest.mark.parametrize(
    ("method", "message"),
    [
        ("bound", "no Cramér–Rao bound on an OFDM grid"),
        ("nl-e-sbl", "does not take an OFDM grid"),
    ],
)
def test_what_needs_a_single_carrier_is_refused(method, message):
    (case,) = make_plan(Sweep(vary={"grid": "wifi:2"}, methods=[method])).cases
    with pytest.raises(ValueError, match=message):
        check_case(case)


def responses(shape):
    """Return those of two paths a user on 48 subcarriers, at delays between the samples."""
    rng, grid = np.random.default_rng(0), sounding_grid(2, 48)
    return rng.standard_normal((*shape, 4)).view(complex) @ grid.delay_response([0.4, 2.7])


@pytest.mark.parametrize("name", ["h.npy", "h.npz", "h.mat:measured"])
def test_frequency_responses_are_taken_as_they_are(name, tmp_path):
    table = 1e-4 * responses((5, 6))
    np.save(tmp_path / "h.npy", table)
    np.savez(tmp_path / "h.npz", channel=table, positions=np.ones((5, 3)))
    savemat(tmp_path / "h.mat", {"measured": table, "gains": np.ones(6)})
    settings = {"grid": "sounding:2:48", "channels": name, "alpha": 0, "score": "unscaled"}
    sweep = Sweep(vary={"snr_db": 20}, methods=["ls", "lmmse"], settings=settings, folder=tmp_path)
    ls, lmmse = make_plan(sweep).cases
    drawn = next(ls.scenario.frames(1)).channel.swapaxes(0, 1)
    unit = table / np.sqrt(np.mean(np.abs(table) ** 2, axis=(1, 2), keepdims=True))
    assert np.isclose(drawn[:, None], unit).all(axis=(2, 3)).sum(axis=1).tolist() == [1, 1]
    assert score_batch(lmmse, 0, 0, 5)[:, 0].sum() < 0.5 * score_batch(ls, 0, 0, 5)[:, 0].sum()


def test_responses_over_time_are_moving_users_with_timing_offsets_of_their_own():
    table, grid = responses((2, 3, 4)), sounding_grid(2, 48)
    scenario = Scenario(grid=grid, channels=table, antennas=3, user_delay=5)
    users = MovingUsers(scenario)
    assert users.run == 3
    ratios = np.array([users.channel(t)[:, 0] for t in range(3)]) / table[:, :, :3]
    (ratio,) = (each for each in ratios if np.allclose(each, each[0, 0]))
    assert 0.1 < np.ptp(np.unwrap(np.angle(ratio[0, 0]))) < 2 * np.pi * 5 * 48 / 64
    delays, powers = scenario.link.statistics.delay_profile
    assert powers[delays < -2].sum() > 0.1 and powers[np.abs(delays - 1.5) > 10].sum() < 1e-3


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (np.ones((5, 48, 4)), "last axis must be the grid's 48 subcarriers"),
        (np.ones((5, 4)), "expected frequency responses"),
        (np.ones((1, 4, 48)), "holds 1 users of 4 antennas"),
        (np.full((5, 4, 48), np.nan), "NaN"),
    ],
)
def test_responses_that_do_not_fit_are_refused(table, message):
    with pytest.raises(ValueError, match=message):
        Scenario(grid=sounding_grid(2, 48), channels=table, antennas=4)
