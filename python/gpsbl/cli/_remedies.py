"""How to get what is missing, in conda, a venv, a CMake prefix or the system's Python."""

import os
import shlex
import shutil
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

from gpsbl.cli._install import PACKAGES, cmake_script, conda_prefix, in_venv


class Package(NamedTuple):
    """Something that pip cannot supply: in words, and its names in Debian and in conda-forge."""

    words: str
    debian: str
    conda: str


GNU_RADIO = Package("GNU Radio", "gnuradio", "gnuradio-core")
COMPANION = Package("GNU Radio Companion", "gnuradio", "gnuradio-grc")
GTK = Package("GTK 3 with PyGObject", "gir1.2-gtk-3.0", "gnuradio-grc")
QT = Package("PyQt5", "python3-pyqt5", "gnuradio-qtgui")
BLAS = Package("OpenBLAS", "libopenblas0-pthread", "libblas=*=*openblas")


def install(package: Package, again: bool = False) -> str:
    """Return the command that installs a package, or that replaces a damaged one."""
    if conda_prefix():
        return _conda_install(*["--force-reinstall"] * again, package.conda)
    if shutil.which("apt-get"):
        return f"sudo apt-get install {'--reinstall ' * again}{package.debian}"
    return f"{'re' * again}install {package.words} with this system's package manager"


def install_python(requirement: str) -> str:
    """Return how to get a Python package, under the name that pip and conda-forge share."""
    pip = shlex.join([sys.executable, "-m", "pip", "install", requirement])
    if in_venv():
        return pip
    if conda_prefix():
        return f"{_conda_install(requirement)}, or else: {pip}"
    if cmake_script():
        return "run `cmake -DENABLE_FETCH_DEPENDENCIES=ON ..`, `make` and `make install` again"
    if _is_managed():
        return in_new_venv(sys.executable)
    return pip


def remove_newer_numpy() -> str:
    """Return how to get back the NumPy 1 that a system's GNU Radio was built for."""
    if in_venv() or not _is_managed():
        return shlex.join([sys.executable, "-m", "pip", "install", "numpy<2"])
    return "remove the NumPy that pip has put in front of the system's"


def install_gpsbl_again() -> str:
    """Return how to repeat this install."""
    if (PACKAGES.parent / "pyproject.toml").is_file():
        return f"{shlex.quote(str(PACKAGES.parent / 'run'))} setup"
    if cmake_script():
        return "run `make install` again"
    if (prefix := conda_prefix()) and any(prefix.glob("conda-meta/gnuradio-gpsbl-*")):
        return "install the conda package gnuradio-gpsbl again, with --force-reinstall"
    pip = [sys.executable, "-m", "pip", "install", "--force-reinstall", "--no-deps", "."]
    return f"in the checkout, run: {shlex.join(pip)}"


def in_new_venv(python: str) -> str:
    """Return how to install for an interpreter that is not ours to change."""
    return f"install gr-gpsbl into a venv made by: {python} -m venv --system-site-packages FOLDER"


def activate() -> str:
    """Return the command that activates the conda environment."""
    return shlex.join([_conda(), "activate", str(conda_prefix())])


def _is_managed() -> bool:
    """Whether the system bars pip from this Python (PEP 668)."""
    return Path(sysconfig.get_path("stdlib"), "EXTERNALLY-MANAGED").exists()


def _conda() -> str:
    # In an initialised shell these are functions, and their programs need not be on PATH.
    if program := os.getenv("CONDA_EXE") or os.getenv("MAMBA_EXE"):
        return Path(program).stem
    return next(filter(shutil.which, ("conda", "mamba", "micromamba")), "conda")


def _conda_install(*words: str) -> str:
    return shlex.join([_conda(), "install", "-p", str(conda_prefix()), "-c", "conda-forge", *words])
