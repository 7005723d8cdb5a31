"""The reading of the keys `metrics` and `recompute`, and the loading and checking of the user's own metrics."""

import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from hydra.core.override_parser.types import Glob

from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.parse.assignments import MISSING, Assignment
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.resolve.choices import load_choice
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.limits import RESERVED_NAMES
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import distinct
from drapsweep.solver.errors import InputError, format_suggestion


def listed_names(assignment: Assignment, known: Sequence[str]) -> list[str]:
    """Return the distinct names in an assignment's value: one name, a list, or a glob that matches among `known`."""
    value = assignment.value
    if isinstance(value, Glob):
        return value.filter(list(known))
    if value is None:
        return []
    return distinct(list(map(format_as_typed, value if isinstance(value, list | tuple) else [value])))


def names_to_recompute(assignment: Assignment, sweep: Sweep) -> list[str]:
    """Return the names that `recompute` lists, and those of the sweep's algorithms that have one of them as a stage."""
    known = sweep.replaceable_names
    names = listed_names(assignment, known)
    with assignment.locate_errors():
        for name in names:
            if name not in known:
                hint = format_suggestion(name, known)
                raise InputError(f"recompute={name} is not one of this command's algorithms or metrics. {hint}")
    algorithms = sweep.choices["algorithm"].values()
    return distinct(names + [each.name for each in algorithms if any(part.name in names for part in each.parts)])


def named_metrics(tree: ConfigTree, assignment: Assignment) -> list[str]:
    """Return the metrics that an assignment to the key `metrics` names, as their files spell them."""
    with assignment.locate_errors():
        return [tree.canonical_name(keys.METRIC, name) for name in listed_names(assignment, tree.names(keys.METRIC))]


def load_metrics(tree: ConfigTree, assignment: Assignment, folders: Sequence[Path]) -> dict[str, LoadedChoice]:
    """Load the metrics that the key `metrics` names, and all those that a Python caller gave as functions."""
    named = named_metrics(tree, assignment)
    loaded = {}
    for name in sorted({*named, *tree.functions.get(keys.METRIC, ())}):
        check_metric_name(name)
        loaded[name] = load_choice(tree, keys.METRIC, name, folders)
        for parameter, value in loaded[name].parameters.items():
            if value == MISSING:
                raise InputError(f"{tree.files[keys.METRIC][name]} needs a value for {parameter}: set it there.")
    return loaded


def _builtin_parameter_keys(group: str) -> Iterator[str]:
    """Yield the key of each parameter of each built-in choice in a group."""
    tree = ConfigTree([])
    for name in tree.names(group):
        yield from (keys.parameter_key(group, each) for each in load_choice(tree, group, name, []).parameters)


def _check_no_key_is_named(name: str, candidates: Iterable[str]) -> None:
    """Raise InputError if a sweep of any of the `candidates` would give the dataset a dimension with the metric's name.

    A sweep of one element of a list counts too, as in `diversity_z_0`.
    """
    for key in candidates:
        if re.fullmatch(rf"{re.escape(keys.dimension_name(key))}(_\d+)?" if "." in key else key, name, re.IGNORECASE):
            raise InputError(
                f"A metric cannot be named {name}, because the dataset gives that name to a sweep of {key}. "
                "Choose another name."
            )


def check_metric_name(name: str) -> None:
    """Raise InputError if a metric's name is invalid, or is one that the dataset uses.

    That includes the names that the dataset would use if the study swept more of the built-in keys.
    """
    if not name.isidentifier() or name.startswith("_"):
        raise InputError(f"A metric cannot be named {name}: begin with a letter, and use letters, digits and _.")
    if name.lower() in RESERVED_NAMES or name.endswith("_history"):
        raise InputError(f"A metric cannot be named {name}, because the dataset uses that name. Choose another name.")
    # Earlier releases allowed metrics with the names of the newer keys. Those clash only if the key is really swept.
    _check_no_key_is_named(name, sorted({*keys.GROUPS, keys.RELAXATION, *keys.EXPERIMENT_KEYS} - keys.NEWER_NAMES))
    group, _, parameter = name.lower().partition("_")
    if group in ("algorithm", *keys.CONDITION_GROUPS) and parameter:
        _check_no_key_is_named(name, _builtin_parameter_keys(group))


def check_metrics_against_parameters(sweep: Sweep) -> None:
    """Raise InputError if a metric is named like a parameter of the sweep's choices, including the user's own."""
    for name in sweep.metrics:
        _check_no_key_is_named(name, sorted(sweep.parameters))
