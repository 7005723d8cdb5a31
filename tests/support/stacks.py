"""Helpers that simulate small stacks, solve them and measure the error."""

import dataclasses
from types import SimpleNamespace

import numpy as np

from drapsweep.solver import Imaging, Optics
from drapsweep.solver.method.definition import Method
from drapsweep.solver.method.starts import near
from drapsweep.solver.model.diversity import Defocus
from drapsweep.solver.model.pupils import Circular
from drapsweep.solver.options import Options
from drapsweep.solver.phase.coefficients import fit_coefficients
from drapsweep.solver.projection.scheme import Component, Scheme
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import NoNoise, PaperNoise
from drapsweep.solver.simulation.stack import Simulator, StackOptions
from drapsweep.solver.simulation.wavefronts import RandomZernike
from drapsweep.solver.solve import solve

FIVE = (-2, -1, 0, 1, 2)  # the defocus of each of five planes


def optics(size=64, na=0.25):
    return Optics(na=na, wavelength=0.633, pixel_size=0.44, size=size)


def paper_noise(snr_db=10):
    return PaperNoise(snr_db, 1e12)


def simulator(size=64, noise=None, wavefront=None, pupil=None, diversity=None, error=None, na=0.25, imaging=None):
    """Return a simulator. By default it has a circular pupil, five planes, a random wavefront and no noise."""
    instruments = StackOptions(imaging=imaging or Imaging(), model_error=error or ModelError()).build_instruments(
        optics(size, na), pupil or Circular(), diversity or Defocus(FIVE)
    )
    return Simulator(
        0, *instruments, wavefront or RandomZernike(1.0), noise or NoNoise(), model_error=error or ModelError()
    )


def solve_stack(stack, algorithm, parameters=None, start=None, watch=None, **options):
    """Run an algorithm on a stack, from a flat start unless one is given, and return the result with its history."""
    method = Method.from_algorithm(algorithm, Options(**options), parameters)
    if start is not None:
        method = dataclasses.replace(method, start=Component(Scheme.from_callable(lambda pupil: start, group="start")))
    return summarise(solve(stack.problem, method, watch))


def summarise(solution):
    """Return a solution's estimates and history. If it has no history, the final values stand in for one."""
    final = solution.final
    costs = final.transforms_history(len(solution.given.raw.images))
    return SimpleNamespace(
        field=solution.field,
        unpolished=solution.unpolished.field,
        iterations=solution.unpolished.steps,
        residuals=np.array(final.residuals or [solution.residual]),
        costs=costs if len(costs) else np.array([solution.transforms]),
        watcher=final.watcher,
    )


def near_start(stack, distance):
    return near(stack.truth.field, stack.problem.instrument.pupil, np.random.default_rng(0), distance)


def phase_error(stack, field):
    instrument = stack.problem.instrument
    return float(stack.truth.phase_error(instrument, fit_coefficients(instrument, field)))


def random_field(shape, seed=0):
    return np.random.default_rng(seed).standard_normal((*shape, 2)).view(complex)[..., 0]


def relative_distance(a, b):
    """Return the norm of a − b, relative to the norm of b."""
    return np.linalg.norm(a - b) / np.linalg.norm(b)


def numerical_jacobian(model, theta):
    """Return the derivatives of a model's pixels by central differences, with a row for each parameter."""

    def mean(theta):
        return (model.signal(theta) + theta[model.background, None]).ravel()

    return np.array([(mean(theta + step) - mean(theta - step)) / 2e-6 for step in 1e-6 * np.eye(model.count)])
