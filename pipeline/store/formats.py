"""How a store describes its study, in this format and in older ones.

An older store lacks keys, variables and coordinates, and that is no damage. A key that it lacks has its default, which
is what its release did without the key. A variable that it lacks reads as blank.
"""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any

from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.store.location import METADATA, Location
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.digest import later_defaults
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import Choice, Metric
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.errors import InputError
from drapsweep.solver.moved import current_target

FORMAT_VERSION = 2
AS_OLD_AS_THE_COSTS = "fit_failed"  # a solved run that lacks this variable was done before transforms were counted

Attributes = Mapping[str, Any]

# A store of format 1 does not list its variables. It holds those of these that its keys call for.
_FORMAT_1_VARIABLES = frozenset(
    """
    phase_error field_error residual seconds iterations_used zernike true_zernike
    residual_history field_error_history phase_error_history zernike_error misfit
    spectral_gap predicted_rate predicted_relaxation bound failure status
    """.split()  # noqa: SIM905
)


def _from_a_later_version(what: str) -> InputError:
    return InputError(
        f"The study has {what}, which this drapsweep does not know. It was left untouched: upgrade drapsweep."
    )


def _to_json(sweep: Sweep) -> str:
    """Return the sweep as text, since a store's attributes cannot hold an infinity."""
    content = {
        "fixed": sweep.fixed,
        "axes": sweep.axes,
        "choices": {
            group: {name: {"_target_": choice.target, **choice.parameters} for name, choice in named.items()}
            for group, named in sweep.choices.items()
        },
        "own_values": sweep.own_values,
        "fingerprints": sweep.fingerprints,
        "trials": sweep.trials,
        "first_trial": sweep.first_trial,
        "zipped": sweep.zipped,
        "excluded": [exclusion.values for exclusion in sweep.excluded],
        "metrics": sweep.metrics,
        "intervals": sweep.intervals,
        "is_sampled": bool(sweep.sample),
    }
    if sweep.templates:
        content |= {"templates": sweep.templates, "sample": sweep.sample}
    return json.dumps(content, ensure_ascii=False, default=dataclasses.asdict)


def sweep_attributes(sweep: Sweep) -> dict[str, Any]:
    return {
        "format_version": FORMAT_VERSION,
        "config": study_file(sweep),
        "sweep": _to_json(sweep),
        "variables": list(sweep.variables.names),
    }


def stored_choice(group: str, choice: Choice) -> Choice:
    """Return a choice that any release has stored, with today's target and all of today's parameters."""
    choice = dataclasses.replace(choice, target=current_target(choice.target))
    try:
        return dataclasses.replace(choice, parameters=later_defaults(group, choice) | dict(choice.parameters))
    except (ImportError, AttributeError):
        raise _from_a_later_version(f"{group}={choice.name}") from None


def with_later_keys(sweep: Sweep) -> Sweep:
    """Return a stored sweep with the default of each key that its release did not know."""
    held = {*sweep.fixed, *sweep.axes, *sweep.parameters}
    if unknown := sorted(held - {*keys.KEYS, *keys.GROUPS, *sweep.parameters}):
        raise _from_a_later_version(f"the key {unknown[0]}")
    defaults = {key: keys.KEYS[key].default for key in keys.EXPERIMENT if key not in held}
    return dataclasses.replace(sweep, fixed=sweep.fixed | defaults)


def sweep_of(attributes: Attributes) -> Sweep:
    content = json.loads(attributes["sweep"])
    intervals = {key: Span(**stored) for key, stored in content.get("intervals", {}).items()}
    points = len(content["axes"][content["zipped"][0]]) if content.get("is_sampled") else 0

    def in_template(key: str, value: Value) -> Value:
        return Span(**value) if key in intervals and isinstance(value, dict) else value

    sweep = Sweep(
        content["axes"],
        tuple(content.get("zipped", ())),
        fixed=content["fixed"],
        choices={
            group: {
                name: stored_choice(group, Choice(name, each.pop("_target_"), each)) for name, each in named.items()
            }
            for group, named in content["choices"].items()
        },
        trials=content["trials"],
        first_trial=content.get("first_trial", 0),
        excluded=tuple(map(Exclusion, content.get("excluded", ()))),
        fingerprints=content["fingerprints"],
        metrics={name: Metric(**stored) for name, stored in content.get("metrics", {}).items()},
        intervals=intervals,
        templates=tuple(
            {key: in_template(key, value) for key, value in each.items()} for each in content.get("templates", ())
        ),
        sample=content.get("sample", points),
    )
    # Format 1 had lists for the relaxation alone.
    own_values = {keys.RELAXATION: content["relaxations"]} if "relaxations" in content else content["own_values"]
    return with_later_keys(sweep).with_own_values(own_values)


def held_variables(attributes: Attributes, sweep: Sweep) -> list[str]:
    """Return those of the sweep's variables that the store has arrays for."""
    held = attributes.get("variables", _FORMAT_1_VARIABLES)
    if unknown := sorted(set(held) - VARIABLES.keys() - sweep.metrics.keys()):
        raise _from_a_later_version(f"the variable {unknown[0]}")
    return [name for name in sweep.variables.names if name in held]


def read_root(store: Location) -> dict[str, Any]:
    """Return the zarr.json of a store, if this version can read it."""
    content = store.read(METADATA) or b""
    try:
        root: dict[str, Any] = json.loads(content)
        written = int(root["attributes"]["format_version"])
        if written <= FORMAT_VERSION:
            json.loads(root["attributes"]["sweep"])
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{store} is not a drapsweep store, or its {METADATA} is missing or damaged, which `run` cannot mend. "
            "It was left untouched: restore that file from a copy, or choose another folder."
        ) from None
    if written > FORMAT_VERSION:
        raise InputError(
            f"{store} has store format {written}, and this drapsweep reads up to {FORMAT_VERSION}. "
            "It was left untouched: upgrade drapsweep."
        )
    return root
