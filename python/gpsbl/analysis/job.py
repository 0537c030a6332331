"""What `gpsbl estimate` was asked to do."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpsbl import OfdmGrid, zadoff_chu
from gpsbl.checks import Array
from gpsbl.io import Recording, load_pilots, open_recording
from gpsbl.io.pilot_symbols import PilotSymbols, open_pilot_symbols
from gpsbl.model.pulse import ROLL_OFF, check_roll_off
from gpsbl.receiver.ofdm.grid_notation import parse_grid
from gpsbl.receiver.replay import search_settings

# The search's settings, and the flags that set them.
SEARCH_FLAGS = {
    "max_offset": "--max-frequency-offset",
    "samples_per_symbol": "--samples-per-symbol",
    "roll_off": "--roll-off",
    "max_lag": "--max-lag",
}


@dataclass(frozen=True, kw_only=True)
class Job:
    """One run.

    Attributes:
        starts: Where the frames are; None searches for the pilots.
        search: The settings of that search, as `search_settings` gives them.
        limit: The frames to stop after; None takes all.
        estimator: The estimator's settings, but for the pilots.
        annotate: Whether the frames go into the recording's metadata.
    """

    recording: Recording
    pilots: Array | OfdmGrid
    starts: range | None
    search: dict[str, Any] = field(default_factory=dict)
    limit: int | None = None
    calibration: str | None = None
    estimator: dict[str, Any]
    workers: int = 1
    output: Path | None = None
    annotate: bool = False
    overwrite: bool = False

    @property
    def grid(self) -> OfdmGrid | None:
        """The pilots, if they are OFDM."""
        return self.pilots if isinstance(self.pilots, OfdmGrid) else None

    @property
    def samples_per_symbol(self) -> int:
        """How many of the recording's samples make one of a frame."""
        return int(self.search.get("samples_per_symbol", 1))


def samples_of(pilots: Array | OfdmGrid) -> int:
    """Return how many samples of a recording the pilots take."""
    return pilots.length if isinstance(pilots, OfdmGrid) else pilots.shape[1]


def parse_pilots(text: str) -> Array:
    """Return the pilots that --pilots names."""
    if not text.startswith("zc:"):
        return load_pilots(text)
    if match := re.fullmatch(r"zc:(\d+),(\d+)(?:,(\d+)(?:,(\w+))?)?", text):
        users, length, root, rule = match.groups()
        return zadoff_chu(int(users), int(length), int(root or 1), rule or "consecutive")
    raise ValueError(f"--pilots is {text!r}; expected zc:K,N[,ROOT[,RULE]], such as zc:5,19")


def given_pilots(pilots: str | None, grid: str | None) -> Array | OfdmGrid | None:
    """Return what --pilots or --grid names, or None if neither is given."""
    if grid is None:
        return None if pilots is None else parse_pilots(pilots)
    if pilots is not None:
        raise ValueError("--pilots and --grid are both given; a grid holds its own pilots")
    return parse_grid(grid)


def given_period(period: int | None, irregular: bool | None) -> int | None:
    """Return the search's `period` for --period and --irregular."""
    if irregular and period:
        raise ValueError("--irregular and --period are both given; expected one of them")
    return 0 if irregular else period


def open_input(
    files: Sequence[str],
    given: Array | OfdmGrid | None,
    reading: dict[str, Any],
    offset: int | None = None,
    period: int | None = None,
) -> Recording:
    """Open samples, or a resource grid of the `given_pilots`. `reading` is for `open_recording`."""
    if isinstance(given, OfdmGrid) and len(files) == 1 and reading["datatype"] is None:
        known = {name: reading[name] for name in ("antennas", "axes")}
        if symbols := open_pilot_symbols(files[0], given, offset=offset, period=period, **known):
            return symbols
    length = None if given is None else samples_of(given)
    return open_recording(files, frame_length=length, **reading)


def sent_pilots(
    recording: Recording, given: Array | OfdmGrid | None, grid: str | None
) -> Array | OfdmGrid:
    """Return the `given_pilots`, or else the recording's own.

    What --grid leaves open of an SRS follows from the recording's sample rate and carrier.
    """
    if grid is not None and recording.sample_rate:
        return parse_grid(grid, recording.sample_rate, recording.carrier)
    if (sent := (recording.grid or recording.pilots) if given is None else given) is None:
        raise ValueError(
            f"no pilots found in the metadata of {recording.name}; give --pilots or --grid"
        )
    return sent


def in_flags(text: str) -> str:
    """Return a message of the search with flags in place of its settings."""
    text = text.replace("period=0", "--irregular")
    return re.sub(rf"\b({'|'.join(SEARCH_FLAGS)})\b", lambda name: SEARCH_FLAGS[name[0]], text)


def framing(
    recording: Recording,
    pilots: Array | OfdmGrid,
    search: dict[str, Any],
    offset: int | None = None,
    period: int | None = None,
) -> dict[str, Any]:
    """Return a job's `starts` and `search`, given the values of the search's flags."""
    if isinstance(recording, PilotSymbols):
        flags = [flag for name, flag in SEARCH_FLAGS.items() if search.get(name) is not None]
        if flags or period == 0:
            flag = flags[0] if flags else "--irregular"
            raise ValueError(f"{flag} belongs to the search, and {recording.name} is demodulated")
        return {"starts": recording.frame_starts(recording.frame_length or 1)}
    try:
        settings = search_settings(recording, isinstance(pilots, OfdmGrid), **search)
        check_roll_off(settings.get("roll_off", ROLL_OFF))
    except ValueError as error:
        raise ValueError(in_flags(str(error))) from None
    length = samples_of(pilots)
    if offset is None and not recording.frame_length:
        if period and period < length:
            raise ValueError(f"--period is {period}; expected at least the pilots' {length}")
        recording.frame_starts(length)  # refuses a recording that is too short for one
        return {"starts": None, "search": settings | ({} if period is None else {"period": period})}
    known = f"the frames' places are known from {'the recording' if offset is None else '--offset'}"
    if period == 0:
        raise ValueError(f"--irregular belongs to the search, and {known}")
    if sps := settings.get("samples_per_symbol"):
        raise ValueError(f"only the search can time pulses at {sps} samples a symbol, but {known}")
    for name in ("max_offset", "max_lag"):
        if search[name]:
            raise ValueError(f"{SEARCH_FLAGS[name]} belongs to the search, and {known}")
    if period is None and (recording.frame_length or length) < length:
        raise ValueError(
            f"{recording.name} holds frames of {recording.frame_length} samples; expected at "
            f"least the pilots' {length}"
        )
    return {"starts": recording.frame_starts(length, offset or 0, period or recording.frame_length)}
