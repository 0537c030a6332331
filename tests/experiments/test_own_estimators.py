"""The user's own estimator in a sweep. test_sweep_cluster.py sends one to real workers."""

import os
import subprocess
import sys
import threading
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import gpsbl
from gpsbl.cli import main
from gpsbl.experiments import Sweep, load_sweep, release, run_sweep
from gpsbl.experiments.plots import sweep_figure
from gpsbl.experiments.runner import Job
from gpsbl.experiments.user_code import digest, find_function

pytestmark = pytest.mark.usefixtures("computed")
MINE = """
import numpy as np

GAIN = 1.0

def inverse(pilots):
    return np.linalg.pinv(pilots)

def pinv(y, pilots):
    return GAIN * y @ inverse(pilots)

def ridge(y, pilots, noise_var, alpha=1, load=1):
    gram = pilots @ pilots.conj().T + alpha * load * noise_var * np.eye(len(pilots))
    return y @ pilots.conj().T @ np.linalg.inv(gram)

def fails(y, pilots):
    return {}["h"]

transposed = lambda y, pilots: pinv(y, pilots).T
forgets = lambda y, pilots: None
both = lambda y, pilots: (pinv(y, pilots), 0.1)
diverges = lambda y, pilots: pinv(y, pilots) * np.nan
blind = lambda y: y
"""
SMALL = {"vary": {"snr_db": [0, 20]}, "settings": {"antennas": 8, "score": "unscaled"}, "trials": 3}


@pytest.fixture(autouse=True)
def mine(computed, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda _, path: Path(path).touch())
    Path("mine.py").write_text(MINE)
    yield Path("mine.py")
    sys.modules.pop("mine", None)


def command(flags, status=0):
    common = "sweep --vary snr_db=0,20 --set antennas=8 --trials 3"
    result = CliRunner().invoke(main, f"{common} {flags}".split(), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result.output


def scores(output="out", **arguments):
    results = run_sweep(Sweep(**SMALL | arguments), output)
    return {m: [r.nmse for r in results if r.method == m] for m in (r.method for r in results)}


def test_a_file_a_lambda_and_a_named_function_see_the_frames_of_least_squares():
    def ls(y, pilots):
        return np.linalg.lstsq(pilots.T, y.T, rcond=None)[0].T

    whole = partial(gpsbl.estimate, method="ls")
    methods = ["ls", "mine.pinv", ls, lambda y, p: ls(y, p), lambda y, p: 0 * ls(y, p)]
    found = scores(methods=[*methods, ("by name", whole)])
    assert list(found) == ["ls", "mine.pinv", "ls-2", "lambda", "lambda-2", "by name"]
    assert found.pop("lambda-2") == pytest.approx([1, 1])
    np.testing.assert_allclose(list(found.values()), [found["ls"]] * 5, rtol=1e-5)


def test_on_ofdm_it_gets_the_grid_and_can_be_scored_by_the_sum_rate():
    def divide(y, grid):
        return (y / grid.pilots)[:, None]

    for score in ("unscaled", "sum_rate"):
        settings = {"grid": "sounding:1:24", "antennas": 4, "score": score}
        found = scores(score, methods=["ls", divide], settings=settings)
        assert found["divide"] == pytest.approx(found["ls"], rel=1e-5)


def test_its_parameters_are_settings_but_the_scenarios_truth_is_not_told():
    settings = SMALL["settings"] | {"known_noise": True, "alpha": 0, "snr_db": -10}
    methods = ["ls", "mine.ridge", "mine.ridge:alpha=0"]
    found = scores(vary={"load": [0, 1]}, methods=methods, settings=settings)
    assert found["mine.ridge:alpha=0"] == pytest.approx(found["ls"], rel=1e-5)
    error = found["ls"][0]
    assert found["mine.ridge"] == pytest.approx([error, error / (1 + error)], rel=0.25)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("yours.pinv", "there is no yours.py in"),
        ("mine.pinf", "mine.py has no function 'pinf'; did you mean 'pinv'"),
        ("mine.py:pinv", "expected MODULE.FUNCTION"),
        ("pinv", "or your own as MODULE.FUNCTION"),
        ("mine.blind", "takes (y); expected (y, pilots)"),
        ("mine.fails", "at snr_db=0: it raised KeyError: 'h' (FOLDER/mine.py, line 17)"),
        ("mine.transposed", "shape (5, 8); expected a channel of shape (8, 5): antennas, users"),
        ("mine.forgets", "it returned None"),
        ("mine.both", "it returned a tuple"),
        ("mine.diverges", "it returned NaN or Inf"),
        ("mine.ridge", "set known_noise=true"),
        ("mine.ridge:lod=2", "did you mean 'load'"),
        ("mine.pinv --set grid=wifi:1", "pilots is an OfdmGrid"),
        ("mine.pinv --set score=bler", "built-in methods only"),
        ("mine.pinv --vary known_noise=true,false", "mine.pinv has no parameter noise_var"),
    ],
)
def test_a_mistake_is_named_before_the_run(flags, message):
    assert message.replace("FOLDER", str(Path.cwd())) in command(f"--methods {flags}", 2)
    assert not list(Path().glob("sweep*"))


def test_a_file_that_fails_or_hides_a_module_is_named(mine):
    mine.write_text("\nimport absent_package")
    assert "No module named 'absent_package' (" in command("--methods mine.pinv", 2)
    mine.rename("json.py")
    assert "has the name of an installed module" in command("--methods json.pinv", 2)


def test_what_cannot_travel_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match=r"cannot be sent to the workers .*lock"):
        scores(methods=[lambda y, pilots: lock and y])


def test_each_sweep_file_takes_the_module_beside_it():
    for gain in (1, 0):
        (folder := Path(f"gain{gain}")).mkdir()
        (folder / "mine.py").write_text(MINE.replace("1.0", str(gain)))
        (folder / "s.toml").write_text('methods = ["mine.pinv"]\ntrials = 2\n[vary]\nsnr_db = [20]')
    one, none = (run_sweep(load_sweep(f"gain{gain}/s.toml"), str(gain)) for gain in (1, 0))
    assert one[0].nmse < 0.1 and none[0].nmse == pytest.approx(1)


@pytest.mark.parametrize(
    ("old", "new"), [("GAIN *", "2 * GAIN *"), ("1.0", "1.25"), ("pinv(pilots)", "pinv(2*pilots)")]
)
def test_results_of_an_edited_function_are_never_mixed(old, new, mine, monkeypatch):
    command("--methods ls,mine.pinv")
    journal = Path("sweep.journal").read_bytes()
    mine.write_text(MINE.replace(old, new))
    for more in ("", "--trials 30"):
        refusal = command(f"--methods ls,mine.pinv {more}", 2)
        assert "holds results of mine.pinv from before a change" in refusal
    assert Path("sweep.journal").read_bytes() == journal
    monkeypatch.setattr(release, "__version__", "9.9")
    assert "nothing is added" in command("--methods ls,mine.pinv")


def test_a_comment_or_a_further_function_keeps_the_results(mine, computed):
    scores(methods=["mine.pinv"])
    mine.write_text(f"# Mine.\n{MINE}\ndouble = lambda y, pilots: 2 * pinv(y, pilots)")
    grown = scores(methods=["mine.pinv", "mine.double"])
    assert len(computed) == 4
    assert grown == scores("fresh", methods=["mine.pinv", "mine.double"])


def test_a_function_that_failed_before_any_result_may_be_mended(mine):
    late_fault = (
        "SEEN = []\ndef f(y, p):\n    SEEN.append(0)\n    return pinv(y, p) * [1, 1][len(SEEN) - 1]"
    )
    mine.write_text(MINE + late_fault)
    assert "IndexError" in command("--methods ls,mine.f", 2)
    mine.write_text(MINE + "f = pinv")
    assert "Resuming: 3 of 12" in command("--methods ls,mine.f")


def test_a_notebooks_function_is_taken_with_the_values_of_the_run():
    cell = {"__name__": "__main__"}
    exec(MINE, cell)
    sweep = Sweep(methods=[cell["pinv"]], **SMALL)
    results = run_sweep(sweep, "out")
    exec(f"\n\n{MINE}", cell)
    assert Job(replace(sweep, methods=[cell["pinv"]]), "out").left == 0
    cell["GAIN"] = 0
    with pytest.raises(ValueError, match="from before a change"):
        run_sweep(sweep, "out")
    assert results[1].nmse < 0.1 and run_sweep(sweep, "zero")[1].nmse == pytest.approx(1)


def test_the_digest_is_the_same_in_another_process_and_sees_each_part(mine):
    Path("later.py").write_text("STEP = 1")
    text = """
import dataclasses, functools, numpy as np

@functools.cache
def window(n):
    return np.hanning(n) if n else window(1)

@dataclasses.dataclass
class Filter:
    weights: np.ndarray
    def __call__(self, y, pilots):
        import later
        return window(3) * self.weights * self.gain if "a" in {"a", "b", "c"} else later.STEP
    @property
    def gain(self):
        return 7

f = Filter(np.arange(4000))
"""

    def of(text):
        mine.write_text(text)
        return digest(find_function("mine.f", Path()))

    first = of(text)
    code = "import mine; from gpsbl.experiments.user_code import digest; print(digest(mine.f))"
    environment = os.environ | {"PYTHONHASHSEED": "5"}
    other = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert other.strip() == first
    for old, new in ("hanning", "blackman"), ("4000)", "4000) % 3999"), ("return 7", "return 88"):
        assert of(text.replace(old, new)) != first
    Path("later.py").write_text("STEP = 2")
    assert of(text) != first


def test_each_own_method_has_its_colour_and_its_line_in_the_legend():
    sweep = Sweep(methods=["mine.pinv", ("_twin", find_function("mine.pinv", Path()))], **SMALL)
    figure = sweep_figure(sweep, run_sweep(sweep, "out"))
    assert [text.get_text() for text in figure.axes[0].get_legend().texts] == ["mine.pinv", "twin"]
    assert len({line.get_color() for line in figure.axes[0].lines}) == 2
