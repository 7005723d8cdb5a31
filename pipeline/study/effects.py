"""The rules that say which built-in keys have an effect on a run, and what `refinement.terms` is by default.

A key without an effect keeps its default, so that rows which differ only in that key become one cell. For example,
`switch` has no effect on an algorithm with one stage, and `polish` has none on one that ends with maximum likelihood.
"""

from collections.abc import Callable
from typing import Any

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.values import Value
from drapsweep.solver.options import REFINED_TERMS

TERMS = "refinement.terms"
INSTRUMENT = "refinement.instrument"
GetValue = Callable[[str], Any]  # returns the value of a key, which for a group is the name of its choice

# For each key that can have no effect: another key, and the values of that key at which the first has none. An example
# is {"refinement.terms": ("refine", (False,))}.
_UNUSED_WHILE = {name: each.key.unused_while for name, each in keys.KEYS.items() if each.key.unused_while}
# The keys that the file of an algorithm can give to a single stage.
STAGE_KEYS = (
    *("iterations", "constraint", "tolerance", "epsilon", "divergence"),
    *(key for key in keys.KEYS if key.startswith("refinement.") and keys.is_method_key(key)),
)


def _is_switched_off(key: str, get_value: GetValue) -> bool:
    """Return whether the value of another key leaves this key unused, as `Key.unused_while` declares."""
    if key not in _UNUSED_WHILE:
        return False
    other, values = _UNUSED_WHILE[key]
    return get_value(other) in values


def _affects_a_stage(key: str, get_value: GetValue, algorithm: Choice) -> bool:
    """Return whether one of `STAGE_KEYS` has an effect on any stage, or on the refinement."""
    stages = algorithm.resolved_stages
    if key == "iterations":
        last = stages[-1]
        return not (key in last.options or last.choice.stops_by_itself or _is_switched_off(key, get_value))
    open_stages = [stage for stage in stages if key not in stage.options]
    if key.startswith("refinement."):
        is_refined = get_value("refine") and not algorithm.ends_with_fit
        return bool(is_refined) or any(stage.choice.ends_with_fit for stage in open_stages)
    return any(
        not _is_switched_off(key, lambda other, own=stage.options: own.get(other, get_value(other)))  # type: ignore[misc]
        for stage in open_stages
    )


def has_no_effect(key: str, get_value: GetValue, algorithm: Choice | None = None) -> bool:
    """Return whether a built-in key has no effect, given the values that `get_value` returns for the other keys.

    A method's key needs the method's `algorithm`.
    """
    if key == keys.BASIS:  # The scores and the bound use it too.
        return False
    if algorithm is None or algorithm.is_plain:
        return key == "switch" or _is_switched_off(key, get_value)
    if key == "switch":
        return all("iterations" in stage.options for stage in algorithm.stages[:-1])
    if key in ("polish", "refine"):
        return algorithm.ends_with_fit
    if key in STAGE_KEYS:
        return not _affects_a_stage(key, get_value, algorithm)
    return _is_switched_off(key, get_value)


def default_terms(algorithm: Choice, *, fits_instrument: bool) -> Value:
    """Return the default of `refinement.terms`: auto with a likelihood stage or a fitted instrument, and else 37."""
    return "auto" if fits_instrument or any(part.ends_with_fit for part in algorithm.parts) else REFINED_TERMS
