"""What the pictures share. A method keeps its colour and marker in all of them."""

from typing import Any

TRUTH: dict[str, Any] = {"color": "0.8", "linewidth": 5, "label": "true"}
LEGEND: dict[str, Any] = {"loc": "upper center", "fontsize": "x-small", "columnspacing": 1}
POWER_LABEL = "Relative power (dB)"
# Matplotlib has so many colours for lines.
MAX_USERS = 10

_METHODS = {
    "ls": ("LS", "#8c8c8c", "x"),
    "lmmse": ("LMMSE", "#8c564b", "+"),
    "blmmse": ("BLMMSE", "#222222", "d"),
    "nml": ("near-ML", "#cc79a7", "*"),
    "e-sbl": ("E-SBL", "#e69f00", "^"),
    "m-e-sbl": ("M-E-SBL", "#56b4e9", "v"),
    "nl-e-sbl": ("NL-E-SBL", "#d62728", "o"),
    "nl-m-e-sbl": ("NL-M-E-SBL", "#0057b8", "s"),
    "gridless": ("gridless", "#009e73", "D"),
    "bound": ("Cramér–Rao bound", "#000000", ""),
}


def method_style(method: str) -> tuple[str, str, str]:
    """Return a method's printed name, colour and marker."""
    return _METHODS.get(method, (method, "#9467bd", "p"))
