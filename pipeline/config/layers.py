"""The layers of a study, weakest first: presets, study files, the command line."""

import dataclasses
from collections.abc import Iterator

from drapsweep.pipeline.config.assignments import Assignment
from drapsweep.pipeline.config.catalogue import CONF
from drapsweep.pipeline.config.overrides import assignment_of
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.config.words import Words
from drapsweep.pipeline.config.yaml_files import YamlFile
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.settings import Value
from drapsweep.solver.errors import InputError

Layer = list[Assignment]


def _gathered(layer: Layer) -> Layer:
    """The layer with sweep.relaxation.raar, sweep.relaxation.drap and their like joined into one mapping a key."""
    found = []
    lists: dict[str, dict[str, Value]] = {}
    for assignment in layer:
        head, _, algorithm = assignment.key.rpartition(".")
        key = keys.canonical(head)
        if not (assignment.swept and keys.is_algorithm_parameter(key)) or keys.is_element(assignment.key):
            found.append(assignment)
            continue
        if key not in lists:
            lists[key] = {}
            found.append(dataclasses.replace(assignment, key=key, value=lists[key], text=""))
        lists[key][algorithm] = assignment.value
    for assignment in layer:
        if assignment.key in lists:
            with assignment.located():
                raise InputError(f"{assignment.key} has values for all algorithms and for single ones: keep one kind.")
    return found


class Given:
    """What the user gave: for each key, the assignment of the strongest layer that has one."""

    def __init__(self, layers: list[Layer]) -> None:
        self._winners: dict[str, Assignment] = {}
        self._depths: dict[str, int] = {}
        for depth, layer in enumerate(layers):
            for assignment in _gathered(layer):
                self._winners[assignment.key] = assignment
                self._depths[assignment.key] = depth

    def __iter__(self) -> Iterator[Assignment]:
        return iter(self._winners.values())

    def __contains__(self, key: str) -> bool:
        return key in self._winners

    def get(self, key: str, default: Value = None) -> Assignment:
        return self._winners.get(key, Assignment(key, default))

    def replace(self, assignment: Assignment) -> None:
        """It takes the place of its key's, in the same layer."""
        self._winners[assignment.key] = assignment

    def is_later(self, key: str, other: str) -> bool:
        """Whether a key was set in a stronger layer than another."""
        return self._depths.get(key, -1) > self._depths[other]


def is_from_our_preset(assignment: Assignment) -> bool:
    return assignment.folder.is_relative_to(CONF)


def _preset(assignment: Assignment, tree: Tree) -> str | None:
    with assignment.located():
        if assignment.swept:
            raise InputError(f"{assignment} names several presets: run them one by one.")
        if assignment.value in (None, "none"):
            return None
        return tree.spelling(assignment.key, shown(assignment.value))


def read_layers(words: Words, tree: Tree) -> tuple[list[Layer], str]:
    """The layers, and the study's name.

    A group that is not one of ours (Hydra users often keep `experiment/`) holds presets, as `study` does.
    """
    preset_groups = tree.files.keys() - tree.default_choices.keys() - keys.KEYS.keys() - {keys.METRIC}
    layers = []
    name = ""
    for path in words.files:
        layers.append(YamlFile(path).assignments())
        name = path.stem
        if not layers[-1]:
            raise InputError(f"{path} sets no key: write lines such as 'trials: 100' in it, or leave it out.")
    layers.append([assignment_of(setting) for setting in words.settings])
    used: set[tuple[str, str]] = set()
    newest = layers
    while presets := {each.key: each for layer in newest for each in layer if each.key in preset_groups}:
        newest = []
        for group, assignment in presets.items():
            preset = _preset(assignment, tree)
            if preset is not None and (group, preset) not in used:
                used.add((group, preset))
                newest.append(YamlFile(tree.files[group][preset]).assignments())
                name = name or preset
        layers = newest + layers
    return [[each for each in layer if each.key not in preset_groups] for layer in layers], name or "study"
