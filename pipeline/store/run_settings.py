"""Each run's own settings, as a variable of the dataset.

When datasets are joined, xarray keeps the attributes of the first alone. A variable stays with its runs.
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
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import Choice, Metric, Reason, Spec, Stopping
from drapsweep.pipeline.study.sweep import ABSENT, Sweep, is_idle
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

SETTINGS = "run_settings"
TRIAL = "run_trial"

_compact = json.JSONEncoder(separators=(",", ":"), sort_keys=True).encode


@dataclass(frozen=True)
class SamplingDesign:
    """How a study came by its points and its trials, which its statistics must allow for."""

    intervals: dict[str, Span]
    is_sampled: bool
    stop: Stopping | None
    raced_axes: list[str]
    raced_trials: int  # 0 unless it was raced

    @classmethod
    def of(cls, sweep: Sweep, provenance: Provenance) -> "SamplingDesign":
        trials = provenance.raced_trials
        if provenance.was_raced and not trials:  # format 1 did not say
            trials = sweep.trials
        return cls(sweep.intervals, bool(sweep.sample), provenance.stop, provenance.raced_axes, trials)

    @classmethod
    def read(cls, content: dict[str, Any]) -> "SamplingDesign":
        return cls(
            intervals={key: Span(**span) for key, span in content.get("intervals", {}).items()},
            is_sampled=content.get("is_sampled", False),
            stop=Stopping(**content["stop"]) if "stop" in content else None,
            raced_axes=content.get("raced_axes", []),
            raced_trials=content.get("raced_trials", 0),
        )


@dataclass(frozen=True, eq=False)
class RunSettings:
    """All that decides a run but its trial. It is the same whatever else its study has swept."""

    choices: dict[str, Choice]  # by group
    options: dict[str, Value]  # the keys that are not at their defaults
    sources: dict[str, str]  # the fingerprints of the user's code and files
    metrics: dict[str, Metric]
    design: SamplingDesign
    reason: Reason

    @classmethod
    def read(cls, text: str) -> "RunSettings":
        try:
            method, condition, study, reason = json.loads(text)
            parts = (method, condition, study)
            return cls(
                choices={group: Choice(*each) for part in (method, condition) for group, each in part["is"].items()},
                options={key: value for part in parts for key, value in part.get("keys", {}).items()},
                sources={name: source for part in parts for name, source in part.get("sources", {}).items()},
                metrics={each[0]: Metric(*each) for each in study.get("metrics", ())},
                design=SamplingDesign.read(study),
                reason=Reason(reason),
            )
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"The dataset's {SETTINGS} has been changed, or is of a later drapsweep: open the study again."
            ) from None

    @cached_property
    def parameters(self) -> list[str]:
        return [keys.parameter_key(group, name) for group, each in self.choices.items() for name in each.parameters]

    def owner(self, key: str) -> Choice | None:
        """The choice that has the key as a parameter."""
        choice = self.choices.get(keys.group_of(key))
        if choice is None or key in keys.GROUPS or not choice.has(keys.parameter_of(key)):
            return None
        return choice

    def get(self, key: str) -> Value:
        """ABSENT if the run does not depend on it."""
        if key in keys.GROUPS:
            return self.choices[key].name
        if choice := self.owner(key):
            return choice.get(keys.parameter_of(key))
        if key not in keys.KEYS or is_idle(key, self.get):
            return ABSENT
        return self.options.get(key, keys.KEYS[key].default)


def _text(content: dict[str, Any]) -> str:
    return _compact({name: part for name, part in content.items() if part})


def _unusual(options: object) -> dict[str, Value]:
    """A switch only adds a variable to the runs, so it does not count."""
    declared = [keys.KEYS[name] for name in keys.NAMES[keys.Role(type(options))] if name not in keys.SWITCHES]
    return {each.name: value for each in declared if (value := each.value_in(options)) != each.default}


def _sources(sweep: Sweep, names: list[str]) -> dict[str, str]:
    return {name: sweep.fingerprints[name] for name in names if name in sweep.fingerprints}


def _spec_texts(sweep: Sweep, specs: list[Any]) -> Array:
    unusual = {options: _unusual(options) for options in {spec.options for spec in specs}}

    def text(spec: Spec) -> str:
        names = [f"{group}={each.name}" for group, each in spec.choices.items()]
        files = [str(each.parameters.get("file")) for each in spec.choices.values()]
        chosen = {group: [each.name, each.target, each.parameters] for group, each in spec.choices.items()}
        return _text({"is": chosen, "keys": unusual[spec.options], "sources": _sources(sweep, names + files)})

    return np.array(list(map(text, specs)), object)


def _study_text(sweep: Sweep, provenance: Provenance) -> str:
    content = {
        "keys": _unusual(sweep.stored),
        "metrics": [dataclasses.astuple(each) for each in sweep.metrics.values()],
        "sources": _sources(sweep, [f"{keys.METRIC}={name}" for name in sweep.metrics]),
    }
    return _text(content | dataclasses.asdict(SamplingDesign.of(sweep, provenance)))


def settings_variables(sweep: Sweep, provenance: Provenance, reasons: Array, trials: Array) -> dict[str, xr.Variable]:
    """Return the two variables that say what each run is. An excluded place has no text.

    `reasons` has a value for each of the sweep's cells, and `trials` are the trials' numbers.
    """
    cells = sweep.cells
    methods = _spec_texts(sweep, cells.methods)[cells.method]
    conditions = _spec_texts(sweep, cells.conditions)[cells.condition]
    study = _study_text(sweep, provenance)
    parts = zip(methods, conditions, reasons.tolist(), strict=True)
    texts = np.array([f"[{method},{condition},{study},{reason}]" for method, condition, reason in parts], object)

    def for_each_run(values: Array, long_name: str) -> xr.Variable:
        """Broadcast the values, so that the runs which share one take no memory."""
        values = np.broadcast_to(values, (*sweep.shape, len(trials)))
        return xr.Variable(sweep.dimension_names, values, {"long_name": long_name, "units": "1"})

    return {
        SETTINGS: for_each_run(
            sweep.layout.spread(texts, "").reshape(*sweep.shape, 1), "the settings of the run, as JSON"
        ),
        TRIAL: for_each_run(trials, "the number of the trial that was run"),
    }
