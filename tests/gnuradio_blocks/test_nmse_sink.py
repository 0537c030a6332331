import math

import numpy as np
import pytest

from gnuradio import gpsbl

TRUTH = np.array([[1, 0], [2, 0], [1, 0], [3, 0]])
ESTIMATES = np.array([[1, 1], [2, 0], [1, 2], [3, 1]])


def test_the_running_and_total_figures_are_ratios_of_sums(stream):
    sink = gpsbl.nmse_sink(2, 1, window=2, rescale=False)
    running, total = stream(sink, ESTIMATES, TRUTH, outputs=2)
    np.testing.assert_allclose(running.items, [1, 1 / 5, 4 / 5, 5 / 10], rtol=1e-6)
    np.testing.assert_allclose(total.items, [1, 1 / 5, 5 / 6, 6 / 15], rtol=1e-6)
    assert (sink.running_nmse(), sink.nmse(), sink.frames) == pytest.approx((0.5, 0.4, 4))
    sink.reset()
    assert math.isnan(sink.nmse())
    assert math.isnan(sink.running_nmse())


def test_it_works_with_no_output_and_rescales_by_default(stream, capsys):
    sink = gpsbl.nmse_sink(2, 1, report=True)
    stream(sink, 7j * TRUTH, TRUTH, outputs=0)
    assert sink.nmse() == pytest.approx(2)
    assert "NMSE 2 (3.0 dB, rescaled) over 4 frames" in capsys.readouterr().out


def test_invalid_frames_are_counted_and_not_scored(stream):
    estimates = ESTIMATES * np.array([[1], [np.nan], [1], [1]])
    sink = gpsbl.nmse_sink(2, 1, rescale=False, db=True)
    tags = [(2, "invalid", True), (3, "invalid", False)]
    (running,) = stream(sink, estimates, TRUTH, tags=tags)
    np.testing.assert_allclose(running.items, [0, 0, 0, 10 * np.log10(0.2)], atol=1e-5)
    assert (sink.frames, sink.invalid_frames) == (4, 2)
