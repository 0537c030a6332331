"""What `plot` draws."""

import numpy as np
import pytest
from matplotlib import pyplot

from gpsbl import AntennaArray, OfdmGrid, Scenario, estimate, nr, sounding_grid, zadoff_chu
from gpsbl.analysis.path_table import path_table
from gpsbl.model.noise import complex_noise

GRID = sounding_grid(1, 200)


@pytest.fixture(autouse=True)
def headless():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def panels(figure):
    for axes in figure.axes:
        assert axes.has_data(), axes.get_title()
    return {axes.get_title().split(":")[0]: axes for axes in figure.axes}


def one_path(array, *angles, delay=3.0):
    y = array.response(*angles)[:, None] * GRID.delay_response(delay) * GRID.pilots[0]
    return y + complex_noise(np.random.default_rng(0), y.shape, 0.1)


@pytest.mark.parametrize(
    ("array", "angles", "label"),
    [
        (AntennaArray.line(8), (35, 0), "Azimuth"),
        (AntennaArray.line(8, 0.4, dual=True), (-35, 0), "Azimuth"),
        (AntennaArray.rectangle(2, 6), (-20, 0), "Azimuth"),
        (AntennaArray.rectangle(8, 1), (0, 25), "Elevation"),
        (AntennaArray.circle(8, 0.5), (130, 0), "Azimuth"),
    ],
)
def test_a_path_is_drawn_at_its_degrees_and_delay(array, angles, label):
    found = panels(
        estimate(one_path(array, *angles), GRID, "ls", array=array).plot(sample_rate=2e6)
    )
    spectrum, cells = found["Angular spectrum"], found["Angle and delay of user 0"]
    assert spectrum.get_xlabel() == cells.get_ylabel() == f"{label} (degrees)"
    degrees, level = spectrum.lines[0].get_data()
    assert degrees[level.argmax()] == pytest.approx(sum(angles), abs=1.5)
    (mesh,) = cells.collections
    brightest = mesh.get_coordinates()[:-1, :-1].reshape(-1, 2)[mesh.get_array().argmax()]
    assert brightest[0] == pytest.approx(1.5, abs=0.2)
    assert brightest[1] == pytest.approx(sum(angles), abs=2)
    assert np.ptp(cells.get_xlim()) < 5  # Of 22 µs without the crop.
    assert "dB" in mesh.colorbar.ax.get_ylabel()
    assert not {"Amplifier", "Paths", "Receive chains"} & set(found)


def test_unknown_positions_give_beams_and_a_lone_antenna_no_angles():
    y = one_path(AntennaArray.line(4), 0)
    assert "Beam and delay of user 0" in panels(estimate(y, GRID, "ls", array=np.eye(4)).plot())
    assert not [title for title in panels(estimate(y[:1], GRID, "ls").plot()) if "Ang" in title]
    pilots = zadoff_chu(2, 7)
    assert set(panels(estimate(pilots[:1], pilots, "ls").plot())) == {"Channel gain"}


def test_pilots_on_every_third_subcarrier_of_a_lone_antenna_leave_no_panel_blank():
    bins = np.r_[-90:0:3, 1:91:3]
    grid = OfdmGrid(256, bins, np.exp(1j * bins**2)[None], 18)
    y = grid.delay_response(3.0) * grid.pilots + complex_noise(
        np.random.default_rng(0), (1, 60), 0.01
    )
    result = estimate(y, grid)
    found = panels(result.plot())
    assert result.paths[0]
    assert not {"Paths", "Directions and delays"} & set(found)
    gain = found["Frequency response at antenna 0"].lines[0].get_ydata()
    assert np.isfinite(np.diff(gain)).sum() == 58  # All joints but the one across 0 Hz.
    table = path_table([result.paths[0][:1] * 5], "frame", None)
    assert table[1].split() == ["User", "Delay", "Power"] and "(and 2 weaker)" in table[-1]


def test_a_frame_shows_its_samples_and_a_batch_its_residuals():
    scenario = Scenario(antennas=16, users=2)
    y = np.array([frame.y for frame in scenario.frames(3)])
    results = estimate(y, scenario.pilots)
    dots = panels(results[0].plot(y[0]))["Amplifier"].lines[0]
    np.testing.assert_allclose(dots.get_ydata(), np.abs(y[0]).ravel())
    (trace,) = panels(results.plot())["Residual of each frame"].lines
    np.testing.assert_array_equal(trace.get_ydata(), results.residual_db)


def test_a_slot_prints_its_blocks_and_draws_its_constellation():
    user, rng = nr.Pusch(2, 4), np.random.default_rng(0)
    y = user.transmit(rng.integers(0, 2, user.block_size)) * np.ones((2, 1, 1))
    result = nr.PuschReceiver([user], 2, method="ls")(y + complex_noise(rng, y.shape, 0.01))
    assert repr(result).splitlines()[0] == "PUSCH slot: 1 of 1 block passed, in 1 round"
    (dots,) = panels(result.plot())["User 0"].lines
    np.testing.assert_array_equal(dots.get_xdata(), result.symbols[0].real.ravel())
