"""A sweep's cells. A cell is a method under a condition: one place in the dataset, with all its trials."""

import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from functools import cached_property

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Spec, identity
from drapsweep.pipeline.study.sweep import Exclusion, Sweep
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.arrays import Array, Mask

NOWHERE = -1  # the position of a cell that a sweep does not have


def _first_alike(specs: Sequence[Spec], among: Sequence[Spec]) -> Array:
    """For each of the specs, the index of the first one `among` others that gives the same results."""
    firsts: dict[Hashable, int] = {}
    own = [firsts.setdefault(identity(spec), index) for index, spec in enumerate(among)]
    if specs is among:
        return np.array(own)
    return np.array([firsts.get(identity(spec), NOWHERE) for spec in specs])


def _groups(keys: Iterable[Hashable]) -> Array:
    """A number for each key, the same for equal ones, in the order that they first come."""
    numbers: dict[Hashable, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys])


class Cells:
    """Cells are numbered as the dataset holds them, the last dimension varying fastest. Each array has one a cell."""

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.shape = tuple(each.size for each in sweep.dimensions)
        self.count = math.prod(self.shape)

    def index_along(self, axes: Collection[str]) -> Array:
        """Which of `sweep.points(axes)` each cell lies at."""
        dimensions = self.sweep.dimensions_of(axes)
        shape = [each.size if each in dimensions else 1 for each in self.sweep.dimensions]
        return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), self.shape).ravel()

    @cached_property
    def method(self) -> Array:
        """The index into `sweep.methods`."""
        return self.index_along(self.sweep.method_axes)

    @cached_property
    def condition(self) -> Array:
        """The index into `sweep.conditions`."""
        return self.index_along(self.sweep.condition_axes)

    @cached_property
    def scene(self) -> Array:
        """Equal for cells whose stacks have the same clean images."""
        return np.asarray(_groups(spec.scene for spec in self.sweep.conditions)[self.condition])

    @cached_property
    def _kin_of_methods(self) -> Array:
        return _groups(spec.prefix_key for spec in self.sweep.methods)

    @cached_property
    def prefix_key(self) -> Array:
        """Equal for cells whose methods begin alike."""
        return np.asarray(self._kin_of_methods[self.method])

    @cached_property
    def method_rank(self) -> Array:
        """For each of `sweep.methods`: kin come together, and the shortest first."""
        allowance = np.array([spec.options.allowance for spec in self.sweep.methods])
        polish = np.array([spec.options.polish for spec in self.sweep.methods])
        return np.argsort(np.lexsort((polish, allowance, self._kin_of_methods)))

    @cached_property
    def rank(self) -> Array:
        """The order in which a trial's runs can share the most: by scene, by stack, and by their methods' rank."""
        return np.argsort(np.lexsort((self.method_rank[self.method], self.condition, self.scene)))

    def specs(self, cell: int) -> tuple[MethodSpec, ConditionSpec]:
        return self.sweep.methods[self.method[cell]], self.sweep.conditions[self.condition[cell]]

    def having(self, key: str, values: list[Value]) -> Mask:
        """The cells with one of the values: for a swept key, all that lie there, whether they depend on it or not."""
        sweep = self.sweep
        if key in sweep.axes:
            held = sweep.axes[key]
            index = self.index_along([key])
        elif keys.is_method(key):
            held = [sweep.value_in(spec, key) for spec in sweep.methods]
            index = self.method
        else:
            held = [sweep.value_in(spec, key) for spec in sweep.conditions]
            index = self.condition
        return np.asarray(np.array([value in values for value in held])[index])

    def matching(self, exclusions: Iterable[Exclusion]) -> Mask:
        """The cells that any of the exclusions matches."""
        found = np.zeros(self.count, bool)
        for exclusion in exclusions:
            found |= np.all([self.having(key, values) for key, values in exclusion.values.items()], axis=0)
        return found

    @cached_property
    def skipped(self) -> Mask:
        """The cells that are excluded, or at a value that is not among their algorithm's own."""
        runs = np.array([self.sweep.runs_at(point) for point in self.sweep.points(self.sweep.method_axes)])
        return np.asarray(~runs[self.method] | self.matching(self.sweep.excluded))

    def live_conditions(self) -> list[ConditionSpec]:
        """Those with a cell that is not skipped."""
        return [self.sweep.conditions[index] for index in np.unique(self.condition[~self.skipped])]

    def _pairs_in(self, other: Sweep) -> Array:
        """A number that is equal for cells with equal results: the method and the condition, as `other` counts them."""
        method = _first_alike(self.sweep.methods, other.methods)[self.method]
        condition = _first_alike(self.sweep.conditions, other.conditions)[self.condition]
        absent = (method == NOWHERE) | (condition == NOWHERE) | self.skipped
        return np.where(absent, NOWHERE, method * len(other.conditions) + condition)

    @cached_property
    def _pairs(self) -> Array:
        return self._pairs_in(self.sweep)

    @cached_property
    def _own_pairs(self) -> tuple[Array, Array]:
        """Sorted, each once, and the first cell of each."""
        return np.unique(self._pairs, return_index=True)

    def positions(self, other: "Cells") -> Array:
        """The first of the other's cells that gives the same results; NOWHERE if either is skipped or there is none."""
        pairs, firsts = other._own_pairs
        ours = self._pairs if other.sweep is self.sweep else self._pairs_in(other.sweep)
        places = np.searchsorted(pairs, ours).clip(max=len(pairs) - 1)
        return np.where((ours != NOWHERE) & (pairs[places] == ours), firsts[places], NOWHERE)

    @cached_property
    def twins(self) -> Array:
        """The first cell that gives the same results, as AP does at every relaxation. A skipped cell is its own."""
        return np.where(self.skipped, np.arange(self.count), self.positions(self))

    @property
    def has_rivals(self) -> bool:
        """Whether any condition has several methods."""
        conditions = _first_alike(self.sweep.conditions, self.sweep.conditions)[self.condition[self.distinct]]
        return len(np.unique(conditions)) < len(conditions)

    @cached_property
    def distinct(self) -> Mask:
        """The cells whose trials count as runs: those that are not skipped, and the first of their twins."""
        return np.asarray((self.twins == np.arange(self.count)) & ~self.skipped)
