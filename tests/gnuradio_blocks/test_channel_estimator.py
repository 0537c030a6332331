import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pmt
import pytest
from threadpoolctl import ThreadpoolController

from gnuradio import blocks, gpsbl, gr
from gpsbl import METHODS, Estimator, Scenario
from gpsbl.streaming.tags import REPORT_TAGS

SMALL = {"antennas": 16, "users": 2, "pilot_length": 11}
SCENARIO = Scenario(**SMALL)


def received(count, scenario=SCENARIO):
    return np.array([frame.y for frame in scenario.frames(count)], dtype=np.complex64)


def least_squares(y):
    return (y @ np.linalg.pinv(SCENARIO.pilots)).reshape(len(y), -1)


def estimator(method="ls", **options):
    return gpsbl.channel_estimator(SCENARIO.pilots, 16, method, **options)


def intercept(monkeypatch, before):
    """Call before(y) ahead of each estimate."""
    original = Estimator.__call__
    monkeypatch.setattr(
        Estimator, "__call__", lambda self, y, **k: (before(y), original(self, y, **k))[1]
    )


@pytest.mark.parametrize("method", METHODS)
def test_each_method_gives_the_librarys_estimate_and_tags(stream, method):
    scenario = Scenario(**SMALL, adc_bits=1 if method == "nml" else None)
    y = received(3, scenario)
    options = {"channel_cov": "multipath", "cubic": scenario.lna.a, "adc_bits": scenario.adc_bits}
    (out,) = stream(estimator(method, noise_var=scenario.noise_var, **options), y)
    library = Estimator.for_scenario(scenario, method, known_noise=True)
    for frame, item, tags in zip(y, out.items, out.tags, strict=True):
        expected = library(frame)
        np.testing.assert_allclose(item, expected.channel.ravel(), atol=1e-5)
        assert tags.pop("method") == method
        assert tags.pop("warnings", ()) == expected.warnings
        assert len(tags.keys() - REPORT_TAGS) == 7
        assert ("compression_db" in tags) == (expected.report is not None)
        for name in tags.keys() - {"health", "transmitters"}:
            owner = expected.report if name in REPORT_TAGS else expected
            np.testing.assert_allclose(tags[name], getattr(owner, name), rtol=1e-5)


@pytest.mark.parametrize(("workers", "count"), [(1, 1), (1, 103), (3, 1003)])
def test_frames_and_their_tags_stay_in_order_to_the_last(stream, workers, count):
    y = received(count)
    tags = [(index, "number", index) for index in range(count)]
    (out,) = stream(estimator(workers=workers), y, tags=tags)
    np.testing.assert_allclose(out.items, least_squares(y), atol=1e-5)
    assert [tags["number"] for tags in out.tags] == list(range(count))


@pytest.mark.parametrize("workers", [1, 2])
def test_invalid_frames_give_tagged_zeros_and_the_stream_goes_on(stream, workers):
    y = received(7)
    expected = least_squares(y)
    y[1, 3, 3], y[2, 0, 0], y[5] = np.nan, np.inf, 0
    expected[[1, 2, 5]] = 0
    block = estimator(workers=workers)
    out, curve = stream(block, y, outputs=2)
    np.testing.assert_allclose(out.items, expected, atol=1e-5)
    assert [index for index, tags in enumerate(out.tags) if "invalid" in tags] == [1, 2, 5]
    assert not out.tags[1]["converged"]
    assert (block.frames, block.invalid_frames) == (7, 3)
    assert gpsbl.decode_curve(curve.items[1])(0.5j) == pytest.approx(0.5j)


def test_blas_has_one_thread_during_the_run_and_its_own_number_after(stream, monkeypatch):
    block, blas, seen = estimator(), ThreadpoolController().select(user_api="blas"), set()
    if not blas.info():
        pytest.skip("this BLAS has no threads to limit")
    intercept(monkeypatch, lambda y: seen.update(info["num_threads"] for info in blas.info()))
    with blas.limit(limits=2):
        before = blas.info()
        stream(block, received(2))
        assert blas.info() == before
    assert seen == {1}


def test_each_warning_of_the_estimates_is_logged_without_a_flood(stream, monkeypatch):
    original = Estimator.__call__
    monkeypatch.setattr(
        Estimator,
        "__call__",
        lambda *a, **k: replace(original(*a, **k), fitted=False, sparse=False),
    )
    block, logged = estimator(), []
    block.log = SimpleNamespace(warn=logged.append)
    (out,) = stream(block, received(30))
    assert [sum(word in line for line in logged) for word in ("not fit", "uncalibrated")] == [2, 2]
    assert not any(tags["fitted"] or tags["sparse"] for tags in out.tags)


def test_an_error_ends_the_flowgraph_after_the_frames_before(stream, monkeypatch):
    y = received(30)

    def break_at_frame_9(frame):
        if frame[0, 0] == y[9, 0, 0]:
            raise FloatingPointError("frame 9")

    intercept(monkeypatch, break_at_frame_9)
    block = estimator()
    with pytest.raises(FloatingPointError, match="frame 9"):
        stream(block, y)
    assert block.frames == 9


def test_a_second_run_starts_with_no_frame_left_from_the_first(monkeypatch, run_flowgraph):
    intercept(monkeypatch, lambda y: time.sleep(0.005))
    y, block = received(30), estimator()
    top_block, sink = gr.top_block(), blocks.vector_sink_c(32)
    source = blocks.vector_source_c(y.ravel().tolist(), True, 176)
    top_block.connect(source, block, sink)
    gpsbl.run(top_block, top_block.stop)
    source.set_repeat(False)
    source.rewind()
    sink.reset()
    run_flowgraph(top_block)
    np.testing.assert_allclose(np.reshape(sink.data(), (-1, 32)), least_squares(y), atol=1e-5)


def test_pdus_repeat_the_stream(run_flowgraph):
    y = received(40)
    y[4] = 0
    stamp = gr.python_to_tag((7, pmt.intern("stamp"), pmt.from_long(99), pmt.PMT_F))
    top_block, block, store = gr.top_block(), estimator(), blocks.message_debug()
    source = blocks.vector_source_c(y.ravel().tolist(), False, 176, [stamp])
    top_block.connect(source, block, blocks.null_sink(8 * 32))
    top_block.msg_connect(block, "estimates", store, "store")
    run_flowgraph(top_block)
    pdus = [store.get_message(index) for index in range(store.num_messages())]
    assert all(pmt.is_pdu(pdu) for pdu in pdus)
    metas = [pmt.to_python(pmt.car(pdu)) for pdu in pdus]
    channels = [pmt.c32vector_elements(pmt.cdr(pdu)) for pdu in pdus]
    np.testing.assert_allclose(channels, least_squares(y), atol=1e-5)
    assert [meta["index"] for meta in metas] == list(range(40))
    assert (metas[4]["invalid"], metas[7]["stamp"], metas[0]["shape"]) == (True, 99, (16, 2))


def test_tags_and_pdus_hold_the_report(run_flowgraph, reporting, faulty_report, make_report):
    reporting(faulty_report, make_report(8, 2))
    foreign = gr.python_to_tag((1, pmt.intern("tone"), pmt.intern("A4"), pmt.PMT_F))
    source = blocks.vector_source_c(received(2).ravel().tolist(), False, 176, [foreign])
    top_block, block = gr.top_block(), estimator()
    sink, store = blocks.vector_sink_c(32), blocks.message_debug()
    top_block.connect(source, block, sink)
    top_block.msg_connect(block, "estimates", store, "store")
    run_flowgraph(top_block)
    faulty, sound = (
        {str(tag.key): pmt.to_python(tag.value) for tag in sink.tags() if tag.offset == offset}
        for offset in range(2)
    )
    for tags in faulty, pmt.to_python(pmt.car(store.get_message(0))):
        assert tags["health"].tolist() == [0, 5, 4, 2, 3, 1, 0, 0]
        assert tags["compression_db"] == 1.25 and tags["warnings"][0].startswith(
            "antenna 1 is dead;"
        )
        np.testing.assert_allclose(tags["dc"], faulty_report.dc, rtol=1e-6)
    assert "compression_db" in sound and not {"tone", "health", "warnings"} & set(sound)


def test_ever_new_warnings_do_not_flood_the_log(stream, reporting, make_report):
    pairs = [(a, b) for a in range(16) for b in range(a)]
    reporting(*(make_report(16, 2, dc=dict.fromkeys(pair, 1)) for pair in pairs))
    block, logged = estimator(), []
    block.log = SimpleNamespace(warn=logged.append)
    (out,) = stream(block, received(120))
    # One line for each antenna that joins the first, and those for the 10th and the 100th time.
    assert len(logged) == 15 + 2 and "0 and 15" in logged[-1]
    assert len({tags["warnings"] for tags in out.tags}) == 120


def test_setters_take_effect_and_a_refused_one_changes_nothing(stream):
    block = estimator(METHODS[-1], channel_cov="multipath", cubic=0.1)
    block.set_method("ls")
    block.set_noise_var(0.25)
    with pytest.raises(ValueError, match="method is 'sl'"):
        block.set_method("sl")
    block.set_cubic(0.2)
    (out,) = stream(block, received(1))
    assert (out.tags[0]["method"], out.tags[0]["noise_var"]) == ("ls", 0.25)


def test_taps_and_a_combiner_set_the_port_sizes(stream):
    scenario = Scenario(**SMALL, taps=2, rf_chains=12, array=(4, 4))
    y = received(2, scenario)
    options = {"taps": 2, "combiner": scenario.combiner, "array": (4, 4)}
    (out,) = stream(gpsbl.channel_estimator(scenario.pilots, 16, "ls", **options), y)
    expected = Estimator.for_scenario(scenario, "ls")(y[1]).channel
    np.testing.assert_allclose(out.items[1].reshape(16, 2, 2), expected, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"pilots": np.ones(11)}, "pilots has shape"),
        ({"pilots": np.ones((3, 2))}, "3 users and only 2 samples"),
        ({"pilots": np.ones((2, 11))}, "rank 1"),
        ({"method": "magic"}, "method is 'magic'"),
        ({"workers": 0}, "workers is 0"),
        ({"tapps": 2}, "did you mean 'taps'"),
        ({"noise_var": -1}, "noise_var is -1"),
    ],
)
def test_a_bad_setting_is_named_when_the_block_is_made(arguments, message):
    with pytest.raises(ValueError, match=message):
        gpsbl.channel_estimator(**{"pilots": SCENARIO.pilots, "antennas": 16} | arguments)


def test_the_adcs_default_step_suits_the_estimators(stream):

    adc = gpsbl.adc(16, 11, bits=3)
    (coarse,) = stream(adc, received(5))
    (told,) = stream(estimator("gridless", adc_bits=3, adc_step=adc.step), coarse.items)
    (untold,) = stream(estimator("gridless", adc_bits=3), coarse.items)
    np.testing.assert_allclose(untold.items, told.items, atol=1e-3)


def test_the_tag_clipped_reaches_the_estimator_if_it_holds_the_chains_shares(stream):
    shares = np.eye(16)[3] / 4
    tags = [(1, "clipped", shares), (2, "clipped", True), (3, "clipped", 8 * shares)]
    (out,) = stream(estimator("gridless"), received(4), tags=tags)
    assert ["clipped" in own for own in out.tags] == [False, True, False, False]
    np.testing.assert_array_equal(out.tags[1]["clipped"], shares)
    assert "antenna 3 clips at full scale; lower the receive gain" in out.tags[1]["warnings"]
