"""The config groups, ours and the user's."""

import copy
import functools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.compose.composition import Context, Part, compose
from drapsweep.pipeline.config.compose.functions import ByGroup
from drapsweep.pipeline.config.parse.assignments import Assignment, typed_values
from drapsweep.pipeline.config.parse.catalogue import CONF, catalogue, default_choices
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import METRIC
from drapsweep.solver.errors import InputError, suggestion
from drapsweep.solver.moved import current_target

TARGET = "_target_"

Content = dict[str, Any]  # of a choice's file, with all that it includes


def target_of(content: Content) -> str:
    return current_target(str(content[TARGET]).replace(":", "."))


def _composed(group: str, path: Path, config_dirs: Sequence[Path]) -> Content:
    merged = OmegaConf.create({group: {}})
    for part in compose(f"{group}/{path.name}", config_dirs[::-1], Context()).parts:
        assert isinstance(part, Part)
        content = part.file.nested()
        for name in filter(None, reversed(part.package.split("."))):
            content = {name: content}
        try:
            merged.merge_with(content)
        except (OmegaConfBaseException, TypeError) as error:
            raise InputError(f"{part.file.path} cannot be composed: {str(error).splitlines()[0]}") from None
    whole: Any = OmegaConf.to_container(merged)
    if others := [key for key in whole if key != group or not isinstance(whole[key], dict)]:
        raise InputError(f"{path} sets {others[0]}, which is outside its group: put that in a study file.")
    return dict(whole[group])


@functools.cache
def _ours(group: str, name: str) -> Content:
    return _composed(group, CONF / group / f"{name}.yaml", ())


class Tree:
    def __init__(self, config_dirs: Sequence[Path], functions: ByGroup | None = None) -> None:
        self.config_dirs = config_dirs
        self.functions = functions or {}
        self.files = catalogue(config_dirs)
        self.default_choices = default_choices()
        self._contents: dict[tuple[str, str], Content] = {}

    def with_contents(self, contents: Mapping[tuple[str, str], Content]) -> "Tree":
        """These take the place of what the files hold, by group and name."""
        tree = copy.copy(self)
        tree._contents = self._contents | dict(contents)
        return tree

    def with_target(self, group: str, name: str, target: str) -> "Tree":
        """Where several folders have a choice of one name, the one with this target is taken."""
        for folders in ([], *([folder] for folder in self.config_dirs)):
            path = catalogue(folders).get(group, {}).get(name)
            if path is None:
                continue
            content = Tree([*self.config_dirs, *folders] if folders else []).choice(group, name)
            if target_of(content) == current_target(target):
                tree = self.with_contents({(group, name): content})
                tree.files = self.files | {group: self.files[group] | {name: path}}
                return tree
        raise InputError(f"No {group}/{name}.yaml has the {TARGET} {target}: add its folder with --config-dir.")

    def names(self, group: str) -> list[str]:
        """Of its files, and of the functions that were given for it, which take a file's place."""
        return list(dict.fromkeys([*self.files.get(group, ()), *self.functions.get(group, ())]))

    def has_file(self, group: str, name: str) -> bool:
        return name not in self.functions.get(group, ())

    def is_own_file(self, group: str, name: str) -> bool:
        return not self.files[group].get(name, CONF).is_relative_to(CONF)

    def spelling(self, group: str, name: str) -> str:
        """A choice's name as its file has it."""
        names = self.names(group)
        if name in names:
            return name
        for known in names:
            if known.lower() == name.lower():
                return known
        if group == METRIC:
            raise InputError(
                f"metrics={name} is not one of your own. Add --config-dir DIR, with the file DIR/{METRIC}/{name}.yaml; "
                f"or in Python, give the function in metrics=. {suggestion(name, names, listed=False)}".strip()
            )
        fix = "For your own, add --config-dir DIR"
        if group == "algorithm":
            fix += "; or in Python, give the function in algorithms="
        raise InputError(f"{group}={name} is not a choice. {suggestion(name, names)} {fix}.")

    def for_one_choice(self, key: str) -> tuple[str, str] | None:
        """Of a key such as relaxation.drap or noise.photons.camera, the parameter's key and the choice's name."""
        group = keys.group_of(keys.canonical(key.partition(".")[0]))
        for name in sorted(self.names(group) if group in keys.GROUPS else (), key=len, reverse=True):
            head = key[: -len(name) - 1]
            if key.lower().endswith(f".{name.lower()}") and head != group:
                is_relaxation = keys.canonical(head) == keys.RELAXATION
                return keys.RELAXATION if is_relaxation else head, self.spelling(group, key[-len(name) :])
        return None

    def chosen(self, assignment: Assignment) -> list[str]:
        """The names that an assignment to a group gives."""
        return [self.spelling(assignment.key, name) for name in typed_values(assignment, str)]

    def choice(self, group: str, name: str) -> Content:
        """A choice's `_target_` and parameters, with its interpolations as they are written."""
        if (group, name) not in self._contents:
            self._contents[group, name] = self._read(group, name)
        return copy.deepcopy(self._contents[group, name])

    def _read(self, group: str, name: str) -> Content:
        """A file without a target changes the group's default choice."""
        path = self.files[group][name]
        if path.is_relative_to(CONF):
            return _ours(group, name)
        own = _composed(group, path, self.config_dirs)
        if TARGET in own:
            return own
        if group == METRIC:
            raise InputError(f"{path} has no _target_: name the metric's function, as in _target_: my_metrics.{name}.")
        return _ours(group, self.default_choices[group]) | own
