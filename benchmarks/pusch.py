"""Print the tables of nr.md. No receiver is told the noise or any statistic."""

import runpy
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import click
import numpy as np
from threadpoolctl import threadpool_limits

from gpsbl import Scenario
from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm import data_aided
from gpsbl.experiments.drops import SPACING, USERS, Drops, Slots, Tally
from gpsbl.experiments.slots import send, slot_users
from gpsbl.experiments.tables import markdown
from gpsbl.model.noise import complex_noise
from gpsbl.nr import Pusch, PuschReceiver
from gpsbl.nr.decoder import TransportDecoder
from gpsbl.receiver import SimulatedRadio
from gpsbl.receiver.ofdm.link import OfdmLink

Rows = Iterator[tuple[str, ...]]
BLOCKS, SPEEDS = 24, ("slow", "fast")
TONES, OVERSAMPLING = 12 * BLOCKS, 4
# The share of failed blocks at which the SNR is read, and the search's step in dB.
TARGET, STEP = 0.1, 0.5


def four_users(mcs: int, table: int = 1) -> list[Pusch]:
    """Return the users of the slot scenario."""
    return slot_users(USERS, BLOCKS, mcs, table)


@cache
def _drops(data: Path, speed: str) -> Drops:
    return Drops.load(data / f"slots/uma_{speed}.npz")


def _rapp(values: Array, back_off_db: float) -> Array:
    """Amplify four users of unit power on their waveform."""
    wave = np.fft.ifft(values, OVERSAMPLING * TONES, norm="forward")
    power = np.abs(wave) ** 2 / (4 * TONES * 10 ** (back_off_db / 10))
    return np.fft.fft(wave * (1 + power**2) ** -0.25, norm="forward")[..., :TONES]


def run(
    data: Path,
    count: int,
    speed: str,
    users: list[Pusch],
    back_off_db: float | None,
    snr_db: float,
    **options: Any,
) -> Tally:
    """Decode the first drops. Each has the same bits and noise at any SNR, for any receiver."""
    drops = _drops(data, speed)
    amplifier = None if back_off_db is None else partial(_rapp, back_off_db=back_off_db)
    receiver = PuschReceiver(users, drops.array.antennas, drops.array, **options)
    return Tally.of(receiver, drops.slots(count, users, snr_db, amplifier))


def threshold(at: Callable[[float], Tally], start: float, most_steps: int = 10) -> str:
    """Step from `start` until the share of failed blocks crosses the target, and interpolate."""
    excess = (last := at(start)).failed - TARGET * last.blocks
    step = STEP if excess > 0 else -STEP
    for snr_db in start + step * np.arange(1, most_steps + 1):
        before, excess = excess, at(snr_db).failed - TARGET * last.blocks
        if (excess > 0) != (before > 0):
            return f"{snr_db - step * excess / (excess - before):.1f}"
    return f"{'above' if step > 0 else 'below'} {snr_db:.1f}"


# The MCS, the amplifier's back-off, the receiver, and where the search starts at either speed.
CASES = {
    "MCS 14, `ls`, one round": (14, None, {"method": "ls", "rounds": 1}, (3.5, 3.5)),
    "MCS 14, `lmmse`, one round": (14, None, {"method": "lmmse", "rounds": 1}, (1.0, 1.0)),
    "MCS 14, `gridless`, one round": (14, None, {"rounds": 1}, (-1.0, -1.5)),
    "MCS 14, `gridless`": (14, None, {}, (-3.5, -4.0)),
    "MCS 20 with Rapp, `gridless`, one round": (20, 10 * np.log10(2), {"rounds": 1}, (6.5, 6.5)),
    "MCS 20 with Rapp, `gridless`": (20, 10 * np.log10(2), {}, (4.0, 3.5)),
}


def thresholds(data: Path, count: int) -> Rows:
    """Yield the SNR in dB at which a tenth of the blocks fail."""
    yield "Receiver", *SPEEDS
    for label, (mcs, back_off_db, options, starts) in CASES.items():
        case = four_users(mcs), back_off_db
        at = (partial(run, data, count, speed, *case, **options) for speed in SPEEDS)
        yield label, *map(threshold, at, starts)


def points(data: Path, count: int) -> Rows:
    """Yield the failed blocks, the rounds and the time at fixed SNRs, and 10 dB above them."""
    yield "Receiver", "Speed", "SNR", "Failed", "Rounds", "ms a slot", "Failed 10 dB above"
    for label, snrs in (
        ("MCS 14, `gridless`, one round", (-0.5, -1.0)),
        ("MCS 14, `gridless`", (-2.7, -2.7)),
        ("MCS 20 with Rapp, `gridless`", (6.4, 6.4)),
    ):
        mcs, back_off_db, options, _ = CASES[label]
        for speed, snr_db in zip(SPEEDS, snrs, strict=True):
            at = partial(run, data, count, speed, four_users(mcs), back_off_db, **options)
            here, above = at(snr_db), at(snr_db + 10)
            cost = f"{here.rounds:.1f}", f"{1e3 * here.seconds:.0f}"
            yield label, speed, f"{snr_db} dB", here.failures, *cost, above.failures


def back_off(data: Path, count: int) -> Rows:
    """Yield the failed blocks of 256-QAM at 22 dB, on a third of the slow drops."""
    back_offs = 0, 3, 6, 9
    yield "Back-off", *(f"{value} dB" for value in back_offs)
    for label, options, curve in (
        ("`lmmse`", {"method": "lmmse"}, True),
        ("`gridless` without the curve", {}, False),
        ("`gridless`, one round", {"rounds": 1}, True),
        ("`gridless`", {}, True),
    ):
        with ExitStack() as stack:
            if not curve:
                stack.enter_context(mock.patch.object(OfdmLink, "amplifier", lambda *_: None))
                stack.enter_context(mock.patch.object(data_aided, "fit_curve", _no_curve))
            at = partial(run, data, max(count // 3, 1), "slow", four_users(24, 2), snr_db=22)
            yield label, *(at(value, **options).failures for value in back_offs)


def _no_curve(waveform: Any, signal: Array, linear: Array, *_: Any) -> tuple[None, Array]:
    return None, linear


def radio(data: Path, count: int) -> Rows:
    """Yield what becomes of slots that go as samples through the simulated radio's faults."""
    users, antennas = four_users(22), 8
    faults = {"user_offset": 300 / (512 * SPACING), "tone_db": -20.0, "dead_antennas": 1}
    scenario = Scenario(
        antennas=antennas, users=4, taps=6, pilot_length=548, snr_db=20, amplifier="rapp", **faults
    )

    def slots(receiver: PuschReceiver) -> Slots:
        grid, starts = receiver.grid, receiver.starts
        for seed in range(max(count // 3, 1)):
            rng = np.random.default_rng(seed)
            bits, sent = send(users, rng)
            options = {"frequency_offset": 200 / (512 * SPACING), "lags": np.zeros(antennas)}
            air = SimulatedRadio.rough(scenario, rng, **options)
            samples = grid.modulate(sent, starts) * (grid.fft_size / (4 * TONES)) ** 0.5
            yield bits, grid.demodulate(air(np.pad(samples, ((0, 0), (8, 200)))), starts)

    yield "Receiver", "Failed", "Mean SINR"
    for label, options in (
        ("`ls`", {"method": "ls"}),
        ("`lmmse`", {"method": "lmmse"}),
        ("`gridless`, one round", {"rounds": 1}),
        ("`gridless`", {}),
    ):
        receiver = PuschReceiver(users, antennas, **options)
        tally = Tally.of(receiver, slots(receiver))
        yield label, tally.failures, f"{tally.sinr_db:.1f} dB"


def decoder(data: Path, count: int) -> Rows:
    """Yield the mean SNR from which a block decodes in white noise, beside the tests' reference."""
    reference = runpy.run_path(str(Path(__file__).parents[1] / "tests/nr/conftest.py"))
    yield "Blocks, MCS", "Bits", "Plain sum-product", "Compiled", "Loss"
    for blocks, mcs, lowest in (24, 0, -8.5), (4, 5, -3), (24, 14, 5), (8, 27, 16):
        user, rng = Pusch(blocks, mcs), np.random.default_rng(0)
        found = [
            _least_snrs(user, lowest, rng, reference["sum_product"]) for _ in range(count // 3)
        ]
        plain, compiled = np.mean(found, axis=0)
        figures = (f"{value:.2f} dB" for value in (plain, compiled, compiled - plain))
        yield f"{blocks}, {mcs}", str(user.block_size), *figures


def _least_snrs(user: Pusch, lowest: float, rng: np.random.Generator, plain: Any) -> list[float]:
    """Bisect for one block and one noise, within 4 dB from `lowest`."""
    (bits,), slot = send([user], rng)
    sent, compiled, found = slot[0, user.data_mask], TransportDecoder(user.code), []
    noise = complex_noise(rng, sent.shape)
    for decode in lambda x: plain(user.code, x)[: len(bits)] < 0, lambda x: compiled(x).bits:
        low, high = lowest, lowest + 4
        while high - low > 0.02:
            snr = 10 ** ((middle := (low + high) / 2) / 10)
            llrs = user.qam.llrs(sent + noise / snr**0.5, snr).ravel()
            right = (decode(llrs * (1 - 2.0 * user.scrambling)) == bits).all()
            low, high = (low, middle) if right else (middle, high)
        found.append(high)
    return found


TABLES = {one.__name__: one for one in (thresholds, points, back_off, radio, decoder)}


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("tables", nargs=-1, type=click.Choice(list(TABLES)))
@click.option("--drops", type=click.IntRange(3, 60), default=60, show_default=True)
def main(data: Path, tables: tuple[str, ...], drops: int) -> None:
    """Print the named tables, or all."""
    with threadpool_limits(1):
        for name in tables or TABLES:
            header, *rows = TABLES[name](data, drops)
            click.echo(f"\n{markdown(header, rows)}")


if __name__ == "__main__":
    main()
