"""SigMF recordings, collections and archives.

The `sigmf` package names the files and datatypes. The samples are read here, since the package
maps a dataset whole, holds a compressed archive in memory, and skips only the first header.
"""

import posixpath
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from fractions import Fraction
from itertools import accumulate, pairwise
from pathlib import Path
from typing import Any

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.disk import natural_key
from gpsbl.files.limits import MAX_ANTENNAS, check_size
from gpsbl.files.text import printable
from gpsbl.io.joining import join
from gpsbl.io.recording import Recording, SigmfPlace
from gpsbl.io.samples import Interleaved, component_type
from gpsbl.io.sigmf import extension, spatial
from gpsbl.io.sigmf.store import Archive, Folder, Member
from gpsbl.io.stamps import Stamp

META, DATA, COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
ARCHIVE_SUFFIXES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip", ".tar", ".tar.gz", ".zip")
# Hashing this much takes a few seconds. A larger dataset is hashed only on request.
QUICK_HASH_BYTES = 1 << 30
_ANYWAY = "To read it anyway, turn verifying off (--no-verify)"


def open_sigmf(file: Path, verify: bool | None = None) -> Recording:
    """Open a metadata file, a collection or an archive. `verify` is as for `open_recording`."""
    if not file.name.lower().endswith(ARCHIVE_SUFFIXES):
        return _Reader(Folder(), verify).open(file.as_posix())
    archive = Archive(file)
    names = sorted(archive.members, key=natural_key)
    collections = [name for name in names if name.endswith(COLLECTION)]
    if len(collections) > 1:
        raise ValueError(f"{file} holds {len(collections)} collections; unpack it and name one")
    names = collections or [name for name in names if name.endswith(META)]
    if not names:
        raise ValueError(f"{file} holds no SigMF recording: no name in it ends in {META}")
    reader = _Reader(archive, verify)
    parts = [reader.open(name) for name in names]
    whole = join(str(file), parts, verify=verify, usual=parts[0].antennas == 1)
    return replace(whole, name=str(file), files=(file,))


@contextmanager
def _errors_name(member: Member) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{member.name}: {printable(error, 600)}") from None


@dataclass
class _Reader:
    store: Folder | Archive
    verify: bool | None
    hashed_bytes: int = 0

    def open(self, name: str) -> Recording:
        if (meta := self.store.find(name)) is None:
            raise ValueError(f"{name} does not exist")
        content = meta.json_object()
        # The content decides: some writers give a collection the suffix of a recording.
        if "collection" in content and "global" not in content:
            return self._collection(name, meta, content["collection"])
        return self._recording(name, meta, content)

    def _collection(self, name: str, index: Member, fields: Any) -> Recording:
        streams = fields.get("core:streams") if isinstance(fields, dict) else None
        if not isinstance(streams, list) or not streams:
            raise ValueError(f"{index.name} is a collection that lists no recording (core:streams)")
        check_size(index.name, len(streams), MAX_ANTENNAS, "recordings")
        parts, edited, geometry = [], [], fields.get(spatial.GEOMETRY)
        for stream in streams:
            base, digest = _stream_entry(index, stream)
            meta_name = self._listed(posixpath.dirname(name), base)
            if (meta := self.store.find(meta_name)) is None:
                raise ValueError(
                    f"{index.name} is a collection that lists the recording {printable(base)}, but "
                    f"there is no data file and metadata: {printable(meta_name)} does not exist"
                    if self.store.find(meta_name.removesuffix(META) + DATA) is None
                    else f"{index.name} lists {printable(meta_name)}, which does not exist"
                )
            parts.append(self._recording(meta_name, meta, meta.json_object(), geometry))
            if digest and self.verify is not False and not meta.has_sha512(digest):
                edited.append(printable(base))
        whole = join(index.name, parts, verify=self.verify)
        # Adding an annotation changes this hash, and the samples have a hash of their own.
        note = f"the metadata of {', '.join(edited[:4])} differs from the collection's hash of it"
        notes = (*dict.fromkeys(whole.notes), *([note] if edited else []))
        return replace(whole, name=index.name, files=(Path(name), *whole.files), notes=notes)

    def _listed(self, folder: str, base: str) -> str:
        """Return where a collection's recording is: beside it, or in a folder of its own."""
        file = posixpath.basename(base) + META
        places = [posixpath.join(folder, *path) for path in ([base + META], [base, file])]
        if found := [place for place in places if self.store.find(place)]:
            return found[0]
        if isinstance(self.store, Archive):
            found = [name for name in self.store.members if posixpath.basename(name) == file]
        if len(found) > 1:
            raise ValueError(
                f"{printable(found[0])} and {printable(found[1])} may both be the collection's "
                f"recording {printable(base)}; unpack the archive, and move one to the collection"
            )
        return (found or places)[0]

    def _recording(
        self, name: str, meta: Member, content: dict[str, Any], geometry: Any = None
    ) -> Recording:
        """Open one recording. `geometry` is that of the collection which lists it."""
        fields = content.get("global")
        if not isinstance(fields, dict) or "core:datatype" not in fields:
            raise ValueError(f'{meta.name} is not SigMF metadata: no "global" with a core:datatype')
        component = component_type(fields["core:datatype"], meta.name)
        with _errors_name(meta):
            data = self._dataset(name, fields)
            channels = _count(fields, "core:num_channels", default=1, low=1)
            check_size("core:num_channels", channels, MAX_ANTENNAS, "channels")
            stride = 2 * channels * component.itemsize
            captures = objects(content, "captures")
            offset = _count(fields, "core:offset")
            starts = _starts(captures, offset)
            headers = list(accumulate(_count(c, "core:header_bytes") for c in captures))
            other_bytes = sum(headers[-1:]) + _count(fields, "core:trailing_bytes")
            samples, rest = divmod(data.size - other_bytes, stride)
            if data.size == 0:
                raise ValueError(f"the data file {data.name} is empty")
            if samples < max(starts, default=0):
                promised = other_bytes + stride * max(starts, default=0)
                raise ValueError(
                    f"the metadata promises at least {promised:,} bytes, and {data.name} holds "
                    f"{data.size:,}"
                )
            ours = extension.decode(fields)
            notes = _unknown_extensions(fields)
            if self.verify is not False:
                _check_annotations(content, samples, offset)
                # A writer of this package that was killed may have left part of a sample.
                if rest and not ours:
                    raise ValueError(
                        f"{data.name} ends within a sample of {channels} × "
                        f"{fields['core:datatype']}: it is cut short, or core:num_channels or "
                        f"core:datatype is wrong. {_ANYWAY}"
                    )
                notes += self._check_hash(data, fields.get("core:sha512"))
            rate = fields.get("core:sample_rate")
            rate = check.positive("core:sample_rate", rate) if rate else None
            gaps = _gaps(captures, starts, rate)
            stamps = [_stamp(capture) for capture in captures] or [Stamp()]
            from_zero = bool(captures) and _count(captures[0], "core:sample_start") < offset
            indexed = fields.get("spatial:channel_index") is not None
            element = _count(fields, "spatial:channel_index") if indexed else None
            geometry = next(filter(None, (c.get(spatial.GEOMETRY) for c in captures)), geometry)
            points = spatial.element_points(geometry, element, channels)
            phases = spatial.phase_offsets(captures)
        place = SigmfPlace(Path(name), 0, samples, 0 if from_zero else offset)
        offsets = [
            data.offset + skip + stride * at for at, skip in zip(starts, headers, strict=True)
        ]
        read: Callable[[int, int], Array] = Interleaved(
            data.source, component, channels, [0, *starts], [data.offset, *offsets]
        )
        if any(phases):
            read = spatial.PhaseAligned(read, starts, phases)
            notes.append("spatial:phase_offset is taken off the samples")
        return Recording(
            name=meta.name,
            antennas=channels,
            samples=samples,
            _read=read,
            sample_rate=rate,
            gaps=tuple(gap for gap in gaps if 0 < gap < samples),
            files=(Path(name), Path(data.name)),
            notes=tuple(notes),
            _first=stamps[0].after(-min(starts, default=0), rate),
            _end=stamps[-1].after(samples - max(starts, default=0), rate),
            _offset=offset,
            _sigmf=(place,) if isinstance(self.store, Folder) else (),
            _element=element,
            _points=points,
            **ours,
        )

    def _dataset(self, name: str, fields: dict[str, Any]) -> Member:
        wanted = posixpath.splitext(name)[0] + DATA
        if other := fields.get("core:dataset"):
            # The standard allows no folder here, though some writers leave theirs in.
            base = posixpath.basename(str(other).replace("\\", "/"))
            wanted = posixpath.join(posixpath.dirname(name), base)
        if (data := self.store.find(wanted)) is None:
            marked = "; it is marked core:metadata_only" if fields.get("core:metadata_only") else ""
            raise ValueError(f"no data file: {wanted} does not exist{marked}")
        return data

    def _check_hash(self, data: Member, digest: Any) -> list[str]:
        if not digest:
            return []
        self.hashed_bytes += data.size
        if self.hashed_bytes > QUICK_HASH_BYTES and not self.verify:
            return ["the checksum of so large a recording is checked only on request (--verify)"]
        if not data.has_sha512(digest):
            raise ValueError(
                f"{data.name} does not match its checksum (core:sha512): it is cut short, damaged "
                f"or edited. {_ANYWAY}"
            )
        return []


def _stream_entry(index: Member, stream: Any) -> tuple[str, Any]:
    """Return a listed recording's base name and hash. SigMF 1.0 has pairs, later ones objects."""
    if isinstance(stream, dict):
        stream = [stream.get("name"), stream.get("hash")]
    name, digest, *_ = [*stream, None, None] if isinstance(stream, list) else [stream, None]
    if not isinstance(name, str) or not name:
        raise ValueError(f"{index.name} has an entry without a name in core:streams")
    return name.replace("\\", "/").removesuffix(META).removesuffix(DATA), digest


def _count(fields: dict[str, Any], key: str, default: int = 0, low: int = 0) -> int:
    value = fields.get(key)
    if isinstance(value, float) and value.is_integer():  # MATLAB and JavaScript write 8.0 or 1e6.
        value = int(value)
    return default if value is None else check.integer(key, value, low)


def objects(content: dict[str, Any], key: str) -> list[dict[str, Any]]:
    """Return a list of JSON objects, which may be absent."""
    items = content.get(key) or []
    if isinstance(items, dict):  # MATLAB's jsonencode writes a list of one as its element.
        items = [items]
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise ValueError(f'"{key}" is not a list of objects')
    return items


def _starts(captures: list[dict[str, Any]], offset: int) -> list[int]:
    """Return each capture's first sample in the file. Some writers count from core:offset."""
    starts = [_count(capture, "core:sample_start") for capture in captures]
    if starts != sorted(starts):
        raise ValueError("the captures are not in the order of their core:sample_start")
    return [start - offset for start in starts] if starts and starts[0] >= offset else starts


def _gaps(captures: list[dict[str, Any]], starts: list[int], rate: float | None) -> list[int]:
    """Return the starts of the captures that do not simply go on from the one before."""
    gaps = set()
    for (before, previous), (capture, start) in pairwise(zip(captures, starts, strict=True)):
        expected, stamp = _stamp(before).after(start - previous, rate), _stamp(capture)
        if stamp.index is not None and expected.index is None:
            expected = replace(expected, index=start)
        placed = stamp.index is not None or "core:datetime" in capture
        if expected.retuned(stamp) or (placed and not expected.same_moment(stamp)):
            gaps.add(start)
    return sorted(gaps)


def _stamp(capture: dict[str, Any]) -> Stamp:
    indexed = capture.get("core:global_index") is not None
    try:
        frequency = float(capture["core:frequency"])
    except (KeyError, TypeError, ValueError, OverflowError):
        frequency = None
    index = _count(capture, "core:global_index") if indexed else None
    return Stamp(index, _seconds(capture.get("core:datetime")), frequency)


def _seconds(text: Any) -> Fraction | None:
    """Return an ISO 8601 time with all its digits, of which `datetime` keeps six."""
    try:
        moment = datetime.fromisoformat(text).replace(microsecond=0)
        whole = int(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp())
    except (TypeError, ValueError, OverflowError):
        return None
    digits = re.search(r"[.,](\d{1,18})", text)
    return whole + Fraction(f"0.{digits[1] if digits else 0}")


def _check_annotations(content: dict[str, Any], samples: int, offset: int) -> None:
    ends = (
        _count(note, "core:sample_start") + _count(note, "core:sample_count")
        for note in objects(content, "annotations")
    )
    if (promised := max(ends, default=0) - offset) > samples:
        raise ValueError(
            f"an annotation promises {promised:,} samples, and the data file holds {samples:,}: "
            f"it is cut short. {_ANYWAY}"
        )


def _unknown_extensions(fields: dict[str, Any]) -> list[str]:
    declared = fields.get("core:extensions")
    return [
        f"the SigMF extension {printable(entry.get('name'), 40)} is marked as required, and is "
        "ignored"
        for entry in (declared if isinstance(declared, list) else [])
        if isinstance(entry, dict)
        and entry.get("optional") is False
        and entry.get("name") not in ("gpsbl", "spatial")
    ]
