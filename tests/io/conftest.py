"""Writers of other programs' formats, which share no code with the readers under test."""

import hashlib
import json

import h5py
import numpy as np
import pytest


@pytest.fixture(scope="session")
def save_mat73():
    """save_mat73(path, **arrays) lays arrays out as MATLAB's `save -v7.3` does."""

    def save(path, **arrays):
        with h5py.File(path, "w", userblock_size=512) as file:
            for name, array in arrays.items():
                stored = np.asarray(array).T
                if stored.dtype.kind == "c":
                    pairs = [("real", stored.real.dtype), ("imag", stored.real.dtype)]
                    stored = np.ascontiguousarray(stored).view(pairs)
                dataset = file.create_dataset(name, data=stored, compression="gzip")
                dataset.attrs["MATLAB_class"] = np.bytes_("double")
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")

    return save


@pytest.fixture(scope="session")
def save_sigmf():
    """save_sigmf(base, data, datatype, channels) writes bytes, or (antennas, samples) as cf32_le.

    `fields` are further global fields, and other keywords further sections.
    """

    def save(base, data, datatype="cf32_le", channels=1, fields=None, **sections):
        if isinstance(data, np.ndarray):
            channels, data = len(data), data.T.astype("<c8").tobytes()
        own = {
            "core:datatype": datatype,
            "core:num_channels": channels,
            "core:version": "1.2.0",
            "core:sha512": hashlib.sha512(data).hexdigest(),
        }
        content = {"global": own | (fields or {}), "captures": [], "annotations": []} | sections
        base.with_name(base.name + ".sigmf-data").write_bytes(data)
        meta = base.with_name(base.name + ".sigmf-meta")
        meta.write_text(json.dumps(content))
        return meta

    return save


@pytest.fixture
def samples():
    """(3 antennas, 200 samples) of noise."""
    parts = np.random.default_rng(0).standard_normal((3, 400), dtype=np.float32)
    return parts.view(np.complex64)
