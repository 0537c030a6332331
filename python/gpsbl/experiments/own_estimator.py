"""The user's own estimator in a sweep: a function from (y, pilots) to a channel."""

import inspect
import math
import pickle
import sys
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from gpsbl.checks import Array
from gpsbl.estimators import Estimate
from gpsbl.experiments.user_code import Function, described, packed
from gpsbl.model import Scenario

# The facts about the receiver that every method is told, and a function too if it names them.
_TOLD = ("taps", "array", "combiner", "adc_bits")
_PYTHON = "{}.{}".format(*sys.version_info)


def name_of(function: Function) -> str:
    """Return what the table and the legend call a function that was given without a name."""
    while isinstance(function, partial):
        function = function.func
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def options_of(name: str, function: Function) -> tuple[str, ...]:
    """Return the names of the function's parameters after y and pilots."""
    try:
        signature = inspect.signature(function)
    except ValueError:  # Compiled functions may have none.
        return ()
    try:
        taken = signature.bind_partial("y", "pilots").arguments
    except TypeError:
        raise ValueError(f"{name} takes {signature}; expected (y, pilots)") from None
    return tuple(
        key
        for key, parameter in signature.parameters.items()
        if key not in taken
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    )


class OwnEstimator:
    """Calls the function and checks its answers. A pickled copy needs none of the user's files."""

    def __init__(self, name: str, function: Function) -> None:
        self.options, self._function, self._python = options_of(name, function), function, _PYTHON

    @cached_property
    def packed(self) -> bytes:
        """The function as the workers get it. Ask for it before a call can change its values."""
        try:
            return packed(self._function)
        except Exception as error:
            raise ValueError(
                f"it cannot be sent to the workers ({error}); make such an object inside the "
                "function, or in a helper under functools.cache"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        return {"options": self.options, "_python": self._python, "packed": self.packed}

    def on(
        self, scenario: Scenario, settings: Mapping[str, Any], known_noise: bool
    ) -> Callable[[Array], Estimate]:
        """Return what estimates a scenario's frames."""
        given = {name: getattr(scenario, name) for name in _TOLD}
        given |= {"noise_var": scenario.noise_var} if known_noise else {}
        options = {k: v for k, v in {**given, **settings}.items() if k in self.options}
        function = vars(self).get("_function") or self._unpacked()
        return partial(_estimate, partial(function, **options), scenario)

    def _unpacked(self) -> Function:
        if self._python != _PYTHON:
            raise ValueError(f"a worker has Python {_PYTHON}, but its code needs {self._python}")
        try:
            return pickle.loads(self.packed)
        except Exception as error:
            raise ValueError(f"a worker cannot load it: {described(error)}") from None


def _estimate(function: Function, scenario: Scenario, y: Array) -> Estimate:
    try:
        answer = function(y, scenario.grid or scenario.pilots.copy())
    except (Exception, SystemExit) as error:
        raise ValueError(f"it raised {described(error)}{_advice(error, scenario)}") from error
    channel = _checked(answer.channel if isinstance(answer, Estimate) else answer, scenario)
    if isinstance(answer, Estimate):
        return answer
    return Estimate(channel=channel, noise_var=math.nan, error_var=np.zeros(scenario.users))


def _advice(error: BaseException, scenario: Scenario) -> str:
    if isinstance(error, TypeError) and "required" in str(error):
        if "'noise_var'" in str(error):
            return "; set known_noise=true, or a noise_var to assume"
        return "; give it a default, or a value as in FUNCTION:NAME=VALUE"
    if scenario.grid:
        return "; on OFDM, pilots is an OfdmGrid with the values in pilots.pilots"
    return ""


def _checked(answer: Any, scenario: Scenario) -> Array:
    axes = {"antennas": scenario.antennas, "users": scenario.users}
    if scenario.grid:
        axes["subcarriers"] = len(scenario.grid.subcarriers)
    elif scenario.taps > 1:
        axes["taps"] = scenario.taps
    expected = f"expected a channel of shape {(*axes.values(),)}: {', '.join(axes)}"
    try:
        channel = None if answer is None else np.asarray(answer).astype(np.complex128)
    except (TypeError, ValueError, RuntimeError):
        channel = None
    if channel is None:
        kind = "None" if answer is None else f"a {type(answer).__name__}"
        raise ValueError(f"it returned {kind}; {expected}")
    if channel.shape != (*axes.values(),):
        raise ValueError(f"it returned shape {channel.shape}; {expected}")
    if not np.isfinite(channel).all():
        raise ValueError("it returned NaN or Inf; expected a finite channel")
    return channel
