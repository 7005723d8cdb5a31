"""A sweep as a store holds it, and the digest that names its default folder."""

import dataclasses
import hashlib
import inspect
import json
import pkgutil
from typing import Any

from drapsweep.pipeline.study import keys, released
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.settings import Choice, Metric
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.errors import InputError
from drapsweep.solver.moved import current_target

DIGEST_DIGITS = 8


def _later_defaults(group: str, choice: Choice) -> dict[str, Value]:
    """Of one of our choices, the parameters that the first release did not have, each at the value that it implied."""
    if not choice.is_ours:
        return {}
    parameters = inspect.signature(pkgutil.resolve_name(choice.target)).parameters
    return {
        name: each.default
        for name, each in parameters.items()
        if each.default is not each.empty and keys.parameter_key(group, name) not in released.KEYS
    }


def to_json(sweep: Sweep) -> str:
    """Text, since a store's attributes cannot hold an infinity."""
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
        "metrics": {name: dataclasses.asdict(each) for name, each in sweep.metrics.items()},
        "intervals": {key: dataclasses.asdict(span) for key, span in sweep.intervals.items()},
        "is_sampled": sweep.is_sampled,
    }
    return json.dumps(content, ensure_ascii=False)


def _stored_choice(group: str, name: str, stored: dict[str, Value]) -> Choice:
    parameters = dict(stored)
    target = current_target(parameters.pop("_target_"))
    try:
        implied = _later_defaults(group, Choice(name, target, parameters))
    except (ImportError, AttributeError):
        raise from_a_later_version(f"{group}={name}") from None
    return Choice(name, target, implied | parameters)


def from_a_later_version(what: str) -> InputError:
    return InputError(
        f"The study has {what}, which this drapsweep does not know. It was left untouched: upgrade drapsweep."
    )


def from_json(text: str) -> Sweep:
    """A key that the store's release did not know gets its default, which is what that release did without it."""
    content = json.loads(text)
    choices = {
        group: {name: _stored_choice(group, name, stored) for name, stored in named.items()}
        for group, named in content["choices"].items()
    }
    sweep = Sweep(
        fixed=content["fixed"],
        axes=content["axes"],
        choices=choices,
        own_values={},
        fingerprints=content["fingerprints"],
        trials=content["trials"],
        first_trial=content.get("first_trial", 0),
        zipped=tuple(content.get("zipped", ())),
        excluded=tuple(map(Exclusion, content.get("excluded", ()))),
        metrics={name: Metric(**stored) for name, stored in content.get("metrics", {}).items()},
        intervals={key: Span(**stored) for key, stored in content.get("intervals", {}).items()},
        is_sampled=content.get("is_sampled", False),
    )
    held = {*sweep.fixed, *sweep.axes, *sweep.parameters}
    if unknown := sorted(held - {*keys.KEYS, *keys.GROUPS, *sweep.parameters}):
        raise from_a_later_version(f"the key {unknown[0]}")
    sweep.fixed.update({key: keys.KEYS[key].default for key in keys.EXPERIMENT if key not in held})
    if "relaxations" in content:  # format 1 had lists for that key alone
        return sweep.with_own_values({keys.RELAXATION: content["relaxations"]})
    return sweep.with_own_values(content["own_values"])


def _counts(key: str, value: Value) -> bool:
    """Whether a fixed key is in the digest."""
    return key in released.KEYS or key in keys.GROUPS or value != keys.KEYS[key].default


def _digested(group: str, choice: Choice) -> dict[str, Value]:
    implied = _later_defaults(group, choice)
    kept = {name: value for name, value in choice.parameters.items() if (name, value) not in implied.items()}
    return {"_target_": choice.function} | kept


def _texts(lists: dict[str, list[Value]]) -> dict[str, list[str]]:
    return {name: sorted(map(format_value, values)) for name, values in lists.items()}


def _without_points(sweep: Sweep) -> Sweep:
    """Each interval as an axis of its two ends, whatever points it has so far."""
    return dataclasses.replace(
        sweep,
        axes=sweep.axes | {key: [span.low, span.high] for key, span in sweep.intervals.items()},
        own_values=sweep.listed_own_values,
    )


def digest(sweep: Sweep) -> str:
    """Of the experiment: not of how many trials, an interval's points, an axis's order, or what the user's files hold.

    The first four parts are those of format 1. The rest count only where they are used, so no old digest moves.
    """
    sweep = _without_points(sweep)
    relaxed = [choice.name for choice in sweep.choices_accepting(keys.RELAXATION)]
    parts: list[Any] = [
        {key: value for key, value in sweep.fixed.items() if _counts(key, value)},
        _texts(sweep.axes),
        {
            group: {name: _digested(group, choice) for name, choice in named.items()}
            for group, named in sweep.choices.items()
        },
        {name: sorted(sweep.values_for(name, keys.RELAXATION)) for name in relaxed},
    ]
    later = {
        "own_values": {key: _texts(lists) for key, lists in sweep.own_values.items() if key != keys.RELAXATION},
        "points": sorted(format_value(list(point.items())) for point in sweep.points(sweep.zipped) if point),
        "excluded": sorted(json.dumps(_texts(each.values), sort_keys=True) for each in sweep.excluded),
        "metrics": sorted(sweep.metrics),
        "intervals": {key: str(span) for key, span in sweep.intervals.items()},
        "is_sampled": sweep.is_sampled,
        "first_trial": sweep.first_trial,  # so that the parts of a split study get a folder each
    }
    parts += [{name: part} for name, part in later.items() if part]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:DIGEST_DIGITS]
