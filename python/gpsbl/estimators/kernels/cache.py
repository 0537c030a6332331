"""The kernels' cache on disk, in Numba's files. No fault of the disk or of a file stops a run.

Numba would hand damaged machine code to the processor, so each file here ends with a checksum.
"""

import logging
import pickle
import zlib
from functools import cache
from pathlib import Path
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile

_CHECKSUM_BYTES = 4


class KernelCache(FunctionCache):
    """Takes what it cannot read for missing, and goes on without what it cannot write."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        base, stamp = self._impl.filename_base, self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, base, stamp)

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except OSError as error:
            _say_once(
                f"gpsbl: compiled kernels cannot be kept in {self.cache_path} ({error.strerror}), "
                "so the next run compiles them again; NUMBA_CACHE_DIR names another folder"
            )


class _CheckedFiles(IndexDataCacheFile):
    """A kernel's index, and a data file for each of its signatures."""

    def save(self, key: Any, data: Any) -> None:
        super().save(key, (key, data))

    def load(self, key: Any) -> Any:
        # Two processes that compile at once may give one file's name to different signatures.
        found = super().load(key)
        return found[1] if found and found[0] == key else None

    def _load_index(self) -> dict[Any, str]:
        index = self._read(self._index_path)
        if index is None or index[:2] != (self._version, self._source_stamp):
            return {}
        return dict(pickle.loads(index[2]))

    def _save_index(self, overloads: dict[Any, str]) -> None:
        # Another version of Numba may not know these types, so they are unpickled last.
        self._write(self._index_path, (self._version, self._source_stamp, self._dump(overloads)))

    def _load_data(self, name: str) -> Any:
        return self._read(self._data_path(name))

    def _save_data(self, name: str, data: Any) -> None:
        self._write(self._data_path(name), data)

    def _read(self, path: str) -> Any:
        try:
            content = Path(path).read_bytes()
        except OSError:
            return None
        body = content[:-_CHECKSUM_BYTES]
        if body and content == body + _checksum(body):
            return pickle.loads(body)
        _say_once(f"gpsbl: the kernels' cache in {self._cache_path} is damaged, and is rebuilt")
        return None

    def _write(self, path: str, value: Any) -> None:
        body = self._dump(value)
        with self._open_for_write(path) as file:
            file.write(body + _checksum(body))


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")


@cache
def _say_once(text: str) -> None:
    logging.getLogger("gpsbl").warning(text)
