"""The key `exclude`: runs that a study leaves out."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import swept_key_suggestion
from drapsweep.pipeline.config.parse.expressions import sweep_values
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.rounding import KnownValues
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Quoted, Value, abridged, format_value
from drapsweep.solver.errors import InputError

_EXAMPLE = "exclude: [{algorithm: ap, noise.snr_db: 10}]"


def _dotted(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for name, value in mapping.items():
        if isinstance(value, dict):
            yield from _dotted(value, f"{prefix}{name}.")
        else:
            yield keys.canonical(prefix + name), value


def _alternatives(key: str, value: Any, held: list[Value]) -> Any:
    """A list is several values, unless the key's own values are lists."""
    if isinstance(value, Quoted) and value in held:
        return [value]
    is_one_list = isinstance(value, list) and not any(isinstance(item, list) for item in value)
    if is_one_list and any(isinstance(each, list) for each in held):
        return [value]
    return sweep_values(key, value)


def _exclusion(mapping: Mapping[str, Any], sweep: Sweep, typed: Callable[[Assignment], list[Value]]) -> Exclusion:
    found: dict[str, list[Value]] = {}
    for key, raw in _dotted(mapping):
        if key in found:
            raise InputError(f"exclude has {key} twice in one mapping: give it once, with a list of values.")
        held = sweep.values(key)
        if not held or not keys.can_be_swept(key):
            hint = swept_key_suggestion(key, sweep.axes) if sweep.axes else "It sweeps no key."
            raise InputError(f"exclude names {key}, which the study does not sweep, so it matches no run. {hint}")
        values = typed(Assignment(key, _alternatives(key, raw, held), swept=True))
        found[key] = list(map(KnownValues(held).version_of, values))
        for value in found[key]:
            if value not in held:
                raise InputError(
                    f"exclude has {key}={format_value(value)}, which matches no run: the study has "
                    f"{key}={abridged(held)}. Choose from those, or drop all exclusions with exclude=null."
                )
    return Exclusion(found)


def read_exclusions(given: Any, sweep: Sweep, typed: Callable[[Assignment], list[Value]]) -> tuple[Exclusion, ...]:
    """`typed` gives an assignment's values the type of its key."""
    mappings = [given] if isinstance(given, dict) else given
    if not isinstance(mappings, list) or not all(isinstance(each, dict) and each for each in mappings):
        raise InputError(f"exclude={format_value(given)} cannot be used: give a list of mappings, as in {_EXAMPLE}")
    exclusions = tuple(_exclusion(mapping, sweep, typed) for mapping in mappings)
    for exclusion in exclusions:
        if not sweep.matching([exclusion]).any():
            raise InputError(
                f"exclude has {exclusion}, which matches no run: each value is in the study, but no run has them "
                "together. Correct it or remove it."
            )
    if sweep.matching(exclusions)[sweep.layout.cell != NOWHERE].all():
        raise InputError("exclude matches every run, so there is nothing to do: remove a mapping, or add keys to it.")
    return exclusions
