"""Interpolations, in what the user gave and in the chosen files. A key that follows a swept one steps with it."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config import zipping
from drapsweep.pipeline.config.assignments import MISSING, Assignment, Form
from drapsweep.pipeline.config.coercion import inferred
from drapsweep.pipeline.config.followers import Follower, Stepper
from drapsweep.pipeline.config.given import leave_out
from drapsweep.pipeline.config.metrics import named_metrics
from drapsweep.pipeline.config.points import as_axes
from drapsweep.pipeline.config.scope import UndecidedError, mentioned
from drapsweep.pipeline.config.spacing import MAX_AXIS_VALUES
from drapsweep.pipeline.config.spans import Span
from drapsweep.pipeline.config.study_scope import StudyScope, is_variable
from drapsweep.pipeline.config.sweep import Point, Sweep
from drapsweep.pipeline.config.tree import Content, Tree
from drapsweep.pipeline.config.validate import MAX_RUNS, check_size
from drapsweep.pipeline.config.values import distinct, is_interpolated, shown, texts_in
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.settings import Value
from drapsweep.solver.errors import InputError


class _Resolution:
    """It changes what was given only at the end, since the scope reads that."""

    def __init__(self, study: StudyScope) -> None:
        self._study = study
        self._given = study.given
        self._tree = study.tree
        self._stepper = Stepper(study)
        self._contents: dict[tuple[str, str], Content] = {
            (group, name): self._tree.choice(group, name)
            for group, name in self._choices()
            if self._tree.has_file(group, name)
        }
        self._settled: list[Assignment] = []
        self._stepped: set[str] = set()  # the keys that others step with

    def _values(self, key: str) -> list[Value]:
        return [point[key] for point in self._stepper.points(self._stepper.follower(key))]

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

    def _followers(self) -> list[Follower]:
        every = [Follower(each) for each in self._given]
        for (group, name), content in self._contents.items():
            place = str(self._tree.files[group][name])
            every += [
                Follower(Assignment(f"{group}.{each}", content[each], place=place), {group: name}) for each in content
            ]
        return [each for each in every if is_interpolated(each.assignment.value)]

    def _settle(self, follower: Follower, value: Value) -> None:
        if not follower.owner:
            self._settled.append(dataclasses.replace(follower.assignment, value=value, text=""))
            return
        ((group, name),) = follower.owner.items()
        self._contents[group, name][keys.parameter_of(follower.key)] = inferred(value)

    def _is_replaced(self, follower: Follower) -> bool:
        """Whether it stands in a choice's file, and the study gives that parameter a value."""
        replacing = self._given.get(keys.canonical(follower.key))
        return bool(follower.owner) and replacing.value is not None and not isinstance(replacing.value, dict)

    def _settle_if_constant(self, follower: Follower) -> bool:
        """Returns whether it has one value throughout the study. A label lists its values."""
        if self._is_replaced(follower):
            self._settle(follower, MISSING)
            return True
        try:
            values = [self._stepper.value_at(follower, {})]
        except UndecidedError:
            if follower.assignment.swept or (follower.key != "label" and self._stepper.has_more_values(follower, 1)):
                return False
            values = distinct([point[follower.key] for point in self._stepper.points(follower)])
        if follower.key == "label" and len(values) > 1:
            values = ["; ".join(map(shown, values))]
        if len(values) == 1:
            self._settle(follower, values[0])
        return len(values) == 1

    def _obstacle(self, follower: Follower) -> str | None:
        """Why it cannot step, with the fix."""
        key = follower.key
        if key == "output":
            return "a study has one folder, so refer to keys that have one value"
        if not (is_variable(key) or keys.can_be_swept(key)) or self._tree.for_one_choice(key):
            return "refer to keys that have one value"
        parameter = keys.parameter_of(key)
        for group, owner in follower.owner.items():
            others = [name for each, name in self._choices() if each == group and name != owner]
            if any(parameter in self._study.parameters(group, name) for name in others):
                return f"other choices have {parameter} too, so give '{follower.assignment}' to the study, for them all"
        return None

    def _check_can_step(self, follower: Follower) -> None:
        if obstacle := self._obstacle(follower):
            point = self._stepper.first_point(follower)
            leaders = [key for key in point if key != follower.key and self._study.assignment(key).swept]
            with follower.assignment.located():
                raise InputError(f"{follower.assignment} cannot step with {listed(leaders)}: {obstacle}.")

    def _zip(self, zipped: list[str], point: Point, follower: Follower) -> None:
        interval = next((each for each in self._given if isinstance(each.value, Span)), None)
        if zipped and interval:
            raise InputError(
                f"{interval.cited} and {follower.assignment.cited}, which steps with another key, both need the "
                f"dimension {keys.POINT}: keep one."
            )
        assignment = self._given.get("zip")
        mistaken = [key for key in zipping.zipped_keys(assignment) if key not in point]  # and refused in their turn
        names = [*mistaken, *map(keys.canonical, zipped)]
        self._settled.append(dataclasses.replace(assignment, value=names if len(names) > 1 else None, text=""))

    def _step(self, followers: list[Follower]) -> None:
        """The followers and the keys that they follow become axes."""
        for follower in followers:
            self._check_can_step(follower)
        self._check_size(followers)
        points = self._stepper.together(followers)
        self._stepped = set(points[0])
        sources = {key: self._study.assignment(key) for key in points[0] if self._study.assignment(key).swept}
        sources |= {each.key: dataclasses.replace(each.assignment, text="") for each in followers}
        axes = as_axes(points, [key for key in sources if not is_variable(key)], self._stepper.zipped)
        for key, values in (axes.crossed | axes.zipped).items():
            self._settled.append(dataclasses.replace(sources[key], key=keys.canonical(key), value=values, swept=True))
        for follower in (each for each in followers if each.owner):
            self._settle(follower, points[0][follower.key])
        self._zip(list(axes.zipped), points[0], followers[0])

    def _remove_variables(self, followers: list[Follower]) -> None:
        """One that nothing refers to stays, to be refused as a mistake."""
        written = [*self._given.written, *(each.assignment for each in followers)]
        used = mentioned(text for each in written for text in texts_in(each.value))
        for assignment in (each for each in self._given if is_variable(each.key)):
            if assignment.key.partition(".")[0] not in used and assignment.form is not Form.ANCHORED:
                continue
            if assignment.swept and assignment.key not in self._stepped:
                leave_out(assignment, "no key of the study changes with it")
            self._given.remove(assignment.key)

    def _check_size(self, followers: list[Follower]) -> None:
        """Refuse a sweep that is sure to be too large, before the followers are resolved at each of its points."""
        axes = {
            each.key: each.value
            for each in self._given
            if each.swept and isinstance(each.value, list) and keys.can_be_swept(each.key)
            if not is_interpolated(each.value)
        }
        zipped = tuple(key for key in axes if key in self._stepper.zipped)
        trials = inferred(self._given.get("trials", keys.KEYS["trials"].default).value)
        trials = trials if isinstance(trials, int) else 1
        plain = Sweep({}, axes, {}, {}, {}, max(trials, 1), zipped)
        check_size(plain)
        runs = max(plain.size(axes), 1) * plain.trials
        room = MAX_RUNS // runs
        for follower in (each for each in followers if keys.can_be_swept(each.key) and not each.owner):
            # One that follows only the user's own variables is an axis beside the plain ones.
            is_an_axis = room < MAX_AXIS_VALUES and self._stepper.first_point(follower).keys().isdisjoint(axes)
            if is_an_axis and self._stepper.has_more_values(follower, room):
                raise InputError(
                    f"{follower.assignment.cited} has over {counted(room, 'value')}, with {counted(runs, 'run')} for "
                    f"each, and the limit is {MAX_RUNS:,} runs. Split the sweep into several studies."
                )

    def resolve(self) -> Tree:
        followers = self._followers()
        if stepping := [each for each in followers if not self._settle_if_constant(each)]:
            self._step(stepping)
        for assignment in self._settled:
            self._given.put(assignment)
        self._remove_variables(followers)
        return self._tree.with_contents(self._contents)


def resolve(study: StudyScope) -> Tree:
    """Put values in the place of the interpolations that were given, and return the tree with the same done to it."""
    return _Resolution(study).resolve()
