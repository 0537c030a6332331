"""The parts of the wideband estimator, each against slow, dense algebra."""

import numpy as np
import pytest

import gpsbl
from gpsbl.estimators.core.ofdm.operator import OfdmPoint
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.impairments import curve_priors
from gpsbl.estimators.impairments.ofdm import regressors
from gpsbl.estimators.impairments.ofdm.subspace import Subcarriers
from gpsbl.estimators.kernels import hermitian, normal, rows, samples, waves
from gpsbl.estimators.priors import angle_delay as angles
from gpsbl.estimators.priors import delay_profile as profile
from gpsbl.estimators.priors import profile_learning
from gpsbl.estimators.priors.band import Band
from gpsbl.estimators.priors.beams import Beams
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.model.arrays import Geometry
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.noise import complex_noise
from gpsbl.model.ofdm import OfdmGrid

RANDOM = OfdmGrid(32, np.r_[-9:0, 2:9], complex_noise(np.random.default_rng(0), (3, 2, 16)), 4)
GRIDS = [sounding_grid(3, 36), sounding_grid(2, 36, sharing="shift"), wifi_ltf(2), RANDOM]


@pytest.mark.parametrize("grid", GRIDS)
def test_the_groups_hold_all_of_the_signal_and_keep_noise_white(grid):
    operator = GridOperator(grid)
    channel = complex_noise(np.random.default_rng(1), (2, grid.users, len(grid.subcarriers)))
    expected = np.einsum("mkf,ksf->msf", channel, grid.pilots_by_symbol) / operator.scale
    np.testing.assert_allclose(operator.forward(channel), expected, atol=1e-12)
    units = np.eye(expected[0].size, dtype=complex).reshape(-1, *expected.shape[1:])
    matrix = np.hstack([group.gather(units) for group in operator.groups])
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.eye(matrix.shape[1]), atol=1e-12)


@pytest.mark.parametrize(
    ("grid", "length"),
    [(sounding_grid(), 128), (nr_srs(ports=4), 32), (wifi_ltf(2), 64), (nr_srs(comb=2), 256)],
)
def test_combs_and_shifts_share_out_the_delays(grid, length):
    reach = GridOperator(grid).reach
    np.testing.assert_allclose(np.ptp(reach, axis=1), length, atol=0.5)
    assert (reach[:, 0] < 0).all()


def test_ls_interpolates_linearly():
    grid = GRIDS[0]
    y = complex_noise(np.random.default_rng(2), (2, 36))
    found = gpsbl.estimate(y, grid, "ls").channel
    for user, pilots in enumerate(grid.pilots):
        own = np.flatnonzero(pilots)
        expected = np.interp(np.arange(36), own, y[1, own] / pilots[own])
        np.testing.assert_allclose(found[1, user], expected, atol=1e-12)


@pytest.mark.parametrize("grid", GRIDS)
def test_lmmse_is_the_dense_wiener_filter(grid):
    rng, pilots = np.random.default_rng(3), grid.pilots_by_symbol
    y, powers = 2 * complex_noise(rng, (2, *pilots.shape[1:])), np.array([0.5, 0.3, 0.2])
    response, across = grid.delay_response(np.arange(3)), np.array([[1, 0.6j], [-0.6j, 1]])
    along = (response.T * powers) @ response.conj()
    level = (np.mean(np.abs(y) ** 2) - 0.3) / np.mean(np.sum(np.abs(pilots) ** 2, axis=0))
    prior = level * np.kron(across, np.kron(np.eye(grid.users), along))
    one = np.einsum("ksf,fg->sfkg", pilots, np.eye(len(along))).reshape(y[0].size, -1)
    model = np.kron(np.eye(2), one)
    gain = (
        prior
        @ model.conj().T
        @ np.linalg.inv(model @ prior @ model.conj().T + 0.3 * np.eye(y.size))
    )
    error = np.diag(prior - gain @ model @ prior).real.reshape(2, grid.users, -1).mean(axis=(0, 2))
    for given in ({"delay_profile": 7 * powers}, {"frequency_cov": along}):
        result = gpsbl.estimate(y, grid, "lmmse", 0.3, channel_cov=across, **given)
        np.testing.assert_allclose(result.channel.ravel(), gain @ y.ravel(), atol=1e-6)
        np.testing.assert_allclose(result.error_var, error, rtol=1e-5)


def test_the_profile_finds_its_paths_and_filters_as_dense_algebra_does():
    grid, rng = sounding_grid(1, 96), np.random.default_rng(4)
    band = Band(GridOperator(grid), 0)
    truth = complex_noise(rng, (64, 2)) * [1, 0.3] @ grid.delay_response([1.2, 6.5])
    values = truth * band.pilots + complex_noise(rng, truth.shape, 0.01)
    (found,) = profile_learning.learn([band], values, (), None)
    assert found.noise_var == pytest.approx(0.01, rel=0.05)
    atoms = band.atoms(found.which).T
    covariance = (atoms * found.powers) @ atoms.conj().T + found.noise_var * np.eye(96)
    means = found.powers[:, None] * atoms.conj().T @ np.linalg.solve(covariance, values.T)
    fast = (values @ found.basis.conj() * found.gains) @ found.outputs[0]
    error = np.linalg.norm(fast - truth)
    assert np.linalg.norm(fast - means.T @ band.responses(found.which)) < 0.1 * error
    assert error**2 == pytest.approx(0.01 * 64 * found.gains.sum(), rel=0.2)
    assert found.gains.sum() < 96 / 10


@pytest.mark.parametrize(
    "array",
    ["ula", (2, 4), AntennaArray.rectangle(2, 2, dual=True), AntennaArray.circle(8, 0.6)],
)
def test_beams_are_a_tight_frame_that_keeps_the_noise_level(array):
    beams = Beams(Geometry(array, 8))
    seen = beams.analyse(np.eye(8, dtype=complex))
    np.testing.assert_allclose(np.sum(np.abs(seen) ** 2, axis=1), 1)
    np.testing.assert_allclose(beams.synthesise(seen), np.eye(8), atol=1e-12)


@pytest.mark.parametrize(("real", "tolerance"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_packed_matrices_invert_and_multiply(real, tolerance):
    rng = np.random.default_rng(5)
    atoms, powers = complex_noise(rng, (5, 7)), rng.random((7, 19))
    vectors = complex_noise(rng, (2, 5, 19)).astype(np.result_type(real, np.complex64))
    outer = np.empty((5, 5, 7), real)
    hermitian.outer_products(atoms.astype(vectors.dtype), outer)
    packed = outer @ powers.astype(real)
    pivots = hermitian.invert(packed)
    dense = np.einsum("id,db,jd->bij", atoms, powers, atoms.conj()) + np.eye(5)
    expected = np.linalg.solve(dense, vectors.T).T
    parts = hermitian.multiply(packed, vectors.real.copy(), vectors.imag.copy())
    np.testing.assert_allclose(parts, (expected.real, expected.imag), atol=tolerance)
    np.testing.assert_allclose(np.log(pivots).sum(0), np.linalg.slogdet(dense)[1], rtol=tolerance)


def test_the_waveform_kernels_match_plain_sums():
    rng = np.random.default_rng(6)
    wave, theta = complex_noise(rng, (3, 50)), complex_noise(rng, (12,), 0.01)
    drives = np.array([0.7, 1.0, 1.4])
    plain = samples.amplify(wave.ravel(), drives.repeat(50), theta)
    output, gain, slope = (x.reshape(3, 50) for x in plain)
    found, means = waves.amplify(wave, drives, theta)
    weights = np.abs(wave) ** 2
    weighted = (np.average(x, axis=1, weights=weights) for x in (slope, gain))
    np.testing.assert_allclose(found, output)
    np.testing.assert_allclose(means, [np.mean(gain + slope, axis=1) / 2, *weighted])
    np.testing.assert_allclose(rows.products(wave, output), np.sum(wave.conj() * output, 1))
    np.testing.assert_allclose(rows.energies(wave), weights.sum(axis=1))
    units = np.array([wave, output.conj()])
    basis = np.linalg.qr(units.T)[0].T
    expected = output - np.sum(basis * np.sum(basis.conj() * output, axis=1)[:, None], axis=0)
    waves.reject(units, units[:0])
    waves.reject(output[None], units)
    np.testing.assert_allclose(output, expected)
    np.testing.assert_allclose(rows.by_column(wave, drives), drives @ weights)
    np.testing.assert_allclose(rows.by_column(wave.reshape(3, 5, 10)).ravel(), weights.sum(axis=0))
    assert [rows.median(x) for x in (drives, weights[0])] == [1.0, np.median(weights[0])]


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_histogram_gives_the_normal_equations_of_all_samples(dtype):
    rng = np.random.default_rng(7)
    wave, theta = complex_noise(rng, (3, 900)), complex_noise(rng, (12,), 1e-4)
    drives, weights = np.array([0.7, 1.0, 1.4]), np.array([1, 0.5, 0.2])
    left = complex_noise(rng, wave.shape, 0.01) + 0.1 * wave * np.abs(wave) ** 2

    def equations(z, drive, residual):
        return normal.normal_equations(z, drive, *samples.amplify(z, drive, theta)[1:], residual)

    root = np.sqrt(weights)[:, None]
    plain = equations((wave * root).ravel(), (drives / weights).repeat(900), left.ravel())
    fast = equations(
        *waves.by_level(wave.astype(dtype), (left * root).astype(dtype), drives, weights)
    )
    # The last entry is the residual's energy, which a step does not need.
    np.testing.assert_allclose(fast[:-1], plain[:-1], rtol=1e-3, atol=1e-5 * plain.max())


@pytest.mark.parametrize("grid", [*GRIDS, nr_srs(4, [{}], comb=2, ports=2, symbols=2)])
def test_a_bands_values_and_atoms_match_plain_indexing(grid):
    operator, rng = GridOperator(grid), np.random.default_rng(8)
    band, frames = Band(operator, 0), complex_noise(rng, (3, *operator.unused.shape))
    group, some = band.group, slice(2, 9)
    values = np.sum(frames.reshape(3, -1)[:, group.places] * group.weights.conj(), axis=1)[:, some]
    np.testing.assert_allclose(group.gather(frames, some), values)
    back = np.zeros_like(frames)
    group.scatter(values, back, some)
    assert np.vdot(back, frames) == pytest.approx(np.vdot(values, values))
    which = np.flatnonzero(np.arange(len(band.steps)) % 23 != 4)
    turns = np.outer(band.delays[which], band.frequencies - band.frequencies[0])
    plain, atoms = np.exp(-1j * turns) * band.pilots[band.owner[which]], band.atoms(which)
    phases = np.exp(1j * np.angle(rows.products(plain, atoms)))
    np.testing.assert_allclose(atoms, plain * phases[:, None], atol=1e-9)
    table, first, second = band.gram(which)
    np.testing.assert_allclose(table[first[:, None] + second], atoms.conj() @ atoms.T, atol=1e-9)
    assert band.real == (grid is not RANDOM)
    # The periodogram is that of the atoms, under a Hann window.
    values, places = group.gather(frames), operator.bins[group.tones]
    places = (places - places[0]) // np.gcd.reduce(np.diff(places))
    tapered = atoms * np.hanning(places[-1] + 3)[places + 1]
    power = np.mean(np.abs(values @ tapered.conj().T) ** 2, axis=0) / rows.energies(tapered)
    np.testing.assert_allclose(band.periodogram(values).power[which], power, rtol=1e-3)


def test_a_tone_falls_on_the_subcarriers_as_its_samples_do():
    grid = sounding_grid(2, 24, symbols=2)
    frequencies = np.array([0, 3, -4.5, 2 + 1e-7, 7.31, 15.2]) / grid.fft_size
    expected = grid.demodulate(np.exp(2j * np.pi * np.outer(frequencies, np.arange(grid.length))))
    np.testing.assert_allclose(Subcarriers(grid).tones(frequencies), expected, atol=1e-6)


@pytest.mark.parametrize(("users", "subcarriers"), [(4, 288), (1, 600)])
def test_filters_for_clusters_of_delays_do_as_well_as_the_joint_one(
    users, subcarriers, monkeypatch
):
    grid = sounding_grid(users, subcarriers, sharing="shift")
    frame = next(gpsbl.Scenario(grid=grid, antennas=16, alpha=0, snr_db=15).frames(1))
    band, beams = Band(operator := GridOperator(grid), 0), Beams(Geometry("ula", 16))
    values = band.group.gather(frame.y.reshape(16, 1, -1) / operator.scale)
    (common,) = profile_learning.learn([band], values, (), None)
    seen, errors = values @ common.basis.conj(), []
    truth = frame.channel.reshape(16, users, -1).swapaxes(0, 1)
    assert len(common.clusters) > 1
    for most in (0, np.inf):
        monkeypatch.setattr(angles, "_MOST_JOINT", most)
        one = angles.learn(common, beams, seen, np.ones(len(beams.pool)))
        mean, innovation = one(seen)
        error = np.sum(np.abs(mean @ common.outputs - truth) ** 2)
        errors.append((error, innovation, one.error.sum(), one.scaled(0.1).error.sum()))
    np.testing.assert_allclose(*errors, rtol=0.03)
    assert errors[0][0] < 0.8 * np.sum(np.abs(seen * common.gains @ common.outputs - truth) ** 2)


def wide_band_of_shifts():
    """Return a band that has to be split, its values, and the true channels."""
    grid = sounding_grid(8, 1536, sharing="shift")
    frame = next(gpsbl.Scenario(grid=grid, antennas=8, alpha=0, snr_db=15).frames(1))
    band = Band(operator := GridOperator(grid), 0)
    return band, band.group.gather(frame.y.reshape(8, 1, -1) / operator.scale), frame.channel


def test_equal_parts_of_a_band_share_a_profile_and_do_as_well_as_with_their_own():
    band, values, truth = wide_band_of_shifts()
    together = profile_learning.learn([band], values, (), None)
    assert len(together) > 2
    assert profile.alike(together) == [list(range(len(together)))]
    errors = np.zeros(2)
    for shared in together:
        own = values[:, shared.band.rows]
        np.testing.assert_allclose(
            shared.inside(own), own @ shared.basis.conj() @ shared.basis.T, atol=1e-2
        )
        for index, one in enumerate(
            [shared, *profile_learning.learn([shared.band], values, (), None)]
        ):
            means, found = own @ one.basis.conj() * one.gains, np.empty((8, *own.shape), complex)
            one.channels(means, [(user, 0) for user in found])
            np.testing.assert_allclose(found, means @ one.outputs, atol=1e-4)
            errors[index] += np.sum(abs(found.swapaxes(0, 1) - truth[..., one.band.tones]) ** 2)
    assert errors[0] < 1.02 * errors[1]


def test_a_noisy_part_of_a_band_gets_a_profile_of_its_own():
    band, values, _ = wide_band_of_shifts()
    (level,) = {one.noise_var for one in profile_learning.learn([band], values, (), None)}
    values[:, :150] += complex_noise(np.random.default_rng(9), (8, 150), 30 * level)
    *clean, noisy = profile_learning.learn([band], values, (), None)
    assert noisy.band.rows.start == 0
    assert noisy.noise_var > 5 * level
    assert [one.noise_var for one in clean] == pytest.approx([level] * len(clean), rel=0.1)


def test_a_part_of_a_band_in_which_nobody_sends_gets_a_profile_of_its_own():
    band, values, _ = wide_band_of_shifts()
    first = profile_learning.learn([band], values, (), None)[0]
    values[:, :384] = complex_noise(np.random.default_rng(11), (8, 384), first.noise_var)
    silent = profile_learning.learn([band], values, (), None)[-1]
    assert silent.band.rows.stop <= 384
    assert silent.gains.sum() < 0.1 * first.gains.sum()


def test_the_slope_and_the_gain_are_sums_of_the_curves_terms():
    theta, power = complex_noise(np.random.default_rng(10), (12,)), np.linspace(0.01, 9, 30)
    terms = curve_priors.basis(power, 13).T
    _, gain, slope = samples.amplify(np.sqrt(power) + 0j, np.ones(30), theta)
    found = regressors.as_sums(theta, False) @ np.vstack([np.ones(30), terms])
    np.testing.assert_allclose(found, [*terms[:12], slope, 1j * gain])


def test_a_cubics_short_cuts_change_nothing(monkeypatch):
    scenario = gpsbl.Scenario(grid=sounding_grid(2, 96), antennas=8, snr_db=20)
    y, estimator = next(scenario.frames(1)).y, gpsbl.Estimator.for_scenario(scenario)
    short = estimator(y)
    monkeypatch.setattr(OfdmPoint, "_is_cubic", False)
    plain = estimator(y)
    assert not np.array_equal(short.channel, plain.channel)
    np.testing.assert_allclose(short.channel, plain.channel, atol=1e-4)
    np.testing.assert_allclose(short.error_var, plain.error_var, rtol=0.01)
