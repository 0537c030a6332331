"""What a sweep accepts, and what it refuses before any work starts."""

from pathlib import Path

import pytest
from click.testing import CliRunner

from gpsbl.cli import main
from gpsbl.experiments import Sweep, load_sweep
from gpsbl.experiments.cases import make_plan
from gpsbl.experiments.notation import parse_values

SAMPLE = Path(__file__).parent / "data" / "version1.toml"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-10:10:5", (-10, -5, 0, 5, 10)),
        ("1:3", (1, 2, 3)),
        ("30:10:-10", (30, 20, 10)),
        ("0:0.3:0.1", (0.0, 0.1, 0.2, 0.3)),
        ("5, 25:75:25", (5, 25, 50, 75)),
        ("1/4,1e-3,−2", (0.25, 0.001, -2)),
        ("none,True,sidon", (None, True, "sidon")),
        ("ula,8x16", ("ula", (8, 16))),
        ("[0,1,3],[0,1,2]", ((0, 1, 3), (0, 1, 2))),
        ("run-2.mat:H", ("run-2.mat:H",)),
    ],
)
def test_values_are_read_as_written(text, values):
    assert repr(parse_values("x", text)) == repr(values)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--vary snr=0,10", "did you mean 'snr_db'"),
        ("--vary snr_db=0,10 --set antenas=8", "did you mean 'antennas'"),
        ("--vary snr_db=0,10 --methods nl-esbl", "did you mean 'nl-e-sbl'"),
        ("--vary snr_db=0,10 --methods e-sbl:solvr=dense", "did you mean 'solver'"),
        ("--vary solver=fast,dens --methods e-sbl", "did you mean 'dense'"),
        ("--vary amplifier=cubic,rap", "did you mean 'rapp'"),
        ("--vary score=scaled,unscale --methods ls", "did you mean 'unscaled'"),
        ("--vary users=5,20", "at users=20: users is 20 but the pilot length is 19"),
        ("--vary adc_bits=1,9", "from 1 to 8"),
        ("--vary known_noise=true,maybe --methods ls", "expected true or false"),
        ("--vary pseudo_inputs=5,10 --methods ls", "no effect on ls"),
        ("--vary channels=absent.npy", "absent.npy does not exist"),
        ("--vary snr_db=-10:5:30", "START:STOP:STEP"),
        ("--vary snr_db=0:1:1e-9", "the limit is 10,000"),
        ("--vary snr_db=0,10 --trials 999999999", "the limit is 10,000,000"),
        ("--vary snr_db=0,0", "different values"),
        ("--vary snr_db=0,10 --set snr_db=3", "both varied and set"),
        ("--vary snr_db", "NAME=VALUE"),
        ("--methods ls", "nothing is varied"),
        ("absent.toml", "does not exist"),
    ],
)
def test_a_mistake_is_named_and_leaves_no_file(flags, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = CliRunner().invoke(main, ["sweep", *flags.split()])
    assert result.exit_code == 2
    assert message in result.output
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_the_stored_file_opens_as_windows_saves_it(encoding, tmp_path, caplog):
    path = tmp_path / "study.toml"
    path.write_text(SAMPLE.read_text(encoding="utf-8"), encoding=encoding, newline="\r\n")
    assert load_sweep(path) == Sweep(
        title="Kanalschätzung",
        vary={"snr_db": [0, 10]},
        methods=["ls"],
        settings={"antennas": 8, "alpha": 0.25},
        trials=3,
        seed=7,
        folder=tmp_path,
    )
    assert ("is not UTF-8" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("format_version = 2", "upgrade gr-gpsbl"),
        ("trails = 5", "did you mean 'trials'"),
        ("snr_db = 5", "belongs under"),
        ("[vary]\nseed = 5", "move it to the top"),
        ("vary = 5", "expected a table"),
        ("[settings]\nalpha = 0,5", "line 2.*decimal point"),
        ("title = “x”", "straight quotes"),
        ('methods = ["ls"]\n[vary]\nsnr_db = [1979-05-27]', "snr_db is a date"),
        ("title = " + "[" * 5000, "too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_a_bad_file_is_refused_with_its_cause(text, message, tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        load_sweep(path)


def test_a_setting_reaches_only_the_methods_that_take_it():
    sweep = Sweep(vary={"nu": [1, 2]}, methods=["ls", "e-sbl", "e-sbl:beta=1"])
    plan = make_plan(sweep)
    assert [(case.method, case.settings) for case in plan.cases] == [
        ("ls", {}),
        ("e-sbl", {"nu": 1}),
        ("e-sbl", {"nu": 1, "beta": 1}),
        ("e-sbl", {"nu": 2}),
        ("e-sbl", {"nu": 2, "beta": 1}),
    ]
    assert [index for _, method, index in plan.rows if method == "ls"] == [0, 0]


def test_a_planar_array_sets_the_number_of_antennas():
    plan = make_plan(Sweep(vary={"array": "2x4,4x4"}, methods=["ls"]))
    assert [case.scenario.antennas for case in plan.cases] == [8, 16]
