"""SigMF's `spatial` extension."""

import json

import numpy as np
import pytest

from gpsbl import estimate, zadoff_chu
from gpsbl.io import open_recording

CARRIER, WAVELENGTH = 2e9, 299_792_458 / 2e9
# A circle and one antenna above it, in the extension's axes: x ahead, y to the left, z up.
POINTS = [[0.06 * np.cos(a), 0.06 * np.sin(a), 0] for a in np.arange(5) * 0.4 * np.pi]
POINTS.append([0, 0, 0.07])
GEOMETRY = [{"point": point} for point in POINTS]
PILOTS = zadoff_chu(1, 31)


def wave(azimuth, elevation):
    """Azimuth turns clockwise, seen from above, which is towards −y."""
    az, el = np.radians([azimuth, elevation])
    towards = [np.cos(az) * np.cos(el), -np.sin(az) * np.cos(el), np.sin(el)]
    noise = np.random.default_rng(0).normal(0, 0.01, (6, 62)).view(complex)
    return np.exp(2j * np.pi * np.dot(POINTS, towards) / WAVELENGTH)[:, None] * PILOTS + noise


def capture(geometry=None, **more):
    own = {f"spatial:{key}": value for key, value in more.items()}
    own |= {"spatial:element_geometry": geometry} if geometry else {}
    return {"core:sample_start": 0, "core:frequency": CARRIER, **own}


@pytest.mark.parametrize("layout", ["interleaved", "own points", "all points", "collection"])
def test_a_wave_is_found_at_its_bearing(tmp_path, save_sigmf, layout):
    y, order = wave(50, 20), [3, 0, 5, 1, 4, 2]
    required = {"core:extensions": [{"name": "spatial", "version": "1.0.0", "optional": False}]}
    if layout == "interleaved":
        save_sigmf(tmp_path / "all", y, fields=required, captures=[capture(GEOMETRY)])
    for file, m in enumerate([] if layout == "interleaved" else order):
        geometry = {"own points": GEOMETRY[m], "all points": GEOMETRY}.get(layout)
        save_sigmf(
            tmp_path / f"rx{file}",
            y[m : m + 1] * np.exp(1j * np.radians(40 * m)),
            fields=required | {"spatial:num_elements": 6, "spatial:channel_index": m},
            captures=[capture(geometry, phase_offset=40 * m)],
        )
    if layout == "collection":
        streams = [{"name": f"rx{file}"} for file in range(6)]
        index = {"collection": {"core:streams": streams, "spatial:element_geometry": GEOMETRY}}
        (tmp_path / "all.sigmf-collection").write_text(json.dumps(index))
    recording = open_recording(tmp_path)
    np.testing.assert_allclose(recording.read(), y, atol=1e-6)
    assert all("phase_offset" in note for note in recording.notes)
    path = estimate(recording.read(), PILOTS, array=recording.array).paths[0][0]
    assert (path.azimuth, path.elevation) == pytest.approx((50, 20), abs=1)


def test_each_capture_has_its_own_phase_offset(tmp_path, save_sigmf):
    captures = [capture(phase_offset=90), capture(phase_offset=180) | {"core:sample_start": 3}]
    recording = open_recording(save_sigmf(tmp_path / "a", np.ones((1, 6)), captures=captures))
    np.testing.assert_allclose(recording.read(1, 4), [[-1j, -1j, -1, -1]], atol=1e-6)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"core:frequency": None}, "no core:frequency"),
        ({"spatial:element_geometry": [*GEOMETRY[1:], {"unknown": True}]}, "only 5 of the 6"),
        ({"spatial:element_geometry": GEOMETRY[:1] * 6}, "at one point"),
    ],
)
def test_a_geometry_that_cannot_be_used_gets_a_note(tmp_path, save_sigmf, change, words):
    file = save_sigmf(tmp_path / "a", wave(0, 0), captures=[capture(GEOMETRY) | change])
    recording = open_recording(file)
    assert recording.array == "ula"
    assert words in recording.notes[0]


def test_two_elements_at_one_point_are_two_polarisations(tmp_path, save_sigmf):
    file = save_sigmf(tmp_path / "a", wave(0, 0), captures=[capture(GEOMETRY[:3] * 2)])
    assert open_recording(file).array.polarizations.tolist() == [0, 0, 0, 1, 1, 1]


def test_indices_that_repeat_leave_the_order_of_the_names(tmp_path, save_sigmf):
    for m in range(2):
        fields, own = {"spatial:channel_index": 0}, [capture(GEOMETRY)]
        save_sigmf(tmp_path / f"rx{m}", np.full((1, 4), m), fields=fields, captures=own)
    recording = open_recording(tmp_path)
    assert (recording.read()[:, 0].tolist(), recording.array) == ([0, 1], "ula")
    assert "repeats" in recording.notes[0]


@pytest.mark.parametrize(
    ("geometry", "words"),
    [(GEOMETRY[:4], "lists 4 elements"), ([{"point": [0, 1]}] * 6, "x, y, z")],
)
def test_a_malformed_geometry_is_refused(tmp_path, save_sigmf, geometry, words):
    with pytest.raises(ValueError, match=words):
        open_recording(save_sigmf(tmp_path / "a", wave(0, 0), captures=[capture(geometry)]))
