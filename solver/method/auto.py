"""The recommended algorithm, which chooses its stages as it goes."""

import dataclasses

from drapsweep.solver.method.fits import likelihood
from drapsweep.solver.method.stages import StageRun
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.run_types import Limit, Progress, StageInput
from drapsweep.solver.projection.scheme import MethodStage, Scheme, fit_stage


@fit_stage
def auto(given: StageInput, stage: MethodStage, limit: Limit) -> Progress:
    """Take a few steps of DRAP, and then fit a pupil by maximum likelihood."""
    first = MethodStage(Scheme.from_callable(drap), {}, stage.options)
    projected = StageRun(given, first, Limit(20, limit.budget, 20)).progress
    last = MethodStage(Scheme.from_callable(likelihood), {}, stage.options)
    return StageRun(dataclasses.replace(given, before=projected), last, Limit(None, limit.budget, 0)).progress
