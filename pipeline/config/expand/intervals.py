"""The checking and sampling of keys that are given as intervals, as in `relaxation=interval(0,1)`.

Such an interval is a `Span`. All such keys share the dataset's dimension `point`. The key `sample` says how many points
to draw, or else the command `tune` or `find` chooses the points. The class `Interval` is something else: the range of
values that an algorithm accepts for a parameter.
"""

import dataclasses
import re
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.expand.per_choice import AcceptingChoices, check_accepted
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.coercion import item_type, strip_annotated
from drapsweep.pipeline.config.parse.expressions import parse_value
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import SpacingError, Span, count_points, fill_templates, sobol_points
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, Value, format_value, is_number
from drapsweep.solver.errors import InputError
from drapsweep.solver.projection.scheme import Interval

Ranges = Mapping[str, Mapping[str, Interval]]  # the range that each algorithm accepts, by key and then by algorithm
ValueConverter = Callable[[Assignment], list[Value]]  # a function that returns an assignment's values in its key's type

# the start of "interval(0,1)" or "int(tag(log,interval(1,9)))"
_INTERVAL = re.compile(r"(int\(|tag\(log, *)*interval\(")
_EXAMPLE_STEPS = 10  # the number of values in the list that an error message suggests
_EXAMPLE_SAMPLE = 200  # the value of `sample` that an error message suggests


def _convert_span(assignment: Assignment, hint: Any, example_value: Value) -> Span:
    """Return the assignment's interval, restricted to whole numbers if the key takes only those.

    Raise InputError if the key is not numeric. `example_value` is any value of the key, which shows its type if `hint`
    does not.
    """
    kind = strip_annotated(hint)
    kinds = {kind, *typing.get_args(kind)} - {None, Any}
    if item_type(kind) or isinstance(example_value, list):
        raise InputError(
            f"{assignment} cannot be used, since {assignment.key} is a list: give its elements intervals, as in "
            f"'{assignment.key}.0={assignment.value}'."
        )
    takes_numbers = bool(kinds & {int, float}) if kinds else not isinstance(example_value, bool | str)
    if not takes_numbers and not is_number(example_value):
        raise InputError(f"{assignment} cannot be used, since {assignment.key} is not a number: list its values.")
    span: Span = assignment.value
    try:
        return span.to_whole_numbers() if int in kinds and float not in kinds else span
    except SpacingError as error:
        raise InputError(f"{assignment} {error}.") from None


def _convert_and_check_span(
    assignment: Assignment, choices_accepting: AcceptingChoices, convert: ValueConverter
) -> Span:
    """Return an assignment's interval in its key's type, after checking that both its ends are valid values."""
    key = assignment.key
    parameter = keys.parameter_name(key)
    if choices_accepting:
        first = next(iter(choices_accepting.values()))
        span = _convert_span(assignment, first.hint(parameter), first.choice.get(parameter))
    else:
        span = _convert_span(assignment, keys.KEYS[key].kind, keys.KEYS[key].default)
    try:
        for end in convert(Assignment(key, list(span.ends), swept=True)):
            if choices_accepting:
                check_accepted(key, end, choices_accepting)
    except InputError as error:
        raise InputError(f"{assignment} includes values that cannot be used: {error}") from None
    return span


def convert_with_intervals(
    assignment: Assignment, choices_accepting: AcceptingChoices, convert: ValueConverter
) -> list[Value]:
    """Return an assignment's values in its key's type, with a checked `Span` for each interval."""
    items = assignment.value if isinstance(assignment.value, list) else [assignment.value]
    if assignment.swept:
        # In a YAML list, an interval is still text.
        items = [
            parse_value(assignment.key, item)[0] if isinstance(item, str) and _INTERVAL.match(item) else item
            for item in items
        ]
    if not any(isinstance(item, Span) for item in items):
        return convert(assignment)
    text = assignment.text if len(items) == 1 else ""
    each_alone = [dataclasses.replace(assignment, value=item, swept=False, text=text) for item in items]
    return [
        _convert_and_check_span(each, choices_accepting, convert) if isinstance(each.value, Span) else convert(each)[0]
        for each in each_alone
    ]


def spans_among(values: Iterable[Value]) -> list[Span]:
    return [value for value in values if isinstance(value, Span)]


def accepted_ranges(key: str, choices_accepting: AcceptingChoices) -> dict[str, Interval]:
    """Return the range of the key's values that each algorithm accepts, for the algorithms that have such a range."""
    parameter = keys.parameter_name(key)
    return {name: each.ranges[parameter] for name, each in choices_accepting.items() if parameter in each.ranges}


def _example_list(span: Span) -> str:
    """Return an expression that lists some of the interval's values.

    Unless the values are whole numbers, it avoids the ends, which need not be valid values.
    """
    if span.whole:
        return f"int(linspace({span.low},{span.high},{min(_EXAMPLE_STEPS, span.high - span.low + 1)}))"
    margin = 0.5 / _EXAMPLE_STEPS
    function = "geomspace" if span.log else "linspace"
    return (
        f"{function}({format_value(span.value_at(margin))},{format_value(span.value_at(1 - margin))},{_EXAMPLE_STEPS})"
    )


def _unsampled_interval_error(assignment: Assignment, spans: Mapping[str, Span]) -> InputError:
    """Return the error for an interval in a command that neither samples nor searches it."""
    key, span = assignment.key, spans[assignment.key]
    if isinstance(assignment.value, dict):
        key = f"{key}.{next((name for name, value in assignment.value.items() if isinstance(value, Span)), 'NAME')}"
    return InputError(
        f"{assignment if isinstance(assignment.value, Span) else f'{key}={span}'} is not a list of values. Add "
        f"sample={min(_EXAMPLE_SAMPLE, count_points(spans))} to draw that many points, use drapsweep tune or find to "
        f"search it, or list some: '{key}={_example_list(span)}'."
    )


def sampling_seed(sweep: Sweep) -> int:
    """Return the seed from which the points are drawn, which is 0 if `seed` is itself an interval.

    Otherwise it is the least of the study's seeds, so that adding larger seeds keeps the points.
    """
    return 0 if "seed" in sweep.intervals else int(min(sweep.values("seed")))


def at_points(sweep: Sweep, drawn: Sequence[Point], ranges: Ranges) -> Sweep:
    """Return the sweep with its intervals at the `drawn` points. Each algorithm runs at the values that it accepts."""
    points = fill_templates(sweep.templates, sweep.intervals, drawn)
    axes = {key: [point[key] for point in points] for key in sweep.zipped}
    own = dict(sweep.own_values)
    for key in sweep.intervals:
        # int(interval(...)) draws ints even for a key that takes floats.
        if all(isinstance(value, float) for value in sweep.axes[key]):
            axes[key] = list(map(float, axes[key]))
        own[key] = {
            name: [value for value in axes[key] if value is None or value in each] for name, each in ranges[key].items()
        }
    return dataclasses.replace(sweep, axes=sweep.axes | axes).with_own_values(own)


def at_the_ends(sweep: Sweep, ranges: Ranges) -> Sweep:
    """Return a sweep to validate, with one point for each end of each interval.

    At such a point, the other intervals have the values of the first point that would be drawn.
    """
    (first,) = sobol_points(sweep.intervals, 1, sampling_seed(sweep))
    return at_points(sweep, [first | {key: end} for key, span in sweep.intervals.items() for end in span.ends], ranges)


def check_sample(sweep: Sweep, config: MergedConfig, *, is_searching: bool) -> None:
    """Raise InputError for `sample` without an interval, or for an interval that is neither sampled nor searched."""
    if sweep.intervals and not (sweep.sample or is_searching):
        first = config.get(next(iter(sweep.intervals)))
        with first.locate_errors():
            raise _unsampled_interval_error(first, sweep.intervals)
    if sweep.sample and not sweep.intervals:
        sample = config.get("sample")
        with sample.locate_errors():
            raise InputError(
                f"{sample} has nothing to draw from: give keys as intervals, as in 'relaxation=interval(0,1)'. "
                "To set the number of stacks, use trials."
            )


def sample_intervals(sweep: Sweep, config: MergedConfig, ranges: Ranges) -> Sweep:
    """Return the sweep at the points that `sample` draws.

    Without `sample` it gets one point, which stands for the points that a search will try.
    """
    if not sweep.intervals:
        return sweep
    sample = config.get("sample")
    with sample.locate_errors():
        most = MAX_AXIS_VALUES // max(len(sweep.templates), 1)
        if sweep.sample > most:
            raise InputError(f"{sample} is over the limit of {most:,} points: take fewer.")
        drawn = sobol_points(sweep.intervals, sweep.sample or 1, sampling_seed(sweep))
        if len(drawn) < sweep.sample:
            raise InputError(
                f"{sample} is more than the {format_count(len(drawn), 'different point')} of "
                f"{format_list([f'{key}={span}' for key, span in sweep.intervals.items()])}: give sample={len(drawn)} "
                "at most."
            )
    return at_points(sweep, drawn, ranges)
