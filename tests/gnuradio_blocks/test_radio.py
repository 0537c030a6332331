"""The transmitter, the simulated radio, calibration, the detector and the receiver."""

import ast
import re
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr
from gpsbl import Scenario, nmse
from gpsbl.model.arrays import steering
from gpsbl.receiver import Calibration, Qam, simulate_stream
from gpsbl.receiver.simulation import random_gains
from gpsbl.streaming.curve import encode_curve

EXAMPLES = Path(__file__).parents[2] / "examples"
PILOTS = gpsbl.zadoff_chu(2, 19)


def connect_all(top_block, source, sink, ports):
    for port in range(ports):
        top_block.connect((source, port), (sink, port))


@pytest.mark.parametrize("data_length", [1, 40, 10_000])
def test_the_transmitter_sends_pilots_data_and_silence_to_the_last_sample(stream, data_length):
    symbols = Qam(16).draw(np.random.default_rng(0), (5, 2, data_length))
    block = gpsbl.transmitter(PILOTS, data_length, gap=3, amplitude=0.5, length_tag="length")
    length = 19 + data_length + 3
    for user, port in enumerate(stream(block, symbols, outputs=2)):
        frames = [np.r_[PILOTS[user], data[user] / np.sqrt(2), 0, 0, 0] for data in symbols]
        np.testing.assert_allclose(port.items, 0.5 * np.concatenate(frames), atol=1e-6)
        tagged = {index: tags["length"] for index, tags in enumerate(port.tags) if tags}
        assert tagged == dict.fromkeys(range(0, 5 * length, length), length)


def test_the_transmitter_sends_pilots_alone(stream):
    (port,) = stream(gpsbl.transmitter(PILOTS, frames=1000, vector_output=True))
    np.testing.assert_allclose(port.items, np.tile(PILOTS.T, (1000, 1)), atol=1e-6)


def test_the_qam_source_repeats_on_request(stream):
    same, fresh = (
        stream(gpsbl.qam_source(2, 500, 64, repeat=repeat, frames=40))[0].items
        for repeat in (True, False)
    )
    assert len(same) == len(fresh) == 40
    assert (len(np.unique(same, axis=0)), len(np.unique(fresh, axis=0))) == (1, 40)
    assert len(np.unique(fresh)) == 64
    assert np.mean(np.abs(fresh) ** 2) == pytest.approx(1, abs=0.02)


def test_the_simulated_radio_turns_and_loses_samples(stream):
    sent = np.random.default_rng(0).standard_normal(3000) + 0j
    block = gpsbl.simulated_radio(
        4, 1, frequency_offset=0.01, overflow_period=863, snr_db=200, alpha=0, vector_output=True
    )
    (port,) = stream(block, sent)
    clock = np.arange(3000)
    expected = np.outer(sent * np.exp(0.02j * np.pi * clock), block.channel)[clock % 1000 >= 137]
    np.testing.assert_allclose(port.items, expected, atol=1e-5)
    assert [index for index, tags in enumerate(port.tags) if "rx_time" in tags] == [0, 863, 1726]


def test_a_calibration_is_measured_saved_and_applied(stream, tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "calibration.csv"
    gains = random_gains(rng, 6)[:, None]
    wave = steering((1, 6), np.radians([90 - 25]), np.pi / 2) * Qam(4).draw(rng, 3000)
    samples = gains * wave
    samples[:, :500] = rng.standard_normal((6, 500))
    sink = gpsbl.calibration_sink(path, 6, samples=2000, skip=500, angle=25)
    stream(sink, *samples, outputs=0)
    (port,) = stream(gpsbl.apply_calibration(path, 6, 1), samples[:, 500:].T)
    ratio = port.items.T / wave[:, 500:]
    np.testing.assert_allclose(ratio, ratio[0, 0], atol=1e-4)
    with pytest.raises(ValueError, match="exists already"):
        gpsbl.calibration_sink(path, 6)
    with pytest.raises(ValueError, match="is for 6 antennas; expected 8"):
        gpsbl.apply_calibration(path, 8)


def test_noise_gives_no_calibration_file(stream, tmp_path):
    noise = np.random.default_rng(0).standard_normal((4, 2000))
    with pytest.raises(ValueError, match="no common signal"):
        stream(gpsbl.calibration_sink(tmp_path / "calibration.csv", 4), *noise, outputs=0)
    assert list(tmp_path.iterdir()) == []


@pytest.fixture
def link():
    """Four noiseless frames: the detector's three inputs, and the symbols."""
    scenario = Scenario(antennas=32, users=2, snr_db=200)
    sent = simulate_stream(scenario, np.random.default_rng(0), frames=4, data_length=50)
    data = sent.samples.reshape(32, 4, 69).transpose(1, 0, 2)[:, :, 19:].copy()
    return data, sent.channels, [encode_curve(scenario.lna)] * 4, sent.symbols.reshape(4, -1)


def test_the_detector_undoes_the_curve_and_passes_over_invalid_frames(stream, link):
    data, channels, curves, symbols = link
    data[1, 0, 0], channels[2] = np.nan, 0
    block = gpsbl.detector(PILOTS, 32, 50)
    (port,) = stream(block, data, channels, curves)
    np.testing.assert_allclose(port.items[::3], symbols[::3], atol=2e-3)
    assert not port.items[1:3].any()
    assert ["invalid" in tags for tags in port.tags] == [False, True, True, False]
    assert (block.frames, block.invalid_frames) == (4, 2)


def test_the_receiver_takes_out_the_reported_dc_as_it_turns(run_flowgraph, reporting, make_report):
    scenario, rng = Scenario(antennas=8, users=2, snr_db=40, alpha=0), np.random.default_rng(0)
    layout = {"frames": 4, "data_length": 200, "gap": 50, "frequency_offset": 2e-3}
    sent = simulate_stream(scenario, rng, **layout)
    dc, evm_db = 0.3 * random_gains(rng, 8), []
    for start in sent.starts:  # On the data only, so that least squares gives the true channel.
        sent.samples[:, start + 19 : start + 219] += dc[:, None]
    for report in None, make_report(8, 2, dc=dc, antenna_noise_var=np.full(8, 1e-4)):
        reporting(report)
        block = gpsbl.receiver(PILOTS, 8, "ls", data_length=200, order=16, vector_input=True)
        top_block, sink = gr.top_block(), blocks.vector_sink_c(400)
        top_block.connect(blocks.vector_source_c(sent.samples.T.ravel(), False, 8), block)
        top_block.connect((block, 2), sink)
        run_flowgraph(top_block)
        evm_db.append(10 * np.log10(np.mean(np.abs(sink.data() - sent.symbols.ravel()) ** 2)))
    assert evm_db[1] < -40 and evm_db[0] > -25


def test_only_the_nonlinear_detector_needs_the_curve(stream, link):
    data, channels, _, _ = link
    (port,) = stream(gpsbl.detector(PILOTS, 32, 50, "zf"), data, channels)
    expected = np.sqrt(2) * np.linalg.pinv(channels) @ data
    np.testing.assert_allclose(port.items, expected.reshape(4, -1), atol=1e-4)
    with pytest.raises(ValueError, match="no curve"):
        stream(gpsbl.detector(PILOTS, 32, 50), data, channels)


def test_the_evm_sink_scores_valid_frames(stream):
    sent = Qam(4).draw(np.random.default_rng(0), (4, 10))
    received = 1.1 * sent
    received[1], received[3, 0] = 0, sent[3, 0].conj()
    block = gpsbl.evm_sink(2, 5, 4)
    evm, ber = stream(block, received, sent, outputs=2, tags=[(1, "invalid", True)])
    assert evm.items[:3] == pytest.approx([-20] * 3, abs=1e-3)
    assert ber.items == pytest.approx([0, 0, 0, 1 / 60])
    assert block.evm_db() == pytest.approx(10 * np.log10((29 * 0.01 + 2) / 30), abs=1e-3)
    assert (block.frames, block.invalid_frames) == (4, 1)
    blind = gpsbl.evm_sink(2, 5, 4)
    stream(blind, 1.1 * sent)
    assert blind.evm_db() == pytest.approx(-20, abs=1e-3) and np.isnan(blind.ber())


@pytest.mark.parametrize("taps", [1, 3])
def test_the_receiver_recovers_the_bits_through_overflows(run_flowgraph, taps):
    pilots = gpsbl.zadoff_chu(2, 61, shifts="spaced")
    top_block, meter = gr.top_block(), gpsbl.evm_sink(2, 100, 64)
    transmitter = gpsbl.transmitter(pilots, 100, gap=50, frames=30)
    radio = gpsbl.simulated_radio(
        16, 2, snr_db=25, taps=taps, frequency_offset=3e-3, overflow_period=2000
    )
    receiver = gpsbl.receiver(pilots, 16, data_length=100, order=64, taps=taps)
    top_block.connect(gpsbl.qam_source(2, 100, 64), transmitter)
    connect_all(top_block, transmitter, radio, 2)
    connect_all(top_block, radio, receiver, 16)
    top_block.connect((receiver, 2), meter)
    top_block.connect(gpsbl.qam_source(2, 100, 64), (meter, 1))
    run_flowgraph(top_block)
    lost = np.arange(30 * 211) % 2137 < 137
    whole = ~lost.reshape(30, 211)[:, : 160 + taps].any(axis=1)
    assert meter.frames == receiver.sync.counts.frames == whole.sum() < 30
    assert receiver.sync.counts.gaps == 2
    assert meter.ber() == 0 and meter.evm_db() < -28


@pytest.mark.parametrize("calibrated", [False, True])
def test_an_uncalibrated_array_is_named_and_calibration_mends_it(
    run_flowgraph, tmp_path, capfd, calibrated
):
    scenario, rng = Scenario(), np.random.default_rng(0)
    gains = random_gains(rng, 128)
    Calibration(gains).save(path := tmp_path / "calibration.csv")
    sent = simulate_stream(scenario, rng, frames=10, gap=(0, 20), gains=gains)
    receiver = gpsbl.receiver(
        scenario.pilots, 128, vector_input=True, calibration=path if calibrated else ""
    )
    top_block, sink, pdus = gr.top_block(), blocks.vector_sink_c(640), blocks.message_debug()
    top_block.connect(blocks.vector_source_c(sent.samples.T.ravel(), False, 128), receiver, sink)
    top_block.msg_connect(receiver, "estimates", pdus, "store")
    run_flowgraph(top_block)
    sparse = [pmt.to_python(tag.value) for tag in sink.tags() if str(tag.key) == "sparse"]
    assert sparse == [calibrated] * 10
    assert ("array looks uncalibrated" in "".join(capfd.readouterr())) != calibrated
    assert pdus.num_messages() == 10
    if calibrated:
        assert nmse(np.reshape(sink.data(), (10, 128, 5)), sent.channels) < 3e-4


def test_a_running_receiver_is_calibrated_on_request(tmp_path, capfd):
    top_block, sink = gr.top_block(), blocks.probe_signal_vc(16)
    transmitter = gpsbl.transmitter(PILOTS, gap=500)
    radio = gpsbl.simulated_radio(8, 2, snr_db=60, alpha=0, uncalibrated=True)
    receiver = gpsbl.receiver(PILOTS, 8, "ls")
    meter = gpsbl.calibration_sink(tmp_path / "c.csv", samples=5000, skip=20_000, on_request=True)
    connect_all(top_block, transmitter, radio, 2)
    connect_all(top_block, radio, receiver, 8)
    connect_all(top_block, radio, meter, 8)
    top_block.connect(receiver, sink)
    top_block.msg_connect(meter, "calibration", receiver, "calibration")

    def wait_until(condition):
        deadline = time.monotonic() + 60
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.02)

    def likeness():
        found = np.array(sink.level())
        norms = np.linalg.norm(found) * np.linalg.norm(radio.channel)
        return abs(np.vdot(found, radio.channel)) / (norms + 1e-30)

    top_block.start()
    try:
        meter.measure()
        wait_until(lambda: "more than one source" in "".join(capfd.readouterr()))
        assert meter.calibration is None and likeness() < 0.9
        radio.set_reference(True)
        meter.to_basic_block()._post(pmt.intern("measure"), pmt.PMT_T)
        wait_until(lambda: meter.calibration is not None)
        radio.set_reference(False)
        wait_until(lambda: likeness() > 0.9999)
    finally:
        top_block.stop()
        top_block.wait()


def test_the_twins_calibrate_and_receive(grcc, tmp_path):
    def run(name, *flags):
        command = [sys.executable, grcc(EXAMPLES / f"{name}.grc"), *flags]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=200)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    assert "wrote calibration.csv" in run("twin_calibrate")
    flags = "--calibration", "calibration.csv", "--phase-seed", "0", "--driver", "soapy"
    output = run("twin_receiver", *flags, "--frames", "30")
    # The radio starts within the first frame, and its overflow falls between two.
    assert "frame_sync: 29 frames, 1 cut, 1 gaps" in output
    assert "antenna 4 by 100, antenna 5 by 100, antenna 6 by 100, antenna 7 by 100" in output
    assert float(re.search(r"EVM (\S+) dB", output)[1]) < -28


def test_the_examples_for_radios_compile_and_build_the_twins_receiver(grcc):
    def receiver_in(program):
        calls = [node for node in ast.walk(ast.parse(program)) if isinstance(node, ast.Call)]
        (call,) = [call for call in calls if ast.unparse(call.func) == "gpsbl.receiver"]
        own = ("calibration", "antennas", "vector_input")
        return {word.arg: ast.unparse(word.value) for word in call.keywords if word.arg not in own}

    twin = receiver_in(grcc(EXAMPLES / "twin_receiver.grc").read_text())
    # They are only compiled: running one would search the network for radios.
    for name in "uhd_receiver", "uhd_calibrate", "zeromq_receiver":
        hardware = EXAMPLES / f"{name}.grc"
        program = grcc(hardware).read_text()
        assert "NOT TRIED ON HARDWARE" in hardware.read_text()
        assert receiver_in(program) == twin and "calibration=''" in program
        if name.startswith("uhd"):
            assert all(call in program for call in ("set_command_time(", ".set_start_time("))
            assert re.findall(r'source.set_antenna\("(\w+)"', program) == ["RX1", "RX2"] * 4
            sources = re.findall(r"source.set_lo_source\(.(\w+)", program)
            assert sources == ["internal", "companion", *["external"] * 6]
            assert re.findall(r"set_lo_export_enabled\(True, .*, (\d)\)", program) == ["0"]
