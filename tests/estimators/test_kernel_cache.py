"""No fault of the cache's disk or files stops a kernel, or changes its answer."""

import logging
import resource
import shutil

import numba
import pytest

from gpsbl.estimators.kernels import cache
from gpsbl.estimators.kernels.jit import kernel

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing is compiled")


def fresh():
    """Return a kernel as a new process would have it."""

    def triple(x):
        return 3 * x

    return kernel(triple)


@pytest.fixture
def folder(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    caplog.set_level(logging.WARNING, "gpsbl")
    cache._say_once.cache_clear()
    return tmp_path / "cache"


def flipped(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeros": lambda content: bytes(len(content)),
    "one bit": flipped,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"], ids=["index", "data"])
def test_a_damaged_file_is_rebuilt(folder, caplog, files, damage):
    fresh()(1)
    (path,) = folder.rglob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert (second := fresh())(2) == 6
    assert (third := fresh())(3) == 9
    assert (len(second.stats.cache_hits), len(third.stats.cache_hits)) == (0, 1)
    (line,) = caplog.messages
    assert "damaged" in line
    assert str(folder) in line


def test_another_signatures_code_is_not_run(folder):
    first = fresh()
    first(1), first(0.5)
    for_int, for_float = sorted(folder.rglob("*.nbc"))
    shutil.copy(for_int, for_float)
    assert fresh()(0.5) == 1.5


@pytest.mark.parametrize("room", [0, 4096], ids=["none", "for the index alone"])
def test_a_full_disk_is_named_once(folder, caplog, room):
    triple, limits = fresh(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        answers = triple(1), triple(0.5)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert answers == (3, 1.5)
    (line,) = caplog.messages
    assert "cannot be kept" in line
    assert not list(folder.rglob("*.tmp.*"))
    assert fresh()(2) == 6


def test_a_folder_that_has_vanished_is_made_again(folder, caplog):
    triple = fresh()
    shutil.rmtree(folder)
    assert triple(1) == 3
    assert list(folder.rglob("*.nbc"))
    assert not caplog.messages


def test_a_folder_that_can_no_longer_be_used_is_named(folder, caplog):
    # Permissions do not bind root, but nobody can make a folder where a file is.
    triple = fresh()
    shutil.rmtree(folder)
    folder.touch()
    assert triple(1) == 3
    (line,) = caplog.messages
    assert "cannot be kept" in line
