"""The dashboard's flowgraph for a recording or a stream, whose truth is unknown."""

import math
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pmt

from gnuradio.gpsbl import (
    apply_calibration,
    channel_estimator,
    detector,
    frame_sync,
    recording_source,
    zeromq_source,
)
from gnuradio.gpsbl.base import WORK_DONE, Block, SyncBlock, warning_listeners
from gnuradio.gpsbl.ofdm_receiver import estimator_and_detector, ofdm_frame_sync
from gpsbl import OfdmGrid
from gpsbl.apps._bench import DETECTORS, FRAME_RATE, Bench, Signal, Trace
from gpsbl.apps._simulation import Port
from gpsbl.apps.reception import Reception, Stream
from gpsbl.checks import Array
from gpsbl.files.text import printable
from gpsbl.io.pilot_symbols import PilotSymbols
from gpsbl.model.pulse import ROLL_OFF
from gpsbl.wording import counted
from gpsbl.workers import Frames

# A warning is shown until frames, or a stream's samples, have gone on coming for so long after it.
_NOTICE_SECONDS = 3.0


class frame_source(SyncBlock):
    """Puts out frames that have been cut already, with the tags that the estimator reads."""

    def __init__(self, batches: Iterable[Frames], item: np.dtype) -> None:
        super().__init__(outputs=[item])
        self._frames = (batch.part(i, i + 1) for batch in batches for i in range(len(batch.y)))

    def work(self, input_items: list[Array], output_items: list[Array]) -> int:
        if (frame := next(self._frames, None)) is None:
            return WORK_DONE
        output_items[0][0] = frame.y.ravel()
        tags = {"frame_start": pmt.to_pmt(frame.starts[0])} if frame.starts else {}
        if frame.clipped is not None:
            tags["clipped"] = pmt.to_pmt(np.asarray(frame.clipped[0], float))
        for key, value in tags.items():
            self.add_item_tag(0, self.nitems_written(0), pmt.intern(key), value)
        return 1


class Monitor(Bench):
    """Finds the frames once, for both branches. A recording plays at `FRAME_RATE`."""

    def __init__(self, reception: Reception, method: str, reference: str) -> None:
        super().__init__(method, reference)
        self.reception, self._heard = reception, dict[tuple[bool, str], tuple[str, float]]()
        self._source: Any = None
        # The stream's samples so far, and when their count last rose.
        self._samples, self._flowing = 0, -math.inf
        live = isinstance(reception.source, Stream)
        sps = reception.search.get("samples_per_symbol", 1)
        if reception.frames is None:
            pilots, *data = self._search()
        ports: dict[Trace, Port] = {}
        for role, name in self.methods.items():
            settings: dict[str, Any] = reception.estimator | {"method": name, "users": True}
            if sps > 1:
                settings["roll_off"] = reception.search.get("roll_off", ROLL_OFF)
            if reception.data_symbols:
                ports["symbols", role] = self._detect(role, settings, pilots, *data)
            else:
                self.estimators[role] = channel_estimator(reception.pilots, **settings)
        estimator = self.estimators["method"]
        if reception.frames is not None:
            pilots = frame_source(reception.frames, next(iter(estimator.in_sig()))), 0
        for each in self.estimators.values():
            self.connect(pilots, each)
        rate = reception.sample_rate
        self.signal = Signal(
            reception.pilots,
            (*estimator.channel_shape, 1)[:3],
            reception.estimator.get("array", "ula"),
            rate and rate / sps,
        )
        self.keep(ports, 0 if live else FRAME_RATE)

    def _search(self) -> list[Port]:
        """Return the calibrated frames' pilots and, if they have any, their data."""
        reception, source = self.reception, self.reception.source
        antennas, sent = source.antennas, reception.pilots
        if isinstance(source, Stream):
            rate = reception.sample_rate or 1.0
            self._source = zeromq_source(
                source.addresses, antennas, rate, socket=source.socket, vector_output=True
            )
        else:
            self._source = recording_source(source, 1)
        search, count = reception.search, reception.data_symbols
        if isinstance(sent, OfdmGrid):
            sync = ofdm_frame_sync(
                sent, antennas, data_symbols=count, data_prefix=reception.data_prefix, **search
            )
        else:
            taps = reception.estimator.get("taps", 1)
            sync = frame_sync(
                sent, antennas, vector_input=True, taps=taps, data_length=count, **search
            )
        self.connect(self._source, sync)
        ports: list[Port] = [(sync, port) for port in range(1 + bool(count))]
        for index, port in enumerate(ports if reception.calibration else ()):
            length = sync.output_signature().sizeof_stream_item(index) // (8 * antennas)
            ports[index] = apply_calibration(reception.calibration, antennas, length), 0
            self.connect(port, ports[index])
        return ports

    def _detect(self, role: str, settings: dict[str, Any], pilots: Port, data: Port) -> Port:
        """Make a branch's estimator and detector, and return the symbols."""
        reception, sent = self.reception, self.reception.pilots
        if isinstance(sent, OfdmGrid):
            self.estimators[role] = both = estimator_and_detector(
                sent,
                data_symbols=reception.data_symbols,
                data_prefix=reception.data_prefix,
                detector=DETECTORS[role],
                order=reception.order,
                **settings,
            )
            self.connect(data, (both, 1))
            self.connect(pilots, (both, 2))
            return both, 2
        self.estimators[role] = estimator = channel_estimator(sent, **settings)
        shared = {
            name: settings[name] for name in ("taps", "combiner", "roll_off") if name in settings
        }
        sizes = settings["antennas"], reception.data_symbols
        detecting = detector(sent, *sizes, DETECTORS[role], order=reception.order, **shared)
        self.connect(data, detecting)
        for port in range(2):
            self.connect((estimator, port), (detecting, port + 1))
        return detecting, 0

    def start(self, *limits: int) -> None:
        self.recent.arrival = time.monotonic()
        warning_listeners.append(self._hear)
        super().start(*limits)

    def _hear(self, block: Block, text: str) -> None:
        # The estimators' warnings come with each frame, as its tags.
        if not isinstance(block, channel_estimator | detector):
            # A warning takes the place of one that differs only in its counts or its reason.
            topic = "".join(c for c in text.partition(": ")[0] if c.isalpha())
            self._heard[isinstance(block, zeromq_source), topic] = text, time.monotonic()

    def state(self) -> list[str]:
        source, recent = self.reception.source, self.recent
        facts = [counted(recent.count, "frame")]
        if recent.invalid:
            facts.append(f"{recent.invalid:,} of them with NaN, Inf or only zeros")
        waited = time.monotonic() - recent.arrival
        if isinstance(source, Stream):
            name = ", ".join(source.addresses)
            facts += f"{self._source.samples:,} samples", f"{self._source.lost_samples:,} lost"
            if waited > _NOTICE_SECONDS and not recent.paused:
                facts.append(f"no frame for {waited:.0f} s")
        else:
            name = printable(Path(source.name).name)
            start = recent.latest.get(("tags", "method"), {}).get("frame_start")
            if start is not None and not isinstance(source, PilotSymbols):
                facts.append(f"this one at sample {start:,} of {source.samples:,}")
            if recent.ended:
                facts.append("the recording has ended")
            elif self._source and not recent.paused and waited > 1:
                facts.append(f"searching, {self._source.position / source.samples:.0%} read")
        lines = [f"{name}: {', '.join(facts)}"]
        if recent.latest and source.antennas > 1 and "array" not in self.reception.estimator:
            lines[0] += ". Angles are those of a calibrated line at λ/2"
        return lines

    def notices(self) -> list[str]:
        if (samples := getattr(self._source, "samples", 0)) > self._samples:
            self._samples, self._flowing = samples, time.monotonic()
        arrival = self.recent.arrival if self.recent.count else -math.inf
        heard = [
            text
            for (of_stream, _), (text, when) in list(self._heard.items())
            if when + _NOTICE_SECONDS > (self._flowing if of_stream else arrival)
        ]
        notes = getattr(self.reception.source, "notes", ())
        return [self.reception.reword(text) for text in (*heard, *super().notices(), *notes[:3])]
