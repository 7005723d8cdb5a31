"""The values at which each algorithm runs: its own list for a parameter, or those of a shared axis that it accepts."""

from collections.abc import Mapping

from drapsweep.pipeline.config.assignments import MISSING, Assignment, check_distinct, typed_values
from drapsweep.pipeline.config.choices import Loaded
from drapsweep.pipeline.config.expressions import sweep_values
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.settings import Value
from drapsweep.solver.errors import InputError

Takers = Mapping[str, Loaded]  # the study's algorithms that have the parameter
OwnValues = dict[str, list[Value]]  # by algorithm


def check_accepted(key: str, value: Value, takers: Takers) -> None:
    """One of the algorithms at least must accept the value."""
    parameter = keys.parameter_of(key)
    if not any(each.accepts(parameter, value) for each in takers.values()):
        ranges = ", ".join(f"{name} {each.ranges[parameter]}" for name, each in takers.items())
        raise InputError(
            f"{key}={shown(value)} is out of range. Give a value that an algorithm of the study accepts: {ranges}."
        )


def shared_values(key: str, values: list[Value], takers: Takers) -> OwnValues:
    """Of values for all the algorithms, those that each one accepts. It is skipped at the others."""
    parameter = keys.parameter_of(key)
    for value in values:
        check_accepted(key, value, takers)
    return {name: [value for value in values if each.accepts(parameter, value)] for name, each in takers.items()}


def listed_values(key: str, lists: Mapping[str, Value], takers: Takers) -> OwnValues:
    """From a list for each algorithm. One without a list runs at its own value, and one with [] is skipped."""
    parameter = keys.parameter_of(key)
    found: OwnValues = {}
    for name, each in takers.items():
        if name not in lists:
            found[name] = [each.parameters[parameter]]
            if each.parameters[parameter] in (MISSING, None):
                raise InputError(f"algorithm={name} has no {key} of its own: give it a list too.")
        elif lists[name] == []:
            found[name] = []
        else:
            listed = Assignment(key, sweep_values(key, lists[name]), swept=True)
            found[name] = typed_values(listed, each.hints.get(parameter))
        check_distinct(key, found[name])
        for value in found[name]:
            check_accepted(key, value, {name: each})
    if not any(found.values()):
        raise InputError(f"{key} has 0 values for every algorithm: give at least one.")
    return found
