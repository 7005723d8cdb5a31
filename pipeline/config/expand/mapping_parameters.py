"""The merging of assignments into a parameter whose value is a mapping, which a user's own choice may have.

As in Hydra, an assignment such as `algorithm.weights.a=2` is merged into the mapping, and does not replace it.
"""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_within
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, raw_values
from drapsweep.pipeline.config.parse.coercion import infer_types
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import QuotedText, Value, distinct, map_strings, merge_values
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class _MappingAssignment:
    """An assignment to a parameter whose value is a mapping, or to a key within that mapping."""

    assignment: Assignment
    owner: str | None  # the name of the one choice that it is for, or None if it is for all
    path: list[str]  # the nested keys within the parameter; empty for the whole parameter

    @classmethod
    def from_assignment(cls, assignment: Assignment, key: str, names: Sequence[str]) -> "_MappingAssignment":
        """Split what follows `key` in the assignment's key. `names` are the names of the group's choices.

        For `key` = "algorithm.weights", `algorithm.weights.mine.a` gives the owner "mine" and the path ["a"].
        """
        rest = assignment.key[len(key) + 1 :]
        owner = max((name for name in names if is_within(rest, name)), key=len, default=None)
        path = rest.removeprefix(owner or "").split(".")
        return cls(assignment, owner, list(filter(None, path)))

    def mappings(self) -> list[Value]:
        """Return each of the assignment's values as a mapping to merge into the parameter.

        The list is empty if any of the values cannot be such a mapping.
        """
        if self.assignment.swept and not isinstance(self.assignment.value, list):
            return []
        values = list(map(infer_types, raw_values(self.assignment)))
        for name in reversed(self.path):
            values = [{name: value} for value in values]
        return values if all(isinstance(value, dict) for value in values) else []


def _takes_mapping(choice: LoadedChoice, parameter: str) -> bool:
    """Return whether the parameter's value is a mapping, or is not set and could be one."""
    value = choice.parameters[parameter]
    return isinstance(value, dict) or (value in (None, MISSING) and not choice.is_numeric(parameter))


def _merged_values(base: Value, pieces: list[_MappingAssignment]) -> list[Value]:
    """Return `base` merged with each combination of the assignments' values."""
    combinations = itertools.product(*(piece.mappings() for piece in pieces))
    return [merge_values(base, *mappings) for mappings in combinations]


def merge_mappings(
    config: MergedConfig, key: str, choices_accepting: Mapping[str, LoadedChoice], names: Sequence[str]
) -> None:
    """Merge the assignments to the parameter `key`, and to keys within it, and remove them from the config.

    If none is swept, each choice gets its merged value. Otherwise the config gets one sweep of `key` over the merged
    values. `names` are the names of the group's choices. Choices whose parameter takes no mapping are left alone.
    """
    parameter = keys.parameter_name(key)
    choices_accepting = {name: each for name, each in choices_accepting.items() if _takes_mapping(each, parameter)}
    pieces = [
        _MappingAssignment.from_assignment(each, key, names)
        for each in config
        if is_within(each.key, key) and not keys.is_element(each.key)
    ]
    pieces = [
        piece
        for piece in pieces
        if choices_accepting and piece.owner in (None, *choices_accepting) and piece.mappings()
    ]
    values = {}
    for name, choice in choices_accepting.items():
        values[name] = _merged_values(
            choice.parameters[parameter], [each for each in pieces if each.owner in (None, name)]
        )
    for piece in pieces:
        config.remove(piece.assignment.key)
    swept = next((piece.assignment for piece in pieces if piece.assignment.swept), None)
    if swept is None:
        for name, choice in choices_accepting.items():
            choice.assign(parameter, values[name][0])
        return
    lists, *others = distinct(list(values.values()))
    if others and not keys.is_method_key(key):
        raise InputError(
            f"{swept.text_with_location} cannot be swept, since the choices have different values of {key}: give them "
            "the same value."
        )
    # The values already have their types. QuotedText keeps a text such as "1" from becoming a number later.
    config.put(dataclasses.replace(swept, key=key, value=map_strings(values if others else lists, QuotedText), text=""))
