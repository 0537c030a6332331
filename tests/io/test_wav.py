import struct
import wave

import numpy as np
import pytest
import scipy.io.wavfile

from gpsbl.io import open_recording

VALUES = np.random.default_rng(0).integers(-128, 128, (50, 4)) / 128
IQ = VALUES.view(complex).T


@pytest.mark.parametrize(
    ("dtype", "scale"), [("i2", 2**15), ("i4", 2**31), ("f4", 1), ("f8", 1)], ids=str
)
def test_channels_are_i_and_q_of_each_antenna(tmp_path, dtype, scale):
    scipy.io.wavfile.write(tmp_path / "a.wav", 2_400_000, (VALUES * scale).astype(dtype))
    recording = open_recording(tmp_path / "a.wav")
    np.testing.assert_array_equal(recording.read(), IQ)
    assert (recording.sample_rate, recording.notes) == (2.4e6, ())


def test_samples_of_24_bits(tmp_path):
    integers = (VALUES * 2**23).astype(int) + 5
    with wave.open(str(tmp_path / "a.wav"), "wb") as file:
        file.setparams((4, 3, 48000, 0, "NONE", ""))
        file.writeframes(b"".join(int(v).to_bytes(3, "little", signed=True) for v in integers.flat))
    read = open_recording(tmp_path / "a.wav").read()
    np.testing.assert_array_equal(read, (integers / 2**23).view(complex).T)


def by_hand(path, chunk=b"", size=400, mark=b"RIFF"):
    layout = struct.pack("<4sIHHIIHH", b"fmt ", 16, 1, 4, 1000, 8000, 8, 16)
    data = struct.pack("<4sI", b"data", size) + (VALUES * 2**15).astype("<i2").tobytes()
    path.write_bytes(mark + bytes(4) + b"WAVE" + layout + chunk + data)
    return path


def test_rf64_and_a_file_that_was_never_closed(tmp_path):
    sizes = struct.pack("<4sIQQQI", b"ds64", 28, 0, 320, 40, 0)
    large = by_hand(tmp_path / "a.wav", sizes, 0xFFFFFFFF, b"RF64")
    np.testing.assert_array_equal(open_recording(large).read(), IQ[:, :40])
    killed = open_recording(by_hand(tmp_path / "b.wav", size=0))
    np.testing.assert_array_equal(killed.read(), IQ)
    assert "not closed" in killed.notes[0]


def test_the_time_and_the_carrier_decide_how_files_join(tmp_path):
    def stamped(name, ms, carrier):
        auxi = struct.pack("<4sI8H16xI", b"auxi", 36, 2026, 1, 4, 1, 0, 0, 0, ms, carrier)
        return by_hand(tmp_path / name, auxi)

    first = stamped("a.wav", 0, 915_000_000)
    assert open_recording([first, stamped("b.wav", 0, 915_000_000)]).antennas == 4
    assert open_recording([first, stamped("b.wav", 50, 915_000_000)]).samples == 100
    assert "nothing in them" in open_recording([first, by_hand(tmp_path / "b.wav")]).notes[0]
    with pytest.raises(ValueError, match="tuned to"):
        open_recording([first, stamped("b.wav", 0, 433_000_000)])


def test_mono_sound_and_a_cut_header_are_refused(tmp_path):
    scipy.io.wavfile.write(tmp_path / "a.wav", 8000, np.ones(100, "i2"))
    with pytest.raises(ValueError, match="real-valued"):
        open_recording(tmp_path / "a.wav")
    (tmp_path / "b.wav").write_bytes((tmp_path / "a.wav").read_bytes()[:30])
    with pytest.raises(ValueError, match="damaged"):
        open_recording(tmp_path / "b.wav")


def test_a_tuners_bytes_have_no_dc(tmp_path):
    tone = np.exp(2j * np.pi * np.arange(4000) * 37 / 4000).view(float)
    levels = np.floor(128 + 90 * tone).astype("u1")
    levels.tofile(tmp_path / "a.cu8")
    scipy.io.wavfile.write(tmp_path / "a.wav", 1000, levels.reshape(-1, 2))
    for name in ("a.cu8", "a.wav"):
        assert abs(open_recording(tmp_path / name).read().mean()) < 0.01 / 128


@pytest.mark.parametrize(("milliseconds", "gaps"), [(1234, ()), (1235, ()), (1250, (12345,))])
def test_parts_follow_each_other_by_times_in_milliseconds(tmp_path, milliseconds, gaps):
    for name, start in (("a.wav", 0), ("b.wav", milliseconds)):
        auxi = struct.pack("<8H16xI", 2026, 5, 1, 4, 12, 0, *divmod(start, 1000), 868_000_000)
        body = b"WAVEfmt " + struct.pack("<IHHIIHH", 16, 1, 2, 10_000, 40_000, 4, 16)
        body += b"auxi" + struct.pack("<I", len(auxi)) + auxi
        body += b"data" + struct.pack("<I", 4 * 12345) + bytes(4 * 12345)
        (tmp_path / name).write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    recording = open_recording(tmp_path)
    assert (recording.antennas, recording.samples, recording.gaps) == (1, 2 * 12345, gaps)
