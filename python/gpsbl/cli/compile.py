"""`gpsbl compile`: fill the cache of kernels ahead of time."""

import click


@click.command("compile")
def command() -> None:
    """Compile all kernels now, so that no later run waits for them.

    Otherwise each run compiles what it needs, once. All of them take a minute or two.
    """
    import logging

    import numpy as np

    from gpsbl import Estimator, Scenario
    from gpsbl.model.amplifiers import SampledCurve
    from gpsbl.model.grids import sounding_grid
    from gpsbl.model.pulse import ROLL_OFF
    from gpsbl.receiver import Detector, find_frames, simulate_stream

    logging.getLogger("gpsbl").setLevel(logging.ERROR)
    small = Scenario(antennas=8, users=2)
    jobs = {
        "gridless": (small, "gridless"),
        "gridless behind a combiner": (Scenario(antennas=8, users=2, rf_chains=6), "gridless"),
        "gridless on any array": (Scenario(antennas=5, users=2, array="circle:5:0.4"), "gridless"),
        "gridless on OFDM": (Scenario(antennas=8, grid=sounding_grid(2, 48)), "gridless"),
        "the paper's methods": (small, "nl-e-sbl"),
    }
    for name, (scenario, method) in jobs.items():
        click.echo(f"compiling {name}", err=True)
        Estimator.for_scenario(scenario, method)(next(scenario.frames(1)).y)
    click.echo("compiling the tracker", err=True)
    Estimator.for_scenario(small, track=True, roll_off=ROLL_OFF)
    click.echo("compiling the frame search and the detector", err=True)
    for sps in (1, 2):
        stream = simulate_stream(small, np.random.default_rng(0), frames=2, samples_per_symbol=sps)
        find_frames(stream.samples, small.pilots, samples_per_symbol=sps)
    linear = SampledCurve(np.zeros(1), np.ones(1, complex))
    for roll_off in None, ROLL_OFF:
        Detector(np.ones((1, 2)), 1, order=4, roll_off=roll_off)(np.ones((1, 2)), [[1]], linear)
