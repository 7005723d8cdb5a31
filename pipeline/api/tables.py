"""A study's results, and its tables as DataFrames.

A dataset may have been selected from, masked, joined with others or saved.
"""

import logging
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis import best, describe, missing
from drapsweep.pipeline.analysis.crossings import crossing_table, numeric_axes
from drapsweep.pipeline.analysis.estimates import Estimates
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.selection import axis_named
from drapsweep.pipeline.analysis.sets import DiversitySets, pairs_are_of_sets, set_axes
from drapsweep.pipeline.analysis.shares import shares_of
from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.config.parse.mappings import Folder
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.stats.variance import FEWEST_TRIALS
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError, check_choice

log = logging.getLogger(__name__)

_METRIC = ReportOptions.metric


def open_study(folder: Folder) -> xr.Dataset:
    """A study's results, finished or not. A large study's histories are read only when used.

    Args:
        folder: the study's; or its store, under any name; or a zip of either; or a dataset that xarray has saved.

    Raises:
        InputError: if a chunk is missing or damaged, also from a variable that is read later.
    """
    return open_dataset(expand_user(folder))


def _sample(results: xr.Dataset | Folder, metric: str) -> Sample:
    if isinstance(results, xr.DataArray):
        raise InputError(f"{results.name} is only one variable: give the dataset, and name the metric with metric=.")
    if not isinstance(results, xr.Dataset):
        results = open_dataset(expand_user(results), load=False)
    sample = Sample.of(Runs(results), metric)
    for sentence in missing.in_verdicts(sample.runs, metric):
        log.warning(sentence)
    return sample


def _parameters(sample: Sample, named: Sequence[str] | str | None) -> list[str]:
    if named is None and keys.RELAXATION in sample.runs.sweep.axes:
        return [keys.RELAXATION]
    if named in (None, "all"):
        return sample.runs.parameters
    if isinstance(named, str):
        named = [named]
    found = [keys.canonical(name) for name in named or ()]
    for key in found:
        check_choice("parameters", key, sample.runs.parameters)
    return found


def summarize(
    results: xr.Dataset | Folder, metric: str = _METRIC, threshold: float = ReportOptions.threshold
) -> pd.DataFrame:
    """A row of statistics for each method and condition, with its `verdict`.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
        threshold: a run whose metric is better than this is a success.
    """
    return describe.full_summary(_sample(results, metric), threshold)


def compare(results: xr.Dataset | Folder, metric: str = _METRIC, between: str | None = None) -> pd.DataFrame:
    """A row for each pair of methods in each condition, compared on the stacks that both have tried.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
        between: "methods"; or "diversity", for the pairs of diversity sets under each method, which is the default for
            a study of one method.
    """
    sample = _sample(results, metric)
    if between is None:
        between = "diversity" if pairs_are_of_sets(sample) else "methods"
    check_choice("between", between, ("methods", "diversity"))
    if between == "methods":
        return method_pairs(sample)
    if not set_axes(sample.runs.sweep):
        raise InputError("between=diversity needs several diversity sets: sweep some, as in diversity=three,five.")
    return DiversitySets(sample).pair_table()


def _best_values(sample: Sample) -> pd.DataFrame:
    parameters = sample.runs.parameters
    if not parameters:
        raise InputError(
            "The study has one value of each algorithm's parameters: sweep one, as in 'relaxation=range(0.1,1,0.1)'."
        )
    optima = best.Optima(sample, parameters)
    tables = [optima.table(key).assign(parameter=key) for key in parameters]
    return pd.concat(tables, ignore_index=True)


def best_values(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """The leading values of each algorithm's swept numeric parameters, chosen together, in each condition.

    There is a row for each `parameter`. Its value is shown to be the best only where the `verdict` says so;
    `tied_low` and `tied_high` span those that may be.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
    """
    return _best_values(_sample(results, metric))


def best_relaxations(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """The leading relaxation and the range of those that may be the best, at each value of every other key.

    For a study that sweeps other parameters and not the relaxation, it is `best_values`.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
    """
    sample = _sample(results, metric)
    if keys.RELAXATION not in sample.runs.sweep.axes:
        return _best_values(sample)
    return best.Optima(sample, [keys.RELAXATION]).table(keys.RELAXATION)


def each_at_its_best(
    results: xr.Dataset | Folder, metric: str = _METRIC, parameters: Sequence[str] | str | None = None
) -> pd.DataFrame:
    """Statistics on the odd trials, with each algorithm at the values that led on the even ones.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
        parameters: the keys to choose, or "all" for every swept numeric parameter of an algorithm. By default it is
            the relaxation, and "all" if that is not swept.
    """
    sample = _sample(results, metric)
    return describe.summary(best.held_out(sample, _parameters(sample, parameters)))


def zernike_performance(results: xr.Dataset | Folder, *, pooled: bool = False) -> pd.DataFrame:
    """Bias, empirical and model standard error, and coverage of the coefficients, each with its `_mcse`.

    There is a row for each method, condition and term. The model standard error and the coverage need `refine=true`.

    Args:
        results: a dataset, or whatever `open_study` takes.
        pooled: whether to give one row for all terms, with the largest bias.
    """
    estimates = Estimates(_sample(results, _METRIC))
    return estimates.pooled() if pooled else estimates.by_term()


def success_crossings(
    results: xr.Dataset | Folder, key: str, metric: str = _METRIC, threshold: float = ReportOptions.threshold
) -> pd.DataFrame:
    """The values of a swept numeric `key` at which the success rate crosses 50%, with 95% intervals.

    There is a row for each crossing, at each value of every other key. A curve that stays above 50% or below it has
    no row: a warning counts such curves, and `.attrs["left_out"]` lists them.

    Args:
        results: a dataset, or whatever `open_study` takes.
        key: the swept key, such as "wavefront.rms".
        metric: what is compared: any variable that has a better side, yours included.
        threshold: a run whose metric is better than this is a success.
    """
    sample = _sample(results, metric)
    axis = axis_named(sample.runs.sweep, keys.canonical(key)) or key
    scales = numeric_axes(sample.runs.sweep)
    if axis not in scales:
        raise InputError(
            f"key={key} is not swept over numbers here: take one that is ({', '.join(scales) or 'there is none'})."
        )
    sample.check_threshold(threshold)
    table = crossing_table(sample, axis, threshold).drop(columns=["first", "last"])
    crosses = np.isfinite(table["crossing"].astype(float))
    found = table[crosses].reset_index(drop=True)
    found.attrs["left_out"] = table[~crosses].to_dict("records")
    if not crosses.all():
        curves = counted(int((~crosses).sum()), "curve")
        log.warning(f'Success stays on one side of 50% for {curves}, which .attrs["left_out"] lists.')
    return found


def variance_shares(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """The `share` of the variance of the metric's logarithm that each swept key explains, and each pair of keys.

    Each key of a `sample` has its own row. Where the grid has gaps, `.attrs["left_out"]` lists the values that were
    given up to make it full.

    Args:
        results: a dataset, or whatever `open_study` takes.
        metric: what is compared: any variable that has a better side, yours included.
    """
    sample = _sample(results, metric)
    sweep = sample.runs.sweep
    if sweep.is_searched or any(sweep.intervals.keys() & each.keys() for each in sweep.templates):
        raise InputError(
            "The shares need evenly spread points that all the methods share. A search lacks those, and so do an "
            "interval for one choice and a store with several sets of points: run with sample=200 in a new folder."
        )
    found = shares_of(sample)
    if found is None:
        raise InputError(
            f"The shares need a swept key, {FEWEST_TRIALS} trials at each of its values, and a {metric} that varies: "
            "sweep one, or raise trials."
        )
    found.frame.attrs["left_out"] = found.left_out
    return found.frame
