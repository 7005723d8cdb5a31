"""The construction of the dataset's dimension `point`, along which several keys vary together.

Those are the keys that `zip` names, the keys that are intervals, and keys that have different values for each choice of
a group. A choice is one option of a config group, as `raar` is of `algorithm`.

A template is one combination of these keys' values, in which an interval is still a `Span` and has no drawn value yet.
An example is {algorithm: raar, relaxation: interval(0.5,1)}.
"""

import dataclasses
from collections import Counter
from collections.abc import Mapping

from drapsweep.pipeline.config.expand.intervals import ValueConverter, spans_among
from drapsweep.pipeline.config.expand.per_choice import ValuesByChoice
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.formatting import format_sweep
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span, enclosing_span
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, Value, format_value
from drapsweep.solver.errors import InputError


def _format_point(point: Point) -> str:
    return ", ".join(format_sweep(key, [value]) for key, value in point.items())


def _check_zipped(sweep: Sweep, points: list[Point]) -> None:
    """Raise InputError if a point occurs twice, or pairs an algorithm with a value that it does not accept."""
    labels = [tuple(map(format_value, point.values())) for point in points]
    ((label, count),) = Counter(labels).most_common(1)
    if count > 1:
        name = _format_point(points[labels.index(label)])
        raise InputError(f"zip={format_value(sweep.zipped)} has the point {name} more than once: give each point once.")
    for point in points:
        values = {key: value for key, value in point.items() if not isinstance(value, Span)}
        if not sweep.runs_at(values):
            algorithm = {key: value for key, value in values.items() if key == "algorithm"}
            refused = {key: value for key, value in values.items() if not sweep.runs_at(algorithm | {key: value})}
            raise InputError(
                f"zip has the point {_format_point(point)}, but that algorithm does not run with "
                f"{_format_point(refused)}: change the point."
            )


def _cross_with_values(templates: list[Point], key: str, values: list[Value]) -> list[Point]:
    """Return every combination of a template with one of the key's values."""
    return [template | {key: value} for template in templates for value in values]


def _cross_with_choice_values(
    templates: list[Point], key: str, own: ValuesByChoice, placeholder: Value, sweep: Sweep
) -> list[Point]:
    """Return each template combined with each value that its choice has for the key.

    A choice that does not have the key gets `placeholder`.
    """
    group = keys.group_name(key)
    if group not in templates[0]:
        templates = _cross_with_values(templates, group, sweep.axes[group])
    return [template | {key: value} for template in templates for value in own.get(template[group], [placeholder])]


def with_points(
    sweep: Sweep, by_choice: Mapping[str, ValuesByChoice], zip_assignment: Assignment, convert: ValueConverter
) -> Sweep:
    """Return the sweep with all the keys that vary together zipped along `point`.

    The axes of the given sweep may still hold a `Span` in place of a value. In the result, each interval's low end is a
    placeholder for the values that `sample_intervals` draws later. `by_choice` has the keys with values for each
    choice, and `zip_assignment` gives errors their location.
    """
    templates = list(sweep.points(sweep.zipped))
    with zip_assignment.locate_errors():
        _check_zipped(sweep, templates)
    spans = {key: enclosing_span(key_spans) for key, values in sweep.axes.items() if (key_spans := spans_among(values))}
    for key, values in sweep.axes.items():
        if key in by_choice:
            templates = _cross_with_choice_values(templates, key, by_choice[key], spans.get(key, values[0]), sweep)
        elif key in spans and key not in sweep.zipped:
            templates = _cross_with_values(templates, key, values)
    zipped = tuple(key for key in sweep.axes if key in templates[0])

    def lowest_value(key: str, value: Value) -> Value:
        return convert(Assignment(key, value.ends[0]))[0] if isinstance(value, Span) else value

    axes = sweep.axes | {key: [lowest_value(key, each[key]) for each in templates] for key in zipped}
    # A key that has the same interval in every template is described by `intervals` alone.
    varying = [key for key in zipped if key not in spans or any(each[key] != spans[key] for each in templates)]
    return dataclasses.replace(
        sweep,
        axes=axes,
        zipped=zipped,
        intervals=spans,
        templates=tuple({key: each[key] for key in varying} for each in templates) if spans and varying else (),
    )
