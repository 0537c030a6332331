"""Decoded transport blocks as bytes, each with what is to be told of it."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators import InvalidFrameError
from gpsbl.estimators.core.user import User
from gpsbl.nr.receiver import PuschReceiver
from gpsbl.nr.uplink import Uplink


@dataclass(frozen=True, kw_only=True)
class Block:
    """One user's transport block in one slot. What was not measured is NaN.

    Attributes:
        user: Its index.
        slot: The slot's number in its radio frame.
        payload: The bytes, with the first bit as the highest. Without `crc_ok` it is a guess.
        crc_ok: Whether the block passed its CRCs.
        sinr_db: That of the equalised symbols.
        frequency_offset: The user's, with its mean Doppler shift, in hertz.
        arrival: Its first path, in seconds after the place at which the slot was cut.
        note: Why nothing could be decoded, if that is known.
    """

    user: int
    slot: int
    payload: bytes = field(repr=False)
    crc_ok: bool = False
    sinr_db: float = math.nan
    frequency_offset: float = math.nan
    arrival: float = math.nan
    note: str = ""


class BlockDecoder:
    """A `PuschReceiver` for an uplink, which gives a block for every user whatever the slot holds.

    The `options` are `array`, `method` and `rounds`.
    """

    def __init__(self, uplink: Uplink, antennas: int, **options: Any) -> None:
        self._uplink = uplink
        self._receiver = PuschReceiver(uplink.users, antennas, fft_size=uplink.fft_size, **options)

    def __call__(
        self, y: Array, slot: int, frequency_offset: float = 0.0, clipped: Any = None
    ) -> list[Block]:
        """Decode (M, 14, F). `frequency_offset` is what the search removed, in cycles a sample."""
        uplink, blocks = self._uplink, []
        try:
            result = self._receiver(y, slot=slot, clipped=clipped)
        except InvalidFrameError as error:
            sizes = enumerate(user.block_size // 8 for user in uplink.users)
            return [Block(user=k, slot=slot, payload=bytes(n), note=str(error)) for k, n in sizes]
        for user, layers in enumerate(uplink.layers):
            # The estimate from the data takes longer than the slot did, so it is the last resort.
            seen = _best(result._of_pilots.users[layers])
            unknown = math.isnan(seen.frequency_offset + seen.arrival)
            if result.crc_ok[user] and (unknown or result._of_pilots.notes):
                seen = _best(result.estimate.users[layers])
            block = Block(
                user=user,
                slot=slot,
                payload=np.packbits(result.bits[user]).tobytes(),
                crc_ok=bool(result.crc_ok[user]),
                sinr_db=float(result.sinr_db[user]),
                frequency_offset=(frequency_offset + seen.frequency_offset) * uplink.sample_rate,
                arrival=seen.arrival / uplink.sample_rate,
                note="" if seen.present or result.crc_ok[user] else "the user was not heard",
            )
            blocks.append(block)
        return blocks


def _best(layers: tuple[User, ...]) -> User:
    return max(layers, key=lambda one: (one.present, one.snr_db))
