"""The channel estimator with Sionna's call and shapes."""

import sys
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators import Estimator, InvalidFrameError
from gpsbl.sionna.layout import ResourceLayout, as_numpy, panel_positions

# Estimators are kept for so many noise levels.
_KEPT = 8


class GridlessChannelEstimator:
    """Takes the place of Sionna's `LSChannelEstimator`: `h_hat, err_var = estimator(y, no)`.

    It is told no channel statistics. Each example and receiver is estimated by itself, on the CPU,
    and no gradient passes through.

    Args:
        resource_grid: Sionna's `ResourceGrid`, with any pilot pattern.
        array: The receiver's `PanelArray` or `AntennaArray` of Sionna, or what `Estimator` takes.
        **options: Those of `Estimator`, but for `track` and `noise_var`.
    """

    def __init__(self, resource_grid: Any, array: Any = "ula", **options: Any) -> None:
        if options.get("track"):
            raise ValueError("track is set, but the examples of a batch have different users")
        if "noise_var" in options:
            raise ValueError("noise_var is set, but each call brings its own as `no`")
        self._layout = ResourceLayout(resource_grid)
        array = panel_positions(array) if hasattr(array, "ant_pos") else array
        build = partial(Estimator, self._layout.grid, array=array, **options)
        self._estimator = lru_cache(_KEPT)(build)

    def __call__(self, y: Any, no: Any = None) -> tuple[Any, Any]:
        """Return the channel on the whole resource grid, and its error variance.

        Args:
            y: (batch_size, num_rx, num_rx_ant, num_ofdm_symbols, fft_size), a tensor or an array.
            no: The noise variance, (batch_size, num_rx, num_rx_ant) or only the first axes of
                that. It is learned where it is None, 0 or unequal among the antennas, and if one
                stream's data fall on another's pilots.

        Returns:
            h_hat and err_var, both (batch_size, num_rx, num_rx_ant, num_tx, num_streams_per_tx,
            num_ofdm_symbols, num_effective_subcarriers), with the type, precision and device of y.
        """
        if not hasattr(y, "detach"):
            return self._of_arrays(y, no)
        # Inside torch.compile, the compiler would otherwise trace the NumPy code.
        call: Callable[..., Any] = sys.modules["torch"].compiler.disable(self._of_tensors)
        return call(y, no)

    def _of_tensors(self, y: Any, no: Any) -> tuple[Any, Any]:
        h_hat, err_var = map(sys.modules["torch"].from_numpy, self._of_arrays(y, no))
        return h_hat.to(y.device), err_var.to(y.device)

    def _of_arrays(self, y: Any, no: Any) -> tuple[Array, Array]:
        layout, y = self._layout, as_numpy(y)
        if y.ndim != 5 or y.shape[3:] != layout.shape:
            raise ValueError(
                f"y has shape {y.shape}; expected (batch_size, num_rx, num_rx_ant, "
                f"{layout.shape[0]}, {layout.shape[1]})"
            )
        levels, frames = _noise_levels(no, y.shape[:3]), layout.pilot_symbols(y)
        shape = (*y.shape[:3], layout.grid.users, len(layout.starts), frames.shape[-1])
        h_hat = np.empty(shape, np.result_type(y, np.complex64))
        err_var = np.empty(shape, h_hat.real.dtype)
        for index in np.ndindex(y.shape[:2]):
            level = None if layout.data_on_pilots else float(levels[index]) or None
            try:
                result = self._estimator(y.shape[2], noise_var=level)(frames[index])
            except InvalidFrameError as error:
                raise InvalidFrameError(f"in y[{index[0]}, {index[1]}], {error}") from None
            h_hat[index] = result.channel_at(layout.starts)
            err_var[index] = result.error_var_at(layout.starts)[..., None]
        shape = (*shape[:3], *layout.streams, *shape[4:])
        return h_hat.reshape(shape), err_var.reshape(shape)


def _noise_levels(no: Any, shape: tuple[int, ...]) -> Array:
    """Return each example's and receiver's noise variance, or 0 if it is to be learned."""
    levels = as_numpy(0.0 if no is None else no).astype(float)
    if levels.ndim > 3 or any(n not in (1, m) for n, m in zip(levels.shape, shape, strict=False)):
        raise ValueError(f"no has shape {levels.shape}; expected {shape} or its first axes")
    if not (np.isfinite(levels) & (levels >= 0)).all():
        raise ValueError("no is negative, NaN or Inf; expected a noise variance")
    levels = np.broadcast_to(levels.reshape(levels.shape + (1,) * (3 - levels.ndim)), shape)
    return np.where(np.ptp(levels, axis=2) == 0, levels[..., 0], 0)
