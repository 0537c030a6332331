"""Sionna's resource grids and antenna panels, as an `OfdmGrid` and an `AntennaArray`."""

from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.model import AntennaArray
from gpsbl.model.ofdm import OfdmGrid

# Simulations in the frequency domain often leave the cyclic prefix at 0, though their channels have
# delays. These are then looked for as if the prefix were NR's, which is this share of the FFT.
_USUAL_PREFIX = 9 / 128


def as_numpy(tensor: Any) -> Array:
    """Return a PyTorch tensor from any device, or anything else that holds numbers, as an array."""
    return tensor.numpy(force=True) if hasattr(tensor, "detach") else np.asarray(tensor)


class ResourceLayout:
    """Where a `ResourceGrid` has its pilots. Each stream of each transmitter is a user.

    Attributes:
        streams: (num_tx, num_streams_per_tx).
        shape: (num_ofdm_symbols, fft_size).
        grid: The pilots of the symbols that have any.
        starts: Where the FFT window of every symbol begins, counted as `grid.starts`.
        data_on_pilots: Whether a stream sends data where another has a pilot.
    """

    def __init__(self, resource_grid: Any) -> None:
        if not hasattr(resource_grid, "pilot_pattern"):
            raise ValueError(
                f"resource_grid is a {type(resource_grid).__name__}; expected Sionna's ResourceGrid"
            )
        pattern, size = resource_grid.pilot_pattern, int(resource_grid.fft_size)
        mask = as_numpy(pattern.mask).astype(bool)
        self.streams, self.shape = mask.shape[:2], (mask.shape[2], size)
        mask = mask.reshape(-1, *mask.shape[2:])
        pilots = np.zeros(mask.shape, np.complex128)
        pilots[mask] = as_numpy(pattern.pilots).ravel()
        if not pilots.any():
            raise ValueError("resource_grid has no pilots; give it a pilot_pattern")
        self.data_on_pilots = bool((pilots.any(axis=0) & ~mask.all(axis=0)).any())
        self._symbols = np.flatnonzero(pilots.any(axis=(0, 2)))
        self._bins = np.asarray(resource_grid.effective_subcarrier_ind)
        prefix = int(resource_grid.cyclic_prefix_length)
        self.starts = prefix + (size + prefix) * np.arange(mask.shape[1])
        self.grid = OfdmGrid(
            size,
            self._bins - size // 2,
            pilots[:, self._symbols],
            prefix or round(_USUAL_PREFIX * size),
            self.starts[self._symbols],
        )

    def pilot_symbols(self, y: Array) -> Array:
        """Return the (..., S, F) of (..., num_ofdm_symbols, fft_size) that `grid` describes."""
        return y[..., self._symbols, :][..., self._bins]


def panel_positions(panel: Any) -> AntennaArray:
    """Return a `PanelArray` or an `AntennaArray` of Sionna's TR 38.901 models, in its order."""
    # Sionna's x is ahead and its y to the left, in metres. Its spacings are in wavelengths.
    ahead, left, up = as_numpy(panel.ant_pos).astype(float).T
    extent = (
        (panel.num_cols - 1) * float(panel.panel_horizontal_spacing)
        + (panel.num_rows - 1) * float(panel.panel_vertical_spacing)
        + (panel.num_cols_per_panel - 1) * float(panel.element_horizontal_spacing)
        + (panel.num_rows_per_panel - 1) * float(panel.element_vertical_spacing)
    )
    wavelength = (np.ptp(left) + np.ptp(up)) / extent if extent else 1.0
    second = ~np.isin(np.arange(len(up)), as_numpy(panel.ant_ind_pol1))
    # Rounding undoes that of single precision, so that a regular panel is seen to be one.
    positions = np.round(np.column_stack([-left, ahead, up]) / wavelength, 5)
    return AntennaArray(positions, second.astype(int))
