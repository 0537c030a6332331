"""Small simulations that together use the kernels of every kind of receiver."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from gpsbl import Estimator, Scenario, nr, sounding_grid
from gpsbl.model.amplifiers import SampledCurve
from gpsbl.model.noise import complex_noise
from gpsbl.receiver import Detector, Qam, find_frames, ofdm, simulate_stream

# A tracker reaches its steady state, and predicts, within so many frames.
_TRACKED_FRAMES = 14
_GRID = sounding_grid(2, 48)


def _estimate(
    method: str = "gridless", track: bool = False, antennas: int = 8, **settings: Any
) -> None:
    scenario = Scenario(antennas=antennas, users=2, **settings)
    estimator = Estimator.for_scenario(scenario, method, track=track)
    for frame in scenario.frames(_TRACKED_FRAMES if track else 1):
        result = estimator(frame.y)
    _ = result.paths
    if track:
        estimator.predict()


def _single_carrier_links() -> None:
    scenario, rng = Scenario(antennas=4, users=2, snr_db=25), np.random.default_rng(0)
    for samples_per_symbol, roll_off in (1, None), (2, 0.35):
        layout: dict[str, Any] = {"data_length": 16, "samples_per_symbol": samples_per_symbol}
        stream = simulate_stream(scenario, rng, frames=2, **layout)
        estimator = Estimator.for_scenario(scenario, track=True, roll_off=roll_off)
        detector = Detector(scenario.pilots, 4, order=16, roll_off=roll_off)
        for frame in find_frames(stream.samples, scenario.pilots, **layout):
            result = estimator(frame.y)
            # The blocks hand the curve on as a table.
            for curve in result.distortion, SampledCurve(np.zeros(1), np.ones(1, complex)):
                detector(frame.data, result.channel, curve, result.noise_var, result.report)


def _ofdm_link() -> None:
    radio, rng = Scenario(antennas=4, users=2, snr_db=30), np.random.default_rng(0)
    sent = np.pad(ofdm.build_frame(_GRID, Qam(4).draw(rng, (2, 2, 48))), [(0, 0), (99, 99)])
    detector = ofdm.OfdmDetector(_GRID, 4, data_symbols=2, order=4)
    samples = radio.receive(radio.draw_channel(rng) @ sent, rng)
    for frame in ofdm.find_frames(samples, _GRID, data_symbols=2):
        detector.with_llrs(frame.data, Estimator(_GRID, 4)(frame.y), pilots=frame.y)


def _nr_slot() -> None:
    # Another user's block fails, so the receiver goes on to its later rounds.
    user, other, rng = nr.Pusch(4, 14), nr.Pusch(4, 14, rnti=2), np.random.default_rng(0)
    sent = other.transmit(rng.integers(2, size=other.block_size))
    nr.PuschReceiver([user], 4)(sent + complex_noise(rng, (4, *sent.shape[1:]), 0.01))


JOBS: dict[str, Callable[[], None]] = {
    "gridless": _estimate,
    "gridless behind a combiner": partial(_estimate, rf_chains=6),
    "gridless on any array": partial(_estimate, antennas=5, array="circle:5:0.4"),
    "gridless on OFDM": partial(_estimate, grid=_GRID),
    "tracking and prediction": partial(_estimate, track=True),
    "tracking and prediction on OFDM": partial(_estimate, track=True, grid=_GRID, doppler=0.1),
    "the paper's methods": partial(_estimate, "nl-e-sbl"),
    "the frame search and the detector": _single_carrier_links,
    "the frame search and the detector on OFDM": _ofdm_link,
    "the NR receiver": _nr_slot,
}
