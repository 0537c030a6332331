"""What the estimator block and `gpsbl estimate` share."""

import threading
import time
from dataclasses import asdict

import numpy as np
import psutil
import pytest

from gpsbl import Estimator, Scenario
from gpsbl.estimators.core.report import HEALTH, TRANSMITTERS
from gpsbl.io.estimates import EstimateWriter
from gpsbl.streaming.estimation import Estimation
from gpsbl.streaming.tags import report_from, with_every_fault
from gpsbl.workers import Frames, WorkerPool

SCENARIO = Scenario(antennas=16, users=2, pilot_length=11)
FRAMES = np.array([frame.y for frame in SCENARIO.frames(40)], dtype=np.complex64)
CHANNELS = (FRAMES @ np.linalg.pinv(SCENARIO.pilots)).reshape(40, -1)


@pytest.fixture
def estimation():
    return Estimation({"pilots": SCENARIO.pilots, "antennas": 16, "method": "ls"})


def test_every_tag_is_saved_in_a_column_of_its_own(estimation, tmp_path, reporting, faulty_report):
    reporting(faulty_report)
    (result,) = estimation(Frames(FRAMES[:1]), True)
    tags = result.tags | {"curve": result.curve}
    EstimateWriter(tmp_path / "out.npy", (16, 2), chains=8).append(result.channel[None], [tags])
    (record,) = np.load(tmp_path / "out.npy")
    assert record["other_tags"] == b"{}"
    assert record["method"].decode() == tags.pop("method")
    assert tuple(record["warnings"].decode().splitlines()) == tags.pop("warnings")
    for name, value in tags.items():
        np.testing.assert_allclose(record[name].ravel(), value, rtol=1e-6)


def test_a_report_comes_back_whole_from_its_tags(estimation, reporting, faulty_report, make_report):
    reports = faulty_report, make_report(8, 2), None
    reporting(*reports)
    faulty, sound, none = (result.tags for result in estimation(Frames(FRAMES[:3])))
    for tags, report in zip((faulty, sound), reports, strict=False):
        np.testing.assert_equal(asdict(report_from(tags)), asdict(report))
    assert faulty["warnings"] == faulty_report.warnings
    assert not {"dc", "health", "warnings"} & set(sound)
    assert report_from(none) is None and with_every_fault(none).keys() == none.keys()


def test_the_interference_comes_back_from_a_flat_tag(estimation, reporting, make_report):
    reporting(report := make_report(8, 2, interference=np.arange(16).reshape(8, 2) * 1j))
    (result,) = estimation(Frames(FRAMES[:1]))
    flat = result.tags | {"interference": result.tags["interference"].ravel()}
    np.testing.assert_array_equal(report_from(flat).interference, report.interference)


def test_the_codes_in_tags_and_stored_files_keep_their_meaning():
    assert HEALTH[:6] == ("ok", "tone", "noisy", "clipping", "late", "dead")
    assert TRANSMITTERS[:6] == ("ok", "offset", "delayed", "compressing", "distorting", "absent")


def test_batches_run_at_once_and_come_back_in_order(estimation):
    workers = WorkerPool(2, estimation)
    workers.start(estimation)
    first = psutil.Process(workers._processes[0]._process.pid)
    first.suspend()
    try:
        assert workers.put(estimation, Frames(FRAMES[:4])) == 4
        deadline = time.monotonic() + 30
        while sum(batch.future.done() for batch in workers._batches) < 3:
            assert time.monotonic() < deadline, "the other worker did not take the other batches"
            time.sleep(0.01)
    finally:
        first.resume()
    channels = [workers.take(1, wait=True)[0].channel for _ in range(4)]
    workers.stop()
    workers.close()
    expected = FRAMES[:4] @ np.linalg.pinv(SCENARIO.pilots)
    np.testing.assert_allclose(channels, expected.reshape(4, -1), atol=1e-5)


@pytest.mark.parametrize("how", [(1,), (2,), (1, True), (1, True, True)])
def test_pieces_of_any_size_come_back_in_order(estimation, how):
    pieces = [FRAMES[:0], FRAMES[:1], FRAMES[:0], np.tile(FRAMES, (20, 1, 1))[1:], FRAMES[:0]]
    finished = WorkerPool(how[0], estimation, *how[1:]).map(estimation, map(Frames, pieces))
    channels = [result.channel for results in finished for result in results]
    np.testing.assert_allclose(channels, np.tile(CHANNELS, (20, 1)), atol=1e-5)


def test_a_helping_caller_does_not_wait_for_a_worker_that_is_slow_to_start(estimation):
    workers = estimation.pool(1, print, apart=True)
    process = psutil.Process(workers._processes[0]._process.pid)
    process.suspend()
    finished = workers.map(estimation, [Frames(FRAMES)])
    channels = [result.channel for results in finished for result in results]
    np.testing.assert_allclose(channels, CHANNELS, atol=1e-5)
    assert not process.is_running()


def test_a_tracker_apart_sees_every_frame_itself():
    settings = {"pilots": SCENARIO.pilots, "antennas": 16, "method": "gridless", "track": True}
    here, there = Estimation(settings), Estimation(settings)
    finished = there.pool(1, print, apart=True).map(there, [Frames(FRAMES)])
    channels = [result.channel for results in finished for result in results]
    np.testing.assert_allclose(channels, [one.channel for one in here(Frames(FRAMES))], atol=1e-5)


def test_a_worker_apart_that_dies_while_it_starts_is_an_error(estimation):
    workers = WorkerPool(1, estimation, apart=True)
    workers._processes[0]._process.kill()
    with pytest.raises(ChildProcessError, match="killed by signal 9"):
        list(workers.map(estimation, [Frames(FRAMES)]))


def test_reading_and_estimating_do_not_wait_for_each_other(estimation, monkeypatch):
    reading, estimated, estimate = threading.Event(), threading.Semaphore(0), Estimator.__call__

    def once_the_next_piece_is_read(self, y, clipped):
        assert reading.wait(20), "the reader waited for the worker"
        estimated.release()
        return estimate(self, y)

    def pieces():
        yield Frames(FRAMES)
        reading.set()
        assert all(estimated.acquire(timeout=20) for _ in FRAMES), "the worker waited"

    monkeypatch.setattr(Estimator, "__call__", once_the_next_piece_is_read)
    assert sum(map(len, WorkerPool(1, estimation).map(estimation, pieces()))) == 40


def test_an_error_in_reading_comes_after_the_frames_before_it(estimation):
    def pieces():
        yield Frames(FRAMES)
        raise OSError("the disk is gone")

    results = []
    with pytest.raises(OSError, match="the disk is gone"):
        for finished in WorkerPool(1, estimation).map(estimation, pieces()):
            results += finished
    assert len(results) == 40
