"""A sweep: a study's cells as users describe them, which is also how a store remembers them."""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.cells import NOWHERE, CellTable, CubeLayout
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.records import VariableSet
from drapsweep.pipeline.study.settings import Choice, ConditionSpec, MethodSpec, Metric, Spec, Stored
from drapsweep.pipeline.study.values import Point, Value, distinct, format_value, hashable, ordered
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.arrays import Mask
from drapsweep.solver.options import Options
from drapsweep.solver.simulation.stack import StackOptions

Part = TypeVar("Part")

ABSENT = object()  # the value of a key that a method or a condition does not depend on
_IDLE_WHILE = {name: each.key.idle_while for name, each in keys.KEYS.items() if each.key.idle_while}


def parameters_in(group: str, point: Point) -> dict[str, Value]:
    """Return a point's values for the choices of a group, by the names that those choices have for them."""
    within = [key for key in point if keys.group_of(key) == group and key != group]
    return {keys.parameter_of(key): point[key] for key in within}


def with_swept_parameters(group: str, choice: Choice, axes: Collection[str]) -> Choice:
    """Return the choice as a sweep holds it, with None for each parameter that is among the axes."""
    swept = {name: None for name in choice.parameters if keys.parameter_key(group, name) in axes}
    return dataclasses.replace(choice, parameters={**choice.parameters, **swept})


def is_idle(key: str, value_of: Callable[[str], Value]) -> bool:
    """Return whether one of our keys has no effect, at the values that the other keys have."""
    if key not in _IDLE_WHILE:
        return False
    other, values = _IDLE_WHILE[key]
    return value_of(other) in values


@dataclass(frozen=True)
class Exclusion:
    """A filter that matches the runs which have, for each of its keys, one of its values."""

    values: dict[str, list[Value]]

    def __str__(self) -> str:
        return ", ".join(f"{key}={','.join(map(format_value, values))}" for key, values in self.values.items())


@dataclass(frozen=True, kw_only=True)
class Sweep(Axes):
    """The description of a table of cells, and of what is recorded for them.

    The axes produce a row at each place of their cube. `own_values` and `excluded` filter those rows, and rows that
    give the same results become one cell. Code that works on runs needs only `cells`, `layout` and `variables`.
    """

    fixed: dict[str, Value]  # the keys that are not swept; for a group, the choice's name
    choices: dict[str, dict[str, Choice]]  # by group and name; a parameter is None where it is swept
    trials: int
    first_trial: int = 0
    # By key and algorithm, where an algorithm runs at only some of the key's values.
    own_values: dict[str, dict[str, list[Value]]] = field(default_factory=dict)
    excluded: tuple[Exclusion, ...] = ()
    fingerprints: dict[str, str] = field(default_factory=dict)  # of the user's code and files
    metrics: dict[str, Metric] = field(default_factory=dict)  # the user's own
    intervals: dict[str, Span] = field(default_factory=dict)  # that the values of some zipped keys come from
    templates: tuple[Point, ...] = ()  # see `intervals.fill_templates`
    sample: int = 0  # the number of Sobol points that were drawn from the intervals; 0 if they came otherwise

    def __getstate__(self) -> dict[str, object]:
        """Leave out what is cached, since the table of a large sweep is far larger than its description."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    @property
    def trial_numbers(self) -> range:
        return range(self.first_trial, self.first_trial + self.trials)

    def with_trials_of(self, sweeps: Collection["Sweep"]) -> "Sweep":
        """Return this sweep with all the trials of those, and any that lie between."""
        first = min(each.first_trial for each in sweeps)
        end = max(each.trial_numbers.stop for each in sweeps)
        if range(first, end) == self.trial_numbers:
            return self
        return dataclasses.replace(self, first_trial=first, trials=end - first)

    @property
    def is_searched(self) -> bool:
        return bool(self.intervals) and not self.sample

    # Keys and their values

    @cached_property
    def parameters(self) -> frozenset[str]:
        """The keys that are parameters of choices. If a user's has the name of one of our keys, the key is theirs."""
        whole = frozenset(
            keys.parameter_key(group, parameter)
            for group, named in self.choices.items()
            for choice in named.values()
            for parameter in choice.parameters
        )
        return whole.union(filter(keys.is_element, self.axes))

    def own_choices(self, group: str) -> list[str]:
        """Return the names of the group's choices that the user wrote."""
        return [name for name, choice in self.choices[group].items() if not choice.is_ours]

    def choices_accepting(self, key: str) -> list[Choice]:
        """Return the choices that have the key as a parameter."""
        named = self.choices.get(keys.group_of(key), {})
        return [choice for choice in named.values() if choice.has(keys.parameter_of(key))]

    def values(self, key: str) -> list[Value]:
        """Return every value that a key has somewhere in the sweep, each once."""
        if key in self.axes:
            return distinct(self.axes[key])
        if key in self.fixed:
            return [self.fixed[key]]
        return ordered(distinct([choice.get(keys.parameter_of(key)) for choice in self.choices_accepting(key)]))

    def value_in(self, spec: Spec, key: str) -> Value:
        """Return a method's value of a method's key, or a condition's of a condition's. It may be ABSENT."""
        if key in keys.GROUPS:
            return spec.choices[key].name
        if key in self.parameters or key not in keys.KEYS:
            return spec.choices[keys.group_of(key)].get(keys.parameter_of(key), ABSENT)
        if is_idle(key, lambda other: keys.KEYS[other].value_in(spec.options)):
            return ABSENT
        return keys.KEYS[key].value_in(spec.options)

    def point_of(self, spec: Spec) -> Point:
        """Return a method's or a condition's value on each axis that it depends on."""
        axes = self.method_axes if isinstance(spec, MethodSpec) else self.condition_axes
        return {key: value for key in axes if (value := self.value_in(spec, key)) is not ABSENT}

    def depends_on(self, key: str) -> bool:
        """Return whether a key that can be swept has an effect on any cell."""
        specs: Iterable[Spec] = self.cells.methods if keys.is_method(key) else self.cells.conditions
        return any(self.value_in(spec, key) is not ABSENT for spec in specs)

    # Producing rows

    def _choice(self, group: str, point: Point) -> Choice:
        choice = self.choices[group][point.get(group) or self.fixed[group]]
        return choice.with_values(parameters_in(group, point))

    def _options(self, owner: type[Part], point: Point) -> Part:
        """Build a point's options. An idle key keeps its default, so that rows which differ only in it are one cell."""
        values = self.fixed | point
        ours = [name for name in keys.NAMES[keys.Role(owner)] if name not in self.parameters]
        return keys.built(owner, {name: values[name] for name in ours if not is_idle(name, values.get)})

    def _specs(self, axes: list[str], groups: tuple[str, ...], owner: type) -> Iterator[list[Any]]:
        """Yield the choices and the options at each point of the axes. Equal ones are built only once."""
        makers: list[Callable[[Point], Any]] = [partial(self._choice, group) for group in groups]
        makers.append(partial(self._options, owner))
        relevant = [[key for key in axes if keys.group_of(key) == group] for group in groups]
        relevant.append([key for key in axes if key in keys.KEYS])
        made: list[dict[Hashable, Any]] = [{} for _ in makers]
        for point in self.points(axes):
            parts = []
            for make, names, cache in zip(makers, relevant, made, strict=True):
                values = tuple(hashable(point[key]) for key in names)
                if values not in cache:
                    cache[values] = make(point)
                parts.append(cache[values])
            yield parts

    @cached_property
    def _methods(self) -> list[MethodSpec]:
        return [MethodSpec(*parts) for parts in self._specs(self.method_axes, keys.METHOD_GROUPS, Options)]

    @cached_property
    def _conditions(self) -> list[ConditionSpec]:
        specs = self._specs(self.condition_axes, keys.CONDITION_GROUPS, StackOptions)
        return [ConditionSpec(*parts) for parts in specs]

    # Filtering rows

    def _offered(self, algorithm: str, key: str) -> list[Value]:
        choice = self.choices["algorithm"].get(algorithm)
        if choice is None or choice not in self.choices_accepting(key):
            return []
        return ordered(self.values(key)) if key in self.axes else [choice.get(keys.parameter_of(key))]

    def values_for(self, algorithm: str, key: str) -> list[Value]:
        """Return the values of a parameter at which an algorithm runs; none if it is absent, or lacks the key."""
        return self.own_values.get(key, {}).get(algorithm, self._offered(algorithm, key))

    def with_own_values(self, own_values: Mapping[str, Mapping[str, list[Value]]]) -> "Sweep":
        """Return the sweep with these lists. Only those that leave a value out are kept, so equal sweeps are equal."""
        kept: dict[str, dict[str, list[Value]]] = {}
        for key, lists in own_values.items():
            for algorithm, values in lists.items():
                offered = self._offered(algorithm, key)
                listed = set(map(hashable, values))
                part = [value for value in offered if hashable(value) in listed]
                if len(part) < len(offered):
                    kept.setdefault(key, {})[algorithm] = part
        return dataclasses.replace(self, own_values=kept)

    def without_interval_filters(self) -> "Sweep":
        """Return the sweep with every algorithm at every point of the intervals, since it may accept other points."""
        listed = {key: lists for key, lists in self.own_values.items() if key not in self.intervals}
        return dataclasses.replace(self, own_values=listed)

    @cached_property
    def _own_sets(self) -> dict[str, dict[str, set[Hashable]]]:
        return {
            key: {algorithm: set(map(hashable, values)) for algorithm, values in lists.items()}
            for key, lists in self.own_values.items()
        }

    def runs_at(self, point: Point) -> bool:
        """Return False if the point pairs an algorithm with a value that is not among its own."""
        algorithm = point.get("algorithm") or self.fixed.get("algorithm", "")
        for key, sets in self._own_sets.items():
            own = sets.get(algorithm)
            if own is not None and (not own or (key in point and hashable(point[key]) not in own)):
                return False
        return True

    def _having(self, key: str, values: list[Value]) -> Mask:
        """Return the places with one of the values. A swept key has its value even where it is idle."""
        axes = [key]
        held = self.axes.get(key)
        if held is None:
            is_method = keys.is_method(key)
            axes = self.method_axes if is_method else self.condition_axes
            held = [self.value_in(spec, key) for spec in (self._methods if is_method else self._conditions)]
        return np.asarray(np.array([value in values for value in held])[self.index_along(axes)])

    def matching(self, exclusions: Iterable[Exclusion]) -> Mask:
        """Return the places of the cube that any of the exclusions matches."""
        found = np.zeros(self.size(), bool)
        for exclusion in exclusions:
            found |= np.all([self._having(key, values) for key, values in exclusion.values.items()], axis=0)
        return found

    # The result

    def expand(self, kept: Mask | bool = True) -> CubeLayout:
        """Return the cells at the `kept` places that no filter leaves out, with the places of each."""
        method = self.index_along(self.method_axes)
        condition = self.index_along(self.condition_axes)
        runs = np.array([self.runs_at(point) for point in self.points(self.method_axes)])
        is_held = runs[method] & ~self.matching(self.excluded) & kept
        cell = np.full(self.size(), NOWHERE, np.int32)
        table, cell[is_held] = CellTable.of(self._methods, self._conditions, method[is_held], condition[is_held])
        return CubeLayout(table, cell)

    @cached_property
    def layout(self) -> CubeLayout:
        return self.expand()

    @property
    def cells(self) -> CellTable:
        return self.layout.table

    @property
    def stored(self) -> Stored:
        return keys.built(Stored, self.fixed)

    @property
    def solves(self) -> bool:
        """Whether it asks for any variable that needs a solve. One that does not only simulates its stacks."""
        return not self.fixed["bound_only"]

    def computes(self, name: str) -> bool:
        """Return whether its runs can give a variable or a user's metric."""
        return self.solves or (name in VARIABLES and not VARIABLES[name].needs_solve)

    @cached_property
    def variables(self) -> VariableSet:
        """The variables that its store has arrays for."""
        ours = [name for name, each in VARIABLES.items() if not each.needs or any(self.values(each.needs))]
        sizes = {each.name: len(each.labels(self)) for name in ours for each in VARIABLES[name].dims}
        return VariableSet(tuple(ours), {name: each.variable for name, each in self.metrics.items()}, sizes)
