"""Journals of earlier releases give their results, and never take new ones."""

import csv
import dataclasses
import json
from pathlib import Path

import pytest
from click.testing import CliRunner

import gpsbl
from gpsbl.cli import main
from gpsbl.experiments import Sweep, load_sweep, release, run_sweep
from gpsbl.experiments.claims import claims_table
from gpsbl.experiments.journal import Journal
from gpsbl.experiments.plots import sweep_figure

DATA = Path(__file__).parent / "data"
STUDY = DATA / "shared_cases.toml"
HEADER, *LINES = (DATA / "shared_cases.journal").read_bytes().splitlines(keepends=True)
BATCHES = {(json.loads(line)["case"], json.loads(line)["start"]): line for line in LINES}
# All of ls, 25 frames of the first blmmse, none of the second, and a line that was cut short.
UNFINISHED = HEADER + BATCHES[0, 0] + BATCHES[0, 25] + BATCHES[1, 0] + BATCHES[2, 0][:40]
pytestmark = pytest.mark.usefixtures("computed")


def sweep(*flags):
    result = CliRunner().invoke(main, ["sweep", str(STUDY), "-o", "old", *flags])
    assert result.exit_code == 0, result.output
    return result.output


def rows(path):
    return list(csv.DictReader(Path(path).read_text(encoding="utf-8").splitlines()))


def grow(monkeypatch):
    """Make the running release one whose scenario has a new field, and whose ls takes `cubic`."""
    takes = release.settings_in
    monkeypatch.setattr(release, "SCENARIO_DEFAULTS", release.SCENARIO_DEFAULTS | {"new": 1})
    monkeypatch.setattr(release, "settings_in", lambda *given: (*takes(*given), "cubic"))


@pytest.mark.parametrize("grown", [False, True])
def test_a_finished_journal_gives_the_table_that_its_release_gave(grown, computed, monkeypatch):
    if grown:
        grow(monkeypatch)
    journal = HEADER + b"".join(LINES)
    Path("old.journal").write_bytes(journal)
    assert "Results of release 0.1.0: old.csv, old.png, old.pdf" in sweep()
    assert rows("old.csv") == rows(DATA / "shared_cases.csv")
    assert Path("old.png").read_bytes().startswith(b"\x89PNG")
    assert Path("old.journal").read_bytes() == journal and computed == []


def test_the_stored_journal_of_0_2_0_gives_its_table(computed, monkeypatch):
    grow(monkeypatch)
    monkeypatch.setattr(release, "__version__", "99.0.0")
    Path("old.journal").write_bytes((DATA / "faults_0.2.0.journal").read_bytes())
    run_sweep(load_sweep(DATA / "faults_0.2.0.toml"), "old")
    assert rows("old.csv") == rows(DATA / "faults_0.2.0.csv") and computed == []


def test_an_unfinished_journal_gives_what_it_has_and_says_how_to_get_the_rest(computed):
    Path("old.journal").write_bytes(UNFINISHED)
    output = sweep()
    assert "55 of 90 estimates. For the rest, run the same command with release 0.1.0" in output
    assert "(25 of 30 frames)" in output and "| missing" in output
    assert Path("old.journal").read_bytes() == UNFINISHED and computed == []
    products = {f"old.partial-55.{suffix}" for suffix in ("csv", "png", "pdf")}
    assert {path.name for path in Path().iterdir()} == {"old.journal", *products}

    whole, part, shared, none = rows("old.partial-55.csv")
    assert [whole, shared] == rows(DATA / "shared_cases.csv")[::2]
    errors, energies, _ = map(sum, zip(*json.loads(BATCHES[1, 0])["scores"], strict=True))
    assert float(part["nmse"]) == pytest.approx(errors / energies, rel=1e-5)
    assert (part["trials"], part["release"]) == ("25", "0.1.0")
    assert (none["trials"], none["nmse"]) == ("0", "")


@pytest.mark.filterwarnings("error::RuntimeWarning", "error::UserWarning")
@pytest.mark.parametrize(
    ("journal", "frames"), [(UNFINISHED, "0 to 30"), (HEADER, "0")], ids=["part", "empty"]
)
def test_the_plot_and_the_claims_name_the_release_and_the_gaps(journal, frames):
    Path("old.journal").write_bytes(journal)
    results = run_sweep(load_sweep(STUDY), "old")
    caption = sweep_figure(load_sweep(STUDY), results).axes[0].get_title()
    assert caption.startswith(f"gr-gpsbl 0.1.0, UNFINISHED: {frames} of 30 frames")
    (line,) = claims_table({"snr": results}).splitlines()[2:]
    assert "snr (release 0.1.0)" in line and "not checked" in line


def test_only_force_replaces_it_and_then_computes_everything(computed):
    Path("old.journal").write_bytes(UNFINISHED)
    study = load_sweep(STUDY)
    journal = Journal(Path("old.journal"), study, 3)
    with pytest.raises(ValueError, match=r"from release 0\.1\.0"), journal.writing():
        pass
    with pytest.raises(ValueError, match="seed was 0"):
        run_sweep(dataclasses.replace(study, seed=1), "old")
    with pytest.raises(ValueError, match="only the release that began"):
        run_sweep(dataclasses.replace(study, trials=50), "old")
    assert Path("old.journal").read_bytes() == UNFINISHED
    sweep("--force")
    assert sorted(computed) == sorted(BATCHES)
    assert {row["release"] for row in rows("old.csv")} == {gpsbl.__version__} != {"0.1.0"}


def test_a_journal_of_this_release_will_outlive_it_too(monkeypatch):
    study = Sweep(vary={"cubic": [0, 0.05]}, methods=["ls", "blmmse"], trials=2)
    run_sweep(study, "now")
    Path("now.csv").rename("first.csv")
    grow(monkeypatch)
    monkeypatch.setattr(release, "__version__", "99.0.0")
    run_sweep(study, "now")
    assert Path("now.csv").read_bytes() == Path("first.csv").read_bytes()
