"""Each compiled kernel against a plain twin."""

import itertools
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal, truncnorm

from gpsbl import zadoff_chu
from gpsbl.estimators.core.messages import Extrinsic, Message
from gpsbl.estimators.core.setup import Setup
from gpsbl.estimators.core.single_carrier.linear_step import AntennaSystems, Point
from gpsbl.estimators.impairments import curve_priors as priors
from gpsbl.estimators.impairments.converter import cell_moments
from gpsbl.estimators.kernels import curve, diffuse, fits, lattice, paths, probing, samples
from gpsbl.estimators.kernels.normal import normal_equations
from gpsbl.estimators.kernels.products import PilotForms
from gpsbl.estimators.priors.lattice import make_grid
from gpsbl.estimators.priors.paths import make_prior
from gpsbl.model.noise import complex_noise
from gpsbl.model.pilot_operator import PilotOperator

SHAPES = [(1, 16), (1, 13), (4, 8), (3, 5)]


def grid_for(shape, combiner=None):
    return make_grid(Setup(np.ones((1, 1)), shape[0] * shape[1], combiner=combiner), shape)


def waves(shape, directions):
    row, col = np.divmod(np.arange(shape[0] * shape[1]), shape[1])
    return np.exp(1j * (np.outer(col, directions[:, 0]) + np.outer(row, directions[:, 1])))


def plain_amplifier(z, drive, theta):
    return z * (1 + priors.basis(drive * abs(z) ** 2) @ theta)


def real(values):
    return np.concatenate([values.real, values.imag])


@pytest.fixture
def model():
    """Samples, drives, a folding curve, the kernel's view of it, and a residual."""
    rng = np.random.default_rng(0)
    z, drive = complex_noise(rng, (450,), 1.5), rng.uniform(0.8, 1.2, 450)
    theta = complex_noise(rng, (samples.TERMS,), 1e-3)
    theta[0] -= 0.15
    point = Point.at(z, drive, theta)
    weight = samples.STEEPEST / np.maximum(abs(point.slope), samples.STEEPEST)
    assert weight.min() < 0.8
    return point, drive, theta, weight, complex_noise(rng, z.shape)


def by_z(z, drive, theta, dz):
    ahead, behind = (plain_amplifier(z + s * dz, drive, theta) for s in (1e-6, -1e-6))
    return (ahead - behind) / 2e-6


def test_amplify_and_its_slopes_match_finite_differences(model):
    point, drive, theta, _, _ = model
    z = point.z
    np.testing.assert_allclose(point.output, plain_amplifier(z, drive, theta), atol=1e-12)
    np.testing.assert_allclose(z * point.slope, by_z(z, drive, theta, z), atol=1e-7)
    np.testing.assert_allclose(1j * z * point.gain, by_z(z, drive, theta, 1j * z), atol=1e-7)


@pytest.mark.parametrize(
    ("antennas", "users", "length"), [(1, 1, 1), (2, 1, 3), (7, 3, 13), (9, 5, 19)]
)
@pytest.mark.parametrize("terms", [1, samples.TERMS])
def test_prediction_and_leftover_equal_plain_products(antennas, users, length, terms):
    rng = np.random.default_rng(0)
    pilots = PilotOperator(complex_noise(rng, (users, length)))
    channel, y = complex_noise(rng, (antennas, users)), complex_noise(rng, (antennas, length))
    theta = complex_noise(rng, (samples.TERMS,), 1e-2) * (np.arange(samples.TERMS) < terms)
    forms, drive = PilotForms.of(pilots), rng.uniform(0.8, 1.2, y.size)
    z, output, _, slope = samples.predict(channel, forms.forward, drive, theta)
    np.testing.assert_allclose(z, pilots.forward(channel).ravel(), atol=1e-12)
    np.testing.assert_allclose(output, plain_amplifier(z, drive, theta), atol=1e-12)
    np.testing.assert_allclose(z * slope, by_z(z, drive, theta, z), atol=1e-7)
    residual, energy = samples.leftover(y, output.reshape(y.shape), forms.span, users)
    np.testing.assert_allclose(residual.ravel(), y.ravel() - output)
    assert energy == pytest.approx(np.sum(abs(pilots.outside_span(residual)) ** 2), abs=1e-12)


def test_the_screens_fit_equals_least_squares_on_its_signals():
    rng = np.random.default_rng(0)
    pilots, (y, bend) = PilotOperator(complex_noise(rng, (2, 11))), complex_noise(rng, (2, 7, 11))
    channel, found, reach = probing.signals(y, bend, *PilotForms.of(pilots)[:2], 2)
    z = pilots.forward(pilots.least_squares(y))
    power = abs(z) ** 2 / np.mean(abs(z) ** 2)
    plain = pilots.outside_span(np.array([y, z * power, z * power**2, (z + bend).conj()]))
    np.testing.assert_allclose(pilots.forward(channel), z)
    np.testing.assert_allclose(found, plain)
    np.testing.assert_allclose(reach, abs(pilots.least_squares(z * power)) ** 2)

    design = plain[1:3].reshape(2, -1).T
    rest = plain[0] - (design @ np.linalg.lstsq(design, plain[0].ravel(), None)[0]).reshape(7, 11)
    (noise, _, image), level, *_ = probing.fit_amplifier(found, pilots.residual_dof)
    np.testing.assert_allclose(found[3], rest, atol=1e-7)
    np.testing.assert_allclose(
        [*noise, level], [*(own := np.sum(abs(rest) ** 2, 1) / 9), own.mean()]
    )
    unit = plain[3] / np.linalg.norm(plain[3], axis=1, keepdims=True)
    np.testing.assert_allclose(image, abs(np.sum(unit.conj() * rest, axis=1)) ** 2, 1e-6)


def test_pull_back_is_the_transposed_jacobian(model):
    point, drive, theta, weight, residual = model
    by_real, by_imag = (weight * by_z(point.z, drive, theta, dz) for dz in (1, 1j))
    pulled, power_gain = samples.pull_back(point.z, point.gain, point.slope, residual)
    rest = weight * residual
    expected = (by_real.conj() * rest).real + 1j * (by_imag.conj() * rest).real
    np.testing.assert_allclose(pulled, expected, atol=1e-7)
    assert power_gain == pytest.approx(np.mean(abs(by_real) ** 2 + abs(by_imag) ** 2) / 2)


def amplifier_columns(model):
    point, drive, theta, weight, residual = model
    z = point.z
    by_theta = z[:, None] * priors.basis(drive * abs(z) ** 2)
    gauge = [by_z(z, drive, theta, dz) for dz in (z, 1j * z)]
    return real(np.column_stack([by_theta, 1j * by_theta, *gauge, residual]) * weight[:, None])


def test_normal_equations_equal_the_plain_gram_matrix(model):
    point, drive, _, _, residual = model
    columns = amplifier_columns(model)
    gram = normal_equations(point.z, drive, point.gain, point.slope, residual)
    np.testing.assert_allclose(gram, columns.T @ columns, rtol=1e-6, atol=1e-5)


def test_antenna_systems_equal_one_dense_system(model):
    point, drive, theta, weight, residual = model
    rng = np.random.default_rng(1)
    pilots = PilotOperator(complex_noise(rng, (2, 9)))
    belief = Extrinsic(np.array([2.0, 5.0]), complex_noise(rng, (50, 2)))
    dz = np.kron(np.eye(50), pilots.matrix.T)
    moves = [by_z(point.z, drive, theta, move) for move in np.hstack([dz, 1j * dz]).T]
    jacobian = real(np.array(moves).T * weight[:, None])
    hessian = jacobian.T @ jacobian + 0.3 * np.diag(np.tile(belief.precision, 100))
    cross = jacobian.T @ amplifier_columns(model)
    cross[:, -1] += 0.3 * real(belief.gradient.ravel())
    solved = np.linalg.solve(hessian, cross)

    systems = AntennaSystems(pilots.matrix, point, 0.3, belief)
    step, variance = systems.newton(residual.reshape(50, 9))
    inverse = np.linalg.inv(hessian).diagonal().reshape(-1, 2)
    np.testing.assert_allclose(variance, 0.3 * inverse.mean(axis=0), rtol=1e-6)
    np.testing.assert_allclose(real(step.ravel()), solved[:, -1], atol=1e-6)
    np.testing.assert_allclose(systems.absorbed(residual), cross.T @ solved, 1e-5, 1e-5)


def test_marginalizing_the_scale_is_a_schur_complement(model):
    columns = amplifier_columns(model)
    gauge = columns[:, -3:-1]
    coefficients = np.linalg.lstsq(gauge, columns, rcond=None)[0]
    rest = columns - gauge @ coefficients
    information, slope, follow, own = curve.marginalize_scale(columns.T @ columns, 0.5, 0j)
    np.testing.assert_allclose(information, 4 * rest[:, :-3].T @ rest[:, :-3], atol=1e-7)
    np.testing.assert_allclose(slope, 4 * rest[:, :-3].T @ rest[:, -1], atol=1e-7)
    np.testing.assert_allclose(follow, coefficients[:, :-3], atol=1e-9)
    assert own == pytest.approx(complex(*coefficients[:, -1]))


@pytest.mark.parametrize(
    "deviation", [lambda p: 0 * p, lambda p: -0.06 * p, lambda p: np.minimum(p, 1) / p - 1]
)
def test_prior_and_posterior_equal_those_of_a_plain_gp(deviation):
    rng = np.random.default_rng(2)
    power = rng.exponential(size=150)
    design, y = priors.basis(power), deviation(power) + 0.02 * rng.standard_normal(150)
    information, score = design.T @ design / 4e-4, design.T @ y / 4e-4
    roots, ranks, odds = priors.candidates()
    each = np.moveaxis(roots, 2, 0)[: priors.ANY]
    kernels = [design @ r.T @ r @ design.T for r in each]
    evidence = [multivariate_normal.logpdf(y, cov=k + 4e-4 * np.eye(150)) for k in kernels]
    best = numba.njit(curve.best_prior)(information, score, roots, ranks, odds[0])
    assert best == np.argmax(evidence + odds[0])

    mean, variance = curve.posterior(information, score, each[best].copy(), design[:1])
    smoother = np.linalg.solve(kernels[best] + 4e-4 * np.eye(150), kernels[best])
    np.testing.assert_allclose(design @ mean, smoother @ y, atol=1e-6)
    assert variance == pytest.approx(4e-4 * smoother[0, 0], rel=1e-4, abs=1e-12)


def test_the_doubt_is_the_squared_error_under_a_prior_with_a_free_slope():
    rng = np.random.default_rng(2)
    power = rng.exponential(size=150)
    design, y = priors.basis(power), -0.06 * power + 0.02 * rng.standard_normal(150)
    information, score = design.T @ design / 4e-4, design.T @ y / 4e-4
    root, follow = priors.candidates()[0][:, :, 7].copy(), priors.basis(np.array([0.1, 0.3]))
    mean, variance = curve.posterior(information, score, root, follow)

    prior = root.T @ root + np.diag(0.2**2 * (np.arange(len(score)) == 1))
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + 4e-4 * np.eye(150))
    spread = np.trace(follow @ (prior - gain @ design @ prior) @ follow.T)
    expected = spread + np.sum((follow @ (gain @ y - mean)) ** 2)
    assert curve.doubt(information, score, root, follow, mean) == pytest.approx(expected, rel=1e-4)
    assert expected > variance


def test_each_half_of_the_curve_takes_its_own_prior():
    rng = np.random.default_rng(2)
    power = rng.exponential(size=150)
    design = np.kron([[1, 0.3], [0, 1]], priors.basis(power)) / 0.02
    now = np.zeros(24)
    now[0] = -0.06
    y = design @ now + rng.standard_normal(300)
    choice = priors.candidates(), (priors.ANY, priors.ANY)
    prior = curve.best_priors(design.T @ design, design.T @ y, now, *choice)
    np.testing.assert_allclose(abs(prior), 0.1 * np.eye(1, 24), atol=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_scan_equals_numpys_fft_and_finds_a_wave(shape):
    grid, direction = grid_for(shape), np.array([[1.234, 2.1 if shape[0] > 1 else 0.0]])
    wave = np.empty(shape[0] * shape[1], complex)
    paths.plane_wave(grid, direction[0], 1 + 0j, wave)
    np.testing.assert_allclose(wave, waves(shape, direction)[:, 0], atol=1e-12)

    spectrum, power = np.empty((2, grid.order.size)), np.empty(grid.order.size)
    numba.njit(paths.scan)(grid, wave, 0.5, spectrum, power)
    expected = np.fft.fft2(wave.reshape(shape), (grid.fine_rows, grid.fine_cols)).ravel()
    np.testing.assert_allclose(power, abs(expected) ** 2 / wave.size / 0.5, atol=1e-9)
    found = np.zeros(2)
    assert paths.strongest(grid, power, found) == pytest.approx(2 * wave.size, rel=0.1)
    assert np.all(abs(found - direction[0]) * shape[::-1] < 0.05 * 2 * np.pi)


@pytest.mark.parametrize("shape", [*SHAPES, (1, 1024)])
def test_closed_forms_equal_products_of_the_waves_written_out(shape):
    """Some of the waves coincide, nearly coincide, or do so a whole turn apart."""
    rng, count, axes = np.random.default_rng(5), 11, 1 + (shape[0] > 1)
    directions = rng.uniform(-4, 4, (count, 2))
    directions[1:5] = (
        directions[0] + np.array([0, 1e-7, 0.21 / shape[1], 2 * np.pi + 1e-5])[:, None]
    )
    offsets = np.indices(shape).reshape(2, -1)[::-1] - (np.array(shape[::-1])[:, None] - 1) / 2
    centred = np.exp(1j * directions @ offsets)
    rows = np.vstack([centred, *(1j * offsets[axis] * centred for axis in range(axes))])
    target, gains = complex_noise(rng, (rows.shape[1],)), complex_noise(rng, (count,))

    table, upper = np.empty((lattice.TABLE_ROWS, 16), complex), np.zeros((len(rows), 48))
    numba.njit(lattice.phasors)(*shape, directions, count, table)
    numba.njit(lattice.gram)(*shape, table, count, upper)
    numba.njit(lattice.correlate)(*shape, table, count, target, upper)
    sizes, products = np.linalg.norm(rows, axis=1), rows.conj() @ target
    error = np.triu(upper[:, : len(rows)] - rows.conj() @ rows.T) / np.outer(sizes, sizes)
    assert abs(error).max() < 1e-8
    np.testing.assert_allclose(upper[:, len(rows) :][:, :2] @ [1, 1j], products, 1e-9)
    total = target.copy()
    numba.njit(lattice.add_waves)(*shape, table, count, gains, -1.0, total)
    np.testing.assert_allclose(total, target - waves(shape, directions) @ gains, atol=1e-10)


def test_many_paths_end_at_their_joint_optimum():
    """They are found among their neighbours, but no gain or direction may be left to improve."""
    rng, shape = np.random.default_rng(6), (1, 128)
    truth = np.c_[np.linspace(-3, 2.8, 20) + rng.uniform(-0.05, 0.05, 20), np.zeros(20)]
    channel = waves(shape, truth) @ (np.geomspace(1, 0.03, 20) * np.exp(7j * rng.random(20)))
    noisy = channel + complex_noise(rng, (128,), 1e-5)
    prior = make_prior(Setup(np.ones((1, 1)), 128))
    found = prior(Message(noisy[:, None], np.array([1e-5])), None, 32)

    def misfit(steps):
        atoms = waves(shape, np.c_[steps, np.zeros(20)])
        return real(noisy - atoms @ np.linalg.lstsq(atoms, noisy, rcond=None)[0])

    least = 2 * least_squares(misfit, truth[:, 0], xtol=1e-14, gtol=1e-14).cost
    assert found.paths.counts.tolist() == [20]
    assert np.sum(abs(noisy - found.mean[:, 0]) ** 2) == pytest.approx(least, abs=0.5e-5)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("hybrid", [False, True])
def test_path_fit_reaches_the_optimum_of_a_general_solver(shape, hybrid):
    rng, antennas, axes = np.random.default_rng(3), shape[0] * shape[1], 1 + (shape[0] > 1)
    grid = grid_for(shape, complex_noise(rng, (antennas, 11)) if hybrid else None)
    seen = grid.projector if hybrid else np.eye(antennas)
    truth = np.array([[0.5, 1.0], [1.3, -0.7]]) * (np.arange(2) < axes)
    target = seen @ (waves(shape, truth) @ [1, 0.5j] + complex_noise(rng, (antennas,), 1e-6))

    def misfit(flat):
        atoms = seen @ waves(shape, flat.reshape(2, 2))
        return real(target - atoms @ np.linalg.lstsq(atoms, target, rcond=None)[0])

    least = 2 * least_squares(misfit, truth.ravel(), xtol=1e-14, gtol=1e-14).cost
    start, gains, rest = truth * 1.05, np.empty(2, complex), np.empty(antennas, complex)
    energy = numba.njit(fits.fit)(grid, grid.projector, target, 1e-6, start, 2, gains, rest)
    assert least * 0.999 <= energy <= least + 1e-7
    np.testing.assert_allclose(target - seen @ waves(shape, start) @ gains, rest, atol=1e-12)


def test_markov_chain_equals_a_sum_over_all_level_sequences():
    power, chain, rays = np.array([0.3, 4.0, 11.0, 2.0, 0.1]), np.arange(5), np.full(5, 0.02)
    likelihood, common = diffuse._emissions(power, chain, diffuse._levels_for(power))
    likelihood = likelihood.T
    levels = diffuse.LEVELS[: common.size]
    np.testing.assert_allclose(likelihood, np.exp(-power[:, None] / levels) / levels)
    sequences = np.array(list(itertools.product(range(levels.size), repeat=5)))
    fit = likelihood[chain, sequences].prod(axis=1)

    lone = np.r_[1, np.full(3, 0.02), np.zeros(levels.size - 4)] / 1.06
    weights = [fit * lone[sequences].prod(axis=1) * np.exp(diffuse.EMPTY_ODDS)]
    for move, jump in diffuse.REGIMES.T:
        step = move * (np.eye(levels.size, k=1) + np.eye(levels.size, k=-1)) + jump * common
        step += np.diag(1 - step.sum(axis=1))
        prior = common[sequences[:, 0]] * step[sequences[:, :-1], sequences[:, 1:]].prod(axis=1)
        weights.append(fit * prior / 4)
    typical = weights[1 + diffuse.TYPICAL].sum() * 4
    assert diffuse.evidence(power, chain)[0] == pytest.approx(np.log(typical))

    weight, wiener = np.sum(weights, axis=0), 1 - 1 / levels[sequences]
    mean, second = (np.average(wiener**n, axis=0, weights=weight) for n in (1, 2))
    rows, rich = np.array([power[::-1], power, power]), np.array([True, False, True])
    gain, error = diffuse.shrink(rows, chain[None], np.array([rays] * 3), rich, 1.0)
    np.testing.assert_allclose(gain[2], mean)
    np.testing.assert_allclose(error[2], mean + power * (second - mean**2))
    np.testing.assert_allclose(gain[1], np.average(wiener, axis=0, weights=weights[0]))


@pytest.mark.parametrize("antennas", [64, 100])
def test_denoiser_is_the_wiener_filter_on_flat_channels_and_silent_on_none(antennas):
    rng = np.random.default_rng(4)
    denoiser, level = make_prior(Setup(zadoff_chu(40, 41), antennas)), np.full(40, 0.1)
    channel, noise = complex_noise(rng, (antennas, 40)), complex_noise(rng, (antennas, 40), 0.1)
    found = denoiser(Message(channel + noise, level), None, None)
    assert np.mean(abs(found.mean - channel) ** 2) == pytest.approx(0.1 / 1.1, rel=0.06)
    assert found.divergence.mean() == pytest.approx(1 / 1.1, rel=0.06)
    assert np.mean(abs(denoiser(Message(noise, level), None, None).mean) ** 2) < 0.003 * 0.1


def test_cell_moments_equal_those_of_the_truncated_normal():
    low = np.array([-np.inf, -0.3, 2.0, 30.0, -41.0, 0.0])
    high = np.array([-1.0, 0.8, np.inf, np.inf, -40.0, 1e-3])
    mean, variance = truncnorm.stats(low, high)
    first, second = cell_moments(low, high)
    np.testing.assert_allclose(first, mean, rtol=1e-6)
    np.testing.assert_allclose(second + 1, variance + mean**2, rtol=1e-6, atol=1e-9)


def test_no_frame_waits_for_the_compiler():
    """Run in a new process, where only the constructor has called any kernel."""
    code = """if True:
        import gpsbl.model.grids
        from numba.core import event

        cases = {}, {"alpha": 1}, {"channels": "rayleigh"}, {"rf_chains": 96}, {"adc_bits": 1}
        more = {"users": 1}, {"taps": 2}, {"array": (8, 16)}, {"dead_antennas": 1, "dc_db": -10}
        for settings in (*cases, *more, {"antennas": 5, "array": "circle:5:0.4"}):
            scenario = gpsbl.Scenario(**settings)
            estimator = gpsbl.Estimator.for_scenario(scenario, track=True)
            # The lock is taken to compile a kernel, and also to read one from the disk.
            with event.install_recorder("numba:compiler_lock") as waits:
                for frame in scenario.frames(3):
                    estimator(frame.y).distortion(frame.y.T)
            assert not waits.buffer, settings

        grid = gpsbl.model.grids.sounding_grid(2, 48)
        for settings in ({"alpha": 1, "snr_db": 20}, {"amplifier": "rapp", "snr_db": 50}):
            scenario = gpsbl.Scenario(grid=grid, antennas=8, **settings)
            estimator = gpsbl.Estimator.for_scenario(scenario)
            with event.install_recorder("numba:compiler_lock") as waits:
                estimator(next(scenario.frames(1)).y)
            assert not waits.buffer, settings
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=300)


def test_the_kernels_run_as_plain_python_stay_in_bounds_and_agree(tmp_path):
    """Compiled lanes would read and write past an array's end in silence. The sizes are odd."""
    code = """if True:
        import sys
        import numpy as np
        import gpsbl

        small = {"antennas": 3, "users": 1, "pilot_length": 5, "snr_db": 25}
        line = {"antennas": 37, "users": 1, "pilot_length": 7, "paths": 11, "snr_db": 45}
        panel = {"antennas": 15, "array": (3, 5), "users": 3, "pilot_length": 11}
        rich = {"antennas": 9, "users": 2, "pilot_length": 7, "channels": "rayleigh", "snr_db": 25}
        found = []
        for settings in small, line, panel, rich:
            scenario = gpsbl.Scenario(alpha=0.2, **settings)
            (frame,) = scenario.frames(1)
            with np.errstate(all="ignore"):
                found.append(gpsbl.Estimator.for_scenario(scenario)(frame.y).channel.ravel())
        np.save(sys.argv[1], np.concatenate(found))
    """
    for plain in "01":
        command = [sys.executable, "-c", code, tmp_path / plain]
        subprocess.run(
            command, env=os.environ | {"NUMBA_DISABLE_JIT": plain}, check=True, timeout=250
        )
    np.testing.assert_allclose(np.load(tmp_path / "1.npy"), np.load(tmp_path / "0.npy"), atol=1e-6)
