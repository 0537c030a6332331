"""Settings without effect: which they are, and when a sweep refuses them."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

from gpsbl import METHODS, Scenario
from gpsbl.cli import main
from gpsbl.experiments import runner
from gpsbl.experiments.idle import idle_in
from gpsbl.experiments.labels import LABELS
from gpsbl.experiments.sweep import SCENARIO_DEFAULTS, settings_of
from gpsbl.model.faults import FAULTS
from gpsbl.model.grids import sounding_grid

pytestmark = pytest.mark.usefixtures("computed")
GRID = sounding_grid(2, 24)
# For each field a value that would change the frames if it were heeded. `array` is told to the
# estimators, so it counts even where the frames stay the same.
OTHER = dict.fromkeys(SCENARIO_DEFAULTS.keys() - {"array"}, 2) | {
    **{"antennas": 3, "users": 3, "pilot_length": 23, "shifts": (2, 7), "channels": "rayleigh"},
    **{"amplifier": "saleh", "p1db_db": 0, "spread": 0.1, "image_db": -10, "user_offset": 0.01},
    **{"absent_users": 1, "grid": sounding_grid(2, 24, symbols=2), "long_paths": True},
    "subcarrier_spacing": 60e3,
}
RADIOS = {
    "cubic": {},
    "linear": {"alpha": 0, "spread": 0.2},
    "rapp": {"amplifier": "rapp", "spread": 0.2},
    "table": {"amplifier": "sweeps.csv", "amplifier_sweep": 1},
    "rayleigh": {"channels": "rayleigh"},
    "one user": {"absent_users": 1},
    "faults of size 0": {"lateness": 0, "extra_noise_db": 0, "late_antennas": 1},
    "paths": {"grid": GRID, "subcarrier_spacing": 240e3},
    "responses": {"grid": GRID, "channels": np.arange(384).reshape(4, 4, 24) % 7 + 1j},
}


def changes_frames(scenario, **change):
    """None if `Scenario` itself refuses the change."""
    try:
        other = replace(scenario, **change)
    except ValueError:
        return None
    one, two = (list(each.frames(2))[1].y for each in (scenario, other))
    return one.shape != two.shape or not np.allclose(one, two, rtol=0, atol=1e-12)


@pytest.mark.parametrize("radio", RADIOS)
def test_the_rules_name_exactly_the_fields_that_leave_the_frames_the_same(radio):
    rows = [f"{x},{min(x, top + x / 4)}" for top in (0, 3) for x in range(-30, 12, 2)]
    Path("sweeps.csv").write_text("\n".join(["input_dbm,output_dbm", *rows]))
    scenario = Scenario(antennas=4, users=2, **RADIOS[radio])
    tried = {
        name: changes_frames(scenario, **{name: value})
        for name, value in OTHER.items()
        if not np.array_equal(getattr(scenario, name), value)
    }
    assert sum(map(bool, tried.values())) > 20
    idle = {name for name in idle_in(scenario) if tried.get(name) is not None}
    assert idle == {name for name, changed in tried.items() if changed is False}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_hardware_seed_counts_with_the_faults_that_it_draws(fault):
    scenario = Scenario(antennas=16, users=2, **{fault: OTHER[fault]})
    assert changes_frames(scenario, hardware_seed=1) == ("hardware_seed" not in idle_in(scenario))


def sweep(flags):
    common = "sweep --set antennas=8 --trials 2 --methods ls"
    result = CliRunner().invoke(main, f"{common} {flags}".split(), catch_exceptions=False)
    return result.exit_code, result.output


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(runner, "_PRODUCTS", (".csv",))


@pytest.mark.parametrize(
    ("flags", "idle", "instead"),
    [
        ("--vary backoff_db=3,9 --set amplifier=rapp", "backoff_db", "p1db_db"),
        ("--vary snr_db=0 --set alpha=0 --set amplifier=saleh", "alpha", "p1db_db"),
        ("--vary p1db_db=0,5", "p1db_db", "alpha and backoff_db"),
        ("--vary hardware_seed=0,1", "hardware_seed", "spread"),
        ("--vary snr_db=0 --set lateness=3", "lateness", "late_antennas"),
        ("--vary snr_db=0 --set precoder=mrt", "precoder", "score=sum_rate"),
        ("--vary snr_db=0 --methods lmmse:mcs=3", "mcs", "score=bler"),
        ("--vary warmup=0,5 --methods gridless", "warmup", "track=true"),
        ("--vary adc_step=1,2 --methods gridless", "adc_step", "adc_bits"),
        ("--vary cg_steps=2,4 --methods e-sbl:solver=dense", "cg_steps", "solver=fast"),
        ("--vary nu=1,2 --methods e-sbl:nu=3", "nu", "its own value"),
    ],
)
def test_it_is_refused_before_the_run_with_what_to_set_instead(flags, idle, instead):
    status, output = sweep(flags)
    assert status == 2 and f"{idle} has no effect: " in output and instead in output
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("flags", "warned"),
    [
        ("--vary amplifier=rapp,cubic --set alpha=1 --set p1db_db=5", []),
        ("--vary snr_db=0 --set amplifier=rapp --set backoff_db=7", []),
        ("--vary snr_db=0 --set shifts=consecutive --set clip_db=40", []),
        ("--vary snr_db=0 --set warmup=5 --set hardware_seed=3", ["warmup", "hardware_seed"]),
        ("--vary snr_db=0 --set alpha=0 --set backoff_db=3", ["backoff_db"]),
        ("--vary known_noise=true,false", ["known_noise"]),
        ("study.toml --set amplifier=rapp", ["alpha"]),
    ],
)
def test_a_sweep_whose_results_are_what_it_says_still_runs(flags, warned):
    Path("study.toml").write_text("[vary]\nsnr_db = [0]\n[settings]\nalpha = 0.25")
    status, output = sweep(flags)
    assert status == 0
    assert [line.split()[1] for line in output.splitlines() if "effect" in line] == warned
    assert "estimates/s" not in output


def test_a_stored_sweep_with_such_a_setting_still_opens(monkeypatch):
    flags = "--vary backoff_db=3,9 --set amplifier=rapp"
    with monkeypatch.context() as unaware:
        unaware.setattr(runner, "idle_settings", lambda *_: ())
        assert sweep(flags)[0] == 0
    status, output = sweep(flags)
    assert status == 0 and "Warning: backoff_db has no effect" in output


def test_every_setting_has_words_for_its_axis_and_a_level_has_its_unit():
    assert set(SCENARIO_DEFAULTS).union(*map(settings_of, METHODS)) <= LABELS.keys()
    for suffix, unit in ("_db", "(dB)"), ("_deg", "(degrees)"):
        assert all(text.endswith(unit) for name, text in LABELS.items() if name.endswith(suffix))
