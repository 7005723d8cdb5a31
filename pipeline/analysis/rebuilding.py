"""Loose runs, laid out as the store of one study would hold them. Each goes where its own settings say."""

import dataclasses
import logging
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis.loose import DatasetRuns, combined
from drapsweep.pipeline.analysis.pooling import SEED, axis_keys, check_code, check_once
from drapsweep.pipeline.analysis.tails import with_whole_tails
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.store.attributes import Provenance, sweep_attributes
from drapsweep.pipeline.store.dataset import coordinate_variables
from drapsweep.pipeline.store.results import is_finished
from drapsweep.pipeline.store.run_settings import SETTINGS, TRIAL
from drapsweep.pipeline.study import keys, sweep_json
from drapsweep.pipeline.study.cells import NOWHERE, Cells
from drapsweep.pipeline.study.settings import Choice, Reason
from drapsweep.pipeline.study.sweep import ABSENT, Sweep, coordinate, ordered
from drapsweep.pipeline.study.values import Value, distinct, format_value, hashable, is_number
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_AS_OLD_AS_THE_COSTS = "fit_failed"  # a run that lacks it was done before transforms were counted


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


def _zipped(runs: DatasetRuns, axes: dict[str, _Axis]) -> dict[str, _Axis]:
    """The axes along `point`, each with a value for each distinct point."""
    along = runs.dimensions_of(keys.POINT)
    together = {key: axis for key, axis in axes.items() if along and runs.dimensions_of(keys.dimension(key)) == along}
    if not together:
        return {}
    order = np.argsort(runs.places(along[0]), kind="stable")
    points, firsts = combined(*(axis.places[order] for axis in together.values()))
    places = points[np.argsort(order)]
    return {
        key: _Axis([axis.values[place] for place in axis.places[order[firsts]]], places)
        for key, axis in together.items()
    }


def _choices(runs: DatasetRuns, group: str, axes: dict[str, _Axis]) -> dict[str, Choice]:
    choices = {}
    for choice in {kind.choices[group].name: kind.choices[group] for kind in runs.kinds}.values():
        swept = {name: None for name in choice.parameters if keys.parameter_key(group, name) in axes}
        choices[choice.name] = choice.with_values(swept)
    return choices


def _sweep(runs: DatasetRuns, axes: dict[str, _Axis], zipped: tuple[str, ...], trials: Array) -> Sweep:
    first = runs.kinds[0]
    fixed: dict[str, Value] = {group: choice.name for group, choice in first.choices.items()}
    fixed |= {key: value for kind in reversed(runs.kinds) for key, value in kind.options.items()}
    fixed |= {key: key in runs.dataset for key in keys.SWITCHES}
    sweep = Sweep(
        fixed={key: value for key, value in fixed.items() if key not in axes},
        axes={key: axis.values for key, axis in axes.items()},
        choices={group: _choices(runs, group, axes) for group in keys.GROUPS},
        own_values={},
        fingerprints={name: source for kind in runs.kinds for name, source in kind.sources.items()},
        trials=len(trials),
        first_trial=int(trials.min()),
        zipped=zipped,
        metrics={name: metric for kind in runs.kinds for name, metric in kind.metrics.items()},
    )
    intervals = first.design.intervals
    if intervals.keys() <= set(zipped) and all(kind.design.intervals == intervals for kind in runs.kinds):
        is_sampled = all(kind.design.is_sampled for kind in runs.kinds)
        spans = {key: intervals[key] for key in zipped if key in intervals}
        sweep = dataclasses.replace(sweep, intervals=spans, is_sampled=is_sampled)
    return sweep_json.from_json(sweep_json.to_json(sweep))  # which gives the other keys their defaults


def _stacks(runs: DatasetRuns, axes: dict[str, _Axis]) -> tuple[Array, Array]:
    """Each run's place along the trials, and the trials' numbers. With several seeds, those may come again."""
    seeds = np.zeros(len(runs.kinds), int)
    if SEED not in axes:
        seeds, _ = pd.factorize(np.array([kind.get(SEED) for kind in runs.kinds], object))
    numbers, firsts = combined(seeds[runs.kind], runs.trial)
    order = np.lexsort((runs.trial[firsts], seeds[runs.kind[firsts]]))
    return np.argsort(order)[numbers], runs.trial[firsts[order]]


def _provenance(runs: DatasetRuns, cells: Cells, twins: Array) -> Provenance:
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
    if _AS_OLD_AS_THE_COSTS not in runs.dataset or np.isnan(runs.values(_AS_OLD_AS_THE_COSTS)[done]).any():
        provenance.incomplete = ["transforms"]
    rule = next((kind.design.stop for kind in runs.kinds if kind.design.stop), None)
    own = [kind.reason if kind.design.stop in (rule, None) else Reason.EARLIER_RULE for kind in runs.kinds]
    reasons = np.zeros(cells.count, int)
    np.maximum.at(reasons, twins, np.array(own)[runs.kind])
    provenance.set_reasons(rule, reasons[cells.twins])
    return provenance


def _variables(runs: DatasetRuns, sweep: Sweep, source: Array) -> dict[str, xr.Variable]:
    """`source` has, in the store's shape, the run that goes to each place."""
    layout = sweep.variables
    whole = with_whole_tails(runs.dataset, sweep)
    blanks = {name: layout[name].blank for name in layout.names} | {"status": Status.SKIPPED, SETTINGS: "", TRIAL: 0}
    variables = {}
    for name, blank in blanks.items():
        along = [layout[name].along] if name in layout.names and layout[name].along else []
        if name not in whole or set(whole[name].dims) - set(runs.sizes) != set(along):
            continue
        values = runs.flat(whole[name])[runs.index[source]]
        if along:
            values = values[..., : layout.tail(name)[0]]
        values[source == NOWHERE] = blank
        variables[name] = xr.Variable([*sweep.dimension_names, *along], values, whole[name].attrs)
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


def rebuilt(dataset: xr.Dataset) -> tuple[xr.Dataset, Sweep]:
    """It raises InputError if the runs cannot be one study."""
    runs = DatasetRuns(dataset)
    _warn_of_empty_labels(runs)
    check_code(runs)
    axes = {key: _axis(runs, key) for key in axis_keys(runs)}
    zipped = _zipped(runs, axes)
    axes |= zipped
    stacks, trials = _stacks(runs, axes)
    sweep = _sweep(runs, axes, tuple(zipped), trials)
    cells = Cells(sweep)
    places = [axes[each.keys[0]].places for each in sweep.dimensions]
    numbers = np.ravel_multi_index([np.zeros_like(stacks), *places], (1, *cells.shape))  # also if there is no axis
    twins = cells.twins[numbers]
    check_once(runs, twins * len(trials) + stacks)

    source = np.full((cells.count, len(trials)), NOWHERE)
    for chosen in (runs.status == Status.SKIPPED, runs.status == Status.PENDING, is_finished(runs.status)):
        source[twins[chosen], stacks[chosen]] = np.flatnonzero(chosen)
    source = source[cells.twins].reshape(*cells.shape, len(trials))
    labels = coordinate_variables(sweep)
    labels["trial"] = labels["trial"].copy(data=trials)
    attributes = _provenance(runs, cells, twins).as_attributes() | sweep_attributes(sweep)
    attributes["config"] = _heading(runs) + attributes["config"]
    return xr.Dataset(_variables(runs, sweep, source), labels, attributes), sweep
