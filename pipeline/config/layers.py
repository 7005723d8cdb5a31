"""The layers of a study, weakest first: presets, study files, hydra.sweeper.params and the command line."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from hydra.core.override_parser.types import Override, OverrideType, ValueType

from drapsweep.pipeline.config.assignments import MISSING, Assignment, Form, raw_values
from drapsweep.pipeline.config.catalogue import CONF, declaration_of, is_key_or_section
from drapsweep.pipeline.config.composition import ROOT, Composition, Context, Part, compose
from drapsweep.pipeline.config.given import Given, Layer, is_within, leave_out
from drapsweep.pipeline.config.globs import without_glob
from drapsweep.pipeline.config.overrides import (
    SEARCH_PATH,
    SWEEPER,
    assigned,
    assignments_of,
    holds_keys,
    of_the_sweeper,
)
from drapsweep.pipeline.config.scope import mentioned, resolved_alone
from drapsweep.pipeline.config.search_path import SearchPath, find_config
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import is_interpolated, shown
from drapsweep.pipeline.config.words import Words
from drapsweep.pipeline.schema import keys
from drapsweep.solver.errors import InputError

_MOST_ALTERNATIVES = 1000

Pins = Mapping[str, Assignment]  # one value each, of the sweeps that decide which files are read or which keys are set


@dataclass(frozen=True)
class Layers:
    layers: list[Layer]
    name: str  # of the study
    presets: dict[str, str]  # the choices from the groups that are not ours
    pins: Pins


class _Command:
    """What every reading of one command shares."""

    def __init__(self, words: Words, search: SearchPath, tree: Tree) -> None:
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
    values = preset.value if isinstance(preset.value, list) else [preset.value]
    return [shown(value) for value in values if value is not None and preset.form is not Form.DELETION]


def _override(preset: Assignment, kind: OverrideType) -> Override:
    group, _, package = preset.key.partition("@")
    names = _names(preset)
    if not names:
        named = preset.value if preset.form is Form.DELETION else None
        return Override(OverrideType.DEL, group, None, None if named is None else shown(named), package or None)
    return Override(kind, group, ValueType.ELEMENT, names if len(names) > 1 else names[0], package or None)


class _Reading:
    """The layers for one value of each pin. Defaults lists may refer to the `choices` of an earlier reading."""

    def __init__(self, command: _Command, pins: Pins, choices: Mapping[str, str] | None = None) -> None:
        self._command = command
        self._pins = pins
        self._choices = choices
        self.presets: dict[str, str | None] = {}
        self.followed: set[str] = set()
        self.is_partial = False
        self._name = ""
        asked = {each.key: each for each in command.typed if command.is_preset(each.key)}
        asked |= {key: pin for key, pin in pins.items() if command.is_preset(key)}
        self._asked = {key: self._spelt(preset) for key, preset in asked.items() if not preset.swept}
        self._swept = [preset for preset in asked.values() if preset.swept]
        files = self._files()
        layers = self._beneath(files) + files
        commanded = [each for each in command.typed if each.key != SEARCH_PATH and not command.is_preset(each.key)]
        self._layers = self._with_sweeper([*layers, commanded])

    def _spelt(self, preset: Assignment) -> Assignment:
        """With its files' own names."""
        group = preset.key.partition("@")[0]
        if preset.form is Form.DELETION:
            return preset
        if is_interpolated(preset.value) and self._choices is None:
            self.is_partial = True
            self.followed |= mentioned([shown(preset.value)])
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
        is_named = part.file.path in (*self._command.words.files, primary and primary.path)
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
            self._name = primary.path.stem
        for path in paths:
            layers += self._compose(ROOT, path, appends=not primary and path is paths[-1])
            self._name = path.stem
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
                    self._name = self._name or name.replace("/", "-")
        listed = (self.presets.keys() - listed_before) & self._asked.keys()  # so it is in another preset already
        for preset in waiting:
            if preset.key in composed and preset.key not in listed:
                self.presets.setdefault(preset.key, ",".join(_names(preset)))
                if preset.form is Form.ADDED:
                    _note_what_files_replace(preset, composed[preset.key], files)
        return [layer for group, layers in composed.items() if group not in listed for layer in layers]

    def _with_sweeper(self, layers: list[Layer]) -> list[Layer]:
        """Its parameters are overrides, which only the command line wins over."""
        parameters: dict[str, Assignment] = {}
        for assignment in (each for layer in layers for each in layer if is_within(each.key, "hydra")):
            if assignment.form is Form.DELETION or assignment.key == SWEEPER:
                kept = {key: each for key, each in parameters.items() if not is_within(key, assignment.key)}
                _check_clears(assignment, is_idle=kept == parameters)
                parameters = kept
            else:
                parameters[assignment.key] = assignment
        swept = [each for parameter in parameters.values() for each in of_the_sweeper(parameter)]
        for preset in (each for each in swept if self._command.is_preset(each.key) and not each.swept):
            swept.append(dataclasses.replace(preset, value=[preset.value], swept=True))  # so it is read anew with it
        *files, commanded = [[each for each in layer if not is_within(each.key, "hydra")] for layer in layers]
        return [*files, swept, commanded]

    def fork(self) -> Assignment | None:
        """A sweep that no single set of layers can hold: of presets, of mappings, or of a group that a list follows."""
        command = self._command
        every = [each for layer in self._layers for each in layer]
        presets = {each.key: each for each in every if each.swept and command.is_preset(each.key)}
        presets = {key: each for key, each in presets.items() if key not in self._asked}
        presets |= {each.key: each for each in self._swept}
        mappings = {each.key: each for each in every if _sweeps_mappings(each)}
        given = Given(self.layers().layers, self._command.tree)
        followed = {group: given.get(group) for group in self.followed & command.tree.default_choices.keys()}
        for key, assignment in (presets | mappings | followed).items():
            if assignment.swept and key not in self._pins:
                return assignment
        return None

    def choices(self) -> dict[str, str]:
        given = Given(self.layers().layers, self._command.tree)
        tree = self._command.tree
        chosen = {group: given.get(group, default) for group, default in tree.default_choices.items()}
        plain = [each for each in chosen.values() if not each.swept and isinstance(each.value, str)]
        return self.layers().presets | {each.key: self._name_of(each) for each in plain}

    def _name_of(self, choice: Assignment) -> str:
        with choice.located():
            return self._command.tree.spelling(choice.key, shown(resolved_alone(choice)))

    def _pinned(self, assignment: Assignment) -> Layer:
        if self._command.is_preset(assignment.key):
            return []
        if not assignment.swept or assignment.key not in self._pins:
            return [assignment]
        return assigned(self._pins[assignment.key])

    def layers(self) -> Layers:
        layers = [[each for assignment in layer for each in self._pinned(assignment)] for layer in self._layers]
        presets = {group: name for group, name in self.presets.items() if name is not None}
        return Layers(layers, self._name or "study", presets, self._pins)


def _beneath_choice(assignment: Assignment, group: str) -> Assignment:
    is_parameter = keys.group_of(assignment.key) == group != assignment.key
    if is_parameter and not assignment.swept:
        return dataclasses.replace(assignment, form=Form.BENEATH_CHOICE)
    return assignment


def _sweeps_mappings(assignment: Assignment) -> bool:
    values = assignment.value if assignment.swept and isinstance(assignment.value, list) else []
    return any(holds_keys(assignment.key, value) for value in values)


def _check_clears(assignment: Assignment, *, is_idle: bool) -> None:
    with assignment.located():
        if assignment.form is Form.DELETION and is_idle:
            raise InputError(f"{assignment} deletes nothing: leave it out.")
        if assignment.form is not Form.DELETION and assignment.value is not None:
            raise InputError(f"{SWEEPER} must hold keys, each on a line of its own, such as 'algorithm: ap,drap'.")


def _note_what_files_replace(preset: Assignment, layers: list[Layer], files: list[Layer]) -> None:
    stronger = {each.key: each for layer in files for each in layer}
    for assignment in (each for layer in layers for each in layer):
        if stronger.get(assignment.key, assignment).value != assignment.value:
            why = (
                f"a study file wins over a preset. For +{preset} to win, as in Hydra, name the file with --config-name"
            )
            leave_out(assignment, why)


def _alternatives(command: _Command, pins: Pins) -> Iterator[Layers]:
    reading = _Reading(command, pins)
    if reading.is_partial and not reading.fork():
        reading = _Reading(command, pins, reading.choices())
    if fork := reading.fork():
        with fork.located():
            values = raw_values(without_glob(fork, command.tree, ()))
        for value in values:
            yield from _alternatives(
                command, {**pins, fork.key: dataclasses.replace(fork, value=value, swept=False, text="")}
            )
        return
    for key, name in reading.presets.items():
        if name == MISSING:
            names = ", ".join(command.tree.names(key.partition("@")[0]))
            raise InputError(f"{key} is {MISSING}, so it must be chosen: add {key}=NAME. Choose from: {names}.")
    yield reading.layers()


def read_layers(words: Words, search: SearchPath, tree: Tree) -> list[Layers]:
    """There are several where presets or mappings are swept, as by +experiment=a,b."""
    found = []
    for layers in _alternatives(_Command(words, search, tree), {}):
        found.append(layers)
        if len(found) > _MOST_ALTERNATIVES:
            swept = " and ".join(layers.pins)
            raise InputError(f"The sweep of {swept} has over {_MOST_ALTERNATIVES:,} values: sweep the keys themselves.")
    return found
