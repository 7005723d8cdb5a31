"""Tests of the maximum-likelihood refinement: its derivatives, accuracy, standard errors and misfit.

The misfit measures the structure that a fit leaves in its residuals. Above MISFIT_LIMIT, the fit is flagged.
"""

import numpy as np
import pytest
from scipy import stats
from stacks import numerical_jacobian, paper_noise, simulator, solve_stack

from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.likelihood.censoring import censored_cost
from drapsweep.solver.likelihood.ideal_model import IdealModel
from drapsweep.solver.likelihood.pixels import PixelLikelihood
from drapsweep.solver.likelihood.refine import Refiner
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.transforms import ScipyTransform, reorder_pixels
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.phase.coefficients import fit_coefficients
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import CameraNoise
from drapsweep.solver.simulation.wavefronts import RandomZernike

# 10⁶ photons in the stack, a background of 5 electrons, a read noise of 2, a gain of 1, and no saturation.
CAMERA = CameraNoise(1e6, "stack", 5, 2, 1, np.inf)


def solve_and_refine(stack, images=None, valid=None, **options):
    """Return the refinement of DRAP's estimate. It fits `images` in place of the stack's own, if they are given."""
    instrument = stack.problem.instrument
    start = fit_coefficients(instrument, solve_stack(stack, drap).field)
    problem = Problem(instrument, stack.problem.images if images is None else images, valid=valid)
    return Refiner(problem, start, Options(**options)).run()


def phase_error(stack, result):
    return float(stack.truth.phase_error(stack.problem.instrument, result.zernike))


def build_model(simulation, stack):
    """Return a float64 model around the true field, with 9 phase terms and 6 amplitude terms."""
    transform = ScipyTransform(simulation.instrument.float64_windowed_propagator)
    return IdealModel(
        simulation.instrument, transform, stack.truth.field / np.sqrt(stack.clean.max()), 9, 6, np.float64
    )


@pytest.mark.parametrize("noise", [paper_noise(), CameraNoise(1e5, "stack", 5, 2, 1, 400)])
def test_the_gradient_matches_finite_differences_of_the_cost(noise):
    simulation = simulator(32, noise)
    stack = simulation.stack(0)
    model = build_model(simulation, stack)
    data = reorder_pixels(stack.problem.images / stack.clean.max(), model.transform)
    pixels = PixelLikelihood(data, np.ones(data.shape, bool), "auto", 1e-10)
    assert np.isfinite([pixels.floor, pixels.ceiling]).any()  # some pixels are clipped, so their cost is tested too
    theta = np.random.default_rng(0).normal(0, 0.003, model.count)
    pixels.estimate_noise(model.signal(theta), theta[model.background])

    def cost(theta):
        return pixels.cost(model.signal(theta), theta[model.background])

    differences = [(cost(theta + step)[0] - cost(theta - step)[0]) / 2e-7 for step in 1e-7 * np.eye(model.count)]
    np.testing.assert_allclose(model.gradient(cost(theta)[1]), differences, rtol=1e-4, atol=1e-2)


def test_the_fisher_matrix_matches_that_of_a_numerical_jacobian():
    simulation = simulator(32)
    model = build_model(simulation, simulation.stack(0))
    jacobian = numerical_jacobian(model, np.zeros(model.count))
    weights = 1 / (model.signal(np.zeros(model.count)) + 0.01)
    dense = jacobian * weights.ravel() @ jacobian.T
    scale = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    np.testing.assert_allclose(model.information(weights) / scale, dense / scale, atol=0.01)


def test_a_censored_pixels_cost_and_hazard_match_scipy():
    t = np.linspace(-6, 30, 500)
    cost, hazard = censored_cost(t)
    np.testing.assert_allclose(cost, -stats.norm.logsf(t), atol=1e-5)
    np.testing.assert_allclose(hazard, np.exp(stats.norm.logpdf(t) - stats.norm.logsf(t)), atol=2e-5)


@pytest.mark.parametrize(("noise", "likelihood"), [(paper_noise(), "gaussian"), (CAMERA, "poisson")])
@pytest.mark.slow
def test_the_refinement_reaches_the_bound_and_its_intervals_cover_the_truth(noise, likelihood):
    simulation = simulator(128, noise)
    errors = []
    bounds = []
    covered = []
    chosen = []
    for stack in map(simulation.stack, range(24)):
        result = solve_and_refine(stack)
        errors.append(phase_error(stack, result))
        bounds.append(cramer_rao_bound(simulation.instrument, stack.truth, noise.describe(stack.clean)))
        covered.append(
            np.abs(result.zernike - stack.truth.zernike(simulation.instrument))[1:] < 1.96 * result.zernike_error[1:]
        )
        chosen.append(result.likelihood)
        assert result.misfit < MISFIT_LIMIT
    assert 0.88 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.15
    assert 0.92 < np.mean(covered) < 0.98  # ±1.96 standard errors should cover 95%
    assert chosen.count(likelihood) > 20  # of the 24 stacks


def test_the_unit_of_the_images_changes_nothing():
    stack = simulator(noise=paper_noise()).stack(0)
    for factor in (1e-20, 3e15):
        np.testing.assert_allclose(
            solve_and_refine(stack, stack.problem.images * factor).zernike, solve_and_refine(stack).zernike, atol=1e-4
        )


@pytest.mark.parametrize(("backend", "limit"), [("auto", 1e-4), ("numpy", 1e-6)])
def test_noiseless_images_are_fitted_to_rounding_error(backend, limit):
    stack = simulator().stack(0)
    result = solve_and_refine(stack, backend=backend)
    assert phase_error(stack, result) < limit
    assert result.misfit < MISFIT_LIMIT


def test_saturated_and_masked_pixels_do_no_harm():
    stack = simulator(128, CAMERA).stack(0)
    images = stack.problem.images
    valid = np.random.default_rng(0).random(stack.clean.shape) > 0.05
    assert phase_error(stack, solve_and_refine(stack, np.minimum(images, 0.15 * images.max()))) < 2 * phase_error(
        stack, solve_and_refine(stack)
    )
    assert phase_error(stack, solve_and_refine(stack, np.where(valid, images, 1e9), valid=valid)) < 1.5 * phase_error(
        stack, solve_and_refine(stack)
    )


@pytest.mark.parametrize("wrong", [{"error": ModelError(defocus_scale=1.1)}, {"wavefront": RandomZernike(1, last=49)}])
def test_a_wrong_model_is_flagged(wrong):
    assert solve_and_refine(simulator(128, paper_noise(20), **wrong).stack(0)).misfit > MISFIT_LIMIT


def test_a_local_minimum_is_flagged():
    simulation = simulator(128, paper_noise(), RandomZernike(3))
    stack = simulation.stack(0)
    # Start from the opposite of the true wavefront.
    result = Refiner(stack.problem, -stack.truth.zernike(simulation.instrument), Options()).run()
    assert phase_error(stack, result) > 0.1
    assert result.misfit > MISFIT_LIMIT
