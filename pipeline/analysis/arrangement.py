"""Labels for methods and conditions, and the arrangement of a study's cells as a matrix of the two.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. A *cell* is one method
under one condition. An *axis* is a swept key, and *zipped* axes change together instead of forming a grid.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NO_CELL, CubeLayout
from drapsweep.pipeline.study.settings import Spec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, format_value, is_numeric
from drapsweep.solver.arrays import Array

# The value of a method or a condition on each axis that it depends on, such as {"algorithm": "hio", "polish": 5}.
Label = dict[str, Value]


def spec_labels(sweep: Sweep, specs: Sequence[Spec]) -> list[Label]:
    """Return the label of each method or condition. Values on an axis that is not numeric are given as text."""
    textual = {key for key, values in sweep.axes.items() if not is_numeric(values)}
    labels = [sweep.point_for(spec) for spec in specs]
    for label in labels:
        for key in textual & label.keys():
            label[key] = format_value(label[key])
    return labels


def cell_label(sweep: Sweep, cell: int) -> Label:
    """Return the label of a cell's method and its condition together."""
    method, condition = spec_labels(sweep, sweep.cells.specs(cell))
    return method | condition


def keys_of(labels: Iterable[Label]) -> list[str]:
    """Return every key that any of the labels has, in the order of first appearance."""
    return list(dict.fromkeys(key for label in labels for key in label))


def group_labels(labels: Sequence[Label], ignored_keys: Collection[str]) -> list[tuple[Label, Array]]:
    """Group the labels that differ only in `ignored_keys`. Return each group's shared label and its indices."""
    groups: dict[Hashable, tuple[Label, list[int]]] = {}
    for index, label in enumerate(labels):
        shared = {key: value for key, value in label.items() if key not in ignored_keys}
        _, members = groups.setdefault(tuple(shared.items()), (shared, []))
        members.append(index)
    return [(shared, np.array(members)) for shared, members in groups.values()]


def number_label_groups(labels: list[Label], ignored_keys: Collection[str]) -> tuple[list[Label], Array]:
    """Group the labels as `group_labels` does. Return the groups' shared labels, and each label's group number."""
    groups = group_labels(labels, ignored_keys)
    numbers = np.empty(len(labels), int)
    for number, (_, members) in enumerate(groups):
        numbers[members] = number
    return [shared for shared, _ in groups], numbers


def _find_followers(sweep: Sweep) -> list[str]:
    """Return the method keys that change together with a condition key.

    Keys with intervals are drawn together, and the other zipped keys are listed together. So a method key follows only
    if a zipped condition key is of the same kind.
    """
    is_drawn = {key in sweep.intervals for key in sweep.zipped if not keys.is_method_key(key)}
    return [
        key
        for key in sweep.zipped
        if keys.is_method_key(key) and key != "algorithm" and (key in sweep.intervals) in is_drawn
    ]


class CellArrangement:
    """A study's cells as a matrix, with a row for each method and a column for each condition.

    A method key that is zipped with the conditions *follows* them. With zip=[noise.snr_db,iterations], DRAP is one row,
    whose iterations differ from column to column.

    Attributes:
        methods: the label of each row, without the keys that follow.
        conditions: the label of each column.
        followers: the method keys that follow the conditions.
        full_labels: the label of each distinct method of the cells, with the keys that follow.
        cell: the index of each cell, as methods × conditions, or NO_CELL if the study has no such cell.
        full_label: each cell's index into `full_labels`, in the same shape as `cell`.
    """

    def __init__(self, sweep: Sweep, layout: CubeLayout) -> None:
        cells = layout.table
        self.conditions = spec_labels(sweep, cells.conditions)
        columns = cells.condition
        if sweep.intervals.keys() == set(sweep.zipped) and not sweep.intervals.keys().isdisjoint(sweep.condition_axes):
            # Give each drawn point a column of its own. Two points may draw the same condition by chance. If they
            # shared a column, the check below would give every point a row of its own.
            points = sweep.index_along(sweep.condition_axes)[layout.first_position]
            _, firsts, columns = np.unique(points, return_index=True, return_inverse=True)
            self.conditions = [self.conditions[index] for index in cells.condition[firsts]]
        self.full_labels = spec_labels(sweep, cells.methods)
        self.followers = _find_followers(sweep)
        self.methods, rows = number_label_groups(self.full_labels, self.followers)
        if self.followers and len(np.unique(rows[cells.method] * len(self.conditions) + columns)) < len(cells):
            # One condition occurs at several points. Its methods then differ in the keys that follow, so each of those
            # methods needs a row of its own.
            self.followers = []
            self.methods, rows = number_label_groups(self.full_labels, ())
        self.cell = np.full((len(self.methods), len(self.conditions)), NO_CELL)
        self.cell[rows[cells.method], columns] = np.arange(len(cells))
        self.full_label = np.where(self.cell == NO_CELL, NO_CELL, cells.method[self.cell])
