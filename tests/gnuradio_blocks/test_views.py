import numpy as np
import pytest
from scipy.signal import argrelmax

from gnuradio import blocks, gpsbl, gr
from gnuradio.gpsbl.base import SyncBlock, vector
from gpsbl import AntennaArray


@pytest.mark.parametrize(("rows", "taper", "side_lobe_db"), [(1, False, -13), (2, True, -31)])
def test_a_path_peaks_at_0_db_at_its_own_angle(stream, rows, taper, side_lobe_db):
    channel = np.zeros((3, rows, 16, 2), dtype=complex)
    channel[..., 1] = np.exp(1j * np.pi * 0.25 * np.arange(16))
    block = gpsbl.spectrum_view(16 * rows, 2, array=(rows, 16), points=256, taper=taper)
    block.set_user(1)
    (out,) = stream(block, channel)
    assert np.linspace(-1, 1, 256, endpoint=False)[out.items.argmax(axis=1)].tolist() == [0.25] * 3
    assert out.items.max() == pytest.approx(0, abs=1e-4)
    peaks = out.items[0][argrelmax(out.items[0])]
    assert np.sort(peaks)[-2] == pytest.approx(side_lobe_db, abs=1)


@pytest.mark.parametrize(("array", "end"), [("line:16:0.5", 90), ("circle:16:1.2", 180)])
def test_a_spectrum_in_degrees_peaks_at_the_azimuth(stream, array, end):
    x, y, _ = AntennaArray.parse(array).positions.T
    channel = np.exp(2j * np.pi * (x * np.sin(np.radians(40)) + y * np.cos(np.radians(40))))
    (out,) = stream(gpsbl.spectrum_view(16, 1, array=array, points=90, degrees=True), channel[None])
    assert np.linspace(-end, end, 90, endpoint=False)[out.items.argmax()] == 40


def test_the_curve_view_shows_salehs_formulas(stream):
    _, curve = stream(gpsbl.lna(1, 1, amplifier="saleh", p1db_db=0), np.ones((2, 1)), outputs=2)
    amplitude, phase = stream(gpsbl.curve_view(3, 7), curve.items, outputs=2)
    r = np.linspace(0, 3, 7)
    x = (10**0.05 - 1) * r**2
    np.testing.assert_allclose(amplitude.items[1], r / (1 + x), atol=1e-3)
    np.testing.assert_allclose(phase.items[1], 60 * x / (1 + x), atol=0.05)


def test_the_phase_of_a_cubic_past_its_fold_is_a_steady_half_turn(stream):
    r = np.linspace(0, 4, 64)
    noise = 1e-4j * np.random.default_rng(0).standard_normal((2, 64))
    curves = [np.concatenate([r, r * (1 - r**2 / 5 + own)]) for own in noise]
    _, phase = stream(gpsbl.curve_view(4, 41), np.array(curves), outputs=2)
    expected = np.where(np.linspace(0, 4, 41) ** 2 > 5, 180, 0)
    np.testing.assert_allclose(phase.items, [expected] * 2, atol=1)


def test_a_sink_that_reads_one_item_ahead_still_sees_the_latest(run_flowgraph):
    class reads_ahead(SyncBlock):
        """Reads as GNU Radio's vector sink does."""

        def work(self, input_items, output_items):
            items = input_items[0]
            self.seen = np.lib.stride_tricks.as_strided(items, (len(items) + 1, 16))[1].copy()
            return len(items)

    top_block, sink = gr.top_block(), reads_ahead([vector(16, dtype=np.float32)])
    top_block.connect(blocks.vector_source_c([10]), gpsbl.spectrum_view(1, 1, points=16), sink)
    run_flowgraph(top_block)
    np.testing.assert_allclose(sink.seen, 20, rtol=1e-5)
