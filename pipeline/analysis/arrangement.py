"""Labels for methods and conditions, and a study's cells as a matrix of the two."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE, CubeLayout
from drapsweep.pipeline.study.settings import Spec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, format_value, is_numeric
from drapsweep.solver.arrays import Array

Label = dict[str, Value]  # the coordinate of a method or a condition on each axis that it depends on, by key


def labels_of(sweep: Sweep, specs: Sequence[Spec]) -> list[Label]:
    textual = {key for key, values in sweep.axes.items() if not is_numeric(values)}
    labels = [sweep.point_of(spec) for spec in specs]
    for label in labels:
        for key in textual & label.keys():
            label[key] = format_value(label[key])
    return labels


def label_of(sweep: Sweep, cell: int) -> Label:
    """Return the label of a cell's method and its condition together."""
    method, condition = labels_of(sweep, sweep.cells.specs(cell))
    return method | condition


def grouped(labels: Sequence[Label], free: Collection[str]) -> list[tuple[Label, Array]]:
    """The labels that differ only on the `free` axes: what they share, and their indices."""
    groups: dict[Hashable, tuple[Label, list[int]]] = {}
    for index, label in enumerate(labels):
        shared = {key: value for key, value in label.items() if key not in free}
        _, members = groups.setdefault(tuple(shared.items()), (shared, []))
        members.append(index)
    return [(shared, np.array(members)) for shared, members in groups.values()]


def numbered(labels: list[Label], free: Collection[str]) -> tuple[list[Label], Array]:
    """The groups' labels, and each label's group."""
    groups = grouped(labels, free)
    numbers = np.empty(len(labels), int)
    for number, (_, members) in enumerate(groups):
        numbers[members] = number
    return [shared for shared, _ in groups], numbers


def _following(sweep: Sweep) -> list[str]:
    """Return the methods' keys that change together with a condition's: by a zip, or by the same draw of intervals."""
    is_drawn = {key in sweep.intervals for key in sweep.zipped if not keys.is_method(key)}
    return [
        key
        for key in sweep.zipped
        if keys.is_method(key) and key != "algorithm" and (key in sweep.intervals) in is_drawn
    ]


class Arrangement:
    """A table's cells as a matrix, with a row for each method and a column for each condition.

    A method's key that is zipped with the conditions *follows* them. With zip=[noise.snr_db,iterations], DRAP is one
    row, whose iterations differ from column to column.
    """

    def __init__(self, sweep: Sweep, layout: CubeLayout) -> None:
        cells = layout.table
        self.conditions = labels_of(sweep, cells.conditions)
        columns = cells.condition
        if sweep.intervals.keys() == set(sweep.zipped) and not sweep.intervals.keys().isdisjoint(sweep.condition_axes):
            # Two points may share a condition by chance, and that should not take a row for every point.
            points = sweep.index_along(sweep.condition_axes)[layout.first]
            _, firsts, columns = np.unique(points, return_index=True, return_inverse=True)
            self.conditions = [self.conditions[index] for index in cells.condition[firsts]]
        self.full_labels = labels_of(sweep, cells.methods)  # with the keys that follow
        self.followers = _following(sweep)
        self.methods, rows = numbered(self.full_labels, self.followers)
        if self.followers and len(np.unique(rows[cells.method] * len(self.conditions) + columns)) < len(cells):
            # A condition comes at several points. Its methods differ in those keys, and need rows of their own.
            self.followers = []
            self.methods, rows = numbered(self.full_labels, ())
        self.cell = np.full((len(self.methods), len(self.conditions)), NOWHERE)
        self.cell[rows[cells.method], columns] = np.arange(len(cells))
        self.full_label = np.where(self.cell == NOWHERE, NOWHERE, cells.method[self.cell])  # into `full_labels`
