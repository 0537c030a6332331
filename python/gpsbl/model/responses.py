"""OFDM channels from a table of frequency responses, such as a channel sounder records."""

from os import PathLike, fspath
from typing import Any

import numpy as np

from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.files.arrays import open_array, split_variable
from gpsbl.files.limits import MAX_LOADED_VALUES
from gpsbl.files.paths import load_paths
from gpsbl.model.link import Statistics
from gpsbl.model.ofdm import OfdmGrid

_WHAT = "channel file"
# The statistics are the mean over at most so many responses, on so many delays a resolution cell.
_STATISTICS_ROWS, _PROFILE_STEPS = 400, 2
# Delays that are weaker than this share of the strongest are left out of the profile.
_FAINT = 1e-7


def load_wideband(path: str | PathLike[str]) -> Array | tuple[Array, Array]:
    """Return a file's (gains, delays) if it holds either, and otherwise its frequency responses."""
    if split_variable(path)[1] is None and (_holds(path, "gains") or _holds(path, "delays")):
        return load_paths(path)
    stored = open_array(path, _WHAT, ("channels", "channel", "H"), MAX_LOADED_VALUES)
    return np.array(stored[(slice(None),) * len(stored.shape)])


def _holds(path: str | PathLike[str], name: str) -> bool:
    try:
        open_array(f"{fspath(path)}:{name}", _WHAT)
    except (ValueError, OSError):
        return False
    return True


class ResponsePool:
    """Draws different users from a table of frequency responses, on its first `antennas` antennas.

    Args:
        responses: (users, antennas, F), or (users, frames, antennas, F) for moving users, on the
            grid's subcarriers in rising order.
        antennas: M.
        grid: The subcarriers, and how many users a frame needs.

    Attributes:
        run: For how many frames the users stay the same.
    """

    def __init__(self, responses: Any, antennas: int, grid: OfdmGrid) -> None:
        table, used = check.complex_array("channels", responses), len(grid.subcarriers)
        if table.ndim not in (3, 4):
            raise ValueError(
                f"channels has shape {table.shape}; on OFDM, expected frequency responses as "
                f"(users, antennas, {used}) or (users, frames, antennas, {used}), or paths as "
                "`gains` and `delays`"
            )
        if table.shape[-1] != used:
            remedy = f"reorder it, or take a grid such as sounding:4:{table.shape[-1]}"
            if used in table.shape:
                remedy = "reorder it as (users, antennas, subcarriers), with any frames second"
            raise ValueError(
                f"channels has shape {table.shape}, whose last axis must be the grid's {used} "
                f"subcarriers; {remedy}"
            )
        if not np.isfinite(table).all():
            raise ValueError("channels holds NaN or Inf; expected finite responses")
        table = (table[:, None] if table.ndim == 3 else table)[:, :, :antennas]
        heard = table.any(axis=(2, 3)).all(axis=1)
        if table.shape[2] < antennas or heard.sum() < grid.users:
            raise ValueError(
                f"channels holds {heard.sum()} users of {table.shape[2]} antennas; "
                f"expected at least {grid.users} users of {antennas} antennas"
            )
        self._table, self._grid, self.run = table[heard], grid, table.shape[1]

    def draw(self, rng: np.random.Generator, step: float = 0) -> Array:
        """Return the (K, M, F) of new users, as they are `step` frames into their run."""
        return self._table[rng.choice(len(self._table), self._grid.users, replace=False), int(step)]

    def statistics(self, user_delay: float) -> Statistics:
        """Return those of users that are early or late by up to so many samples.

        The power delay profile (PDP) is the periodogram under a Hann window. Without one, the
        band's edges would spread each path over all delays.
        """
        grid, rows = self._grid, self._table.reshape(-1, *self._table.shape[2:])
        rows = rows[:: -(-len(rows) // _STATISTICS_ROWS)]
        rows = rows / np.linalg.norm(rows, axis=(1, 2), keepdims=True)
        covariance = sum(row @ row.conj().T for row in rows) * (rows.shape[1] / len(rows))
        bins = (grid.subcarriers - grid.subcarriers[0]).astype(int)
        span = int(bins[-1]) + 1
        spectrum = np.zeros((rows.shape[1], _PROFILE_STEPS * span), np.complex128)
        window, powers = np.hanning(span + 2)[bins + 1], np.zeros(spectrum.shape[1])
        for row in rows:
            spectrum[:, bins] = row * window
            powers += np.sum(np.abs(np.fft.ifft(spectrum)) ** 2, axis=0)
        delays = np.fft.fftfreq(len(powers)) * grid.fft_size
        shifts = np.flatnonzero(np.abs(delays) <= user_delay)
        powers = np.sum([np.roll(powers, shift) for shift in shifts], axis=0)
        kept = np.flatnonzero(powers > _FAINT * powers.max())
        kept = kept[np.argsort(delays[kept])]
        return Statistics((delays[kept], powers[kept] / powers[kept].sum()), covariance)
