"""One trial: its stack, simulated once, and each method's run on it."""

import contextlib
import dataclasses
import functools
import math
import random
import time
from typing import Any

import numpy as np

from drapsweep.pipeline.worker.components import Attachments, Settings, method_of, refinement_of, simulator_of
from drapsweep.solver.arrays import ComplexArray
from drapsweep.solver.loop import as_coefficients, solve
from drapsweep.solver.method import Method
from drapsweep.solver.scoring import History, field_error
from drapsweep.solver.simulation.stack import Stream
from drapsweep.solver.spectral import best_relaxation, predicted_rate, second_singular_value


class Trial:
    """`stored` holds the keys that say what to record: history.stride, spectral_gap and bound."""

    def __init__(self, condition: Settings, number: int, stored: Settings, attachments: Attachments) -> None:
        self._number, self._stored, self._attachments = number, stored, attachments
        self._simulator = simulator_of(condition, attachments)
        self.instrument = self._simulator.instrument
        self.stack = self._simulator.stack(number)
        self._true_zernike = self.stack.truth.zernike(self.instrument)
        self._gaps: dict[str, float] = {}
        self._ready: set[tuple[Any, ...]] = set()

    def run(self, settings: Settings) -> tuple[dict[str, Any], ComplexArray]:
        """The run's record and its estimate. It raises if the run fails."""
        problem, truth, instrument = self.stack.problem, self.stack.truth, self.instrument
        history = History(instrument, truth, problem.scale, self._stored["history.stride"])
        rng = self._simulator.rng(self._number, Stream.ALGORITHM)
        if not settings["algorithm"]["_target_"].startswith(
            "drapsweep."
        ):  # users' code may draw from the global states
            random.seed(seed := int(rng.integers(2**32)))
            np.random.seed(seed)  # noqa: NPY002
        with method_of(settings, self._attachments) as method:
            start = self._start(settings)
            self._prepare(method, start, settings["refine"])
            began = time.perf_counter()
            solution = solve(problem, method, start, rng, history)
            seconds = time.perf_counter() - began - history.seconds
            record = self._theory(method, rng)
        field, residual = solution.field, solution.residuals[-1]
        _require_finite(field, residual)
        zernike = instrument.smoothed(field)
        phase_error = float(truth.phase_error(instrument, zernike))
        if history.field_errors:
            record["residual_history"], record["field_error_history"] = solution.residuals, history.field_errors
            record["phase_error_history"] = history.phase_errors(zernike)
        if settings["refine"]:
            from drapsweep.solver.likelihood.refine import refine

            began = time.perf_counter()
            refined = refine(instrument, problem.images, zernike, refinement_of(settings), backend=method.backend)
            seconds += time.perf_counter() - began
            field, zernike, residual = refined.field, refined.zernike, problem.residual(refined.field)
            phase_error = float(truth.phase_error(instrument, zernike))
            record.update(zernike_error=refined.zernike_error, misfit=refined.misfit)
        record.update(phase_error=phase_error, field_error=field_error(field, truth.field), residual=residual)
        _require_finite(phase_error, record["field_error"], residual)
        record.update(
            seconds=seconds, iterations_used=solution.iterations, zernike=zernike, true_zernike=self._true_zernike
        )
        return record, field

    def _start(self, settings: Settings) -> ComplexArray:
        if settings["start"] == "flat":
            return self.stack.problem.flat_start()
        rng = self._simulator.rng(self._number, Stream.START)
        if settings["start"] == "random":
            return self.stack.problem.random_start(rng)
        return self.stack.near_start(settings["start_distance"], rng)

    def _prepare(self, method: Method, start: ComplexArray, refining: bool) -> None:
        """Load the kernel and lay out the data, so that the first method on a stack is not charged for it."""
        key = method.backend, method.constraint == "none", method.scheme.kind, refining
        if key in self._ready:
            return
        self._ready.add(key)
        if method.scheme.kind == "coefficients":
            solve(
                self.stack.problem, dataclasses.replace(method, iterations=0, polish=0), start, np.random.default_rng(0)
            )
        if refining:
            from drapsweep.solver.likelihood.refine import prepare

            prepare(self.instrument, method.backend)

    @functools.cached_property
    def _bound(self) -> float:
        from drapsweep.solver.likelihood.bound import cramer_rao_bound

        describe = getattr(self._simulator.noise, "describe", None)  # a user's noise model may have none
        true = self._simulator.true_instrument
        return cramer_rao_bound(true, self.stack.truth, describe(self.stack.clean)) if describe else math.nan

    def _theory(self, method: Method, rng: np.random.Generator) -> dict[str, Any]:
        record = {"bound": self._bound} if self._stored["bound"] else {}
        if self._stored["spectral_gap"]:
            if method.constraint not in self._gaps:
                true = self._simulator.true_instrument
                self._gaps[method.constraint] = second_singular_value(true, self.stack.truth.field, method.constraint)
            gap = self._gaps[method.constraint]
            record.update(spectral_gap=gap, predicted_relaxation=best_relaxation(gap))
            if method.scheme.kind == "coefficients" and method.constraint != "amplitude":
                last = {"iteration": max(method.iterations - 1, 0), "iterations": method.iterations, "rng": rng}
                step = as_coefficients(method.scheme.bind(method.parameters)(**last))
                with contextlib.suppress(
                    np.linalg.LinAlgError
                ):  # the run itself reports coefficients that are not finite
                    record["predicted_rate"] = predicted_rate(gap, step)
        return record


def _require_finite(*values: Any) -> None:
    if not all(np.isfinite(value).all() for value in values):
        raise FloatingPointError("the estimate is not finite")
