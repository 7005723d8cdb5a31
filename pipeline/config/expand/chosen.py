"""The choices that a study has from each group, and which of them accept a key as a parameter."""

from collections.abc import Sequence
from pathlib import Path

from drapsweep.pipeline.config.compose.merged_config import MergedConfig, leave_out
from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.assignments import Assignment
from drapsweep.pipeline.config.parse.catalogue import CONF, key_suggestion
from drapsweep.pipeline.config.resolve.choices import LoadedChoice, load_choice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import element_of, format_value
from drapsweep.solver.errors import InputError


class Chosen:
    def __init__(self) -> None:
        self.by_group: dict[str, dict[str, LoadedChoice]] = {}  # and then by name

    def of_the_experiment(self) -> list[tuple[str, LoadedChoice]]:
        """All but the cluster, each with its group."""
        return [(group, each) for group in keys.GROUPS for each in self.by_group[group].values()]

    def parameter(self, key: str) -> str:
        """The name that the accepting choices have for the key."""
        if key == "cluster.workers" and self.choices_accepting("cluster.jobs"):
            return "jobs"  # while a job is one worker
        return keys.parameter_of(key)

    def choices_accepting(self, key: str) -> dict[str, LoadedChoice]:
        """Those that have the key as a parameter, by name."""
        if key in self.by_group:
            return {}
        named = self.by_group.get(keys.group_of(key), {})
        return {name: each for name, each in named.items() if each.choice.has(self.parameter(key))}

    def known_keys(self, tree: Tree) -> list[str]:
        """All that a study with these choices has."""
        parameters = [
            keys.parameter_key(group, parameter)
            for group, named in self.by_group.items()
            for each in named.values()
            for parameter in each.parameters
        ]
        return sorted({*keys.KEYS, *tree.files, *parameters, keys.RELAXATION} - {keys.METRIC})


def _has_parameter(tree: Tree, group: str, name: str, parameter: str, folders: Sequence[Path]) -> bool:
    path = tree.files.get(group, {}).get(name, CONF)
    if not path.is_relative_to(CONF):
        return parameter in path.read_text("latin-1")  # without running the user's code
    return parameter in load_choice(tree, group, name, folders).parameters


def _owners(key: str, chosen: Chosen, tree: Tree, folders: Sequence[Path]) -> list[str]:
    """The choices that would take it."""
    group = keys.group_of(key)
    if group not in chosen.by_group:
        return []
    parameter, _ = element_of(chosen.parameter(key))
    return [name for name in tree.names(group) if _has_parameter(tree, group, name, parameter, folders)]


def _not_a_key(assignment: Assignment, known: list[str]) -> InputError:
    key = assignment.key
    if key == keys.METRIC:
        return InputError(
            f"{key} is a key of report. Here, report.{assignment} compares on it, tune.{assignment} races on it, "
            f"and metrics={format_value(assignment.value)} adds one of your own."
        )
    hint = key_suggestion(key, known) or "drapsweep run --help lists them."
    return InputError(f"{key} is not a key (in {assignment}). {hint}")


def refuse_unless_replaced(
    assignment: Assignment, given: MergedConfig, chosen: Chosen, tree: Tree, folders: Sequence[Path]
) -> None:
    """It is only left out if it belonged to a choice that a later layer replaced."""
    owners = _owners(assignment.key, chosen, tree, folders)
    if not owners:
        raise _not_a_key(assignment, chosen.known_keys(tree))
    group = keys.group_of(assignment.key)
    choices = f"{group}={','.join(chosen.by_group[group])}"
    if not given.is_later(group, assignment.key):
        raise InputError(
            f"{assignment} has no use with {choices}. Leave it out, or choose {group}={' or '.join(owners)}."
        )
    leave_out(assignment, f"{choices} has no use for it")
