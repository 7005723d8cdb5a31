"""A sweep's distinct cells as a table: a row for each method, and a column for each condition."""

from collections.abc import Collection, Hashable, Sequence

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE, Cells
from drapsweep.pipeline.study.settings import Spec
from drapsweep.pipeline.study.sweep import Sweep, is_numeric
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.arrays import Array

Label = dict[str, Value]  # the coordinate of a method or a condition on each axis that it depends on, by key


def labels_of(sweep: Sweep, specs: Sequence[Spec]) -> list[Label]:
    textual = {key for key, values in sweep.axes.items() if not is_numeric(values)}
    labels = [sweep.point_of(spec) for spec in specs]
    for label in labels:
        for key in textual & label.keys():
            label[key] = format_value(label[key])
    return labels


def label_of(cells: Cells, cell: int) -> Label:
    """Of its method and its condition together."""
    method, condition = labels_of(cells.sweep, cells.specs(cell))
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


class Arrangement:
    """AP is one method here, however many relaxations it stands at, and a skipped cell is none.

    A method's key that is zipped with the conditions *follows* them: with zip=[noise.snr_db,iterations], DRAP is one
    row, whose iterations differ from column to column.
    """

    def __init__(self, cells: Cells) -> None:
        sweep = cells.sweep
        live = np.flatnonzero(cells.distinct)
        methods, method = np.unique(cells.method[live], return_inverse=True)
        conditions, condition = np.unique(cells.condition[live], return_inverse=True)
        condition_labels = labels_of(sweep, [sweep.conditions[index] for index in conditions])
        if sweep.intervals.keys() & set(sweep.condition_axes):
            # Two points may share a condition by chance, and that should not take a row for every point.
            self.conditions = condition_labels
            columns = np.arange(len(conditions))
        else:
            self.conditions, columns = numbered(condition_labels, ())
        self.full_labels = labels_of(sweep, [sweep.methods[index] for index in methods])  # followers and all
        with_conditions = sweep.with_companions(sweep.condition_axes)
        self.followers = [key for key in with_conditions if keys.is_method(key) and key != "algorithm"]
        self.methods, rows = numbered(self.full_labels, self.followers)
        if len(np.unique(rows[method] * len(self.conditions) + columns[condition])) < len(live):
            # A condition comes at several points. Its methods differ in those keys, and need rows of their own.
            self.followers = []
            self.methods, rows = numbered(self.full_labels, ())
        places = rows[method], columns[condition]
        self.cell = np.full((len(self.methods), len(self.conditions)), NOWHERE)
        self.cell[places] = live
        self.full_label = np.full(self.cell.shape, NOWHERE)  # the index into `full_labels`
        self.full_label[places] = method
