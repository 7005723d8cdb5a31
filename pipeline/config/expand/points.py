"""The dimension `point`, along which lie the zipped keys, the intervals, and the keys with values for each choice."""

import dataclasses
from collections import Counter
from collections.abc import Mapping

from drapsweep.pipeline.config.expand.intervals import Typed, spans_among
from drapsweep.pipeline.config.expand.per_choice import OwnValues
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span, hull
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, Value, format_value
from drapsweep.solver.errors import InputError


def _check_zipped(sweep: Sweep, points: list[Point]) -> None:
    """Refuse a point that comes twice, or that pairs an algorithm with a value which it does not accept."""
    names = [", ".join(f"{key}={format_value(value)}" for key, value in point.items()) for point in points]
    ((name, count),) = Counter(names).most_common(1)
    if count > 1:
        raise InputError(f"zip={format_value(sweep.zipped)} has the point {name} more than once: give each point once.")
    for point, name in zip(points, names, strict=True):
        if not sweep.runs_at({key: value for key, value in point.items() if not isinstance(value, Span)}):
            raise InputError(f"zip has the point {name}, which is out of that algorithm's range: change the point.")


def _crossed(templates: list[Point], key: str, values: list[Value]) -> list[Point]:
    return [template | {key: value} for template in templates for value in values]


def _for_each_choice(templates: list[Point], key: str, own: OwnValues, anything: Value, sweep: Sweep) -> list[Point]:
    """Return the templates with each of their choice's values of a key. A choice that lacks the key gets `anything`."""
    group = keys.group_of(key)
    if group not in templates[0]:
        templates = _crossed(templates, group, sweep.axes[group])
    return [template | {key: value} for template in templates for value in own.get(template[group], [anything])]


def with_points(sweep: Sweep, by_choice: Mapping[str, OwnValues], zip_key: Assignment, typed: Typed) -> Sweep:
    """Return the sweep with all that varies together along `point`. Each interval is at its low end, until it is drawn.

    The axes of the given sweep may still hold a `Span` in place of a value.
    """
    templates = list(sweep.points(sweep.zipped))
    with zip_key.located():
        _check_zipped(sweep, templates)
    spans = {key: hull(found) for key, values in sweep.axes.items() if (found := spans_among(values))}
    for key, values in sweep.axes.items():
        if key in by_choice:
            templates = _for_each_choice(templates, key, by_choice[key], spans.get(key, values[0]), sweep)
        elif key in spans and key not in sweep.zipped:
            templates = _crossed(templates, key, values)
    zipped = tuple(key for key in sweep.axes if key in templates[0])

    def number(key: str, value: Value) -> Value:
        return typed(Assignment(key, value.ends[0]))[0] if isinstance(value, Span) else value

    axes = sweep.axes | {key: [number(key, each[key]) for each in templates] for key in zipped}
    varying = [key for key in zipped if key not in spans or any(each[key] != spans[key] for each in templates)]
    return dataclasses.replace(
        sweep,
        axes=axes,
        zipped=zipped,
        intervals=spans,
        templates=tuple({key: each[key] for key in varying} for each in templates) if spans and varying else (),
    )
