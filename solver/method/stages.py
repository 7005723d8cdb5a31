"""The running of a method's stages, one after another."""

import dataclasses

import numpy as np

from drapsweep.solver.errors import require_finite
from drapsweep.solver.method.definition import Method
from drapsweep.solver.options import ITERATION_COST
from drapsweep.solver.projection.loop import SteppedRun
from drapsweep.solver.projection.run_types import Limit, Progress, StageInput
from drapsweep.solver.projection.scheme import MethodStage
from drapsweep.solver.projection.warmup import warm_up
from drapsweep.solver.projection.whole_solver import run_whole_solver

# This number sets the random streams of later stages apart from any that the first stage spawns for itself.
_LATER_STAGES_KEY = 2**31


class StageRun:
    """One stage of a solve, with the progress that it has reached."""

    def __init__(self, given: StageInput, stage: MethodStage, limit: Limit) -> None:
        """Run the stage to the limit."""
        self._stage = stage  # Holding it keeps the id in its identity from being reused.
        self._identity = stage.identity
        self._limit = limit
        self._stepped = None
        if stage.scheme.kind == "fit":
            self._set_progress(stage.scheme.target(given, stage, limit))
            return
        if not stage.is_closing:
            warm_up(given.problem, stage)
        if stage.scheme.kind == "solver":
            self._set_progress(run_whole_solver(given, stage, limit))
        else:
            self._stepped = SteppedRun(given, stage, limit)
            self._set_progress(self._stepped.run_until(limit))

    def _set_progress(self, progress: Progress) -> None:
        require_finite(progress.field, progress.residuals[-1:])
        self.progress = progress

    @property
    def has_taken_no_step(self) -> bool:
        """Whether the stage runs step by step, and its history has nothing after the entry that it started from."""
        return self._stepped is not None and self.progress.steps == self.progress.stage_starts[-1]

    def can_continue_to(self, stage: MethodStage, limit: Limit) -> bool:
        """Return whether `continue_to(limit)` would give the same result as a fresh run of `stage`, bit for bit."""
        if stage.identity != self._identity:
            return False
        return limit == self._limit or (self._stepped is not None and self._stepped.can_continue_to(limit))

    def continue_to(self, limit: Limit) -> bool:
        """Run on to the limit, and return whether that is another limit than before."""
        if limit == self._limit:
            return False
        assert self._stepped is not None
        self._limit = limit
        self._set_progress(self._stepped.run_until(limit))
        return True


def _later_stage_rng(first: np.random.Generator, restart: int, index: int) -> np.random.Generator:
    """Return the generator of a stage after the first. Its draws do not depend on what the first stage has drawn."""
    seeds = first.bit_generator.seed_seq
    assert isinstance(seeds, np.random.SeedSequence)
    key = (*seeds.spawn_key, _LATER_STAGES_KEY, restart, index)
    return np.random.default_rng(np.random.SeedSequence(seeds.entropy, spawn_key=key))


class StageSequence:
    """The stages that have run from one start. They are kept, so that a method that begins alike can continue them."""

    def __init__(self, first: StageInput, restart: int = 0) -> None:
        """`first` is the input of the first stage, and `restart` counts the starts from 0."""
        self._first = first
        self._restart = restart
        self._runs: list[StageRun] = []

    @property
    def start_cost(self) -> float:
        """The transforms that were spent before the first stage."""
        return self._first.before.spent / len(self._first.raw.images)

    def _limit(self, method: Method, index: int, budget: int | None, before: Progress) -> Limit:
        return method.limit(index, budget, before.spent / len(self._first.raw.images))

    def can_continue_to(self, method: Method) -> bool:
        """Return whether the method's first stage can go on from the steps that have been taken."""
        limit = self._limit(method, 0, method.options.budget, self._first.before)
        return not self._runs or self._runs[0].can_continue_to(method.stages[0], limit)

    def run(self, method: Method, budget: int | None, count: int | None = None) -> list[Progress]:
        """Run the method's first `count` stages within a budget, and return the progress after each.

        The default is all the stages, including the polish and the refinement.
        """
        runs = self._runs
        given = self._first
        stages = method.all_stages[:count]
        for index, stage in enumerate(stages):
            if index:
                rng = given.rng if stage.is_closing else _later_stage_rng(self._first.rng, self._restart, index)
                given = dataclasses.replace(given, before=runs[index - 1].progress, rng=rng)
            limit = self._limit(method, index, budget, given.before)
            # A user's later stage may draw from the global random states, which are seeded anew for each method.
            may_be_reused = index == 0 or stage.scheme.is_built_in
            if index >= len(runs) or not (may_be_reused and runs[index].can_continue_to(stage, limit)):
                del runs[index:]
                runs.append(StageRun(given, stage, limit))
            elif runs[index].continue_to(limit):
                del runs[index + 1 :]  # They began where this stage ended before.
            if index and not stage.is_closing and runs[index].has_taken_no_step:
                raise ValueError(
                    f"budget={method.options.budget} ran out before stage {index + 1} had finished one step, which "
                    f"costs more than {ITERATION_COST} transforms: raise the budget"
                )
        return [run.progress for run in runs[: len(stages)]]
