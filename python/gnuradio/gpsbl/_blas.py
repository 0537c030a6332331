"""Holds BLAS to one thread while estimators run.

A frame's matrices are small, so BLAS threads only spin and take cores from the other blocks. The
limit is the whole process's, so the last block to stop lifts it.
"""

import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class OneBlasThread:
    """One block's share in the limit."""

    _lock = threading.Lock()
    _holders = 0
    _limit: Any = None

    def __init__(self) -> None:
        # Listing the loaded libraries can deadlock with an import in another thread, so it is
        # done before the flowgraph runs.
        self._libraries = ThreadpoolController()

    def hold(self) -> None:
        """Set the limit."""
        with self._lock:
            if not OneBlasThread._holders:
                OneBlasThread._limit = self._libraries.limit(limits=1, user_api="blas")
            OneBlasThread._holders += 1

    def release(self) -> None:
        """Lift the limit, unless another block holds it."""
        with self._lock:
            OneBlasThread._holders -= 1
            if not OneBlasThread._holders:
                OneBlasThread._limit.restore_original_limits()
