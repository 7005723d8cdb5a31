"""The keys that are given as intervals. They become zipped axes, whose points `sample` draws or `tune` searches for."""

import dataclasses
import itertools
import typing
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from drapsweep.pipeline.config.expand.per_choice import Accepting, check_accepted
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.coercion import item_type, unannotated
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import SpacingError, Span, count_points, sobol_points
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES
from drapsweep.pipeline.study.sweep import Point, Sweep
from drapsweep.pipeline.study.values import Value, format_value, is_number
from drapsweep.solver.errors import InputError
from drapsweep.solver.projection.scheme import Interval

Ranges = Mapping[str, Mapping[str, Interval]]  # what each algorithm accepts, by key and then by algorithm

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


def span_of(assignment: Assignment, choices_accepting: Accepting, typed: Callable[[Assignment], list[Value]]) -> Span:
    """The interval, with both its ends checked. `typed` gives an assignment's values the type of its key."""
    key = assignment.key
    parameter = keys.parameter_of(key)
    span: Span = assignment.value
    if choices_accepting:
        first = next(iter(choices_accepting.values()))
        span = _in_the_keys_type(assignment, first.hint(parameter), first.choice.get(parameter))
    elif key in keys.KEYS:
        span = _in_the_keys_type(assignment, keys.KEYS[key].kind, keys.KEYS[key].default)
    else:
        return span  # the key is refused in its turn
    try:
        for end in typed(Assignment(key, list(span.ends), swept=True)):
            if choices_accepting:
                check_accepted(key, end, choices_accepting)
    except InputError as error:
        raise InputError(f"{assignment} reaches too far: {error}") from None
    return span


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


def check_use(
    first: Assignment, spans: Mapping[str, Span], sample: Assignment, zipped: Assignment, *, searched: bool
) -> None:
    """Refuse intervals that the command cannot use. `first` gives one of them; `searched` is whether it can search."""
    if sample.value is None and not searched:
        raise InputError(
            f"{first} is not a list of values. Add sample={min(_EXAMPLE_SAMPLE, count_points(spans))} to draw that "
            f"many points, use drapsweep tune to search it, or list some: "
            f"'{first.key}={_example_list(spans[first.key])}'."
        )
    if zipped.value:
        raise InputError(f"{first} and {zipped} both need the dimension {keys.POINT}: keep one.")


def check_sample(sample: Assignment, sweep: Sweep) -> None:
    if sweep.is_sampled and not sweep.intervals:
        raise InputError(
            f"{sample} has nothing to draw from: give keys as intervals, as in 'relaxation=interval(0,1)'. "
            "For the number of stacks, write trials."
        )


def drawn(spans: Mapping[str, Span], sample: Assignment, count: int, seed: int) -> list[Point]:
    """`count` points, for that assignment of `sample`."""
    if count > MAX_AXIS_VALUES:
        raise InputError(f"{sample} is over the limit of {MAX_AXIS_VALUES:,} points: take fewer.")
    points = sobol_points(spans, count, seed)
    if len(points) < count:
        raise InputError(
            f"{sample} is more than the {counted(len(points), 'different point')} of "
            f"{listed([f'{key}={span}' for key, span in spans.items()])}: give sample={len(points)} at most."
        )
    return points


def seed_of(seeds: Sequence[Value]) -> int:
    """Of the points, given the study's own. The least, so that adding seeds keeps the points."""
    return int(min(seeds))


def at_points(sweep: Sweep, points: Sequence[Point], ranges: Ranges) -> Sweep:
    """The sweep with other points of its intervals."""
    axes = {key: [type(sweep.axes[key][0])(point[key]) for point in points] for key in sweep.zipped}
    own = sweep.listed_own_values
    for key in axes.keys() & ranges.keys():
        own[key] = {name: [value for value in axes[key] if value in each] for name, each in ranges[key].items()}
    return dataclasses.replace(sweep, axes=sweep.axes | axes).with_own_values(own)


def at_the_ends(sweep: Sweep, ranges: Ranges) -> Sweep:
    """Each key at either end of its interval, with the others as at the first point. It serves for checks."""
    (first,) = itertools.islice(sweep.points(sweep.zipped), 1)
    return at_points(sweep, [first | {key: end} for key, span in sweep.intervals.items() for end in span.ends], ranges)
