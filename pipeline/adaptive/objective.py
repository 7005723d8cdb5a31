"""The quantity that `tune` and `find` decide on: a stored metric, or the cost of reaching a threshold.

That cost is not stored. It is derived from the runs' histories, so another threshold needs no run to be solved again.
A *run* is one trial of a cell, which is one method under one condition.
"""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.display_names import metric_name, with_unit
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.store.blocks import Block
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.units import unit_in
from drapsweep.pipeline.study.variables import VARIABLES, Variable, is_phase
from drapsweep.solver.arrays import Mask, RealArray


@dataclass(frozen=True)
class Objective:
    """A stored `metric` or, if there is a `threshold`, the transforms that a run spends to get under it."""

    metric: str
    threshold: float | None = None
    unit: str = ""  # the unit in which the metric is read and the threshold is given, if that is not the stored one
    key: str = "tune.metric"  # the key with which the user chose the metric

    @classmethod
    def from_study(cls, study: Study) -> "Objective":
        options = study.options
        if options.tune.is_on_cost(study.sweep.metrics):
            return cls(str(options.report_metric), options.threshold, unit_in(options.threshold))
        metric = options.tune.metric
        return cls(metric, unit=(options.report_unit or "") if is_phase(metric) else "")

    @property
    def is_cost(self) -> bool:
        return self.threshold is not None

    @property
    def target(self) -> str:
        """What a run must reach, as text such as "a phase error under 0.001". Use it only if `is_cost`."""
        return f"a {metric_name(self.metric)} under {self.threshold:g} {self.unit}".rstrip()

    @property
    def name(self) -> str:
        """The quantity's name in a sentence."""
        return f"cost to reach {self.target}" if self.is_cost else with_unit(metric_name(self.metric), self.unit)

    def variable(self, results: Results) -> Variable:
        """Return the declaration that says how the values are compared."""
        return VARIABLES["transforms"] if self.is_cost else results.sweep.variables[self.metric]

    def read(self, results: Results, done: Mask) -> RealArray:
        """Return the values of the `done` runs, as the store's cells × trials, with NaN for all other runs.

        A cost is +∞ if the run never reached the threshold, and NaN if its transforms cannot be counted.
        """
        if self.is_cost:
            return np.asarray(self.read_cost_bounds(results, done)[1])
        return np.where(done, self.read_metric(results), np.nan)

    def _per_radian(self, results: Results) -> RealArray:
        """Return the factor that converts each cell's stored values to the `unit`, as the store's cells × 1."""
        sweep = results.sweep
        return (
            sweep.per_radian(self.unit)[sweep.layout.first_position, None]
            if self.unit
            else np.ones((len(sweep.cells), 1))
        )

    def read_metric(self, results: Results) -> RealArray:
        """Return the metric in the `unit`, as the store's cells × trials."""
        return np.asarray(results.values(self.metric) * self._per_radian(results))

    def read_cost_bounds(self, results: Results, done: Mask) -> RealArray:
        """Return the `costs.bracket_cost` of the `done` runs, as 2 × the store's cells × trials."""
        assert self.threshold is not None

        def read_with_final_value(name: str, block: Block) -> RealArray:
            history, final = (results.read_variable(each, block) for each in (f"{name}_history", name))
            return np.concatenate([history, final[..., None]], axis=-1)

        bounds = np.full((2, *done.shape), np.nan)
        factors = np.broadcast_to(self._per_radian(results), done.shape)
        for block in results.grid.blocks:
            if done[block.runs].any():
                spent, errors = (read_with_final_value(name, block) for name in ("transforms", self.metric))
                errors = errors * factors[block.runs][..., None].astype(errors.dtype)
                for bound, values in zip(bounds, costs.bracket_cost(spent, errors, self.threshold), strict=True):
                    bound[block.runs] = values
        return np.where(done, bounds, np.nan)
