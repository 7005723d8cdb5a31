"""hydra.sweeper.params: overrides that stand in a file, and that only the command line wins over."""

import dataclasses

from drapsweep.pipeline.config.assignments import Assignment, Form
from drapsweep.pipeline.config.given import Layer, is_within
from drapsweep.pipeline.config.overrides import SWEEPER, assigned, assignments_of
from drapsweep.pipeline.config.values import is_interpolated
from drapsweep.pipeline.config.words import Setting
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
