"""`gpsbl estimate`: channels from a recording."""

import atexit
import gc
import threading
from functools import partial
from pathlib import Path
from typing import Any

import click

from gpsbl import METHODS, OfdmGrid
from gpsbl import checks as check
from gpsbl.analysis.job import (
    SEARCH_FLAGS,
    Job,
    framing,
    given_period,
    given_pilots,
    open_input,
    sent_pilots,
)
from gpsbl.cli._array_option import ARRAY_HELP
from gpsbl.cli._estimator_options import estimator_options
from gpsbl.cli._recording import recording_options, search_options
from gpsbl.estimators.methods import DEFAULT_METHOD
from gpsbl.files.arrays import split_variable
from gpsbl.files.disk import atomic_output, check_output
from gpsbl.files.text import printable
from gpsbl.io.estimates import EXPORT_SUFFIXES
from gpsbl.receiver.ofdm.grid_notation import GRID_NOTATION
from gpsbl.wording import counted

PICTURE_SUFFIXES = (".png", ".pdf", ".svg")


@click.command("estimate")
@recording_options
@click.option(
    "--pilots",
    metavar="FILE",
    help="(K, N) in .npy, .npz or .mat, or zc:K,N[,ROOT[,RULE]] for Zadoff–Chu pilots.  "
    "[default: the recording's own]",
)
@click.option(
    "--grid",
    metavar="GRID",
    help=f"OFDM pilots: {GRID_NOTATION}; see `gpsbl grid`.  [default: the recording's own]",
)
@click.option(
    "--offset",
    type=click.IntRange(0),
    help="The sample at which the first frame starts.  [default: search for the pilots]",
)
@click.option(
    "--period",
    type=click.IntRange(1),
    help="The samples from one frame's start to the next. The search then looks only where a "
    "frame is due.  [default: learned, or N with --offset]",
)
@click.option("--irregular", is_flag=True, help="Learn no period, and search every sample.")
@click.option("--frames", type=click.IntRange(1), help="Stop after this many.  [default: all]")
@search_options
@click.option("--calibration", metavar="FILE", help="Gains and phases from `gpsbl calibrate`.")
@click.option(
    "--method",
    metavar="NAME",
    default=DEFAULT_METHOD,
    show_default=True,
    help=f"One of {', '.join(METHODS)}.",
)
@click.option("--taps", type=int, help="Delay taps per user.  [default: 1]")
@click.option(
    "--array",
    metavar="SHAPE",
    help=f"{ARRAY_HELP}; or an M×M transform in .npy, .npz or .mat.  [default: ula]",
)
@click.option("--combiner", metavar="FILE", help="Q of shape (M, M_RF), for hybrid beamforming.")
@click.option("--adc-bits", type=int, help="1 to 8, if the samples are coarsely quantized.")
@click.option("--adc-step", type=float, help="The ADC's step, with integer samples scaled to ±1.")
@click.option("--noise-var", type=float, help="The variance of one sample.  [default: learned]")
@click.option("--track", is_flag=True, help="Carry amplifier, noise and gains from frame to frame.")
@click.option(
    "--paths",
    is_flag=True,
    help="Find the paths of every frame, to save and to draw.  [default: only the last frame's]",
)
@click.option(
    "--round-limit",
    type=click.IntRange(1),
    help="The most rounds that gridless spends on one frame.  [default: no limit]",
)
@click.option("--solver", type=click.Choice(["fast", "dense"]), help="[default: fast]")
@click.option(
    "--option",
    "settings",
    metavar="NAME=VALUE",
    multiple=True,
    help="Any other option of the method, such as max_iterations=50. May be repeated.",
)
@click.option("--workers", type=int, default=1, show_default=True, help="Estimating processes.")
@click.option("--output", metavar="FILE", help="Save the estimates as .npz, .mat or .npy.")
@click.option("--picture", metavar="FILE", help="Draw what was found, as .png, .pdf or .svg.")
@click.option(
    "--annotate", is_flag=True, help="Add the frames to the SigMF recording's own metadata."
)
@click.option("--force", is_flag=True, help="Overwrite files that exist.")
def command(
    files: tuple[str, ...],
    antennas: int | None,
    axes: str | None,
    datatype: str | None,
    verify: bool | None,
    pilots: str | None,
    grid: str | None,
    offset: int | None,
    period: int | None,
    irregular: bool,
    frames: int | None,
    calibration: str | None,
    settings: tuple[str, ...],
    workers: int,
    output: str | None,
    picture: str | None,
    annotate: bool,
    force: bool,
    **options: Any,
) -> None:
    """Estimate the channels in a recording.

    RECORDING is SigMF (one recording, a collection or an archive), File Meta Sink output, I/Q WAV,
    raw files with one antenna each, .npy, .npz or .mat. Pilots or grid, pulses, taps, array,
    combiner and ADC default to what the recording's metadata says. On OFDM the methods are
    gridless, ls and lmmse, and the channel is that of every subcarrier.

    With --grid, an array file may also be a resource grid after the FFT: (frames, antennas,
    symbols, subcarriers) or the reverse, as MATLAB has it, with or without frames. It has the
    grid's subcarriers, or a whole carrier's. If it has more symbols than the pilots, --offset and
    --period say where those are, in symbols.
    """
    from gpsbl.analysis.output import check_no_leftover

    search = {name: options.pop(name) for name in SEARCH_FLAGS}
    check.choice("--method", options["method"], METHODS)
    search_period = given_period(period, irregular)
    if output and not force:
        check_no_leftover(Path(output).expanduser())
    output_path = _target("--output", output, EXPORT_SUFFIXES, force)
    picture_path = _target("--picture", picture, PICTURE_SUFFIXES, force)
    given = given_pilots(pilots, grid)
    reading = {"antennas": antennas, "datatype": datatype, "verify": verify, "axes": axes}
    recording = open_input(files, given, reading, offset, period)
    sent = sent_pilots(recording, given, grid)
    named = [pilots, grid, calibration, options["array"], options["combiner"]]
    inputs = [*recording.files, *(Path(split_variable(name)[0]) for name in named if name)]
    if (
        output_path
        and output_path.exists()
        and any(f.exists() and output_path.samefile(f) for f in inputs)
    ):
        raise ValueError(f"--output {output} is also an input; choose another name")
    estimator = estimator_options(
        recording.antennas, recording.receiver, options, settings, isinstance(sent, OfdmGrid)
    )
    _run(
        Job(
            recording=recording,
            pilots=sent,
            **framing(recording, sent, search, offset, search_period),
            limit=frames,
            calibration=calibration,
            estimator=estimator,
            workers=workers,
            output=output_path,
            annotate=annotate,
            overwrite=force,
        ),
        picture_path,
    )


def _run(job: Job, picture: Path | None) -> None:
    from gpsbl.analysis import printout
    from gpsbl.analysis.run import Analysis

    # Python's last collections, through all of Numba's objects, would add a third of a second.
    atexit.register(gc.freeze)
    tell = partial(click.echo, err=True)
    slow = "Setting up. The first run on a machine compiles its kernels, which can take a minute."
    timer = threading.Timer(5.0, tell, [slow])
    timer.start()
    try:
        analysis = Analysis(job, tell)
    finally:
        timer.cancel()
    for note in job.recording.notes[:10]:
        tell(f"Note: {printable(note, 400)}")
    summary = analysis.run()
    click.echo(printout.describe(job, summary))
    for warning in printout.warnings(job, summary):
        tell(f"Warning: {warning}")
    if analysis.output:
        analysis.output.save()
        click.echo(f"Wrote {job.output}")
    if marks := analysis.annotations:
        marks.save()
        which = "" if marks.frames == summary.frames else "the first "
        click.echo(f"Annotated {which}{counted(marks.frames, 'frame')} in {job.recording.name}")
    if picture:
        from gpsbl.plots.recording import recording_figure

        with atomic_output(picture, job.overwrite) as scratch:
            recording_figure(job, summary).savefig(scratch)
        click.echo(f"Wrote {picture}")


def _target(flag: str, name: str | None, suffixes: tuple[str, ...], force: bool) -> Path | None:
    if name is None:
        return None
    if Path(name).suffix.lower() not in suffixes:
        raise ValueError(f"{flag} is {name!r}; expected a name that ends in {', '.join(suffixes)}")
    return check_output(name, force)
