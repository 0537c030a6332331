"""Where this copy of gr-gpsbl keeps its files, and how to start GNU Radio's tools with them."""

import os
import shutil
import sys
from pathlib import Path
from typing import NoReturn

import gpsbl

PACKAGES = Path(gpsbl.__file__).resolve().parents[1]
BLOCK_FILES = "gpsbl*.yml"


def conda_prefix() -> Path | None:
    """Return the conda environment that this Python, or the one behind its venv, belongs to."""
    prefix = Path(sys.base_prefix)
    return prefix if (prefix / "conda-meta").is_dir() else None


def in_venv() -> bool:
    """Whether this Python runs in a virtual environment, the only kind that is ours to change."""
    return sys.prefix != sys.base_prefix


def cmake_script() -> Path | None:
    """Return the env.sh of the prefix into which CMake has installed this copy, if it has."""
    scripts = (prefix / "share/gr-gpsbl/env.sh" for prefix in PACKAGES.parents)
    return next(filter(Path.is_file, scripts), None)


def radio_tool(name: str) -> str | None:
    """Return one of GNU Radio's scripts. A conda environment has its own, even if not activated."""
    prefix = conda_prefix()
    return shutil.which(name, path=prefix / "bin" if prefix else None)


def block_folder() -> Path:
    """Return the folder of the Companion descriptions: the checkout's, or the install prefix's."""
    installed = [prefix / "share/gnuradio/grc/blocks" for prefix in PACKAGES.parents]
    for folder in [PACKAGES.parent / "grc", *installed]:
        if any(folder.glob(BLOCK_FILES)):
            return folder
    raise FileNotFoundError(f"the install in {PACKAGES} has no Companion blocks; install it again")


def _linked() -> bool:
    """Whether `gpsbl doctor --fix` has linked all of these blocks into Companion's own folder."""
    try:
        from gnuradio.grc.core.Config import Config
    except ImportError:
        return False
    own = Path(Config.hier_block_lib_dir)
    return all((own / f.name).resolve() == f.resolve() for f in block_folder().glob(BLOCK_FILES))


def become(tool: str, arguments: tuple[str, ...]) -> NoReturn:
    """Replace this process with one of GNU Radio's scripts, which then sees the gpsbl blocks.

    It gets this interpreter, since Companion runs flowgraphs with the one that started it.
    """
    script = radio_tool(tool)
    if script is None:
        raise FileNotFoundError(f"{tool} is missing; `gpsbl doctor` tells how to install it")
    environment = dict(os.environ)
    # Companion warns of each block that it finds twice.
    if not _linked():
        folders = [str(block_folder()), environment.get("GRC_BLOCKS_PATH")]
        environment["GRC_BLOCKS_PATH"] = os.pathsep.join(filter(None, folders))
    folders = [str(PACKAGES), environment.get("PYTHONPATH")]
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, folders))
    os.execve(sys.executable, [sys.executable, script, *arguments], environment)
