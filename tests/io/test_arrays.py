import pickle
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io

from gpsbl.io import load_channels, load_pilots


class LeavesATrace:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_channels_are_the_same_in_every_format(tmp_path, samples, save_mat73):
    np.save(tmp_path / "a.npy", samples)
    np.save(tmp_path / "b.npy", np.asfortranarray(samples).astype(">c16"))
    np.savez_compressed(tmp_path / "c.npz", anything=samples, carrier=3.5e9, note="street")
    scipy.io.savemat(tmp_path / "d.mat", {"H": samples, "positions": np.ones((3, 2))})
    scipy.io.savemat(tmp_path / "e.mat", {"s": {"name": "x", "h": samples}}, do_compression=True)
    save_mat73(tmp_path / "f.mat", channels=samples, positions=np.ones((3, 2)))
    for path in tmp_path.iterdir():
        np.testing.assert_array_equal(load_channels(path), samples, err_msg=path.name)


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.__file__).parent / "matlab" / "tests" / "data"
    if not folder.is_dir():
        pytest.skip("this SciPy comes without its MATLAB test files")
    paths = [*folder.glob("testcomplex_[5-7]*.mat"), *folder.glob("testmatrix_[5-7]*.mat")]
    assert len(paths) >= 6
    for path in paths:
        expected = scipy.io.loadmat(path)[path.name.split("_")[0]]
        np.testing.assert_array_equal(load_channels(path), expected)
    hdf5 = load_channels(folder / "testhdf5_7.4_GLNX86.mat")
    np.testing.assert_allclose(hdf5, [np.pi / 4 * np.arange(9)])


def test_several_arrays_are_listed_and_one_can_be_named(tmp_path, samples):
    path = tmp_path / "two.npz"
    np.savez(path, los=samples, nlos=2 * samples)
    with pytest.raises(ValueError, match=r"los \(3, 200\), nlos \(3, 200\)"):
        load_channels(path)
    np.testing.assert_array_equal(load_channels(f"{path}:nlos"), 2 * samples)
    with pytest.raises(ValueError, match="no numeric array 'other'"):
        load_channels(f"{path}:other")


def test_a_pilot_vector_is_one_user_and_a_tall_matrix_is_refused(tmp_path, samples):
    for vector in (samples[0], samples[:1].T):
        np.save(tmp_path / "p.npy", vector)
        np.testing.assert_array_equal(load_pilots(tmp_path / "p.npy"), samples[:1])
    np.save(tmp_path / "p.npy", samples.T)
    with pytest.raises(ValueError, match="transpose"):
        load_pilots(tmp_path / "p.npy")


def test_nothing_is_unpickled(tmp_path):
    trace = tmp_path / "unpickled"
    objects = np.array([LeavesATrace(trace)] * 2)
    np.save(tmp_path / "a.npy", objects)
    np.savez(tmp_path / "b.npz", H=objects)
    (tmp_path / "c.npy").write_bytes(pickle.dumps(objects))
    for name in ("a.npy", "b.npz", "c.npy"):
        with pytest.raises(ValueError, match=r"pickle.*never loaded"):
            load_channels(tmp_path / name)
    assert not trace.exists()


def test_a_header_that_promises_too_much_is_refused(tmp_path, save_mat73):
    header = {"descr": "<c8", "fortran_order": False, "shape": (5000, 5000)}
    with (tmp_path / "a.npy").open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
    with zipfile.ZipFile(tmp_path / "b.npz", "w") as archive:
        archive.write(tmp_path / "a.npy", "H.npy")
    save_mat73(tmp_path / "c.mat")
    with h5py.File(tmp_path / "c.mat", "a") as file:
        file.create_dataset("H", (5000, 5000), "f8", chunks=(100, 100))
    scipy.io.savemat(tmp_path / "d.mat", {"H": np.ones((50, 50))})
    (tmp_path / "d.mat").write_bytes((tmp_path / "d.mat").read_bytes()[:1000])
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="promises"):
            load_channels(path)


def test_an_array_past_the_limit_is_refused_unread(tmp_path):
    np.lib.format.open_memmap(tmp_path / "a.npy", "w+", np.int8, (10_000, 10_000))
    with pytest.raises(ValueError, match="100,000,000 values; the limit is"):
        load_channels(tmp_path / "a.npy")


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones((2, 3, 4)), r"shape \(2, 3, 4\)"),
        (np.ones((0, 4)), "no values"),
        (np.array([[1, np.nan]]), r"NaN or Inf at \[0, 1\]"),
        (np.array(["a", "b"]), "expected numbers"),
    ],
)
def test_a_wrong_array_is_refused_with_its_cause(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(ValueError, match=cause):
        load_channels(tmp_path / "a.npy")


def test_other_peoples_channels(shared_data):
    paths = list((shared_data / "channels").glob("*.npy"))
    assert paths
    for path in paths:
        np.testing.assert_array_equal(load_channels(path), np.load(path))
