import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[2] / "examples"


def run(*command):
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, timeout=200)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("path", sorted(EXAMPLES.glob("*.grc")), ids=lambda path: path.name)
def test_every_flowgraph_compiles(grcc, path):
    assert "gpsbl." in grcc(path).read_text()


def test_every_example_is_listed():
    listed = (EXAMPLES / "README.md").read_text()
    names = [path.name for path in EXAMPLES.iterdir() if path.suffix in (".grc", ".py")]
    assert [name for name in names if name not in listed] == []


@pytest.mark.parametrize(
    ("name", "baseline"), [("headless", "ls"), ("hybrid", "blmmse"), ("one_bit", "blmmse")]
)
def test_the_nonlinear_methods_win_in_the_headless_flowgraphs(grcc, name, baseline):
    output = run(grcc(EXAMPLES / f"{name}.grc"), "--frames", "10")
    rows = re.findall(r"^(\S+): NMSE (\S+) .* over 10 frames$", output, re.MULTILINE)
    nmse = {method: float(value) for method, value in rows}
    assert nmse["gridless"] < nmse["nl-e-sbl"] < nmse[baseline] < 0.5


def test_the_script_prints_its_score_and_tags():
    output = run(EXAMPLES / "simulate.py")
    assert float(re.search(r"NMSE (\S+) over 50 frames", output)[1]) < 2e-3
    assert float(re.search(r"noise_var: (\S+)", output)[1]) == pytest.approx(0.0126, rel=0.2)
