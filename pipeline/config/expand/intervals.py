"""The keys that are given as intervals. They lie along `point`, with the values that `sample` draws or `tune` tries."""

import dataclasses
import re
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.expand.per_choice import Accepting, check_accepted
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.coercion import item_type, unannotated
from drapsweep.pipeline.config.parse.expressions import parse_value
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import SpacingError, Span, count_points, fill_templates, sobol_points
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, Value, format_value, is_number
from drapsweep.solver.errors import InputError
from drapsweep.solver.projection.scheme import Interval

Ranges = Mapping[str, Mapping[str, Interval]]  # what each algorithm accepts, by key and then by algorithm
Typed = Callable[[Assignment], list[Value]]  # gives an assignment's values the type of its key

_INTERVAL = re.compile(r"(int\(|tag\(log, *)*interval\(")
_EXAMPLE_STEPS = 10
_EXAMPLE_SAMPLE = 200


def _in_the_keys_type(assignment: Assignment, hint: Any, usual: Value) -> Span:
    """`usual` is a value of the key, which counts where it has no type."""
    kind = unannotated(hint)
    kinds = {kind, *typing.get_args(kind)} - {None, Any}
    if item_type(kind) or isinstance(usual, list):
        raise InputError(
            f"{assignment} cannot be used, since {assignment.key} is a list: give its elements intervals, as in "
            f"'{assignment.key}.0={assignment.value}'."
        )
    takes_numbers = bool(kinds & {int, float}) if kinds else not isinstance(usual, bool | str)
    if not takes_numbers and not is_number(usual):
        raise InputError(f"{assignment} cannot be used, since {assignment.key} is no number: list its values.")
    span: Span = assignment.value
    try:
        return span.of_whole_numbers() if int in kinds and float not in kinds else span
    except SpacingError as error:
        raise InputError(f"{assignment} {error}.") from None


def _checked_span(assignment: Assignment, choices_accepting: Accepting, typed: Typed) -> Span:
    """Return an assignment's interval in its key's type, once both its ends are checked."""
    key = assignment.key
    parameter = keys.parameter_of(key)
    if choices_accepting:
        first = next(iter(choices_accepting.values()))
        span = _in_the_keys_type(assignment, first.hint(parameter), first.choice.get(parameter))
    else:
        span = _in_the_keys_type(assignment, keys.KEYS[key].kind, keys.KEYS[key].default)
    try:
        for end in typed(Assignment(key, list(span.ends), swept=True)):
            if choices_accepting:
                check_accepted(key, end, choices_accepting)
    except InputError as error:
        raise InputError(f"{assignment} reaches too far: {error}") from None
    return span


def typed_with_intervals(assignment: Assignment, choices_accepting: Accepting, typed: Typed) -> list[Value]:
    """Return an assignment's values in its key's type. One that is an interval is a `Span`."""
    items = assignment.value if isinstance(assignment.value, list) else [assignment.value]
    if assignment.swept:
        items = [
            parse_value(assignment.key, item)[0] if isinstance(item, str) and _INTERVAL.match(item) else item
            for item in items
        ]
    if not any(isinstance(item, Span) for item in items):
        return typed(assignment)
    text = assignment.text if len(items) == 1 else ""
    each_alone = [dataclasses.replace(assignment, value=item, swept=False, text=text) for item in items]
    return [
        _checked_span(each, choices_accepting, typed) if isinstance(each.value, Span) else typed(each)[0]
        for each in each_alone
    ]


def spans_among(values: Iterable[Value]) -> list[Span]:
    return [value for value in values if isinstance(value, Span)]


def accepted(key: str, choices_accepting: Accepting) -> dict[str, Interval]:
    """Of the algorithms that accept only some values."""
    parameter = keys.parameter_of(key)
    return {name: each.ranges[parameter] for name, each in choices_accepting.items() if parameter in each.ranges}


def _example_list(span: Span) -> str:
    """Return an expression for some of the interval's values. Its ends need not be possible ones."""
    if span.whole:
        return f"int(linspace({span.low},{span.high},{min(_EXAMPLE_STEPS, span.high - span.low + 1)}))"
    margin = 0.5 / _EXAMPLE_STEPS
    function = "geomspace" if span.log else "linspace"
    return f"{function}({format_value(span.at(margin))},{format_value(span.at(1 - margin))},{_EXAMPLE_STEPS})"


def _not_a_list(given: Assignment, spans: Mapping[str, Span]) -> InputError:
    """Return the error for an interval in a command that neither samples nor searches it."""
    key, span = given.key, spans[given.key]
    if isinstance(given.value, dict):
        key = f"{key}.{next((name for name, value in given.value.items() if isinstance(value, Span)), 'NAME')}"
    return InputError(
        f"{given if isinstance(given.value, Span) else f'{key}={span}'} is not a list of values. Add "
        f"sample={min(_EXAMPLE_SAMPLE, count_points(spans))} to draw that many points, use drapsweep tune to search "
        f"it, or list some: '{key}={_example_list(span)}'."
    )


def seed_of(sweep: Sweep) -> int:
    """Return the seed of the points. It is the least of the study's seeds, so that adding seeds keeps the points."""
    return 0 if "seed" in sweep.intervals else int(min(sweep.values("seed")))


def at_points(sweep: Sweep, drawn: Sequence[Point], ranges: Ranges) -> Sweep:
    """Return the sweep with other points of its intervals. Each algorithm runs at those that it accepts."""
    points = fill_templates(sweep.templates, sweep.intervals, drawn)
    axes = {key: [point[key] for point in points] for key in sweep.zipped}
    own = dict(sweep.own_values)
    for key in sweep.intervals:
        if all(isinstance(value, float) for value in sweep.axes[key]):  # such a key may have whole numbers drawn
            axes[key] = list(map(float, axes[key]))
        own[key] = {
            name: [value for value in axes[key] if value is None or value in each] for name, each in ranges[key].items()
        }
    return dataclasses.replace(sweep, axes=sweep.axes | axes).with_own_values(own)


def at_the_ends(sweep: Sweep, ranges: Ranges) -> Sweep:
    """Return a sweep for checks: each key at either end of its interval, with the others as at the first point."""
    (first,) = sobol_points(sweep.intervals, 1, seed_of(sweep))
    return at_points(sweep, [first | {key: end} for key, span in sweep.intervals.items() for end in span.ends], ranges)


def check_sample(sweep: Sweep, given: MergedConfig, *, searched: bool) -> None:
    """Refuse `sample` without an interval, and an interval that is neither sampled nor searched."""
    if sweep.intervals and not (sweep.sample or searched):
        first = given.get(next(iter(sweep.intervals)))
        with first.located():
            raise _not_a_list(first, sweep.intervals)
    if sweep.sample and not sweep.intervals:
        sample = given.get("sample")
        with sample.located():
            raise InputError(
                f"{sample} has nothing to draw from: give keys as intervals, as in 'relaxation=interval(0,1)'. "
                "For the number of stacks, write trials."
            )


def sampled(sweep: Sweep, given: MergedConfig, ranges: Ranges) -> Sweep:
    """Return the sweep at the points that `sample` draws. A search gets one, which stands for those it will try."""
    if not sweep.intervals:
        return sweep
    sample = given.get("sample")
    with sample.located():
        most = MAX_AXIS_VALUES // max(len(sweep.templates), 1)
        if sweep.sample > most:
            raise InputError(f"{sample} is over the limit of {most:,} points: take fewer.")
        drawn = sobol_points(sweep.intervals, sweep.sample or 1, seed_of(sweep))
        if len(drawn) < sweep.sample:
            raise InputError(
                f"{sample} is more than the {counted(len(drawn), 'different point')} of "
                f"{listed([f'{key}={span}' for key, span in sweep.intervals.items()])}: give sample={len(drawn)} at "
                "most."
            )
    return at_points(sweep, drawn, ranges)
