"""Angular spectra for a vector display."""

from typing import Any

import numpy as np

from gnuradio.gpsbl._channel_shape import channel_shape
from gnuradio.gpsbl._view import ViewBlock
from gnuradio.gpsbl.base import vector
from gpsbl import OfdmGrid
from gpsbl import checks as check
from gpsbl.checks import Array
from gpsbl.streaming.directions import Directions
from gpsbl.streaming.spectrum import Spectrum

FLOOR_DB = -300


class spectrum_view(ViewBlock):
    """Turns channels into one user's power in dB, at `points` values of cos(angle) in [−1, 1).

    A single path of unit gain peaks at 0 dB. Taps are summed, and so are a planar array's rows.
    Any array but a line or rectangle at half a wavelength gets azimuths in [−180°, 180°) instead,
    on the horizon and without a taper.

    Args:
        antennas: M.
        users: K.
        taps: Delay taps per user.
        array: "ula", (rows, cols), or an `AntennaArray` or its text.
        user: Which user, counted from 0.
        points: The length of an output item, at least the antennas in a row.
        taper: Apply a Hann window, which lowers the side lobes and doubles a peak's width.
        grid: For OFDM channels (M, K, F); it then tells K. Subcarriers are averaged.
        degrees: Take even steps of the angle for any array: in [−90°, 90°) if it cannot tell ahead
            from behind, and else in [−180°, 180°).
    """

    def __init__(
        self,
        antennas: int = 128,
        users: int = 5,
        *,
        taps: int = 1,
        array: Any = "ula",
        user: int = 0,
        points: int = 512,
        taper: bool = True,
        grid: OfdmGrid | None = None,
        degrees: bool = False,
    ) -> None:
        spectrum = Spectrum(array, antennas, points, taper)
        sizes = channel_shape(antennas, users, taps, grid)
        super().__init__([vector(*sizes)], [vector(len(spectrum.axis), dtype=np.float32)])
        self._sizes, self._points = sizes, len(spectrum.axis)
        self._spectrum: Spectrum | Directions = spectrum
        if degrees and (directions := Directions(array, antennas, taper, points)).in_degrees:
            self._spectrum = directions
        self._weight = 1 / sizes[2] if grid else 1
        self.set_user(user)

    def set_user(self, user: int) -> None:
        """Show another user."""
        self._user = check.integer("user", user, 0, self._sizes[1] - 1)

    def view(self, items: Array) -> list[Array]:
        channels = items.reshape(-1, *self._sizes)[:, :, self._user]
        power = self._spectrum(channels.swapaxes(0, 1))[: self._points].sum(axis=2) * self._weight
        return [10 * np.log10(power.T + 10 ** (FLOOR_DB / 10))]
