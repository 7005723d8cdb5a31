"""Values that differ between the choices of a group, as in relaxation.drap=0.3 or a list for each algorithm."""

from collections.abc import Callable, Mapping

from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_from_our_preset, leave_out
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, check_distinct, typed_values
from drapsweep.pipeline.config.parse.expressions import sweep_values
from drapsweep.pipeline.config.resolve.choices import LoadedChoice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.values import Value, format_value
from drapsweep.solver.errors import InputError

Accepting = Mapping[str, LoadedChoice]  # the study's choices that have a parameter, by name
OwnValues = dict[str, list[Value]]  # by choice


def check_accepted(key: str, value: Value, choices_accepting: Accepting) -> None:
    """One of the algorithms at least must accept the value."""
    parameter = keys.parameter_of(key)
    if not any(each.accepts(parameter, value) for each in choices_accepting.values()):
        ranges = ", ".join(f"{name} {each.ranges[parameter]}" for name, each in choices_accepting.items())
        raise InputError(
            f"{key}={format_value(value)} is out of range. Give a value that an algorithm of the study accepts: "
            f"{ranges}."
        )


def shared_values(key: str, values: list[Value], choices_accepting: Accepting) -> OwnValues:
    """Return, of some values for all the algorithms, those that each one accepts. It is skipped at the others."""
    if any(isinstance(value, Span) for value in values):
        return {}  # until the points are drawn
    for value in values:
        check_accepted(key, value, choices_accepting)
    parameter = keys.parameter_of(key)
    return {
        name: [value for value in values if each.accepts(parameter, value)] for name, each in choices_accepting.items()
    }


def listed_values(
    key: str,
    lists: Mapping[str, Value],
    choices_accepting: Accepting,
    typed: Callable[[Assignment, Accepting], list[Value]],
) -> OwnValues:
    """Return each choice's values of a key. One without a list runs at its own value, and one with [] is skipped."""
    group = keys.group_of(key)
    found: OwnValues = {}
    for name, each in choices_accepting.items():
        if name not in lists:
            found[name] = [each.choice.get(keys.parameter_of(key))]
            if found[name][0] == MISSING or (found[name][0] is None and group == "algorithm"):
                raise InputError(f"{group}={name} has no {key} of its own: give it a list too.")
        elif lists[name] == []:
            found[name] = []
        else:
            found[name] = typed(Assignment(key, sweep_values(key, lists[name]), swept=True), {name: each})
        check_distinct(key, found[name])
        shared_values(key, found[name], {name: each})  # which checks them
    if not any(found.values()):
        raise InputError(f"{key} has 0 values for every {group}: give at least one.")
    return found


def _check_alone(assignment: Assignment, key: str, given: MergedConfig) -> None:
    """A value for all the choices would override it, which only a stronger layer may do."""
    for_all = given.get(key)
    if for_all.value is None or isinstance(for_all.value, dict):
        return
    if not given.is_later(key, assignment.key):
        every = "all algorithms" if keys.is_method(key) else f"every {keys.group_of(key)}"
        raise InputError(f"{for_all} is for {every}, and {assignment} for one: keep one kind.")


def _replace(assignment: Assignment, key: str, name: str, given: MergedConfig, chosen: LoadedChoice | None) -> None:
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


def replace_defaults(
    tree: Tree, given: MergedConfig, choices: Mapping[str, Mapping[str, LoadedChoice]]
) -> list[Assignment]:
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
