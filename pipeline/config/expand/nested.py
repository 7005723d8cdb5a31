"""Parameters of the user's own whose value is a mapping. As in Hydra, what is given is merged into it."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_within
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, raw_values
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.config.resolve.choices import LoadedChoice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Quoted, Value, distinct, merged, with_texts
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class _Piece:
    """An assignment to a parameter, or to something within it."""

    assignment: Assignment
    owner: str | None  # the choice that it is for, if it is not for all
    path: list[str]  # within the parameter

    @classmethod
    def of(cls, assignment: Assignment, key: str, names: Sequence[str]) -> "_Piece":
        rest = assignment.key[len(key) + 1 :]
        owner = max((name for name in names if is_within(rest, name)), key=len, default=None)
        path = rest.removeprefix(owner or "").split(".")
        return cls(assignment, owner, list(filter(None, path)))

    def mappings(self) -> list[Value]:
        """Each of its values as a part of the parameter's; none, if they are not that."""
        if self.assignment.swept and not isinstance(self.assignment.value, list):
            return []
        values = list(map(inferred, raw_values(self.assignment)))
        for name in reversed(self.path):
            values = [{name: value} for value in values]
        return values if all(isinstance(value, dict) for value in values) else []


def _takes_mapping(choice: LoadedChoice, parameter: str) -> bool:
    value = choice.parameters[parameter]
    return isinstance(value, dict) or (value in (None, MISSING) and not choice.is_numeric(parameter))


def _values(base: Value, pieces: list[_Piece]) -> list[Value]:
    combinations = itertools.product(*(piece.mappings() for piece in pieces))
    return [merged(base, *mappings) for mappings in combinations]


def merge_mappings(
    given: MergedConfig, key: str, choices_accepting: Mapping[str, LoadedChoice], names: Sequence[str]
) -> None:
    """The choices get the parameter's value; or if it is swept, the key gets each. `names` are the group's choices."""
    parameter = keys.parameter_of(key)
    choices_accepting = {name: each for name, each in choices_accepting.items() if _takes_mapping(each, parameter)}
    pieces = [
        _Piece.of(each, key, names) for each in given if is_within(each.key, key) and not keys.is_element(each.key)
    ]
    pieces = [
        piece
        for piece in pieces
        if choices_accepting and piece.owner in (None, *choices_accepting) and piece.mappings()
    ]
    values = {}
    for name, choice in choices_accepting.items():
        values[name] = _values(choice.parameters[parameter], [each for each in pieces if each.owner in (None, name)])
    for piece in pieces:
        given.remove(piece.assignment.key)
    swept = next((piece.assignment for piece in pieces if piece.assignment.swept), None)
    if swept is None:
        for name, choice in choices_accepting.items():
            choice.assign(parameter, values[name][0])
        return
    lists, *others = distinct(list(values.values()))
    if others and not keys.is_method(key):
        raise InputError(f"{swept.cited} cannot be swept, since the choices have different {key}: give them the same.")
    given.put(dataclasses.replace(swept, key=key, value=with_texts(values if others else lists, Quoted), text=""))
