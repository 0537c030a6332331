"""Seeded property-based tests: what was written is read, and damage gives a clear error."""

import contextlib
import json
import shutil

import numpy as np
import pytest
import scipy.io
from hypothesis import given, settings
from hypothesis import strategies as st

from gpsbl.io import load_amplifier_table, load_estimates, open_recording
from gpsbl.io.estimates import EstimateWriter

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=120)

JSON = st.recursive(
    st.none() | st.booleans() | st.integers(-2, 2**70) | st.floats() | st.text(max_size=8),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.sampled_from(["real", "imag", "name", "taps"]), inner)
    ),
    max_leaves=6,
)
FIELDS = [
    *(("global", f"core:{key}") for key in ("datatype", "num_channels", "sample_rate", "offset")),
    *(("global", f"core:{key}") for key in ("dataset", "trailing_bytes", "sha512", "extensions")),
    *(("global", f"gpsbl:{key}") for key in ("version", "pilots", "receiver", "frame_length")),
    *(("captures", f"core:{key}") for key in ("sample_start", "header_bytes", "global_index")),
    *(("captures", f"core:{key}") for key in ("datetime", "frequency")),
    *(("annotations", f"core:{key}") for key in ("sample_start", "sample_count")),
    *((None, key) for key in ("global", "captures", "annotations")),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("properties")


def noise(antennas, samples):
    parts = np.random.default_rng(antennas).standard_normal((antennas, 2 * samples), np.float32)
    return parts.view(np.complex64)


def read_or_refuse(read, path):
    """Any other exception fails the test, and so does a refusal that does not name the file."""
    try:
        read(path)
    except ValueError as error:
        assert path.name in str(error)


def read_all(path):
    recording = open_recording(path)
    assert sum(chunk.shape[1] for _, chunk in recording.chunks()) == recording.samples


@seeded
@given(st.data())
def test_any_part_of_any_sigmf_layout_is_what_was_written(folder, save_sigmf, data):
    antennas, length = data.draw(st.integers(1, 5)), data.draw(st.integers(1, 60))
    samples = noise(antennas, length)
    starts = sorted({0, *data.draw(st.lists(st.integers(0, length), max_size=4))})
    headers = [data.draw(st.binary(max_size=9)) for _ in starts]
    trailer = data.draw(st.binary(max_size=9))
    parts = zip(headers, np.split(samples.T, starts[1:]), strict=True)
    packed = b"".join(header + part.astype(">c16").tobytes() for header, part in parts) + trailer
    captures = [
        {"core:sample_start": start, "core:header_bytes": len(header)}
        for start, header in zip(starts, headers, strict=True)
    ]
    fields = {"core:trailing_bytes": len(trailer)}
    meta = save_sigmf(folder / "layout", packed, "cf64_be", antennas, fields, captures=captures)
    start = data.draw(st.integers(0, length - 1))
    count = data.draw(st.integers(1, length - start))
    read = open_recording(meta).read(start, count)
    np.testing.assert_array_equal(read, samples[:, start : start + count])


@settings(seeded, max_examples=400)
@given(st.sampled_from(FIELDS), JSON)
def test_any_value_in_sigmf_metadata_is_read_or_refused(folder, save_sigmf, field, value):
    meta = save_sigmf(folder / "odd", noise(2, 30), fields={"gpsbl:version": 1})
    content = json.loads(meta.read_text())
    content["captures"] = [{"core:sample_start": 0}, {"core:sample_start": 10}]
    content["annotations"] = [{"core:sample_start": 0}]
    section, key = field
    target = content if section is None else content[section]
    (target[-1] if isinstance(target, list) else target)[key] = value
    meta.write_text(json.dumps(content))
    read_or_refuse(read_all, meta)


@seeded
@given(JSON)
def test_any_list_of_streams_is_read_or_refused(folder, streams):
    path = folder / "odd.sigmf-collection"
    path.write_text(json.dumps({"collection": {"core:streams": streams}}))
    read_or_refuse(read_all, path)


@pytest.fixture(scope="module")
def intact(tmp_path_factory, save_sigmf, save_mat73):
    folder, samples = tmp_path_factory.mktemp("intact"), noise(2, 20)
    save_sigmf(folder / "a", samples)
    for packing, name in (("tar", "a.sigmf"), ("gztar", "a.sigmf.gz"), ("zip", "a.sigmf.zip")):
        packed = shutil.make_archive(tmp_path_factory.mktemp("packed") / "a", packing, folder)
        shutil.move(packed, folder.with_name(name))
    np.save(folder.with_name("a.npy"), samples)
    np.savez_compressed(folder.with_name("a.npz"), y=samples)
    scipy.io.savemat(folder.with_name("v6.mat"), {"s": {"y": samples}})
    scipy.io.savemat(folder.with_name("v7.mat"), {"y": samples}, do_compression=True)
    save_mat73(folder.with_name("v73.mat"), y=samples)
    EstimateWriter(folder.with_name("estimates.npy"), (2, 20)).append([samples], [{}])
    return folder.parent


@pytest.mark.parametrize(
    "name",
    [
        "a.sigmf",
        "a.sigmf.gz",
        "a.sigmf.zip",
        "a.npy",
        "a.npz",
        "v6.mat",
        "v7.mat",
        "v73.mat",
        "estimates.npy",
    ],
)
@seeded
@given(st.data())
def test_a_damaged_file_is_read_or_refused(folder, intact, name, data):
    content = bytearray((intact / name).read_bytes())
    places = st.integers(0, min(len(content), 4096) - 1)
    # Changed bytes would test the HDF5 library and not this reader, so that file is only cut.
    if name == "v73.mat" or data.draw(st.booleans()):
        del content[data.draw(places) :]
    else:
        for place in data.draw(st.lists(places, min_size=1, max_size=4)):
            content[place] = data.draw(st.integers(0, 255))
    (folder / name).unlink(missing_ok=True)
    (folder / name).write_bytes(content)
    read_or_refuse(load_estimates if name == "estimates.npy" else read_all, folder / name)


@seeded
@given(
    points=st.dictionaries(st.integers(-6000, 3000), st.integers(-6000, 6000), min_size=3),
    dialect=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    titles=st.lists(st.sampled_from(["Messung bei 25 °C", "# PA, rev. B", "", "Date: 1/2/26"])),
    falling=st.booleans(),
)
def test_a_table_reads_the_same_in_any_dialect(
    folder, points, dialect, encoding, ending, titles, falling
):
    separator, decimal = dialect
    table = np.array(sorted(points.items())) / 100
    rows = [[f"{value:.2f}".replace(".", decimal) for value in point] for point in table]
    rows = [["Pin (dBm)", "Pout (dBm)"], *(rows[::-1] if falling else rows)]
    path = folder / "dialect.csv"
    path.write_bytes(ending.join([*titles, *map(separator.join, rows)]).encode(encoding))
    read = load_amplifier_table(path)
    np.testing.assert_allclose(np.column_stack([read.input_dbm, read.output_dbm]), table)


@settings(seeded, max_examples=300)
@given(
    st.sampled_from(["", "Pin,Pout\n", "Freq;Pin (W);Gain;Phase\n"]),
    st.text('0123-.,;"\n e\t', max_size=60),
)
def test_any_text_is_a_finite_rising_table_or_refused(folder, header, body):
    (folder / "any.csv").write_text(header + body)
    with contextlib.suppress(ValueError):
        table = load_amplifier_table(folder / "any.csv", 1)
        assert np.isfinite(table.output_dbm).all()
        assert (np.diff(table.input_dbm) > 0).all()
    read_or_refuse(load_amplifier_table, folder / "any.csv")
