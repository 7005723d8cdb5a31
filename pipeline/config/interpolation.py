"""Interpolations, in what the user gave and in the chosen files. A key that follows a swept one steps with it."""

import dataclasses
import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.config import zipping
from drapsweep.pipeline.config.assignments import MISSING, Assignment, Form, raw_values
from drapsweep.pipeline.config.catalogue import is_key_or_section
from drapsweep.pipeline.config.choices import load_choice
from drapsweep.pipeline.config.expressions import sweep_values
from drapsweep.pipeline.config.given import Given, leave_out
from drapsweep.pipeline.config.globs import without_glob
from drapsweep.pipeline.config.layers import Layers
from drapsweep.pipeline.config.names import listed_names
from drapsweep.pipeline.config.points import as_axes
from drapsweep.pipeline.config.scope import CHOICES, Scope, UndecidedError, mentioned, undecided
from drapsweep.pipeline.config.spacing import MAX_AXIS_VALUES
from drapsweep.pipeline.config.spans import Span
from drapsweep.pipeline.config.sweep import Point
from drapsweep.pipeline.config.tree import TARGET, Content, Tree
from drapsweep.pipeline.config.values import distinct, inferred, is_interpolated, shown, texts_in
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.settings import Value, element_of
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class _Follower:
    """An assignment with an interpolation."""

    assignment: Assignment
    owner: Point = field(default_factory=dict)  # the group and the choice, if it stands in a choice's file


class _Resolution:
    def __init__(self, given: Given, layers: Layers, tree: Tree, folders: Sequence[Path]) -> None:
        self._given = given
        self._layers = layers
        self._tree = tree
        self._folders = folders
        self._groups = {group: given.get(group, default) for group, default in tree.default_choices.items()}
        self._scopes: dict[tuple[str, ...], Scope] = {}
        self._contents: dict[tuple[str, str], Content] = {}
        self._parameters = functools.cache(self._read_parameters)
        self._own_keys = [each for each in given if not is_key_or_section(each.key.partition(".")[0])]

    # What OmegaConf is shown

    def _read_parameters(self, group: str, name: str) -> dict[str, Value]:
        """Its function's defaults, under its file's values as they are written."""
        tree = self._tree
        content = tree.choice(group, name) if tree.has_file(group, name) else {}
        if is_interpolated(content.get(TARGET)):
            return content
        plain = {parameter: value for parameter, value in content.items() if not is_interpolated(value)}
        assigned = [keys.parameter_of(each.key) for each in self._given if each.key.startswith(f"{group}.")]
        tree = tree.with_contents({(group, name): plain})
        return load_choice(tree, group, name, self._folders, [*assigned, *content]).parameters | content

    def _chosen_at(self, point: Point) -> dict[str, str]:
        chosen = {group: point[group] for group in (*self._groups, keys.METRIC) if group in point}
        for group, assignment in self._groups.items():
            if not assignment.swept and isinstance(assignment.value, str) and not is_interpolated(assignment.value):
                chosen.setdefault(group, assignment.value)
        return {group: self._tree.spelling(group, shown(name)) for group, name in chosen.items()}

    def _new_scope(self, chosen: dict[str, str]) -> Scope:
        scope = Scope([*self._groups, *self._layers.presets.keys() - self._own_names], self._own_names)
        scope.set("hydra.job", {"name": self._layers.name, "config_name": self._layers.name})
        scope.set(CHOICES, self._layers.presets | {group: undecided(group) for group in self._groups})
        for key, declaration in keys.KEYS.items():
            scope.set(key, declaration.default)
        for group in self._groups:
            scope.set(group, undecided(group))
        for group, name in chosen.items():
            ours = {keys.parameter_of(key): keys.KEYS[key].default for key in keys.KEYS if keys.group_of(key) == group}
            scope.set_choice(group, name, ours | self._parameters(group, name))
        scope.set(keys.RELAXATION, "${.algorithm.relaxation}")
        for assignment in self._given:
            self._set(scope, chosen, assignment, undecided(assignment.key) if assignment.swept else assignment.value)
        return scope

    @property
    def _own_names(self) -> set[str]:
        return {each.key.partition(".")[0] for each in self._own_keys}

    def _set(self, scope: Scope, chosen: dict[str, str], assignment: Assignment, value: Value) -> None:
        key = assignment.key
        if own := self._tree.for_one_choice(key):
            key, name = own
            if chosen.get(keys.group_of(key)) != name or key in self._given:
                return
        group = keys.group_of(key)
        if key in self._groups or (key == keys.RELAXATION and value is None):
            return
        if key == keys.RELAXATION or group not in self._groups:
            scope.set(key, value)
        if group in self._groups and group in chosen:
            spellings = {name.lower(): name for name in self._parameters(group, chosen[group])}
            parameter = keys.parameter_of(key)
            scope.set(f"{group}.{spellings.get(parameter, parameter)}", value)

    def _scope_at(self, point: Point) -> Scope:
        chosen = self._chosen_at(point)
        names = tuple(map(shown, sorted(chosen.items())))
        if names not in self._scopes:
            self._scopes[names] = self._new_scope(chosen)
        scope = self._scopes[names]
        for axis in (each for each in self._given if each.swept):
            self._set(scope, chosen, axis, point.get(axis.key, undecided(axis.key)))
        return scope

    # Values, point by point

    def _value_at(self, follower: _Follower, point: Point) -> Value:
        """For a swept key, all its values."""
        assignment = follower.assignment
        if not is_interpolated(assignment.value):
            return assignment.value
        with assignment.located():
            value = self._scope_at(point | follower.owner).resolved(assignment)
            if not assignment.swept:
                return value
            swept = dataclasses.replace(assignment, value=sweep_values(assignment.key, value))
            return without_glob(swept, self._tree, self._folders).value

    def _values_at(self, follower: _Follower, point: Point) -> list[Value]:
        assignment = dataclasses.replace(follower.assignment, value=self._value_at(follower, point))
        with assignment.located():
            if isinstance(assignment.value, Span | dict) and assignment.swept:
                kind = "an interval" if isinstance(assignment.value, Span) else "a list for each algorithm"
                raise InputError(
                    f"{assignment.key} is {kind}, so it cannot step with another key by an interpolation: "
                    "give it one list of values."
                )
            return raw_values(assignment)

    @functools.cached_property
    def _zipped(self) -> list[str]:
        """Of the keys that `zip` names, those that have values of their own."""
        assignment = self._given.get("zip")
        with assignment.located():
            return [key for key in zipping.zipped_keys(assignment) if self._given.get(key).swept]

    def _decided(self, point: Point, key: str, follower: _Follower | None = None) -> Iterator[Point]:
        """The point with each value of the key, and of whatever that depends on."""
        if key in point:
            yield point
            return
        together = self._zipped if key in self._zipped else [key]
        followers = (
            [follower] if follower and key not in self._zipped else [_Follower(self._leader(k)) for k in together]
        )
        try:
            columns = [self._values_at(each, point) for each in followers]
        except UndecidedError as error:
            for wider in self._decided(point, error.awaited):
                yield from self._decided(wider, key, follower)
            return
        zipping.check_equal(tuple(together), dict(zip(together, map(len, columns), strict=True)))
        for values in zip(*columns, strict=True):
            yield point | dict(zip(together, values, strict=True))

    def _leader(self, key: str) -> Assignment:
        return self._groups.get(key) or self._given.get(key)

    def _points(self, points: list[Point], key: str, follower: _Follower | None = None) -> list[Point]:
        wider = (each for point in points for each in self._decided(point, key, follower))
        try:
            found = list(itertools.islice(wider, MAX_AXIS_VALUES + 1))
        except RecursionError:
            raise InputError(f"{self._leader(key).cited} depends on itself: give one of the keys its values.") from None
        if len(found) > MAX_AXIS_VALUES:
            raise InputError(
                f"{key} steps with over {MAX_AXIS_VALUES:,} combinations of swept keys: take fewer values."
            )
        return found

    def _constant(self, follower: _Follower) -> list[Value]:
        """Its one value, in a list; or an empty list, if that depends on the point."""
        try:
            return [self._value_at(follower, {})]
        except UndecidedError:
            key = follower.assignment.key
        if follower.assignment.swept:
            return []
        values = distinct([point[key] for point in self._points([{}], key, follower)])
        if key == "label":
            return ["; ".join(map(shown, values))]
        return values if len(values) == 1 else []

    # The whole

    def _choices(self) -> Iterator[tuple[str, str]]:
        for group in self._groups:
            assignment = self._leader(group)
            if is_interpolated(assignment.value):
                names = [point[group] for point in self._points([{}], group)]
                assignment = dataclasses.replace(assignment, value=names, swept=True)
            with assignment.located():
                yield from ((group, name) for name in distinct(self._tree.chosen(assignment)))
        metrics = self._given.get("metrics")
        if is_interpolated(metrics.value):
            metrics = dataclasses.replace(metrics, value=self._points([{}], "metrics")[0]["metrics"])
        with metrics.located():
            for name in listed_names(metrics, self._tree.names(keys.METRIC)):
                yield keys.METRIC, self._tree.spelling(keys.METRIC, name)

    def _followers(self) -> Iterator[_Follower]:
        yield from (_Follower(each) for each in self._given if is_interpolated(each.value))
        for group, name in self._choices():
            if not self._tree.has_file(group, name):
                continue
            self._contents[group, name] = self._tree.choice(group, name)
            for parameter, value in self._contents[group, name].items():
                if is_interpolated(value):
                    place = str(self._tree.files[group][name])
                    yield _Follower(Assignment(f"{group}.{parameter}", value, place=place), {group: name})

    def _settle(self, follower: _Follower, value: Value) -> Assignment | None:
        """What takes its place among the given."""
        assignment = follower.assignment
        for group, name in follower.owner.items():
            self._contents[group, name][keys.parameter_of(assignment.key)] = inferred(value)
            return None
        return dataclasses.replace(assignment, value=value, text="")

    def _is_replaced(self, follower: _Follower) -> bool:
        """Whether it stands in a choice's file, and the study gives that parameter a value."""
        replacing = self._given.get(keys.canonical(follower.assignment.key))
        return bool(follower.owner) and replacing.value is not None and not isinstance(replacing.value, dict)

    def _check_can_step(self, follower: _Follower, points: list[Point]) -> None:
        assignment = follower.assignment
        key = assignment.key
        group = keys.group_of(key)
        leaders = listed([each for each in points[0] if each != key and self._leader(each).swept])
        fix = "refer to keys that have one value"
        if key == "output":
            fix = f"a study has one folder, so {fix}"
        elif self._tree.files.get(group) and follower.owner and keys.can_be_swept(key):
            parameter = element_of(keys.parameter_of(key))[0]
            others = [name for each, name in self._choices() if each == group and name != follower.owner[group]]
            if not any(parameter in self._parameters(group, name) for name in others):
                return
            fix = f"other choices have {parameter} too, so give '{assignment}' to the study, for all of them"
        elif key.partition(".")[0] in self._own_names or (
            keys.can_be_swept(key) and not self._tree.for_one_choice(key)
        ):
            return
        with assignment.located():
            raise InputError(f"{assignment} cannot step with {leaders}: {fix}.")

    def _step(self, followers: list[_Follower]) -> list[Assignment]:
        """The followers and the keys that they follow, as axes."""
        points: list[Point] = [{}]
        for follower in followers:
            self._check_can_step(follower, self._points([{}], follower.assignment.key, follower))
            points = self._points(points, follower.assignment.key, follower)
        for key in dict.fromkeys([*(key for point in points for key in point), *self._zipped]):
            points = self._points(points, key)
        stepping = {each.assignment.key: each.assignment for each in followers}
        names = [key for key in points[0] if key in stepping or self._leader(key).swept]
        names = [key for key in names if key.partition(".")[0] not in self._own_names]
        axes = as_axes(points, names, self._zipped)
        found = []
        for key, values in (axes.crossed | axes.zipped).items():
            assignment = stepping.get(key) or self._leader(key)
            text = "" if key in stepping else assignment.text
            found.append(dataclasses.replace(assignment, key=keys.canonical(key), value=values, swept=True, text=text))
        for follower in (each for each in followers if each.owner):
            self._settle(follower, points[0][follower.assignment.key])
        if axes.zipped:
            self._check_no_interval(followers[0].assignment)
        unswept = [key for key in zipping.zipped_keys(self._given.get("zip")) if key not in points[0]]  # a mistake
        together = [*unswept, *map(keys.canonical, axes.zipped)]
        found.append(
            dataclasses.replace(self._given.get("zip"), value=together if len(together) > 1 else None, text="")
        )
        for assignment in self._own_keys:
            if assignment.key in points[0]:
                self._given.remove(assignment.key)
        return found

    def _check_no_interval(self, follower: Assignment) -> None:
        for assignment in self._given:
            if isinstance(assignment.value, Span):
                raise InputError(
                    f"{assignment.cited} and {follower.cited}, which steps with another key, both need the dimension "
                    f"{keys.POINT}: keep one."
                )

    def _remove_own_keys(self, followers: list[_Follower]) -> None:
        """A key that is not ours is no mistake if something refers to it."""
        written = [*self._given.written, *(each.assignment for each in followers)]
        used = mentioned(text for each in written for text in texts_in(each.value))
        for assignment in self._own_keys:
            is_used = assignment.key.partition(".")[0] in used or assignment.form is Form.ANCHORED
            if is_used and assignment.swept and assignment.key in self._given:
                leave_out(assignment, "no key of the study changes with it")
            if is_used:
                self._given.remove(assignment.key)

    def resolve(self) -> Tree:
        followers = list(self._followers())
        settled = []
        stepping = []
        for follower in followers:
            if self._is_replaced(follower):
                self._settle(follower, MISSING)
            elif constant := self._constant(follower):
                settled.append(self._settle(follower, constant[0]))
            else:
                stepping.append(follower)
        if stepping:
            settled += self._step(stepping)
        for assignment in filter(None, settled):
            if assignment.key in self._given or assignment.key.partition(".")[0] not in self._own_names:
                self._given.put(assignment)
        self._remove_own_keys(followers)
        return self._tree.with_contents(self._contents)


def resolve(given: Given, layers: Layers, tree: Tree, folders: Sequence[Path]) -> Tree:
    """Put values in the place of the interpolations in `given`, and return the tree with the same done to it."""
    return _Resolution(given, layers, tree, folders).resolve()
