"""The summary of a metric: a DataFrame with the statistics of each method under each condition.

A *method* is an algorithm with its parameters, and a *condition* is the optics and the noise. A run is a *success* if
it ends better than the threshold. docs/reference/tables.md describes the columns.
"""

from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs, histories, score_checks, stop_reasons
from drapsweep.pipeline.analysis.contenders import Contenders, find_contenders
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.pipeline.study.units import RADIANS
from drapsweep.pipeline.study.variables import BOUNDS
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.options import MISFIT_LIMIT

_QUANTILES = {"q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9}
MIN_MEANINGFUL_BOUND = 1e-12  # a smaller Cramér–Rao bound is only rounding error, as it is without noise


def root_mean_square(values: RealArray) -> RealArray:
    return np.sqrt(descriptive.mean(values**2))


def is_noiseless(condition: ConditionSpec) -> bool:
    noise = condition.noise
    return noise.function == "NoNoise" or noise.parameters.get("snr_db") == noise.parameters.get("photons") == np.inf


def _lacks_standard_errors(runs: Runs) -> RealArray:
    """Return 1 for each run that has no standard errors, and 0 for the others, as methods × conditions × trials."""
    lacks = np.zeros(runs.stored_shape, np.float32)
    for region, (errors,) in runs.read_chunks("zernike_error"):
        lacks[region] = np.isnan(errors[..., 1:]).all(axis=-1)
    return runs.arrange(lacks)


def _theory_columns(sample: Sample) -> dict[str, Any]:
    """Return the columns that compare the runs with theory, as far as the dataset has the variables for them.

    They cover the Cramér–Rao bound, the fits that cannot be trusted, and the local rate of convergence.
    """
    runs = sample.runs
    columns = {}
    if (bound := BOUNDS.get(sample.metric)) and bound in runs.dataset:
        bounds = sample.read(bound)
        # Only some runs may have a bound. The ratio must use the errors of those same runs.
        errors = np.where(np.isnan(bounds), np.nan, sample.values)
        columns["bound"] = root_mean_square(bounds)
        meaningful = np.where(columns["bound"] > MIN_MEANINGFUL_BOUND, columns["bound"], 0)
        columns["bound_ratio"] = descriptive.ratio(root_mean_square(errors), meaningful)
    if runs.unit != RADIANS and sample.metric == "phase_error" and "wavefront_bound" in runs.dataset:
        columns["wavefront_bound"] = root_mean_square(sample.read("wavefront_bound"))
    if "misfit" in runs.dataset:
        misfit = sample.take(runs.read_arranged("misfit"))
        columns["flagged"] = np.where(descriptive.count(misfit), (misfit > MISFIT_LIMIT).sum(axis=2), np.nan)
        if "zernike_error" in runs.dataset and not runs.sweep.has_only_plain_algorithms:
            counts = ((sample.take(_lacks_standard_errors(runs)) == 1) & ~np.isnan(misfit)).sum(axis=2)
            if counts.any():
                columns["no_standard_errors"] = np.where(descriptive.count(misfit), counts, np.nan)
    if "spectral_gap" in runs.dataset:
        for name in ("spectral_gap", "predicted_relaxation", "predicted_rate"):
            columns[name] = descriptive.mean(sample.take(runs.read_arranged(name)))
        noiseless = runs.map_conditions(is_noiseless)
        if noiseless.any():
            rates = descriptive.mean(sample.take(histories.observed_rate(runs)))
            columns["observed_rate"] = np.where(noiseless, rates, np.nan)
    return columns


def summary(
    sample: Sample,
    threshold: float | None = None,
    middle_columns: dict[str, Any] | None = None,
    late_columns: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """Return a row of statistics for each method under each condition.

    Failed runs are left out of the means and quantiles, but count against the success rate and in the verdict.
    `middle_columns` are inserted after the success rate, and `late_columns` after the costs. The verdicts are
    those of `find_contenders`, so after `tune` they do not use all the runs that the other columns cover.
    """
    contenders = find_contenders(sample)
    verdicts = contenders.to_cells(contenders.comparison.verdicts, "")
    values = sample.values
    n = descriptive.count(values)
    failed = sample.failed.sum(axis=2)
    threshold = sample.convert_threshold(None) if threshold is None else threshold
    successes = sample.successes(threshold)
    median, *quantiles = descriptive.quantiles(values, [0.5, *_QUANTILES.values()])
    median_low, median_high = descriptive.median_interval(values, sample.runs.has_stopping_rule)
    success_low, success_high = descriptive.wilson_interval(successes, n + failed, sample.runs.has_stopping_rule)
    return sample.to_frame(
        {
            "n": n,
            "failed": failed,
            "mean": descriptive.mean(values),
            "mcse": descriptive.standard_error(values),
            "median": median,
            "median_low": median_low,
            "median_high": median_high,
            **dict(zip(_QUANTILES, quantiles, strict=True)),
            "worst": sample.sign * np.fmax.reduce(sample.losses, axis=2),
            "threshold": threshold,
            "success": descriptive.ratio(successes, n + failed),
            "success_low": success_low,
            "success_high": success_high,
            **(middle_columns or {}),
            "seconds": descriptive.mean(sample.take(sample.runs.read_arranged("seconds"))),
            "verdict": verdicts,
            **_theory_columns(sample),
            "far_off": sample.comparison.far_off.sum(axis=2),
            "far_off_limit": sample.sign * sample.comparison.far_off_limit,
            **score_checks.summary_columns(sample),
            **costs.summary_columns(sample),
            **(late_columns or {}),
            **stop_reasons.summary_columns(sample, verdicts),
            **({"missing": sample.has_no_value.sum(axis=2)} if sample.incomplete.any() else {}),
            **({} if sample.runs.unit == RADIANS else {"phase_unit": sample.runs.unit}),
        }
    )


def winners_summary(winners: Contenders) -> pd.DataFrame:
    """Return the `summary` of the algorithms' winners on the fresh trials."""
    comparison = winners.comparison
    limits = np.broadcast_to(winners.sample.sign * comparison.far_off_limit, comparison.verdicts.shape)
    # Winners with different diversity sets are in different columns of the sample, but share one limit.
    columns = {"far_off": comparison.far_off.sum(axis=2), "far_off_limit": limits}
    rows = winners.sample.rows
    return summary(winners.sample).assign(**{name: winners.to_cells(each, 0)[rows] for name, each in columns.items()})


def _iterations_to_success(sample: Sample, threshold: float) -> RealArray:
    """Return the iteration at which each run first passed the threshold, or +∞ if it never did or failed.

    The refinement comes after the history, so a run can succeed although its history never passed the threshold. Such a
    run gets its last iteration, counting the polish.
    """
    runs = sample.runs
    reached = sample.take(histories.iterations_to_threshold(runs, sample.metric, threshold))
    last = runs.read_arranged("iterations_used") + runs.map_methods(lambda method: method.polish)[..., None]
    by_refinement = np.isinf(reached) & sample.succeeded(threshold)
    reached = np.where(by_refinement, sample.take(last), reached)
    has_histories = descriptive.count(reached) > 0
    reached[sample.failed & has_histories[..., None]] = np.inf
    return reached


def full_summary(sample: Sample, threshold: float) -> pd.DataFrame:
    """Return the `summary`, with the further columns for which every run's history must be read.

    The threshold is in the unit of the sample's values: see `Sample.convert_threshold`.
    """
    each_run = {}
    if costs.records_cost_history(sample.runs, sample.metric):
        each_run["iterations_to_threshold"] = _iterations_to_success(sample, threshold)
    each_run["stability"] = sample.take(histories.stability(sample.runs))
    medians = {name: descriptive.median(each) for name, each in each_run.items()}
    return summary(sample, threshold, medians, costs.expected_cost(sample, threshold))
