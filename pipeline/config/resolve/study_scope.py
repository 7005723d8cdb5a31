"""All of a study's keys as a scope for interpolations, at one point of its axes."""

import functools
from collections.abc import Sequence
from pathlib import Path

from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.compose.presets import Alternative
from drapsweep.pipeline.config.compose.scope import CHOICES, Scope, undecided
from drapsweep.pipeline.config.compose.tree import TARGET, Tree
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import is_key_or_section
from drapsweep.pipeline.config.resolve.choices import load_choice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Point, Value, format_value, is_interpolated


def is_variable(key: str) -> bool:
    """Whether it is the user's own, for others to refer to, and so no key of the study."""
    return not is_key_or_section(key.partition(".")[0])


class StudyScope:
    def __init__(self, given: MergedConfig, alternative: Alternative, tree: Tree, folders: Sequence[Path]) -> None:
        self.given = given
        self.tree = tree
        self.folders = folders
        self.groups = {group: given.get(group, default) for group, default in tree.default_choices.items()}
        self.parameters = functools.cache(self._parameters)
        self._alternative = alternative
        self._scopes: dict[frozenset[tuple[str, str]], Scope] = {}  # by the choices
        self._swept_values: dict[tuple[frozenset[tuple[str, str]], str], str] = {}  # that each of those scopes has now

    def assignment(self, key: str) -> Assignment:
        return self.groups.get(key) or self.given.get(key)

    def _parameters(self, group: str, name: str) -> dict[str, Value]:
        """A choice's: its function's defaults, under its file's values as they are written."""
        content = self.tree.choice(group, name) if self.tree.has_file(group, name) else {}
        if is_interpolated(content.get(TARGET)):
            return content
        plain = {parameter: value for parameter, value in content.items() if not is_interpolated(value)}
        assigned = self.given.parameters(group)
        tree = self.tree.with_contents({(group, name): plain})
        return load_choice(tree, group, name, self.folders, [*assigned, *content]).parameters | content

    def _chosen_at(self, point: Point) -> dict[str, str]:
        chosen = {group: point[group] for group in (*self.groups, keys.METRIC) if group in point}
        for group, assignment in self.groups.items():
            if not assignment.swept and isinstance(assignment.value, str) and not is_interpolated(assignment.value):
                chosen.setdefault(group, assignment.value)
        return {group: self.tree.spelling(group, format_value(name)) for group, name in chosen.items()}

    def _set(self, scope: Scope, chosen: dict[str, str], key: str, value: Value) -> None:
        if own := self.tree.for_one_choice(key):
            key, name = own
            if chosen.get(keys.group_of(key)) != name or self.given.get(key).value is not None:
                return
        group = keys.group_of(key)
        if key in self.groups or (key == keys.RELAXATION and value is None):
            return
        if key == keys.RELAXATION or group not in self.groups:
            scope.set(key, value)
        if group in self.groups and group in chosen:
            spellings = {name.lower(): name for name in self.parameters(group, chosen[group])}
            parameter = keys.parameter_of(key)
            scope.set(f"{group}.{spellings.get(parameter, parameter)}", value)

    def _with_choices(self, chosen: dict[str, str]) -> Scope:
        """The defaults, then the choices' parameters, then what the user gave."""
        name = self._alternative.name
        presets = self._alternative.presets
        variables = {each.key.partition(".")[0] for each in self.given if is_variable(each.key)}
        scope = Scope([*self.groups, *(presets.keys() - variables)], variables)
        scope.set("hydra.job", {"name": name, "config_name": name})
        scope.set(CHOICES, presets | {group: undecided(group) for group in self.groups})
        for key, declaration in keys.KEYS.items():
            scope.set(key, declaration.default)
        for group in self.groups:
            scope.set(group, undecided(group))
        for group, choice in chosen.items():
            ours = {keys.parameter_of(key): keys.KEYS[key].default for key in keys.KEYS if keys.group_of(key) == group}
            scope.set_choice(group, choice, ours | self.parameters(group, choice))
        scope.set(keys.RELAXATION, "${.algorithm.relaxation}")
        for each in self.given:
            self._set(scope, chosen, each.key, undecided(each.key) if each.swept else each.value)
        return scope

    def at(self, point: Point) -> Scope:
        """A swept key that the point lacks is undecided there."""
        chosen = self._chosen_at(point)
        names = frozenset(chosen.items())
        if names not in self._scopes:
            self._scopes[names] = self._with_choices(chosen)
        scope = self._scopes[names]
        for key in (each.key for each in self.given if each.swept):
            value = point.get(key, undecided(key))
            if self._swept_values.get((names, key)) != repr(value):  # OmegaConf is slow to set a key
                self._set(scope, chosen, key, value)
                self._swept_values[names, key] = repr(value)
        return scope
