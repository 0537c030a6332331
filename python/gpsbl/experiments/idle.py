"""Finds the settings that change nothing, such as `backoff_db` with a Rapp amplifier.

The rules are certain, where a few trial frames would miss a rare effect such as clipping. A test
holds them against the frames, for every field of `Scenario`.
"""

from collections.abc import Iterator, Sequence
from os import PathLike
from typing import Any, NamedTuple

from gpsbl.experiments.cases import Case, Plan
from gpsbl.experiments.notation import parse_method
from gpsbl.experiments.summary import Result
from gpsbl.experiments.sweep import BOUND, FIGURES, SCENARIO_DEFAULTS, TRIAL_DEFAULTS, Sweep
from gpsbl.model import Scenario
from gpsbl.model.faults import SWITCH_OF, switched_on
from gpsbl.model.ofdm_link import OfdmLink
from gpsbl.model.responses import ResponsePool

# The faults that `hardware_seed` does not draw.
_UNSEEDED = {"tx_p1db_db", "delay", "phase_noise_deg", "gain_step_db", "near_far_db"}
_UNSEEDED |= {"absent_users", "clip_db"}
# Held without effect, these leave the results what the sweep says that they are.
_HARMLESS = {"hardware_seed", "warmup", "known_noise", "score"}
_HARMLESS |= {"solver", "cg_steps", "extent", "self_calibrate"}
_HARMLESS |= {"late_antennas", "noisy_antennas", "near_far_db"}
_LINEAR = "the amplifier is linear; raise alpha"


class Idle(NamedTuple):
    """A setting without effect. It `misleads` if the results would pass for its effect."""

    name: str
    reason: str
    misleads: bool

    def __str__(self) -> str:
        return f"{self.name} has no effect: {self.reason}"


def idle_in(scenario: Scenario) -> dict[str, str]:
    """Return the fields that the others leave without effect, each with what to set instead."""
    idle: dict[str, str] = {}
    amplifier, channels = scenario.amplifier, scenario.channels
    is_table = isinstance(amplifier, PathLike) or (isinstance(amplifier, str) and "." in amplifier)
    if amplifier != "cubic":
        kind = "a measured" if is_table else f"the {amplifier}"
        reason = f"{kind} amplifier is set by p1db_db, its 1 dB point above the mean input power"
        idle |= dict.fromkeys(("alpha", "backoff_db"), reason)
    else:
        idle["p1db_db"] = (
            "the cubic amplifier is set by alpha and backoff_db; or set amplifier=rapp"
        )
        if not scenario.alpha:
            idle |= dict.fromkeys(("backoff_db", "spread"), _LINEAR)
    if not is_table:
        idle["amplifier_sweep"] = "it picks a sweep of a file; set amplifier to a CSV file"
    if not (isinstance(channels, str) and channels == "multipath"):
        idle["paths"] = "only channels=multipath has a number of paths to set"
    if isinstance(link := scenario.link, OfdmLink) and isinstance(link.source, ResponsePool):
        reason = "channels holds frequency responses, which are taken as they are; give it paths"
        idle |= dict.fromkeys(("subcarrier_spacing", "long_paths"), reason)
    for size, count in SWITCH_OF.items():
        if not getattr(scenario, count):
            idle[size] = f"it acts on no antenna; set {count}"
        if not getattr(scenario, size):
            idle[count] = f"{size} is 0; raise that"
    if scenario.users - scenario.absent_users == 1:
        idle["near_far_db"] = "only one user sends; raise users"
    drawn = switched_on(scenario).keys() - _UNSEEDED - SWITCH_OF.keys()
    if not (drawn | ({"spread"} if scenario.spread else set())) - idle.keys():
        idle["hardware_seed"] = "it draws spread and the faults, and none is set; seed draws frames"
    return idle


def _idle_for(case: Case) -> dict[str, str]:
    """Return the same of the settings that say how a case's method is run and scored."""
    idle, settings, scenario = {}, case.settings, case.scenario
    for name in TRIAL_DEFAULTS:
        heeding = [score for score, names in FIGURES.items() if name in names]
        if heeding and case.get("score") not in heeding:
            idle[name] = f"set score={' or '.join(heeding)}"
    if not case.tracks:
        idle["warmup"] = "it is for a method with track=true"
    if settings.get("noise_var") is not None:
        idle["known_noise"] = "noise_var takes its place"
    if case.own:
        if "noise_var" not in case.own.options:
            idle["known_noise"] = f"{case.method} has no parameter noise_var"
        return {name: reason for name, reason in idle.items() if name not in case.own.options}
    if settings.get("pseudo_inputs") == "all":
        reason = "pseudo_inputs=all is the full GP, solved densely; give it a number"
        idle |= dict.fromkeys(("solver", "cg_steps", "extent"), reason)
    elif settings.get("solver") == "dense":
        idle["cg_steps"] = "it is for solver=fast"
    if (scenario.adc_bits or 1) == 1:
        idle["adc_step"] = "it is for an ADC of several bits; set adc_bits"
    if scenario.rf_chains is not None:
        idle["self_calibrate"] = "a combiner hides the chains' gains; leave out rf_chains"
    return idle


def idle_settings(sweep: Sweep, plan: Plan) -> Iterator[Idle]:
    """Yield each setting that has an effect at no point of the sweep and on no method."""
    owns = {text: parse_method(text)[1] for text in sweep.methods}
    reasons = [idle_in(case.scenario) | _idle_for(case) for case in plan.cases]
    common = [(name, None) for name in (*sweep.settings, *sweep.vary)]
    for name, owner in common + [(name, text) for text, own in owns.items() for name in own]:
        if owner:
            values = [owns[owner][name]]
            reached = [case for _, text, case in plan.rows if text == owner]
        else:
            values = sweep.vary.get(name, [sweep.settings.get(name)])
            reached = [
                case
                for _, text, case in plan.rows
                if name in SCENARIO_DEFAULTS
                or (name in plan.cases[case].settings and name not in owns[text])
            ]
        varied, default = len(values) > 1, (SCENARIO_DEFAULTS | TRIAL_DEFAULTS).get(name)
        # After a function's name, even one of the scenario's names is that function's parameter.
        if (not varied and values[0] == default) or (owner and name in SCENARIO_DEFAULTS):
            continue
        if not reached:
            reason = f"each method has its own value, or takes none as {BOUND} does"
            yield Idle(name, reason, varied)
        elif all(name in reasons[case] for case in reached):
            reason = reasons[reached[0]][name]
            yield Idle(name, reason, varied or not (name in _HARMLESS or reason == _LINEAR))


def flat_settings(sweep: Sweep, results: Sequence[Result]) -> Iterator[str]:
    """Yield the varied settings along which no result changed in any digit of the CSV file."""
    for name in (name for name, values in sweep.vary.items() if len(values) > 1):
        scores: dict[tuple[Any, ...], set[str]] = {}
        for result in results:
            others = [value for key, value in result.point.items() if key != name]
            scores.setdefault((result.method, *others), set()).add(f"{result.nmse:.6g}")
        if all(len(found) == 1 for found in scores.values()):
            yield name
