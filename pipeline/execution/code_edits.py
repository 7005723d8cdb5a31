"""The handling of edits that the user has made to code or data files since a store was written.

Results of the old and the new version must not mix. So an edit is refused, unless `recompute=` names the part of a
method or the metric, whose old results are then replaced. An edit shows as a new fingerprint (a hash) under a name such
as `algorithm=mine`, under a map's file name, or under the name of a `NamedFile`. After a harmless edit, such as a new
comment, `sources.saved_code` has given the requested sweep the stored fingerprint already.

Throughout, `stored` is the store's sweep, `requested` is the command's sweep, and `replaced` holds the names from
`recompute=`. An axis is a key that is swept, and zipped axes advance together.
"""

import dataclasses
import itertools
from collections.abc import Collection
from pathlib import Path

from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.differences import source_fingerprints
from drapsweep.pipeline.study.named_files import NamedFile
from drapsweep.pipeline.study.sweep import Sweep, with_swept_parameters
from drapsweep.pipeline.study.values import distinct, sort_if_numeric
from drapsweep.solver.errors import InputError

_METHOD_PARTS = (*keys.METHOD_GROUPS, *keys.KEYED_GROUPS)
_REPLACEABLE_GROUPS = (*_METHOD_PARTS, keys.METRIC)  # the groups whose results `recompute=` can replace
_NO_COPY = (
    "The store has no copy of the old source, so even a new comment counts as a change. If the edit is harmless, undo "
    "it, run the command once, and make the edit again."
)


def _edit_error(what: str, output: Path, names: Collection[str] = (), note: str = "") -> InputError:
    """Return the error for an edit. If `recompute=` can resolve it, `names` are the values to suggest for that key."""
    fix = "Either undo the change, or choose another output=."
    if names:
        fix = (
            f"Add recompute={','.join(names)} to replace those results and keep all others, or choose another output=."
        )
    problem = f"{what} has changed since {output} was written, and old and new results must not mix."
    return InputError(" ".join(filter(None, [problem, note, fix])))


def check_edits(
    stored: Sweep, requested: Sweep, done: CellTable, output: Path, replaced: Collection[str], uncopied: Collection[str]
) -> None:
    """Raise InputError if code, a file or a metric has changed, and finished runs may have used the old version.

    `done` holds the cells that have finished runs and will keep them. `uncopied` names the code of which the store has
    no copy, so that a harmless edit could not be recognised.
    """
    if not len(done):
        return
    before = source_fingerprints(stored)
    edited = []
    edited_files = []
    for name, fingerprint in source_fingerprints(requested).items():
        file = NamedFile.parse(name)
        group, _, choice = (file.owner if file else name).partition("=")
        is_unused = not done.uses_choice(group, [choice]).any() if group in keys.ALL_GROUPS else False
        if before.get(name, fingerprint) == fingerprint or is_unused or (group == keys.METRIC and choice in replaced):
            continue
        if file:
            if group not in _REPLACEABLE_GROUPS:
                raise _edit_error(f"The {file.description}", output)
            edited_files.append(file)
            continue
        if group in keys.CONDITION_GROUPS:
            raise _edit_error(f"The source of {name}", output, note=_NO_COPY if name in uncopied else "")
        if group not in _REPLACEABLE_GROUPS:
            raise _edit_error(f"The file {name}, or the way that its unit or padding is read,", output)
        edited.append(name)
    owners = [*edited, *(file.owner for file in edited_files)]
    names = distinct([*replaced, *(owner.partition("=")[2] for owner in owners)])
    if edited:
        note = _NO_COPY if set(edited) <= set(uncopied) else ""
        if any(name not in stored.fingerprints or name not in requested.fingerprints for name in edited):
            note = "One version is drapsweep's own, and the other is yours."  # built-in code has no fingerprint
        raise _edit_error(f"The source of {format_list(edited)}", output, names, note)
    if edited_files:
        raise _edit_error(f"The {edited_files[0].description}", output, names)
    for name, metric in requested.metrics.items():
        if stored.metrics.get(name, metric).identity != metric.identity and name not in replaced:
            raise _edit_error(f"A parameter of the metric {name}", output, [*replaced, name])


def _replace_choice(stored: Sweep, requested: Sweep, group: str, name: str) -> Sweep:
    """Return the stored sweep with one choice of a method's group replaced by the requested version.

    An axis that only this choice used takes the requested values, unless it is zipped. If the request has no values
    for that axis, the axis is dropped, with the exclusions and the interval that name it.
    """

    def is_parameter(key: str) -> bool:
        return key != group and keys.group_name(key) == group and key not in keys.KEYS

    own_keys = [
        key
        for key in filter(is_parameter, stored.axes)
        if [choice.name for choice in stored.choices_accepting(key)] == [name]
    ]
    axes = stored.axes | {key: sort_if_numeric(requested.values(key)) for key in own_keys if key not in stored.zipped}
    axes = {key: values for key, values in axes.items() if key not in own_keys or requested.values(key)}
    choice = requested.choices[group][name]
    requested_values = {
        keys.parameter_name(key): requested.values_for(name, key) if group == "algorithm" else requested.values(key)
        for key in requested.axes
        if is_parameter(key)
    }
    choice = choice.with_values({parameter: values[0] for parameter, values in requested_values.items() if values})
    choices = stored.choices[group] | {name: with_swept_parameters(group, choice, axes)}
    return dataclasses.replace(
        stored,
        axes=axes,
        zipped=tuple(key for key in stored.zipped if key in axes),
        choices=stored.choices | {group: choices},
        excluded=tuple(each for each in stored.excluded if not (each.values.keys() & stored.axes.keys()) - axes.keys()),
        intervals={key: span for key, span in stored.intervals.items() if key in axes},
    ).with_own_values({key: lists for key, lists in stored.own_values.items() if key not in own_keys})


def _is_file_of(name: str, replaced: Collection[str]) -> bool:
    """Return whether a fingerprint's name is that of a data file of one of the replaced algorithms or metrics."""
    file = NamedFile.parse(name)
    return file is not None and file.group in _REPLACEABLE_GROUPS and file.choice in replaced


def apply_edits(stored: Sweep, requested: Sweep, replaced: Collection[str]) -> Sweep:
    """Return the stored sweep with the requested version of all code. Call `check_edits` first."""
    for group, name in itertools.product(_METHOD_PARTS, replaced):
        if name in stored.choices[group].keys() & requested.choices[group].keys():
            stored = _replace_choice(stored, requested, group, name)
    shared = source_fingerprints(stored).keys() & source_fingerprints(requested).keys()
    fingerprints = {
        name: each
        for name, each in stored.fingerprints.items()
        if name not in shared and not _is_file_of(name, replaced)
    }
    fingerprints |= {name: each for name, each in requested.fingerprints.items() if name in shared}
    metrics = {name: requested.metrics.get(name, metric) for name, metric in stored.metrics.items()}
    edited = dataclasses.replace(stored, fingerprints=fingerprints, metrics=metrics)
    return stored if edited == stored else edited  # the original object keeps its cached table of cells


def drop_old_values(merged: Sweep, requested: Sweep, replaced: Collection[str]) -> Sweep:
    """Return the merged sweep with each replaced algorithm limited to its requested parameter values.

    The old values may be invalid for the algorithm's new version.
    """
    algorithms = [name for name in replaced if name in requested.choices["algorithm"]]
    if not algorithms:
        return merged
    return merged.with_own_values(
        {
            key: merged.own_values.get(key, {}) | {name: requested.values_for(name, key) for name in algorithms}
            for key in filter(keys.is_algorithm_parameter, sorted(merged.parameters))
        }
    )
