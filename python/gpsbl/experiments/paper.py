"""The eight figures of Arjas and Atzeni (arXiv 2506.03775), as sweeps."""

from typing import Any

from gpsbl.experiments.sweep import Sweep

NONLINEAR = ("nl-e-sbl", "nl-m-e-sbl")
LINEAR_SBL = ("e-sbl", "m-e-sbl")
LINEAR = (*LINEAR_SBL, "ls", "lmmse", "blmmse")
ONE_BIT = ("blmmse", "nml")

# Name: title, the varied setting, its values, the baselines, and the fixed settings.
_FIGURES: dict[str, tuple[str, str, str, tuple[str, ...], dict[str, Any]]] = {
    "pseudo_inputs": ("Pseudo-inputs", "pseudo_inputs", "5,10,25:150:25", (), {}),
    "snr": ("SNR", "snr_db", "-10:30:5", LINEAR, {}),
    "pilot_length": ("Pilot length", "pilot_length", "5:101:16", LINEAR, {}),
    "antennas": ("Antennas", "antennas", "16,32,64,96,128,192,256", LINEAR, {}),
    "paths": ("Paths", "paths", "1:10:1", LINEAR, {}),
    "alpha": ("Amplifier distortion", "alpha", "0:1:0.1", LINEAR, {}),
    "hybrid": ("Hybrid beamforming", "snr_db", "-10:30:5", LINEAR, {"rf_chains": 96}),
    "one_bit": ("1-bit ADCs", "snr_db", "-20:20:5", ONE_BIT, {"adc_bits": 1}),
}
FIGURES = tuple(_FIGURES)


def figure_sweep(name: str, trials: int, seed: int = 0) -> Sweep:
    """Return one figure's sweep: the default scenario and hyperparameters, noise level known."""
    title, axis, values, baselines, settings = _FIGURES[name]
    return Sweep(
        title=title,
        vary={axis: values},
        methods=NONLINEAR + baselines,
        settings={"known_noise": True} | settings,
        trials=trials,
        seed=seed,
    )
