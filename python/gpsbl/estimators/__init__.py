"""The channel estimators, all behind `Estimator`."""

from gpsbl.estimators.core.ofdm_result import WidebandEstimate
from gpsbl.estimators.core.paths import PropagationPath
from gpsbl.estimators.core.report import Report
from gpsbl.estimators.core.result import Distortion, Estimate
from gpsbl.estimators.core.units import InvalidFrameError
from gpsbl.estimators.core.user import User
from gpsbl.estimators.estimator import Estimator, estimate
from gpsbl.estimators.methods import METHODS
from gpsbl.estimators.stack import Estimates

__all__ = [
    "METHODS",
    "Distortion",
    "Estimate",
    "Estimates",
    "Estimator",
    "InvalidFrameError",
    "PropagationPath",
    "Report",
    "User",
    "WidebandEstimate",
    "estimate",
]
