"""`gridless` inside a link of NVIDIA's Sionna 2. This imports neither Sionna nor PyTorch."""

from gpsbl.sionna.estimator import GridlessChannelEstimator

__all__ = ["GridlessChannelEstimator"]
