"""Checks that users' metrics and parameters give the dataset names that nothing else has."""

import re
from collections.abc import Iterable, Iterator

from drapsweep.pipeline.config.choices import load_choice
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.tree import Tree
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.variables import VARIABLES
from drapsweep.solver.errors import InputError

_COORDINATES = ("trial", "term", "n", "m", "iteration", keys.POINT)
_RESERVED = frozenset((*VARIABLES, *_COORDINATES, "reasons", "run_settings", "run_trial"))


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
    if name.lower() in _RESERVED or name.endswith("_history"):
        raise InputError(f"A metric cannot be named {name}, which the dataset has a use for: choose another name.")
    _check_no_key_is_named(name, (*keys.GROUPS, keys.RELAXATION, *keys.EXPERIMENT))
    group, _, parameter = name.lower().partition("_")
    if group in keys.GROUPS and parameter:
        _check_no_key_is_named(name, _our_parameters(group))


def check_metrics_against_parameters(sweep: Sweep) -> None:
    """Refuse a metric that is named like a parameter of the user's own choices, whether that is swept or not."""
    for name in sweep.metrics:
        _check_no_key_is_named(name, sorted(sweep.parameters))


def check_dataset_names(sweep: Sweep) -> None:
    """Refuse a sweep in which two arrays would have one name."""
    owners = {name: f"the variable {name}" for name in _RESERVED}
    arrays = [(keys.dimension(key), f"the swept key {key}") for key in sweep.axes]
    for name, owner in (*arrays, *((name, f"the metric {name}") for name in sweep.metrics)):
        if name in owners:
            raise InputError(
                f"The dataset would give the name {name} both to {owners[name]} and to {owner}. Rename yours."
            )
        owners[name] = owner
