"""The benchmark's arithmetic and its outside baseline. No test here judges a time."""

import numpy as np
import pytest
from click.testing import CliRunner

import gpsbl
from gpsbl.cli import main
from gpsbl.experiments.bench import channels, methods, scaling, slots
from gpsbl.experiments.bench.timing import in_yardsticks, time_frames
from gpsbl.experiments.drops import Drops


def test_every_method_has_a_row():
    assert {entry.method for entry in methods.entries()} >= set(gpsbl.METHODS)


def test_a_row_holds_the_nmse_of_its_own_frames(tmp_path):
    row = methods.measure(methods.Entry("lmmse"), 4)
    scenario = gpsbl.Scenario()
    frames = list(scenario.frames(4))
    for method, reported in (("lmmse", row.timing.nmse), ("ls", row.ls_nmse)):
        estimator = gpsbl.Estimator.for_scenario(scenario, method)
        estimates = [estimator(frame.y).channel for frame in frames]
        assert reported == pytest.approx(gpsbl.nmse(estimates, [f.channel for f in frames]))
    assert f"{row.timing.nmse:.2e}" in methods.table([row], 0.15)
    point = methods.plot([row], 0.15).axes[0].lines[0].get_xydata()[0]
    assert list(point) == [1e3 * row.timing.seconds, row.timing.nmse]


def test_the_channels_table_has_its_own_rows_and_those_of_files(tmp_path):
    np.save(tmp_path / "mine.npy", np.exp(1j * np.outer(np.arange(9), np.arange(16))))
    rows = channels.channel_table(0.15, 2, [tmp_path / "mine.npy"]).splitlines()[2:]
    cells = {row.split("|")[1].strip(): row.split("|")[2:-1] for row in rows}
    assert {"Default", "Clustered, 30 dB", "mine, 12 dB"} <= cells.keys()
    ours, plain = (float(cells["Clustered, 30 dB"][column]) for column in (3, 5))
    assert 10 * ours < plain


def test_the_slot_table_counts_the_failed_blocks_of_a_files_drops(tmp_path):
    gains, delays, array = Drops.clustered(1, gpsbl.AntennaArray.line(16), 0.0)
    gains[:, :, 3] = 0
    arrays = {"antenna_position": array.positions, "polarization": array.polarizations}
    np.savez(tmp_path / "drops.npz", gains=10 * gains, delays=delays, **arrays)
    rows = slots.speed_table(0.15, 5, Drops.load(tmp_path / "drops.npz")).splitlines()[2:]
    assert [row.split("|")[-2].strip() for row in rows] == ["1 of 4"] * 6
    np.savez(tmp_path / "short.npz", gains=gains[..., :12], delays=delays, **arrays)
    with pytest.raises(ValueError, match=r"expected \(drops, 16, 4, paths, 14\)"):
        Drops.load(tmp_path / "short.npz")


def test_ard_regression_is_set_up_well_enough_to_beat_least_squares():
    pytest.importorskip("sklearn")
    from gpsbl.experiments.bench.ard import Ard

    scenario = gpsbl.Scenario(antennas=32, snr_db=-5, paths=1)
    frames = list(scenario.frames(3))
    plain = time_frames(gpsbl.Estimator.for_scenario(scenario, "ls"), frames)
    assert time_frames(Ard(scenario), frames).nmse < 0.7 * plain.nmse


@pytest.mark.parametrize(("seconds", "text"), [(0.005, "1/30"), (0.12, "0.8"), (4.5, "30")])
def test_times_are_written_in_yardsticks(seconds, text):
    assert in_yardsticks(seconds, 0.15) == text


def test_peak_memory_is_the_childs_own():
    ballast = bytearray(b"x") * 400_000_000
    assert scaling._peak_megabytes() > len(ballast) / 1e6
    assert scaling._in_new_process(scaling._peak_megabytes) < len(ballast) / 1e6


def test_an_existing_plot_is_refused_before_anything_is_timed(tmp_path):
    (tmp_path / "plot.png").write_text("mine")
    result = CliRunner().invoke(main, ["bench", "--output", str(tmp_path / "plot.png")])
    assert result.exit_code == 2
    assert "exists already" in result.output
    assert "Yardstick" not in result.output
