"""The user's own metrics, and the other keys whose value is a list of names."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from hydra.core.override_parser.types import Glob

from drapsweep.pipeline.config.compose.tree import Tree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment
from drapsweep.pipeline.config.resolve.choices import LoadedChoice, load_choice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.limits import RESERVED_NAMES
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import distinct, format_value
from drapsweep.solver.errors import InputError, suggestion


def listed_names(assignment: Assignment, known: Sequence[str]) -> list[str]:
    """From one name, a list, names with commas, or a glob among the `known`."""
    value = assignment.value
    if isinstance(value, Glob):
        return value.filter(list(known))
    if value is None:
        return []
    return distinct(list(map(format_value, value if isinstance(value, list | tuple) else [value])))


def recomputed(assignment: Assignment, known: Sequence[str]) -> list[str]:
    """`known` are the command's algorithms and metrics."""
    names = listed_names(assignment, known)
    with assignment.located():
        for name in names:
            if name not in known:
                hint = suggestion(name, known)
                raise InputError(f"recompute={name} is none of this command's algorithms or metrics. {hint}")
    return names


def named_metrics(tree: Tree, assignment: Assignment) -> list[str]:
    """Those that an assignment to the key `metrics` names, as their files spell them."""
    with assignment.located():
        return [tree.spelling(keys.METRIC, name) for name in listed_names(assignment, tree.names(keys.METRIC))]


def load_metrics(tree: Tree, assignment: Assignment, folders: Sequence[Path]) -> dict[str, LoadedChoice]:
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


def _our_parameters(group: str) -> Iterator[str]:
    """Yield the keys of the parameters of all our own choices in a group."""
    tree = Tree([])
    for name in tree.names(group):
        yield from (keys.parameter_key(group, each) for each in load_choice(tree, group, name, []).parameters)


def _check_no_key_is_named(name: str, candidates: Iterable[str]) -> None:
    """Refuse a metric that has the name of one of the keys' dimensions, or of an element's, as in diversity_z_0."""
    for key in candidates:
        if re.fullmatch(rf"{re.escape(keys.dimension(key))}(_\d+)?" if "." in key else key, name, re.IGNORECASE):
            raise InputError(
                f"A metric cannot be named {name}, because the dataset gives that name to a sweep of {key}. "
                "Choose another name."
            )


def check_metric_name(name: str) -> None:
    """Refuse a name that the dataset has a use for, or would have in a study that swept more of our keys."""
    if not name.isidentifier() or name.startswith("_"):
        raise InputError(f"A metric cannot be named {name}: begin with a letter, and use letters, digits and _.")
    if name.lower() in RESERVED_NAMES or name.endswith("_history"):
        raise InputError(f"A metric cannot be named {name}, which the dataset has a use for: choose another name.")
    _check_no_key_is_named(name, (*keys.GROUPS, keys.RELAXATION, *keys.EXPERIMENT))
    group, _, parameter = name.lower().partition("_")
    if group in keys.GROUPS and parameter:
        _check_no_key_is_named(name, _our_parameters(group))


def check_metrics_against_parameters(sweep: Sweep) -> None:
    """Refuse a metric that is named like a parameter of the user's own choices, whether that is swept or not."""
    for name in sweep.metrics:
        _check_no_key_is_named(name, sorted(sweep.parameters))
