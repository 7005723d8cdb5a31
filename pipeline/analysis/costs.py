"""What runs cost in transforms, and what they had reached at each cost. The measures are COCO's.

Hansen, Auger, Brockhoff, Tušar and Tušar, "COCO: Performance Assessment", arXiv 1605.03560.
"""

from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Array, Mask, RealArray

_TARGETS_A_DECADE = 5
_DECADES = 4  # below 1; float32's rounding begins in the next
TARGETS = 10.0 ** -(np.arange(1, 1 + _DECADES * _TARGETS_A_DECADE) / _TARGETS_A_DECADE)


def uncounted(sample: Sample) -> Mask:
    """Return the sample's cells whose cost is unknown."""
    return np.asarray(sample.runs.has_unknown_cost[sample.source, np.arange(sample.source.shape[1])])


def _totals(sample: Sample) -> RealArray:
    """Return each run's cost. A cell in which one is unknown has none, since the others would misstate its mean."""
    return np.where(uncounted(sample)[..., None], np.nan, sample.read("transforms"))


def has_history(runs: Runs, metric: str) -> bool:
    return {f"{metric}_history", "transforms_history"} <= set(runs.dataset)


def first_cost(costs: RealArray, errors: RealArray, target: float) -> RealArray:
    """At which the error is first under the target, along the last axis; infinite if it never is."""
    return np.asarray(np.fmin.reduce(np.where(errors < target, costs, np.inf), axis=-1, initial=np.inf))


def cost_to(sample: Sample, threshold: float) -> RealArray:
    """Of each run. Its end counts too, which is all there is of a refinement, or of a metric without a history."""
    runs = sample.runs
    reached = np.where(sample.succeeded(threshold), sample.read("transforms"), np.inf)
    if not has_history(runs, sample.metric):
        return reached
    found = np.empty(runs.stored_shape)
    for region, (costs, errors) in runs.chunks("transforms_history", f"{sample.metric}_history"):
        found[region] = first_cost(costs, errors, threshold)
    return np.asarray(np.fmin(reached, sample.take(runs.arranged(found))))


def expected_cost(sample: Sample, threshold: float) -> dict[str, Array]:
    """COCO's ERT: all that the runs spent until they passed the threshold or ended, over the number that passed it.

    It is what a success costs if a run that misses is followed by another. A failed run is charged its cell's most.
    """
    history = f"{sample.metric}_history"
    if history in sample.runs.sweep.variables.names and not has_history(sample.runs, sample.metric):  # it was dropped
        return dict.fromkeys(("reached", "expected_cost", "expected_cost_mcse"), np.full(sample.source.shape, np.nan))
    totals = _totals(sample)
    reached = cost_to(sample, threshold)
    charged = np.where(np.isfinite(reached + totals), reached, totals)
    charged = np.where(sample.failed, np.fmax.reduce(totals, axis=2, keepdims=True), charged)
    passed = np.where(np.isnan(charged), np.nan, np.isfinite(reached))
    share = descriptive.mean(passed)
    expected = descriptive.ratio(descriptive.mean(charged), share)
    error = descriptive.ratio(descriptive.standard_error(charged - expected[..., None] * passed), share)  # a ratio's
    return {"reached": share, "expected_cost": np.where(share == 0, np.inf, expected), "expected_cost_mcse": error}


def columns(sample: Sample) -> dict[str, Array]:
    return {"transforms": descriptive.mean(_totals(sample)), "cost_unknown": uncounted(sample)}


class Curves(NamedTuple):
    """Of a cell's finished runs with a known cost, as runs × points: their histories, and then their ends."""

    costs: RealArray
    errors: RealArray
    failed: int  # runs beside those

    @classmethod
    def of(cls, sample: Sample, metric: str, method: int, condition: int, trials: int) -> "Curves":
        if not sample.tried[method, condition]:
            return cls(np.empty((0, 1)), np.empty((0, 1)), 0)
        cell = sample.source[method, condition], condition, slice(trials)

        def with_its_end(name: str) -> RealArray:
            return np.column_stack([sample.runs.cell(f"{name}_history", *cell), sample.runs.cell(name, *cell)])

        costs = with_its_end("transforms")
        known = sample.done[method, condition, :trials] & np.isfinite(costs[:, -1])
        return cls(costs[known], with_its_end(metric)[known], int(sample.failed[method, condition, :trials].sum()))

    def at(self, costs: RealArray) -> RealArray:
        """Runs × costs: the latest error that was recorded by then, and NaN before the first."""
        found = np.full((len(self.costs), len(costs)), np.nan)
        for row, spending, errors in zip(found, self.costs, self.errors, strict=True):
            recorded = np.isfinite(spending) & np.isfinite(errors)
            row[:] = np.append(np.nan, errors[recorded])[np.searchsorted(spending[recorded], costs, side="right")]
        return found

    def runtimes(self) -> RealArray:
        """The cost at which each run reached each of the TARGETS; infinite if it did not, or failed."""
        reached = np.column_stack([first_cost(self.costs, self.errors, target) for target in TARGETS])
        return np.append(reached, np.full(self.failed * len(TARGETS), np.inf))
