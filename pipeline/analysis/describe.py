"""The statistics of each method under each condition."""

from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs, histories, scores, stops
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.options import MISFIT_LIMIT

_QUANTILES = {"q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9}
LEAST_BOUND = 1e-12  # without noise, the bound is only rounding


def root_mean_square(values: RealArray) -> RealArray:
    return np.sqrt(descriptive.mean(values**2))


def is_noiseless(condition: ConditionSpec) -> bool:
    noise = condition.noise
    return noise.function == "NoNoise" or noise.parameters.get("snr_db") == noise.parameters.get("photons") == np.inf


def _theory(sample: Sample) -> dict[str, Any]:
    runs = sample.runs
    columns = {}
    if "bound" in runs.dataset and sample.metric == "phase_error":
        bounds = sample.take(runs.array("bound"))
        errors = np.where(np.isnan(bounds), np.nan, sample.values)  # of the same runs, if only some have their bound
        columns["bound"] = root_mean_square(bounds)
        meaningful = np.where(columns["bound"] > LEAST_BOUND, columns["bound"], 0)
        columns["bound_ratio"] = descriptive.ratio(root_mean_square(errors), meaningful)
    if "misfit" in runs.dataset:
        misfit = sample.take(runs.array("misfit"))
        columns["flagged"] = np.where(descriptive.count(misfit), (misfit > MISFIT_LIMIT).sum(axis=2), np.nan)
    if "spectral_gap" in runs.dataset:
        for name in ("spectral_gap", "predicted_relaxation", "predicted_rate"):
            columns[name] = descriptive.mean(sample.take(runs.array(name)))
        noiseless = runs.of_each_condition(is_noiseless)
        if noiseless.any():
            rates = descriptive.mean(sample.take(histories.observed_rate(runs)))
            columns["observed_rate"] = np.where(noiseless, rates, np.nan)
    return columns


def summary(
    sample: Sample,
    threshold: float = ReportOptions.threshold,
    more: dict[str, Any] | None = None,
    last: dict[str, Any] | None = None,
) -> pd.DataFrame:
    """Failed runs are in no mean or quantile, and count against the success rate and in the verdict.

    `more` columns follow the success rate, and the `last` ones end the frame.
    """
    values = sample.values
    n = descriptive.count(values)
    failed = sample.failed.sum(axis=2)
    successes = sample.successes(threshold)
    median, *quantiles = descriptive.quantiles(values, [0.5, *_QUANTILES.values()])
    median_low, median_high = descriptive.median_interval(values, sample.runs.is_stopped)
    success_low, success_high = descriptive.wilson_interval(successes, n + failed, sample.runs.is_stopped)
    return sample.frame(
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
            **(more or {}),
            "seconds": descriptive.mean(sample.take(sample.runs.array("seconds"))),
            "verdict": sample.comparison.verdicts,
            **_theory(sample),
            "far_off": sample.comparison.far_off.sum(axis=2),
            "far_off_limit": sample.sign * sample.comparison.limit,
            **scores.columns(sample),
            **costs.columns(sample),
            **(last or {}),
            **stops.columns(sample),
            **({"missing": sample.lacking.sum(axis=2)} if sample.incomplete.any() else {}),
        }
    )


def _iterations_to(sample: Sample, threshold: float) -> RealArray:
    runs = sample.runs
    reached = sample.take(histories.iterations_to(runs, sample.metric, threshold))
    last = runs.array("iterations_used") + runs.of_each_method(lambda method: method.options.polish)[..., None]
    by_refinement = np.isinf(reached) & sample.succeeded(threshold)
    reached = np.where(by_refinement, sample.take(last), reached)
    has_histories = descriptive.count(reached) > 0
    reached[sample.failed & has_histories[..., None]] = np.inf
    return reached


def full_summary(sample: Sample, threshold: float) -> pd.DataFrame:
    """With the medians that need every history read."""
    sample.check_threshold(threshold)
    each_run = {}
    if f"{sample.metric}_history" in sample.runs.sweep.variables.names:
        each_run["iterations_to_threshold"] = _iterations_to(sample, threshold)
    each_run["stability"] = sample.take(histories.stability(sample.runs))
    medians = {name: descriptive.median(each) for name, each in each_run.items()}
    return summary(sample, threshold, medians, costs.expected_cost(sample, threshold))
