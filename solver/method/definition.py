"""The parts of a method, and the sharing of its iterations or its budget among its stages.

Each stage but the last takes `switch` steps, unless it has a number of its own, and the last stage gets the rest. The
polish and the refinement are two closing stages that options add. A budget covers the polish, but not the refinement.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from drapsweep.solver.errors import InputError
from drapsweep.solver.method import preprocessors, starts
from drapsweep.solver.method.fits import MIN_FIT_BUDGET, refinement
from drapsweep.solver.options import ITERATION_COST, Options
from drapsweep.solver.projection.algorithms import ap
from drapsweep.solver.projection.run_types import Limit
from drapsweep.solver.projection.scheme import Component, MethodStage, Scheme

NO_PREPROCESSOR = Component(Scheme.from_callable(preprocessors.none, group="preprocess"))
FLAT_START = Component(Scheme.from_callable(starts.flat, group="start"))
RANDOM_START = Component(Scheme.from_callable(starts.random, group="start"))
_POLISH = Scheme.from_callable(ap)
_REFINEMENT = Scheme.from_callable(refinement)


@dataclass(frozen=True, eq=False)
class Method:
    """Everything that decides how a stack is solved.

    Creating one raises InputError if its iterations or its budget cannot cover its parts.
    """

    stages: tuple[MethodStage, ...]  # without the polish and the refinement
    options: Options
    preprocess: Component = NO_PREPROCESSOR
    start: Component = FLAT_START

    @classmethod
    def from_algorithm(
        cls, algorithm: Callable[..., Any], options: Options, parameters: Mapping[str, Any] | None = None
    ) -> "Method":
        """Return the method that has one algorithm as its only stage, with raw images and a flat start."""
        return cls((MethodStage(Scheme.from_callable(algorithm), parameters or {}, options),), options)

    def __post_init__(self) -> None:
        if self.options.budget is None:
            self._check_iterations()
        else:
            self._check_budget(self.options.budget)

    @cached_property
    def polish(self) -> int:
        """The number of steps in the polish. An algorithm that has its own loop gets none."""
        return 0 if self.stages[-1].scheme.has_own_loop else self.options.polish

    @cached_property
    def all_stages(self) -> tuple[MethodStage, ...]:
        """The stages, followed by the polish and the refinement if the method has them."""
        stages = list(self.stages)
        last = stages[-1]
        if self.polish:
            stages.append(MethodStage(_POLISH, {}, last.options, self.polish, is_closing=True))
        if self.options.refine and last.scheme.kind != "fit":
            stages.append(MethodStage(_REFINEMENT, {}, self.options, is_closing=True))
        return tuple(stages)

    @cached_property
    def _early_steps(self) -> list[int]:
        """The number of steps of each stage but the last."""
        return [stage.iterations or self.options.switch for stage in self.stages[:-1]]

    def budget_before_stages(self, budget: int | None, restarts: int = 1) -> int | None:
        """Return what a preprocessor or a start may spend of a budget, so that the stages and the polish can follow."""
        if budget is None:
            return None
        return max(budget - restarts * ITERATION_COST * (len(self.stages) + self.polish), 0)

    def limit(self, index: int, budget: int | None, spent: float) -> Limit:
        """Return the limit of the stage that has this index in `all_stages`.

        `budget` is this restart's share of the method's budget, and `spent` is what the parts before the stage have
        used of it. Both are in transforms.
        """
        stage = self.all_stages[index]
        if stage.is_closing:  # The earlier stages have left room for the polish.
            return Limit(stage.iterations, None, stage.iterations or 0)
        later_stages = len(self.stages) - 1 - index
        steps = self._early_steps[index] if later_stages else stage.iterations
        if budget is None:
            steps = self.options.iterations - sum(self._early_steps) if steps is None else steps
            return Limit(steps, None, steps)
        # A stage with costly steps must still leave one step for each later stage.
        budget -= ITERATION_COST * (self.polish + later_stages)
        affordable = max(int((budget - spent) // ITERATION_COST), 0)
        return Limit(steps, budget, affordable if steps is None else min(steps, affordable))

    def _advice_on_switch(self) -> str:
        """Return the end of a sentence that says how to shorten the stages before the last."""
        if any(stage.iterations is None for stage in self.stages[:-1]):
            return f"lower switch={self.options.switch}"
        return "give those stages fewer iterations"

    def _check_iterations(self) -> None:
        early = sum(self._early_steps)
        if early and self.stages[-1].iterations is None and self.options.iterations <= early:
            raise InputError(
                f"iterations={self.options.iterations} leaves no step for the last stage, because the stages before it "
                f"take {early}: raise iterations to {early + 1} or more, or {self._advice_on_switch()}."
            )

    def _check_budget(self, budget: int) -> None:
        restarts = self.options.restarts
        start = self.start
        is_class = isinstance(start.scheme.target, type)
        costs = {
            # Only a start that is a class can state its cost before it runs.
            "the start": getattr(start.scheme.target(**start.parameters), "transforms", 0) if is_class else 0,
            "the stages before the last": ITERATION_COST * sum(self._early_steps),
        }
        if any(costs.values()) or restarts > 1:
            is_fit = self.stages[-1].scheme.kind == "fit"
            costs["one step of the last stage"] = MIN_FIT_BUDGET if is_fit else ITERATION_COST
        costs[f"polish={self.polish}"] = ITERATION_COST * self.polish
        costs = {part: cost for part, cost in costs.items() if cost}
        needed = restarts * sum(costs.values())
        if budget >= needed:
            return
        if len(costs) == 1 and restarts == 1:
            raise InputError(
                f"budget={budget} does not cover polish={self.polish}, which costs {needed} transforms: raise the "
                "budget, or lower the polish, for example with polish=0."
            )
        parts = ", ".join(f"{cost} for {part}" for part, cost in costs.items())
        lower = [self._advice_on_switch()] if self._early_steps else []
        if restarts > 1:
            parts += f", in each of restarts={restarts}"
            lower.append("use fewer restarts")
        raise InputError(
            f"budget={budget} is too small for the method, which needs {needed} transforms ({parts}): "
            f"{', or '.join([f'raise the budget to {needed} or more', *lower])}."
        )
