"""The sweep, which describes a study's cells as users give them and as a store saves them.

A cell is one method (an algorithm with its parameters) under one condition (the optics, the wavefront and the noise). A
sweep describes its cells by the values of the swept keys (the axes), the values of all other keys, and some filters.
The axes span an array called the cube, and a position is a flat index into it. A point is a dict with a value for each
of some swept keys. A choice is what a config group selects, such as `drap` for `algorithm`.
"""

import dataclasses
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.cells import NO_CELL, CellTable, CubeLayout
from drapsweep.pipeline.study.choice import STAGES, Choice
from drapsweep.pipeline.study.effects import INSTRUMENT, STAGE_KEYS, TERMS, default_terms, has_no_effect
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.records import VariableSet
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Spec, StorageOptions, UserMetric
from drapsweep.pipeline.study.units import (
    NANOMETRES,
    RADIANS,
    WAVELENGTH,
    WAVES,
    conversion_factor,
    convert,
    explain_conversion,
)
from drapsweep.pipeline.study.values import (
    Point,
    Value,
    distinct,
    format_item,
    hashable,
    sort_if_numeric,
    split_element,
)
from drapsweep.pipeline.study.variables import AMBIGUITY, VARIABLES
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.options import REFINED_TERMS, Options
from drapsweep.solver.simulation.stack import StackOptions

OptionsT = TypeVar("OptionsT")

ABSENT = object()  # stands for the value of a key that a method or a condition does not depend on


def parameters_in(group: str, point: Point) -> dict[str, Value]:
    """Return a point's values for the parameters of one config group, keyed by the parameters' names."""
    within = [key for key in point if keys.group_name(key) == group and key != group]
    return {keys.parameter_name(key): point[key] for key in within}


def with_swept_parameters(group: str, choice: Choice, axes: Collection[str]) -> Choice:
    """Return the choice in the form that a sweep keeps, with None for each parameter that is swept."""
    swept = {name: None for name in choice.parameters if keys.parameter_key(group, name) in axes}
    return dataclasses.replace(choice, parameters={**choice.parameters, **swept})


@dataclass(frozen=True)
class Exclusion:
    """A filter that leaves out runs. It matches a run if each of its keys has one of the listed values there."""

    values: dict[str, list[Value]]

    def __str__(self) -> str:
        return ", ".join(f"{key}={','.join(map(format_item, values))}" for key, values in self.values.items())


@dataclass(frozen=True, kw_only=True)
class Sweep(Axes):
    """The description of a table of cells, and of what is recorded for them.

    The axes produce a (method, condition) row at each position of their cube. `own_values` and `excluded` filter those
    rows, and rows that give the same results become one cell. Code that works on runs needs only `cells`, `layout` and
    `variables`.
    """

    fixed: dict[str, Value]  # the values of the keys that are not swept; a group's value is the name of its choice
    choices: dict[str, dict[str, Choice]]  # by group and then by name; a swept parameter has the value None
    trials: int
    first_trial: int = 0
    # `own_values[key][algorithm]` lists the values at which an algorithm runs, if those are not all the key's values.
    # An example is {"relaxation": {"raar": [0.8, 0.9]}}.
    own_values: dict[str, dict[str, list[Value]]] = field(default_factory=dict)
    excluded: tuple[Exclusion, ...] = ()
    fingerprints: dict[str, str] = field(default_factory=dict)  # hashes of the user's code and files
    metrics: dict[str, UserMetric] = field(default_factory=dict)  # the user's metrics, by name
    # the interval of each key whose values come from one; these keys are zipped
    intervals: dict[str, Span] = field(default_factory=dict)
    # the zipped values that are combined with each drawn point; see `intervals.fill_templates`
    templates: tuple[Point, ...] = ()
    sample: int = 0  # the number of Sobol points drawn from the intervals; 0 if the points were chosen in another way
    # The unit of each key whose numbers are not in its own, as in {"wavefront.rms": "nm"}. It holds for elements too.
    units: dict[str, str] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        """Pickle only the fields, because the cached table of a large sweep is far larger than its description."""
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(self)}

    @property
    def trial_numbers(self) -> range:
        return range(self.first_trial, self.first_trial + self.trials)

    def with_trials_covering(self, sweeps: Collection["Sweep"]) -> "Sweep":
        """Return this sweep with the smallest range of trials that covers the trials of all the `sweeps`."""
        first = min(each.first_trial for each in sweeps)
        end = max(each.trial_numbers.stop for each in sweeps)
        if range(first, end) == self.trial_numbers:
            return self
        return dataclasses.replace(self, first_trial=first, trials=end - first)

    @property
    def is_searched(self) -> bool:
        """Whether the sweep has intervals whose points are not one Sobol sample, as when `tune` chooses them."""
        return bool(self.intervals) and not self.sample

    # Keys and their values

    @cached_property
    def parameters(self) -> frozenset[str]:
        """The keys that are parameters of choices, including any swept elements of lists.

        If a parameter of a user's choice has the name of a built-in key, the name means the user's parameter.
        """
        parameter_keys = frozenset(
            keys.parameter_key(group, parameter)
            for group, named in self.choices.items()
            for choice in named.values()
            for parameter in choice.parameters
        )
        return parameter_keys.union(filter(keys.is_element, self.axes))

    @property
    def has_only_plain_algorithms(self) -> bool:
        return all(choice.is_plain for choice in self.choices["algorithm"].values())

    @property
    def replaceable_names(self) -> list[str]:
        """The names that `recompute=` can list: algorithms and their stages, and the user's other parts and metrics."""
        algorithms = [each.name for whole in self.choices["algorithm"].values() for each in (whole, *whole.parts)]
        others = [name for group in ("preprocess", "start", *keys.KEYED_GROUPS) for name in self.user_choices(group)]
        return distinct([*algorithms, *others, *self.metrics])

    def python_functions(self) -> dict[str, list[str]]:
        """Return the names of the choices and metrics that were given as Python functions, by group."""
        named = {
            group: [part for each in named.values() for part in each.parts] for group, named in self.choices.items()
        }
        named[keys.METRIC] = list(self.metrics.values())
        names = {
            group: distinct([each.name for each in parts if each.is_from_python]) for group, parts in named.items()
        }
        return {group: each for group, each in names.items() if each}

    def user_choices(self, group: str) -> list[str]:
        """Return the names of the group's choices that are not built in."""
        return [name for name, choice in self.choices[group].items() if not choice.is_built_in]

    def choices_accepting(self, key: str) -> list[Choice]:
        """Return the choices that have the key as a parameter."""
        named = self.choices.get(keys.group_name(key), {})
        return [choice for choice in named.values() if choice.has(keys.parameter_name(key))]

    def values(self, key: str) -> list[Value]:
        """Return every value that a key has somewhere in the sweep, each once."""
        if key in self.axes:
            return distinct(self.axes[key])
        if key in self.fixed:
            return [self.fixed[key]]
        return sort_if_numeric(
            distinct([choice.get(keys.parameter_name(key)) for choice in self.choices_accepting(key)])
        )

    def unit(self, key: str) -> str:
        """Return the unit that a key's numbers were given in, or "" if that is the key's own."""
        return self.units.get(split_element(key)[0], "")

    def value_in(self, spec: Spec, key: str) -> Value:
        """Return the value of a key in a method or a condition, or ABSENT if the key has no effect on it.

        The key must be a method's key if `spec` is a method, and a condition's key if it is a condition.
        """
        if key in keys.GROUPS:
            return spec.choices[key].name
        if isinstance(spec, ConditionSpec) and self.unit(key):
            return spec.stated.get(key, ABSENT)
        if key in self.parameters or key not in keys.KEYS:
            choice = spec.choices.get(keys.group_name(key))
            return choice.get(keys.parameter_name(key), ABSENT) if choice else ABSENT

        def get_value(name: str) -> Value:
            return spec.choices[name].name if name in keys.GROUPS else keys.KEYS[name].value_in(spec.options)

        return ABSENT if has_no_effect(key, get_value, spec.choices.get("algorithm")) else get_value(key)

    def point_for(self, spec: Spec) -> Point:
        """Return a method's or a condition's value on each axis that it depends on."""
        axes = self.method_axes if isinstance(spec, MethodSpec) else self.condition_axes
        return {key: value for key in axes if (value := self.value_in(spec, key)) is not ABSENT}

    def per_radian(self, unit: str) -> RealArray:
        """Return the size of a radian in a unit of phase, at each position of the cube.

        Raise InputError if that needs a wavelength which the optics do not state.
        """
        if unit == NANOMETRES:
            self.check_wavelength("A phase in nm")
        factors = [conversion_factor(RADIANS, unit, each.optics.get("wavelength", 1)) for each in self._conditions]
        return np.asarray(np.array(factors)[self.index_along(self.condition_axes)])

    def check_wavelength(self, subject: str) -> None:
        """Raise InputError unless all the optics state their wavelength. `subject` is what needs it."""
        for choice in self.choices["optics"].values():
            if not choice.has("wavelength"):
                raise InputError(
                    f"{subject} needs {WAVELENGTH}, but optics={choice.name} has no such parameter. Give it a "
                    "parameter named wavelength, in µm, or use waves."
                )

    def depends_on(self, key: str) -> bool:
        """Return whether a key that can be swept has an effect on any cell."""
        specs: Iterable[Spec] = self.cells.methods if keys.is_method_key(key) else self.cells.conditions
        return any(self.value_in(spec, key) is not ABSENT for spec in specs)

    # Producing rows

    def _choice_at(self, group: str, point: Point) -> Choice:
        """Return a group's choice at a point, with the point's values for its parameters."""
        choice = self.choices[group][point.get(group) or self.fixed[group]]
        return choice.with_values(parameters_in(group, point))

    def _options_at(self, owner: type[OptionsT], point: Point) -> OptionsT:
        """Build the options dataclass `owner` for a point.

        A key that has no effect keeps its default, so that rows which differ only in that key become one cell.
        """
        values = self.fixed | point
        built_in = [name for name in keys.NAMES[keys.KeyRole(owner)] if name not in self.parameters]
        algorithm = None
        if owner is Options:
            algorithm = self.choices["algorithm"][values["algorithm"]]
            if values[TERMS] is None:
                values[TERMS] = default_terms(algorithm, fits_instrument=values[INSTRUMENT])
        return keys.build_options(
            owner, {name: values[name] for name in built_in if not has_no_effect(name, values.get, algorithm)}
        )

    def _spec_parts(self, axes: list[str], groups: tuple[str, ...], owner: type) -> Iterator[list[Any]]:
        """Yield, for each point of the axes, a list of the choice of each group followed by the options.

        Each distinct choice and each distinct set of options is built only once.
        """
        makers: list[Callable[[Point], Any]] = [partial(self._choice_at, group) for group in groups]
        makers.append(partial(self._options_at, owner))
        relevant = [[key for key in axes if keys.group_name(key) == group] for group in groups]
        # Which keys have an effect depends on the start, and on the algorithm unless all algorithms are plain.
        deciding = ("start",) if self.has_only_plain_algorithms else ("start", "algorithm")
        relevant.append([key for key in axes if key in keys.KEYS or key in deciding])
        caches: list[dict[Hashable, Any]] = [{} for _ in makers]
        for point in self.points(axes):
            parts = []
            for make, names, cache in zip(makers, relevant, caches, strict=True):
                values = tuple(hashable(point[key]) for key in names)
                if values not in cache:
                    cache[values] = make(point)
                parts.append(cache[values])
            yield parts

    def _with_keyed_choices(self, method: MethodSpec, point: Point) -> MethodSpec:
        """Return the method with the choices that its keys and its stages name, at the point's parameters."""
        chosen = {}
        for group, key in keys.KEYED_GROUPS.items():
            named = [stage.options.get(key) for stage in method.algorithm.stages] + [self.value_in(method, key)]
            names = distinct([str(name) for name in named if name in self.choices[group]])
            if len(names) > 1:
                raise InputError(
                    f"algorithm={method.algorithm.name} would use both {key}={names[0]} and {key}={names[1]}. A method "
                    f"can have only one {group} that is yours or has parameters: leave one out."
                )
            if names:
                chosen[group] = self.choices[group][names[0]].with_values(parameters_in(group, point))
        return dataclasses.replace(method, keyed_choices=chosen)

    @cached_property
    def _methods(self) -> list[MethodSpec]:
        """The method at each point of the method axes, before filtering and with duplicates."""
        methods = [MethodSpec(*parts) for parts in self._spec_parts(self.method_axes, keys.METHOD_GROUPS, Options)]
        if not any(self.choices[group] for group in keys.KEYED_GROUPS):
            return methods
        return list(map(self._with_keyed_choices, methods, self.points(self.method_axes)))

    def _converted_condition(self, point: Point) -> ConditionSpec:
        """Return the condition at a point, with the keys that have `units` converted at the point's wavelength."""
        choices = {group: self._choice_at(group, point) for group in keys.CONDITION_GROUPS}
        stated = {}
        for key in filter(self.unit, (*self.units, *point)):
            if key not in self.parameters:
                stated[key] = (self.fixed | point)[key]
            elif (choice := choices[keys.group_name(key)]).has(keys.parameter_name(key)):
                stated[key] = choice.get(keys.parameter_name(key))
        wavelength = choices["optics"].get("wavelength") or 1  # Waves need none, and a 0 is refused with the optics.
        # The one built-in key with a unit is the bandwidth, which is a fraction of the wavelength.
        converted = {
            key: convert(value, self.unit(key), RADIANS if key in self.parameters else WAVES, wavelength)
            for key, value in stated.items()
        }
        choices = {group: choice.with_values(parameters_in(group, converted)) for group, choice in choices.items()}
        with explain_conversion(stated, self.unit):
            return ConditionSpec(**choices, options=self._options_at(StackOptions, point | converted), stated=stated)

    @cached_property
    def _conditions(self) -> list[ConditionSpec]:
        """The condition at each point of the condition axes, before filtering and with duplicates."""
        if self.units:
            return list(map(self._converted_condition, self.points(self.condition_axes)))
        specs = self._spec_parts(self.condition_axes, keys.CONDITION_GROUPS, StackOptions)
        return [ConditionSpec(*parts) for parts in specs]

    # Filtering rows

    def _unrestricted_values(self, algorithm: str, key: str) -> list[Value]:
        """Return the values of a parameter at which an algorithm would run if `own_values` did not restrict it."""
        choice = self.choices["algorithm"].get(algorithm)
        if choice is None or choice not in self.choices_accepting(key):
            return []
        return sort_if_numeric(self.values(key)) if key in self.axes else [choice.get(keys.parameter_name(key))]

    def values_for(self, algorithm: str, key: str) -> list[Value]:
        """Return the values of a parameter at which an algorithm runs.

        The list is empty if the sweep does not have the algorithm, or the algorithm does not have the parameter.
        """
        return self.own_values.get(key, {}).get(algorithm, self._unrestricted_values(algorithm, key))

    def with_own_values(self, own_values: Mapping[str, Mapping[str, list[Value]]]) -> "Sweep":
        """Return the sweep with `own_values` replaced.

        A list that leaves out no value is dropped, so that sweeps which mean the same compare equal.
        """
        kept: dict[str, dict[str, list[Value]]] = {}
        for key, lists in own_values.items():
            for algorithm, values in lists.items():
                offered = self._unrestricted_values(algorithm, key)
                listed = set(map(hashable, values))
                part = [value for value in offered if hashable(value) in listed]
                if len(part) < len(offered):
                    kept.setdefault(key, {})[algorithm] = part
        return dataclasses.replace(self, own_values=kept)

    def without_interval_filters(self) -> "Sweep":
        """Return the sweep without the `own_values` of the keys that have intervals.

        Those lists name only the present points of an interval, and an algorithm may accept other points too.
        """
        listed = {key: lists for key, lists in self.own_values.items() if key not in self.intervals}
        return dataclasses.replace(self, own_values=listed)

    @cached_property
    def _own_sets(self) -> dict[str, dict[str, set[Hashable]]]:
        """The lists of `own_values` as sets, for fast look-up."""
        return {
            key: {algorithm: set(map(hashable, values)) for algorithm, values in lists.items()}
            for key, lists in self.own_values.items()
        }

    def runs_at(self, point: Point) -> bool:
        """Return whether `own_values` lets the point's algorithm run at the point's values."""
        algorithm = point.get("algorithm") or self.fixed.get("algorithm", "")
        for key, sets in self._own_sets.items():
            own = sets.get(algorithm)
            # An empty list means that the algorithm runs nowhere, even if the key is not swept.
            if own is not None and (not own or (key in point and hashable(point[key]) not in own)):
                return False
        return True

    def _positions_with(self, key: str, values: list[Value]) -> Mask:
        """Return a mask of the positions at which a key has one of the values.

        A swept key counts as having its axis's value even at positions where the key has no effect.
        """
        axes = [key]
        key_values = self.axes.get(key)
        if key_values is None:
            is_method = keys.is_method_key(key)
            axes = self.method_axes if is_method else self.condition_axes
            key_values = [self.value_in(spec, key) for spec in (self._methods if is_method else self._conditions)]
        return np.asarray(np.array([value in values for value in key_values])[self.index_along(axes)])

    def excluded_by(self, exclusions: Iterable[Exclusion]) -> Mask:
        """Return a mask of the positions that any of the exclusions matches."""
        is_excluded = np.zeros(self.size(), bool)
        for exclusion in exclusions:
            is_excluded |= np.all(
                [self._positions_with(key, values) for key, values in exclusion.values.items()], axis=0
            )
        return is_excluded

    # The resulting cells and variables

    def expand(self, kept: Mask | bool = True) -> CubeLayout:
        """Build the table of cells and its layout, from the positions that are `kept` and that no filter leaves out."""
        method = self.index_along(self.method_axes)
        condition = self.index_along(self.condition_axes)
        runs = np.array([self.runs_at(point) for point in self.points(self.method_axes)])
        has_cell = runs[method] & ~self.excluded_by(self.excluded) & kept
        cell = np.full(self.size(), NO_CELL, np.int32)
        table, cell[has_cell] = CellTable.from_rows(
            self._methods, self._conditions, method[has_cell], condition[has_cell]
        )
        return CubeLayout(table, cell)

    @cached_property
    def layout(self) -> CubeLayout:
        return self.expand()

    @property
    def cells(self) -> CellTable:
        return self.layout.table

    @property
    def storage_options(self) -> StorageOptions:
        return keys.build_options(StorageOptions, self.fixed)

    @property
    def solves(self) -> bool:
        """Whether the sweep asks for any variable that needs a solve. If not, its runs only simulate their stacks."""
        return not self.fixed["bound_only"]

    def computes(self, name: str) -> bool:
        """Return whether the sweep's runs can give a variable or a user's metric, which may need a solve."""
        return self.solves or (name in VARIABLES and not VARIABLES[name].needs_solve)

    def _provides(self, need: str) -> bool:
        """Return whether any run has what a variable `needs`."""
        algorithms = self.choices["algorithm"].values()
        if need == AMBIGUITY:
            return any(each.may_be_ambiguous for each in self.cells.conditions)
        if need == STAGES:
            return any(each.stages or each.stops_by_itself for each in algorithms)
        return any(self.values(need)) or (need == "refine" and any(each.ends_with_fit for each in algorithms))

    @cached_property
    def variables(self) -> VariableSet:
        """The variables that a store of this sweep has arrays for."""
        built_in = [name for name, each in VARIABLES.items() if not each.needs or self._provides(each.needs)]
        sizes = {each.name: len(each.labels(self)) for name in built_in for each in VARIABLES[name].dims}
        return VariableSet(tuple(built_in), {name: each.variable for name, each in self.metrics.items()}, sizes)


def shared_default_terms(sweeps: Collection[Sweep]) -> Value:
    """Return the value that leaves `refinement.terms` at its default in all the sweeps.

    That is the `default_terms` of their methods, or None if the methods have different ones.
    """
    is_refined = any(True in sweep.values("refine") for sweep in sweeps)
    defaults = {
        default_terms(algorithm, fits_instrument=value)
        for sweep in sweeps
        for algorithm in sweep.choices["algorithm"].values()
        for value in sweep.values(INSTRUMENT)
    }
    if "auto" not in defaults:
        return REFINED_TERMS
    return None if is_refined and len(defaults) > 1 else "auto"


def _with_fixed(sweep: Sweep, key: str, value: Value) -> Sweep:
    return sweep if sweep.fixed[key] == value else dataclasses.replace(sweep, fixed=sweep.fixed | {key: value})


def align_method_keys(sweeps: Sequence[Sweep]) -> list[Sweep]:
    """Return the sweeps with the same cells, but made to agree on each method key whose difference changes no run.

    A sweep on which a key has no effect takes that key's value from a sweep on which it has one. So a study of `drap`
    can be widened with `algorithm=hio+ap switch=5`. Likewise, the default of `refinement.terms` depends on the
    algorithm. If every sweep leaves that key at its default, they all get the value from `shared_default_terms`.
    """
    aligned = list(sweeps)
    if all(each.fixed.get(TERMS, ABSENT) in (None, shared_default_terms([each])) for each in sweeps):
        terms = shared_default_terms(sweeps)
        aligned = [_with_fixed(each, TERMS, terms) for each in sweeps]
    # Between sweeps of plain algorithms, earlier releases made a dimension of any older key that differed.
    are_plain = all(each.has_only_plain_algorithms for each in sweeps)
    for key in ("switch",) if are_plain else ("switch", "polish", "refine", *STAGE_KEYS):
        if len(distinct([each.values(key) for each in aligned])) > 1:
            is_unused = [key in each.fixed and not each.depends_on(key) for each in aligned]
            source = aligned[is_unused.index(False) if False in is_unused else 0]
            aligned = [
                _with_fixed(each, key, source.values(key)[0]) if unused else each
                for each, unused in zip(aligned, is_unused, strict=True)
            ]
    return aligned
