"""The sweeps that decide which files are read or which keys are set, as `+experiment=a,b` does.

There are three kinds: a sweep of presets, which are files of study keys; a sweep of mappings of keys; and a sweep of a
group that a defaults list refers to, as in `tuned: ${algorithm}`. None can be an ordinary axis, so the config's layers
(its lists of assignments, one for each source) are read once for each combination of their values. Each result is
called an alternative. `expand/joining.py` later joins the alternatives into one study.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from drapsweep.pipeline.config.compose.globs import expand_glob
from drapsweep.pipeline.config.compose.layers import CommandContext, LayerReader
from drapsweep.pipeline.config.compose.merged_config import Layer, MergedConfig
from drapsweep.pipeline.config.compose.scope import resolve_without_keys
from drapsweep.pipeline.config.compose.search_path import SearchPath
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.parse.arguments import Arguments
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, raw_values
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.parse.overrides import holds_keys, normalise_assignment
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.errors import InputError

_MAX_ALTERNATIVES = 1000


@dataclass(frozen=True)
class SweptValue:
    """One value of a sweep that splits a config into alternatives."""

    sweep: Assignment
    value: Value

    @property
    def assignment(self) -> Assignment:
        """The assignment that gives the sweep's key only this value."""
        return dataclasses.replace(self.sweep, value=self.value, swept=False, text="")


SweptValues = Mapping[str, SweptValue]  # by the key of each sweep


@dataclass(frozen=True)
class ConfigAlternative:
    """The layers of a config, for one value of each sweep that splits it."""

    layers: list[Layer]
    name: str  # the name of the study
    presets: dict[str, str]  # the choice from each group of presets
    swept_values: SweptValues

    def __str__(self) -> str:
        """Return the arguments that tell this alternative from the others, such as `experiment=a`."""
        return " ".join(str(each.assignment) for each in self.swept_values.values())


def _sweeps_mappings(assignment: Assignment) -> bool:
    """Return whether the assignment sweeps mappings of keys, as `optics={na:0.2},{na:0.3}` does."""
    values = assignment.value if assignment.swept and isinstance(assignment.value, list) else []
    return any(holds_keys(assignment.key, value) for value in values)


def _apply_swept_value(assignment: Assignment, swept_values: SweptValues) -> Layer:
    """Return the assignments that stand for `assignment` in the alternative that has these `swept_values`.

    The sweep `optics={na:0.2},{na:0.3}` becomes `optics.na=0.2` in its first alternative. Any other sweep of mappings
    for that key is from a layer of lower priority, and is dropped. All other assignments stay.
    """
    swept_value = swept_values.get(assignment.key)
    if swept_value and assignment == swept_value.sweep:
        return normalise_assignment(swept_value.assignment)
    return [] if swept_value and _sweeps_mappings(assignment) else [assignment]


def _build_alternative(reader: LayerReader, swept_values: SweptValues) -> ConfigAlternative:
    layers = [
        [each for assignment in layer for each in _apply_swept_value(assignment, swept_values)]
        for layer in reader.layers
    ]
    presets = {group: name for group, name in reader.presets.items() if name is not None}
    return ConfigAlternative(layers, reader.name or "study", presets, swept_values)


def _next_sweep(reader: LayerReader, swept_values: SweptValues, tree: ConfigTree) -> Assignment | None:
    """Return the next sweep that splits the config and has no value in `swept_values` yet, or None if there is none."""
    config = MergedConfig(_build_alternative(reader, swept_values).layers, tree)
    mappings = {each.key: each for layer in reader.layers for each in layer if _sweeps_mappings(each)}
    referenced = [config.get(group) for group in tree.default_choices if group in reader.referenced_groups]
    sweeps = [*reader.swept_presets.values(), *mappings.values(), *referenced]
    return next((each for each in sweeps if each.swept and each.key not in swept_values), None)


def _single_choices(alternative: ConfigAlternative, tree: ConfigTree) -> dict[str, str]:
    """Return the name of the choice from each group that has exactly one."""
    config = MergedConfig(alternative.layers, tree)
    choices = dict(alternative.presets)
    for group, default in tree.default_choices.items():
        choice = config.get(group, default)
        if not choice.swept and isinstance(choice.value, str):
            with choice.locate_errors():
                choices[group] = tree.canonical_name(group, format_as_typed(resolve_without_keys(choice)))
    return choices


def _check_chosen(reader: LayerReader, tree: ConfigTree) -> None:
    """Raise InputError if a group of presets is still `???`, which means that the user must choose from it."""
    for key, name in reader.presets.items():
        if name == MISSING:
            names = ", ".join(tree.names(key.partition("@")[0]))
            raise InputError(f"{key} is {MISSING}, so it must be chosen: add {key}=NAME. Choose from: {names}.")


def _expand_alternatives(command: CommandContext, swept_values: SweptValues) -> Iterator[ConfigAlternative]:
    """Yield every alternative that has these `swept_values`, by splitting on one more sweep at a time."""
    tree = command.tree
    presets = [each.assignment for key, each in swept_values.items() if command.is_preset(key)]
    reader = LayerReader(command, presets)
    # The reader skipped entries such as `tuned: ${algorithm}`. Once no sweep is left, the choices are known.
    if reader.is_partial and not _next_sweep(reader, swept_values, tree):
        reader = LayerReader(command, presets, _single_choices(_build_alternative(reader, swept_values), tree))
    sweep = _next_sweep(reader, swept_values, tree)
    if sweep is None:
        _check_chosen(reader, tree)
        yield _build_alternative(reader, swept_values)
        return
    with sweep.locate_errors():
        values = raw_values(expand_glob(sweep, tree, ()))
    for value in values:
        yield from _expand_alternatives(command, {**swept_values, sweep.key: SweptValue(sweep, value)})


def read_alternatives(arguments: Arguments, search: SearchPath, tree: ConfigTree) -> list[ConfigAlternative]:
    """Return the alternatives of a command's config. There is only one, unless a sweep splits the config."""
    alternatives = list(
        itertools.islice(_expand_alternatives(CommandContext(arguments, search, tree), {}), _MAX_ALTERNATIVES + 1)
    )
    if len(alternatives) > _MAX_ALTERNATIVES:
        swept = format_list(list(alternatives[0].swept_values))
        raise InputError(f"The sweep of {swept} has over {_MAX_ALTERNATIVES:,} values: sweep the keys themselves.")
    return alternatives
