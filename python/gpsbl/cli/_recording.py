"""The arguments of each command that reads a recording."""

from collections.abc import Callable
from typing import Any

import click

from gpsbl.receiver.finder import MAX_LAG
from gpsbl.receiver.pulse import MAX_SAMPLES_PER_SYMBOL, ROLL_OFF


def recording_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `files`, `antennas`, `axes`, `datatype` and `verify` as `open_recording` takes them."""
    decorators = (
        click.argument("files", nargs=-1, required=True, metavar="RECORDING..."),
        click.option(
            "--antennas",
            type=int,
            help="How many a single raw file interleaves, or an array file holds.",
        ),
        click.option(
            "--axes",
            metavar="ORDER",
            help="An array file's axes, such as samples,antennas,frames or "
            "subcarriers,symbols,antennas.  [default: by its shape]",
        ),
        click.option(
            "--datatype",
            metavar="TYPE",
            help="The SigMF datatype of raw files, such as ci16_le.  [default: cf32_le]",
        ),
        click.option(
            "--verify/--no-verify",
            default=None,
            help="Check SigMF data against its checksum and annotations, and that the antennas "
            "start together.  [default: yes, with checksums up to 1 GiB]",
        ),
    )
    return _decorated(command, decorators)


def search_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `samples_per_symbol`, `roll_off`, `max_offset` and `max_lag`, each None by default."""
    decorators = (
        click.option(
            "--samples-per-symbol",
            type=click.IntRange(1, MAX_SAMPLES_PER_SYMBOL),
            help="From 2 on, the pilots are root-raised-cosine pulses, which the search times.  "
            "[default: the recording's own, or 1]",
        ),
        click.option(
            "--roll-off",
            type=float,
            help=f"Of those pulses.  [default: the recording's own, or {ROLL_OFF}]",
        ),
        offset_and_lag_options,
    )
    return _decorated(command, decorators)


def offset_and_lag_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add `max_offset` and `max_lag`, each None by default."""
    decorators = (
        click.option(
            "--max-frequency-offset",
            "max_offset",
            type=float,
            metavar="CYCLES",
            help="The largest that the search corrects, in cycles a symbol, or a sample on "
            "OFDM; 0 is none.  [default: 1/(2N), or 3.5 subcarriers]",
        ),
        click.option(
            "--max-lag",
            type=click.IntRange(0),
            metavar="SAMPLES",
            help="Channels up to so far apart are named and put in step; 0 turns that off.  "
            f"[default: the recording's own, or {MAX_LAG}]",
        ),
    )
    return _decorated(command, decorators)


def _decorated(command: Callable[..., Any], decorators: tuple[Any, ...]) -> Callable[..., Any]:
    for decorate in reversed(decorators):
        command = decorate(command)
    return command
