"""The core of a study: a table of cells, and the layout that puts them in a dataset.

A cell is one method under one condition, with all its trials. Everything that plans, solves, stops or compares runs
works on the table, in which no cell comes twice. Only a dataset has the shape of a cube.
"""

from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Spec
from drapsweep.solver.arrays import Array, Mask

NOWHERE = -1  # in place of the number of a cell that does not exist


def number_groups(labels: Iterable[Hashable]) -> Array:
    """Return a number for each label. Equal labels share one, and the numbers rise in the order of first appearance."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(label, len(numbers)) for label in labels], np.int32)


def _find(specs: Sequence[Spec], among: Sequence[Spec]) -> Array:
    """Return the index of each spec among some others, or NOWHERE."""
    indices = {spec.identity: index for index, spec in enumerate(among)}
    return np.array([indices.get(spec.identity, NOWHERE) for spec in specs], np.int64)


def _compact(specs: Sequence[Any], groups: Array, rows: Array) -> tuple[list[Any], Array]:
    """Return the first spec that the rows use of each group, and each row as an index into those."""
    used = np.flatnonzero(np.bincount(rows, minlength=len(specs)))
    numbers = np.zeros(len(specs), np.int32)
    numbers[used] = number_groups(groups[used].tolist())
    _, firsts = np.unique(numbers[used], return_index=True)
    return [specs[index] for index in used[firsts].tolist()], numbers[rows]


@dataclass(frozen=True, eq=False)
class CellTable:
    """A table of unique (method, condition) rows. A cell is known by the number of its row."""

    methods: list[MethodSpec]  # each is in some cell, and no two give the same results
    conditions: list[ConditionSpec]
    method: Array  # for each cell, the index into `methods`
    condition: Array

    @staticmethod
    def of(
        methods: Sequence[MethodSpec], conditions: Sequence[ConditionSpec], method: Array, condition: Array
    ) -> tuple["CellTable", Array]:
        """Return the table of some rows that may repeat, and the cell that each of those rows has become."""
        method_groups = number_groups(each.identity for each in methods)
        condition_groups = number_groups(each.identity for each in conditions)
        pairs = method_groups[method].astype(np.int64) * len(conditions) + condition_groups[condition]
        cells = np.arange(len(pairs), dtype=np.int32)
        if not (np.diff(pairs) > 0).all():  # a plain grid has no repeats, and needs no sorting
            _, first, inverse = np.unique(pairs, return_index=True, return_inverse=True)
            cells = np.argsort(np.argsort(first)).astype(np.int32)[inverse]
            first.sort()
            method, condition = method[first], condition[first]
        methods, method = _compact(methods, method_groups, method)
        conditions, condition = _compact(conditions, condition_groups, condition)
        return CellTable(methods, conditions, method, condition), cells

    @staticmethod
    def union(tables: Sequence["CellTable"]) -> "CellTable":
        """Return every cell that is in any of the tables."""
        methods: list[MethodSpec] = []
        conditions: list[ConditionSpec] = []
        rows = []
        for table in tables:
            rows.append([table.method + len(methods), table.condition + len(conditions)])
            methods += table.methods
            conditions += table.conditions
        return CellTable.of(methods, conditions, *np.hstack(rows))[0]

    def filter(self, kept: Mask) -> "CellTable":
        return CellTable.of(self.methods, self.conditions, self.method[kept], self.condition[kept])[0]

    def __len__(self) -> int:
        return len(self.method)

    def specs(self, cell: int) -> tuple[MethodSpec, ConditionSpec]:
        return self.methods[self.method[cell]], self.conditions[self.condition[cell]]

    def using(self, group: str, names: Collection[str]) -> Mask:
        """Return the cells whose choice from a group has one of the names."""
        specs, index = (self.methods, self.method) if keys.is_method(group) else (self.conditions, self.condition)
        return np.asarray(np.array([spec.choices[group].name in names for spec in specs], bool)[index])

    def positions(self, other: "CellTable") -> Array:
        """Return the number that each cell has in another table, or NOWHERE."""
        if other is self:
            return np.arange(len(self))
        if not len(other):
            return np.full(len(self), NOWHERE)
        method = _find(self.methods, other.methods)[self.method]
        condition = _find(self.conditions, other.conditions)[self.condition]
        ours = np.where(
            (method == NOWHERE) | (condition == NOWHERE), NOWHERE, method * len(other.conditions) + condition
        )
        theirs = other.method.astype(np.int64) * len(other.conditions) + other.condition
        order = np.argsort(theirs, kind="stable")
        nearest = order[np.searchsorted(theirs, ours, sorter=order).clip(max=len(order) - 1)]
        return np.where(theirs[nearest] == ours, nearest, NOWHERE)

    def isin(self, other: "CellTable") -> Mask:
        return np.asarray(self.positions(other) != NOWHERE)

    # Runs of one trial share their simulation and their first steps, if they are solved in the right order.

    @cached_property
    def scene(self) -> Array:
        """A number that is equal for cells whose stacks have the same clean images."""
        return np.asarray(number_groups(spec.scene for spec in self.conditions)[self.condition])

    @cached_property
    def prefix(self) -> Array:
        """A number that is equal for cells whose methods begin with the same steps."""
        return np.asarray(number_groups(spec.prefix_key for spec in self.methods)[self.method])

    @cached_property
    def method_rank(self) -> Array:
        """The rank of each method, such that those which begin alike come together, and the shortest first."""
        allowance = np.array([spec.options.allowance for spec in self.methods])
        polish = np.array([spec.options.polish for spec in self.methods])
        return np.argsort(np.lexsort((polish, allowance, number_groups(spec.prefix_key for spec in self.methods))))

    @cached_property
    def rank(self) -> Array:
        """The rank of each cell, in the order that shares the most: by scene, by condition, and then by method."""
        return np.argsort(np.lexsort((self.method_rank[self.method], self.condition, self.scene)))


@dataclass(frozen=True, eq=False)
class CubeLayout:
    """The map from a table's cells to the dataset's cube, whose places are numbered as `Axes` numbers them.

    A cell may lie at several places, as AP does at every relaxation. A place that is excluded holds no cell.
    """

    table: CellTable
    cell: Array  # for each place, or NOWHERE

    @cached_property
    def first(self) -> Array:
        """The first place of each cell. These rise with the cells' numbers."""
        highest_so_far = np.maximum.accumulate(self.cell)
        return np.searchsorted(highest_so_far, np.arange(len(self.table), dtype=np.int32)).astype(np.int32)

    def spread(self, values: Array, blank: Any) -> Array:
        """Return a value for each place, given one for each cell. Further axes stay as they are."""
        found = np.full((len(self.cell), *values.shape[1:]), blank, values.dtype)
        is_held = self.cell != NOWHERE
        found[is_held] = values[self.cell[is_held]]
        return found
