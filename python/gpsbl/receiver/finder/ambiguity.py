"""Frames with several readings: their neighbours choose among them, or they come out in doubt.

Pilots can fit as well at another start or frequency offset, where users have changed places or the
channel seems delayed. But the offset stays from frame to frame, and the starts keep their period.
So the readings of successive frames form a trellis, and the max-log form of the forward–backward
algorithm weighs each (Bahl, Cocke, Jelinek and Raviv, IEEE Trans. Inf. Theory, 1974).
"""

import math
from dataclasses import replace

from gpsbl.receiver.finder.chance import SURE_NATS
from gpsbl.receiver.finder.frame import SyncedFrame
from gpsbl.receiver.finder.parts import Candidate, Geometry
from gpsbl.receiver.finder.period import Period

# The log-probabilities, negated, of a jump in the offset and of a frame out of turn. A frame that
# is clear by itself overrules its neighbours.
_JUMP, _OUT_OF_TURN = 4 * SURE_NATS, 2 * SURE_NATS
# Many radios share a reference with the transmitter, so no offset is the likeliest by this much.
# That orders equal readings, and is too little to settle them.
_NO_OFFSET = 0.4 * SURE_NATS
# A frame waits for so many later ones, or until none has come for so many samples.
_MOST_FRAMES, _MOST_SAMPLES = 32, 1 << 22

_OFFSET = (
    "the frequency offset may be wrong by whole subcarriers, where the pilots fit as well or "
    "another device sends them too; narrow max_offset"
)
_START = (
    "the frame may start elsewhere, where the pilots fit as well and users may have changed "
    "places; leave a pause between frames, give the period, or give each user its own sequence"
)


class Resolver:
    """Weighs each frame's readings by the frames before, and holds it back for those after."""

    def __init__(self, geometry: Geometry, period: Period) -> None:
        self._step, self._period = geometry.offset_step, period
        self._held: list[tuple[list[Candidate], list[SyncedFrame]]] = []
        self._patient = True
        self.restart()

    def restart(self) -> None:
        """Forget the earlier frames."""
        self._last: list[Candidate] = []

    def choose(self, frame: Candidate, free_from: int) -> Candidate | None:
        """Return the likeliest reading from `free_from` on, with the rivals that remain."""
        readings = [frame._replace(rivals=()), *frame.rivals]
        if frame.rivals:
            beliefs = [one.evidence + self._expectation(one) for one in readings]
            best = max(beliefs)
            readings = [
                one._replace(belief=belief - best)
                for one, belief in zip(readings, beliefs, strict=True)
                if belief > best - 2 * SURE_NATS
            ]
        readings.sort(key=lambda one: (one.start < free_from, -one.belief))
        first, *rivals = readings
        if first.start < free_from or first.belief < -SURE_NATS:
            return None
        doubt = self._doubt(readings, [one.belief for one in readings], 0)
        return first._replace(rivals=tuple(rivals), doubt=doubt)

    def note(self, frame: Candidate) -> None:
        """Take in a confirmed frame."""
        self._last = [frame, *frame.rivals]

    def hold(self, readings: list[Candidate], frames: list[SyncedFrame]) -> None:
        """Queue a frame. `frames` has it cut for each reading, or if it is sure, for the first."""
        self._held.append((readings, frames))

    @property
    def is_holding(self) -> bool:
        """Whether any frame waits."""
        return bool(self._held)

    @property
    def held_from(self) -> float:
        """The earliest start of any reading of a frame that waits; infinity if none does."""
        return min((one.start for readings, _ in self._held for one in readings), default=math.inf)

    def release(self, now: float) -> list[SyncedFrame]:
        """Return the frames that are settled, or have waited long enough by the sample `now`."""
        out: list[SyncedFrame] = []
        overdue = bool(self._held) and now - self._held[-1][0][0].start > _MOST_SAMPLES
        for (readings, frames), beliefs in zip(self._held, self._smoothed(), strict=True):
            best = max(range(len(frames)), key=beliefs.__getitem__)
            doubt = readings[0].doubt and self._doubt(readings, beliefs, best)
            waits = self._patient and not overdue and len(self._held) - len(out) <= _MOST_FRAMES
            if doubt and waits:
                break
            # Once waiting has been in vain, the next frames are not delayed for it.
            self._patient = not doubt or overdue
            out.append(replace(frames[best], doubt=doubt))
        del self._held[: len(out)]
        return out

    def _smoothed(self) -> list[list[float]]:
        """Return the beliefs in the held frames' readings, given the later frames too."""
        smoothed: list[list[float]] = []
        ahead: list[tuple[Candidate, float]] = []
        for readings, _ in reversed(self._held):
            later = [
                max((self._link(one, after) + weight for after, weight in ahead), default=0.0)
                for one in readings
            ]
            pairs = list(zip(readings, later, strict=True))
            smoothed.append([one.belief + weight for one, weight in pairs])
            ahead = [(one, one.evidence + weight) for one, weight in pairs]
        return smoothed[::-1]

    def _expectation(self, reading: Candidate) -> float:
        links = (last.belief + self._link(last, reading) for last in self._last)
        return max(links, default=self._prior(reading))

    def _link(self, earlier: Candidate, later: Candidate) -> float:
        """Return the log-probability that one reading follows another."""
        turn = 0.0 if self._period.allows(later.start - earlier.start) else -_OUT_OF_TURN
        return turn if self._same_offset(earlier, later) else turn - _JUMP + self._prior(later)

    def _prior(self, reading: Candidate) -> float:
        return -_NO_OFFSET * math.tanh(abs(reading.offset) / self._step)

    def _same_offset(self, one: Candidate, other: Candidate) -> bool:
        return abs(one.offset - other.offset) < self._step / 2

    def _doubt(self, readings: list[Candidate], beliefs: list[float], chosen: int) -> str:
        """Return in words what is open about the chosen reading, if anything."""
        close = [
            one
            for index, one in enumerate(readings)
            if index != chosen and beliefs[index] > beliefs[chosen] - SURE_NATS
        ]
        if all(self._same_offset(one, readings[chosen]) for one in close):
            return _START if close else ""
        return _OFFSET
