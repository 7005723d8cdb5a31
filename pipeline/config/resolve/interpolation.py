"""Interpolations, in what the user gave and in the chosen files. A key that follows a swept one steps with it."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config.compose.merged_config import leave_out
from drapsweep.pipeline.config.compose.scope import UndecidedError, mentioned
from drapsweep.pipeline.config.compose.tree import Content, Tree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, Form
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.config.resolve import zipping
from drapsweep.pipeline.config.resolve.dependencies import DependencyResolver, DependentKey
from drapsweep.pipeline.config.resolve.metrics import named_metrics
from drapsweep.pipeline.config.resolve.study_scope import StudyScope, is_variable
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, MAX_RUNS, size_fault
from drapsweep.pipeline.study.values import Point, Value, distinct, format_value, is_interpolated, texts_in
from drapsweep.solver.errors import InputError


class _Resolution:
    """It changes what was given only at the end, since the scope reads that."""

    def __init__(self, study: StudyScope) -> None:
        self._study = study
        self._given = study.given
        self._tree = study.tree
        self._resolver = DependencyResolver(study)
        self._contents: dict[tuple[str, str], Content] = {
            (group, name): self._tree.choice(group, name)
            for group, name in self._choices()
            if self._tree.has_file(group, name)
        }
        self._settled: list[Assignment] = []
        self._stepped: set[str] = set()  # the keys that others step with

    def _values(self, key: str) -> list[Value]:
        return [point[key] for point in self._resolver.points(self._resolver.dependent(key))]

    def _choices(self) -> Iterator[tuple[str, str]]:
        """Every one that the study has anywhere, with its group."""
        for group, assignment in self._study.groups.items():
            if is_interpolated(assignment.value):
                assignment = dataclasses.replace(assignment, value=self._values(group), swept=True)
            with assignment.located():
                names = self._tree.chosen(assignment)
            yield from ((group, name) for name in distinct(names))
        metrics = self._given.get("metrics")
        if is_interpolated(metrics.value):
            metrics = dataclasses.replace(metrics, value=self._values("metrics")[0])
        yield from ((keys.METRIC, name) for name in named_metrics(self._tree, metrics))

    def _dependents(self) -> list[DependentKey]:
        every = [DependentKey(each) for each in self._given]
        for (group, name), content in self._contents.items():
            place = str(self._tree.files[group][name])
            every += [
                DependentKey(Assignment(f"{group}.{each}", content[each], place=place), {group: name})
                for each in content
            ]
        return [each for each in every if is_interpolated(each.assignment.value)]

    def _settle(self, dependent: DependentKey, value: Value) -> None:
        if not dependent.owner:
            self._settled.append(dataclasses.replace(dependent.assignment, value=value, text=""))
            return
        ((group, name),) = dependent.owner.items()
        self._contents[group, name][keys.parameter_of(dependent.key)] = inferred(value)

    def _is_replaced(self, dependent: DependentKey) -> bool:
        """Whether it stands in a choice's file, and the study gives that parameter a value."""
        replacing = self._given.get(keys.canonical(dependent.key))
        return bool(dependent.owner) and replacing.value is not None and not isinstance(replacing.value, dict)

    def _settle_if_constant(self, dependent: DependentKey) -> bool:
        """Returns whether it has one value throughout the study. A label lists its values."""
        if self._is_replaced(dependent):
            self._settle(dependent, MISSING)
            return True
        try:
            values = [self._resolver.value_at(dependent, {})]
        except UndecidedError:
            if dependent.assignment.swept or (
                dependent.key != "label" and self._resolver.has_more_values(dependent, 1)
            ):
                return False
            values = distinct([point[dependent.key] for point in self._resolver.points(dependent)])
        if dependent.key == "label" and len(values) > 1:
            values = ["; ".join(map(format_value, values))]
        if len(values) == 1:
            self._settle(dependent, values[0])
        return len(values) == 1

    def _obstacle(self, dependent: DependentKey) -> str | None:
        """Why it cannot step, with the fix."""
        key = dependent.key
        if key == "output":
            return "a study has one folder, so refer to keys that have one value"
        if not (is_variable(key) or keys.can_be_swept(key)) or self._tree.for_one_choice(key):
            return "refer to keys that have one value"
        parameter = keys.parameter_of(key)
        for group, owner in dependent.owner.items():
            others = [name for each, name in self._choices() if each == group and name != owner]
            if any(parameter in self._study.parameters(group, name) for name in others):
                return (
                    f"other choices have {parameter} too, so give '{dependent.assignment}' to the study, for them all"
                )
        return None

    def _check_can_step(self, dependent: DependentKey) -> None:
        if obstacle := self._obstacle(dependent):
            point = self._resolver.first_point(dependent)
            leaders = [key for key in point if key != dependent.key and self._study.assignment(key).swept]
            with dependent.assignment.located():
                raise InputError(f"{dependent.assignment} cannot step with {listed(leaders)}: {obstacle}.")

    def _zip(self, zipped: list[str], point: Point) -> None:
        assignment = self._given.get("zip")
        mistaken = [key for key in zipping.zipped_keys(assignment) if key not in point]  # and refused in their turn
        names = [*mistaken, *map(keys.canonical, zipped)]
        self._settled.append(dataclasses.replace(assignment, value=names if len(names) > 1 else None, text=""))

    def _step(self, dependents: list[DependentKey]) -> None:
        """The dependent keys and the keys that they follow become axes."""
        for dependent in dependents:
            self._check_can_step(dependent)
        self._check_size(dependents)
        points = self._resolver.together(dependents)
        self._stepped = set(points[0])
        sources = {key: self._study.assignment(key) for key in points[0] if self._study.assignment(key).swept}
        sources |= {each.key: dataclasses.replace(each.assignment, text="") for each in dependents}
        axes = Axes.spanning(points, [key for key in sources if not is_variable(key)], self._resolver.zipped)
        for key, values in axes.axes.items():
            self._settled.append(dataclasses.replace(sources[key], key=keys.canonical(key), value=values, swept=True))
        for dependent in (each for each in dependents if each.owner):
            self._settle(dependent, points[0][dependent.key])
        self._zip(list(axes.zipped), points[0])

    def _remove_variables(self, dependents: list[DependentKey]) -> None:
        """One that nothing refers to stays, to be refused as a mistake."""
        written = [*self._given.written, *(each.assignment for each in dependents)]
        used = mentioned(text for each in written for text in texts_in(each.value))
        for assignment in (each for each in self._given if is_variable(each.key)):
            if assignment.key.partition(".")[0] not in used and assignment.form is not Form.ANCHORED:
                continue
            if assignment.swept and assignment.key not in self._stepped:
                leave_out(assignment, "no key of the study changes with it")
            self._given.remove(assignment.key)

    def _check_size(self, dependents: list[DependentKey]) -> None:
        """Refuse a sweep that is sure to be too large, before the dependent keys are resolved at each of its points."""
        axes = {
            each.key: each.value
            for each in self._given
            if each.swept and isinstance(each.value, list) and keys.can_be_swept(each.key)
            if not is_interpolated(each.value)
        }
        zipped = tuple(key for key in axes if key in self._resolver.zipped)
        trials = inferred(self._given.get("trials", keys.KEYS["trials"].default).value)
        trials = max(trials, 1) if isinstance(trials, int) else 1
        plain = Axes(axes, zipped)
        if fault := size_fault(plain, trials):
            raise InputError(fault)
        runs = max(plain.size(), 1) * trials
        room = MAX_RUNS // runs
        for dependent in (each for each in dependents if keys.can_be_swept(each.key) and not each.owner):
            # One that follows only the user's own variables is an axis beside the plain ones.
            is_an_axis = room < MAX_AXIS_VALUES and self._resolver.first_point(dependent).keys().isdisjoint(axes)
            if is_an_axis and self._resolver.has_more_values(dependent, room):
                raise InputError(
                    f"{dependent.assignment.cited} has over {counted(room, 'value')}, with {counted(runs, 'run')} for "
                    f"each, and the limit is {MAX_RUNS:,} runs. Split the sweep into several studies."
                )

    def resolve(self) -> Tree:
        dependents = self._dependents()
        if stepping := [each for each in dependents if not self._settle_if_constant(each)]:
            self._step(stepping)
        for assignment in self._settled:
            self._given.put(assignment)
        self._remove_variables(dependents)
        return self._tree.with_contents(self._contents)


def resolve(study: StudyScope) -> Tree:
    """Put values in the place of the interpolations that were given, and return the tree with the same done to it."""
    return _Resolution(study).resolve()
