"""Edits to the user's code since a store was written: refusing them, or replacing the results with recompute=."""

import dataclasses
from collections.abc import Collection
from pathlib import Path

from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.differences import sources
from drapsweep.pipeline.study.sweep import Sweep, with_swept_parameters
from drapsweep.pipeline.study.values import ordered
from drapsweep.solver.errors import InputError


def _edited(what: str, output: Path, names: Collection[str] = ()) -> InputError:
    """Return the error for an edit. `names` are for recompute=, if that can mend it."""
    fix = "Either restore it, or choose another output=."
    if names:
        fix = (
            f"Add recompute={','.join(names)} to replace those results and keep all others, or choose another output=."
        )
    return InputError(f"{what} has changed since {output} was written, and old and new results must not mix. {fix}")


def check_edits(stored: Sweep, requested: Sweep, done: CellTable, output: Path, replaced: Collection[str]) -> None:
    """Refuse changed code, files and metrics, if any of the `done` cells that are kept may have used them."""
    if not len(done):
        return
    before = sources(stored)
    edited = []
    for name, fingerprint in sources(requested).items():
        group, _, choice = name.partition("=")
        is_unused = not done.using(group, [choice]).any() if group in keys.GROUPS else False
        if before.get(name, fingerprint) == fingerprint or is_unused or (group == keys.METRIC and choice in replaced):
            continue
        if group in keys.CONDITION_GROUPS:
            raise _edited(f"The source of {name}", output)
        if group not in ("algorithm", keys.METRIC):
            raise _edited(f"The file {name}, or how its unit or padding is read,", output)
        edited.append(name)
    if edited:
        what = f"The source of {listed(edited)}"
        if any(name not in stored.fingerprints or name not in requested.fingerprints for name in edited):
            what += " (drapsweep's own on one side, and yours on the other)"
        raise _edited(what, output, [*replaced, *(name.partition("=")[2] for name in edited)])
    for name, metric in requested.metrics.items():
        if stored.metrics.get(name, metric).identity != metric.identity and name not in replaced:
            raise _edited(f"A parameter of the metric {name}", output, [*replaced, name])


def _with_algorithm(stored: Sweep, requested: Sweep, name: str) -> Sweep:
    """Return the stored sweep with one algorithm as the request has it. An axis that only it had follows suit."""
    its_own = [
        key
        for key in filter(keys.is_algorithm_parameter, stored.axes)
        if [choice.name for choice in stored.choices_accepting(key)] == [name]
    ]
    axes = stored.axes | {key: ordered(requested.values(key)) for key in its_own if key not in stored.zipped}
    axes = {key: values for key, values in axes.items() if key not in its_own or requested.values(key)}
    choice = requested.choices["algorithm"][name]
    asked = {
        keys.parameter_of(key): requested.values_for(name, key)
        for key in requested.axes
        if keys.is_algorithm_parameter(key)
    }
    choice = choice.with_values({parameter: values[0] for parameter, values in asked.items() if values})
    algorithms = stored.choices["algorithm"] | {name: with_swept_parameters("algorithm", choice, axes)}
    return dataclasses.replace(
        stored,
        axes=axes,
        zipped=tuple(key for key in stored.zipped if key in axes),
        choices=stored.choices | {"algorithm": algorithms},
        excluded=tuple(each for each in stored.excluded if not (each.values.keys() & stored.axes.keys()) - axes.keys()),
        intervals={key: span for key, span in stored.intervals.items() if key in axes},
    ).with_own_values({key: lists for key, lists in stored.own_values.items() if key not in its_own})


def as_edited(stored: Sweep, requested: Sweep, replaced: Collection[str]) -> Sweep:
    """Return the stored sweep with the request's version of all code, once `check_edits` has allowed that."""
    for name in (each for each in replaced if each in stored.choices["algorithm"]):
        stored = _with_algorithm(stored, requested, name)
    shared = sources(stored).keys() & sources(requested).keys()
    fingerprints = {name: each for name, each in stored.fingerprints.items() if name not in shared}
    fingerprints |= {name: each for name, each in requested.fingerprints.items() if name in shared}
    metrics = {name: requested.metrics.get(name, metric) for name, metric in stored.metrics.items()}
    edited = dataclasses.replace(stored, fingerprints=fingerprints, metrics=metrics)
    return stored if edited == stored else edited  # which keeps a table that has been built


def without_old_values(merged: Sweep, requested: Sweep, replaced: Collection[str]) -> Sweep:
    """Return the union with each replaced algorithm at the request's values alone, since the others may be invalid."""
    if not replaced:
        return merged
    return merged.with_own_values(
        {
            key: merged.own_values.get(key, {}) | {name: requested.values_for(name, key) for name in replaced}
            for key in filter(keys.is_algorithm_parameter, sorted(merged.parameters))
        }
    )
