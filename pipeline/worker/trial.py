"""One trial: its stack, simulated once, and each method's run on it."""

import contextlib
import dataclasses
import random
from collections.abc import Hashable, Iterable, Iterator
from typing import Any, cast

import numpy as np

from drapsweep.pipeline.study.run import Run, Simulated
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, Metric, Stored
from drapsweep.pipeline.study.variables import BOUND_ADVICE, SCORES, VARIABLES
from drapsweep.pipeline.worker.components import Attachments, method_of, simulator_of
from drapsweep.pipeline.worker.metrics import measure
from drapsweep.solver.errors import require_finite
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.stack import Scene, Stream
from drapsweep.solver.solve import Solution, Solver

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
    def __init__(
        self,
        condition: ConditionSpec,
        number: int,
        stored: Stored,
        attachments: Attachments,
        scene: Scene | None = None,
    ) -> None:
        """The `scene` is that of the same number under a condition that differs at most in its noise."""
        self.number = number
        self.stored = stored
        self.attachments = attachments
        self.shared: dict[Hashable, float] = {}
        self.simulator = simulator_of(condition, attachments)
        self.scene = scene or self.simulator.scene(number)
        self.stack = self.simulator.stack(number, self.scene)

    def rng(self, stream: Stream) -> np.random.Generator:
        return self.simulator.rng(self.number, stream)

    def run(self, spec: MethodSpec, names: Iterable[str], metrics: Iterable[Metric] = ()) -> tuple[Record, Solution]:
        """`SharedPrefix.run`, for a method alone."""
        with contextlib.ExitStack() as held:
            return SharedPrefix(self, spec, held).run(spec, names, metrics)

    def unsolved(self, names: Iterable[str]) -> Record:
        """Compute variables that need only the stack. It raises unless they all have finite values."""
        record = _record(cast(Run, Simulated(self.simulator, self.stack, self.shared)), names)
        if not record:
            raise TypeError(BOUND_ADVICE)
        for name, value in record.items():
            if not np.isfinite(value).all():
                raise FloatingPointError(f"the {name} is not finite")
        return record


class SharedPrefix:
    """The steps that a method takes on a trial's stack, which methods that begin alike go on from."""

    def __init__(self, trial: Trial, spec: MethodSpec, held: contextlib.ExitStack) -> None:
        """The user's modules and the global random states are this object's until `held` is closed."""
        self._trial = trial
        self._algorithm = spec.algorithm
        stack = trial.stack
        problem = stack.problem
        options = spec.options
        stride = trial.stored.history_stride
        history = History(problem.instrument, stack.truth, problem.scale, stride, wavefront=options.budget is not None)
        start = stack.start(options, lambda: trial.rng(Stream.START))
        self._rng = trial.rng(Stream.ALGORITHM)
        if not spec.algorithm.is_ours:
            held.enter_context(_seeded_globals(self._rng))
        self._method = held.enter_context(method_of(spec, trial.attachments))
        self._solver = Solver(problem, self._method, start, self._rng, history)

    def reaches(self, spec: MethodSpec) -> bool:
        """Whether a run of it from here would be the same as alone."""
        if self._trial.stored.spectral_gap and not self._algorithm.is_ours:
            return False  # `predicted_rate` has called the user's function, which may keep a state
        return spec.algorithm.identity == self._algorithm.identity and self._solver.reaches(spec.options)

    def run(self, spec: MethodSpec, names: Iterable[str], metrics: Iterable[Metric] = ()) -> tuple[Record, Solution]:
        """Solve the stack, and compute those of our variables that are named. It raises if the run fails."""
        trial = self._trial
        method = dataclasses.replace(self._method, options=spec.options)
        solution = self._solver.solution(spec.options)
        history = cast(History, solution.projected.watch)
        run = Run(trial.simulator, trial.stack, trial.shared, method, solution, history, self._rng)
        record = _record(run, names)
        for metric in metrics:
            record[metric.name] = self._measured(metric, run)
        return record, solution

    def _measured(self, metric: Metric, run: Run) -> float:
        """Its random numbers depend neither on the algorithm nor on the other metrics."""
        trial = self._trial
        with _seeded_globals(trial.rng(Stream.METRIC)), trial.attachments.imported(metric) as function:
            return measure(metric, function, run)
