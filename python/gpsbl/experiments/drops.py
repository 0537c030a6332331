"""Slots through given channels, and what a PUSCH receiver makes of them in what time."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.experiments.slots import send
from gpsbl.files.paths import load_named
from gpsbl.model.antenna_array import AntennaArray
from gpsbl.model.clusters import Clustered
from gpsbl.model.noise import complex_noise
from gpsbl.nr import Pusch, PuschResult
from gpsbl.nr.dmrs import SLOT_SYMBOLS

SPACING, USERS = 30e3, 4
# Each user's bits, and the (M, 14, F) that were received.
Slots = Iterable[tuple[list[Array], Array]]


class Drops(NamedTuple):
    """Four users at one array, placed anew in each drop.

    Attributes:
        gains: (drops, M, 4, paths, 14 symbols), for a mean power of 1.
        delays: (drops, 4, paths), in seconds.
        array: The antennas.
    """

    gains: Array
    delays: Array
    array: AntennaArray

    @classmethod
    def load(cls, path: Path) -> "Drops":
        """Read an .npz file of `gains`, `delays`, `antenna_position` and `polarization`."""
        names = "gains", "delays", "antenna_position", "polarization"
        gains, delays, *array = load_named(path, *names)
        antennas = AntennaArray(*array)
        paths = delays.shape[2:] if delays.shape[1:2] == (USERS,) else ()
        if len(paths) != 1 or gains.shape != (len(delays), antennas.antennas, USERS, *paths, 14):
            raise ValueError(
                f"{path} has gains of shape {gains.shape} and delays of {delays.shape}; expected "
                f"(drops, {antennas.antennas}, 4, paths, 14) and (drops, 4, paths)"
            )
        return cls(gains, delays, antennas)

    @classmethod
    def clustered(cls, count: int, array: AntennaArray, doppler: float) -> "Drops":
        """Draw clusters of rays, whose largest Doppler shift is `doppler` cycles a slot."""
        model = Clustered.on(array, array.antennas, doppler / SLOT_SYMBOLS)
        drawn = [
            [model.paths(np.random.default_rng([1, drop]), USERS, s) for s in range(SLOT_SYMBOLS)]
            for drop in range(count)
        ]
        gains = np.array([[one.gains for one in drop] for drop in drawn]).transpose(0, 3, 2, 4, 1)
        powers = np.sum(np.abs(gains) ** 2, axis=3, keepdims=True).mean((1, 4), keepdims=True)
        return cls(gains / np.sqrt(powers), np.array([drop[0].delays for drop in drawn]), array)

    def slots(
        self,
        count: int,
        users: list[Pusch],
        snr_db: float,
        amplifier: Callable[[Array], Array] | None = None,
    ) -> Slots:
        """Send a slot in each of the first drops, with the same bits and noise at any SNR."""
        for drop, (gains, delays) in enumerate(zip(self.gains[:count], self.delays, strict=False)):
            bits, sent = send(users, rng := np.random.default_rng(drop))
            frequencies = (np.arange(sent.shape[2]) - sent.shape[2] // 2) * SPACING
            paths = np.exp(-2j * np.pi * np.multiply.outer(delays, frequencies))
            y = np.sum(gains.swapaxes(2, 3) @ paths * sent, axis=1)
            y = y if amplifier is None else amplifier(y)
            yield bits, y + complex_noise(rng, y.shape, 10 ** (-snr_db / 10))


class Tally(NamedTuple):
    """What a receiver made of some slots. `rounds` and `seconds` are the means over them."""

    failed: int
    blocks: int
    rounds: float
    seconds: float
    sinr_db: float
    p99: float

    @classmethod
    def of(cls, receive: Callable[[Array], PuschResult], slots: Slots) -> "Tally":
        """Time each call by this process's CPU time, and check the blocks that pass."""
        rows = []
        for bits, y in slots:
            began = time.process_time()
            result = receive(y)
            seconds, passed = time.process_time() - began, result.crc_ok
            right = np.array([np.array_equal(*two) for two in zip(bits, result.bits, strict=True)])
            if (passed & ~right).any():
                raise ValueError("a wrong block has passed its CRC")
            rows.append((np.sum(~passed), len(bits), result.rounds, seconds, result.sinr_db.mean()))
        failed, blocks, rounds, times, sinrs = np.array(rows).T
        means = rounds.mean(), times.mean(), sinrs.mean(), np.quantile(times, 0.99)
        return cls(int(failed.sum()), int(blocks.sum()), *means)

    @property
    def failures(self) -> str:
        """The failed blocks, for a table."""
        return f"{self.failed} of {self.blocks}"
