"""Numeric arrays that stay on disk until a part of them is asked for."""

import math
import shutil
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal, Protocol

import numpy as np

from gpsbl._checks import Array
from gpsbl.io.limits import MAX_UNPACKED_BYTES, check_size


class StoredArray(Protocol):
    """An array in a file. Indexing with one slice per axis reads that part."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape, as the program that saved the array saw it."""

    def __getitem__(self, index: tuple[slice, ...], /) -> Array: ...


class Unpacked:
    """A temporary file that holds what had to be decompressed, and is gone with this object."""

    def __init__(self, what: str, size: int, blocks: Iterable[bytes]) -> None:
        check_size(f"{what}, unpacked,", size, MAX_UNPACKED_BYTES, "bytes")
        folder = tempfile.gettempdir()
        if size > (free := shutil.disk_usage(folder).free):
            raise ValueError(
                f"{what} unpacks to {size:,} bytes, and {folder} has room for {free:,}; "
                "set TMPDIR to a larger disk"
            )
        self.file: IO[bytes] = tempfile.TemporaryFile(prefix="gpsbl-")  # noqa: SIM115
        for block in blocks:
            self.file.write(block[: size - self.file.tell()])
            if self.file.tell() == size:
                break
        self.file.flush()
        check_holds(what, size, self.file.tell())

    def __del__(self) -> None:
        if hasattr(self, "file"):
            self.file.close()


@dataclass(frozen=True)
class FlatArray:
    """An array whose values lie one after another in a file, from `offset` on."""

    source: Path | Unpacked
    offset: int
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    order: Literal["C", "F"] = "C"

    @property
    def nbytes(self) -> int:
        """The bytes that the values take."""
        return math.prod(self.shape) * self.dtype.itemsize

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        # A fresh map for each read: the pages of a lasting one would pile up in the process.
        file = self.source if isinstance(self.source, Path) else self.source.file
        try:
            mapped = np.memmap(file, self.dtype, "r", self.offset, self.shape, self.order)
        except ValueError:
            raise ValueError(f"{file} became shorter while it was being read") from None
        return np.array(mapped[index])


def check_holds(what: str, promised: int, held: int) -> None:
    """Refuse a file whose header promises more bytes than are there."""
    if promised > held:
        raise ValueError(
            f"{what} is cut short: its header promises {promised:,} bytes, and it holds {held:,}"
        )
