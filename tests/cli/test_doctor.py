"""`gpsbl doctor` and `gpsbl companion`."""

import json
import os
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest
from click.testing import CliRunner

from gpsbl.cli import doctor, main
from gpsbl.cli._install import block_folder

pytest.importorskip("gnuradio.gr")


@pytest.fixture
def gpsbl(tmp_path):
    def gpsbl(*arguments, **variables):
        environment = os.environ | {"HOME": str(tmp_path), "GRC_BLOCKS_PATH": ""} | variables
        command = [sys.executable, "-m", "gpsbl", *arguments]
        return subprocess.run(command, env=environment, capture_output=True, text=True)

    return gpsbl


def test_doctor_names_a_broken_package_and_blocks_of_another_version(gpsbl, tmp_path):
    (tmp_path / "sigmf.py").write_text("raise ImportError('broken on purpose')")
    (tmp_path / "gpsbl_lna.block.yml").write_text("id: gpsbl_lna")
    path = os.pathsep.join(filter(None, [str(tmp_path), os.getenv("PYTHONPATH")]))
    done = gpsbl("doctor", PYTHONPATH=path, GRC_BLOCKS_PATH=str(tmp_path))
    assert done.returncode == 1
    assert "sigmf does not import: ImportError: broken on purpose" in done.stdout
    assert "pip install sigmf" in done.stdout
    assert f"blocks of another version in {tmp_path}" in done.stdout
    assert "an optimised BLAS" in done.stdout or "the reference BLAS" in done.stdout


@pytest.mark.parametrize(
    ("files", "levels"),
    [
        (["/usr/lib/blas/libblas.so.3.12.1", "/usr/lib/lapack/liblapack.so.3"], ["note"]),
        (["/home/mkl/env/lib/libblas.so.3", "/home/mkl/env/lib/libcblas.so.3"], ["note"]),
        (["/usr/lib/openblas-pthread/libblas.so.3"], ["ok"]),
        (["/usr/lib/blis-openmp/libblas.so.3"], ["ok"]),
        (["/env/numpy.libs/libscipy_openblas64_-56d6093b.so"], ["ok"]),
        (["/env/lib/libmkl_rt.so.2"], ["ok"]),
        ([], []),
    ],
)
def test_doctor_names_the_reference_blas_and_no_other(files, levels, monkeypatch):
    loaded = json.dumps(["[heap]", "/usr/lib/libc.so.6", *files])
    monkeypatch.setattr(doctor, "_probe", lambda *_: (True, loaded))
    findings = list(doctor._blas())
    assert [finding.level for finding in findings] == levels
    if levels == ["note"]:
        assert f"reference BLAS, {files[0]}" in findings[0].text
        assert "openblas" in findings[0].mend.lower()


def test_fix_replaces_a_dead_link_and_shows_companion_the_blocks(gpsbl, tmp_path):
    links = tmp_path / "links"
    links.mkdir()
    (links / "gpsbl_gone.block.yml").symlink_to(tmp_path / "gone")
    # With a grcc that runs on this Python, --fix has no cause to write into the venv.
    (tmp_path / "grcc").write_text(f"#!{sys.executable}\n")
    (tmp_path / "grcc").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), os.environ["PATH"]])
    done = gpsbl("doctor", "--fix", GRC_HIER_PATH=str(links), PATH=path)
    assert done.returncode == 0, done.stdout
    assert "ok       Companion finds the blocks" in done.stdout
    assert {link.resolve() for link in links.iterdir()} == set(block_folder().glob("*.yml"))


@pytest.mark.parametrize(
    ("files", "message"), [([], "DISPLAY is not set"), (["absent.grc"], "does not exist")]
)
def test_companion_says_why_it_cannot_start(files, message):
    no_screen = {"DISPLAY": "", "WAYLAND_DISPLAY": ""}
    result = CliRunner().invoke(main, ["companion", *files], env=no_screen)
    assert result.exit_code == 2
    assert message in result.output


@pytest.mark.parametrize(
    ("home", "python_package", "gnu_radio"),
    [
        (
            "conda",
            "mamba install -p HOME -c conda-forge h5py",
            "mamba install -p HOME -c conda-forge gnuradio-core",
        ),
        ("conda venv", "-m pip install h5py", "mamba install -p HOME"),
        ("debian venv", "-m pip install h5py", "sudo apt-get install gnuradio"),
        ("debian cmake", "`make install` again", "sudo apt-get install gnuradio"),
        ("debian", "-m venv --system-site-packages", "sudo apt-get install gnuradio"),
        ("other", "-m pip install h5py", "this system's package manager"),
    ],
)
def test_the_remedies_fit_the_environment(home, python_package, gnu_radio, tmp_path, monkeypatch):
    files = {
        "conda": ["conda-meta/history"],
        "debian": ["bin/apt-get", "EXTERNALLY-MANAGED"],
        "cmake": ["share/gr-gpsbl/env.sh"],
    }
    for name in (name for kind in home.split() for name in files.get(kind, [])):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch(0o755)
    monkeypatch.setattr(sys, "base_prefix", str(tmp_path))
    monkeypatch.setattr(sys, "prefix", str(tmp_path / "venv" if "venv" in home else tmp_path))
    monkeypatch.setattr("sysconfig.get_path", lambda _: tmp_path)
    monkeypatch.setattr("gpsbl.cli._install.PACKAGES", tmp_path / "lib")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))
    monkeypatch.setenv("CONDA_EXE", "/opt/bin/mamba")
    monkeypatch.setattr(
        doctor, "_probe", lambda code, *_: ("h5py" not in code and "gnuradio" not in code, "absent")
    )
    (package,) = doctor._libraries()
    assert python_package.replace("HOME", str(tmp_path)) in package.mend
    assert (package.fix is not None) == ("venv" in home)
    assert gnu_radio.replace("HOME", str(tmp_path)) in doctor._gnuradio().mend


def test_the_conda_recipe_has_the_projects_dependencies():
    root = Path(__file__).parents[2]
    recipe = (root / ".conda/recipe/meta.yaml").read_text().replace(" ", "").splitlines()
    renamed = {"dask[distributed]": "distributed", "matplotlib": "matplotlib-base"}
    for line in tomllib.loads((root / "pyproject.toml").read_text())["project"]["dependencies"]:
        assert f"-{renamed.get(line, line)}" in recipe
