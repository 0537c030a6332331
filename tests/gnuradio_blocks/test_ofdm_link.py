"""The OFDM Transmitter and Receiver in flowgraphs."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr
from gpsbl import Scenario
from gpsbl.model.grids import nr_srs
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import Qam
from gpsbl.receiver.ofdm import build_frame
from gpsbl.receiver.simulation import SimulatedRadio

GRID = gpsbl.sounding_grid(2, 96, 128, 16)
EXAMPLES = Path(__file__).parents[2] / "examples"


def receive(run_flowgraph, receiver, samples, port):
    """Return one output's items, each one's tags, and the PDUs."""
    top, pdus = gr.top_block(), blocks.message_debug()
    for antenna, row in enumerate(samples):
        top.connect(blocks.vector_source_c(row.tolist()), (receiver, antenna))
    size = receiver.output_signature().sizeof_stream_item(port) // 8
    top.connect((receiver, port), sink := blocks.vector_sink_c(size))
    top.msg_connect(receiver, "estimates", pdus, "store")
    run_flowgraph(top)
    items = np.reshape(sink.data(), (-1, size))
    tags = [{} for _ in items]
    for tag in sink.tags():
        tags[tag.offset][str(tag.key)] = pmt.to_python(tag.value)
    return items, tags, [pdus.get_message(index) for index in range(pdus.num_messages())]


def test_the_transmitter_sends_timed_bursts_of_unit_power(stream):
    sent = Qam(4).draw(np.random.default_rng(0), (3, 2, 2, 96))
    timing = {"length_tag": "burst", "start_time": 1, "sample_rate": 1e3}
    users = stream(gpsbl.ofdm_transmitter(GRID, 2, gap=68, **timing), sent, outputs=2)
    samples = np.array([user.items.ravel() for user in users]).reshape(2, 3, 432)
    assert np.sum(np.abs(samples[:, 0, 16:144]) ** 2) == pytest.approx(128)
    np.testing.assert_allclose(samples[:, 2], build_frame(GRID, sent[2]) / 0.75**0.5, atol=1e-5)
    assert users[1].tags[432] == {"burst": 432, "tx_time": (1, 0.5)}


def test_a_frame_with_nan_is_marked_and_the_others_go_on(run_flowgraph):
    sent = Qam(16).draw(np.random.default_rng(0), (5, 2, 2, 96))
    samples = np.hstack([np.zeros((2, 50)), *(build_frame(GRID, own, 68) for own in sent)])
    samples[0, 1100] = np.nan
    receiver = gpsbl.ofdm_receiver(GRID, 2, "ls", data_symbols=2, order=16, track=True)
    symbols, tags, pdus = receive(run_flowgraph, receiver, samples, 2)
    assert ["invalid" in own for own in tags] == [False, False, True, False, False]
    assert not symbols[2].any()
    np.testing.assert_array_equal(Qam(16).labels(symbols[4]), Qam(16).labels(sent[4].ravel()))
    np.testing.assert_allclose(tags[4]["frame_start"] + tags[4]["delay"], 2050, atol=0.2)
    assert pmt.to_python(pmt.car(pdus[0]))["shape"] == (2, 2, 96)


@pytest.mark.parametrize("driver", ["uhd", "soapy"])
def test_the_rough_twin_delivers_every_frame_that_no_overflow_cuts(grcc, driver):
    options = "--frames", "110", "--phase-seed", "1", "--driver", driver
    command = [sys.executable, grcc(EXAMPLES / "twin_ofdm.grc"), *options]
    done = subprocess.run(command, capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stderr
    # The late start takes the first frame. One overflow falls in a gap, and one cuts a frame.
    assert re.search(r"108 frames, \d cut, 2 gaps", done.stdout)
    assert "antenna 2 by 100, antenna 3 by 100" in done.stdout + done.stderr
    evm, ber = map(float, re.search(r"EVM (\S+) dB, BER (\S+) ", done.stdout).groups())
    assert evm < -22
    assert ber < 1e-3


def test_a_real_capture_gives_a_channel_nearer_its_reference(run_flowgraph, shared_data):
    name, grid = shared_data / "ofdm" / "renew_8rx_b", gpsbl.wifi_ltf(2)
    samples = np.fromfile(f"{name}.sigmf-data", np.complex64).reshape(-1, 8).T
    stored, errors = np.load(f"{name}_ref.npz"), {}
    for method in ("ls", "gridless"):
        (item,), (tags,), _ = receive(
            run_flowgraph, gpsbl.ofdm_receiver(grid, 8, method), samples, 0
        )
        earlier = grid.delay_response(stored["start"] - tags["frame_start"])
        theirs = stored["channel"][..., grid.subcarriers] * earlier
        ours, theirs = item.reshape(theirs.shape) * np.isfinite(theirs), np.nan_to_num(theirs)
        explained = abs(np.sum(ours.conj() * theirs, (0, 2))) ** 2 / np.sum(abs(ours) ** 2, (0, 2))
        errors[method] = 10 * np.log10(1 - explained.sum() / np.sum(abs(theirs) ** 2))
    assert errors["gridless"] < errors["ls"] - 1 < -21


def test_the_receiver_names_clipping_and_gives_paths_through_given_gains(run_flowgraph):
    rng, azimuths, gains = np.random.default_rng(0), [-40, 25], np.exp(0.5j * np.arange(8) ** 2)
    steering = np.exp(1j * np.pi * np.outer(range(8), np.sin(np.radians(azimuths))))
    first, second = np.pad(build_frame(GRID, Qam(4).draw(rng, (2, 2, 96))), [(0, 0), (99, 99)])
    samples = gains[:, None] * steering @ [first, np.roll(second, 3)]
    samples += 0.02 * rng.standard_normal((8, 2 * len(first))).view(complex)
    samples[5] = np.clip(samples[5].view(float), -1, 1).view(complex)
    options = {"paths": True, "gains": gains, "self_calibrate": False}
    receiver = gpsbl.ofdm_receiver(GRID, 8, data_symbols=2, **options)
    _, (tags,), _ = receive(run_flowgraph, receiver, samples, 0)
    assert np.flatnonzero(tags["clipped"]).tolist() == [5]
    assert "antenna 5 clips at full scale; lower the receive gain" in tags["warnings"]
    np.testing.assert_allclose(tags["gains"], gains, atol=1e-5)
    np.testing.assert_allclose(tags["path_azimuth"].reshape(2, -1)[:, 0], azimuths, atol=0.5)
    arrivals = tags["frame_start"] + tags["path_delay"].reshape(2, -1)[:, 0]
    np.testing.assert_allclose(arrivals, [99, 102], atol=0.05)


@pytest.mark.parametrize(("max_offset", "fitted"), [(None, False), (0.3 / 128, True)])
def test_a_frame_that_may_be_another_devices_is_not_fitted(run_flowgraph, max_offset, fitted):
    both = np.tile(np.pad(nr_srs(8, 2).modulate(), ((0, 0), (400, 463))), 3)
    samples = np.array([[1, 2j], [1j, 2]]) @ both
    samples += complex_noise(np.random.default_rng(0), samples.shape, 0.01)
    receiver = gpsbl.ofdm_receiver(nr_srs(8), 2, "ls", max_offset=max_offset, period=1000)
    _, tags, _ = receive(run_flowgraph, receiver, samples, 0)
    assert [(own["fitted"], "doubt" in own) for own in tags] == [(fitted, not fitted)] * 3
    assert fitted or "narrow max_offset" in tags[0]["warnings"][0]


def test_soft_bits_come_with_the_symbols(run_flowgraph):
    grid, qam = gpsbl.sounding_grid(1, 96, 128, 16), Qam(64)
    sent = qam.draw(rng := np.random.default_rng(0), (4, 8 * 96))
    top_block, air = gr.top_block(), blocks.vector_sink_c()
    source = blocks.vector_source_c(sent.ravel().tolist(), False, 8 * 96)
    top_block.connect(source, gpsbl.ofdm_transmitter(grid, 8, gap=600), air)
    run_flowgraph(top_block)
    # In a flowgraph the radio's noise would depend on how the scheduler cuts the stream.
    scenario = Scenario(antennas=4, users=1, snr_db=30, amplifier="rapp", p1db_db=3)
    samples = SimulatedRadio(scenario, rng, oversampling=2)(np.array([air.data()]))
    top_block, sink = gr.top_block(), blocks.vector_sink_f(8 * 96 * 6)
    receiver = gpsbl.ofdm_receiver(
        grid, 4, data_symbols=8, order=64, soft_bits=True, vector_input=True
    )
    top_block.connect(blocks.vector_source_c(samples.T.ravel().tolist(), False, 4), receiver)
    top_block.connect((receiver, 3), sink)
    run_flowgraph(top_block)
    np.testing.assert_array_equal(qam.modulate(np.array(sink.data()) < 0), sent.ravel())
