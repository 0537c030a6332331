"""`gpsbl sweep`: NMSE of any methods against any setting."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from gpsbl.cli._cluster_options import cluster_options, resumable_cluster

if TYPE_CHECKING:
    from gpsbl.experiments import Result


@click.command("sweep")
@click.argument("file", required=False)
@click.option(
    "--vary",
    multiple=True,
    metavar="NAME=VALUES",
    help="A list such as 0,12,30, or START:STOP:STEP. Repeat it for a grid.",
)
@click.option("--set", "fixed", multiple=True, metavar="NAME=VALUE", help="Hold a setting.")
@click.option(
    "--methods",
    multiple=True,
    metavar="A,B",
    help="Methods, `bound` for the Cramér–Rao bound, or your own as MODULE.FUNCTION.  "
    "[default: ls and the default method]",
)
@click.option("--trials", type=int, help="Frames at each point.  [default: 200]")
@click.option("--seed", type=int, help="Chooses the frames.  [default: 0]")
@click.option("--title", help="The plot's heading.")
@click.option(
    "-o",
    "--output",
    metavar="NAME",
    help="Writes NAME.csv, .png, .pdf and .journal.  [default: FILE's name, or sweep]",
)
@cluster_options
def command(
    file: str | None,
    vary: tuple[str, ...],
    fixed: tuple[str, ...],
    methods: tuple[str, ...],
    output: str | None,
    workers: int | None,
    scheduler: str | None,
    force: bool,
    **plain: Any,
) -> None:
    """Measure NMSE against any setting, from flags or a TOML FILE.

    Flags override the file. All methods see the same frames, and the same command resumes an
    interrupted sweep. Given more trials, values or methods, it computes only what is new.

    \b
      gpsbl sweep --vary snr_db=-10:30:5 --methods ls,nl-e-sbl,gridless,bound
      gpsbl sweep --vary alpha=0:1:0.25 --vary shifts=consecutive,sidon --set snr_db=20
      gpsbl sweep --vary spread=0,0.1,0.2 --methods gridless,gridless:track=true
      gpsbl sweep --vary snr_db=0:30:10 --set grid=sounding --methods ls,lmmse,gridless
      gpsbl sweep --vary snr_db=0:30:10 --methods ls,mine.pinv

    The last calls pinv(y, pilots) of mine.py, in this folder or beside FILE, for each frame's
    channel. On OFDM, pilots is the OfdmGrid. The function's further parameters are settings.

    Settings are the fields of gpsbl.Scenario, the methods' options, score=scaled|unscaled,
    known_noise=true|false, and warmup, the unscored frames that a tracking method sees first.
    On OFDM (see `gpsbl grid`), ls, lmmse, gridless and your own run, and there is no bound.
    There, ahead=FRAMES scores the prediction of users that move by doppler, in cycles a frame.
    score=sum_rate scores a downlink, with precoder=zf|rzf|mrt and downlink_snr_db.
    """  # noqa: D301
    from gpsbl.estimators.methods import DEFAULT_METHOD
    from gpsbl.experiments.notation import format_value, split
    from gpsbl.experiments.runner import Job, run_all
    from gpsbl.experiments.sweep import Sweep
    from gpsbl.experiments.sweep_file import read_arguments
    from gpsbl.experiments.tables import markdown

    arguments = {} if file is None else read_arguments(file)
    arguments |= {name: value for name, value in plain.items() if value is not None}
    varied, held = _assignments("--vary", vary), _assignments("--set", fixed)
    from_file = arguments.get("settings", {}).keys() - varied.keys() - held.keys()
    inherited = from_file if varied or held or methods else ()
    for key, given, displaced in (("vary", varied, held), ("settings", held, varied)):
        kept = {k: v for k, v in arguments.get(key, {}).items() if k not in displaced}
        arguments[key] = kept | given
    if methods:
        arguments["methods"] = split(",".join(methods))
    arguments.setdefault("methods", list(dict.fromkeys(["ls", DEFAULT_METHOD])))
    sweep = Sweep(**arguments)

    with resumable_cluster(workers, scheduler) as cluster:
        job = Job(sweep, Path(file or "sweep").stem if output is None else output, force, inherited)
        (results,) = run_all([job], cluster)
    rows: dict[tuple[str, ...], list[str]] = {}
    for result in results:
        point = tuple(map(format_value, result.point.values()))
        rows.setdefault(point, list(point)).append(
            _cell(result, sweep.trials, sweep.figure == "sum_rate")
        )
    click.echo(markdown([*sweep.vary, *sweep.methods], rows.values()))
    origin = "" if job.release.is_running else f" of release {job.release.version}"
    click.echo(f"\nResults{origin}: {', '.join(map(str, job.products))}")


def _cell(result: "Result", trials: int, rate: bool) -> str:
    if result.missing == trials:
        return "missing"
    part = f" ({trials - result.missing} of {trials} frames)" if result.missing else ""
    return format(result.nmse, ".1f" if rate else ".2e") + part


def _assignments(flag: str, texts: tuple[str, ...]) -> dict[str, str]:
    from gpsbl.experiments.notation import parse_assignment

    found: dict[str, str] = {}
    for name, value in map(parse_assignment, texts):
        if name in found:
            raise ValueError(f"{flag} names {name} twice; expected it once")
        found[name] = value
    return found
