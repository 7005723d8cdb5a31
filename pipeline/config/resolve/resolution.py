"""From a study's layers to what is assembled: one assignment a key, with plain values."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

from drapsweep.pipeline.config.compose.globs import without_glob
from drapsweep.pipeline.config.compose.merged_config import MergedConfig, is_from_our_preset, is_within, leave_out
from drapsweep.pipeline.config.compose.presets import Alternative
from drapsweep.pipeline.config.compose.tree import TARGET, Tree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment, Form
from drapsweep.pipeline.config.parse.catalogue import key_suggestion
from drapsweep.pipeline.config.parse.coercion import inferred
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.config.resolve import interpolation
from drapsweep.pipeline.config.resolve.study_scope import StudyScope
from drapsweep.pipeline.config.resolve.zipping import zipped_keys
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import format_value, is_interpolated
from drapsweep.solver.errors import InputError, suggestion


def _chosen(given: MergedConfig, tree: Tree, group: str) -> list[str]:
    """Of the choices with a file, those that are known before any interpolation is resolved."""
    assignment = given.get(group, tree.default_choices[group])
    if is_interpolated(assignment.value):
        return []
    with assignment.located():
        return [name for name in tree.chosen(assignment) if tree.has_file(group, name)]


def _add_functions(given: MergedConfig, tree: Tree) -> None:
    """Algorithms that were given as functions join the default one, or those of one of our presets."""
    assignment = given.get("algorithm", tree.default_choices["algorithm"])
    if is_interpolated(assignment.value):
        return
    with assignment.located():
        chosen = tree.chosen(assignment)
    others = [name for name in tree.functions.get("algorithm", ()) if name not in chosen]
    if others and assignment.key in given and not is_from_our_preset(assignment):
        log.warning(f"{assignment} leaves out {listed(others)}, which algorithms= gives: add the name to run it.")
    elif others:
        given.put(dataclasses.replace(assignment, value=[*chosen, *others], swept=True))


def _check_order(given: MergedConfig) -> None:
    for assignment in map(given.get, zipped_keys(given.get("zip"))):
        if "shuffle(" in assignment.text:
            with given.get("zip").located():
                raise InputError(f"{assignment} is zipped, so each command would have other points: leave out shuffle.")


def _with_targets(given: MergedConfig, tree: Tree) -> Tree:
    """A study.yaml says which file it means, as algorithm._target_.raar, where several have the name."""
    for assignment in given:
        key, name = tree.for_one_choice(assignment.key) or (assignment.key, "")
        group = keys.group_of(key)
        if group not in tree.default_choices or keys.parameter_of(key) != TARGET:
            continue
        with assignment.located():
            if not name:
                raise InputError(
                    f"{assignment} would run under another choice's name. Put it in a file {group}/NAME.yaml, "
                    f"and give {group}=NAME with --config-dir."
                )
            tree = tree.with_target(group, name, format_value(assignment.value))
        given.remove(assignment.key)
    return tree


def _yield_to_choice(assignment: Assignment, given: MergedConfig, tree: Tree) -> None:
    """As in Hydra, a choice's file wins over the keys that come before it in a defaults list."""
    group = keys.group_of(assignment.key)
    parameter = keys.parameter_of(assignment.key).partition(".")[0]
    chosen = _chosen(given, tree, group)
    setting = [name for name in chosen if tree.choice(group, name).get(parameter, MISSING) != MISSING]
    if not setting:
        return
    why = f"{group}={setting[0]} sets it too, and comes later in defaults. To keep it, put _self_ or its file last"
    if setting != chosen:
        raise InputError(f"{assignment.cited} would count for only some choices: {why}.")
    leave_out(assignment, why)
    given.remove(assignment.key)


def _check_value(deletion: Assignment, values: list[object]) -> None:
    if not deletion.text:
        return
    for value in values:
        if inferred(value) != inferred(deletion.value):
            raise InputError(
                f"{deletion} deletes only that value, but {deletion.key} is {format_value(value)}: leave out the =."
            )


def _after_deletion(deletion: Assignment, deleted: list[Assignment], given: MergedConfig, tree: Tree) -> Tree:
    """The key has its default again: for a parameter in a file of the user's, that of the function."""
    key = deletion.key
    group = keys.group_of(key)
    parameter = keys.parameter_of(key)
    if key in tree.default_choices and not deletion.swept:
        raise InputError(f"{deletion} would leave the study without one. {suggestion('', tree.names(key))}")
    if keys.is_element(key) and not deletion.swept:
        raise InputError(f"{deletion} would shorten a list: give the list without that element.")
    values = [each.value for each in deleted]
    contents = {}
    if group in tree.default_choices and not deletion.swept:
        for name in _chosen(given, tree, group):
            content = tree.choice(group, name)
            if parameter in content and parameter != TARGET:
                if not deleted:
                    values.append(content[parameter])
                if tree.is_own_file(group, name):
                    contents[group, name] = {each: value for each, value in content.items() if each != parameter}
    if not values and not deletion.swept:
        values = [keys.KEYS[each].default for each in keys.KEYS if is_within(each, key)]
    if not values and (key != keys.RELAXATION or deletion.swept or deletion.text):
        known = [*keys.KEYS, *(each.key for each in given)]
        hint = key_suggestion(key, [each for each in known if each != key]) or "Leave it out."
        raise InputError(f"{deletion} deletes nothing, since no file or override sets it so. {hint}")
    _check_value(deletion, values)
    return tree.with_contents(contents)


def resolve_config(given: MergedConfig, alternative: Alternative, tree: Tree, folders: Sequence[Path]) -> Tree:
    """It changes `given`, and returns the tree with the chosen files settled likewise."""
    for assignment in given:
        with assignment.located():
            if assignment.value == MISSING:
                raise InputError(f"{assignment.key} is {MISSING}, so it must be given: add {assignment.key}=VALUE.")
            given.put(without_glob(assignment, tree, folders))
    tree = _with_targets(given, tree)
    _check_order(given)
    _add_functions(given, tree)
    for assignment in given:
        if assignment.form is Form.BENEATH_CHOICE:
            _yield_to_choice(assignment, given, tree)
    for deletion, deleted in given.deletions:
        tree = _after_deletion(deletion, deleted, given, tree)
    tree = interpolation.resolve(StudyScope(given, alternative, tree, folders))
    _add_functions(given, tree)
    return tree
