"""One trial: its stack, simulated once, and each method's run on it."""

import contextlib
import random
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np

from drapsweep.pipeline.schema.run import Run, Simulated
from drapsweep.pipeline.schema.settings import ConditionSpec, MethodSpec, Metric, Stored
from drapsweep.pipeline.schema.variables import SCORES, VARIABLES, bound
from drapsweep.pipeline.worker.components import Attachments, method_of, simulator_of
from drapsweep.pipeline.worker.metrics import measure
from drapsweep.solver.errors import require_finite
from drapsweep.solver.simulation.scoring import History
from drapsweep.solver.simulation.stack import Stream
from drapsweep.solver.solve import Solution, solve

Record = dict[str, Any]  # one run's values, by variable

_GLOBAL_SEEDS = 2**32


@contextlib.contextmanager
def _seeded_globals(rng: np.random.Generator) -> Iterator[None]:
    """Users' code may draw from the global random states. A caller's own draws go on afterwards as they would have."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    seed = int(rng.integers(_GLOBAL_SEEDS))
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def _record(run: Run, names: Iterable[str]) -> Record:
    record = {}
    for name in names:
        compute = VARIABLES[name].compute
        if compute and (value := compute(run)) is not None:
            record[name] = value
    require_finite(*(record[name] for name in SCORES if name in record))
    return record


class Trial:
    def __init__(self, condition: ConditionSpec, number: int, stored: Stored, attachments: Attachments) -> None:
        self._number = number
        self._stored = stored
        self._attachments = attachments
        self._shared: dict[Hashable, float] = {}
        self.simulator = simulator_of(condition, attachments)
        self.stack = self.simulator.stack(number)

    def run(self, spec: MethodSpec, names: Iterable[str], metrics: Iterable[Metric] = ()) -> tuple[Record, Solution]:
        """Solve the stack, and compute those of our variables that are named. It raises if the run fails."""
        problem = self.stack.problem
        options = spec.options
        stride = self._stored.history_stride
        history = History(
            problem.instrument, self.stack.truth, problem.scale, stride, wavefront=options.budget is not None
        )
        start = self.stack.start(options, self.simulator.rng(self._number, Stream.START))
        rng = self.simulator.rng(self._number, Stream.ALGORITHM)
        with contextlib.ExitStack() as stack:
            if not spec.algorithm.is_ours:
                stack.enter_context(_seeded_globals(rng))
            method = stack.enter_context(method_of(spec, self._attachments))
            solution = solve(problem, method, start, rng, history)
            run = Run(self.simulator, self.stack, self._shared, method, solution, history, rng)
            record = _record(run, names)
        for metric in metrics:
            record[metric.name] = self._measured(metric, run)
        return record, solution

    def unsolved(self) -> Record:
        """The bound, which needs only the stack."""
        value = bound(Simulated(self.simulator, self.stack, self._shared))
        if value is None or not np.isfinite(value):
            raise FloatingPointError("the bound is not finite")
        return {"bound": value}

    def _measured(self, metric: Metric, run: Run) -> float:
        """Its random numbers depend neither on the algorithm nor on the other metrics."""
        rng = self.simulator.rng(self._number, Stream.METRIC)
        with _seeded_globals(rng), self._attachments.imported(metric) as function:
            return measure(metric, function, run)
