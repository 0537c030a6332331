"""A sweep's numbers and files. The batches run in this process; test_sweep_cluster.py uses Dask."""

import csv
import dataclasses
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import gpsbl
from gpsbl.experiments import Sweep, load_sweep
from gpsbl.experiments.cases import make_plan, score_batch
from gpsbl.experiments.claims import claims_table
from gpsbl.experiments.journal import Journal
from gpsbl.experiments.paper import FIGURES, figure_sweep
from gpsbl.experiments.plots import sweep_figure
from gpsbl.experiments.runner import Job, run_all
from gpsbl.experiments.summary import Result, ratio_interval
from gpsbl.model.faults import FAULTS, SWITCH_OF

DATA = Path(__file__).parent / "data"
SMALL = Sweep(
    vary={"snr_db": [0, 20]}, methods=["ls", "lmmse"], settings={"antennas": 8}, trials=60, seed=3
)


class InProcess:
    """Stands in for the cluster, and is interrupted after `limit` batches."""

    def __init__(self, limit=None):
        self.limit, self.ran = limit, []

    def connect(self):
        pass

    def run(self, tasks):
        for batch, case, seed, count in tasks:
            if len(self.ran) == self.limit:
                raise KeyboardInterrupt
            self.ran.append(batch)
            yield batch, score_batch(case, seed, batch[1], count)


def run(sweep, output, cluster=None, overwrite=False):
    return run_all([Job(sweep, output, overwrite)], cluster or InProcess())[0]


def interrupt(sweep, output, after, overwrite=False):
    cluster = InProcess(after)
    with pytest.raises(KeyboardInterrupt):
        run(sweep, output, cluster, overwrite)
    return cluster.ran


def read_csv(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def test_each_row_equals_a_plain_loop_over_the_same_frames(tmp_path):
    sweep = dataclasses.replace(SMALL, vary={"snr_db": [0, 20], "score": ["scaled", "unscaled"]})
    run(sweep, tmp_path / "out")
    rows = read_csv(tmp_path / "out.csv")
    assert len(rows) == 8
    for row in rows:
        scenario = gpsbl.Scenario(antennas=int(row["antennas"]), snr_db=int(row["snr_db"]))
        frames = list(scenario.frames(int(row["trials"]), int(row["seed"])))
        estimator = gpsbl.Estimator.for_scenario(scenario, row["method"])
        estimates = [estimator(frame.y).channel for frame in frames]
        expected = gpsbl.nmse(estimates, [f.channel for f in frames], row["score"] == "scaled")
        assert float(row["nmse"]) == pytest.approx(expected, rel=1e-5)
        assert float(row["ci95_low"]) < expected < float(row["ci95_high"])
    assert (tmp_path / "out.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "out.pdf").read_bytes().startswith(b"%PDF")


def test_the_interval_covers_the_truth_95_times_in_100():
    rng = np.random.default_rng(0)
    energies = rng.gamma(4, size=(4000, 200))
    errors = 0.01 * energies * rng.gamma(2, 0.5, size=energies.shape)
    intervals = np.array([ratio_interval(*pair) for pair in zip(errors, energies, strict=True)])
    covered = np.mean((intervals[:, 1] < 0.01) & (intervals[:, 2] > 0.01))
    assert covered == pytest.approx(0.95, abs=0.012)


def test_the_bound_is_a_curve_that_falls_with_the_noise(tmp_path):
    sweep = Sweep(vary={"snr_db": [10, 20]}, methods=["bound"], settings={"alpha": 0}, trials=10)
    low_snr, high_snr = run(sweep, tmp_path / "out")
    assert low_snr.nmse == pytest.approx(10 * high_snr.nmse, rel=1e-3)
    assert low_snr.nmse == pytest.approx(1.5 * 3 / (128 * 19 * 10), rel=0.3)


def test_a_tracker_gives_the_same_batch_whatever_ran_before_and_gains_from_its_warmup():
    settings = {"antennas": 32, "spread": 0.2, "snr_db": 30, "track": True}
    cold, warm = make_plan(
        Sweep(vary={"warmup": [0, 50]}, methods=["gridless"], settings=settings)
    ).cases
    first = score_batch(warm, 0, 25, 3)
    score_batch(warm, 0, 0, 3)
    np.testing.assert_array_equal(score_batch(warm, 0, 25, 3), first)
    assert first[:, 0].sum() < score_batch(cold, 0, 25, 3)[:, 0].sum()


def test_a_resumed_sweep_runs_each_batch_once_and_gives_the_same_file(tmp_path):
    whole, rest = InProcess(), InProcess()
    run(SMALL, tmp_path / "whole", whole)
    before = interrupt(SMALL, tmp_path / "parts", after=5)
    journal = tmp_path / "parts.journal"
    last = journal.read_bytes().splitlines(keepends=True)[-1]
    with journal.open("ab") as file:
        file.write(last + last[:40])
    run(SMALL, tmp_path / "parts", rest)
    assert sorted(before + rest.ran) == sorted(whole.ran)
    assert (tmp_path / "parts.csv").read_bytes() == (tmp_path / "whole.csv").read_bytes()

    (tmp_path / "parts.csv").write_text("edited")
    run(SMALL, tmp_path / "parts", InProcess(limit=0))
    assert (tmp_path / "parts.csv").read_text() == "edited"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 4}, "seed was 3 and is now 4"),
        ({"trials": 59}, "trials was 60"),
        ({"methods": ["lmmse", "blmmse"]}, "methods was"),
        ({"vary": {"snr_db": [0, 21]}}, "snr_db was"),
        ({"settings": {"antennas": 8, "alpha": 0}}, "alpha was not set and is now 0"),
    ],
)
def test_other_settings_do_not_resume(change, message, tmp_path):
    interrupt(SMALL, tmp_path / "out", after=1)
    saved = (tmp_path / "out.journal").read_bytes()
    with pytest.raises(ValueError, match=message):
        run(dataclasses.replace(SMALL, **change), tmp_path / "out")
    assert (tmp_path / "out.journal").read_bytes() == saved


@pytest.mark.parametrize(
    ("change", "batches"),
    [
        ({"trials": 100}, 4 * 2),
        ({"vary": {"snr_db": [-5.0, 0.0, 10.0, 20.0]}}, 4 * 3),
        ({"methods": ["blmmse", "lmmse", "ls"]}, 2 * 3),
        ({"methods": ["lmmse", "ls"]}, 0),
    ],
)
def test_a_sweep_grows_by_what_is_new_and_equals_a_fresh_one(change, batches, tmp_path):
    larger, more = dataclasses.replace(SMALL, **change), InProcess()
    run(SMALL, tmp_path / "grown")
    if batches:
        interrupt(larger, tmp_path / "grown", after=1)
        assert not (tmp_path / "grown.csv").exists()
    run(larger, tmp_path / "grown", more)
    assert len(more.ran) == max(0, batches - 1)
    run(larger, tmp_path / "fresh")
    assert (tmp_path / "grown.csv").read_bytes() == (tmp_path / "fresh.csv").read_bytes()
    assert not list(tmp_path.glob(".*"))


def test_a_sweep_grows_by_a_file_and_by_points_that_share_a_case(tmp_path):
    np.save(tmp_path / "h.npy", np.random.default_rng(0).standard_normal((20, 8)) + 1j)
    small = dataclasses.replace(SMALL, methods=["ls", "blmmse"], trials=5, folder=tmp_path)
    run(dataclasses.replace(small, vary={"channels": "rayleigh", "cubic": 0}), tmp_path / "out")
    larger = dataclasses.replace(small, vary={"channels": "h.npy,rayleigh", "cubic": "0.1,0"})
    grown = run(larger, tmp_path / "out", more := InProcess())
    assert len(more.ran) == 4
    assert grown == run(larger, tmp_path / "fresh")


def test_an_added_method_gets_the_sweeps_settings(tmp_path):
    small = dataclasses.replace(SMALL, settings={"antennas": 8, "score": "unscaled"}, trials=2)
    run(dataclasses.replace(small, methods=["lmmse"]), tmp_path / "grown")
    assert run(small, tmp_path / "grown") == run(small, tmp_path / "fresh")
    assert Job(small, tmp_path / "grown").left == 0


def test_a_changed_input_file_does_not_resume(tmp_path):
    rows = np.random.default_rng(0).standard_normal((20, 8)) + 1j
    np.save(tmp_path / "h.npy", rows)
    sweep = dataclasses.replace(
        SMALL, settings={"antennas": 8, "channels": "h.npy"}, folder=tmp_path
    )
    interrupt(sweep, tmp_path / "out", after=1)
    np.save(tmp_path / "h.npy", rows[::-1])
    with pytest.raises(ValueError, match=r"sha256\.h\.npy was"):
        run(sweep, tmp_path / "out")


@pytest.mark.parametrize("suffix", [".csv", ".png", ".pdf", ".journal"])
def test_a_file_in_the_way_is_kept_unless_forced(suffix, tmp_path):
    other = tmp_path / f"out{suffix}"
    other.write_text("mine")
    with pytest.raises(ValueError, match="--force"):
        run(SMALL, tmp_path / "out")
    assert other.read_text() == "mine"
    interrupt(SMALL, tmp_path / "out", after=1, overwrite=True)
    Job(SMALL, tmp_path / "out")
    assert not other.exists() or other.read_text() != "mine"


def test_two_runs_cannot_share_a_journal(tmp_path):
    first, second = (Journal(tmp_path / "out.journal", SMALL, 4) for _ in range(2))
    with first.writing(), pytest.raises(ValueError, match="another sweep"), second.writing():
        pass


def test_the_stored_journal_opens_and_a_newer_or_damaged_one_is_refused(tmp_path):
    sweep = load_sweep(DATA / "version1.toml")
    journal = Path(shutil.copy(DATA / "version1.journal", tmp_path))
    run(sweep, tmp_path / "version1", InProcess(limit=0))
    for row, stored in zip(*(read_csv(f / "version1.csv") for f in (tmp_path, DATA)), strict=True):
        assert row.items() >= stored.items()

    header, *lines = journal.read_text().splitlines(keepends=True)
    journal.write_text(header + '{"case": 0}\n' + "".join(lines))
    with pytest.raises(ValueError, match=r"line 2 .* is damaged"):
        Job(sweep, tmp_path / "version1")
    for damage in ({"release": None}, {"defaults": []}, {"takes": {"ls": [[]]}}):
        journal.write_text(json.dumps(json.loads(header) | damage) + "\n")
        with pytest.raises(ValueError, match=r"line 1 .* is damaged"):
            Job(sweep, tmp_path / "version1")
    journal.write_text(json.dumps(json.loads(header) | {"format_version": 2}) + "\n")
    with pytest.raises(ValueError, match="upgrade"):
        Job(sweep, tmp_path / "version1")


def test_a_users_text_stays_text(tmp_path):
    name = "=$\\bad{$,1.npy"
    np.save(tmp_path / name, np.random.default_rng(0).standard_normal((20, 8)) + 1j)
    sweep = dataclasses.replace(
        SMALL, vary={"channels": [name, "rayleigh"]}, title="$\\bad{$", trials=1, folder=tmp_path
    )
    results = run(sweep, tmp_path / "out")
    assert read_csv(tmp_path / "out.csv")[0]["channels"] == f"'{name}"
    assert sweep_figure(sweep, results).get_suptitle() == "\\$\\bad{\\$"


def invented(name, nmse):
    """Return a figure's results with the NMSE that `nmse(method, x)` gives."""
    sweep = figure_sweep(name, 1)
    rest = {"low": 0, "high": 0, "median": 0, "converged": 1, "settings": {}}
    return [
        Result(point=point, method=method, nmse=nmse(method, *point.values()), **rest)
        for point in sweep.points()
        for method in sweep.methods
    ]


@pytest.mark.parametrize(("lead", "verdict"), [(60, "yes"), (40, "**no**")])
def test_a_claims_verdict_follows_the_numbers(lead, verdict):
    def nmse(method, x):
        return 0.01 / lead if method.startswith("nl-") else 0.01

    lines = claims_table({name: invented(name, nmse) for name in FIGURES}).splitlines()
    cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]
    assert {row[0] for row in cells} == set(FIGURES)
    (row,) = (row for row in cells if row[1].startswith("At 30 dB the lead"))
    assert row[2:] == [f"NL-E-SBL {lead}×, NL-M-E-SBL {lead}×", verdict]


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_departs_from_the_default_scenario_only_as_its_caption_says(name):
    sweep = figure_sweep(name, 1)
    allowed = {"hybrid": {"rf_chains": 96}, "one_bit": {"adc_bits": 1}}.get(name, {})
    assert sweep.settings == {"known_noise": True} | allowed
    assert {case.method for case in make_plan(sweep).cases} == set(sweep.methods)


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_can_be_varied_and_changes_the_score(name):
    on = {"image_db": "-20", "user_offset": "1e-2", "delay": "1/3"}.get(name, "2")
    settings = {"antennas": 8, "score": "unscaled"} | {
        s: 1 for s in SWITCH_OF.values() if s != name
    }
    sweep = Sweep(vary={name: f"{FAULTS[name]},{on}"}, methods=["ls"], settings=settings)
    without, with_fault = (score_batch(case, 0, 0, 2)[:, 0] for case in make_plan(sweep).cases)
    assert np.abs(with_fault / without - 1).min() > 1e-6
