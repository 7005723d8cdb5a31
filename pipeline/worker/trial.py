"""One trial on a worker: its image stack is simulated once, and then solved by each method.

A trial is one random wavefront with its noise, under a condition (the optics and the noise level). A method is an
algorithm with its parameters, and a run is one method applied to the stack. A run's record holds the values of the
variables that a study saves.
"""

import contextlib
import functools
from collections.abc import Hashable, Iterable
from typing import Any, cast

import numpy as np

from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.run import Run, SimulatedRun
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec, StorageOptions, UserMetric
from drapsweep.pipeline.study.variables import BOUND_ADVICE, SCORES, VARIABLES
from drapsweep.pipeline.worker.components import Attachments, build_simulator, open_method
from drapsweep.pipeline.worker.metrics import evaluate_metric
from drapsweep.solver.ambiguity import Ambiguity
from drapsweep.solver.errors import require_finite
from drapsweep.solver.global_random import seed_global_states
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.stack import RandomStream, Scene
from drapsweep.solver.solve import Solution, Solver, basis_of

Record = dict[str, Any]  # the values of one run, by variable name

_GLOBAL_SEED_LIMIT = 2**32


def _seed_global_states(rng: np.random.Generator) -> contextlib.AbstractContextManager[None]:
    return seed_global_states(int(rng.integers(_GLOBAL_SEED_LIMIT)))


def _compute_record(run: Run, names: Iterable[str]) -> Record:
    """Compute the named built-in variables of a run. Raise an error if one of its scores is not finite."""
    record = {}
    for name in names:
        compute = VARIABLES[name].compute
        if compute and (value := compute(run)) is not None:
            record[name] = value
    require_finite(*(record[name] for name in SCORES if name in record))
    return record


class Trial:
    """The simulated stack of one condition and trial number, on which methods can be run."""

    def __init__(
        self,
        condition: ConditionSpec,
        number: int,
        storage_options: StorageOptions,
        attachments: Attachments,
        scene: Scene | None = None,
    ) -> None:
        """Simulate the stack.

        `scene` saves computing the images before noise again. It must come from the same trial number, under a
        condition that differs at most in its noise.
        """
        self.number = number
        self._may_be_ambiguous = condition.may_be_ambiguous
        self.storage_options = storage_options
        self.attachments = attachments
        self.shared: dict[Hashable, float] = {}  # a cache of values that are the same for all runs on this stack
        self.simulator = build_simulator(condition, attachments)
        self.scene = scene or self.simulator.scene(number)
        self.stack = self.simulator.stack(number, self.scene)

    @functools.cached_property
    def ambiguity(self) -> Ambiguity | None:
        """The twin and the shifts that no method can tell from the truth, or None if there are none."""
        if not self._may_be_ambiguous:
            return None
        is_known = self.stack.true_instrument.pupil is self.simulator.true_instrument.pupil
        return Ambiguity.find(self.stack, is_amplitude_known=is_known)

    def rng(self, stream: RandomStream) -> np.random.Generator:
        """Return this trial's random generator for one purpose, such as the starting field."""
        return self.simulator.rng(self.number, stream)

    def run(
        self, spec: MethodSpec, names: Iterable[str], metrics: Iterable[UserMetric] = ()
    ) -> tuple[Record, Solution]:
        """Solve the stack with one method that shares no steps with others. See `SharedPrefix.run`."""
        with contextlib.ExitStack() as exit_stack:
            return SharedPrefix(self, spec, exit_stack).run(spec, names, metrics)

    def compute_without_solving(self, spec: MethodSpec, names: Iterable[str]) -> Record:
        """Return a record of variables that need no solve, such as the Cramér–Rao bound.

        Raise an error if none of them has a value, or if a value is not finite.
        """
        with open_method(spec, self.attachments) as method:
            run = SimulatedRun(self.simulator, self.stack, self.shared, basis_of(method))
            record = _compute_record(cast(Run, run), names)
        if not record:
            raise TypeError(BOUND_ADVICE)
        for name, value in record.items():
            if not np.isfinite(value).all():
                raise FloatingPointError(f"the {name} is not finite")
        return record


class SharedPrefix:
    """A solve in progress on a trial's stack, which other methods with the same first steps can continue."""

    def __init__(self, trial: Trial, spec: MethodSpec, exit_stack: contextlib.ExitStack) -> None:
        """Run the method's preprocessor and its start, without taking a step.

        A user's first stage needs its modules imported and the global random states seeded. Both stay so until the
        caller closes `exit_stack`.
        """
        self._trial = trial
        self._spec = spec
        stack = trial.stack
        problem = stack.problem
        self._rng = trial.rng(RandomStream.ALGORITHM)
        if not spec.algorithm.parts[0].is_built_in:
            exit_stack.enter_context(_seed_global_states(self._rng))
        self._method = exit_stack.enter_context(open_method(spec, trial.attachments))
        stride = trial.storage_options.history_stride
        history = History(
            problem.instrument,
            stack.truth,
            problem.scale,
            stride,
            wavefront_stride=stride if spec.options.budget is None else 1,
            align=trial.ambiguity.align if trial.ambiguity else None,
            basis=basis_of(self._method),
        )

        def generators(stream: RandomStream) -> np.random.Generator:
            return self._rng if stream is RandomStream.ALGORITHM else trial.rng(stream)

        with self._seed_for([spec.preprocess, spec.start], RandomStream.PREPARATION_GLOBALS):
            self._solver = Solver(problem, self._method, generators, history, stack.truth.field)

    def _seed_for(self, parts: list[Choice], stream: RandomStream) -> contextlib.AbstractContextManager[None]:
        """Return a context in which any of these parts that is a user's has global random states of its own.

        So a start gives the same field to every algorithm, and no part changes what the first stage draws.
        """
        if all(part.is_built_in for part in parts):
            return contextlib.nullcontext()
        return _seed_global_states(self._trial.rng(stream))

    def can_continue_to(self, spec: MethodSpec) -> bool:
        """Return whether continuing from here would give the same result as running that method alone."""
        if self._trial.storage_options.spectral_gap and not self._spec.algorithm.parts[0].is_built_in:
            return False  # computing the variable `predicted_rate` has called the user's function, which may keep state
        if spec.prefix_key != self._spec.prefix_key:
            return False
        with open_method(spec, self._trial.attachments, self._method) as method:
            # The history is scored in one basis.
            return basis_of(method) is basis_of(self._method) and self._solver.can_continue_to(method)

    def run(
        self, spec: MethodSpec, names: Iterable[str], metrics: Iterable[UserMetric] = ()
    ) -> tuple[Record, Solution]:
        """Solve the stack, and return the solution with a record of the named built-in variables and the metrics.

        Raise an error if the run fails.
        """
        trial = self._trial
        later_parts = spec.algorithm.parts[1:]
        if spec.options.restarts > 1:
            later_parts.append(spec.start)
        with open_method(spec, trial.attachments, self._method) as method:
            self._solver.run_first_stage(method)
            with self._seed_for(later_parts, RandomStream.LATER_GLOBALS):
                solution = self._solver.solve_with(method)
                if trial.ambiguity:
                    solution = trial.ambiguity.align_solution(solution)
                # Reading a history changes it, and a later run may continue from this one.
                history = cast(History, solution.final.watcher).branch()
                run = Run(
                    trial.simulator,
                    trial.stack,
                    trial.shared,
                    solution.basis,
                    spec,
                    method,
                    solution,
                    history,
                    self._rng,
                    trial.ambiguity,
                )
                record = _compute_record(run, names)
        for metric in metrics:
            record[metric.name] = self._compute_metric(metric, run)
        return record, solution

    def _compute_metric(self, metric: UserMetric, run: Run) -> float:
        """Compute a user's metric, with random numbers that depend neither on the algorithm nor on other metrics."""
        trial = self._trial
        with _seed_global_states(trial.rng(RandomStream.METRIC)), trial.attachments.import_choice(metric) as function:
            return evaluate_metric(trial.attachments.with_paths(metric), function, run)
