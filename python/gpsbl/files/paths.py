"""Wideband channels, as each user's paths with their delays, from .npz and .mat files."""

import os

import numpy as np

from gpsbl.checks import Array
from gpsbl.files.arrays import open_array
from gpsbl.files.disk import PathLike, existing_file
from gpsbl.files.limits import MAX_LOADED_VALUES

_WHAT = "file of paths"


def load_paths(path: PathLike) -> tuple[Array, Array]:
    """Return the arrays `gains` and `delays` of a file, as they are stored.

    `gains` is (users, antennas, paths), or (users, frames, antennas, paths) for moving users.
    `delays` is (users, paths), in seconds.
    """
    gains, delays = load_named(path, "gains", "delays")
    return gains, delays


def load_named(path: PathLike, *names: str) -> list[Array]:
    """Return the named arrays of a file of paths."""
    if existing_file(path, _WHAT).suffix.lower() not in (".npz", ".mat"):
        raise ValueError(f"{_WHAT} {path} is no .npz or .mat file; expected `gains` and `delays`")
    stored = (open_array(f"{os.fspath(path)}:{x}", _WHAT, limit=MAX_LOADED_VALUES) for x in names)
    return [np.array(one[(slice(None),) * len(one.shape)]) for one in stored]
