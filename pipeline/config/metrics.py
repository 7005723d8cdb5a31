"""The user's own metrics."""

from collections.abc import Sequence
from pathlib import Path

from drapsweep.pipeline.config.assignments import MISSING, Assignment
from drapsweep.pipeline.config.choices import Loaded, load_choice
from drapsweep.pipeline.config.dataset_names import check_metric_name
from drapsweep.pipeline.config.names import listed_names
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.schema import keys
from drapsweep.solver.errors import InputError


def named_metrics(tree: Tree, assignment: Assignment) -> list[str]:
    """Those that an assignment to the key `metrics` names, as their files spell them."""
    with assignment.located():
        return [tree.spelling(keys.METRIC, name) for name in listed_names(assignment, tree.names(keys.METRIC))]


def load_metrics(tree: Tree, assignment: Assignment, folders: Sequence[Path]) -> dict[str, Loaded]:
    """Those that the key `metrics` names, and all that were given as functions."""
    named = named_metrics(tree, assignment)
    found = {}
    for name in sorted({*named, *tree.functions.get(keys.METRIC, ())}):
        check_metric_name(name)
        found[name] = load_choice(tree, keys.METRIC, name, folders)
        for parameter, value in found[name].parameters.items():
            if value == MISSING:
                raise InputError(f"{tree.files[keys.METRIC][name]} needs a value for {parameter}: set it there.")
    return found
