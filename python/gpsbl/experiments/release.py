"""What a release makes of a sweep's settings, which is needed to read its journal later.

A journal numbers its cases, and the numbers depend on which settings reach which method. Both that
and the scenario's fields grow from release to release.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from gpsbl import __version__
from gpsbl.experiments.notation import format_value, parse_method, parse_value
from gpsbl.experiments.sweep import SCENARIO_DEFAULTS, Sweep, settings_in
from gpsbl.files.text import printable


@dataclass(frozen=True)
class Release:
    """A release of gr-gpsbl, as far as a sweep depends on it.

    Attributes:
        version: Such as "0.1.0".
        defaults: The fields of its `Scenario`, and their defaults.
        takes: For each method, the settings outside the scenario that have an effect on it.
    """

    version: str
    defaults: Mapping[str, Any]
    takes: Mapping[str, Sequence[str]]

    @classmethod
    def running(cls, sweep: Sweep) -> "Release":
        """Return this release, for the methods of a sweep."""
        methods = [parse_method(text)[0] for text in sweep.methods]
        takes = {name: settings_in(sweep, name) for name in methods}
        return cls(__version__, SCENARIO_DEFAULTS, takes)

    @classmethod
    def from_header(cls, header: Mapping[str, Any]) -> "Release":
        """Return the release that wrote a journal. A damaged header raises ValueError."""
        match {"defaults": _FIRST_DEFAULTS, "takes": _FIRST_TAKES, **header}:
            case {"release": str(version), "defaults": dict(defaults), "takes": dict(takes)} if all(
                isinstance(names, list) and all(isinstance(name, str) for name in names)
                for names in takes.values()
            ):
                parsed = {name: parse_value(value) for name, value in defaults.items()}
                return cls(printable(version, 40), parsed, takes)
        raise ValueError("its release, defaults or takes is damaged")

    def header(self) -> dict[str, Any]:
        """Return the entries of a journal's header that `from_header` reads."""
        defaults = {name: format_value(value) for name, value in self.defaults.items()}
        return {"release": self.version, "defaults": defaults, "takes": self.takes}

    @property
    def is_running(self) -> bool:
        """Whether results computed now may join those of this release."""
        return self.version == __version__


# Release 0.1.0 wrote neither into its journals. These describe it, and never change.
_FIRST_DEFAULTS = {
    "antennas": 128,
    "users": 5,
    "pilot_length": 19,
    "snr_db": 12.0,
    "input_snr_db": None,
    "channels": "multipath",
    "paths": 3,
    "taps": 1,
    "array": "ula",
    "root": 1,
    "shifts": None,
    "amplifier": "cubic",
    "alpha": 1 / 3,
    "backoff_db": 7.0,
    "p1db_db": 2.0,
    "amplifier_sweep": None,
    "spread": 0.0,
    "hardware_seed": 0,
    "rf_chains": None,
    "adc_bits": None,
}
_ANY = ["known_noise", "score", "noise_var"]
_ITERATIVE = [*_ANY, "max_iterations", "tolerance"]
_SBL = [*_ITERATIVE, "solver", "nu", "gamma", "beta", "start_threshold", "cg_steps"]
_NONLINEAR = [*_SBL, "pseudo_inputs", "extent", "signal_var", "inverse_length"]
_FIRST_TAKES = {
    "ls": _ANY,
    "lmmse": _ANY,
    "blmmse": [*_ANY, "cubic"],
    "nml": _ITERATIVE,
    "e-sbl": _SBL,
    "m-e-sbl": _SBL,
    "nl-e-sbl": _NONLINEAR,
    "nl-m-e-sbl": _NONLINEAR,
    "gridless": [*_ANY, "track", "adc_step", "max_iterations", "warmup"],
    "bound": [],
}
