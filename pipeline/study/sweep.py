"""A sweep: the experiment as plain data, which is what a store remembers of it."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, TypeVar

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.records import VariableSet
from drapsweep.pipeline.study.settings import Choice, ConditionSpec, MethodSpec, Metric, Spec, Stored
from drapsweep.pipeline.study.values import Value, distinct, format_value, hashable
from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.options import ITERATION_COST, Options
from drapsweep.solver.simulation.stack import StackOptions

Point = dict[str, Value]  # a value for each of some swept keys
Part = TypeVar("Part")

ABSENT = object()  # the value of a key that a method or a condition does not depend on
_IDLE_WHILE = {name: each.key.idle_while for name, each in keys.KEYS.items() if each.key.idle_while}


def is_numeric(values: list[Value]) -> bool:
    """Whether an axis is of numbers or of booleans."""
    return all(isinstance(value, int | float) for value in values)


def coordinate(values: list[Value]) -> list[Value]:
    """How an axis is labelled: numbers and booleans as themselves, anything else as text."""
    return values if is_numeric(values) else list(map(format_value, values))


def ordered(values: list[Value]) -> list[Value]:
    """Numbers sorted; anything else as given."""
    return sorted(values) if is_numeric(values) else values


def parameters_in(group: str, point: Point) -> dict[str, Value]:
    """The point's values for the group's choices, by the names that those have for them."""
    within = [key for key in point if keys.group_of(key) == group and key != group]
    return {keys.parameter_of(key): point[key] for key in within}


def with_swept_parameters(group: str, choice: Choice, axes: Collection[str]) -> Choice:
    """As a sweep holds it, with None for each parameter that is among the axes."""
    swept = {name: None for name in choice.parameters if keys.parameter_key(group, name) in axes}
    return dataclasses.replace(choice, parameters={**choice.parameters, **swept})


def is_idle(key: str, value_of: Callable[[str], Value]) -> bool:
    """Whether one of our keys has no effect, at the values that the others have."""
    if key not in _IDLE_WHILE:
        return False
    other, values = _IDLE_WHILE[key]
    return value_of(other) in values


@dataclass(frozen=True)
class Dimension:
    """Of the dataset: one axis, or all the zipped ones."""

    name: str
    keys: tuple[str, ...]
    size: int


@dataclass(frozen=True)
class Exclusion:
    """It matches the runs that have, for each of its keys, one of its values."""

    values: dict[str, list[Value]]

    def __str__(self) -> str:
        return ", ".join(f"{key}={','.join(map(format_value, values))}" for key, values in self.values.items())


@dataclass(frozen=True)
class Sweep:
    fixed: dict[str, Value]  # the keys that are not swept; for a group, the choice's name
    axes: dict[str, list[Value]]  # in the order of `keys.rank`; a zipped one has a value for each point
    choices: dict[str, dict[str, Choice]]  # by group and name; a parameter is None where it is swept
    own_values: dict[str, dict[str, list[Value]]]  # by key and algorithm, where one runs at only some values
    fingerprints: dict[str, str]  # of the user's code and files
    trials: int
    zipped: tuple[str, ...] = ()
    excluded: tuple[Exclusion, ...] = ()
    metrics: dict[str, Metric] = dataclasses.field(default_factory=dict)  # the user's own
    intervals: dict[str, Span] = dataclasses.field(default_factory=dict)  # that the points come from, by zipped key
    is_sampled: bool = False  # whether they are the first Sobol points of those
    first_trial: int = 0  # the number of the first of the `trials`

    @property
    def trial_numbers(self) -> range:
        return range(self.first_trial, self.first_trial + self.trials)

    def with_trials_of(self, sweeps: Collection["Sweep"]) -> "Sweep":
        """With all their trials, and any that lie between."""
        first = min(each.first_trial for each in sweeps)
        end = max(each.trial_numbers.stop for each in sweeps)
        return dataclasses.replace(self, first_trial=first, trials=end - first)

    @property
    def is_searched(self) -> bool:
        return bool(self.intervals) and not self.is_sampled

    def with_own_values(self, own_values: Mapping[str, Mapping[str, list[Value]]]) -> "Sweep":
        """Only the lists that leave a value out are kept, so that equal sweeps compare equal."""
        kept: dict[str, dict[str, list[Value]]] = {}
        for key, lists in own_values.items():
            for algorithm, values in lists.items():
                offered = self._offered(algorithm, key)
                listed = set(map(hashable, values))
                part = [value for value in offered if hashable(value) in listed]
                if len(part) < len(offered):
                    kept.setdefault(key, {})[algorithm] = part
        return dataclasses.replace(self, own_values=kept)

    @property
    def listed_own_values(self) -> dict[str, dict[str, list[Value]]]:
        """Without those of the intervals, which hold only for the present points."""
        return {key: lists for key, lists in self.own_values.items() if key not in self.intervals}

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
        """The names of those that the user wrote."""
        return [name for name, choice in self.choices[group].items() if not choice.is_ours]

    def choices_accepting(self, key: str) -> list[Choice]:
        """The choices that have the key as a parameter."""
        named = self.choices.get(keys.group_of(key), {})
        return [choice for choice in named.values() if choice.has(keys.parameter_of(key))]

    def values(self, key: str) -> list[Value]:
        """Every value that a key has somewhere in the sweep, each once."""
        if key in self.axes:
            return distinct(self.axes[key])
        if key in self.fixed:
            return [self.fixed[key]]
        return ordered(distinct([choice.get(keys.parameter_of(key)) for choice in self.choices_accepting(key)]))

    def _offered(self, algorithm: str, key: str) -> list[Value]:
        choice = self.choices["algorithm"].get(algorithm)
        if choice is None or choice not in self.choices_accepting(key):
            return []
        if key in self.axes:
            return ordered(self.values(key))
        return [choice.get(keys.parameter_of(key))]

    def values_for(self, algorithm: str, key: str) -> list[Value]:
        """The values of a parameter at which an algorithm runs; none if it is not in the sweep or lacks the key."""
        return self.own_values.get(key, {}).get(algorithm, self._offered(algorithm, key))

    def runs_at(self, point: Point) -> bool:
        """False if the point pairs an algorithm with a value that is not among its own."""
        algorithm = point.get("algorithm") or self.fixed.get("algorithm", "")
        for key, sets in self._own_sets.items():
            own = sets.get(algorithm)
            if own is None:
                continue
            if not own or (key in point and hashable(point[key]) not in own):
                return False
        return True

    @cached_property
    def _own_sets(self) -> dict[str, dict[str, set[Hashable]]]:
        return {
            key: {algorithm: set(map(hashable, values)) for algorithm, values in lists.items()}
            for key, lists in self.own_values.items()
        }

    # Dimensions

    @property
    def method_axes(self) -> list[str]:
        return [key for key in self.axes if keys.is_method(key)]

    @property
    def condition_axes(self) -> list[str]:
        return [key for key in self.axes if not keys.is_method(key)]

    @cached_property
    def dimensions(self) -> list[Dimension]:
        """All but the trial. `point` stands where the last of its axes would."""
        found = []
        for key, values in self.axes.items():
            if key not in self.zipped:
                found.append(Dimension(keys.dimension(key), (key,), len(values)))
            elif key == self.zipped[-1]:
                found.append(Dimension(keys.POINT, self.zipped, len(values)))
        return found

    @property
    def dimension_names(self) -> tuple[str, ...]:
        """Of a variable with one value a run, in the store's order."""
        return (*(each.name for each in self.dimensions), "trial")

    def dimensions_of(self, axes: Collection[str]) -> list[Dimension]:
        return [each for each in self.dimensions if any(key in axes for key in each.keys)]

    def with_companions(self, axes: Collection[str]) -> list[str]:
        """The axes, and those that are zipped with them."""
        return [key for each in self.dimensions_of(axes) for key in each.keys]

    def size(self, axes: Collection[str]) -> int:
        return math.prod(each.size for each in self.dimensions_of(axes))

    def points(self, axes: Collection[str]) -> Iterator[Point]:
        """The values of these axes at every place along their dimensions, the last varying fastest."""
        dimensions = self.dimensions_of(axes)
        for places in itertools.product(*(range(each.size) for each in dimensions)):
            yield {
                key: self.axes[key][place]
                for each, place in zip(dimensions, places, strict=True)
                for key in each.keys
                if key in axes
            }

    # Methods and conditions

    def _choice(self, group: str, point: Point) -> Choice:
        choice = self.choices[group][point.get(group) or self.fixed[group]]
        return choice.with_values(parameters_in(group, point))

    def _options(self, owner: type[Part], point: Point) -> Part:
        """An idle key is left at its default, so that runs which differ only in it are solved once."""
        values = self.fixed | point
        ours = [name for name in keys.NAMES[keys.Role(owner)] if name not in self.parameters]
        effective = {name: values[name] for name in ours if not is_idle(name, values.get)}
        return keys.built(owner, effective)

    def _along(self, axes: list[str], relevant: Collection[str], make: Callable[[Point], Part]) -> list[Part]:
        """A part for each point of the axes. It is made once for each combination of the keys that it depends on."""
        made: dict[Hashable, Part] = {}
        parts = []
        for point in self.points(axes):
            values = tuple(hashable(point[key]) for key in relevant)
            if values not in made:
                made[values] = make(point)
            parts.append(made[values])
        return parts

    def _specs(self, axes: list[str], groups: tuple[str, ...], owner: type) -> Iterator[tuple[Any, ...]]:
        columns: list[list[Any]] = []
        for group in groups:
            relevant = [key for key in axes if keys.group_of(key) == group]
            columns.append(self._along(axes, relevant, partial(self._choice, group)))
        relevant = [key for key in axes if key in keys.KEYS]
        columns.append(self._along(axes, relevant, partial(self._options, owner)))
        return zip(*columns, strict=True)

    @cached_property
    def methods(self) -> list[MethodSpec]:
        """One for each of `points(method_axes)`."""
        return [MethodSpec(*parts) for parts in self._specs(self.method_axes, keys.METHOD_GROUPS, Options)]

    @cached_property
    def conditions(self) -> list[ConditionSpec]:
        """One for each of `points(condition_axes)`."""
        specs = self._specs(self.condition_axes, keys.CONDITION_GROUPS, StackOptions)
        return [ConditionSpec(*parts) for parts in specs]

    def value_in(self, spec: Spec, key: str) -> Value:
        """A method's or a condition's value of one of its own kind of keys; ABSENT if it does not depend on it."""
        if key in keys.GROUPS:
            return spec.choices[key].name
        if key in self.parameters or key not in keys.KEYS:
            return spec.choices[keys.group_of(key)].get(keys.parameter_of(key), ABSENT)
        if is_idle(key, lambda other: keys.KEYS[other].value_in(spec.options)):
            return ABSENT
        return keys.KEYS[key].value_in(spec.options)

    def depends_on(self, key: str) -> bool:
        """Return whether a key that can be swept has an effect on any method or condition."""
        specs: list[MethodSpec] | list[ConditionSpec] = self.methods if keys.is_method(key) else self.conditions
        return any(self.value_in(spec, key) is not ABSENT for spec in specs)

    def point_of(self, spec: Spec) -> Point:
        """A method's or a condition's value on each axis that it depends on."""
        axes = self.method_axes if isinstance(spec, MethodSpec) else self.condition_axes
        return {key: value for key in axes if (value := self.value_in(spec, key)) is not ABSENT}

    # What is stored

    @property
    def stored(self) -> Stored:
        return keys.built(Stored, self.fixed)

    @cached_property
    def variables(self) -> VariableSet:
        names = [name for name, variable in VARIABLES.items() if not variable.needs or any(self.values(variable.needs))]
        lengths = [budget // ITERATION_COST for budget in self.values("budget") if budget is not None]
        if None in self.values("budget"):
            lengths.append(max(self.values("iterations")) + max(self.values("polish")))
        return VariableSet(tuple(names), {name: each.variable for name, each in self.metrics.items()}, max(lengths) + 1)
