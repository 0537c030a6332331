"""The blocks on a radio with a real one's faults, tags and habits."""

import json
import time

import numpy as np
import pmt
import pytest
import sigmf

from gnuradio import blocks, gpsbl, gr
from gpsbl import Scenario
from gpsbl.io import open_recording
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import build_frame, simulate_stream

PILOTS = gpsbl.zadoff_chu(2, 61, shifts="spaced")
SCENARIO = Scenario(antennas=4, users=2, pilot_length=61, shifts="spaced", snr_db=25, alpha=0)


def radio_tags(offset, seconds=None, rate=1e6, frequency=1e9):
    values = {"rx_rate": pmt.from_double(rate), "rx_freq": pmt.from_double(frequency)}
    if seconds is not None:
        whole, fraction = seconds if isinstance(seconds, tuple) else divmod(seconds, 1)
        values["rx_time"] = pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(fraction))
    return [gr.python_to_tag((offset, pmt.intern(k), v, pmt.PMT_F)) for k, v in values.items()]


def source_of(samples, tags=(), repeat=False):
    return blocks.vector_source_c(samples.T.ravel().tolist(), repeat, len(samples), list(tags))


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.parametrize(
    ("length_tag", "gap", "length", "period"),
    [("length", 23, 308, 400), ("length", 0, 308, 309), ("", 23, 400, 400)],
)
def test_timed_bursts_leave_idle_time_and_keep_exact_times(stream, length_tag, gap, length, period):
    options = {"length_tag": length_tag, "start_time": 1.0, "sample_rate": 1e8}
    block = gpsbl.transmitter(PILOTS, gap=gap, frames=4, samples_per_symbol=4, **options)
    block.set_start_time((1_800_000_000, 0.999_995))
    for user, port in enumerate(stream(block, outputs=2)):
        frame = build_frame(PILOTS, gap=23, samples_per_symbol=4)[user, :length]
        np.testing.assert_allclose(port.items, np.tile(frame, 4), atol=1e-6)
        tagged = {index: tags for index, tags in enumerate(port.tags) if tags}
        assert list(tagged) == [0, length, 2 * length, 3 * length]
        for index, tags in enumerate(tagged.values()):
            whole, fraction = divmod(99_999_500 + index * period, 10**8)
            assert tags["tx_time"][0] == 1_800_000_000 + whole
            assert tags["tx_time"][1] == pytest.approx(fraction / 1e8, abs=1e-15)
            assert tags.get("length") == (length if length_tag else None)


@pytest.mark.parametrize(("driver", "more"), [("uhd", {"rx_time"}), ("soapy", set())])
def test_the_rough_radio_tags_overflows_as_its_driver_would(stream, driver, more):
    block = gpsbl.simulated_radio(2, 1, rough=True, overflow_period=5000, driver=driver)
    for port in stream(block, np.ones(12_000), outputs=2):
        tagged = {index: set(tags) for index, tags in enumerate(port.tags) if tags}
        assert tagged == dict.fromkeys([0, 5000, 10_000], {"rx_rate", "rx_freq"} | more)
        assert 0 <= 12_000 - 3 * 137 - len(port.items) < 40


def test_a_rough_radio_has_new_phases_in_each_run_unless_they_are_seeded():
    def gains(**options):
        return gpsbl.simulated_radio(rough=True, uncalibrated=True, **options).gains

    first, second = gains(), gains()
    np.testing.assert_allclose(np.abs(first), np.abs(second))
    assert not np.allclose(first, second)
    np.testing.assert_array_equal(gains(phase_seed=3), gains(phase_seed=3))


@pytest.mark.parametrize(
    ("first", "second", "is_gap"),
    [
        ({}, {}, True),
        ({"seconds": 2.5}, {"seconds": 2.5007}, False),
        ({"seconds": 2.5}, {"seconds": 2.500701}, True),
        ({"seconds": 2.5}, {"seconds": 0.0}, True),
        ({"seconds": 2.5}, {"seconds": 2.5007, "frequency": 2e9}, True),
        ({"seconds": 2.5}, {"seconds": 2.5007, "rate": 2e6}, True),
    ],
    ids=["soapy", "on time", "one lost", "clock set back", "retuned", "another rate"],
)
def test_frame_sync_and_the_recording_agree_on_gaps(run_flowgraph, tmp_path, first, second, is_gap):
    sent = simulate_stream(SCENARIO, np.random.default_rng(0), frames=3, data_length=200, gap=150)
    source = source_of(sent.samples, radio_tags(0, **first) + radio_tags(700, **second))
    top_block, sync = (
        gr.top_block(),
        gpsbl.frame_sync(PILOTS, 4, vector_input=True, data_length=200),
    )
    top_block.connect(source, sync, blocks.null_sink(8 * 4 * 61))
    top_block.connect(source, gpsbl.recording_sink(tmp_path / "a", PILOTS, 4, frame_length=1))
    run_flowgraph(top_block)
    assert (sync.counts.frames, sync.counts.cut_frames, sync.counts.gaps) == (
        3 - is_gap,
        is_gap,
        is_gap,
    )
    recording = open_recording(tmp_path / "a")
    assert (recording.gaps, recording.sample_rate) == ((700,) * is_gap, 1e6)
    sigmf.fromfile(tmp_path / "a.sigmf-meta").validate()


@pytest.mark.parametrize(
    ("clock", "date"), [(2, None), (1_800_000_000, "2027-01-15T08:00:00.250000Z")]
)
def test_a_recording_has_the_devices_real_rate_and_only_a_real_date(
    run_flowgraph, tmp_path, clock, date
):
    rate, top_block = 245.76e6 / 984, gr.top_block()
    tags = [
        tag
        for at, lost in ((0, 0), (200, 0), (500, 40), (800, 40))
        for tag in radio_tags(at, (clock, 0.25 + (at + lost) / rate), rate)
    ]
    sink = gpsbl.recording_sink(tmp_path / "a", PILOTS, 2, frame_length=1, sample_rate=250e3)
    top_block.connect(source_of(np.ones((2, 1000)), tags), sink)
    run_flowgraph(top_block)
    recording = open_recording(tmp_path / "a")
    captures = json.loads((tmp_path / "a.sigmf-meta").read_text())["captures"]
    assert (recording.sample_rate, recording.gaps) == (rate, (500,))
    assert [capture["core:global_index"] for capture in captures] == [0, 200, 540, 840]
    assert captures[0].get("core:datetime") == date


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (np.conj, "no frame was found in 1255 samples: I and Q"),
        (
            lambda x: x * np.exp(0.04j * np.pi * np.arange(1255)),
            "probably wrong: the frequency offset is about 0.02",
        ),
        (lambda x: np.vstack([x[:3], np.roll(x[3], 90)]), "late, in samples: antenna 3 by 90"),
    ],
)
def test_frame_sync_says_what_is_wrong(run_flowgraph, capfd, change, words):
    sent = simulate_stream(SCENARIO, np.random.default_rng(0), frames=3, data_length=224, gap=100)
    top_block, sync = gr.top_block(), gpsbl.frame_sync(PILOTS, 4, vector_input=True, taps=3)
    top_block.connect(source_of(change(sent.samples)), sync, blocks.null_sink(8 * 4 * 61))
    run_flowgraph(top_block)
    assert words in "".join(capfd.readouterr())


def test_lock_and_unlock_spoil_no_frame_and_do_not_end_a_calibration(tmp_path, capfd):
    rng, top_block = np.random.default_rng(0), gr.top_block()
    sent = simulate_stream(SCENARIO, rng, frames=1, data_length=900, gap=10)
    sync = gpsbl.frame_sync(PILOTS, 4, vector_input=True, data_length=900, max_offset=0)
    frames = blocks.vector_sink_c(4 * 900)
    source = source_of(sent.samples, repeat=True)
    top_block.connect(source, blocks.throttle(32, 4e4), sync, blocks.null_sink(8 * 4 * 61))
    top_block.connect((sync, 1), frames)
    tone = np.exp(0.6j * np.arange(40_000)) + complex_noise(rng, (4, 40_000), 1e-3)
    meter = gpsbl.calibration_sink(
        tmp_path / "c.csv", 4, samples=30_000, skip=9000, vector_input=True
    )
    top_block.connect(source_of(tone, repeat=True), blocks.throttle(32, 4e4), meter)
    top_block.start()
    try:
        for count in 1, 15_000:
            wait_until(lambda count=count: meter.nitems_read(0) >= count)
            top_block.lock()
            top_block.unlock()
        goal = frames.nitems_read(0) + 10
        wait_until(lambda: frames.nitems_read(0) >= goal and meter._calibrator is None)
    finally:
        top_block.stop()
        top_block.wait()
    assert meter.error is None and "from 30000 samples" in capfd.readouterr().out
    data = np.reshape(frames.data(), (-1, 4, 900))
    assert len(data) >= 10 and (data == sent.samples[:, 71:971]).all()


def test_stray_messages_are_logged_and_the_next_gains_are_taken(capfd):
    top_block, probe = gr.top_block(), blocks.probe_signal_vc(2)
    block = gpsbl.apply_calibration(None, 2, 1)
    top_block.connect(source_of(np.ones((2, 1000)), repeat=True), block, probe)
    top_block.start()
    try:
        strays = (
            pmt.PMT_T,
            pmt.intern("go"),
            pmt.cons(pmt.intern("a"), pmt.PMT_NIL),
            pmt.make_dict(),
        )
        for message in (*strays, pmt.init_c32vector(3, [1] * 3), pmt.init_c32vector(2, [2, 4])):
            block.to_basic_block()._post(pmt.intern("calibration"), message)
        wait_until(lambda: list(probe.level()) == [0.5, 0.25])
    finally:
        top_block.stop()
        top_block.wait()
    assert block.error is None and "was ignored" in "".join(capfd.readouterr())
