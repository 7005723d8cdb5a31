"""The reading and checking of the key `exclude`, which lists combinations of values that a study skips."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import swept_key_suggestion
from drapsweep.pipeline.config.parse.expressions import sweep_values
from drapsweep.pipeline.config.parse.formatting import format_as_typed, format_items, format_sweep
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NO_CELL
from drapsweep.pipeline.study.rounding import KnownValues
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import QuotedText, Value, format_abridged
from drapsweep.solver.errors import InputError

_EXAMPLE = "exclude: [{algorithm: ap, noise.snr_db: 10}]"


def _flatten(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each innermost value of a nested mapping, with its canonical dotted key."""
    for name, value in mapping.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        else:
            yield keys.canonical_key(prefix + name), value


def _excluded_values(key: str, value: Any, study_values: list[Value]) -> Any:
    """Return the values that an exclusion gives a key, as a sweep. `study_values` are the key's values in the study.

    `[1,2]` stands for two values, unless the key's own values are lists. Text is parsed as a sweep, unless it is in
    quotes and is one of the study's values.
    """
    if isinstance(value, QuotedText) and value in study_values:
        return [value]
    is_one_list = isinstance(value, list) and not any(isinstance(item, list) for item in value)
    if is_one_list and any(isinstance(each, list) for each in study_values):
        return [value]
    return sweep_values(key, value)


def _read_exclusion(
    mapping: Mapping[str, Any], sweep: Sweep, convert: Callable[[Assignment], list[Value]]
) -> Exclusion:
    """Read one mapping of `exclude`, and raise InputError if it has a key or a value that the study does not have."""
    excluded: dict[str, list[Value]] = {}
    for key, raw in _flatten(mapping):
        if key in excluded:
            raise InputError(f"exclude has {key} twice in one mapping: give it once, with a list of values.")
        study_values = sweep.values(key)
        if not study_values or not keys.can_be_swept(key):
            hint = swept_key_suggestion(key, sweep.axes) if sweep.axes else "The study sweeps no key."
            raise InputError(f"exclude names {key}, which the study does not sweep, so it matches no run. {hint}")
        values = convert(Assignment(key, _excluded_values(key, raw, study_values), swept=True))
        excluded[key] = list(map(KnownValues(study_values).match, values))
        for value in excluded[key]:
            if value not in study_values:
                raise InputError(
                    f"exclude has {format_sweep(key, [value])}, which matches no run: the study has "
                    f"{key}={format_abridged(list(map(format_as_typed, study_values)))}. Choose from those, or drop "
                    "all exclusions with exclude=null."
                )
    return Exclusion(excluded)


def read_exclusions(given: Any, sweep: Sweep, convert: Callable[[Assignment], list[Value]]) -> tuple[Exclusion, ...]:
    """Read the value of `exclude`. Raise InputError if a mapping matches no run, or if together they match every run.

    `convert` returns an assignment's values in the type of its key.
    """
    mappings = [given] if isinstance(given, dict) else given
    if not isinstance(mappings, list) or not all(isinstance(each, dict) and each for each in mappings):
        raise InputError(f"exclude={format_as_typed(given)} cannot be used: give a list of mappings, as in {_EXAMPLE}")
    exclusions = tuple(_read_exclusion(mapping, sweep, convert) for mapping in mappings)
    for exclusion in exclusions:
        if not sweep.excluded_by([exclusion]).any():
            combination = ", ".join(f"{key}={format_items(values)}" for key, values in exclusion.values.items())
            raise InputError(
                f"exclude has {combination}, which matches no run: each value is in the study, but no run has them "
                "together. Correct it or remove it."
            )
    if sweep.excluded_by(exclusions)[sweep.layout.cell != NO_CELL].all():
        raise InputError("exclude matches every run, so there is nothing to do: remove a mapping, or add keys to it.")
    return exclusions
