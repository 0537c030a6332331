"""`gpsbl calibrate --uplink`: the gains that tracking learns from the users' own frames."""

import click

from gpsbl.analysis.job import Job
from gpsbl.analysis.run import Analysis
from gpsbl.receiver import Calibration
from gpsbl.streaming.gains import LEFT_OPEN
from gpsbl.wording import PROBABLY_WRONG, counted

# What benchmarks/arrays.md measured the gains after.
_ENOUGH_FRAMES = 100


def learn_gains(job: Job) -> tuple[Calibration, str]:
    """Return the calibration, and what it is from. Raise ValueError if nothing was learned."""
    found = Analysis(job, lambda line: click.echo(line, err=True)).run()
    if found.diagnosis:
        raise ValueError(f"no gains were learned, since {PROBABLY_WRONG}: {found.diagnosis}")
    valid = found.frames - found.invalid
    calibration, warnings = Calibration(*found.gains.trusted()), [*found.gains.warnings]
    if valid < _ENOUGH_FRAMES:
        warnings.append(f"the gains may not have settled; that takes about {_ENOUGH_FRAMES} frames")
    for warning in warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Note: {LEFT_OPEN}", err=True)
    return calibration, counted(valid, "frame")
