"""The public functions that open a study's results and return its tables as DataFrames.

A dataset that is passed to them may have been selected from, masked, joined with others or saved.
"""

import logging
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from drapsweep.pipeline.analysis import best_parameters, describe, missing
from drapsweep.pipeline.analysis.contenders import tuned_winners
from drapsweep.pipeline.analysis.crossings import crossing_table, numeric_axes
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets, compares_only_sets, diversity_set_axes
from drapsweep.pipeline.analysis.error_budget import ErrorBudget
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.selection import find_axis
from drapsweep.pipeline.analysis.variance_shares import compute_variance_shares
from drapsweep.pipeline.analysis.zernike_estimates import ZernikeEstimates
from drapsweep.pipeline.config.parse.coercion import coerce
from drapsweep.pipeline.config.parse.python_arguments import StrPath
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.stats.variance import MIN_TRIALS
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.units import PHASE_UNITS, RADIANS, unit_in
from drapsweep.solver.errors import InputError, check_choice

log = logging.getLogger(__name__)

_DEFAULT_METRIC = ReportOptions.metric


def open_study(folder: StrPath) -> xr.Dataset:
    """Return a study's results as a dataset, whether or not the study has finished.

    The histories and the kept fields of a large study are read only when they are used.

    Args:
        folder: the study's folder, or its store under any name, or a zip of either, or a dataset that xarray has saved.

    Raises:
        InputError: if a chunk of the store is missing or damaged. For a variable that is read later, it is raised then.
    """
    return open_dataset(expand_user(folder))


def _parse_threshold(threshold: float | str) -> float:
    return cast(float, coerce("threshold", threshold, float) if isinstance(threshold, str) else threshold)


def _load_sample(results: xr.Dataset | StrPath, metric: str, unit: str | None = None) -> Sample:
    """Return one metric of the results as a sample, and warn of any runs that the verdicts cannot use."""
    if isinstance(results, xr.DataArray):
        raise InputError(f"{results.name} is only one variable: give the dataset, and name the metric with metric=.")
    if not isinstance(results, xr.Dataset):
        results = open_dataset(expand_user(results), load=False)
    check_choice("unit", unit or RADIANS, PHASE_UNITS)
    sample = Sample.from_runs(Runs(results, unit or RADIANS), metric)
    for sentence in missing.verdict_warnings(sample.runs, metric):
        log.warning(sentence)
    return sample


def _resolve_parameters(sample: Sample, requested: Sequence[str] | str | None) -> list[str]:
    """Return the keys that the argument `parameters` of `each_at_its_best` stands for."""
    if requested is None and keys.RELAXATION in sample.runs.sweep.axes:
        return [keys.RELAXATION]
    if requested in (None, "all"):
        return sample.runs.tunable_parameters
    if isinstance(requested, str):
        requested = [requested]
    parameters = [keys.canonical_key(name) for name in requested or ()]
    for key in parameters:
        check_choice("parameters", key, sample.runs.tunable_parameters)
    return parameters


def summarize(
    results: xr.Dataset | StrPath,
    metric: str = _DEFAULT_METRIC,
    threshold: float | str = ReportOptions.threshold,
    *,
    unit: str | None = None,
) -> pd.DataFrame:
    """Return a row of statistics for each method and condition.

    The `verdict` is "best", "tied" or "trade-off". It is empty for a beaten method, or if the runs allow no verdict.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
        threshold: a run counts as a success if its metric is better than this value. A phase is in radians, unless it
            is text with a unit, such as "10nm".
        unit: the unit of the phases in the result: "rad", "nm" or "waves". The default is that of the threshold.
    """
    given = _parse_threshold(threshold)
    sample = _load_sample(results, metric, unit or unit_in(given))
    return describe.full_summary(
        sample, sample.convert_threshold(None if threshold is ReportOptions.threshold else given)
    )


def compare(results: xr.Dataset | StrPath, metric: str = _DEFAULT_METRIC, between: str | None = None) -> pd.DataFrame:
    """Return a row for each pair of methods in each condition, compared on the stacks that both have tried.

    After `tune.separately=true`, the methods are the algorithms' winners, and the stacks are the fresh ones.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
        between: "methods" for pairs of methods, or "diversity" for pairs of diversity sets under each method. The
            default is "diversity" for a study of one method and several sets, and "methods" otherwise.
    """
    sample = _load_sample(results, metric)
    if between is None:
        between = "diversity" if compares_only_sets(sample) else "methods"
    check_choice("between", between, ("methods", "diversity"))
    if between == "methods":
        winners = tuned_winners(sample)
        return winners.pair_table() if winners else method_pairs(sample)
    if not diversity_set_axes(sample.runs.sweep):
        raise InputError("between=diversity needs several diversity sets: sweep some, as in diversity=three,five.")
    return DiversitySets(sample).pair_table()


def _best_values(sample: Sample) -> pd.DataFrame:
    parameters = sample.runs.tunable_parameters
    if not parameters:
        raise InputError(
            "The study has one value of each algorithm's parameters: sweep one, as in 'relaxation=range(0.1,1,0.1)'."
        )
    optima = best_parameters.ParameterOptima(sample, parameters)
    tables = [optima.table(key).assign(parameter=key) for key in parameters]
    return pd.concat(tables, ignore_index=True)


def best_values(results: xr.Dataset | StrPath, metric: str = _DEFAULT_METRIC) -> pd.DataFrame:
    """Return the leading values of each algorithm's swept numeric parameters in each condition.

    An algorithm's parameters are chosen together, and there is a row for each `parameter`. The leading value is the one
    to take if one must be taken. It is shown to be the best only where the `verdict` is "best". `tied_low` and
    `tied_high` give the range of the values that may be the best.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
    """
    return _best_values(_load_sample(results, metric))


def best_relaxations(results: xr.Dataset | StrPath, metric: str = _DEFAULT_METRIC) -> pd.DataFrame:
    """Return the leading relaxation, and the range of those that may be the best, at each value of every other key.

    If the study sweeps other parameters but not the relaxation, the result is that of `best_values`.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
    """
    sample = _load_sample(results, metric)
    if keys.RELAXATION not in sample.runs.sweep.axes:
        return _best_values(sample)
    return best_parameters.ParameterOptima(sample, [keys.RELAXATION]).table(keys.RELAXATION)


def each_at_its_best(
    results: xr.Dataset | StrPath, metric: str = _DEFAULT_METRIC, parameters: Sequence[str] | str | None = None
) -> pd.DataFrame:
    """Return statistics of the odd trials, with each algorithm at the parameter values that led on the even trials.

    After `tune.separately=true`, they are those of the fresh trials, with each algorithm at its winner.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
        parameters: the keys whose values are chosen, or "all" for every swept numeric parameter of an algorithm. The
            default is the relaxation if it is swept, and "all" otherwise.
    """
    sample = _load_sample(results, metric)
    if parameters is None and (winners := tuned_winners(sample)):
        return describe.winners_summary(winners)
    return describe.summary(best_parameters.held_out_sample(sample, _resolve_parameters(sample, parameters)))


def zernike_performance(results: xr.Dataset | StrPath, *, pooled: bool = False) -> pd.DataFrame:
    """Return the bias, the empirical and model standard errors, and the coverage of the Zernike coefficients.

    There is a row for each method, condition and term. Each measure has its Monte Carlo standard error in a column that
    ends in `_mcse`. The model standard error and the coverage need `refine=true`.

    Args:
        results: a dataset, or anything that `open_study` takes.
        pooled: whether to pool all the terms into one row, which gives the largest bias of any term.
    """
    estimates = ZernikeEstimates(_load_sample(results, _DEFAULT_METRIC))
    return estimates.pooled_table() if pooled else estimates.term_table()


def success_crossings(
    results: xr.Dataset | StrPath,
    key: str,
    metric: str = _DEFAULT_METRIC,
    threshold: float | str = ReportOptions.threshold,
) -> pd.DataFrame:
    """Return the values of a swept numeric `key` at which the success rate crosses 50%, with 95% intervals.

    There is a row for each crossing, at each value of every other key. A curve that stays above or below 50% has no
    row. A warning counts such curves, and the result's `.attrs["left_out"]` lists them.

    Args:
        results: a dataset, or anything that `open_study` takes.
        key: the swept key, such as "wavefront.rms".
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
        threshold: a run counts as a success if its metric is better than this value, which may have a unit as in
            `summarize`.
    """
    given = _parse_threshold(threshold)
    sample = _load_sample(results, metric, unit_in(given))
    axis = find_axis(sample.runs.sweep, keys.canonical_key(key)) or key
    numeric_keys = numeric_axes(sample.runs.sweep)
    if axis not in numeric_keys:
        raise InputError(
            f"key={key} is not swept over numbers in this study: choose a key that is "
            f"({', '.join(numeric_keys) or 'there is none'})."
        )
    table = crossing_table(sample, axis, sample.convert_threshold(given)).drop(columns=["first", "last"])
    crosses = np.isfinite(table["crossing"].astype(float))
    crossing_rows = table[crosses].reset_index(drop=True)
    crossing_rows.attrs["left_out"] = table[~crosses].to_dict("records")
    if not crosses.all():
        curves = format_count(int((~crosses).sum()), "curve")
        log.warning(f'The success rate stays on one side of 50% for {curves}, listed in .attrs["left_out"].')
    return crossing_rows


def error_budget(
    results: xr.Dataset | StrPath, metric: str = "wavefront_error", *, unit: str = RADIANS
) -> pd.DataFrame:
    """Return the error budget of a study with `one_at_a_time`, as error_budget.csv has it.

    Each method and condition has a row for its baseline, for each `term`, for their root sum of squares and for all the
    terms together. `error` is the RMS of the metric over the trials. `added` is the root of what the row adds to the
    baseline's mean square, and is negative if the row lowers it. Both have 95% intervals.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: an error, which is 0 at best.
        unit: the unit of a metric that is a phase: "rad", "nm" or "waves".
    """
    budget = ErrorBudget.from_runs(_load_sample(results, metric, unit).runs, metric)
    if budget is None:
        raise InputError(
            "An error budget needs a baseline, each term alone and all the terms together, on at least two trials. Run "
            "a study with one_at_a_time=[KEY,KEY], and keep all its points."
        )
    if budget.metric != metric:
        raise InputError(f"metric={metric} is not an error that adds in squares: give one such as wavefront_error.")
    return budget.to_frame()


def variance_shares(results: xr.Dataset | StrPath, metric: str = _DEFAULT_METRIC) -> pd.DataFrame:
    """Return the `share` of the metric's variance that each swept key and pair of keys explains.

    The variance is that of the metric's logarithm if every value is positive. In a study with `sample`, each sampled
    key has its own row. If the grid has gaps, some swept values are dropped to make it full, and the result's
    `.attrs["left_out"]` lists them.

    Args:
        results: a dataset, or anything that `open_study` takes.
        metric: the variable to compare on. It may be any for which lower or higher is better, including your own.
    """
    sample = _load_sample(results, metric)
    sweep = sample.runs.sweep
    # A key is in both `intervals` and a template if some choices, such as algorithms, do not share its interval.
    if sweep.is_searched or any(sweep.intervals.keys() & each.keys() for each in sweep.templates):
        raise InputError(
            "Variance shares need evenly spread points that all the methods have in common. A search has no such "
            "points. Nor has a study with an interval for only one choice, or a store with several sets of points. "
            "To get them, run with sample=200 in a new folder."
        )
    result = compute_variance_shares(sample)
    if result is None:
        raise InputError(
            f"Variance shares need a swept key, {MIN_TRIALS} trials at each of its values, and a {metric} that "
            "varies: sweep a key, or raise trials."
        )
    result.frame.attrs["left_out"] = result.left_out
    return result.frame
