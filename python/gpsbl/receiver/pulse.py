"""Pulse shaping and the matched filter, at the radio's own sample rate."""

from functools import cache

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.model.pulse import PULSE_REACH as PULSE_REACH
from gpsbl.model.pulse import ROLL_OFF as ROLL_OFF
from gpsbl.model.pulse import check_roll_off, root_raised_cosine
from gpsbl.receiver.resampling import Filter

MAX_SAMPLES_PER_SYMBOL = 8


def check_pulse(samples_per_symbol: int, roll_off: float = ROLL_OFF) -> int:
    """Return `samples_per_symbol`, after checking both."""
    check_roll_off(roll_off)
    return check.integer("samples_per_symbol", samples_per_symbol, 1, MAX_SAMPLES_PER_SYMBOL)


@cache
def matched_filter(samples_per_symbol: int, roll_off: float) -> Filter:
    """Return the filter that gives the symbols back from `shape`'s waveform, at their peaks."""
    return Filter(
        lambda t: root_raised_cosine(t / samples_per_symbol, roll_off) / samples_per_symbol,
        PULSE_REACH * samples_per_symbol,
    )


def shape(symbols: Array, samples_per_symbol: int, roll_off: float) -> Array:
    """Return the rows' waveform at the same power, with `PULSE_REACH` symbols of tail each side."""
    count = (symbols.shape[1] + 2 * PULSE_REACH) * samples_per_symbol
    return _pulse(roll_off)(symbols, -PULSE_REACH, 1 / samples_per_symbol, count)


@cache
def _pulse(roll_off: float) -> Filter:
    return Filter(lambda t: root_raised_cosine(t, roll_off), PULSE_REACH)
