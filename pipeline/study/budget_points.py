"""The recognition of the zipped points that `one_at_a_time` gives a sweep.

A sweep does not record that key. So a study file, a join or a list that was zipped by hand has an error budget too.
"""

from typing import NamedTuple

from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, axis_labels


def changed_keys(point: Point, baseline: Point) -> tuple[str, ...]:
    """Return the keys whose values at a point differ from those at the baseline."""
    return tuple(key for key in point if point[key] != baseline[key])


class BudgetPoints(NamedTuple):
    """The indices of the points that make an error budget, besides the baseline at 0."""

    alone: list[int]  # the points at which one term departs
    together: int  # the point at which all the terms depart


def find_budget_points(sweep: Sweep) -> BudgetPoints | None:
    """Return the points that `one_at_a_time` has given a sweep, or None if its `zipped_points` are not of that form.

    A *term* is a key, or several keys that change together. The form is a baseline first, each of two or more terms
    alone, and a point that combines a departure of every term. A store that was widened with more terms or values has
    several such combinations, of which the last one with all the terms counts.
    """
    points = zipped_points(sweep)
    if sweep.intervals or not points:
        return None
    changes = [frozenset(changed_keys(point, points[0])) for point in points]
    kinds = set(changes) - {frozenset()}
    terms = {each for each in kinds if not any(other < each for other in kinds)}
    alone = [index for index, change in enumerate(changes) if change in terms]
    # Each key must belong to exactly one term.
    if len(terms) < 2 or sum(map(len, terms)) != len(points[0]):
        return None
    for index in reversed(range(len(points))):
        if len(changes[index]) == len(points[0]):
            parts = (
                changes[each] for each in alone if all(points[each][key] == points[index][key] for key in changes[each])
            )
            if set(parts) == terms:
                return BudgetPoints(alone, index)
    return None


def zipped_points(sweep: Sweep) -> list[Point]:
    """Return the labels of the zipped keys at each place along `point`."""
    columns = (axis_labels(sweep.axes[key]) for key in sweep.zipped)
    return [dict(zip(sweep.zipped, values, strict=True)) for values in zip(*columns, strict=True)]


def keeps_budget(stored: Sweep, requested: Sweep, merged: Sweep) -> bool:
    """Return whether the union of a store and a request has the request's error budget.

    A request that adds no point may leave the store with a wider budget from the same baseline.
    """
    used = find_budget_points(merged)
    if used is None:
        return False
    asked, points = zipped_points(requested), zipped_points(merged)
    if not asked[0].items() <= points[0].items():
        return False
    return asked[-1] == points[used.together] or points == zipped_points(stored)
