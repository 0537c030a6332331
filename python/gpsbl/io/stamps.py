"""When and where on the dial a sample was taken, as far as its file says."""

from dataclasses import dataclass
from fractions import Fraction

# Most writers round their times to the microsecond, and a difference has two such errors.
TIME_ROUNDING = 2e-6
# Synthesizers that are asked for one frequency report it to well within a hertz.
SAME_FREQUENCY_HZ = 1.0


@dataclass(frozen=True)
class Stamp:
    """What is known of one sample.

    Attributes:
        index: Its number in the radio's stream, lost samples included.
        time: In seconds on the writer's clock; exact, since a float resolves only 0.2 µs of UTC.
        frequency: The carrier, in hertz.
        rounding: The seconds by which two of the writer's times may differ for one moment.
    """

    index: int | None = None
    time: Fraction | None = None
    frequency: float | None = None
    rounding: float = TIME_ROUNDING

    def after(self, samples: int, rate: float | None) -> "Stamp":
        """Return the stamp of a later sample, if none is lost on the way."""
        index = None if self.index is None else self.index + samples
        time = self.time if samples == 0 else None
        if self.time is not None and rate:
            time = self.time + samples / Fraction(rate)
        return Stamp(index, time, self.frequency, self.rounding)

    def same_moment(self, other: "Stamp") -> bool | None:
        """Tell whether both are of one moment, or return None if they do not say."""
        if self.index is not None and other.index is not None:
            return self.index == other.index
        if self.time is not None and other.time is not None:
            return abs(self.time - other.time) < max(self.rounding, other.rounding)
        return None

    def retuned(self, other: "Stamp") -> bool:
        """Tell whether they state different carriers."""
        if self.frequency is None or other.frequency is None:
            return False
        return abs(self.frequency - other.frequency) > SAME_FREQUENCY_HZ
