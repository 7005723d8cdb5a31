"""The statistics of each method under each condition."""

from typing import Any

import numpy as np
import pandas as pd

from drapsweep.pipeline.summary import histories, pairs, statistics
from drapsweep.pipeline.summary.runs import Runs, Sample
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import check_number
from drapsweep.solver.method import MISFIT_LIMIT

THRESHOLD = 0.1
_QUANTILES = {"q10": 0.1, "q25": 0.25, "q75": 0.75, "q90": 0.9, "worst": 1.0}


def root_mean_square(values: RealArray) -> RealArray:
    return np.sqrt(statistics.mean(values**2))


def _theory(sample: Sample) -> dict[str, Any]:
    runs, columns = sample.runs, {}
    if "bound" in runs.dataset and sample.metric == "phase_error":
        columns["bound"] = root_mean_square(sample.take(runs.array("bound")))
        meaningful = np.where(columns["bound"] > 1e-12, columns["bound"], 0)  # without noise it is only rounding
        columns["bound_ratio"] = statistics.ratio(root_mean_square(sample.values), meaningful)
    if "misfit" in runs.dataset:
        misfit = sample.take(runs.array("misfit"))
        columns["flagged"] = np.where(statistics.count(misfit), (misfit > MISFIT_LIMIT).sum(axis=2), np.nan)
    if "spectral_gap" in runs.dataset:
        for name in ("spectral_gap", "predicted_relaxation", "predicted_rate"):
            columns[name] = statistics.mean(sample.take(runs.array(name)))
        noiseless = np.array([is_noiseless(settings["noise"]) for settings in runs.condition_settings])
        if noiseless.any():
            columns["observed_rate"] = np.where(
                noiseless, statistics.mean(sample.take(histories.observed_rate(runs))), np.nan
            )
    return columns


def is_noiseless(noise: dict[str, Any]) -> bool:
    return bool(noise["_target_"].endswith(".NoNoise") or noise.get("snr_db") == noise.get("photons") == np.inf)


def summary(sample: Sample, threshold: float = THRESHOLD, more: dict[str, Any] | None = None) -> pd.DataFrame:
    """Failed runs are in no mean or quantile, and count against the success rate."""
    values, failed = sample.values, sample.failed.sum(axis=2)
    n, successes = statistics.count(values), (values < threshold).sum(axis=2)
    median, *others = statistics.quantiles(values, [0.5, *_QUANTILES.values()])
    return sample.frame(
        {
            "n": n,
            "failed": failed,
            "mean": statistics.mean(values),
            "mcse": statistics.standard_error(values),
            "median": median,
            **dict(zip(("median_low", "median_high"), statistics.median_interval(values), strict=True)),
            **dict(zip(_QUANTILES, others, strict=True)),
            "threshold": threshold,
            "success": statistics.ratio(successes, n + failed),
            **dict(
                zip(("success_low", "success_high"), statistics.wilson_interval(successes, n + failed), strict=True)
            ),
            **(more or {}),
            "seconds": statistics.mean(sample.take(sample.runs.array("seconds"))),
            "verdict": pairs.verdicts(values, sample.failed),
            **_theory(sample),
        }
    )


def full_summary(runs: Runs, metric: str, threshold: float) -> pd.DataFrame:
    """With the medians that need every history read."""
    check_number("threshold", threshold, above=0)
    sample, more = runs.sample(metric), {}
    if metric != "seconds":
        reached = sample.take(histories.iterations_to(runs, metric, threshold))
        last = (
            runs.array("iterations_used") + np.array([each["polish"] for each in runs.method_settings])[:, None, None]
        )
        reached = np.where(np.isinf(reached) & (sample.values < threshold), last, reached)  # by refinement
        reached[sample.failed & (statistics.count(reached) > 0)[..., None]] = np.inf
        more["iterations_to_threshold"] = statistics.quantiles(reached, [0.5])[0]
    more["stability"] = statistics.quantiles(sample.take(histories.stability(runs)), [0.5])[0]
    return summary(sample, threshold, more)
