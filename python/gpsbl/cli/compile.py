"""`gpsbl compile`: fill the cache of kernels ahead of time."""

import click


@click.command("compile")
def command() -> None:
    """Compile all kernels now, so that no later run waits for them.

    Otherwise each run compiles what it needs, once. All of them take a minute or two.
    """
    import logging

    import numpy as np

    from gpsbl import Estimator, Scenario, nr
    from gpsbl.model.amplifiers import SampledCurve
    from gpsbl.model.grids import sounding_grid
    from gpsbl.model.pulse import ROLL_OFF
    from gpsbl.receiver import Detector, find_frames, ofdm, simulate_stream

    logging.getLogger("gpsbl").setLevel(logging.ERROR)
    small, grid = Scenario(antennas=8, users=2), sounding_grid(2, 48)
    wide, rng = Scenario(antennas=8, grid=grid, doppler=0.1), np.random.default_rng(0)
    jobs = {
        "gridless": (small, "gridless"),
        "gridless behind a combiner": (Scenario(antennas=8, users=2, rf_chains=6), "gridless"),
        "gridless on any array": (Scenario(antennas=5, users=2, array="circle:5:0.4"), "gridless"),
        "gridless on OFDM": (wide, "gridless"),
        "the paper's methods": (small, "nl-e-sbl"),
    }
    for name, (scenario, method) in jobs.items():
        click.echo(f"compiling {name}", err=True)
        Estimator.for_scenario(scenario, method)(next(scenario.frames(1)).y)
    click.echo("compiling the tracker and the predictor", err=True)
    Estimator.for_scenario(small, track=True, roll_off=ROLL_OFF)
    for scenario in small, wide:
        tracker = Estimator.for_scenario(scenario, track=True)
        tracker([frame.y for frame in scenario.frames(12)])
        tracker.predict()
    click.echo("compiling the frame search and the detector", err=True)
    for sps in (1, 2):
        stream = simulate_stream(small, rng, frames=2, samples_per_symbol=sps)
        find_frames(stream.samples, small.pilots, samples_per_symbol=sps)
    linear = SampledCurve(np.zeros(1), np.ones(1, complex))
    for roll_off, curve in (None, linear), (None, small.lna), (ROLL_OFF, linear):
        Detector(np.ones((1, 2)), 1, order=4, roll_off=roll_off)(np.ones((1, 2)), [[1]], curve)
    sent = np.pad(ofdm.build_frame(grid, np.ones((2, 1, 48))), ((0, 0), (99, 99)))
    samples = small.receive(small.draw_channel(rng) @ sent, rng)
    for frame in ofdm.find_frames(samples, grid, data_symbols=1):
        ofdm.OfdmDetector(grid, 8, 1, order=4).with_llrs(frame.data, Estimator(grid, 8)(frame.y))
    click.echo("compiling the 5G receiver", err=True)
    # Another user's block fails, so the receiver goes on to its later rounds.
    user, other = nr.Pusch(4, 14), nr.Pusch(4, 14, rnti=2)
    sent = other.transmit(rng.integers(2, size=other.block_size))
    nr.PuschReceiver([user], 4)(sent + rng.normal(0, 0.1, (4, *sent.shape[1:])))
