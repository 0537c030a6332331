"""What a sweep is: settings to vary, settings to hold, and methods to compare."""

import dataclasses
import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gpsbl import checks as check
from gpsbl.estimators.methods import METHODS, method_options
from gpsbl.experiments import notation
from gpsbl.experiments.own_estimator import name_of, options_of
from gpsbl.experiments.user_code import Function, find_function
from gpsbl.files.limits import check_size
from gpsbl.model import Scenario

BOUND = "bound"
MAX_ESTIMATES = 10_000_000
SCENARIO_DEFAULTS = {item.name: item.default for item in dataclasses.fields(Scenario)}
# How an estimator is run and scored. These can be set and varied like any other setting.
TRIAL_DEFAULTS: dict[str, Any] = {
    "known_noise": False,
    "score": "scaled",
    "warmup": 50,
    "ahead": None,
    "precoder": "zf",
    "downlink_snr_db": 20.0,
    "resource_blocks": 24,
    "mcs": 14,
    "mcs_table": 1,
    "rounds": None,
}
SUM_RATE = "sum_rate"
SLOT_SCORES = ("bler", "ber", "evm")
# The scores that are no NMSE, and the settings that only they heed.
FIGURES = {
    SUM_RATE: ("precoder", "downlink_snr_db"),
    **dict.fromkeys(SLOT_SCORES, ("resource_blocks", "mcs", "mcs_table", "rounds")),
}
SCORES = ("scaled", "unscaled", *FIGURES)


def settings_of(method: str) -> tuple[str, ...]:
    """Return the settings outside the scenario that have an effect on a method."""
    if method == BOUND:
        return ()
    # A covariance matrix cannot be written as a setting; it comes from the scenario.
    own = [name for name in method_options(method) if name != "channel_cov"]
    scoring = [name for name in TRIAL_DEFAULTS if name != "warmup" or "track" in own]
    return (*scoring, "noise_var", *own)


@dataclass(frozen=True, kw_only=True)
class Sweep:
    """A Monte Carlo study of NMSE. Every method sees the same frames.

    A setting is a field of `Scenario`, an option of a method, or one of `TRIAL_DEFAULTS`. It
    reaches those methods that take it.

    Attributes:
        vary: The values of each setting to vary. Several settings span a grid, and the first is
            the plot's x axis.
        methods: Names from `gpsbl.METHODS`, or "bound" for the Cramér–Rao bound. One method's own
            settings follow its name, as in "gridless:track=true". Your own estimator is a function
            from (y, pilots) to a channel, where pilots is the `OfdmGrid` on OFDM. Give it as
            "module.function", as a callable, or as a pair of a name and a callable. Its further
            parameters are settings. Once made, the sweep holds the names.
        settings: The settings that differ from their defaults and stay fixed.
        trials: The frames at each point.
        seed: Frame i is drawn from the generator seeded with (seed, i), at every point.
        title: The plot's heading.
        folder: Where to look first for the files and modules that settings and methods name.
    """

    vary: Mapping[str, Any]
    methods: Sequence[Any]
    settings: Mapping[str, Any] = field(default_factory=dict)
    trials: int = 200
    seed: int = 0
    title: str = ""
    folder: Path = Path()
    _functions: Mapping[str, Function] = field(default_factory=dict, repr=False, compare=False)

    def __post_init__(self) -> None:
        methods = notation.split(self.methods) if isinstance(self.methods, str) else self.methods
        methods, functions = self._named([methods] if callable(methods) else list(methods))
        parsed = {
            "_functions": functions,
            "vary": {name: notation.parse_values(name, v) for name, v in self.vary.items()},
            "settings": {name: notation.parse_value(v) for name, v in self.settings.items()},
            "methods": tuple(methods),
            "trials": check.integer("trials", self.trials, 1),
            "seed": check.integer("seed", self.seed, 0),
        }
        for name, value in parsed.items():
            object.__setattr__(self, name, value)
        self._check_methods()
        self._check_names()
        self._check_values()

    def points(self) -> list[dict[str, Any]]:
        """Return the varied settings at each point of the grid."""
        grid = itertools.product(*self.vary.values())
        return [dict(zip(self.vary, values, strict=True)) for values in grid]

    @property
    def figure(self) -> str:
        """What it measures: "nmse", or one of `FIGURES`."""
        return score if (score := self.settings.get("score")) in FIGURES else "nmse"

    def _named(self, methods: list[Any]) -> tuple[list[str], dict[str, Function]]:
        """Return each method as text, and the user's functions by their names in that text."""
        functions: dict[str, Function] = {}
        given = dict(self._functions)
        texts = (m[0] if isinstance(m, tuple | list) and m else m for m in methods)
        taken = {*METHODS, BOUND, *(t.partition(":")[0] for t in texts if isinstance(t, str))}
        for index, method in enumerate(methods):
            match method:
                case str() if ".py:" in method:
                    raise ValueError(f"method {method!r} names a file; expected MODULE.FUNCTION")
                case str():
                    name = notation.parse_method(method)[0]
                    if name in given or "." in name:
                        function = functions.get(name, given.get(name))
                        functions[name] = function or find_function(name, Path(self.folder))
                case (str(text), function) if callable(function):
                    name, methods[index] = notation.parse_method(text)[0], text
                    if name in (*METHODS, BOUND, "") or functions.get(name, function) != function:
                        raise ValueError(f"the name {name!r} is taken; give the function another")
                    functions[name] = given[name] = function
                case _ if callable(method):
                    plain = name_of(method)
                    names = (f"{plain}-{n}" if n > 1 else plain for n in itertools.count(1))
                    name = next(n for n in names if n not in taken and n not in functions)
                    methods[index], functions[name] = name, method
                case _:
                    raise ValueError(
                        f"methods holds {method!r}; expected a name, a function of (y, pilots), "
                        "or a pair of both"
                    )
        return methods, functions

    def _check_methods(self) -> None:
        if not self.methods:
            raise ValueError(f"methods is empty; choose from: {', '.join((*METHODS, BOUND))}")
        for text in self.methods:
            name, own = notation.parse_method(text)
            if name not in (known := (*METHODS, BOUND, *self._functions)):
                raise ValueError(
                    f"a method is {name!r}, which is unknown; {check.nearest(name, known)}, or "
                    "your own as MODULE.FUNCTION"
                )
            options = options_of(name, self._functions[name]) if name in self._functions else ()
            for key in own:
                takes = dict.fromkeys((*options, *settings_in(self, name)))
                check.choice(f"a setting of {name}", key, takes)
                _check_plain(key, own[key])
            if self.methods.count(text) > 1:
                raise ValueError(f"methods holds {text!r} twice; expected each once")

    def _check_names(self) -> None:
        chosen = [notation.parse_method(text)[0] for text in self.methods]
        heeded = {*SCENARIO_DEFAULTS, *TRIAL_DEFAULTS}
        heeded.update(*(settings_in(self, name) for name in chosen))
        for name in (*self.vary, *self.settings):
            if name in self.vary and name in self.settings:
                raise ValueError(f"{name} is both varied and set; expected one of the two")
            if name in heeded:
                continue
            if takers := [method for method in METHODS if name in settings_of(method)]:
                raise ValueError(
                    f"{name} has no effect on {', '.join(chosen)}; "
                    f"it is a setting of {', '.join(takers)}"
                )
            known = sorted(heeded.union(*map(settings_of, METHODS)))
            raise ValueError(f"setting {name!r} is unknown; {check.nearest(name, known)}")

    def _check_values(self) -> None:
        if not self.vary:
            raise ValueError("nothing is varied; expected a setting such as snr_db=-10:30:5")
        for name, value in self.settings.items():
            _check_plain(name, value)
        for name, values in self.vary.items():
            _check_plain(name, values)
            if not values or len(set(values)) < len(values):
                raise ValueError(f"{name} is varied over {list(values)}; expected different values")
        owns = [notation.parse_method(text) for text in self.methods]
        scores = {*self.vary.get("score", ()), *(own["score"] for _, own in owns if "score" in own)}
        bound = any(name == BOUND for name, _ in owns)
        for name in FIGURES:
            if name in scores or (name == self.figure and (scores or bound)):
                raise ValueError(
                    f"score={name} is no NMSE; set it for all methods, without {BOUND}"
                )
        points = math.prod(len(values) for values in self.vary.values())
        check_size("the sweep", points, notation.MAX_POINTS, "points")
        estimates = points * len(self.methods) * self.trials
        check_size("the sweep", estimates, MAX_ESTIMATES, "estimates (points × methods × trials)")


def own_functions(sweep: Sweep) -> Mapping[str, Function]:
    """Return the user's own estimators among a sweep's methods, by their names."""
    return sweep._functions


def settings_in(sweep: Sweep, method: str) -> tuple[str, ...]:
    """Return `settings_of` a method that may be the user's own.

    A parameter that shares its name with a field of the scenario is not told the truth by that.
    """
    if method not in sweep._functions:
        return settings_of(method)
    own = [n for n in options_of(method, sweep._functions[method]) if n not in SCENARIO_DEFAULTS]
    return tuple(dict.fromkeys((*TRIAL_DEFAULTS, *own)))


def _check_plain(name: str, value: Any) -> None:
    """Refuse what could not be stored with the results."""
    if isinstance(value, tuple):
        for item in value:
            _check_plain(name, item)
    elif not isinstance(value, str | int | float | None):
        raise ValueError(
            f"{name} is a {type(value).__name__}; expected a number, a word, a file name or a list"
        )
