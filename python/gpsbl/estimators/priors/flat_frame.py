"""An OFDM frame that is one waveform along a few paths: one user in a flat channel.

If that waveform has a nearly constant envelope, as a Zadoff–Chu symbol has, an amplifier hardly
distorts it. It only gives each antenna a gain that depends on the antenna's level, which a PDP
cannot tell from the channel. The paths can, as on a single carrier: such gains add intermodulation
products between them, in other directions.
"""

from typing import NamedTuple

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators.core.messages import Message
from gpsbl.estimators.impairments.gains import Gains
from gpsbl.estimators.kernels.matmul import product
from gpsbl.estimators.priors.delay_posterior import Posterior
from gpsbl.estimators.priors.plane_waves import Measurement, PathFit, PathSet, seen_in
from gpsbl.estimators.priors.specular import PathSearch
from gpsbl.model.antenna_array import layout_of

# One waveform must hold this share of the frame's signal, and the paths this share of that.
_DOMINANT, _IN_PATHS = 0.97, 0.9
# The search is first told of noise at this share of the signal, and then of so many times what the
# paths have left. Intermodulation products stay below the threshold, and a lone weak path does not.
_FIRST_NOISE, _MARGIN, _PASSES = 0.1, 3.0, 3
_MOST_PATHS = 8


class FlatFrame(NamedTuple):
    """The frame is `tap`·`shape`.

    Attributes:
        shape: (S, F), of unit energy.
        tap: (M,), the message along that.
        paths: (M,), the part of it that is in paths.
        tangents: (M, count), the ways in which that can change with the paths' unknowns.
        level: The power of the rest, over the noise.
    """

    shape: Array
    tap: Array
    paths: Array
    tangents: Array
    level: float

    def off_paths(self, columns: Array, scale: Array) -> Array:
        """Return what no change of the paths explains, if the antennas see them times `scale`."""
        basis = np.linalg.qr(self.tangents * scale[:, None])[0]
        return (columns - basis @ (basis.conj().T @ columns)) / self.level**0.5


def flat_frame(search: PathSearch, posterior: Posterior, gains: Gains | None) -> FlatFrame | None:
    """Return the frame in that form, if it has it."""
    energies = [one.modes.sum() for one in posterior.profiles]
    if max(energies) < _DOMINANT * sum(energies):
        return None
    index, weights = int(np.argmax(energies)), posterior.message.weights
    one, mean = posterior.profiles[index], posterior.means[index]
    gram = product(mean.T.conj(), mean)
    if not np.linalg.norm(gram) > _DOMINANT * gram.trace().real:  # No eigenvalue exceeds that norm.
        return None
    mean = mean.astype(np.complex128)
    values, vectors = np.linalg.eigh(mean.conj().T @ mean)
    if not values[-1] > _DOMINANT * values.sum():
        return None
    tap = posterior.coordinates[index] @ vectors[:, -1]
    gains = gains or Gains.given(np.ones(len(tap)))
    column, weights = gains.remove(tap[:, None]), gains.antenna_weights(weights)
    power, layout, found = float(np.mean(np.abs(column) ** 2)), layout_of(search.array), None
    noise_var = _FIRST_NOISE * power
    for _ in range(_PASSES):
        message = Message(column, np.full(1, max(noise_var, one.noise_var)))
        found = search.prior(message, found, _MOST_PATHS)
        left = float(weights @ np.abs(column - found.mean)[:, 0] ** 2) / weights.sum()
        left /= 1 - found.divergence[0]
        noise_var = _MARGIN * left
    assert found is not None
    if not left < (1 - _IN_PATHS) * power:
        return None
    seen = seen_in(layout, found.paths.directions[0, : found.paths.counts[0]])
    where = PathSet(seen, np.zeros(len(seen)), np.zeros(len(seen), int), found.paths.on_horizon)
    fit = PathFit(Measurement(search.array, column, noise_var), where)
    shape = posterior.frame_of(index, vectors[:, -1].conj())
    paths, tangents = gains.apply(found.mean)[:, 0], gains.apply(fit.spatial_span().T)
    return FlatFrame(shape, tap, paths, tangents, max(left / one.noise_var, 1))
