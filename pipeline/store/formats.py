"""The attributes in which a store describes its study, in the present store format and in older ones.

A store from an earlier release lacks some keys, variables and coordinates, and that does not count as damage. A missing
key gets its default, because each default does what drapsweep did before it had the key. A missing variable reads as
NaN.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.store.location import METADATA, StoreLocation
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.digest import ADDED_GROUPS, added_parameter_defaults, former_choice
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import UserMetric
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.errors import InputError

FORMAT_VERSION = 2
# A solved run that has no value of this variable comes from a release that did not count the cost of runs yet. The
# variable `transforms` cannot show that, because it is also NaN for an algorithm whose cost is unknown.
COST_COUNTING_MARKER = "fit_failed"

_OTHERS = "_others_"  # the entry of a stored choice that holds its stages, and whether it declares its cost

Attributes = Mapping[str, Any]

# A store of format 1 does not list its variables. It has all of these, except the optional ones, such as `bound`, that
# its study did not ask for.
_FORMAT_1_VARIABLES = frozenset(
    """
    phase_error field_error residual seconds iterations_used zernike true_zernike
    residual_history field_error_history phase_error_history zernike_error misfit
    spectral_gap predicted_rate predicted_relaxation bound failure status
    """.split()  # noqa: SIM905
)


def _later_version_error(what: str) -> InputError:
    return InputError(
        f"The study has {what}, which this drapsweep does not know. It was left untouched: upgrade drapsweep."
    )


def _choice_to_json(choice: Choice) -> dict[str, Any]:
    _, target, parameters, *others = choice.to_plain()
    return {"_target_": target, **parameters, **({_OTHERS: others[0]} if others else {})}


def _choice_from_json(name: str, content: dict[str, Any]) -> Choice:
    parameters = {key: value for key, value in content.items() if key not in ("_target_", _OTHERS)}
    return Choice.from_plain(name, content["_target_"], parameters, content.get(_OTHERS))


def _to_json(sweep: Sweep) -> str:
    """Return the sweep as JSON text. It is stored as text because a Zarr attribute cannot hold an infinite number."""
    content = {
        "fixed": sweep.fixed,
        "axes": sweep.axes,
        "choices": {
            group: {name: _choice_to_json(choice) for name, choice in named.items()}
            for group, named in sweep.choices.items()
            if named
        },
        "own_values": sweep.own_values,
        "fingerprints": sweep.fingerprints,
        "trials": sweep.trials,
        "first_trial": sweep.first_trial,
        "zipped": sweep.zipped,
        "excluded": [exclusion.values for exclusion in sweep.excluded],
        "metrics": {
            name: dict(zip(("name", "target", "parameters", "better"), metric.to_plain(), strict=True))
            for name, metric in sweep.metrics.items()
        },
        "intervals": sweep.intervals,
        "is_sampled": bool(sweep.sample),
    }
    # Without templates (see `intervals.fill_templates`), `sample` is the number of points, which `read_sweep` counts.
    if sweep.templates:
        content |= {"templates": sweep.templates, "sample": sweep.sample}
    if sweep.units:
        content["units"] = sweep.units
    return json.dumps(content, ensure_ascii=False, default=dataclasses.asdict)


def sweep_attributes(sweep: Sweep) -> dict[str, Any]:
    """Return the attributes that describe a sweep in its store."""
    return {
        "format_version": FORMAT_VERSION,
        "config": format_study_file(sweep),
        "sweep": _to_json(sweep),
        "variables": list(sweep.variables.names),
    }


def upgrade_choice(group: str, choice: Choice) -> Choice:
    """Return a stored choice, such as an algorithm, with the parameters that it has in this release."""
    try:
        return dataclasses.replace(choice, parameters=added_parameter_defaults(group, choice) | dict(choice.parameters))
    except (ImportError, AttributeError):
        raise _later_version_error(f"{group}={choice.name}") from None


def add_missing_keys(sweep: Sweep) -> Sweep:
    """Return a stored sweep with the default of each key and group that its release did not have.

    Raise InputError if the sweep has a key that this release does not know.
    """
    stored_keys = {*sweep.fixed, *sweep.axes, *sweep.parameters}
    if unknown := sorted(stored_keys - {*keys.KEYS, *keys.GROUPS, *sweep.parameters}):
        raise _later_version_error(f"the key {unknown[0]}")
    defaults = {key: keys.KEYS[key].default for key in keys.EXPERIMENT_KEYS if key not in stored_keys}
    defaults |= {group: name for group, name in ADDED_GROUPS.items() if group not in stored_keys}
    sweep = dataclasses.replace(sweep, fixed=sweep.fixed | defaults)
    added = {
        group: {name: former_choice(group, name) for name in sweep.values(group)}
        for group in ADDED_GROUPS.keys() - sweep.choices.keys()
    }
    choices = sweep.choices | added
    return dataclasses.replace(sweep, choices={group: choices.get(group, {}) for group in keys.ALL_GROUPS})


def read_sweep(attributes: Attributes) -> Sweep:
    """Read the sweep from a store's attributes, in any format up to the present one."""
    content = json.loads(attributes["sweep"])
    intervals = {key: Span(**stored) for key, stored in content.get("intervals", {}).items()}
    points = len(content["axes"][content["zipped"][0]]) if content.get("is_sampled") else 0

    def template_value(key: str, value: Value) -> Value:
        return Span(**value) if key in intervals and isinstance(value, dict) else value

    sweep = Sweep(
        content["axes"],
        tuple(content.get("zipped", ())),
        fixed=content["fixed"],
        choices={
            group: {name: upgrade_choice(group, _choice_from_json(name, each)) for name, each in named.items()}
            for group, named in content["choices"].items()
        },
        trials=content["trials"],
        first_trial=content.get("first_trial", 0),
        excluded=tuple(map(Exclusion, content.get("excluded", ()))),
        fingerprints=content["fingerprints"],
        metrics={name: UserMetric(**stored) for name, stored in content.get("metrics", {}).items()},
        intervals=intervals,
        templates=tuple(
            {key: template_value(key, value) for key, value in each.items()} for each in content.get("templates", ())
        ),
        sample=content.get("sample", points),
        units=content.get("units", {}),
    )
    # Format 1 had per-algorithm lists of values only for the relaxation.
    own_values = {keys.RELAXATION: content["relaxations"]} if "relaxations" in content else content["own_values"]
    return add_missing_keys(sweep).with_own_values(own_values)


def stored_variable_names(attributes: Attributes, sweep: Sweep) -> list[str]:
    """Return the names of the sweep's variables that have an array in the store."""
    stored_names = attributes.get("variables", _FORMAT_1_VARIABLES)
    if unknown := sorted(set(stored_names) - VARIABLES.keys() - sweep.metrics.keys()):
        raise _later_version_error(f"the variable {unknown[0]}")
    return [name for name in sweep.variables.names if name in stored_names]


def read_root(store: StoreLocation) -> dict[str, Any]:
    """Return the parsed zarr.json of a store's root. Raise InputError if it is damaged or has a later format."""
    content = store.read(METADATA) or b""
    try:
        root: dict[str, Any] = json.loads(content)
        format_version = int(root["attributes"]["format_version"])
        if format_version <= FORMAT_VERSION:
            json.loads(root["attributes"]["sweep"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{store} is not a drapsweep store, or its {METADATA} is missing or damaged. `drapsweep run` cannot repair "
            "that file. The store was left untouched: restore the file from a copy, or choose another folder."
        ) from None
    if format_version > FORMAT_VERSION:
        raise InputError(
            f"{store} has store format {format_version}, and this drapsweep reads up to {FORMAT_VERSION}. "
            "It was left untouched: upgrade drapsweep."
        )
    return root
