"""Runs that xarray has joined or masked, laid out as the store of one study would hold them.

Each run goes where its own settings say.
"""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis.pooling import SEED, DatasetRuns, axis_keys, check_code, check_once, combined
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.store.dataset import coordinate_variables
from drapsweep.pipeline.store.formats import AS_OLD_AS_THE_COSTS, stored_choice, sweep_attributes, with_later_keys
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE, CubeLayout
from drapsweep.pipeline.study.settings import Reason
from drapsweep.pipeline.study.sweep import ABSENT, Sweep, with_swept_parameters
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.values import Value, coordinate, distinct, format_value, hashable, is_number, ordered
from drapsweep.pipeline.study.variables import ITERATION, SOLVED, Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError


def _has_all(dataset: xr.Dataset, name: str, labels: list[int]) -> bool:
    if name not in dataset.indexes:
        return False
    held = dataset.indexes[name]
    return held.is_unique and set(labels) <= set(held)


def with_whole_dimensions(dataset: xr.Dataset, sweep: Sweep) -> xr.Dataset:
    """Put each trailing dimension in order. If part of one is gone, drop its variables, so that they read as blank."""
    variables = sweep.variables
    for dimension in variables.dimensions:
        name = dimension.name
        labels = list(dimension.labels(sweep))
        along = [each for each in variables.names if dimension in variables[each].dims]
        if not _has_all(dataset, name, labels) or (dimension is ITERATION and "iterations_used" not in dataset):
            dataset = dataset.drop_vars(along, errors="ignore")
        elif dataset[name].values.tolist()[: len(labels)] != labels:
            dataset = dataset.sortby(name)
    return dataset


log = logging.getLogger(__name__)

_ROOM = 16  # runs that fill less of their grid than one part in so many are laid out as points


class _Axis(NamedTuple):
    values: list[Value]
    places: Array  # of each run, among those


def _mislabelled(key: str, label: Value, own: Value) -> InputError:
    return InputError(
        f"The dataset labels a run {key}={format_value(label)}, but it ran with {key}={format_value(own)}. Keep each "
        f"study's own labels, and give one that did not sweep {key} its label before a join: "
        f".expand_dims({keys.dimension(key)}=[{coordinate([own])[0]!r}])."
    )


def _value_under(label: Value, key: str, own: Value, is_spread: bool) -> Value:
    """A run that does not depend on the key stays at the number that it is labelled with."""
    if own is ABSENT:
        return label if is_number(label) and not pd.isna(label) else ABSENT
    if pd.isna(label) or label in (own, format_value(own)):
        return own
    if is_spread and keys.is_algorithm_parameter(key):  # an algorithm at its own default, beside others' sweep
        return own
    raise _mislabelled(key, label, own)


def _axis(runs: DatasetRuns, key: str) -> _Axis:
    name = keys.dimension(key)
    labels = runs.values(name) if name in runs.dataset.coords else np.full(len(runs.kind), np.nan)
    pairs, firsts = combined(runs.kind, labels)
    is_spread = np.bincount(runs.kind[firsts]) > 1  # over several labels, as xarray does with what lacks a dimension
    each_pair = zip(labels[firsts].tolist(), runs.kind[firsts], strict=True)
    found = [_value_under(label, key, runs.kinds[kind].get(key), is_spread[kind]) for label, kind in each_pair]
    in_order = np.argsort(runs.places(name)[firsts], kind="stable") if name in runs.sizes else range(len(found))
    values = ordered(distinct([found[pair] for pair in in_order if found[pair] is not ABSENT]))
    places = {hashable(value): place for place, value in enumerate(values)}
    return _Axis(values, np.array([places.get(hashable(value), 0) for value in found])[pairs])


def _flat_sweep(runs: DatasetRuns, axes: dict[str, _Axis], trials: Array) -> tuple[Sweep, Array]:
    """Return a sweep with a point for each combination of values that the runs have, and the point of each run."""
    along_point = [runs.places(each) for each in runs.dimensions_of(keys.POINT)]
    columns = [np.zeros(len(runs.kind), int), *(axis.places for axis in axes.values())]
    order = np.lexsort((*columns[::-1], *along_point))
    points, firsts = combined(*(column[order] for column in columns))
    fixed: dict[str, Value] = {group: choice.name for group, choice in runs.kinds[0].choices.items()}
    fixed |= {key: value for kind in reversed(runs.kinds) for key, value in kind.options.items()}
    fixed |= {key: key in runs.dataset for key in keys.SWITCHES}
    fixed["bound_only"] = all(kind.get("bound_only") for kind in runs.kinds)
    named = {group: {kind.choices[group].name: kind.choices[group] for kind in runs.kinds} for group in keys.GROUPS}
    sweep = Sweep(
        {key: [axis.values[place] for place in axis.places[order[firsts]]] for key, axis in axes.items()},
        tuple(axes),
        fixed={key: value for key, value in fixed.items() if key not in axes},
        choices={
            group: {
                name: with_swept_parameters(group, stored_choice(group, each), axes) for name, each in choices.items()
            }
            for group, choices in named.items()
        },
        trials=len(trials),
        first_trial=int(trials.min()),
        fingerprints={name: source for kind in runs.kinds for name, source in kind.sources.items()},
        metrics={name: metric for kind in runs.kinds for name, metric in kind.metrics.items()},
    )
    return with_later_keys(sweep), points[np.argsort(order)]


def _laid_out(flat: Sweep, runs: DatasetRuns, axes: dict[str, _Axis]) -> Sweep:
    """Return the runs' cells with the dimensions that the dataset suggests, and with the intervals that all share."""
    along = runs.dimensions_of(keys.POINT)
    together = [key for key in flat.axes if along and runs.dimensions_of(keys.dimension(key)) == along]
    sweep = union({"The dataset has": flat}, room=_ROOM, together=together)
    in_order = {key: axis.values for key, axis in axes.items() if key not in sweep.zipped}
    sweep = dataclasses.replace(sweep, axes=sweep.axes | in_order)
    intervals = runs.kinds[0].design.intervals
    if not (intervals and intervals.keys() <= set(sweep.zipped)):
        return sweep
    if any(kind.design.intervals != intervals for kind in runs.kinds):
        return sweep
    sample = sweep.size(sweep.zipped) if all(kind.design.is_sampled for kind in runs.kinds) else 0
    spans = {key: intervals[key] for key in sweep.zipped if key in intervals}
    return dataclasses.replace(sweep, intervals=spans, sample=sample)


def _stacks(runs: DatasetRuns, axes: dict[str, _Axis]) -> tuple[Array, Array]:
    """Each run's place along the trials, and the trials' numbers. With several seeds, those may come again."""
    seeds = np.zeros(len(runs.kinds), int)
    if SEED not in axes:
        seeds, _ = pd.factorize(np.array([kind.get(SEED) for kind in runs.kinds], object))
    numbers, firsts = combined(seeds[runs.kind], runs.trial)
    order = np.lexsort((runs.trial[firsts], seeds[runs.kind[firsts]]))
    return np.argsort(order)[numbers], runs.trial[firsts[order]]


def _provenance(runs: DatasetRuns, layout: CubeLayout, cells: Array) -> Provenance:
    """If any part was raced or stopped itself, the statistics allow for that."""
    told = Provenance.of(runs.dataset.attrs)
    race = max((kind.design for kind in runs.kinds), key=lambda design: design.raced_trials)
    provenance = Provenance(
        label=told.label,
        folders=told.folders,
        metric=told.metric,
        raced_axes=race.raced_axes,
        raced_trials=race.raced_trials,
    )
    done = runs.status == Status.DONE
    if SOLVED in runs.dataset and (SOLVED in told.incomplete or any(kind.get("bound_only") for kind in runs.kinds)):
        provenance.incomplete.append(SOLVED)
        done &= ~np.isnan(runs.values(SOLVED))
    if AS_OLD_AS_THE_COSTS not in runs.dataset or np.isnan(runs.values(AS_OLD_AS_THE_COSTS)[done]).any():
        provenance.incomplete.append("transforms")
    rule = next((kind.design.stop for kind in runs.kinds if kind.design.stop), None)
    own = [kind.reason if kind.design.stop in (rule, None) else Reason.EARLIER_RULE for kind in runs.kinds]
    reasons = np.zeros(len(layout.table), int)
    np.maximum.at(reasons, cells, np.array(own)[runs.kind])
    provenance.set_reasons(rule, reasons, layout)
    return provenance


def _variables(runs: DatasetRuns, sweep: Sweep, source: Array) -> dict[str, xr.Variable]:
    """Return the dataset's variables in the store's shape. `source` has the run that goes to each place."""
    stored = sweep.variables
    whole = with_whole_dimensions(runs.dataset, sweep)
    blanks = {name: stored[name].blank for name in stored.names} | {"status": Status.SKIPPED, SETTINGS: "", TRIAL: 0}
    variables = {}
    for name, blank in blanks.items():
        trailing = stored[name].dimension_names if name in stored.names else ()
        if name not in whole or set(whole[name].dims) - set(runs.sizes) != set(trailing):
            continue
        values = runs.flat(whole[name].transpose(..., *trailing))[runs.index[source]]
        values = values[tuple(map(slice, (*source.shape, *(stored.sizes[each] for each in trailing))))]
        values[source == NOWHERE] = blank
        variables[name] = xr.Variable([*sweep.dimension_names, *trailing], values, whole[name].attrs)
    return variables


def _heading(runs: DatasetRuns) -> str:
    """Of the config, which could not say so."""
    seeds = ",".join(map(format_value, distinct([kind.get(SEED) for kind in runs.kinds])))
    return f"# The grid around runs that were joined or picked with xarray, from seed={seeds}\n"


def _warn_of_empty_labels(runs: DatasetRuns) -> None:
    """Name the values of swept keys at which a mask has left no run, since no table will have a row for them."""
    for name, size in runs.sizes.items():
        empty = np.setdiff1d(np.arange(size), runs.places(name))
        if empty.size and name not in runs.dimensions_of("trial"):
            labels = listed([f"{name}={format_value(each)}" for each in runs.dataset[name].values[empty].tolist()])
            log.warning(f"The dataset has no run left at {labels}, so the tables and the verdicts leave that out.")


def as_stored(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """Return a dataset's runs in the shape of a store, with their sweep. It raises InputError if they are no study."""
    runs = DatasetRuns(dataset)
    _warn_of_empty_labels(runs)
    check_code(runs)
    axes = {key: _axis(runs, key) for key in axis_keys(runs)}
    stacks, trials = _stacks(runs, axes)
    flat, points = _flat_sweep(runs, axes, trials)
    sweep = _laid_out(flat, runs, axes)
    cells = flat.cells.positions(sweep.cells)[flat.layout.cell[points]]
    check_once(runs, cells * len(trials) + stacks)

    source = np.full((len(sweep.cells), len(trials)), NOWHERE)
    for chosen in (runs.status == Status.SKIPPED, runs.status == Status.PENDING, is_finished(runs.status)):
        source[cells[chosen], stacks[chosen]] = np.flatnonzero(chosen)
    source = sweep.layout.spread(source, NOWHERE).reshape(*sweep.shape, len(trials))
    labels = coordinate_variables(sweep)
    labels["trial"] = labels["trial"].copy(data=trials)
    attributes = _provenance(runs, sweep.layout, cells).as_attributes() | sweep_attributes(sweep)
    attributes["config"] = _heading(runs) + attributes["config"]
    return xr.Dataset(_variables(runs, sweep, source), labels, attributes), sweep
