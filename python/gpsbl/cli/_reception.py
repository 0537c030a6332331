"""What the dashboard receives, from the flags that it shares with `estimate`."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import click

from gpsbl import OfdmGrid
from gpsbl import checks as check
from gpsbl.analysis.frames import FrameReader
from gpsbl.analysis.job import (
    SEARCH_FLAGS,
    Job,
    framing,
    given_period,
    given_pilots,
    in_flags,
    open_input,
    sent_pilots,
)
from gpsbl.apps.reception import Reception, Stream
from gpsbl.cli._estimator_options import estimator_options
from gpsbl.receiver.ofdm.grid_notation import parse_grid
from gpsbl.receiver.replay import search_settings

FILE_FLAGS = ("axes", "datatype", "verify", "offset")
STREAM_FLAGS = ("socket",)
# Those that `estimate` defines, beside --antennas, --grid, --array and --method.
ESTIMATE_FLAGS = (
    *("pilots", *FILE_FLAGS, "period", "irregular", *SEARCH_FLAGS, "calibration", "taps"),
    *(
        "combiner",
        "adc_bits",
        "adc_step",
        "noise_var",
        "track",
        "round_limit",
        "solver",
        "settings",
    ),
)
_ESTIMATOR_FLAGS = (
    *("method", "array", "taps", "combiner", "adc_bits", "adc_step", "noise_var", "track"),
    *("round_limit", "solver"),
)


def is_stream(sources: Sequence[str]) -> bool:
    """Tell ZeroMQ addresses from files."""
    kinds = {"://" in source for source in sources}
    if len(kinds) > 1:
        raise ValueError("files and ZeroMQ addresses are both given; expected one kind")
    return kinds == {True}


def make_reception(sources: Sequence[str], flags: dict[str, Any]) -> Reception:
    """Return what the flags ask for. One that was not given is None."""
    period = given_period(flags["period"], flags["irregular"])
    if (rate := flags["sample_rate"]) is not None:
        check.positive("--sample-rate", rate)
    found = (_stream if is_stream(sources) else _recording)(sources, flags, period)
    ofdm, source = isinstance(found["pilots"], OfdmGrid), found["source"]
    if flags["data_prefix"] is not None and not ofdm:
        raise ValueError("--data-prefix is given, but the pilots are not OFDM")
    for name in ("data_prefix", "order"):
        if flags[name] is not None and not flags["data_symbols"]:
            raise ValueError(f"--{name.replace('_', '-')} has no effect without --data-symbols")
    estimator = estimator_options(
        source.antennas,
        getattr(source, "receiver", {}),
        {name: flags[name] for name in _ESTIMATOR_FLAGS},
        flags["settings"] or (),
        ofdm,
    )
    if (starts := found.pop("starts", None)) is not None:
        if flags["data_symbols"]:
            raise ValueError("--data-symbols needs the search, but the frames' places are known")
        job = Job(
            recording=source,
            pilots=found["pilots"],
            starts=starts,
            calibration=flags["calibration"],
            estimator=estimator,
        )
        found["frames"] = FrameReader(job, partial(click.echo, err=True))
    return Reception(
        **found,
        **{name: flags[name] for name in ("calibration", "data_prefix", "order")},
        estimator=estimator,
        data_symbols=flags["data_symbols"] or 0,
        reword=in_flags,
    )


def _recording(files: Sequence[str], flags: dict[str, Any], period: int | None) -> dict[str, Any]:
    given = given_pilots(flags["pilots"], flags["grid"])
    reading = {name: flags[name] for name in ("antennas", "datatype", "verify", "axes")}
    recording = open_input(files, given, reading, flags["offset"], flags["period"])
    if flags["sample_rate"]:
        recording = replace(recording, sample_rate=flags["sample_rate"])
    pilots = sent_pilots(recording, given, flags["grid"])
    search = {name: flags[name] for name in SEARCH_FLAGS}
    places = framing(recording, pilots, search, flags["offset"], period)
    return {"source": recording, "pilots": pilots, "sample_rate": recording.sample_rate} | places


def _stream(sources: Sequence[str], flags: dict[str, Any], period: int | None) -> dict[str, Any]:
    addresses = tuple(address for source in sources for address in source.split(","))
    if flags["antennas"] is None and len(addresses) == 1:
        raise ValueError("a stream does not say how many antennas it carries; give --antennas")
    if (pilots := given_pilots(flags["pilots"], flags["grid"])) is None:
        raise ValueError("a stream does not say what its pilots are; give --pilots or --grid")
    if flags["grid"] and flags["sample_rate"]:
        pilots = parse_grid(flags["grid"], flags["sample_rate"])
    antennas = len(addresses) if flags["antennas"] is None else flags["antennas"]
    given = {name: flags[name] for name in SEARCH_FLAGS} | {"period": period}
    return {
        "source": Stream(addresses, flags["socket"] or "sub", antennas),
        "pilots": pilots,
        "sample_rate": flags["sample_rate"],
        "search": search_settings(None, isinstance(pilots, OfdmGrid), **given),
    }
