"""A request as a store knows it."""

import dataclasses
import functools

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.rounding import KnownValues
from drapsweep.pipeline.study.settings import Choice
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value


def _with_numbers_of(stored: Sweep, requested: Sweep) -> Sweep:
    """A number that differs from a stored one only by rounding is that one."""
    known = functools.cache(lambda key: KnownValues(stored.values(key)))

    def as_stored(key: str, values: list[Value]) -> list[Value]:
        return list(map(known(key).version_of, values))

    def choice_as_stored(group: str, choice: Choice) -> Choice:
        values = {
            name: known(keys.parameter_key(group, name)).version_of(each) for name, each in choice.parameters.items()
        }
        return dataclasses.replace(choice, parameters=values)

    return dataclasses.replace(
        requested,
        fixed={key: known(key).version_of(value) for key, value in requested.fixed.items()},
        axes={key: as_stored(key, values) for key, values in requested.axes.items()},
        choices={
            group: {name: choice_as_stored(group, choice) for name, choice in named.items()}
            for group, named in requested.choices.items()
        },
        own_values={
            key: {algorithm: as_stored(key, values) for algorithm, values in lists.items()}
            for key, lists in requested.own_values.items()
        },
        excluded=tuple(
            Exclusion({key: as_stored(key, values) for key, values in each.values.items()})
            for each in requested.excluded
        ),
    )


def as_known_in(stored: Sweep, requested: Sweep) -> Sweep:
    """The request, less the differences that are none."""
    return _with_backend_of(stored, _with_numbers_of(stored, requested))


def _with_backend_of(stored: Sweep, requested: Sweep) -> Sweep:
    """Back ends agree to rounding, so a study may be finished on another one."""
    if "backend" in stored.axes or "backend" in requested.axes:
        return requested
    return dataclasses.replace(requested, fixed=requested.fixed | {"backend": stored.fixed["backend"]})
