"""Monte Carlo sweeps, the paper's figures and the benchmark."""

from gpsbl.experiments.runner import run_sweep
from gpsbl.experiments.summary import Result
from gpsbl.experiments.sweep import Sweep
from gpsbl.experiments.sweep_file import load_sweep

__all__ = ["Result", "Sweep", "load_sweep", "run_sweep"]
