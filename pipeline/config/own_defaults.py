"""Keys such as relaxation.drap or noise.photons.camera, which take the place of one choice's default."""

from collections.abc import Mapping

from drapsweep.pipeline.config.assignments import Assignment, typed_values
from drapsweep.pipeline.config.choices import Loaded
from drapsweep.pipeline.config.given import Given, is_from_our_preset, leave_out
from drapsweep.pipeline.config.own_values import check_accepted
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.schema import keys
from drapsweep.solver.errors import InputError


def _check_alone(assignment: Assignment, key: str, given: Given) -> None:
    """A value for all the choices would override it, which only a stronger layer may do."""
    for_all = given.get(key)
    if for_all.value is None or isinstance(for_all.value, dict):
        return
    if not given.is_later(key, assignment.key):
        every = "all algorithms" if keys.is_method(key) else f"every {keys.group_of(key)}"
        raise InputError(f"{for_all} is for {every}, and {assignment} for one: keep one kind.")


def _replace(assignment: Assignment, key: str, name: str, given: Given, chosen: Loaded | None) -> None:
    group = keys.group_of(key)
    if chosen is None:
        why = f"{name} is not among the study's {'algorithms' if group == 'algorithm' else f'choices of {group}'}"
        if not given.is_later(group, assignment.key):
            raise InputError(f"{assignment} has no use: {why}. Leave it out.")
        leave_out(assignment, why)
        return
    if is_from_our_preset(assignment) and not chosen.choice.is_ours:  # the user's only has the same name
        return
    parameter = keys.parameter_of(key)
    if parameter not in chosen.parameters:
        raise InputError(f"{assignment} has no use: {name} takes no {parameter}. Leave it out.")
    _check_alone(assignment, key, given)
    if assignment.swept:
        raise InputError(f"{assignment} cannot be swept for one choice alone: sweep {key}, and exclude what is left.")
    if assignment.value is None and chosen.parameters[parameter] is None:
        return
    for_the_key = Assignment(key, assignment.value, text=assignment.text)  # which decides its unit
    (value,) = typed_values(for_the_key, chosen.hints.get(parameter))
    check_accepted(key, value, {name: chosen})
    chosen.parameters[parameter] = value


def replace_defaults(tree: Tree, given: Given, choices: Mapping[str, Mapping[str, Loaded]]) -> list[Assignment]:
    """Give the choices their values, and return the assignments that are of another kind."""
    others = []
    for assignment in given:
        if own := tree.for_one_choice(assignment.key):
            key, name = own
            with assignment.located():
                _replace(assignment, key, name, given, choices[keys.group_of(key)].get(name))
        else:
            others.append(assignment)
    return others
