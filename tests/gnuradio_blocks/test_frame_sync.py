import time

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gpsbl, gr
from gpsbl import Scenario
from gpsbl.receiver import SyncCounts, find_frames, simulate_stream

SCENARIO = Scenario(antennas=8, snr_db=20)
PILOTS = SCENARIO.pilots


def simulate(**settings):
    return simulate_stream(SCENARIO, np.random.default_rng(0), **settings)


def tag(offset, key, value=pmt.PMT_T):
    return gr.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_F))


def rx_time(offset, seconds):
    whole, fraction = divmod(seconds, 1)
    value = pmt.make_tuple(pmt.from_uint64(int(whole)), pmt.from_double(fraction))
    return tag(offset, "rx_time", value)


@pytest.fixture
def sync(run_flowgraph):
    """sync(samples, tags, **options) returns the block, the frames' tags and each port's items."""

    def run(samples, tags=(), *, ports=1, most_items=None, **options):
        top_block, block = gr.top_block(), gpsbl.frame_sync(PILOTS, len(samples), **options)
        if options.get("vector_input"):
            source = blocks.vector_source_c(samples.T.ravel(), False, len(samples), list(tags))
            top_block.connect(source, block)
        else:
            for port, row in enumerate(samples):
                top_block.connect(blocks.vector_source_c(row, False, 1, list(tags)), (block, port))
        sizes = [block.output_signature().sizeof_stream_item(port) // 8 for port in range(ports)]
        sinks = [blocks.vector_sink_c(size) for size in sizes]
        for port, sink in enumerate(sinks):
            top_block.connect((block, port), sink)
        if most_items:
            start = top_block.start
            top_block.start = lambda: start(most_items)
        run_flowgraph(top_block)
        found = {}
        for mark in sinks[0].tags():
            found.setdefault(str(mark.key), []).append(pmt.to_python(mark.value))
        items = [
            np.reshape(sink.data(), (-1, len(samples), size // len(samples)))
            for sink, size in zip(sinks, sizes, strict=True)
        ]
        return block, found, items

    return run


@pytest.mark.parametrize(("vector_input", "most_items"), [(False, None), (True, None), (False, 7)])
def test_the_block_gives_the_librarys_frames_up_to_the_last_sample(sync, vector_input, most_items):
    stream = simulate(frames=60, data_length=30, frequency_offset=2e-3)
    block, tags, (y, data) = sync(
        stream.samples, ports=2, data_length=30, vector_input=vector_input, most_items=most_items
    )
    frames = find_frames(stream.samples, PILOTS, data_length=30)
    assert tags["frame_start"] == stream.starts
    assert tags["match"] == pytest.approx([frame.match for frame in frames])
    np.testing.assert_allclose(y, [frame.y for frame in frames], atol=1e-5)
    np.testing.assert_allclose(data, [frame.data for frame in frames], atol=1e-5)
    assert block.counts == SyncCounts(frames=60, cut_frames=0, gaps=0, skipped_samples=0)
    assert block.frequency_offset() == tags["frequency_offset"][-1] == pytest.approx(2e-3, abs=2e-4)


def test_frames_longer_than_a_buffer_arrive_and_the_data_port_is_optional(sync):
    stream = simulate(frames=3, data_length=20_000, gap=5)
    assert sync(stream.samples, data_length=20_000)[1]["frame_start"] == stream.starts


def test_an_overflow_and_a_cut_last_frame_are_counted(sync, capfd):
    stream = simulate(frames=6, data_length=40, gap=10)
    cut = stream.starts[2] + 30
    samples = np.hstack([stream.samples[:, :cut], stream.samples[:, cut + 35 : -20]])
    block, tags, _ = sync(
        samples, [rx_time(0, 0.0), rx_time(cut, 1.0)], data_length=40, report=True
    )
    assert tags["frame_start"] == stream.starts[:2] + [start - 35 for start in stream.starts[3:5]]
    skipped = samples.shape[1] - 4 * 59
    assert block.counts == SyncCounts(frames=4, cut_frames=2, gaps=1, skipped_samples=skipped)
    assert f"4 frames, 2 cut, 1 gaps, {skipped} samples skipped" in capfd.readouterr().out


@pytest.mark.parametrize(("lost", "frames"), [(0, 3), (1, 2)])
def test_an_rx_time_tag_is_a_gap_only_if_time_jumped(sync, lost, frames):
    stream = simulate(frames=3, gap=20)
    inside = stream.starts[1] + 9
    rate = tag(0, "rx_rate", pmt.from_double(1e6))
    tags = [rate, rx_time(0, 7.99999), rx_time(inside, 7.99999 + (inside + lost) / 1e6)]
    counts = sync(stream.samples, tags)[0].counts
    assert (counts.frames, counts.gaps) == (frames, lost)


def test_it_follows_a_tag(sync):
    stream = simulate(frames=8, gap=(0, 30), frequency_offset=0.01)
    marks = [tag(start, "here") for start in stream.starts[::2]]
    _, tags, _ = sync(stream.samples, marks, start_tag="here")
    assert tags["frame_start"] == stream.starts[::2]
    assert tags["frequency_offset"] == pytest.approx([0.01] * 4, abs=1e-3)


def test_finding_nothing_is_said(sync, capfd):
    block, _, (y,) = sync(simulate(frames=1, gap=3000).samples[:, :3000])
    assert len(y) == 0 and block.counts.skipped_samples == 3000
    assert "no frame was found in 3000 samples" in "".join(capfd.readouterr())


def test_an_endless_stream_ends_when_its_reader_does(run_flowgraph):
    top_block, sink = gr.top_block(), blocks.vector_sink_c(8 * 19)
    source = blocks.vector_source_c(simulate(frames=5, gap=9).samples.T.ravel(), True, 8)
    block = gpsbl.frame_sync(PILOTS, 8, vector_input=True)
    top_block.connect(source, block, blocks.head(8 * 8 * 19, 100), sink)
    del block
    run_flowgraph(top_block)
    assert len(sink.data()) == 100 * 8 * 19


def test_an_error_inside_ends_the_flowgraph(sync, monkeypatch):
    monkeypatch.setattr("gpsbl.receiver.FrameFinder.push", lambda *_: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        sync(simulate(frames=2).samples)


def test_it_goes_on_after_the_flowgraph_is_reconfigured():
    top_block, sink = gr.top_block(), blocks.null_sink(8 * 8 * 19)
    source = blocks.vector_source_c(simulate(frames=5, gap=9).samples.T.ravel(), True, 8)
    block = gpsbl.frame_sync(PILOTS, 8, vector_input=True)
    top_block.connect(source, block, sink)
    top_block.start()
    try:
        for _ in range(3):
            top_block.lock()
            top_block.unlock()
            goal, deadline = sink.nitems_read(0) + 200, time.monotonic() + 60
            while sink.nitems_read(0) < goal:
                assert time.monotonic() < deadline
                time.sleep(0.01)
    finally:
        top_block.stop()
        top_block.wait()
