"""`gpsbl calibrate`: each antenna's gain and phase from one source or from an uplink."""

import math
from pathlib import Path
from typing import Any

import click
import numpy as np
from click.core import ParameterSource
from tqdm import tqdm

from gpsbl import AntennaArray, OfdmGrid
from gpsbl import checks as check
from gpsbl.analysis.job import SEARCH_FLAGS, Job, framing, given_pilots, samples_of, sent_pilots
from gpsbl.checks import Array
from gpsbl.cli._array_option import ARRAY_HELP, parse_array
from gpsbl.cli._recording import recording_options, search_options
from gpsbl.files.arrays import split_variable
from gpsbl.files.disk import check_output
from gpsbl.io import Recording, open_recording
from gpsbl.model.arrays import Geometry
from gpsbl.receiver import Calibration, Calibrator
from gpsbl.receiver.calibration import as_calibration


@click.command("calibrate")
@recording_options
@click.option("--output", required=True, metavar="FILE", help="The CSV table to write.")
@click.option(
    "--angle",
    type=float,
    default=0.0,
    metavar="DEGREES",
    help="The source's direction from broadside, positive towards the last antenna; on other "
    "arrays its azimuth.  [default: a reference through a splitter]",
)
@click.option("--elevation", type=float, default=0.0, metavar="DEGREES", help="For planar arrays.")
@click.option("--array", default="ula", metavar="SHAPE", help=f"{ARRAY_HELP}.")
@click.option("--spacing", type=float, default=0.5, show_default=True, help="In wavelengths.")
@click.option("--offset", type=int, default=0, help="The first sample to use.")
@click.option("--samples", type=click.IntRange(1), help="How many to use.  [default: all]")
@click.option("--uplink", is_flag=True, help="Learn the gains from the users' own pilot frames.")
@click.option(
    "--pilots",
    metavar="FILE",
    help="As for `estimate`; implies --uplink.  [default: the recording's own]",
)
@click.option(
    "--grid",
    metavar="GRID",
    help="OFDM pilots, as for `estimate`; implies --uplink.  [default: the recording's own]",
)
@click.option(
    "--taps", type=int, help="With --uplink on one carrier, the delay taps per user.  [default: 1]"
)
@search_options
@click.option("--start", metavar="FILE", help="With --uplink, a calibration to start from.")
@click.option("--force", is_flag=True, help="Overwrite the output if it exists.")
def command(
    files: tuple[str, ...],
    antennas: int | None,
    axes: str | None,
    datatype: str | None,
    verify: bool | None,
    output: str,
    angle: float,
    elevation: float,
    array: str,
    spacing: float,
    offset: int,
    samples: int | None,
    uplink: bool,
    pilots: str | None,
    grid: str | None,
    taps: int | None,
    start: str | None,
    force: bool,
    **search: Any,
) -> None:
    """Measure each antenna's gain and phase.

    RECORDING, in any form that `estimate` reads, holds one source that all antennas hear: a
    reference through a splitter, or a distant transmitter in line of sight. With --uplink it holds
    the ordinary pilot frames of users who move, on one carrier or OFDM, and needs no reference. The
    flags of the search, from --samples-per-symbol to --max-lag, go with that.
    """
    uplink = uplink or pilots is not None or grid is not None
    idle = ("angle", "elevation", "offset", "samples") if uplink else ("taps", "start", *search)
    for name in idle:
        if _given(name):
            flag = SEARCH_FLAGS.get(name, f"--{name}")
            raise ValueError(f"{flag} has no effect {'with' if uplink else 'without'} --uplink")
    path = check_output(output, force)
    given = given_pilots(pilots, grid)
    length = None if given is None else samples_of(given)
    recording = open_recording(
        files, antennas=antennas, datatype=datatype, frame_length=length, verify=verify, axes=axes
    )
    inputs = [*recording.files, *(Path(split_variable(n)[0]) for n in (pilots, grid, array) if n)]
    if path.exists() and any(file.exists() and path.samefile(file) for file in inputs):
        raise ValueError(f"--output {output} is also an input; choose another name")
    for note in recording.notes:
        click.echo(f"Note: {note}", err=True)
    noted = recording.array
    as_noted = not _given("array") and (uplink or isinstance(noted, AntennaArray))
    shape = noted if as_noted else parse_array(array)
    if isinstance(shape, np.ndarray):
        raise ValueError("the array is a matrix; expected the antennas' positions as --array")
    if _given("spacing") and isinstance(shape, AntennaArray):
        raise ValueError("--spacing is given, but the array has its own positions")
    if uplink:
        if _given("spacing"):
            sides = (1, recording.antennas) if shape == "ula" else shape
            shape = AntennaArray.rectangle(sides[0], sides[1], spacing)
        gains = as_calibration(start, recording.antennas).gains if start else None
        settings = {"array": shape, "gains": gains} | ({} if taps is None else {"taps": taps})
        sent = sent_pilots(recording, given, grid)
        calibration, source = _from_uplink(recording, sent, settings, search)
    else:
        left = recording.samples - check.integer("--offset", offset, 0, recording.samples - 1)
        span = range(offset, offset + min(samples or left, left))
        calibration, source = _from_reference(recording, span, shape, (angle, elevation), spacing)
    calibration.save(path, overwrite=force)
    levels = 20 * np.log10(np.abs(calibration.gains))
    click.echo(
        f"Wrote {path}: {recording.antennas} antennas from {source}, gains "
        f"from {levels.min():+.1f} to {levels.max():+.1f} dB, "
        f"predicted error {10 * math.log10((calibration.error_var or 0) + 1e-30):.0f} dB"
    )


def _given(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def _from_uplink(
    recording: Recording,
    pilots: Array | OfdmGrid,
    settings: dict[str, Any],
    search: dict[str, Any],
) -> tuple[Calibration, str]:
    from gpsbl.cli._calibrate_uplink import learn_gains

    if isinstance(pilots, OfdmGrid) and "taps" in settings:
        raise ValueError("--taps has no effect on OFDM, where each subcarrier has its own channel")
    if "combiner" in recording.receiver:
        raise ValueError(f"{recording.name} is from behind a combiner, which hides the gains")
    own = {"method": "gridless", "track": True, "antennas": recording.antennas}
    return learn_gains(
        Job(
            recording=recording,
            pilots=pilots,
            **framing(recording, pilots, search),
            estimator={**recording.receiver, **settings, **own},
        )
    )


def _from_reference(
    recording: Recording, span: range, array: Any, angles: tuple[float, float], spacing: float
) -> tuple[Calibration, str]:
    response = np.ones(recording.antennas)
    if isinstance(array, AntennaArray):
        Geometry(array, recording.antennas)
        # Off a line or a panel, a source at 0° is not the same as a splitter.
        if _given("angle") or _given("elevation"):
            azimuth = check.number("--angle", angles[0], -360, 360)
            response = array.response(azimuth, check.number("--elevation", angles[1], -90, 90))
        calibrator = Calibrator(recording.antennas)
    else:
        calibrator = Calibrator(recording.antennas, angle=angles, array=array, spacing=spacing)
    with tqdm(total=len(span), unit="sample", unit_scale=True, disable=None, leave=False) as bar:
        for start, chunk in recording.chunks(span.start):
            if start >= span.stop:
                break
            calibrator.add(piece := chunk[:, : span.stop - start] / response[:, None])
            bar.update(piece.shape[1])
    try:
        return calibrator.result(), f"{calibrator.samples:,} samples"
    except ValueError as error:
        raise ValueError(f"{error}. For the users' own pilot frames, add --uplink") from None
