"""The layers of a study, weakest first: presets, study files, hydra.sweeper.params and the command line."""

import dataclasses
import functools
from collections.abc import Mapping
from pathlib import Path

from hydra.core.override_parser.types import Override, OverrideType, ValueType

from drapsweep.pipeline.config.compose.composition import ROOT, Composition, Context, Part, compose
from drapsweep.pipeline.config.compose.merged_config import Layer, is_within, leave_out
from drapsweep.pipeline.config.compose.scope import mentioned, resolved_alone
from drapsweep.pipeline.config.compose.search_path import SearchPath, find_config
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.arguments import Arguments, Setting
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, Form
from drapsweep.pipeline.config.parse.catalogue import CONF, declaration_of, is_key_or_section
from drapsweep.pipeline.config.parse.overrides import SEARCH_PATH, SWEEPER, assigned, assignments_of
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import format_value, is_interpolated
from drapsweep.solver.errors import InputError


def _is_hydras(assignment: Assignment) -> bool:
    return is_within(assignment.key, "hydra")


def _cleared(parameters: dict[str, Assignment], clearing: Assignment) -> dict[str, Assignment]:
    kept = {key: each for key, each in parameters.items() if not is_within(key, clearing.key)}
    with clearing.located():
        if clearing.form is Form.DELETION and kept == parameters:
            raise InputError(f"{clearing} deletes nothing: leave it out.")
        if clearing.form is not Form.DELETION and clearing.value is not None:
            raise InputError(f"{SWEEPER} must hold keys, each on a line of its own, such as 'algorithm: ap,drap'.")
    return kept


def _as_typed(parameter: Assignment) -> list[Assignment]:
    name = parameter.key.removeprefix(f"{SWEEPER}.")
    text = parameter.value
    if not isinstance(text, str):
        return assigned(dataclasses.replace(parameter, key=name))
    if is_interpolated(text) and "(" in text:  # a function needs its numbers first
        return assigned(dataclasses.replace(parameter, key=f"sweep.{name.lstrip('+')}"))
    with parameter.located():
        found = assignments_of(Setting(name, text))
    return [dataclasses.replace(each, place=parameter.place, folder=parameter.folder) for each in found]


def sweepers_layer(layers: list[Layer]) -> Layer:
    """What they say in all."""
    parameters: dict[str, Assignment] = {}
    for assignment in (each for layer in layers for each in layer if _is_hydras(each)):
        if assignment.form is Form.DELETION or assignment.key == SWEEPER:
            parameters = _cleared(parameters, assignment)
        else:
            parameters[assignment.key] = assignment
    return [each for parameter in parameters.values() for each in _as_typed(parameter)]


def without_sweeper(layer: Layer) -> Layer:
    return [each for each in layer if not _is_hydras(each)]


class Command:
    """What every reading of one command shares."""

    def __init__(self, words: Arguments, search: SearchPath, tree: Tree) -> None:
        self.words = words
        self.search = search
        self.tree = tree
        self.folders = search.config_dirs[::-1]
        self.typed = [each for setting in words.settings for each in assignments_of(setting)]

    def is_preset(self, key: str) -> bool:
        """A group that is not one of ours (Hydra users often keep `experiment/`) holds presets, as `study` does."""
        group = key.partition("@")[0]
        if group in (*self.tree.default_choices, keys.METRIC, "sweep", "hydra"):
            return False
        if "/" in group:
            return any((folder / group).is_dir() for folder in self.folders)
        return group in self.tree.files and declaration_of(group) is None

    @functools.cached_property
    def _mentioned(self) -> set[str]:
        groups = [path for named in self.tree.files.values() for path in named.values()]
        beside = [path for folder in self.folders for path in folder.glob("*.y*ml")]
        paths = [path for path in (*self.words.files, *groups, *beside) if not path.is_relative_to(CONF)]
        texts = [path.read_text("latin-1").replace("\0", "") for path in paths if path.is_file()]
        return mentioned([self.words.command, *texts])

    def package_of(self, part: Part) -> str:
        """Hydra puts a file's keys under its folder's name. Unless something refers to them there, they are ours."""
        names = part.package.split(".") if part.package else []
        while names and not is_key_or_section(names[0]) and names[0].lower() not in self._mentioned:
            del names[0]
        return ".".join(names)


def _names(preset: Assignment) -> list[str]:
    """One preset, none, or a list of them that are all taken."""
    if preset.form is Form.DELETION:
        return []
    values = preset.value if isinstance(preset.value, list) else [preset.value]
    return [format_value(value) for value in values if value is not None]


def _override(preset: Assignment, kind: OverrideType) -> Override:
    group, _, package = preset.key.partition("@")
    names = _names(preset)
    if not names:
        named = preset.value if preset.form is Form.DELETION else None
        return Override(OverrideType.DEL, group, None, None if named is None else format_value(named), package or None)
    return Override(kind, group, ValueType.ELEMENT, names if len(names) > 1 else names[0], package or None)


class Reading:
    """The layers, with one value of each swept preset that is `pinned`.

    A defaults list may refer to the groups' choices. Those come from an earlier reading, which left such entries out.
    """

    def __init__(self, command: Command, pinned: Layer, choices: Mapping[str, str] | None = None) -> None:
        self._command = command
        self._choices = choices
        self.name = ""  # of the study
        self.presets: dict[str, str | None] = {}  # the choices from the groups that are not ours
        self.followed: set[str] = set()  # the groups that entries refer to
        self.is_partial = False  # whether such entries were left out
        asked = {each.key: each for each in (*command.typed, *pinned) if command.is_preset(each.key)}
        self._asked = {key: self._spelt(preset) for key, preset in asked.items() if not preset.swept}
        files = self._files()
        written = self._beneath(files) + files
        commanded = [each for each in command.typed if each.key != SEARCH_PATH]
        sweeper = sweepers_layer([*written, commanded])
        swept = self._swept_in(written, sweeper) | asked
        self.swept_presets = {key: preset for key, preset in swept.items() if preset.swept}
        layers = map(without_sweeper, [*written, sweeper, commanded])
        self.layers = [[each for each in layer if not command.is_preset(each.key)] for layer in layers]

    def _spelt(self, preset: Assignment) -> Assignment:
        """With its files' own names."""
        group = preset.key.partition("@")[0]
        if preset.form is Form.DELETION:
            return preset
        if is_interpolated(preset.value) and self._choices is None:
            self.is_partial = True
            self.followed |= mentioned([format_value(preset.value)])
            return dataclasses.replace(preset, value=None)
        names = []
        with preset.located():
            for name in _names(dataclasses.replace(preset, value=resolved_alone(preset, self._choices))):
                if find_config(f"{group}/{name}", self._command.folders):
                    names.append(name)
                elif name == MISSING:
                    self.presets.setdefault(group, MISSING)
                elif name != "none":
                    names.append(self._command.tree.spelling(group, name))
        return dataclasses.replace(preset, value=names)

    def _compose(self, name: str, root: Path | None = None, *, appends: bool = False) -> list[Layer]:
        folders = [root.absolute().parent, *self._command.folders] if root else self._command.folders
        changes = [_override(preset, OverrideType.CHANGE) for preset in self._asked.values()]
        context = Context(self._command.tree.default_choices, changes, self._choices)
        composition = compose(name, folders, context, root)
        if appends and (appended := self._appended(composition)):
            context = dataclasses.replace(context, overrides=[*changes, *appended])
            composition = compose(name, folders, context, root)
        self.presets |= composition.choices
        self.followed |= composition.followed
        self.is_partial |= composition.is_partial
        return [list(composition.unmatched.values()), *self._layers_of(composition)]

    def _appended(self, composition: Composition) -> list[Override]:
        """As in Hydra, +experiment=a wins over the file of --config-name. A study file wins over any preset."""
        presets = [each for key, each in self._asked.items() if key not in self.presets | composition.choices]
        presets = [each for each in presets if each.form is Form.ADDED and (self._command.search.primary or each.place)]
        return [_override(each, OverrideType.ADD) for each in presets if each.value]

    def _layers_of(self, composition: Composition) -> list[Layer]:
        layers: list[Layer] = []
        for part in composition.parts:
            if isinstance(part, Part):
                layers.append(self._assignments(part))
                continue
            if part.form is Form.LISTED:
                layers = [[_beneath_choice(each, part.key) for each in layer] for layer in layers]
            layers.append([part])
        return layers

    def _assignments(self, part: Part) -> Layer:
        layer = part.file.assignments(self._command.package_of(part))
        primary = self._command.search.primary
        is_named = part.file.path in self._command.words.files or (
            primary is not None and part.file.path == primary.path
        )
        for assignment in layer:
            if assignment.key == SEARCH_PATH and not is_named:
                with assignment.located():
                    raise InputError(f"{SEARCH_PATH} counts only in the file that the command names: move it there.")
        return [each for each in layer if each.key != SEARCH_PATH]

    def _files(self) -> list[Layer]:
        primary = self._command.search.primary
        paths = self._command.words.files
        layers = []
        if primary:
            layers += self._compose(primary.name, appends=True)
            self.name = primary.path.stem
        for path in paths:
            layers += self._compose(ROOT, path, appends=not primary and path is paths[-1])
            self.name = path.stem
        return layers

    def _named_in(self, layers: list[Layer]) -> dict[str, Assignment]:
        """The presets that plain keys name, as in `study: paper`."""
        named = [each for layer in layers for each in layer if self._command.is_preset(each.key)]
        return {each.key: each for each in named if not each.swept}

    def _beneath(self, files: list[Layer]) -> list[Layer]:
        """The presets that no defaults list has a place for. One may name another, which lies beneath it."""
        named = self._named_in(files)
        for key, preset in self._asked.items():
            if preset.form is Form.DELETION and key not in self.presets | named:
                raise InputError(f"{preset} deletes nothing, since no file chooses that: leave it out.")
        waiting = [self._spelt(each) for key, each in named.items() if key not in self._asked]
        waiting += [each for key, each in self._asked.items() if key not in self.presets]
        layers: list[Layer] = []
        used: set[str] = set()
        while waiting:
            newest = self._presets(waiting, used, files)
            layers = newest + layers
            waiting = list(map(self._spelt, self._named_in(newest).values()))
        return layers

    def _presets(self, waiting: list[Assignment], used: set[str], files: list[Layer]) -> list[Layer]:
        listed_before = set(self.presets)
        composed: dict[str, list[Layer]] = {}
        for preset in waiting:
            group, _, package = preset.key.partition("@")
            if package:
                raise InputError(
                    f"{preset.cited} has no entry in a defaults list to change: add one, or leave out the @."
                )
            for name in _names(preset):
                if f"{group}/{name}" not in used:
                    used.add(f"{group}/{name}")
                    composed.setdefault(group, []).extend(self._compose(f"{group}/{name}"))
                    self.name = self.name or name.replace("/", "-")
        listed = (self.presets.keys() - listed_before) & self._asked.keys()  # so it is in another preset already
        for preset in waiting:
            if preset.key in composed and preset.key not in listed:
                self.presets.setdefault(preset.key, ",".join(_names(preset)))
                if preset.form is Form.ADDED:
                    _note_what_files_replace(preset, composed[preset.key], files)
        return [layer for group, layers in composed.items() if group not in listed for layer in layers]

    def _swept_in(self, layers: list[Layer], sweeper: Layer) -> dict[str, Assignment]:
        """Of the presets. Any that the sweeper names counts as swept, so that the files are read anew with it."""
        is_preset = self._command.is_preset
        found = {each.key: each for layer in layers for each in layer if each.swept and is_preset(each.key)}
        for preset in (each for each in sweeper if is_preset(each.key)):
            values = preset.value if preset.swept else [preset.value]
            found[preset.key] = dataclasses.replace(preset, value=values, swept=True)
        return found


def _beneath_choice(assignment: Assignment, group: str) -> Assignment:
    is_parameter = keys.group_of(assignment.key) == group and assignment.key != group
    if is_parameter and not assignment.swept:
        return dataclasses.replace(assignment, form=Form.BENEATH_CHOICE)
    return assignment


def _note_what_files_replace(preset: Assignment, layers: list[Layer], files: list[Layer]) -> None:
    stronger = {each.key: each for layer in files for each in layer}
    for assignment in (each for layer in layers for each in layer):
        if stronger.get(assignment.key, assignment).value != assignment.value:
            why = (
                f"a study file wins over a preset. For +{preset} to win, as in Hydra, name the file with --config-name"
            )
            leave_out(assignment, why)
