"""`open_recording`: finds the files that the user means, and the reader for each."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

from gpsbl import checks as check
from gpsbl.files.arrays import ARRAY_SUFFIXES, split_variable
from gpsbl.files.disk import PathLike, existing_file, natural_key
from gpsbl.files.limits import MAX_ANTENNAS, check_size
from gpsbl.io.joining import join
from gpsbl.io.meta_sink_files import HEADERS, detached_headers, is_header, open_meta_sink
from gpsbl.io.raw_files import open_raw
from gpsbl.io.recording import Recording
from gpsbl.io.sample_arrays import open_samples
from gpsbl.io.sigmf.reader import ARCHIVE_SUFFIXES, COLLECTION, DATA, META, open_sigmf
from gpsbl.io.sigmf.spatial import with_array
from gpsbl.io.wav_files import is_wav, open_wav

_SIGMF_SUFFIXES = (META, COLLECTION, *ARCHIVE_SUFFIXES)


def open_recording(
    paths: PathLike | Sequence[PathLike],
    *,
    antennas: int | None = None,
    datatype: str | None = None,
    frame_length: int | None = None,
    verify: bool | None = None,
    axes: str | None = None,
) -> Recording:
    """Open SigMF, File Meta Sink, WAV, raw, .npy, .npz or .mat files as one recording, unloaded.

    Args:
        paths: A file, a folder, a pattern such as "ant*.dat", or a list of these. Several files
            are the antennas of one array, in natural order: ant2 before ant10, or in that of
            SigMF's spatial:channel_index. Where their metadata says so, they are the parts of a
            split recording instead, and follow one another.
        antennas: How many there must be. It tells how many a single raw file interleaves, and
            which axis of a matrix holds them.
        datatype: The SigMF datatype of raw files. The default goes by the suffix, such as .cs16,
            and is otherwise "cf32_le", as GNU Radio's File Sink writes.
        frame_length: The length of a frame, if known. It tells an array of frames by its shape.
        verify: Whether to check SigMF data against its checksum and annotations. None does, but
            for the checksum of more than 1 GiB. False also joins antennas whose metadata gives
            them different times or carriers.
        axes: The order of an array's axes where its shape leaves a doubt, such as
            "samples,antennas,frames".

    Raises:
        ValueError: The files are no recording of complex samples; the message names the cause.
    """
    if antennas is not None:
        antennas = check.integer("antennas", antennas, 1, MAX_ANTENNAS)
    names = _expand([paths] if isinstance(paths, str | os.PathLike) else paths)
    each = antennas if len(names) == 1 else None
    parts = []
    for name in names:
        file = existing_file(split_variable(name)[0], "recording")
        with file.open("rb") as stream:
            start = stream.read(512)
        if file.name.lower().endswith(_SIGMF_SUFFIXES):
            kind, part = "SigMF", open_sigmf(file, verify)
        elif file.suffix.lower() in ARRAY_SUFFIXES or start.startswith((b"\x93NUMPY", b"MATLAB")):
            kind, part = "an array", open_samples(name, file, each, frame_length, axes)
        elif is_wav(start):
            kind, part = "WAV", open_wav(file)
        elif is_header(start) or detached_headers(file):
            kind, part = "File Meta Sink output", open_meta_sink(file)
        else:
            kind, part = "raw", open_raw(file, start, each or 1, datatype)
        if datatype is not None and kind != "raw":
            raise ValueError(f"datatype is for raw files; {name} is {kind} and states its own")
        if axes is not None and kind != "an array":
            raise ValueError(f"axes is for .npy, .npz and .mat files; {name} is {kind}")
        parts.append((kind, part))
        if kind != parts[0][0] or (len(names) > 1 and part.antennas != parts[0][1].antennas):
            raise ValueError(
                f"{names[0]} is {parts[0][0]} with {parts[0][1].antennas} channel(s), and {name} "
                f"is {kind} with {part.antennas}; name only the files of one recording"
            )
    # Programs that write WAV start a new file every few gigabytes.
    usual = kind != "WAV" and part.antennas == 1
    name = f"{names[0]} to {Path(names[-1]).name}"
    whole = join(name, [part for _, part in parts], verify=verify, usual=usual)
    if antennas not in (None, whole.antennas):
        raise ValueError(f"antennas is {antennas}, but {whole.name} has {whole.antennas}")
    return with_array(whole)


def _expand(paths: Sequence[PathLike]) -> list[str]:
    """Return the files that paths, folders and patterns stand for, each recording once."""
    names = [name for path in paths for name in _matches(os.path.expanduser(path))]  # noqa: PTH111
    if not names:
        raise ValueError("no recording was named; expected at least one file")
    unique = {}
    for name in names:
        if name.endswith(DATA):
            data = existing_file(name, "recording")
            name = name.removesuffix(DATA) + META
            if not Path(name).is_file():
                raise ValueError(f"{data} has no metadata file: {name} does not exist")
        elif name.endswith(HEADERS) and detached_headers(Path(name.removesuffix(HEADERS))):
            name = name.removesuffix(HEADERS)
        unique[Path(name).absolute()] = name
    check_size("the recording", len(unique), MAX_ANTENNAS, "files")
    return sorted(unique.values(), key=natural_key)


def _matches(name: str) -> list[str]:
    path = Path(name)
    if name and path.is_dir():
        files = [str(f) for f in path.iterdir() if f.is_file() and not f.name.startswith(".")]
        # An unpacked archive has a folder for each recording.
        files = files or [str(file) for file in path.glob(f"*/[!.]*{META}")]
        if not files:
            raise ValueError(f"the folder {name} holds no files")
        for suffix in (COLLECTION, META):
            if chosen := [file for file in files if file.endswith(suffix)]:
                return chosen
        return files
    if not name or path.exists():
        return [name]
    for suffix in (META, COLLECTION, ARCHIVE_SUFFIXES[0]):
        if Path(name + suffix).exists():
            return [name + suffix]
    return glob.glob(name) or [name]  # noqa: PTH207
