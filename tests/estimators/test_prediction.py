"""Prediction between frames, on channels whose future the test knows."""

from functools import cache

import numpy as np
import pytest

from gpsbl import AntennaArray, Estimate, Estimator, InvalidFrameError, Scenario, nmse
from gpsbl.estimators.core.prediction.alignment import Alignment
from gpsbl.estimators.core.prediction.history import ChannelHistory
from gpsbl.estimators.core.setup import OfdmSetup
from gpsbl.estimators.priors.beams import Beams
from gpsbl.estimators.priors.cells import Pool
from gpsbl.estimators.priors.doppler_spectra import BINS, Spectra
from gpsbl.model import MovingUsers
from gpsbl.model.arrays import Geometry
from gpsbl.model.grids import sounding_grid
from gpsbl.model.noise import complex_noise

GRID = sounding_grid(2, 96)
OFDM, CARRIER = {"grid": GRID, "antennas": 32}, {"antennas": 64, "users": 2}
FREQUENCIES = 2 * np.pi * GRID.subcarriers / GRID.fft_size
WALKING, DRIVING = 0.05, 0.45


def power(values):
    return np.mean(np.abs(values) ** 2)


def follow(scenario, channel, times, ahead=1, **options):
    """Return mean errors over the last 8 frames, and the warnings of their predictions."""
    estimator = Estimator.for_scenario(scenario, track=True, **options)
    rng, rows, notes = np.random.default_rng(0), [], set()
    for index, time in enumerate(times):
        result = estimator(scenario.link.frame(now := channel(time), rng).y, time)
        if index >= len(times) - 8:
            future, then = estimator.predict(ahead), channel(time + ahead)
            turn = np.sum(
                then * future.channel.conj(), axis=(0, *range(2, now.ndim)), keepdims=True
            )
            errors = {
                "present": result.channel - now,
                "held": result.channel - then,
                "ahead": future.channel - then,
                "but for a phase": future.channel * np.exp(1j * np.angle(turn)) - then,
            }
            claims = {"claimed": future.error_var.mean(), "claimed now": result.error_var.mean()}
            rows.append({name: power(error) for name, error in errors.items()} | claims)
            notes |= set(future.warnings)
    return {name: np.mean([row[name] for row in rows]) for name in rows[0]}, " ".join(notes)


@pytest.mark.parametrize("times", [np.arange(-9.0, 0), np.array([-9, -7.3, -6, -3, -2.5, -1])])
def test_both_solvers_equal_the_formulas(times):
    rng = np.random.default_rng(0)
    powers, noise = rng.exponential(size=(11, BINS)) ** 4 / 500, rng.uniform(0.1, 1, 11)
    values = complex_noise(rng, (len(times), 11))
    spectra = Spectra(*(x.astype(np.float32) for x in (powers, noise, powers.sum(axis=1))))
    solved, forms = spectra._solve(times, values.astype(np.complex64))
    atoms = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(BINS)))
    variance = spectra.predictor(times).variance
    for cell in range(11):
        inverse = np.linalg.inv(
            atoms * powers[cell] @ atoms.conj().T + noise[cell] * np.eye(len(times))
        )
        assert solved[:, cell] == pytest.approx(inverse @ values[:, cell], abs=1e-4)
        assert forms[cell] == pytest.approx(np.sum(atoms.conj() * (inverse @ atoms), 0).real, 1e-3)
        cross = atoms @ powers[cell]
        left = powers[cell].sum() + noise[cell] - (cross.conj() @ inverse @ cross).real
        assert variance[cell] == pytest.approx(left, 1e-3)


def test_a_step_in_the_spectra_equals_its_formula():
    rng, times, beams = np.random.default_rng(0), np.arange(-6.0, 1), Beams(Geometry("ula", 11))
    kept = np.sort(rng.choice(44, 37, replace=False))
    near = np.kron(np.eye(2), beams.pool * (beams.pool > 0.005))[kept][:, kept]
    near /= near.sum(axis=1, keepdims=True)
    atoms = np.exp(2j * np.pi * np.outer(times, np.fft.fftfreq(BINS)))

    def regular(powers, noise):
        common = powers.sum(axis=0) / powers.sum() + 0.01 / BINS
        return powers + np.outer(0.002 * (powers.sum(axis=1) + noise), common)

    values, pool = complex_noise(rng, (7, 37)).astype(np.complex64), Pool.of(beams, kept, 44)
    first = Spectra.first(values, times, pool, 3.7)
    powers = regular(near @ np.abs(values.T @ atoms.conj()) ** 2 / (7 * BINS), 0.1)
    assert first.powers == pytest.approx(powers, rel=1e-3)
    inverses = np.linalg.inv(atoms * powers[:, None] @ atoms.conj().T + 0.1 * np.eye(7))
    solved = np.einsum("cts,sc->ct", inverses, values)
    forms = np.sum(atoms.conj() * (inverses @ atoms), axis=1).real
    weights, diagonal = np.sqrt(powers * forms), np.einsum("ctt->c", inverses).real / 7
    ratios = near @ (weights * np.abs(solved @ atoms.conj()) ** 2 / forms) / (near @ weights)
    noise = 0.1 * (near @ np.mean(np.abs(solved) ** 2, axis=1)) / (near @ diagonal)
    better, by_others = first.step(values, times, pool)
    assert better.noise == pytest.approx(noise, rel=1e-3)
    assert better.powers == pytest.approx(regular(powers * ratios / 1.8, noise), rel=1e-3)
    assert by_others() == pytest.approx(values - solved.T / diagonal, abs=1e-3)
    predictor = better.predictor(times - 1)
    assert predictor(values) == pytest.approx(np.sum(predictor.weights * values, axis=0), abs=1e-5)


def test_the_alignment_finds_a_shift_between_its_steps():
    rng, alignment = np.random.default_rng(0), Alignment(FREQUENCIES[:91])
    reference = complex_noise(rng, (3, 91)).astype(np.complex64)
    channel = 2 * reference * np.exp(0.7j + 3.21j * (FREQUENCIES[:91] - FREQUENCIES[45]))
    match = alignment(channel.astype(np.complex64), reference)
    assert match.shift == pytest.approx([0.7, -3.21], abs=1e-3)
    expected = 2 * power(reference), power(reference), power(channel - reference)
    assert match[1:] == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("settings", "doppler", "ahead"),
    [
        (OFDM, DRIVING, 2.5),
        (OFDM | {"antennas": 8}, WALKING, 1),
        (OFDM | {"array": AntennaArray.parse("rectangle:2x8:dual")}, WALKING, 1),
        (CARRIER, DRIVING, 1),
        (CARRIER | {"taps": 2}, WALKING, 1),
    ],
)
def test_it_predicts_blind_behind_the_amplifier_and_knows_its_error(settings, doppler, ahead):
    users = MovingUsers(Scenario(snr_db=10, **settings), doppler)
    got, notes = follow(users.scenario, users.channel, range(40), ahead)
    assert got["ahead"] < min(got["held"], 1) / 3  # Predicting zero would leave 1.
    assert 0.5 < got["claimed"] / got["ahead"] < 2
    assert not notes


@pytest.mark.parametrize(("settings", "smooth"), [(OFDM, None), (CARRIER, True)])
def test_slow_users_gain_in_the_present_frame(settings, smooth):
    users = MovingUsers(Scenario(snr_db=5, **settings), WALKING)
    got, _ = follow(users.scenario, users.channel, range(32), smooth=smooth)
    alone, _ = follow(users.scenario, users.channel, range(32), smooth=False)
    assert got["present"] < 0.8 * alone["present"]
    assert got["present"] < 2 * got["claimed now"] < 2 * alone["claimed now"]


def shifted(users, offset=0.0, drift=0.0, new_phase=0.0):
    def channel(time):
        phases = np.random.default_rng(round(1000 * time)).random((2, 1)) * new_phase
        cycles = phases + np.array([[offset], [-0.3 * offset]]) * time
        return users.channel(time) * np.exp(2j * np.pi * cycles - 1j * drift * time * FREQUENCIES)

    return channel


@cache
def steady(doppler):
    users = MovingUsers(Scenario(snr_db=10, **OFDM), doppler)
    return follow(users.scenario, users.channel, range(40))[0]["ahead"]


MISSED = np.flatnonzero(np.random.default_rng(1).random(48) > 0.2)
UNEVEN = np.arange(1, 41) + np.random.default_rng(1).uniform(-0.3, 0.3, 40)


@pytest.mark.parametrize(
    ("times", "radio", "doppler"),
    [
        (MISSED, {"offset": 2.4}, DRIVING),
        (UNEVEN, {}, WALKING),
        (range(40), {"drift": 0.05}, WALKING),  # Two samples in all, of a prefix of nine.
        (range(40), {"new_phase": 1}, DRIVING),
    ],
    ids=["missed, with offsets", "uneven", "drift", "new phase"],
)
def test_it_survives_what_radios_do(times, radio, doppler):
    users = MovingUsers(Scenario(snr_db=10, **OFDM), doppler)
    got, notes = follow(users.scenario, shifted(users, **radio), times)
    assert ("new phase" in notes) == ("new_phase" in radio)
    error = got["but for a phase" if notes else "ahead"]
    assert error < 2 * steady(doppler)
    assert 0.5 < got["claimed"] / error < 2


def test_an_offset_of_half_a_cycle_does_not_split_the_spectrum():
    users = MovingUsers(Scenario(snr_db=10, **OFDM), WALKING)
    got, _ = follow(users.scenario, shifted(users, offset=0.5), range(24), ahead=0.5)
    assert got["but for a phase"] < 0.02


@pytest.mark.parametrize("settings", [OFDM, CARRIER])
def test_what_cannot_be_predicted_is_named_and_no_worse_than_the_last(settings):
    scenario = Scenario(**settings)
    got, notes = follow(
        scenario, lambda t: scenario.draw_channel(np.random.default_rng(t)), range(20)
    )
    assert got["ahead"] <= 1.001 * got["held"]
    assert 0.5 < got["claimed"] / got["ahead"] < 2
    assert "user 1's channel cannot be predicted" in notes


def test_a_still_channel_that_jumps_is_not_smeared():
    scenario = Scenario(snr_db=10, **OFDM)
    first, second = (scenario.draw_channel(np.random.default_rng(seed)) for seed in (0, 1))

    def channel(time):
        return first if time < 20 else 0.9 * first + 0.4 * second

    got, _ = follow(scenario, channel, range(28))
    alone, _ = follow(scenario, channel, range(28), smooth=False)
    assert got["present"] < 1.01 * alone["present"]
    assert got["ahead"] < 1.2 * alone["held"]


def test_the_units_of_time_and_level_change_nothing_and_batch_takes_times():
    users = MovingUsers(Scenario(**CARRIER), 0.2)
    frames = np.array([users.frame(time).y for time in range(12)])
    one, other = (Estimator.for_scenario(users.scenario, track=True) for _ in range(2))
    for y in frames:
        one(y).channel[:] = 0  # What the caller does with a result is its own affair.
    other.batch(1e-60 * frames, time=1.7e9 + np.arange(12) / 256)
    same = other.predict(1 / 256)
    assert nmse(1e60 * same.channel, one.predict().channel, rescale=False) < 1e-4
    assert 1e120 * same.error_var == pytest.approx(one.predict().error_var, 0.02)


@pytest.mark.parametrize(
    "settings",
    [
        OFDM | {"absent_users": 1, "dead_antennas": 2},
        OFDM | {"antennas": 1},
        OFDM | {"snr_db": 90, "alpha": 0},
        CARRIER | {"rf_chains": 48},
        CARRIER | {"adc_bits": 1},
        CARRIER | {"antennas": 5, "array": "circle:5:0.4"},
    ],
)
def test_a_still_channel_is_predicted_about_as_well_as_it_is_estimated(settings):
    scenario = Scenario(**settings)
    channel, rng = scenario.draw_channel(np.random.default_rng(0)), np.random.default_rng(1)
    estimator = Estimator.for_scenario(scenario, track=True, smooth=False)
    frames = [scenario.link.frame(channel, rng) for _ in range(12)]
    errors = [power(estimator(y).channel - truth) for y, truth in frames]
    future = estimator.predict()
    assert power(future.channel - frames[-1].channel) < 1.5 * max(errors[-4:])
    assert np.isfinite(future.error_var).all()


def test_a_user_whose_estimates_are_all_zeros_stays_finite():
    history, rng = ChannelHistory(OfdmSetup(GRID, 8), smooths=True), np.random.default_rng(0)
    still, error_var = complex_noise(rng, (8, 2, 96)), np.array([0.01, 0])
    for time in range(30):
        channel = (still + complex_noise(rng, still.shape, 0.01)) * [[1], [time < 8]]
        result = Estimate(channel=channel.copy(), noise_var=0.1, error_var=error_var)
        result = history.add(result, time, channel, 1.0)
        for one in [result, history.predict(1)] if time > 20 else [result]:
            assert np.isfinite(one.error_var).all()
            assert power(one.channel[:, 1]) < (2 if time < 8 else 1e-9)


def test_what_cannot_be_asked_is_refused_and_harms_nothing():
    users = MovingUsers(Scenario(**CARRIER), WALKING)
    estimator, y = Estimator.for_scenario(users.scenario, track=True), users.frame(0).y
    with pytest.raises(ValueError, match="track=True"):
        Estimator.for_scenario(users.scenario).predict()
    with pytest.raises(ValueError, match="track=True"):
        Estimator.for_scenario(users.scenario, smooth=True)
    with pytest.raises(ValueError, match="estimate a frame first"):
        estimator.predict()
    first = estimator(y, 0.0)
    assert "cannot be predicted" in estimator.predict().warnings[0]
    assert estimator.predict().channel == pytest.approx(first.channel, abs=1e-5)
    for time, cause in (
        (0, "must rise"),
        (-1, "must rise"),
        (None, "all or none"),
        (np.nan, "finite"),
    ):
        with pytest.raises(ValueError, match=cause):
            estimator(y, time)
    with pytest.raises(ValueError, match="runs backwards"):
        estimator.batch([y, y], time=[2, 1])
    with pytest.raises(InvalidFrameError):
        estimator(0 * y, 1)
    with pytest.raises(ValueError, match="ahead is -1"):
        estimator.predict(-1)
    for time in range(1, 12):
        last = estimator(users.frame(time).y, time)
    assert estimator.predict().warnings == ()
    far = estimator.predict(500)
    assert "this is the last estimate" in far.warnings[0]
    assert nmse(far.channel, last.channel) < 0.01
    assert 0.5 < far.error_var.mean() / power(far.channel - users.channel(511)) < 2
