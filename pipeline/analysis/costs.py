"""The cost of runs, and the error that they had reached at each cost.

Cost is counted in *transforms*: applications of the forward operator, or of its adjoint, to an image stack. A *cell* is
one method under one condition. The measures are those of the COCO benchmarking platform:

Hansen, Auger, Brockhoff, Tušar and Tušar, "COCO: Performance Assessment", arXiv 1605.03560.
"""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.stats.comparison import Comparison
from drapsweep.pipeline.study.settings import code_parts
from drapsweep.solver.arrays import Array, Mask, RealArray

_TARGETS_PER_DECADE = 5
_DECADES = 4  # the targets reach down to 10⁻⁴, because float32's rounding begins in the decade below that
# The errors whose costs `CostCurves.runtimes` measures, evenly spaced in the logarithm from 0.63 to 10⁻⁴.
TARGETS = 10.0 ** -(np.arange(1, 1 + _DECADES * _TARGETS_PER_DECADE) / _TARGETS_PER_DECADE)
# Reading every history is slow, so what `cost_to_threshold` finds in them is kept, by metric and threshold.
_HISTORY_COSTS: WeakKeyDictionary[Runs, dict[tuple[str, float], RealArray]] = WeakKeyDictionary()


def has_unknown_cost(sample: Sample) -> Mask:
    """Return a mask of the sample's cells whose cost is unknown, as methods × conditions."""
    return np.asarray(sample.runs.has_unknown_cost[sample.method_index, np.arange(sample.method_index.shape[1])])


def has_declared_cost(sample: Sample) -> Mask:
    """Return a mask of the sample's cells in which some part of the method states its own cost."""
    runs = sample.runs
    declares = runs.map_methods(lambda method: any(part.declares_cost for _, part in code_parts(method.choices)))
    columns = np.arange(sample.method_index.shape[1])
    return np.asarray(declares[sample.method_index, columns] & ~has_unknown_cost(sample) & (sample.trial_counts > 0))


def _total_costs(sample: Sample) -> RealArray:
    """Return each run's total cost.

    If the cost of one run is unknown, its whole cell is NaN, because the other runs would misstate the cell's mean.
    """
    return np.where(has_unknown_cost(sample)[..., None], np.nan, sample.read("transforms"))


def records_cost_history(runs: Runs, metric: str) -> bool:
    """Return whether the study records the history from which the cost of reaching a value of the metric is found.

    The wavefront error's history serves for that only under a budget. Without one, the runs of an earlier release
    lack it, and would seem dearer than the others.
    """
    if metric == "wavefront_error" and runs.sweep.values("budget") == [None]:
        return False
    return f"{metric}_history" in runs.sweep.variables.names


def has_history(runs: Runs, metric: str) -> bool:
    """Return whether the study records the histories of the metric and the cost, and the dataset still has both."""
    return records_cost_history(runs, metric) and {f"{metric}_history", "transforms_history"} <= set(runs.dataset)


def history_stride(runs: Runs, metric: str) -> int:
    """Return the number of iterations between the records in a metric's history, or 0 if the study records none."""
    sweep = runs.sweep
    if f"{metric}_history" not in runs.dataset:
        return 0
    is_strided = metric == "phase_error" or (metric == "wavefront_error" and None in sweep.values("budget"))
    return sweep.storage_options.history_stride if is_strided else 1


def cost_to_target(costs: RealArray, errors: RealArray, target: float) -> RealArray:
    """Return the cost at which the error first falls below the target, or +∞ if it never does.

    Each run's history lies along the last axis.
    """
    return np.asarray(np.fmin.reduce(np.where(errors < target, costs, np.inf), axis=-1, initial=np.inf))


def bracket_cost(costs: RealArray, errors: RealArray, target: float) -> tuple[RealArray, RealArray]:
    """Return the cost at each run's last record before it reached the target, and its `cost_to_target`.

    The true cost lies between the two. The first is NaN if there is no earlier record. Each run's history lies along
    the last axis, and ends with its final values. If the final cost is unknown, both results are NaN.
    """
    reached = np.where(np.isnan(costs[..., -1]), np.nan, cost_to_target(costs, errors, target))
    is_earlier = (costs < reached[..., None]) & ~np.isnan(errors)
    return np.fmax.reduce(np.where(is_earlier, costs, np.nan), axis=-1), reached


def cost_to_threshold(sample: Sample, threshold: float) -> RealArray:
    """Return the cost at which each run first passed the threshold, or +∞ if it never did.

    The run's final value counts as well as its history. The final value is all that is recorded of a refinement, or of
    a metric without a history.
    """
    runs = sample.runs
    final_cost = np.where(sample.succeeded(threshold), sample.read("transforms"), np.inf)
    if not has_history(runs, sample.metric):
        return final_cost
    known = _HISTORY_COSTS.setdefault(runs, {})
    if (sample.metric, threshold) not in known:
        history_cost = np.empty(runs.stored_shape)
        for region, (costs, errors) in runs.read_chunks("transforms_history", f"{sample.metric}_history"):
            history_cost[region] = cost_to_target(costs, errors, threshold)
        known[sample.metric, threshold] = runs.arrange(history_cost)
    return np.asarray(np.fmin(final_cost, sample.take(known[sample.metric, threshold])))


def compare_costs_to_rounding(sample: Sample) -> Comparison | None:
    """Return the comparison of the methods by the transforms that they spend until only rounding error is left.

    It covers only the conditions in which some method's median gets that low. It is None if there is no such
    condition, or if the metric was not recorded along the runs.
    """
    rounding = sample.rounding
    solved = np.fmin.reduce(sample.comparison.medians, axis=0) == rounding
    if not (sample.variable.vanishes and solved.any() and has_history(sample.runs, sample.metric)):
        return None
    outcomes = np.where(sample.failed, np.inf, cost_to_threshold(sample, rounding))
    entered = (np.isfinite(sample.read("transforms")) | sample.failed) & solved[:, None]
    return Comparison(np.where(entered, outcomes, np.nan), sample.runs.design, sample.incomplete)


def expected_cost(sample: Sample, threshold: float) -> dict[str, Array]:
    """Return COCO's expected running time (ERT) to the threshold, as columns of methods × conditions.

        ERT = (cost that all runs spent until they passed the threshold or ended) / (number of runs that passed it)

    ERT is the mean cost of a success if a new run is started after every miss. A failed run is charged the highest
    total cost in its cell. The columns are `expected_cost`, its standard error, and the share of runs that `reached`
    the threshold.
    """
    # The study recorded the history, but it has been dropped from this dataset.
    if records_cost_history(sample.runs, sample.metric) and not has_history(sample.runs, sample.metric):
        return dict.fromkeys(
            ("reached", "expected_cost", "expected_cost_mcse"), np.full(sample.method_index.shape, np.nan)
        )
    totals = _total_costs(sample)
    cost_to_pass = cost_to_threshold(sample, threshold)
    # Adding `totals` keeps a cell whose cost is unknown at NaN, even for the runs that passed.
    charged = np.where(np.isfinite(cost_to_pass + totals), cost_to_pass, totals)
    charged = np.where(sample.failed, np.fmax.reduce(totals, axis=2, keepdims=True), charged)
    passed = np.where(np.isnan(charged), np.nan, np.isfinite(cost_to_pass))
    share = descriptive.mean(passed)
    expected = descriptive.ratio(descriptive.mean(charged), share)
    # The standard error of a ratio of two means, by the delta method.
    error = descriptive.ratio(descriptive.standard_error(charged - expected[..., None] * passed), share)
    return {"reached": share, "expected_cost": np.where(share == 0, np.inf, expected), "expected_cost_mcse": error}


def summary_columns(sample: Sample) -> dict[str, Array]:
    """Return the summary's columns on cost: each cell's mean number of transforms, and whether that is unknown.

    If any method declares its own cost, a further column says which.
    """
    columns = {"transforms": descriptive.mean(_total_costs(sample)), "cost_unknown": has_unknown_cost(sample)}
    declared = has_declared_cost(sample)
    return columns | {"cost_declared": declared} if declared.any() else columns


def _stage_starts(stages: RealArray, costs: RealArray) -> list[float]:
    """Return the median cost at which each stage after the first begins, given both histories as runs × iterations.

    A stage that fewer than half of the runs reach is left out.
    """
    starts = []
    for number in range(2, int(np.nan_to_num(stages).max(initial=0)) + 1):
        has_begun = stages >= number
        reached = np.flatnonzero(has_begun.any(axis=1))
        if 2 * len(reached) >= len(stages):
            # A stage begins at the last estimate of the stage before it.
            starts.append(float(np.median(costs[reached, np.maximum(has_begun[reached].argmax(axis=1) - 1, 0)])))
    return starts


class CostCurves(NamedTuple):
    """The curves of the metric against cost for one cell's finished runs whose cost is known.

    Both arrays are runs × records. A row has the run's history, and then its final value.
    """

    costs: RealArray
    errors: RealArray
    failed: int  # the number of the cell's failed runs, which have no curve
    stage_starts: list[float]  # the median cost at which each later stage begins, counting the polish as a stage

    @classmethod
    def from_sample(
        cls, sample: Sample, method: int, condition: int, trials: int, *, by_cost: bool = True
    ) -> "CostCurves":
        """Read the curves of one method's first `trials` trials under one condition.

        Unless `by_cost`, the iteration stands in for the cost, which a store of format 1 does not have.
        """
        if not sample.trial_counts[method, condition]:
            return cls(np.empty((0, 1)), np.empty((0, 1)), 0, [])
        runs = sample.runs
        cell = sample.method_index[method, condition], condition, slice(trials)

        def read_with_final_value(name: str) -> RealArray:
            return np.column_stack([runs.read_cell(f"{name}_history", *cell), runs.read_arranged_cell(name, *cell)])

        errors = read_with_final_value(sample.metric)
        iterations = np.arange(errors.shape[1] - 1)
        if by_cost:
            costs = read_with_final_value("transforms")
        else:
            costs = np.where(np.isfinite(errors[:, :-1]), iterations, np.nan)
            costs = np.column_stack([costs, np.fmax.reduce(costs, axis=1)])
        if "stage_history" in runs.dataset:
            stages = runs.read_cell("stage_history", *cell)
        else:  # the only stage after the first is the polish
            is_polish = (iterations > runs.read_arranged_cell("iterations_used", *cell)[:, None]) & np.isfinite(
                costs[:, :-1]
            )
            stages = 1.0 + is_polish
        known = sample.done[method, condition, :trials] & np.isfinite(costs[:, -1])
        starts = _stage_starts(stages[known], costs[known])
        failed = int(sample.failed[method, condition, :trials].sum())
        return cls(costs[known], errors[known], failed, [each for each in starts if np.isfinite(each)])

    def errors_at(self, costs: RealArray) -> RealArray:
        """Return each run's error at each cost, as runs × costs, by geometric interpolation between its records.

        It is NaN before the first record. After a run has ended it keeps its final error, because otherwise the slowest
        runs alone would set the median.
        """
        result = np.full((len(self.costs), len(costs)), np.nan)
        for row, run_costs, errors in zip(result, self.costs, self.errors, strict=True):
            recorded = np.isfinite(run_costs) & np.isfinite(errors)
            if recorded.any():
                logarithms = np.log(np.maximum(errors[recorded].astype(float), np.finfo(float).tiny))
                row[:] = np.exp(np.interp(costs, run_costs[recorded], logarithms, left=np.nan))
        return result

    def runtimes(self, per_radian: float) -> RealArray:
        """Return the cost at which each run reached each of the `TARGETS`, as one flat array.

        The targets for a phase are in radians, and `per_radian` converts them to the unit of the errors. The cost is +∞
        if the run did not reach the target, or failed.
        """
        reached = np.column_stack([cost_to_target(self.costs, self.errors, target) for target in per_radian * TARGETS])
        return np.append(reached, np.full(self.failed * len(TARGETS), np.inf))
