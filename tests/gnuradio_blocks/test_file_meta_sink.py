"""What GNU Radio's own File Meta Sink writes, read without GNU Radio's parser."""

import numpy as np
import pmt
import pytest

from gnuradio import blocks, gr
from gpsbl.io import open_recording

RAMP = np.arange(60) + 1j * np.arange(1, 3)[:, None]


def tag(offset, key, value):
    return gr.python_to_tag((offset, pmt.intern(key), value, pmt.PMT_NIL))


def clock(offset, seconds, fraction):
    return tag(offset, "rx_time", pmt.make_tuple(pmt.from_uint64(seconds), pmt.to_pmt(fraction)))


@pytest.fixture(params=[False, True], ids=["inline", "detached"])
def record(request, tmp_path, run_flowgraph):
    def record(name, source, size, kind=blocks.GR_FILE_FLOAT, is_complex=True):
        extra = pmt.dict_add(pmt.make_dict(), pmt.intern("taps"), pmt.init_f32vector(2, [1, 2]))
        extra = pmt.dict_add(extra, pmt.intern("site"), pmt.to_pmt(("roof", 1j, True)))
        path = tmp_path / name
        sink = blocks.file_meta_sink(
            size, str(path), 1e6, 1, kind, is_complex, 16, extra, request.param
        )
        flowgraph = gr.top_block()
        flowgraph.connect(source, sink)
        run_flowgraph(flowgraph)
        sink.close()
        return path

    return record


def test_vectors_are_antennas_and_overflows_and_retunings_are_gaps(record):
    tags = [clock(0, 1_800_000_000, 0.25), clock(21, 1_800_000_000, 0.250022)]
    tags += [tag(at, "rx_freq", pmt.from_double(f)) for at, f in ((0, 1e9), (30, 1e9), (45, 2e9))]
    tags.append(tag(5, "burst", pmt.PMT_T))
    path = record("a.dat", blocks.vector_source_c(RAMP.T.ravel(), False, 2, tags), 16)
    recording = open_recording(path.parent)
    np.testing.assert_array_equal(recording.read(), RAMP)
    assert (recording.gaps, recording.sample_rate, recording.notes) == ((21, 30, 45), 1e6, ())


def test_files_join_by_their_times(record):
    def antenna(row, seconds):
        source = blocks.vector_source_c(RAMP[row], False, 1, [clock(0, seconds, 0.5)])
        return record(f"ant{row}.dat", source, 8)

    np.testing.assert_array_equal(open_recording([antenna(0, 5), antenna(1, 5)]).read(), RAMP)
    with pytest.raises(ValueError, match="starts 60 s after"):
        open_recording([antenna(0, 5), antenna(1, 65)])


def test_shorts_are_scaled_and_real_samples_refused(record):
    source = blocks.vector_source_s([16384, -8192] * 20, False, 2)
    path = record("a.dat", source, 4, blocks.GR_FILE_SHORT)
    assert open_recording(path).read().tolist() == [[0.5 - 0.25j] * 20]
    with pytest.raises(ValueError, match="real-valued"):
        open_recording(record("b.dat", blocks.vector_source_f([1] * 20), 4, is_complex=False))


def test_the_last_segment_of_a_killed_sink_is_read(record):
    path = record("a.dat", blocks.vector_source_c(RAMP[0]), 8)
    headers = max(path.parent.iterdir())
    before, key, after = headers.read_bytes().rpartition(b"bytes\x0b")
    headers.write_bytes(before + key + bytes(8) + after[8:])
    recording = open_recording(path)
    np.testing.assert_array_equal(recording.read(), RAMP[:1])
    assert "not closed" in recording.notes[0]


def test_other_tags_are_no_gaps_though_they_hold_the_sinks_clock_back(record):
    tags = [clock(0, 5, 0.0), tag(0, "rx_freq", pmt.from_double(1e9))]
    tags += [tag(at, "packet_len", pmt.from_long(4)) for at in (3, 7, 11)]
    tags += [clock(35, 5, 35e-6), tag(40, "mark", pmt.PMT_T), clock(44, 5, 45e-6)]
    recording = open_recording(record("a.dat", blocks.vector_source_c(RAMP[0], False, 1, tags), 8))
    # The last segment is a whole one, so an empty header follows it.
    assert (recording.samples, recording.gaps, recording.notes) == (60, (44,), ())


def test_a_vector_of_two_real_shorts_is_a_sample(record):
    source = blocks.vector_source_s([16384, -8192] * 20, False, 2)
    path = record("a.dat", source, 4, blocks.GR_FILE_SHORT, is_complex=False)
    assert open_recording(path).read().tolist() == [[0.5 - 0.25j] * 20]
