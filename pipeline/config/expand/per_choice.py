"""The values of a parameter that differ between the choices of a group, such as the algorithms `drap` and `raar`.

One choice can have its own value, as in `relaxation.drap=0.3`, or its own list of values. Also, an algorithm is skipped
at any value outside the range that it accepts.
"""

from collections.abc import Callable, Mapping

from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_from_builtin_preset, warn_ignored
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, check_distinct, coerce_values
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.config.parse.expressions import sweep_values
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.errors import InputError

AcceptingChoices = Mapping[str, LoadedChoice]  # the study's choices that have a parameter, by name
ValuesByChoice = dict[str, list[Value]]  # a parameter's values, by the name of each choice


def check_accepted(key: str, value: Value, choices_accepting: AcceptingChoices) -> None:
    """Raise InputError unless at least one of the choices accepts the value."""
    parameter = keys.parameter_name(key)
    if not any(each.accepts(parameter, value) for each in choices_accepting.values()):
        ranges = ", ".join(f"{name} {each.ranges[parameter]}" for name, each in choices_accepting.items())
        raise InputError(
            f"{key}={format_as_typed(value)} is out of range. Give a value that an algorithm of the study accepts: "
            f"{ranges}."
        )


def accepted_values(key: str, values: list[Value], choices_accepting: AcceptingChoices) -> ValuesByChoice:
    """Return the `values` that each algorithm accepts, by algorithm. Raise InputError for a value that none accepts."""
    if any(isinstance(value, Span) for value in values):
        return {}  # the values of an interval are not known until its points are drawn
    for value in values:
        check_accepted(key, value, choices_accepting)
    parameter = keys.parameter_name(key)
    return {
        name: [value for value in values if each.accepts(parameter, value)] for name, each in choices_accepting.items()
    }


def listed_values(
    key: str,
    lists: Mapping[str, Value],
    choices_accepting: AcceptingChoices,
    convert: Callable[[Assignment, AcceptingChoices], list[Value]],
) -> ValuesByChoice:
    """Return each choice's values of a key, from `lists`, which has the values that the user gave for each choice.

    A choice without a list runs at its own value, and one with an empty list is skipped. `convert` returns an
    assignment's values in the type that the given choices have for its key.
    """
    group = keys.group_name(key)
    values: ValuesByChoice = {}
    for name, each in choices_accepting.items():
        if name not in lists:
            values[name] = [each.choice.get(keys.parameter_name(key))]
            if values[name][0] == MISSING or (values[name][0] is None and group == "algorithm"):
                raise InputError(f"{group}={name} has no {key} of its own: give it a list too.")
        elif lists[name] == []:
            values[name] = []
        else:
            values[name] = convert(Assignment(key, sweep_values(key, lists[name]), swept=True), {name: each})
        check_distinct(key, values[name])
        accepted_values(key, values[name], {name: each})  # called only to check that the choice accepts the values
    if not any(values.values()):
        raise InputError(f"{key} has 0 values for every {group}: give at least one.")
    return values


def _check_not_overridden(assignment: Assignment, key: str, config: MergedConfig) -> None:
    """Raise InputError if an assignment such as `relaxation.drap=0.3` conflicts with `relaxation=0.5`.

    The value for all the choices would win, which is allowed only if it is from a layer of higher priority.
    """
    for_all = config.get(key)
    if for_all.value is None or isinstance(for_all.value, dict):
        return
    if not config.is_later(key, assignment.key):
        every = "all algorithms" if keys.is_method_key(key) else f"every {keys.group_name(key)}"
        raise InputError(f"{for_all} is for {every}, and {assignment} is for only one: keep only one of the two.")


def _set_for_one_choice(
    assignment: Assignment, key: str, name: str, config: MergedConfig, chosen: LoadedChoice | None
) -> None:
    """Set the parameter `key` of the choice `name`. `chosen` is that choice, or None if the study does not have it."""
    group = keys.group_name(key)
    if chosen is None:
        why = f"{name} is not among the study's {'algorithms' if group == 'algorithm' else f'choices of {group}'}"
        if not config.is_later(group, assignment.key):
            raise InputError(f"{assignment} has no use: {why}. Leave it out.")
        warn_ignored(assignment, why)
        return
    # A built-in preset's value is meant for the built-in choice, and not for a user's choice of the same name.
    if is_from_builtin_preset(assignment) and any(
        each.name == name and not each.is_built_in for each in (chosen.choice, *chosen.choice.parts)
    ):
        return
    parameter = keys.parameter_name(key)
    if parameter not in chosen.parameters:
        raise InputError(f"{assignment} has no use: {name} takes no {parameter}. Leave it out.")
    _check_not_overridden(assignment, key, config)
    if assignment.swept:
        raise InputError(
            f"{assignment} cannot be swept for one choice alone: sweep {key}, and exclude the combinations that you "
            "do not want."
        )
    if assignment.value is None and chosen.parameters[parameter] is None:
        return
    # The unit of the value is looked up by the parameter's key, without the choice's name.
    for_the_key = Assignment(key, assignment.value, text=assignment.text)
    (value,) = coerce_values(for_the_key, chosen.hints.get(parameter))
    check_accepted(key, value, {name: chosen})
    chosen.parameters[parameter] = value


def algorithms_with_stage(
    assignment: Assignment, key: str, name: str, algorithms: Mapping[str, LoadedChoice], config: MergedConfig
) -> list[LoadedChoice]:
    """Return the algorithms in which the parameter `key` belongs to a stage of this name, and to no other stage."""
    parameter = keys.parameter_name(key)
    found = []
    for algorithm in algorithms.values():
        stages = [each for each in algorithm.stages if parameter in each.choice.parameters]
        owners = {each.choice.name for each in stages if parameter not in each.own_parameters}
        if owners == {name}:
            found.append(algorithm)
        elif name in owners:
            message = (
                f"{key}.{name} cannot be given to one stage of {algorithm.name}, whose other stages have {parameter} "
                f"too. Give {key} to all of them, or list the stages with their own values in a file."
            )
            if not is_from_builtin_preset(assignment):
                raise InputError(message)
            if config.get(key).value is None:
                log.warning(f"The preset's {message}")
    return found


def apply_per_choice_values(
    tree: ConfigTree, config: MergedConfig, choices: Mapping[str, Mapping[str, LoadedChoice]]
) -> list[Assignment]:
    """Apply each assignment that is for one choice, such as `relaxation.drap=0.3`, and return all the others.

    A value for an algorithm also applies where that algorithm is a stage, as in `drap+likelihood`. A value for the
    whole of such an algorithm wins over that.
    """
    split = [(assignment, tree.split_choice_key(assignment.key)) for assignment in config]
    for_one_choice = [(assignment, *own) for assignment, own in split if own]
    given = {(key, name) for _, key, name in for_one_choice}
    for assignment, key, name in for_one_choice:
        named = choices[keys.group_name(key)]
        with assignment.locate_errors():
            open_choices = {each: choice for each, choice in named.items() if (key, each) not in given}
            targets = [named[name]] if name in named else []
            targets += algorithms_with_stage(assignment, key, name, open_choices, config)
            if not targets:
                _set_for_one_choice(assignment, key, name, config, None)
            for target in targets:
                _set_for_one_choice(assignment, key, name, config, target)
    return [assignment for assignment, own in split if not own]
