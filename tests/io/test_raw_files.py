"""A raw file's bytes against the datatype that it is said to have."""

import numpy as np
import pytest

from gpsbl.io import open_recording

NOISE = np.random.default_rng(0).standard_normal(8192)
SIGNALS = {
    "noise": NOISE,
    "bursts": NOISE * np.where(np.arange(8192) % 1024 < 64, 1, 0.01),
    "tone": np.exp(0.5j * np.pi * np.arange(4096)).view(float),
}


def stored(signal, datatype, bits):
    if datatype.startswith("cf"):
        return (signal / 100).astype("<f4" if datatype == "cf32_le" else "<f8")
    kind = {"ci16_le": "<i2", "ci16_be": ">i2", "ci8": "i1", "cu8": "u1"}[datatype]
    return np.round(signal * 2**bits + 127.5 * (kind == "u1")).astype(kind)


TYPES = {"cf32_le": 0, "cf64_le": 0, "ci16_le": 9, "ci16_be": 9, "ci8": 4, "cu8": 4}


@pytest.mark.parametrize("true", TYPES)
def test_a_wrong_datatype_is_told_with_the_right_one(tmp_path, true):
    stored(NOISE, true, TYPES[true]).tofile(file := tmp_path / "rx.dat")
    for given in TYPES.keys() - {true}:
        try:
            told = " ".join(open_recording(file, datatype=given).notes)
        except ValueError as error:
            told = str(error)
        assert told.endswith(f"--datatype {true}"), given


@pytest.mark.parametrize("signal", SIGNALS)
def test_the_right_datatype_is_not_doubted(tmp_path, signal):
    values = SIGNALS[signal]
    files = [(true, stored(values, true, bits)) for true, bits in TYPES.items()]
    files.append(("ci16_le", 256 * stored(values, "ci16_le", 3)))  # Eight bits, in the upper byte.
    files.append(("cf32_le", stored(values, "ci16_le", 9).astype("<f4") / 2**15))
    files.append(("cf32_le", np.where(np.arange(8192) < 4000, np.nan, values).astype("<f4")))
    for true, data in files:
        data.tofile(tmp_path / "rx.dat")
        assert open_recording(tmp_path / "rx.dat", datatype=true).notes == (), true
