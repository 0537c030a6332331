"""The filters that a tracker keeps, as the plain arrays that `kernels.steady_ofdm` takes."""

import math
from functools import lru_cache

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.ofdm_operator import GridOperator
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.lanes import WIDE, aligned
from gpsbl.estimators.kernels.steady_ofdm import BAND, Filters, Room
from gpsbl.estimators.priors.angle_delay import BeamFilter
from gpsbl.estimators.priors.beams import Beams

_SINGLE = np.dtype(np.complex64)
# A matrix that gives so many subcarriers of a channel stays in the cache for all antennas.
_STRETCH = 9 * WIDE


class _Shelf:
    """Matrices that will lie in one array, each once. Rows are padded to a multiple of `step`."""

    def __init__(self, dtype: type, step: int) -> None:
        self._dtype, self._step = dtype, step
        self._matrices: list[Array] = []
        self._numbers: dict[tuple[int, ...], int] = {}
        self.shapes: list[tuple[int, int, int, int]] = []
        self._size = 0

    def __call__(self, matrix: Array) -> int:
        """Add a matrix, and return its number."""
        key = matrix.ctypes.data, *matrix.shape, *matrix.strides
        if key not in self._numbers:
            self._numbers[key], (rows, columns) = len(self._matrices), matrix.shape
            stride = _rounded(columns, self._step)
            self._matrices.append(matrix)
            self.shapes.append((self._size, rows, columns, stride))
            self._size += _rounded(rows * stride)
        return self._numbers[key]

    def joined(self) -> Array:
        numbers = aligned(self._size // WIDE, np.empty(0, self._dtype)).ravel()
        for matrix, (offset, rows, columns, stride) in zip(
            self._matrices, self.shapes, strict=True
        ):
            numbers[offset : offset + rows * stride].reshape(rows, stride)[:, :columns] = matrix
        return numbers


def packed(filters: list[BeamFilter], pilots: GridOperator) -> Filters:
    """Return the filters of all bands."""
    shelf, inverses = _Shelf(np.complex64, WIDE // 2), _Shelf(np.float32, 1)
    firsts = np.cumsum([0, *(len(group.tones) for group in pilots.groups)]).tolist()
    bands, modes, tones = [], 0, len(pilots.bins)
    systems: list[tuple[int, int, int]] = []
    users: list[tuple[int, int]] = []

    def offset(part: Array) -> int:
        return inverses.shapes[inverses(part.reshape(-1, part.shape[2]))][0]

    for one in filters:
        band, first_system, first_user = one.profile.band, len(systems), len(users)
        for _, part in one.joint_parts:
            inverse, copies = part.inverse, len(one.beams.members)
            inverse = np.tile(inverse, copies) if copies > 1 else inverse
            imaginary = offset(inverse.imag) if np.iscomplexobj(inverse) else -1
            systems.append((len(inverse), offset(inverse.real), imaginary))
        for user, outputs in zip(band.group.users, one.outputs, strict=True):
            for n in range(0, outputs.shape[1], _STRETCH):
                own = shelf(outputs[:, n : n + _STRETCH])
                users.append((user * tones + band.tones.start + n, own))
        ranges = first_system, len(systems), first_user, len(users)
        bands.append(
            (firsts[band.number] + band.rows.start, modes, *ranges, *map(shelf, _matrices(one)))
        )
        modes += _rounded(len(one.profile.modes))
    rest = np.array(shelf.shapes), np.array(systems), inverses.joined(), np.array(users)
    return Filters(np.array(bands, BAND), shelf.joined(), *rest)


def _matrices(one: BeamFilter) -> tuple[Array, ...]:
    """Return a band's matrices, in the order of `BAND`."""
    common, parts = one.profile, [part for _, part in one.joint_parts]
    whitening = np.hstack([own for own, _ in one.joint_parts])
    beliefs = np.repeat([part.belief for part in parts], [len(part.inverse) for part in parts])
    variances = np.concatenate([part.profile.modes for part in parts]) + common.noise_var
    removed = beliefs[:, None] * whitening.conj().T
    passed = whitening * (common.noise_var / variances) @ removed + np.diag(common.gains)
    to_beams, from_beams = _beam_matrices(one.beams, one.gains)
    by_beam = np.tile(1 / one.levels, len(one.beams.members)) * len(to_beams) / len(from_beams)
    return (
        *common.bases(_SINGLE),
        np.array([common.gains, 1 / (common.modes + common.noise_var)]),
        whitening,
        to_beams,
        from_beams,
        passed,
        removed,
        -1 / variances[None],
        by_beam[None] / common.noise_var,
    )


@lru_cache(2)
def _plain_beams(beams: Beams) -> tuple[Array, Array]:
    """Return the (M, beams) and the (beams, M), with the polarisations' beams side by side."""
    antennas, copies = beams.members.size, len(beams.members)
    to_beams = np.hstack(list(beams.analyse(np.eye(antennas, dtype=_SINGLE))))
    units = np.eye(to_beams.shape[1], dtype=_SINGLE).reshape(-1, copies, len(beams.pool))
    return to_beams, beams.synthesise(units.swapaxes(0, 1)).T


def _beam_matrices(beams: Beams, gains: Gains | None) -> tuple[Array, Array]:
    """Return the same behind the chains' gains."""
    to_beams, from_beams = _plain_beams(beams)
    if gains is None:
        return to_beams, from_beams
    chains = np.argsort(gains.order)
    return to_beams[chains] / gains.values[:, None], from_beams[:, chains] * gains.values


def room_for(
    filters: Filters, pilots: GridOperator, antennas: int, points: int, last: Room | None
) -> Room:
    """Return the buffers for those filters, and for a waveform of so many points a symbol.

    Those that do not depend on the filters are made once, and then taken from the `last` room.
    """
    (users, symbols, tones), bands = pilots.pilots.shape, filters.bands
    most = _rounded(int(filters.shapes[bands["whitening"], 1:3].max()))
    beams = int(filters.shapes[bands["to_beams"], 2].max())
    own = {
        "coordinates": _empty(antennas, int(bands["mode"][-1]) + most),
        "rows": _empty(3, antennas, most),
        "beams": _empty(3, most * beams),
        "antennas": _empty(most, antennas),
        "figures": np.empty((len(bands), 2)),
    }
    if last:
        return last._replace(**own)
    return Room(
        channel=_empty(antennas, users * tones),
        frames=_empty(3, antennas, symbols * tones),
        values=_empty(2, antennas, sum(len(group.tones) for group in pilots.groups)),
        waves=_empty(2, WIDE * symbols, points),
        work=np.zeros((3, symbols * points), np.float32),
        sums=np.zeros((antennas, 4, 2)),
        gains=np.empty(antennas, complex),
        left=np.empty(antennas),
        **own,
    )


def _empty(*shape: int) -> Array:
    """Return room for complex numbers in single precision, which begins with a cache line."""
    size = math.prod(shape)
    return aligned(-(-size // WIDE), np.empty(0, _SINGLE)).ravel()[:size].reshape(shape)


def _rounded(size: int, step: int = WIDE) -> int:
    return -(-size // step) * step
