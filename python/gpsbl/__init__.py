"""Channel estimation for large antenna arrays behind nonlinear hardware.

The model is y = g(H @ pilots) + noise, with y of shape (M, N), H of shape (M, K), pilots of shape
(K, N), and an unknown g that acts on each sample. `estimate` finds H and g from a frame or a batch;
`Estimator` sets up once for a stream of frames; `Scenario` simulates frames. A tracking
`Estimator` can `predict` H, and `precoder` turns it into weights for the downlink.
"""

from gpsbl import _moved, _private_packages  # noqa: F401
from gpsbl.estimators import METHODS, Estimate, Estimates, Estimator, InvalidFrameError, estimate
from gpsbl.model import AntennaArray, Scenario, nmse, zadoff_chu
from gpsbl.model.grids import nr_srs, sounding_grid, wifi_ltf
from gpsbl.model.ofdm import OfdmGrid
from gpsbl.precoding import precoder, reciprocity_calibration

__version__ = "0.3.0"

__all__ = [
    "METHODS",
    "AntennaArray",
    "Estimate",
    "Estimates",
    "Estimator",
    "InvalidFrameError",
    "OfdmGrid",
    "Scenario",
    "estimate",
    "nmse",
    "nr_srs",
    "precoder",
    "reciprocity_calibration",
    "sounding_grid",
    "wifi_ltf",
    "zadoff_chu",
]
