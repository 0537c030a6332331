import json
import os
import re
import subprocess
import sys
from shutil import which

import numpy as np
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

from gpsbl.cli import main
from gpsbl.model.grids import wifi_ltf
from gpsbl.receiver import Qam
from gpsbl.receiver.ofdm import build_frame

# Works the controls, waits until frames made after each change fill the plots, and reads them.
DRIVER = """
import json
from gpsbl.apps.dashboard import open_dashboard
from gpsbl import Scenario

window = open_dashboard(Scenario(snr_db=20), ("ls", "gridless"), "gridless", "ls", 256)
bench, readings = window.bench, []

def script():
    for change in (
        lambda: None,
        lambda: window.menus["method"].setCurrentText("ls"),
        lambda: (window.alpha.setValue(0), window.snr.setValue(30)),
    ):
        change()
        settled = bench.link.lna.nitems_written(0) + 8
        while bench.recent.count < settled:
            yield False
        window.draw()
        lines = window.traces.items()
        readings.append({" ".join(k): [a.tolist() for a in v.getData()] for k, v in lines})
    yield True

steps = script()
window.run(lambda: next(steps, True))
print("readings", json.dumps(readings))
"""


def on_screen(*arguments):
    if not which("xvfb-run"):
        pytest.skip("needs xvfb-run")
    command = ["xvfb-run", "-a", "-s", "-screen 0 1600x1000x24", sys.executable, *arguments]
    environment = os.environ | {"QT_QPA_PLATFORM": "xcb"}
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=280)


def test_the_plots_show_the_estimates_and_follow_the_controls():
    done = on_screen("-c", DRIVER)
    assert done.returncode == 0, done.stderr
    start, both_ls, linear = (
        {trace: np.array(points) for trace, points in reading.items()}
        for reading in json.loads(done.stdout.partition("readings")[2])
    )

    def scatter(points):
        levels = points * np.sqrt(170)
        return np.std(levels - (2 * np.floor(levels / 2) + 1))

    r = start["am true"][0, :60]
    np.testing.assert_allclose(start["am true"][1, :60], r - r**3 / 3 / 10**0.7, atol=1e-3)
    np.testing.assert_allclose(start["am method"][1, :60], start["am true"][1, :60], atol=0.03)
    assert np.abs(start["pm method"][1, :60]).max() < 2
    peak = start["spectrum true"][1].argmax()
    assert start["spectrum method"][1, peak] == pytest.approx(
        start["spectrum true"][1, peak], abs=0.3
    )
    assert start["nmse method"][1, -1] < start["nmse reference"][1, -1] - 10
    assert scatter(start["symbols method"]) < 0.5 * scatter(start["symbols reference"])

    assert both_ls["nmse method"][1, -1] == both_ls["nmse reference"][1, -1]
    np.testing.assert_allclose(linear["am true"][1], linear["am true"][0], atol=1e-5)
    assert linear["nmse reference"][1, -1] == pytest.approx(-30 - 10 * np.log10(19), abs=3)


def test_the_command_opens_the_window_and_saves_it(tmp_path):
    picture = tmp_path / "window.png"
    done = on_screen("-m", "gpsbl", "dashboard", "--frames", "12", "--screenshot", picture)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert "gridless, detection through its amplifier curve: NMSE -" in done.stdout
    method_colour = np.abs(imread(picture)[..., :3] * 255 - (0x00, 0x9E, 0x73)).max(axis=-1) < 30
    assert method_colour.sum() > 2000


def test_an_error_in_a_block_closes_the_window():
    breaking = DRIVER.replace("lambda: None", "lambda: setattr(bench.link.noise, 'noise_var', -1)")
    done = on_screen("-c", breaking)
    assert done.returncode == 1
    assert "ValueError: math domain error" in done.stderr


# No window opens with these, so nothing connects.
STREAM = ["ipc://unused", "--antennas", "2", "--pilots", "zc:2,19"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "no display"),
        (["--method", "nml"], "choose from"),
        (["--screenshot", "a.txt"], ".png"),
        (["--taps", "3"], "--taps is given, but no recording or address is"),
        (["a.sigmf-meta", "--snr-db", "20"], "--snr-db is given, but it belongs to the simulation"),
        (["a.sigmf-meta", "--socket", "req"], "belongs to a ZeroMQ stream"),
        (["a.sigmf-meta", *STREAM], "files and ZeroMQ addresses are both given"),
        (STREAM[:1], "give --antennas"),
        (STREAM[:3], "give --pilots or --grid"),
        ([*STREAM, "--offset", "0"], "belongs to a recording"),
        ([*STREAM, "--order", "16"], "--order has no effect without --data-symbols"),
    ],
)
def test_bad_input_exits_with_2(arguments, message):
    screens = dict.fromkeys(("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"))
    result = CliRunner(env=screens).invoke(main, ["dashboard", *arguments])
    assert result.exit_code == 2
    assert message in result.output


OFDM_DRIVER = """
import json
from gpsbl import Scenario
from gpsbl.apps.dashboard import open_dashboard
from gpsbl.model.grids import sounding_grid

# Each user has one path at 1 µs, from its own sine of the azimuth.
paths = [[[1j ** (2 * c * m)] for m in range(8)] for c in (-0.75, -0.25, 0.125, 0.5)], [[1e-6]] * 4
scenario = Scenario(grid=sounding_grid(4, 96), antennas=8, channels=paths, snr_db=0)
window = open_dashboard(scenario, ("ls", "gridless"), "gridless", "ls", 256)
window.snr.setValue(30)
window.run(lambda: window.bench.recent.count >= 5)
window.draw()
image = window.traces.pop(("map", "method"))
del window.traces["map", "reference"]
row, column = divmod(int(image.image.argmax()), image.image.shape[1])
peak = image.mapToParent(column + 0.5, row + 0.5)
lines = {" ".join(key): line.getData()[1].tolist() for key, line in window.traces.items()}
print("readings", json.dumps([lines, peak.x(), peak.y()]))
"""


def test_the_ofdm_view_shows_the_path_and_the_amplifier():
    done = on_screen("-c", OFDM_DRIVER)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    lines, delay, azimuth = json.loads(done.stdout.partition("readings")[2])
    assert delay == pytest.approx(1, abs=0.06)
    assert min(abs(np.sin(np.radians(azimuth)) - own) for own in (-0.75, -0.25, 0.125, 0.5)) < 0.02
    assert np.argmax(lines["spectrum method"]) / 2 - 90 == pytest.approx(azimuth, abs=1)
    np.testing.assert_allclose(lines["response true"], 0, atol=1e-3)
    np.testing.assert_allclose(lines["response method"], 0, atol=1)
    np.testing.assert_allclose(lines["am method"][:45], lines["am true"][:45], atol=0.1)
    assert lines["nmse method"][-1] < lines["nmse reference"][-1] - 3 < -15


# Two users at −30° and 20°, of which only the second sends 16-QAM, from srsRAN's kind of sender.
STREAM_DRIVER = """
import json
import numpy as np, zmq
from gpsbl import AntennaArray, zadoff_chu
from gpsbl.apps.dashboard import open_dashboard
from gpsbl.apps.reception import Reception, Stream
from gpsbl.receiver import Qam, build_frame

rng, pilots, line = np.random.default_rng(0), zadoff_chu(2, 61), AntennaArray.line(8)
frames = [build_frame(pilots, Qam(16).draw(rng, (2, 100)) * [[0], [1]], 300) for _ in range(8)]
y = 0.01 * np.transpose([line.response(-30), line.response(20)]) @ np.roll(np.hstack(frames), 99, 1)
y += 1e-4 * rng.standard_normal((*y.shape, 2)) @ [1, 1j]
sender = zmq.Context().socket(zmq.REP)
sender.bind("tcp://127.0.0.1:*")
source = Stream((sender.last_endpoint.decode(),), "req", 8)
reception = Reception(source=source, pilots=pilots, estimator={"antennas": 8}, data_symbols=100)
window, readings = open_dashboard(reception, ("ls", "lmmse", "gridless"), "gridless", "ls"), []

def script():
    while not sender.poll(0):
        yield False
    sender.recv()
    sender.send(y.T.astype("<c8").tobytes())
    while window.bench.recent.count < 6:
        yield False
    sender.close()
    for user in 0, 1:
        window.menus["user"].setCurrentIndex(user)
        window.draw()
        shown = {" ".join(k): v for panel in window.shown for k, v in panel.traces.items()}
        readings.append({k: [a.tolist() for a in v.getData()] for k, v in shown.items()})
    while "the sender has closed" not in window.notices.text():
        yield False

steps = script()
window.run(lambda: next(steps, True))
print("readings", json.dumps([readings, window.status.text(), window.menus["method"].count()]))
"""


def test_a_stream_shows_the_chosen_user_without_any_truth_and_says_when_it_stops():
    done = on_screen("-c", STREAM_DRIVER)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    (first, second), status, methods = json.loads(done.stdout.partition("readings")[2])
    # A linear receiver has no amplifier to show, and lmmse would need the channel's covariance.
    assert {name.split()[0] for name in second} == {"nmse", "spectrum", "symbols"} and methods == 2
    assert not [name for name in second if "true" in name]
    for shown, azimuth, power in (first, -30, 0), (second, 20, 1):
        angles, gains = shown["spectrum method"]
        assert angles[np.argmax(gains)] == pytest.approx(azimuth, abs=0.6)
        assert max(gains) == pytest.approx(-40, abs=0.2)
        assert np.mean(np.square(shown["symbols method"])) * 2 == pytest.approx(power, abs=0.1)
    assert "3,688 samples, 0 lost" in status


@pytest.mark.parametrize(
    ("flags", "status", "words"),
    [
        (["--grid", "wifi:2", "--data-symbols", "3", "--order", "4"], 0, "2 frames"),
        (["--grid", "wifi:2", "--offset", "100", "--period", "1000"], 0, "sample 1,100 of 2,000"),
        (["--pilots", "zc:2,61"], 2, "Error: no frame was found in 2000 samples"),
    ],
)
def test_the_command_plays_a_recording_to_its_end(tmp_path, flags, status, words):
    rng, grid = np.random.default_rng(0), wifi_ltf(2)
    frame = build_frame(grid, Qam(4).draw(rng, (2, 3, 52)))
    sent = np.tile(np.pad(frame, ((0, 0), (100, 900 - frame.shape[1]))), 2)
    y = np.array([[1, 1], [1, -1], [1, 1j]]) @ sent
    np.save(tmp_path / "y.npy", y + 0.01 * rng.standard_normal((*y.shape, 2)) @ [1, 1j])
    done = on_screen("-m", "gpsbl", "dashboard", tmp_path / "y.npy", *flags, "--frames", "9")
    assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
    assert words in done.stdout + done.stderr and "the recording has ended" in done.stdout
    evms = [float(evm) for evm in re.findall(r"EVM (\S+) dB", done.stdout)]
    assert len(evms) == 2 * ("--order" in flags) and max(evms, default=-99) < -30
