"""Parameters of the user's own whose value is a mapping. As in Hydra, what is given is merged into it."""

import dataclasses
import itertools
from collections.abc import Mapping

from omegaconf import OmegaConf

from drapsweep.pipeline.config.assignments import MISSING, Assignment, raw_values
from drapsweep.pipeline.config.choices import Loaded
from drapsweep.pipeline.config.given import Given, is_within
from drapsweep.pipeline.config.values import Quoted, inferred, with_texts
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.settings import Value


def _path(assignment: Assignment, key: str) -> list[str]:
    return assignment.key.split(".")[len(key.split(".")) :]


def _merged(base: Value, paths: list[list[str]], values: tuple[Value, ...]) -> Value:
    merged = OmegaConf.create(base if isinstance(base, dict) else {})
    for path, value in zip(paths, values, strict=True):
        for name in reversed(path):
            value = {name: value}
        merged.merge_with(inferred(value))
    return OmegaConf.to_container(merged)


def _is_mapping(pieces: list[Assignment], key: str, takers: Mapping[str, Loaded], names: list[str]) -> bool:
    """`names` are those of the group's choices, one of which may follow a key that is for it alone."""
    parameter = keys.parameter_of(key)
    for piece in pieces:
        values = piece.value if piece.swept and isinstance(piece.value, list) else [piece.value]
        is_own_lists = piece.swept and isinstance(piece.value, dict)
        if is_own_lists or not (_path(piece, key) or all(isinstance(value, dict) for value in values)):
            return False
    if any(isinstance(each.parameters[parameter], dict) for each in takers.values()):
        return True
    is_open = all(
        each.parameters[parameter] in (None, MISSING) and not each.is_numeric(parameter) for each in takers.values()
    )
    paths = [_path(piece, key) for piece in pieces]
    return is_open and all(path and path[0] not in names and not path[0].isdigit() for path in paths)


def merge_mappings(given: Given, key: str, takers: Mapping[str, Loaded], names: list[str]) -> None:
    """The takers get the parameter's value; or, if it is swept, the key gets each whole mapping."""
    parameter = keys.parameter_of(key)
    pieces = [each for each in given if is_within(each.key, key)]
    if not pieces or not _is_mapping(pieces, key, takers, names):
        return
    for piece in pieces:
        given.remove(piece.key)
    for name, taker in takers.items():
        own = [each for each in pieces if _path(each, key)[:1] in ([], [name]) or _path(each, key)[0] not in takers]
        paths = [_path(each, key if _path(each, key)[:1] != [name] else f"{key}.{name}") for each in own]
        combinations = itertools.product(*map(raw_values, own))
        values = [_merged(taker.parameters[parameter], paths, each) for each in combinations]
        if any(each.swept for each in own):
            given.put(dataclasses.replace(own[-1], key=key, value=with_texts(values, Quoted), swept=True, text=""))
            return
        taker.assign(parameter, values[0])
