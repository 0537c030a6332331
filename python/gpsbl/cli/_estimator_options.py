"""The estimator's settings, from the flags of `estimate` and `dashboard`."""

from collections.abc import Mapping
from typing import Any

from gpsbl import checks as check
from gpsbl.cli._array_option import parse_array
from gpsbl.estimators.estimator import SHARED_OPTIONS
from gpsbl.estimators.methods import method_options
from gpsbl.files.arrays import load_matrix


def estimator_options(
    channels: int,
    stated: Mapping[str, Any],
    flags: dict[str, Any],
    settings: tuple[str, ...],
    ofdm: bool,
) -> dict[str, Any]:
    """Return the estimator's settings: those `stated` by a recording, and the flags over them."""
    from gpsbl.experiments.notation import parse_value
    from gpsbl.receiver.calibration import as_calibration

    options = {name: value for name, value in flags.items() if value is not None}
    if "array" in options:
        options["array"] = parse_array(options["array"])
    if "combiner" in options:
        options["combiner"] = load_matrix(options["combiner"], "combiner", "(antennas, RF chains)")
    own = method_options(options["method"], ofdm)
    offered = (*own, "paths") if options["method"] == "gridless" else own
    for name in ("track", "round_limit", "paths"):
        if options.get(name) and name not in offered:
            where = f"method {options['method']!r}{' on OFDM' * ofdm}"
            raise ValueError(f"--{name.replace('_', '-')} is not an option of {where}")
    for setting in settings:
        name, equals, value = setting.partition("=")
        if not equals:
            raise ValueError(f"--option is {setting!r}; expected NAME=VALUE")
        known = dict.fromkeys((*own, *SHARED_OPTIONS))
        name = check.choice(f"an --option of {options['method']}", name.replace("-", "_"), known)
        options[name] = parse_value(value)
    if options.get("gains") is not None:
        options["gains"] = as_calibration(options["gains"], channels).gains
    options = {**stated, **options}
    combiner = options.get("combiner")
    if combiner is None:
        return options | {"antennas": channels}
    shape = check.matrix("combiner", combiner, "(antennas, RF chains)").shape
    if shape[1] != channels:
        raise ValueError(
            f"the combiner has shape {shape}; expected one column for each of the recording's "
            f"{channels} channels"
        )
    return options | {"antennas": shape[0]}
