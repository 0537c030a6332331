"""Small jobs of odd sizes that together call every kernel. Prints what was called, as JSON."""

import json
import sys
from functools import partial

import numpy as np

from gpsbl import Estimator, Scenario
from gpsbl.model.amplifiers import SampledCurve
from gpsbl.model.grids import sounding_grid
from gpsbl.model.noise import complex_noise
from gpsbl.nr import Pusch
from gpsbl.nr.decoder import TransportDecoder
from gpsbl.receiver import Detector, Qam, find_frames, simulate_stream
from gpsbl.receiver.ofdm import OfdmDetector, build_frame
from gpsbl.receiver.ofdm import find_frames as find_ofdm_frames


def estimate(method="gridless", frames=1, options=None, **settings):
    scenario = Scenario(**{"alpha": 0.2, "users": 2, "pilot_length": 7, "snr_db": 25} | settings)
    estimator = Estimator.for_scenario(scenario, method, **options or {})
    for frame in scenario.frames(frames):
        result = estimator(frame.y)
        assert np.isfinite(result.channel).all()
        _ = result.paths
    if options and options.get("track"):
        assert np.isfinite(estimator.predict().channel).all()


def ofdm(symbols=1, **settings):
    estimate(grid=sounding_grid(2, 22, symbols=symbols), pilot_length=19, **settings)


def steady_ofdm():
    settings = {"grid": sounding_grid(3, 45), "users": 3, "pilot_length": 19, "doppler": 0.01}
    estimate(antennas=3, alpha=0.3, snr_db=30, frames=3, options={"track": True}, **settings)


def link(samples_per_symbol):
    scenario = Scenario(antennas=3, users=2, pilot_length=11, snr_db=25)
    pulse, rng = {"samples_per_symbol": samples_per_symbol}, np.random.default_rng(0)
    stream = simulate_stream(scenario, rng, frames=1, data_length=9, gap=21, **pulse)
    (frame,) = find_frames(stream.samples, scenario.pilots, data_length=9, **pulse)
    roll_off = 0.35 if samples_per_symbol > 1 else None
    result = Estimator.for_scenario(scenario, roll_off=roll_off)(frame.y)
    detector = Detector(scenario.pilots, 3, order=16, roll_off=roll_off)
    for curve in scenario.lna, SampledCurve(np.array([0.0, 1, 3]), np.array([1, 0.95, 0.8 + 0j])):
        assert np.isfinite(detector(frame.data, result.channel, curve, result.noise_var)).all()


def ofdm_link():
    grid, rng = sounding_grid(2, 22, prefix=5, symbols=2), np.random.default_rng(0)
    radio = Scenario(antennas=5, users=2, snr_db=30, dc_db=-15, tone_db=-15)
    sent = np.pad(build_frame(grid, Qam(4).draw(rng, (2, 3, 22))), ((0, 0), (45, 45)))
    samples = radio.receive(radio.draw_channel(rng) @ sent, rng)
    (frame,) = find_ofdm_frames(samples, grid, data_symbols=3)
    result = Estimator(grid, 5)(frame.y)
    assert np.isfinite(OfdmDetector(grid, 5, 3, order=4)(frame.data, result)).all()


def search_for_random_pilots():
    rng = np.random.default_rng(0)
    pilots, samples = complex_noise(rng, (2, 13)), complex_noise(rng, (5, 71), 1e-3)
    samples[:, 30:43] += complex_noise(rng, (5, 2)) @ pilots
    assert [frame.start for frame in find_frames(samples, pilots)] == [30]


def ldpc():
    code = Pusch(1, 3).code
    assert Qam(16).llrs([-1 - 1j], 9.0, [[1, 0, 0, 0]]).min() > 0
    assert TransportDecoder(code)(3 - 6.0 * code.encode(np.ones(code.size, np.uint8))).crc_ok


JOBS = [
    partial(estimate, antennas=9, channels="rayleigh"),
    partial(estimate, antennas=15, array=(3, 5)),
    partial(estimate, antennas=13, users=1, paths=4, snr_db=5, frames=6),
    partial(estimate, antennas=7, pilot_length=19, amplifier="saleh", snr_db=35),
    partial(estimate, antennas=3, users=1, array="circle:3:0.3"),
    partial(estimate, antennas=7, rf_chains=5),
    partial(estimate, antennas=17, paths=1, frames=13, options={"track": True}),
    partial(estimate, antennas=3, pilot_length=13, frames=13, options={"track": True}),
    partial(estimate, antennas=3, alpha=0.3, frames=13, options={"track": True, "roll_off": 0.35}),
    partial(estimate, antennas=7, adc_bits=2),
    partial(estimate, "nl-e-sbl", antennas=5, options={"max_iterations": 2}),
    partial(ofdm, antennas=5),
    partial(ofdm, antennas=3, array="circle:3:0.3", symbols=3, frames=2, options={"track": True}),
    steady_ofdm,
    partial(link, samples_per_symbol=1),
    partial(link, samples_per_symbol=2),
    search_for_random_pilots,
    ofdm_link,
    ldpc,
]


def main():
    called = set()
    sys.settrace(lambda frame, *_: called.add((frame.f_code.co_filename, frame.f_code.co_name)))
    with np.errstate(all="ignore"):
        for job in JOBS:
            job()
    sys.settrace(None)
    print(json.dumps(list(called)))


if __name__ == "__main__":
    main()
