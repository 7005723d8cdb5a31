"""The quantity that `tune` races on: a stored metric, or the cost of reaching a threshold.

That cost is not stored. It is derived from the runs' histories, so another threshold needs no run to be solved again.
A *run* is one trial of a cell, which is one method under one condition.
"""

from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.analysis import costs
from drapsweep.pipeline.analysis.display_names import metric_name
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.store.blocks import Block
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.variables import VARIABLES, Variable
from drapsweep.solver.arrays import Mask, RealArray


@dataclass(frozen=True)
class Objective:
    """A stored `metric` or, if there is a `threshold`, the transforms that a run spends to get under it."""

    metric: str
    threshold: float | None = None

    @classmethod
    def from_study(cls, study: Study) -> "Objective":
        options = study.options
        if options.tune.is_on_cost(study.sweep.metrics):
            return cls(str(options.report_metric), options.threshold)
        return cls(options.tune.metric)

    @property
    def is_cost(self) -> bool:
        return self.threshold is not None

    @property
    def target(self) -> str:
        """What a run must reach, as text such as "a phase error under 0.001". Use it only if `is_cost`."""
        return f"a {metric_name(self.metric)} under {self.threshold:g}"

    @property
    def name(self) -> str:
        """The quantity's name in a sentence."""
        return f"cost to reach {self.target}" if self.is_cost else metric_name(self.metric)

    def variable(self, results: Results) -> Variable:
        """Return the declaration that says how the values are compared."""
        return VARIABLES["transforms"] if self.is_cost else results.sweep.variables[self.metric]

    def read(self, results: Results, done: Mask) -> RealArray:
        """Return the values of the `done` runs, as the store's cells × trials, with NaN for all other runs.

        A cost is +∞ if the run never reached the threshold, and NaN if its transforms cannot be counted.
        """
        if self.is_cost:
            return np.asarray(self.read_cost_bounds(results, done)[1])
        return np.where(done, results.values(self.metric), np.nan)

    def read_cost_bounds(self, results: Results, done: Mask) -> RealArray:
        """Return the `costs.bracket_cost` of the `done` runs, as 2 × the store's cells × trials."""
        assert self.threshold is not None

        def read_with_final_value(name: str, block: Block) -> RealArray:
            history, final = (results.read_variable(each, block) for each in (f"{name}_history", name))
            return np.concatenate([history, final[..., None]], axis=-1)

        bounds = np.full((2, *done.shape), np.nan)
        for block in results.grid.blocks:
            if done[block.runs].any():
                spent, errors = (read_with_final_value(name, block) for name in ("transforms", self.metric))
                for bound, values in zip(bounds, costs.bracket_cost(spent, errors, self.threshold), strict=True):
                    bound[block.runs] = values
        return np.where(done, bounds, np.nan)
