"""The variables `run_settings` and `run_trial`, which say what each run of a dataset is.

When datasets are joined, xarray keeps the attributes of only the first one. A variable stays with its runs, so these
two still describe every run of a join.

A value of `run_settings` is the JSON list [method, condition, study, stop reason]. The method says how the images were
solved, and the condition how they were simulated. A method looks like this:

    {"is":{"algorithm":["drap","drapsweep.solver.projection.algorithms.drap",{"relaxation":0.45}]},"keys":{"polish":1}}

"is" has the name, the import path and the parameters of each config group's choice. "keys" has the other keys that are
not at their defaults. A preprocessor, a start or an amplitude that earlier releases had is written as they wrote it:
under "keys", or not at all if it is the default. A condition has "units" too, if some of its numbers are in nm or
waves. Datasets that users have saved contain this text, so its form must not change.
"""

import dataclasses
import json
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.digest import ADDED_GROUPS, former_choice, is_former_choice
from drapsweep.pipeline.study.effects import has_no_effect
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.named_files import possible_files
from drapsweep.pipeline.study.settings import ConditionSpec, Spec, StoppingOptions, StopReason, UserMetric, code_parts
from drapsweep.pipeline.study.sweep import ABSENT, Sweep, parameters_in
from drapsweep.pipeline.study.units import iter_numbers
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

SETTINGS = "run_settings"
TRIAL = "run_trial"

_to_compact_json = json.JSONEncoder(separators=(",", ":"), sort_keys=True).encode


@dataclass(frozen=True)
class SamplingDesign:
    """The way in which a study chose its points and its numbers of trials, which its statistics must allow for.

    `run_settings` holds these fields under their names.
    """

    intervals: dict[str, Span]
    is_sampled: bool  # whether the points are a Sobol sample of the intervals
    stop: StoppingOptions | None
    raced_axes: list[str]  # the keys whose values competed in a race, which is the work of `drapsweep tune`
    raced_trials: int  # the race's limit on the trials of a candidate, or 0 if there was no race
    raced_separately: bool  # whether each algorithm had a race of its own

    @classmethod
    def from_study(cls, sweep: Sweep, provenance: Provenance) -> "SamplingDesign":
        trials = provenance.raced_trials
        if provenance.was_raced and not trials:  # store format 1 did not record that limit
            trials = sweep.trials
        separately = bool(provenance.raced_separately)
        return cls(sweep.intervals, bool(sweep.sample), provenance.stop, provenance.raced_axes, trials, separately)

    @classmethod
    def from_mapping(cls, content: dict[str, Any]) -> "SamplingDesign":
        return cls(
            intervals={key: Span(**span) for key, span in content.get("intervals", {}).items()},
            is_sampled=content.get("is_sampled", False),
            stop=StoppingOptions(**content["stop"]) if "stop" in content else None,
            raced_axes=content.get("raced_axes", []),
            raced_trials=content.get("raced_trials", 0),
            raced_separately=content.get("raced_separately", False),
        )


@dataclass(frozen=True, eq=False)
class RunSettings:
    """The settings that determine a run, apart from its trial, and how its study came to run it.

    Only `design` and `reason` depend on what else the study swept.
    """

    choices: dict[str, Choice]  # by config group
    options: dict[str, Value]  # the values of the keys that are not at their defaults
    sources: dict[str, str]  # the fingerprints of the user's code and files
    units: dict[str, str]  # as in `Sweep.units`, but without the keys that are 0
    metrics: dict[str, UserMetric]
    design: SamplingDesign
    reason: StopReason  # why no more trials were run with these settings

    @classmethod
    def from_json(cls, text: str) -> "RunSettings":
        """Parse one value of the variable `run_settings`."""
        try:
            method, condition, study, reason = json.loads(text)
            parts = (method, condition, study)
            options = {key: value for part in parts for key, value in part.get("keys", {}).items()}
            choices = {group: former_choice(group, options.pop(group, name)) for group, name in ADDED_GROUPS.items()}
            choices |= {group: Choice.from_plain(*each) for part in parts[:2] for group, each in part["is"].items()}
            return cls(
                choices={
                    group: choices[group] for group in keys.ALL_GROUPS if group in keys.GROUPS or group in choices
                },
                options=options,
                sources={name: source for part in parts for name, source in part.get("sources", {}).items()},
                units=condition.get("units", {}),
                metrics={each[0]: UserMetric(*each) for each in study.get("metrics", ())},
                design=SamplingDesign.from_mapping(study),
                reason=StopReason(reason),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"The dataset's variable {SETTINGS} has been changed, or was written by a later drapsweep. "
                "Open the study again and leave that variable as it is, or upgrade drapsweep."
            ) from None

    @cached_property
    def parameters(self) -> list[str]:
        """The keys that are parameters of the run's choices."""
        return [keys.parameter_key(group, name) for group, each in self.choices.items() for name in each.parameters]

    def owner(self, key: str) -> Choice | None:
        """Return the choice that has the key as a parameter, or None if there is none."""
        choice = self.choices.get(keys.group_name(key))
        if choice is None or key in keys.GROUPS or not choice.has(keys.parameter_name(key)):
            return None
        return choice

    def get(self, key: str) -> Value:
        """Return the run's value of a key, or ABSENT if the key has no effect on the run."""
        if key in keys.GROUPS:
            return self.choices[key].name
        if choice := self.owner(key):
            return choice.get(keys.parameter_name(key))
        if key not in keys.KEYS or has_no_effect(key, self._stated, self.choices["algorithm"]):
            return ABSENT
        return self._stated(key)

    def _stated(self, key: str) -> Value:
        """Return the run's value of a built-in key or a group, whether or not it has an effect."""
        return self.choices[key].name if key in keys.GROUPS else self.options.get(key, keys.KEYS[key].default)


def _encode_nonempty(content: dict[str, Any]) -> str:
    """Return a mapping as compact JSON, without its empty items."""
    return _to_compact_json({name: part for name, part in content.items() if part})


def _non_default_values(options: object) -> dict[str, Value]:
    """Return the values of an options dataclass that differ from their defaults, by key.

    A key such as `bound` is left out, because it only adds a variable and does not change the run.
    """
    declared = [
        keys.KEYS[name] for name in keys.NAMES[keys.KeyRole(type(options))] if name not in keys.VARIABLE_SWITCHES
    ]
    return {each.name: value for each in declared if (value := each.value_in(options)) != each.default}


def _fingerprints(sweep: Sweep, names: list[str]) -> dict[str, str]:
    return {name: sweep.fingerprints[name] for name in names if name in sweep.fingerprints}


def _spec_texts(sweep: Sweep, specs: list[Any]) -> Array:
    """Return the JSON text of each method or condition."""
    non_default = {options: _non_default_values(options) for options in {spec.options for spec in specs}}

    def text(spec: Spec) -> str:
        parts = code_parts(spec.choices)
        names = [f"{group}={each.name}" for group, each in (*spec.choices.items(), *parts)]
        files = [str(each.parameters.get("file")) for each in spec.choices.values()]
        files += [file.name for each in parts for file in possible_files(*each)]
        former = {group: each.name for group, each in spec.choices.items() if is_former_choice(group, each)}
        stated = spec.stated if isinstance(spec, ConditionSpec) else {}
        choices = {group: each for group, each in spec.choices.items() if group not in former}
        if stated:
            choices = {group: each.with_values(parameters_in(group, stated)) for group, each in choices.items()}
        values = {key: stated.get(key, value) for key, value in non_default[spec.options].items()}
        return _encode_nonempty(
            {
                "is": {group: each.to_plain() for group, each in choices.items()},
                "keys": values | dict(former.items() - ADDED_GROUPS.items()),
                "sources": _fingerprints(sweep, names + files),
                "units": {key: unit for key, unit in sweep.units.items() if any(iter_numbers(stated.get(key)))},
            }
        )

    return np.array(list(map(text, specs)), object)


def _study_text(sweep: Sweep, provenance: Provenance) -> str:
    """Return the JSON text of the settings that all the runs of a study share."""
    files = [file.name for metric in sweep.metrics.values() for file in possible_files(keys.METRIC, metric)]
    content = {
        "keys": _non_default_values(sweep.storage_options),
        "metrics": [each.to_plain() for each in sweep.metrics.values()],
        "sources": _fingerprints(sweep, [f"{keys.METRIC}={name}" for name in sweep.metrics] + files),
    }
    return _encode_nonempty(content | dataclasses.asdict(SamplingDesign.from_study(sweep, provenance)))


def settings_variables(sweep: Sweep, provenance: Provenance, reasons: Array, trials: Array) -> dict[str, xr.Variable]:
    """Return the variables `run_settings` and `run_trial`. The settings of an excluded run are the empty string.

    `reasons` has the `StopReason` of each of the sweep's cells, and `trials` has the trials' numbers.
    """
    cells = sweep.cells
    methods = _spec_texts(sweep, cells.methods)[cells.method]
    conditions = _spec_texts(sweep, cells.conditions)[cells.condition]
    study = _study_text(sweep, provenance)
    parts = zip(methods, conditions, reasons.tolist(), strict=True)
    texts = np.array([f"[{method},{condition},{study},{reason}]" for method, condition, reason in parts], object)

    def broadcast_to_runs(values: Array, long_name: str) -> xr.Variable:
        """Return a variable with the values broadcast to all the runs, which copies nothing."""
        values = np.broadcast_to(values, (*sweep.shape, len(trials)))
        # "1" is the CF conventions' way to say that there is no unit
        return xr.Variable(sweep.dimension_names, values, {"long_name": long_name, "units": "1"})

    return {
        SETTINGS: broadcast_to_runs(
            sweep.layout.spread(texts, "").reshape(*sweep.shape, 1), "the settings of the run, as JSON"
        ),
        TRIAL: broadcast_to_runs(trials, "the number of the trial that was run"),
    }
