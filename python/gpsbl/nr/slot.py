"""Where the users of one slot lie on the subcarriers that they span together."""

from collections.abc import Sequence

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm.data_aided import Region
from gpsbl.model.ofdm import MAX_FFT_SIZE, OfdmGrid
from gpsbl.nr.dmrs import BLOCK_SUBCARRIERS, SLOT_SYMBOLS
from gpsbl.nr.pusch import Pusch

# The normal cyclic prefix is 144 samples in 2048, so this is the least FFT that has a whole one.
_LEAST_FFT = 128
# The most of an FFT that NR's carriers fill.
_MOST_FILLED = 0.85


class Slot:
    """The users' layers, in their order, on the F subcarriers from the lowest user to the highest.

    Attributes:
        users: As given.
        first_block: The carrier's resource block at which those subcarriers begin.
        regions: Each layer's resource elements. Layers that never meet share a row.
        layers: For each user, its slice of the layers.
        dmrs: (rows, 14, F).
        dmrs_symbols: The symbols in which anyone has DMRS.
        mixed: Whether any of those holds data too.
        starts: (14,), where each symbol's FFT window begins.
        grid: The layers' DMRS, as the pilots of an estimator.
    """

    def __init__(self, users: Sequence[Pusch], fft_size: int | None = None) -> None:
        self.users = users = _checked(users)
        self.first_block = min(user.first_block for user in users)
        width = max(self.tones(user).stop for user in users)
        size = _fft_size(fft_size, width)
        prefix = size * 9 // 128
        self.starts = prefix + (size + prefix) * np.arange(SLOT_SYMBOLS)
        self.regions: list[Region] = []
        self.layers = []
        for user in users:
            where = slice(user.symbols[0], sum(user.symbols)), self.tones(user)
            for _ in range(user.layers):
                taken = {row for row, *other in self.regions if all(map(_meet, where, other))}
                self.regions.append(Region(min(set(range(len(taken) + 1)) - taken), *where))
            self.layers.append(slice(len(self.regions) - user.layers, len(self.regions)))
        rows = 1 + max(region.row for region in self.regions)
        self.dmrs = np.zeros((rows, SLOT_SYMBOLS, width), np.complex128)
        self.dmrs_symbols = sorted({symbol for user in users for symbol in user.dmrs_symbols})
        self.mixed = any(user.data_mask[self.dmrs_symbols].any() for user in users)
        pilots = np.zeros((len(self.regions), len(self.dmrs_symbols), width), np.complex128)
        sent = (layer for user in users for layer in user.dmrs)
        for own, layer, (row, _, tones) in zip(pilots, sent, self.regions, strict=True):
            self.dmrs[row, :, tones] += layer
            own[:, tones] = layer[self.dmrs_symbols]
        subcarriers = np.arange(width) - width // 2
        self.grid = OfdmGrid(size, subcarriers, pilots, prefix, self.starts[self.dmrs_symbols])

    def tones(self, user: Pusch) -> slice:
        """Return a user's subcarriers."""
        first = BLOCK_SUBCARRIERS * (user.first_block - self.first_block)
        return slice(first, first + BLOCK_SUBCARRIERS * user.resource_blocks)

    def data_places(self, index: int) -> Array:
        """Return (elements, layers): where a user's data lie in the flattened (rows, 14, F)."""
        user, regions = self.users[index], self.regions[self.layers[index]]
        symbols, tones = np.nonzero(user.data_mask)
        places = [(row, symbols, own.start + tones) for row, _, own in regions]
        return np.stack([np.ravel_multi_index(at, self.dmrs.shape) for at in places], axis=1)

    def cut(self, y: Array, antennas: int) -> Array:
        """Return the (M, 14, F) of a y that has just those subcarriers, or all from block 0 on."""
        first, width = BLOCK_SUBCARRIERS * self.first_block, self.dmrs.shape[2]
        if y.shape == (antennas, SLOT_SYMBOLS, width):
            return y
        whole_blocks = y.ndim == 3 and y.shape[2] % BLOCK_SUBCARRIERS == 0
        if whole_blocks and y.shape[:2] == (antennas, SLOT_SYMBOLS) and y.shape[2] >= first + width:
            return np.ascontiguousarray(y[..., first : first + width])
        raise ValueError(
            f"y has shape {y.shape}; expected ({antennas}, {SLOT_SYMBOLS}, {width}): antennas, "
            "symbols and the subcarriers that the users span, or else the carrier's resource "
            f"blocks from 0 to at least {(first + width) // BLOCK_SUBCARRIERS - 1}"
        )


def _meet(a: slice, b: slice) -> bool:
    return bool(a.start < b.stop and b.start < a.stop)


def _fft_size(given: int | None, width: int) -> int:
    if given is None:
        return max(1 << int(width / _MOST_FILLED).bit_length(), _LEAST_FFT)
    if check.integer("fft_size", given, width, MAX_FFT_SIZE) % _LEAST_FFT:
        raise ValueError(f"fft_size is {given}; expected a multiple of {_LEAST_FFT}")
    return int(given)


def _checked(users: Sequence[Pusch]) -> tuple[Pusch, ...]:
    if not (isinstance(users, Sequence) and users and all(isinstance(x, Pusch) for x in users)):
        raise ValueError(f"users is a {type(users).__name__}; expected a list of one Pusch or more")
    for j, second in enumerate(users):
        for i, first in enumerate(users[:j]):
            blocks = (
                slice(x.first_block, x.first_block + x.resource_blocks) for x in (first, second)
            )
            shared = set(first.dmrs_ports) & set(second.dmrs_ports)
            sequences = {(x.dmrs_type, x.dmrs_id, x.n_scid, x.slot) for x in (first, second)}
            together = set(first.dmrs_symbols) & set(second.dmrs_symbols)
            if shared and together and len(sequences) == 1 and _meet(*blocks):
                raise ValueError(
                    f"users {i} and {j} overlap, and send the same DMRS on port {min(shared)}; "
                    "give them different dmrs_ports, or another dmrs_id or n_scid"
                )
    return tuple(users)
