"""Fixtures that all tests share."""

import os
from pathlib import Path

import pytest

# The matrices are small, so BLAS threads only get in each other's way. NumPy reads these on import.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of other people's channels and recordings, which is no part of the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs third-party data in ../shared/data, beside the checkout")
    return folder
