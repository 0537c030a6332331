"""The frames of a recording, as the commands and the Recording Source get them."""

from collections.abc import Callable, Iterator
from typing import Any

from gpsbl.checks import Array
from gpsbl.io import Recording
from gpsbl.io.framing import Batch, frames_at, frames_found
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.receiver.finder import Synchronizer
from gpsbl.receiver.ofdm import OfdmFrameFinder
from gpsbl.receiver.sync import FrameFinder


def search_settings(recording: Recording | None, on_grid: bool, **given: Any) -> dict[str, Any]:
    """Return the finder's settings: any recording's own, and over them those that are not None."""
    given = {name: value for name, value in given.items() if value is not None}
    settings = {**(recording.search if recording else {}), **given}
    if (sps := settings.get("samples_per_symbol", 1)) != 1:
        if on_grid:
            raise ValueError(
                f"samples_per_symbol is {sps!r}, but an OFDM grid takes one sample per FFT sample"
            )
        return settings
    if "roll_off" in given:
        raise ValueError("roll_off has no effect unless samples_per_symbol is 2 or more")
    return {k: v for k, v in settings.items() if k not in ("samples_per_symbol", "roll_off")}


def cut_recording(recording: Recording, length: int, starts: range) -> Iterator[Batch]:
    """Yield what `frames_at` does, with the fact `clipped` that found frames have too."""
    from gpsbl.estimators.impairments.rails import clipped_share

    for batch in frames_at(recording, length, starts):
        clipped = [clipped_share(frame) for frame in batch.frames]
        yield batch._replace(facts=batch.facts | {"clipped": clipped})


def search_recording(
    recording: Recording,
    pilots: Array | OfdmGrid,
    taps: int,
    settings: dict[str, Any],
    warn: Callable[[str], None],
) -> tuple[Iterator[Batch], Callable[[], str | None]]:
    """Return one pass over the recording, and its finder's `diagnose`.

    `warn` is told of channels that are out of step.
    """
    finder: Synchronizer
    if isinstance(pilots, OfdmGrid):
        finder = OfdmFrameFinder(pilots, recording.antennas, **settings)
        length = pilots.pilots[0].size
    else:
        finder = FrameFinder(pilots, recording.antennas, taps=taps, **settings)
        length = pilots.shape[1]
    finder.warn = warn
    return frames_found(recording, finder, length), finder.diagnose
