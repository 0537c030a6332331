"""`gpsbl bench`: time, accuracy and memory, beside a yardstick from the same run."""

import itertools
from pathlib import Path

import click

PARTS = (
    "methods",
    "channels",
    "batch",
    "wideband",
    "slot",
    "scaling",
    "flowgraph",
    "search",
    "memory",
)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)


@click.command("bench")
@click.argument("parts", nargs=-1)
@click.option("--long", is_flag=True, help="More frames, and the memory part: half an hour.")
@click.option("-o", "--output", metavar="FILE", help="The plot.  [default: a new bench*.png]")
@click.option("--force", is_flag=True, help="Replace the plot if it exists.")
@click.option(
    "--channels", "files", type=_FILE, multiple=True, help="A line's channels: two more rows."
)
@click.option("--moving", type=_FILE, help="Paths of moving users, for the wideband part.")
@click.option("--slots", type=_FILE, help="Paths of users in 14 symbols, for the slot part.")
def command(
    parts: tuple[str, ...],
    long: bool,
    output: str | None,
    force: bool,
    files: tuple[Path, ...],
    moving: Path | None,
    slots: Path | None,
) -> None:
    """Measure time, NMSE and memory, and print Markdown tables.

    PARTS picks some of: methods, channels, batch, wideband, slot, scaling, flowgraph, search,
    memory. All but the last run by default, in ten minutes. Leave the machine otherwise idle.
    """
    from gpsbl import checks as check
    from gpsbl.blas import one_thread
    from gpsbl.experiments.bench import channels, scaling, search, timing, wideband

    chosen = [check.choice("a part", part, PARTS) for part in parts] or PARTS[
        : None if long else -1
    ]
    picture = _picture(output, force) if "methods" in chosen else None
    one_thread()
    yardstick = timing.yardstick()
    click.echo(f"{timing.machine()}\n\nYardstick: {timing.figure(1e3 * yardstick)} ms")
    if picture is not None:
        _heading("Methods on the default frame, one thread")
        _methods(yardstick, long, picture, force)
    if "channels" in chosen:
        _heading("From clean channels to rich ones, one thread, in yardsticks")
        click.echo(channels.channel_table(yardstick, 500 if long else 200, files))
    if "batch" in chosen:
        _heading("A batch on one core and on two")
        click.echo(channels.batch_table(*((1500, 3) if long else (600, 2))))
    if "wideband" in chosen:
        _heading("The wideband scenario at 10 dB, one thread")
        click.echo(wideband.speed_table(yardstick, moving=moving))
        _heading("The same on a carrier of 100 MHz: 64 antennas × 3276 subcarriers")
        click.echo(wideband.speed_table(yardstick, 100 if long else 20, size=wideband.CARRIER))
        _heading("Cold frames of other sizes")
        click.echo(wideband.size_table(8 if long else 2))
    if "slot" in chosen:
        _slots(yardstick, long, slots)
    if "scaling" in chosen:
        _heading("Ten times the antennas, and ten times the pilot length")
        click.echo(scaling.size_table(20 if long else 4))
    if "flowgraph" in chosen:
        from gpsbl.cli._bench_flowgraph import flowgraph_table, receiver_table

        _heading("Flowgraph against library")
        click.echo(flowgraph_table(*((2000, 3) if long else (400, 2))))
        _heading("The whole Receiver: 8 antennas, 200 symbols every 10,000 samples")
        click.echo(receiver_table(yardstick, 2000 if long else 500))
    if "search" in chosen:
        _heading("Frame search in a million samples of 8 antennas")
        click.echo(search.search_table(yardstick))
        _heading("The search on each waveform, by CPU time")
        click.echo(search.waveform_table(yardstick))
        _heading("A grid of 40 pilot symbols over 10 ms")
        click.echo(search.long_grid_table())
        soundings = 400 if long else 100
        _heading(f"`estimate` on {soundings / 200:g} s of 4 antennas at 23.04 MS/s")
        click.echo(search.recording_table(yardstick, soundings))
    if "memory" in chosen:
        _heading("Memory over 100,000 frames of `gridless`, tracking")
        click.echo(scaling.endurance_table(100_000))


def _heading(text: str) -> None:
    click.echo(f"\n### {text}\n")


def _slots(yardstick: float, long: bool, file: Path | None) -> None:
    from gpsbl.experiments.bench import slots
    from gpsbl.experiments.drops import Drops

    _heading(f"A PUSCH slot: 4 users of MCS {slots.MCS} at {slots.SNR_DB} dB, one thread")
    drops = Drops.load(file) if file else None
    click.echo(slots.speed_table(yardstick, 200 if long else 60, drops))
    _heading("Ten times the resource blocks, and ten times the antennas")
    click.echo(slots.size_table(20 if long else 6))


def _picture(output: str | None, force: bool) -> Path:
    from gpsbl import checks as check
    from gpsbl.files.disk import check_output

    if output is None:
        names = itertools.chain(["bench.png"], (f"bench-{n}.png" for n in itertools.count(2)))
        output = next(name for name in names if force or not Path(name).exists())
    check.choice("the output's suffix", Path(output).suffix.lower(), (".png", ".pdf", ".svg"))
    return check_output(output, force)


def _methods(yardstick: float, long: bool, picture: Path, force: bool) -> None:
    from tqdm import tqdm

    from gpsbl.experiments.bench import methods
    from gpsbl.files.disk import atomic_output

    entries = tqdm(list(methods.entries()), "methods", leave=False, disable=None)
    rows = [methods.measure(entry, entry.frames[long]) for entry in entries]
    click.echo(methods.table(rows, yardstick))
    with atomic_output(picture, force) as scratch:
        methods.plot(rows, yardstick).savefig(scratch)
    click.echo(f"\nNMSE against time: {picture}")
