"""What all readers and writers share: finding input, guarding output and checking versions."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def existing_file(path: PathLike, what: str = "file") -> Path:
    """Return the path of a regular file that holds something, or say why it is none."""
    file = Path(path).expanduser()
    if not os.fspath(path):
        raise ValueError(f"{what} has no name; expected a path")
    if not file.exists():
        raise ValueError(f"{what} {file} does not exist")
    if not file.is_file():
        kind = "a folder" if file.is_dir() else "a pipe or a device"
        raise ValueError(f"{what} {file} is {kind}; expected a file")
    if not os.access(file, os.R_OK):
        raise ValueError(f"{what} {file} may not be read; check its permissions")
    if file.stat().st_size == 0:
        raise ValueError(f"{what} {file} is empty")
    return file


def check_output(path: PathLike, overwrite: bool = False) -> Path:
    """Return the path if a file may be written there. Call it before the work starts."""
    file = Path(path).expanduser()
    if not os.fspath(path):
        raise ValueError("the output has no name; expected a path")
    if file.exists() and not file.is_file():
        kind = "a folder" if file.is_dir() else "a pipe or a device"
        raise ValueError(f"output {file} is {kind}; expected the name of a file")
    if os.path.lexists(file) and not overwrite:
        raise ValueError(
            f"output {file} exists already; choose another name, or allow overwriting "
            "(--force on the command line, Overwrite in a block)"
        )
    if not file.parent.is_dir():
        raise ValueError(f"the folder {file.parent} for output {file.name} does not exist")
    if not os.access(file.parent, os.W_OK):
        raise ValueError(f"the folder {file.parent} for output {file.name} may not be written")
    return file


@contextmanager
def atomic_output(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """Yield a scratch path to write to, which takes the place of `path` if all goes well.

    The scratch file has the same suffix, so writers that go by the suffix work unchanged.
    """
    file = check_output(path, overwrite)
    scratch = scratch_beside(file, file.suffix)
    try:
        yield scratch
        check_output(file, overwrite)
        scratch.replace(file)
    finally:
        scratch.unlink(missing_ok=True)


def scratch_beside(file: Path, suffix: str) -> Path:
    """Return an unused hidden name in the same folder, and so on the same disk."""
    return file.with_name(f".{file.stem[:40]}-{secrets.token_hex(4)}{suffix}")


def check_version(what: str, found: object, supported: int) -> None:
    """Refuse a stored format version that this release does not know."""
    if not isinstance(found, int) or isinstance(found, bool) or found < 1:
        raise ValueError(f"{what} has format version {found!r}; expected a whole number from 1")
    if found > supported:
        raise ValueError(
            f"{what} has format version {found}, and this release reads up to {supported}; "
            "upgrade gr-gpsbl"
        )
