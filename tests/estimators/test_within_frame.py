"""Motion within a frame, `channel_at` and `users`, against slots that are simulated ray by ray."""

import pickle
import runpy
from dataclasses import astuple, replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import gpsbl
from gpsbl.model.noise import complex_noise

SLOTS = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "within_frame.py"))
)
STARTS, dmrs, run, score = SLOTS.STARTS, SLOTS.dmrs, SLOTS.run, SLOTS.score
UNIT_PILOTS = 2**0.5 * gpsbl.zadoff_chu(2, 61, shifts="spaced")
TOO_FAR = "too far apart"


@pytest.mark.parametrize(
    ("layout", "symbols", "options"),
    [
        ("comb", (2, 11), {}),
        ("shift", (2, 11), {"saturation": 5}),
        ("roots", (2, 11), {}),
        ("cover", (2, 3, 10, 11), {}),
    ],
)
def test_motion_is_neither_noise_nor_a_fault(layout, symbols, options):
    grid = dmrs(layout, symbols)
    pairs = run(grid, 4, 120, 30, **options)
    error, ratio, warned = score(pairs)
    assert not warned and 0.5 < ratio < 2
    # Motion alone is 80 times the noise.
    assert np.mean([found.noise_var for _, found in pairs]) < 1.4e-3
    still = np.mean([abs(x.channel - x.channel.mean(2, keepdims=True)) ** 2 for x, _ in pairs])
    assert error < min(still / 30, score(run(grid, 4, 120, 30, "ls", **options)).error / 2)


@pytest.mark.parametrize("symbols", [(2,), (2, 11)])
def test_the_ici_of_motion_is_no_interferer(symbols):
    for true, found in run(dmrs("comb", symbols), 3, 120, 45):
        assert not found.warnings
        at_pilots = found.channel_at(STARTS[list(symbols)]) - true.channel[:, :, symbols]
        assert np.mean(abs(at_pilots) ** 2) < 1e-4


@pytest.mark.parametrize(
    ("layout", "symbols", "saturation"), [("shift", (2, 11), 3), ("cover", (2, 3, 10, 11), np.inf)]
)
def test_users_on_one_comb_with_offsets_of_their_own(layout, symbols, saturation):
    pairs = run(dmrs(layout, symbols), 3, 30, 25, offsets=(0.04, -0.03), saturation=saturation)
    assert all(found.report.transmitters == ("offset", "offset") for _, found in pairs)
    error, ratio, _ = score(pairs)
    assert error < 10**-2.5 / 2 and 0.5 < ratio < 2
    assert all(found.noise_var > 0.7 * 10**-2.5 for _, found in pairs)


@pytest.mark.parametrize("method", ["gridless", "lmmse", "ls"])
@pytest.mark.parametrize(("symbols", "speed"), [((2, 11), 0), ((2, 11), 250), ((2, 5, 8, 11), 250)])
def test_error_var_at_is_honest(method, symbols, speed):
    assert 0.5 < score(run(dmrs("comb", symbols), 5, speed, 15, method)).ratio < 2


def test_pilots_that_are_too_far_apart_get_a_warning_and_closer_ones_do_not():
    assert all(TOO_FAR in " ".join(found.warnings) for _, found in run(dmrs("comb"), 3, 400, 30))
    error, _, warned = score(run(dmrs("comb", (1, 4, 7, 10, 13)), 3, 250, 30))
    assert error < 1e-3 and not warned


def test_one_symbol_holds_its_channel_and_admits_that_it_may_age():
    ((_, found),) = run(dmrs("comb", (2,)), 1, 0, 20)
    np.testing.assert_allclose(found.channel_at(STARTS)[:, :, 13], found.channel)
    errors = found.error_var_at(STARTS)
    np.testing.assert_allclose(errors[:, 2], found.error_var)
    assert (np.diff(errors[:, 2:]) > 0).all()
    assert np.isnan([astuple(user)[-2:] for user in found.users]).all()


def test_least_squares_draws_straight_lines():
    ((true, found),) = run(grid := dmrs("comb", (2, 7, 11)), 1, 120, 20, "ls")
    plain = true.y[..., ::2] / grid.pilots[0, :, ::2]
    expected = np.array([[1, 0, 0], [0.6, 0.4, 0], [0, -0.5, 1.5]]) @ plain
    np.testing.assert_allclose(found.channel_at(STARTS[[2, 4, 13]])[:, 0, :, ::2], expected)


def test_the_time_axis_keeps_the_mean_the_units_and_survives_a_copy():
    ((true, found),) = run(grid := dmrs("comb"), 1, 120, 20)
    derotated = found.channel_at(grid.starts) * np.exp(-1j * found.symbol_phase)[..., None]
    np.testing.assert_allclose(derotated.mean(axis=2), found.channel, atol=1e-6)
    copy = pickle.loads(pickle.dumps(gpsbl.estimate(1e3 * true.y, grid)))
    np.testing.assert_allclose(copy.channel_at(STARTS), 1e3 * found.channel_at(STARTS), atol=2)
    np.testing.assert_allclose(copy.error_var_at([0]), 1e6 * found.error_var_at([0]), rtol=0.02)
    assert found.channel_at([]).shape == (8, 2, 0, 144)
    for bad in ([[1]], [np.nan], [1j]):
        with pytest.raises(ValueError, match="starts"):
            found.channel_at(bad)


@pytest.mark.parametrize(("method", "snr_db"), [("gridless", 15), ("ls", 24)])
def test_each_users_figures_on_ofdm(method, snr_db):
    pairs = run(dmrs("comb"), 8, 60, snr_db, method, offsets=(0.01, -0.01), levels=(1, 0.5))
    found = SLOTS.figures(pairs, snr_db)
    spread = found["doppler_spread"][1].mean()
    # The band resolves 1.8 samples, and one slot shows only so much of the rays' statistics.
    for name, tolerance in {
        "snr_db": 0.7,
        "arrival": 0.8,
        "delay_spread": 0.5,
        "frequency_offset": 0.4 * spread,
        "doppler_spread": 0.3 * spread,
    }.items():
        assert np.mean(np.subtract(*found[name]) ** 2) ** 0.5 < tolerance, name


@pytest.mark.parametrize("method", ["gridless", "ls"])
def test_an_absent_user_has_no_figures(method):
    ((_, found),) = run(dmrs("comb"), 1, 60, 20, method, levels=(1, 1e-9))
    assert [user.present for user in found.users] == [True, False]
    assert np.isnan(astuple(found.users[1])[1:]).all()


def test_one_carrier_turns_with_each_users_offset():
    rng, offsets, time = np.random.default_rng(0), np.array([1.5e-3, -1e-3]), np.arange(61)
    pilots = 2 * UNIT_PILOTS
    channel = np.exp(1j * np.outer(range(32), [0.4, -1.1])) * [1, 0.5]
    moving = channel[..., None] * np.exp(2j * np.pi * np.outer(offsets, time))
    y = np.sum(moving * pilots, axis=1) + complex_noise(rng, (32, 61), 0.01)
    found = gpsbl.estimate(y, pilots)
    still = replace(found, report=None).channel_at(time)
    assert (
        np.mean(abs(found.channel_at(time) - moving) ** 2)
        < 1e-3
        < np.mean(abs(still - moving) ** 2) / 10
    )
    assert found.error_var_at(time).shape == (2, 61)
    np.testing.assert_allclose([user.frequency_offset for user in found.users], offsets, rtol=0.1)
    np.testing.assert_allclose([user.snr_db for user in found.users], [26, 20], atol=0.5)
    assert np.isnan([(user.arrival, user.doppler_spread) for user in found.users]).all()


@pytest.mark.parametrize("method", ["gridless", "ls"])
def test_taps_show_the_arrival_and_the_delay_spread(method):
    rng, pilots = np.random.default_rng(0), UNIT_PILOTS
    gains = np.array([[1, 0, 1, 0], [0, 0, 0, 1]])
    channel = np.exp(1j * np.multiply.outer(range(16), rng.uniform(-3, 3, (2, 4)))) * gains
    y = sum(channel[..., tap] @ np.pad(pilots, [(0, 0), (tap, 0)])[:, :61] for tap in range(4))
    found = gpsbl.estimate(y + complex_noise(rng, y.shape, 0.1), pilots, method, taps=4)
    figures = [(user.snr_db, user.arrival, user.delay_spread) for user in found.users]
    np.testing.assert_allclose(figures, [(13, 0, 1), (10, 3, 0)], atol=0.4)
    assert found.channel_at([0, 1, 2]).shape == (16, 2, 3, 4)
