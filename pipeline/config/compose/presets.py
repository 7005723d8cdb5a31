"""Sweeps that decide which files are read or which keys are set, as +experiment=a,b does.

The layers are read once for each of their values, and `expand/presets.py` joins the resulting studies.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from drapsweep.pipeline.config.compose.globs import without_glob
from drapsweep.pipeline.config.compose.layers import Command, Reading
from drapsweep.pipeline.config.compose.merged_config import Layer, MergedConfig
from drapsweep.pipeline.config.compose.scope import resolved_alone
from drapsweep.pipeline.config.compose.search_path import SearchPath
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.arguments import Arguments
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, raw_values
from drapsweep.pipeline.config.parse.overrides import assigned, holds_keys
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.errors import InputError

_MOST_ALTERNATIVES = 1000


@dataclass(frozen=True)
class SweptValue:
    """One value of such a sweep."""

    sweep: Assignment
    value: Value

    @property
    def assignment(self) -> Assignment:
        return dataclasses.replace(self.sweep, value=self.value, swept=False, text="")


SweptValues = Mapping[str, SweptValue]


@dataclass(frozen=True)
class Alternative:
    layers: list[Layer]
    name: str  # of the study
    presets: dict[str, str]  # the choices from the groups that are not ours
    pins: SweptValues

    def __str__(self) -> str:
        return " ".join(str(pin.assignment) for pin in self.pins.values())


def _sweeps_mappings(assignment: Assignment) -> bool:
    values = assignment.value if assignment.swept and isinstance(assignment.value, list) else []
    return any(holds_keys(assignment.key, value) for value in values)


def _pinned(assignment: Assignment, pins: SweptValues) -> Layer:
    """Of several sweeps of mappings for one key, the pin is of the strongest."""
    pin = pins.get(assignment.key)
    if pin and assignment == pin.sweep:
        return assigned(pin.assignment)
    return [] if pin and _sweeps_mappings(assignment) else [assignment]


def _alternative(reading: Reading, pins: SweptValues) -> Alternative:
    layers = [[each for assignment in layer for each in _pinned(assignment, pins)] for layer in reading.layers]
    presets = {group: name for group, name in reading.presets.items() if name is not None}
    return Alternative(layers, reading.name or "study", presets, pins)


def _fork(reading: Reading, pins: SweptValues, tree: Tree) -> Assignment | None:
    """The next sweep to pin: of presets, of mappings, or of a group that a defaults list refers to."""
    given = MergedConfig(_alternative(reading, pins).layers, tree)
    mappings = {each.key: each for layer in reading.layers for each in layer if _sweeps_mappings(each)}
    followed = [given.get(group) for group in tree.default_choices if group in reading.followed]
    sweeps = [*reading.swept_presets.values(), *mappings.values(), *followed]
    return next((each for each in sweeps if each.swept and each.key not in pins), None)


def _choices(alternative: Alternative, tree: Tree) -> dict[str, str]:
    """From each group that has one."""
    given = MergedConfig(alternative.layers, tree)
    choices = dict(alternative.presets)
    for group, default in tree.default_choices.items():
        choice = given.get(group, default)
        if not choice.swept and isinstance(choice.value, str):
            with choice.located():
                choices[group] = tree.spelling(group, format_value(resolved_alone(choice)))
    return choices


def _check_chosen(reading: Reading, tree: Tree) -> None:
    for key, name in reading.presets.items():
        if name == MISSING:
            names = ", ".join(tree.names(key.partition("@")[0]))
            raise InputError(f"{key} is {MISSING}, so it must be chosen: add {key}=NAME. Choose from: {names}.")


def _alternatives(command: Command, pins: SweptValues) -> Iterator[Alternative]:
    tree = command.tree
    presets = [pin.assignment for key, pin in pins.items() if command.is_preset(key)]
    reading = Reading(command, presets)
    if reading.is_partial and not _fork(reading, pins, tree):
        reading = Reading(command, presets, _choices(_alternative(reading, pins), tree))
    fork = _fork(reading, pins, tree)
    if fork is None:
        _check_chosen(reading, tree)
        yield _alternative(reading, pins)
        return
    with fork.located():
        values = raw_values(without_glob(fork, tree, ()))
    for value in values:
        yield from _alternatives(command, {**pins, fork.key: SweptValue(fork, value)})


def read_alternatives(words: Arguments, search: SearchPath, tree: Tree) -> list[Alternative]:
    """There is one, unless the command has such a sweep."""
    found = list(itertools.islice(_alternatives(Command(words, search, tree), {}), _MOST_ALTERNATIVES + 1))
    if len(found) > _MOST_ALTERNATIVES:
        swept = listed(list(found[0].pins))
        raise InputError(f"The sweep of {swept} has over {_MOST_ALTERNATIVES:,} values: sweep the keys themselves.")
    return found
