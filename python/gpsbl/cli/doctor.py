"""`gpsbl doctor`: names what is missing or misplaced, and how to mend it."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import click

from gpsbl.cli import _remedies as remedies
from gpsbl.cli._install import (
    BLOCK_FILES,
    PACKAGES,
    block_folder,
    cmake_script,
    conda_prefix,
    in_venv,
    radio_tool,
)

# What the library imports. pip and conda-forge know each by the same name.
_MODULES = ("distributed", "scipy", "numba", "sigmf", "h5py", "matplotlib", "threadpoolctl", "tqdm")
_SCRIPTS = Path(sys.executable).parent
# Both a shell script and a Python one, since a #! line cannot hold a path with spaces.
_LAUNCHER = """#!/bin/sh
'''exec' {python} "$0" "$@"
' '''
import runpy
runpy.run_path({script!r}, run_name="__main__")
"""
_COMPANION_FOLDERS = """
import inspect, json
from gnuradio import gr
from gnuradio.grc.core.Config import Config
known = {"version": gr.version(), "prefs": gr.prefs(), "install_prefix": gr.prefix()}
config = Config(**{k: v for k, v in known.items() if k in inspect.signature(Config).parameters})
print(json.dumps([config.hier_block_lib_dir, *config.block_paths]))
"""
_BLAS_FILES = """
import json, numpy
with open("/proc/self/maps") as maps:
    print(json.dumps(sorted({line.split(maxsplit=5)[-1].strip() for line in maps})))
"""
_FAST_BLAS = ("openblas", "mkl", "blis", "atlas", "flexiblas", "armpl")


@dataclass(frozen=True)
class Finding:
    """One line of the report. A note limits some uses; a problem stops the blocks from working."""

    level: Literal["ok", "note", "PROBLEM"]
    text: str
    mend: str = ""
    fix: Callable[[], object] | None = None


def _probe(code: str, *python: str) -> tuple[bool, str]:
    """Run code in a new interpreter, where a crash is harmless. Return its output or its error."""
    if not python:
        python = (sys.executable,)
        code = f"import sys; sys.path.append({str(PACKAGES)!r}); import gpsbl\n{code}"
    done = subprocess.run([*python, "-c", code], capture_output=True, text=True, cwd="/")
    lines = (done.stderr if done.returncode else done.stdout).strip().splitlines()
    return not done.returncode, lines[-1] if lines else f"exit status {done.returncode}"


def _lacking(text: str, mend: str, requirement: str) -> Finding:
    """Return the problem of a Python package, which --fix mends in a virtual environment."""
    # Naming the project's dependencies makes pip keep them in step.
    pip = [sys.executable, "-m", "pip", "install", "--quiet", requirement, *_requirements()]
    return Finding("PROBLEM", text, mend, (lambda: subprocess.run(pip)) if in_venv() else None)


def _requirements() -> list[str]:
    from importlib import metadata

    try:
        return [line for line in metadata.requires("gr-gpsbl") or [] if "extra ==" not in line]
    except metadata.PackageNotFoundError:
        return []


def _libraries() -> Iterator[Finding]:
    broken = False
    for module in _MODULES:
        works, said = _probe(f"import {module}")
        if not works:
            broken = True
            yield _lacking(
                f"{module} does not import: {said}", remedies.install_python(module), module
            )
    if not broken:
        yield Finding("ok", f"the library in {PACKAGES}, on Python {sys.version.split()[0]}")


def _blas() -> Iterator[Finding]:
    """Judge NumPy's BLAS by the files that it loads, on systems that list them."""
    # NumPy alone, since SciPy may bring a BLAS of its own that NumPy does not use.
    works, said = _probe(_BLAS_FILES, sys.executable)
    files = [Path(name) for name in json.loads(said)] if works else []
    files = [file for file in files if re.match(r"lib.*(blas|mkl|blis|armpl)", file.name)]
    # Debian gives every BLAS the same file name, and tells them apart by the folder.
    fast = [f for f in files if any(kind in f"{f.parent.name}/{f.name}" for kind in _FAST_BLAS)]
    if fast:
        yield Finding("ok", f"an optimised BLAS, {fast[0].name}")
    elif files:
        text = f"NumPy uses the reference BLAS, {files[0]}, which makes the estimators slow"
        yield Finding("note", text, remedies.install(remedies.BLAS))


def _gnuradio() -> Finding:
    import numpy

    works, said = _probe("from gnuradio import blocks, gr; print(gr.version())")
    if works:
        return Finding("ok", f"GNU Radio {said}, on NumPy {numpy.__version__}")
    # Our own folder makes `import gnuradio` succeed, so look for a part of the real one.
    if _probe("from importlib.util import find_spec; assert find_spec('gnuradio.gr')")[0]:
        # Conda keeps the two in step, and pip would only break that.
        if not numpy.__version__.startswith("1.") and not conda_prefix():
            text = f"GNU Radio does not import under NumPy {numpy.__version__}: {said}"
            return _lacking(text, remedies.remove_newer_numpy(), "numpy<2")
        mend = remedies.install(remedies.GNU_RADIO, again=True)
        return Finding("PROBLEM", f"GNU Radio does not import: {said}", mend)
    python = _companion_python()
    if python is None or (conda_prefix() and not radio_tool("grcc")):
        return Finding("PROBLEM", "GNU Radio is missing", remedies.install(remedies.GNU_RADIO))
    return Finding(
        "PROBLEM",
        f"GNU Radio is installed for {python[-1]}, and {sys.executable} does not see it",
        remedies.in_new_venv(python[-1]),
    )


def _companion_python() -> list[str] | None:
    """Return the command that starts the Python behind `grcc`."""
    if (script := shutil.which("grcc")) is None:
        return None
    if Path(script).parent == _SCRIPTS:
        return [sys.executable]
    with Path(script).open(errors="replace") as file:
        line = file.readline().removeprefix("#!").strip()
    return [line] if Path(line).is_file() else line.split()


def _blocks() -> Finding:
    works, said = _probe("from gnuradio import gpsbl; print(gpsbl.__path__[0])")
    if not works:
        mend = remedies.install_gpsbl_again()
        return Finding("PROBLEM", f"`from gnuradio import gpsbl` fails: {said}", mend)
    if not Path(said).resolve().is_relative_to(PACKAGES):
        text = f"the blocks come from another install, {said}"
        return Finding("PROBLEM", text, "remove that one, with `make uninstall` or `pip uninstall`")
    return Finding("ok", f"the blocks in {said}")


def _descriptions() -> Finding:
    try:
        folder = block_folder()
    except FileNotFoundError as error:
        return Finding("PROBLEM", str(error), remedies.install_gpsbl_again())
    works, said = _probe(_COMPANION_FOLDERS)
    if not works:
        mend = remedies.install(remedies.COMPANION, again=True)
        return Finding("PROBLEM", f"Companion does not load: {said}", mend)
    own, *searched = map(Path, json.loads(said))
    ours = {file.name: file.read_bytes() for file in folder.glob(BLOCK_FILES)}
    seen = [file for path in searched for file in path.rglob(BLOCK_FILES)]
    links = [file for file in seen if file.parent == own and file.is_symlink()]
    stale = [f for f in seen if not f.exists() or f.read_bytes() != ours.get(f.name)]

    def link() -> None:
        own.mkdir(parents=True, exist_ok=True)
        for file in links:
            file.unlink()
        # Companion warns of each block that it finds twice.
        for name in ours.keys() - {file.name for file in seen if file not in links}:
            (own / name).symlink_to(folder / name)

    if copies := [file for file in stale if file not in links]:
        text = f"Companion sees blocks of another version in {copies[0].parent}"
        return Finding("PROBLEM", text, f"remove that install, or its {BLOCK_FILES} files")
    if stale or set(ours) - {file.name for file in seen}:
        return Finding(
            "PROBLEM" if stale else "note",
            f"plain `grcc` and `gnuradio-companion` do not see the blocks in {folder}",
            f"link them into {own}, or use `gpsbl grcc` and `gpsbl companion`",
            link,
        )
    return Finding("ok", f"Companion finds the blocks in {folder}")


def _flowgraph_python() -> Finding:
    prefix, plain = conda_prefix(), Path(shutil.which("grcc") or "/").parent
    if prefix and plain.resolve() not in (prefix.resolve() / "bin", _SCRIPTS.resolve()):
        text = f"{prefix} is not activated, so plain `grcc` and Companion are not its own"
        return Finding("note", text, f"{remedies.activate()}, or use `gpsbl companion`")
    if (python := _companion_python()) is None:
        return Finding("PROBLEM", "grcc is not on PATH", remedies.install(remedies.COMPANION))
    if _probe("from gnuradio import gpsbl", *python)[0]:
        return Finding("ok", f"{python[-1]}, which plain Companion uses, imports the blocks")
    text = f"{python[-1]}, which plain Companion uses, lacks the blocks"
    if script := cmake_script():
        return Finding("note", text, f". {shlex.quote(str(script))}")
    mend = "use `gpsbl companion` and `gpsbl grcc`"
    if not in_venv():
        return Finding("note", text, mend)
    if (_SCRIPTS / "grcc").exists():
        return Finding("note", text, f"{mend}, or: . {shlex.quote(str(_SCRIPTS / 'activate'))}")
    return Finding("note", text, f"{mend}, or put launchers into {_SCRIPTS}", _write_launchers)


def _write_launchers() -> None:
    """Make the venv's `grcc` and `gnuradio-companion` run GNU Radio's with the venv's Python."""
    for tool in ("grcc", "gnuradio-companion"):
        launcher = _SCRIPTS / tool
        if (script := radio_tool(tool)) and not launcher.exists():
            launcher.write_text(_LAUNCHER.format(python=shlex.quote(sys.executable), script=script))
            launcher.chmod(0o755)


def _windows() -> Iterator[Finding]:
    gtk = "import gi; gi.require_version('Gtk', '3.0')"
    for what, code, package in (
        ("GTK, for Companion", gtk, remedies.GTK),
        ("Qt, for the dashboard", "from gnuradio import qtgui", remedies.QT),
    ):
        works, said = _probe(code)
        mend = remedies.install(package)
        yield Finding("ok", what) if works else Finding("note", f"{what}: {said}", mend)


def _examine() -> Iterator[Finding]:
    """Yield the findings. Each is made after the one before it, so it sees what was fixed."""
    yield _gnuradio()
    yield from _libraries()
    yield from _blas()
    if _probe("from gnuradio import gr")[0]:
        yield _blocks()
        if conda_prefix() and not radio_tool("grcc"):  # There it is a package of its own.
            yield Finding("note", "Companion is missing", remedies.install(remedies.COMPANION))
        else:
            yield _descriptions()
            yield _flowgraph_python()
        yield from _windows()


@click.command("doctor")
@click.option("--fix", is_flag=True, help="Mend the venv, and link the blocks for Companion.")
def command(fix: bool) -> None:
    """Name what is missing or misplaced, and how to mend it.

    The exit status is 1 if a problem remains. Nothing is changed without --fix.
    """
    if fix:
        for finding in _examine():
            if finding.fix:
                click.echo(f"{'mending':8} {finding.text}")
                finding.fix()
        # A new process, since this one may have loaded packages that were just replaced.
        again = f"import sys; sys.path[0] = {str(PACKAGES)!r}; from gpsbl.cli import main; main()"
        sys.exit(subprocess.run([sys.executable, "-c", again, "doctor"]).returncode)
    problems = 0
    for finding in _examine():
        problems += finding.level == "PROBLEM"
        click.echo(f"{finding.level:8} {finding.text}")
        if finding.mend:
            shortcut = " (`gpsbl doctor --fix` does it)" if finding.fix else ""
            click.echo(f"{'':8} mend: {finding.mend}{shortcut}")
    sys.exit(1 if problems else 0)
