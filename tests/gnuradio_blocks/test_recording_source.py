import json

import numpy as np
import pytest

from gnuradio import gpsbl
from gpsbl import Scenario
from gpsbl.io import recording
from gpsbl.receiver import simulate_stream


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    """Make short recordings take several reads."""
    monkeypatch.setattr(recording, "CHUNK_VALUES", 500)
    monkeypatch.setattr("gpsbl.io.framing.CHUNK_VALUES", 500)


def save(folder, samples, gap=None, search=None):
    captures = [{"core:sample_start": 0}]
    if gap:
        captures.append({"core:sample_start": gap, "core:global_index": gap + 1000})
    fields = {"core:datatype": "cf32_le", "core:num_channels": len(samples)}
    if search:
        fields |= {"gpsbl:version": 1, "gpsbl:search": search}
    samples.T.astype("<c8").tofile(folder / "a.sigmf-data")
    (folder / "a.sigmf-meta").write_text(json.dumps({"global": fields, "captures": captures}))
    return folder / "a.sigmf-meta"


RAMP = np.arange(1003) + 1j * np.arange(3)[:, None]


def test_every_whole_frame_comes_in_antenna_major_order(tmp_path, stream):
    (out,) = stream(gpsbl.recording_source(save(tmp_path, RAMP), 10, offset=7, period=17))
    starts = list(range(7, 994, 17))
    assert [tags["frame_start"] for tags in out.tags] == starts
    np.testing.assert_array_equal(out.items, [RAMP[:, s : s + 10].ravel() for s in starts])


def test_a_frame_across_a_gap_is_left_out_and_counted(tmp_path, stream):
    source = gpsbl.recording_source(save(tmp_path, RAMP, gap=250), 200)
    (out,) = stream(source)
    assert [tags["frame_start"] for tags in out.tags] == [0, 400, 600, 800]
    assert source.cut_frames == 1


def test_a_plain_stream_marks_gaps_and_repeats(tmp_path, stream):
    source = gpsbl.recording_source(save(tmp_path, RAMP, gap=250), repeat=True, frames=1100)
    (out,) = stream(source)
    np.testing.assert_array_equal(out.items, np.hstack([RAMP, RAMP]).T[:1100])
    assert [index for index, tags in enumerate(out.tags) if "rx_time" in tags] == [250, 1003]


def test_frames_are_found_by_their_pilots(tmp_path, stream):
    scenario = Scenario(antennas=16, users=2, snr_db=20)
    rng = np.random.default_rng(2)
    samples = scenario.receive(np.zeros((16, 900), complex), rng)
    for start in (25, 300, 490, 881):
        samples[:, start : start + 19] = scenario.draw(rng).y
    path = save(tmp_path, samples, gap=505)
    source = gpsbl.recording_source(path, pilots=scenario.pilots, max_offset=0)
    (out,) = stream(source)
    assert [tags["frame_start"] for tags in out.tags] == [25, 300, 881]
    np.testing.assert_allclose(out.items[1], samples[:, 300:319].ravel(), atol=1e-6)
    assert source.cut_frames == 1


LINK = Scenario(antennas=4, users=2, pilot_length=31, snr_db=30, alpha=0)
PULSE = {"samples_per_symbol": 3, "roll_off": 0.6}


@pytest.mark.parametrize(
    ("noted", "given"), [(PULSE, {}), ({"max_lag": 0}, PULSE | {"max_lag": 99})]
)
def test_shaped_frames_of_late_channels_come_as_symbols(tmp_path, stream, capfd, noted, given):
    rng = np.random.default_rng(0)
    sent = simulate_stream(LINK, rng, frames=4, gap=100, lags=[0, 0, 0, 70], **PULSE)
    path = save(tmp_path, sent.samples, search=noted)
    (out,) = stream(gpsbl.recording_source(path, pilots=LINK.pilots, max_offset=0, **given))
    np.testing.assert_allclose(out.items, (sent.channels @ LINK.pilots).reshape(4, -1), atol=0.12)
    assert [tags["frame_start"] for tags in out.tags] == sent.starts
    assert all(
        list(tags["lags"]) == [0, 0, 0, 70] and abs(tags["timing"]) < 0.1 for tags in out.tags
    )
    log = "".join(capfd.readouterr())
    assert "antenna 3 by 70" in log and "wrong" not in log


@pytest.mark.parametrize(
    ("signal", "options", "said"),
    [
        ({"samples_per_symbol": 4}, {}, "samples a symbol, not 1"),
        ({"frequency_offset": 0.033}, {"repeat": True, "frames": 9}, "beyond max_offset"),
        ({"frequency_offset": 0.033}, {"frames": 2}, "probably wrong: the frequency offset"),
    ],
)
def test_the_likely_reason_is_logged_once(tmp_path, stream, capfd, signal, options, said):
    sent = simulate_stream(LINK, np.random.default_rng(0), frames=4, gap=150, **signal)
    stream(gpsbl.recording_source(save(tmp_path, sent.samples), pilots=LINK.pilots, **options))
    assert "".join(capfd.readouterr()).count(said) == 1


def test_a_search_does_not_sleep_between_reads_without_a_frame(tmp_path, stream):
    """A sleep of 250 ms for each of 2,000 reads would run into the flowgraph's time-out."""
    path = save(tmp_path, np.zeros((4, 2000 * 125)))
    source = gpsbl.recording_source(path, pilots=gpsbl.zadoff_chu(2, 19), max_offset=0)
    stream(source)
    assert source.position == 2000 * 125


def test_a_repeating_search_that_finds_nothing_ends(tmp_path, stream):
    path = save(tmp_path, np.zeros((4, 600)))
    (out,) = stream(gpsbl.recording_source(path, pilots=gpsbl.zadoff_chu(2, 19), repeat=True))
    assert len(out.items) == 0


def test_a_file_that_shrinks_ends_the_flowgraph_with_an_error(tmp_path, stream):
    source = gpsbl.recording_source(save(tmp_path, RAMP), 10)
    (tmp_path / "a.sigmf-data").write_bytes(bytes(80))
    with pytest.raises(ValueError, match="became shorter"):
        stream(source)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"frame_length": 10, "offset": 994}, "too few"),
        ({"frame_length": 10, "period": 9}, "period is 9"),
        ({"antennas": 8}, "antennas is 8"),
        ({"pilots": np.ones((1, 9)), "offset": 3}, "no offset"),
        ({"pilots": np.ones((2, 9))}, "rank"),
        ({"frame_length": 10, "samples_per_symbol": 2}, "belongs to the search"),
        ({"pilots": np.ones((1, 9)), "roll_off": 0.5}, "no effect"),
    ],
)
def test_bad_arguments_fail_when_the_block_is_made(tmp_path, options, cause):
    with pytest.raises(ValueError, match=cause):
        gpsbl.recording_source(save(tmp_path, RAMP), **options)


def test_sigmf_spatial_gives_the_antennas_their_order_and_places(tmp_path, stream):
    for name, m in zip("abc", (2, 0, 1), strict=True):
        fields = {"core:datatype": "cf32_le", "spatial:channel_index": m}
        own = {"core:frequency": 299_792_458, "spatial:element_geometry": [{"point": [0, -m, 0]}]}
        RAMP[m].astype("<c8").tofile(tmp_path / f"{name}.sigmf-data")
        content = {"global": fields, "captures": [own]}
        (tmp_path / f"{name}.sigmf-meta").write_text(json.dumps(content))
    (out,) = stream(gpsbl.recording_source(tmp_path))
    np.testing.assert_array_equal(out.items, RAMP.T)
    assert gpsbl.open_recording(tmp_path).array.positions[:, 0].tolist() == [0, 1, 2]
