"""Studies that differ in their presets or mappings, as by +experiment=a,b, joined into one with exactly their runs."""

import dataclasses
from collections.abc import Hashable, Iterator, Mapping, Sequence

import numpy as np

from drapsweep.pipeline.config.expand.assemble import Assembled
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import Cells
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, check_size
from drapsweep.pipeline.study.points import as_axes
from drapsweep.pipeline.study.settings import Choice, ConditionSpec, MethodSpec, identity
from drapsweep.pipeline.study.sweep import ABSENT, Point, Sweep, ordered, with_swept_parameters
from drapsweep.pipeline.study.values import Value, distinct, format_value
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.solver.errors import InputError

_APART = "or run them one by one"


def _shared_settings(assembled: Assembled) -> Iterator[tuple[str, Value]]:
    """Those that a study has only one of."""
    for key in keys.KEYS:
        if not keys.can_be_swept(key) and key in assembled.unswept and key != "label":
            yield key, assembled.unswept[key]
    yield "metrics", list(assembled.sweep.metrics)
    yield "cluster", assembled.cluster.name
    for parameter, value in assembled.cluster.parameters.items():
        yield f"cluster.{parameter}", value


def _check_alike(alternatives: Mapping[str, Assembled]) -> None:
    (name, first), *others = alternatives.items()
    for other_name, other in others:
        theirs = dict(_shared_settings(other))
        for key, value in _shared_settings(first):
            if theirs[key] != value:
                raise InputError(
                    f"{name} has {key}={format_value(value)} and {other_name} has {key}={format_value(theirs[key])}, "
                    f"but one study has one. Give {key}= on the command line, {_APART}."
                )
        for key, fingerprint in first.sweep.fingerprints.items():
            if other.sweep.fingerprints.get(key, fingerprint) != fingerprint:
                raise InputError(f"{name} and {other_name} mean different files by {key}: rename one, {_APART}.")


def _differs(key: str, sweeps: Sequence[Sweep]) -> bool:
    """A parameter does not differ for having another value in another choice."""
    having = [sweep for sweep in sweeps if sweep.values(key)]
    if any(key in sweep.axes for sweep in having):
        return len(distinct([sweep.axes.get(key) for sweep in having])) > 1
    if all(key in sweep.fixed for sweep in having):
        return len(distinct([sweep.fixed[key] for sweep in having])) > 1
    own = [
        [choice.name, choice.get(keys.parameter_of(key))] for sweep in having for choice in sweep.choices_accepting(key)
    ]
    return len(distinct(own)) > len({name for name, _ in own}) or any(key in sweep.fixed for sweep in having)


def _live_cells(sweep: Sweep) -> Iterator[tuple[MethodSpec, ConditionSpec]]:
    cells = Cells(sweep)
    for cell in np.flatnonzero(cells.distinct):
        yield cells.specs(int(cell))


def _runs(sweep: Sweep) -> set[Hashable]:
    return {(identity(method), identity(condition)) for method, condition in _live_cells(sweep)}


def _points(sweeps: Sequence[Sweep], varied: list[str]) -> list[Point]:
    """Where a cell does not depend on a key, any of its values serves."""
    anything = {key: next(value for sweep in sweeps for value in sweep.values(key)) for key in varied}
    points = []
    for sweep in sweeps:
        for method, condition in _live_cells(sweep):
            values = {key: sweep.value_in(method if keys.is_method(key) else condition, key) for key in varied}
            points.append(anything | {key: value for key, value in values.items() if value is not ABSENT})
    return points


def _choices(sweeps: Sequence[Sweep], group: str, axes: Mapping[str, list[Value]]) -> dict[str, Choice]:
    named = {name: choice for sweep in sweeps for name, choice in sweep.choices[group].items()}
    return {name: with_swept_parameters(group, choice, axes) for name, choice in named.items()}


def _varying(sweeps: Sequence[Sweep], varied: list[str]) -> Sweep:
    """One sweep with their combinations of these keys, and otherwise the axes that they have."""
    first = sweeps[0]
    found = as_axes(_points(sweeps, varied), varied)
    axes = {key: values for sweep in sweeps for key, values in sweep.axes.items()}
    axes |= {key: ordered(values) for key, values in found.crossed.items()} | found.zipped
    axes = {key: axes[key] for key in sorted(axes, key=keys.rank)}
    zipped = found.zipped or [key for key in first.zipped if key not in varied]
    joined = dataclasses.replace(
        first,
        fixed={key: value for key, value in first.fixed.items() if key not in axes},
        axes=axes,
        choices={group: _choices(sweeps, group, axes) for group in keys.GROUPS},
        fingerprints={key: value for sweep in sweeps for key, value in sweep.fingerprints.items()},
        zipped=tuple(key for key in axes if key in zipped),
        excluded=tuple(each for each in first.excluded if not each.values.keys() & varied),
        own_values={},
    )
    own_values = {key: lists for sweep in sweeps for key, lists in sweep.own_values.items() if key not in varied}
    return joined.with_own_values(own_values)


def _joined_sweep(alternatives: Mapping[str, Assembled]) -> Sweep:
    sweeps = [each.sweep for each in alternatives.values()]
    every = {key for sweep in sweeps for key in (*sweep.fixed, *sweep.axes, *sweep.parameters)}
    differing = {key for key in every if _differs(key, sweeps)}
    wanted = set().union(*map(_runs, sweeps))
    zipped = {key for sweep in sweeps for key in sweep.zipped}
    swept = {key for sweep in sweeps for key in sweep.axes}
    has_intervals = any(sweep.intervals for sweep in sweeps)
    for varied in (differing, differing | zipped, differing | swept):
        joined = _varying(sweeps, sorted(varied, key=keys.rank))
        if has_intervals and (varied & zipped or any(sweep.zipped != joined.zipped for sweep in sweeps)):
            break
        if len({len(joined.axes[key]) for key in joined.zipped}) > 1 or joined.size(joined.zipped) > MAX_AXIS_VALUES:
            continue
        check_size(joined)
        if _runs(joined) == wanted:
            return joined
    differences = ", ".join(sorted(differing, key=keys.rank))
    raise InputError(
        f"{' and '.join(list(alternatives)[:2])} do not fit one dataset, with the one dimension {keys.POINT} for "
        f"intervals and for keys that change together ({differences}): sweep fewer keys, {_APART}."
    )


def joined(alternatives: Mapping[str, Assembled]) -> Assembled:
    """They come by what tells them apart, such as "experiment=a". The keys in which they differ become axes."""
    every = list(alternatives.values())
    if len(every) == 1:
        return every[0]
    _check_alike(alternatives)
    sweep = _joined_sweep(alternatives)
    attachments = Attachments(
        code={key: value for each in every for key, value in each.attachments.code.items()},
        arrays={key: value for each in every for key, value in each.attachments.arrays.items()},
        fingerprint=",".join(sweep.fingerprints.values()),
        pickles={key: value for each in every for key, value in each.attachments.pickles.items()},
    )
    labels = distinct([each.options.label for each in every if each.options.label])
    return dataclasses.replace(
        every[0],
        sweep=sweep,
        attachments=attachments,
        options=dataclasses.replace(every[0].options, label="; ".join(labels) or None),
        ranges={
            key: {name: span for each in every for name, span in each.ranges[key].items()} for key in sweep.intervals
        },
        data_folders=tuple(folder for each in every for folder in each.data_folders),
    )
