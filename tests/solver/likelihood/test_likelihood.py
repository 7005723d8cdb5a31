import numpy as np
import pytest
from scipy import stats
from stacks import paper_noise, simulator, solved

from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.likelihood.censoring import censored_cost
from drapsweep.solver.likelihood.ideal import ImageModel
from drapsweep.solver.likelihood.pixels import Pixels
from drapsweep.solver.likelihood.refine import refine
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.model.transforms import ScipyTransform, arranged
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.phase.coefficients import smoothed
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.simulation.noise import CameraNoise
from drapsweep.solver.simulation.stack import ModelError
from drapsweep.solver.simulation.wavefronts import RandomZernike

CAMERA = CameraNoise(1e6, "stack", 5, 2, 1, np.inf)


def refined(stack, images=None, valid=None, **options):
    instrument = stack.problem.instrument
    start = smoothed(instrument, solved(stack, drap).field)
    problem = Problem(instrument, stack.problem.images if images is None else images, valid=valid)
    return refine(problem, start, Options(**options))


def error(stack, result):
    return float(stack.truth.phase_error(stack.problem.instrument, result.zernike))


def model_of(made, stack):
    transform = ScipyTransform(made.instrument.pruned)
    return ImageModel(made.instrument, transform, stack.truth.field / np.sqrt(stack.clean.max()), 9, 6, np.float64)


@pytest.mark.parametrize("noise", [paper_noise(), CameraNoise(1e5, "stack", 5, 2, 1, 400)])
def test_the_gradient_is_that_of_the_cost(noise):
    made = simulator(32, noise)
    stack = made.stack(0)
    model = model_of(made, stack)
    data = arranged(stack.problem.images / stack.clean.max(), model.transform)
    pixels = Pixels(data, np.ones(data.shape, bool), "auto", 1e-10)
    assert np.isfinite([pixels.floor, pixels.ceiling]).any()
    theta = np.random.default_rng(0).normal(0, 0.003, model.count)
    pixels.reweigh(model.signal(theta), theta[model.background])

    def cost(theta):
        return pixels.cost(model.signal(theta), theta[model.background])

    differences = [(cost(theta + step)[0] - cost(theta - step)[0]) / 2e-7 for step in 1e-7 * np.eye(model.count)]
    np.testing.assert_allclose(model.gradient(cost(theta)[1]), differences, rtol=1e-4, atol=1e-2)


def test_the_fisher_matrix_is_that_of_the_jacobian():
    made = simulator(32)
    model = model_of(made, made.stack(0))

    def mean(theta):
        return (model.signal(theta) + theta[model.background, None]).ravel()

    jacobian = np.array([(mean(step) - mean(-step)) / 2e-6 for step in 1e-6 * np.eye(model.count)])
    weights = 1 / (model.signal(np.zeros(model.count)) + 0.01)
    dense = jacobian * weights.ravel() @ jacobian.T
    scale = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    np.testing.assert_allclose(model.information(weights) / scale, dense / scale, atol=0.01)


def test_a_censored_pixels_cost():
    t = np.linspace(-6, 30, 500)
    cost, hazard = censored_cost(t)
    np.testing.assert_allclose(cost, -stats.norm.logsf(t), atol=1e-5)
    np.testing.assert_allclose(hazard, np.exp(stats.norm.logpdf(t) - stats.norm.logsf(t)), atol=2e-5)


@pytest.mark.parametrize(("noise", "likelihood"), [(paper_noise(), "gaussian"), (CAMERA, "poisson")])
@pytest.mark.slow
def test_it_reaches_the_bound_and_knows_its_errors(noise, likelihood):
    made = simulator(128, noise)
    errors = []
    bounds = []
    covered = []
    chosen = []
    for stack in map(made.stack, range(24)):
        result = refined(stack)
        errors.append(error(stack, result))
        bounds.append(cramer_rao_bound(made.instrument, stack.truth, noise.describe(stack.clean)))
        covered.append(
            np.abs(result.zernike - stack.truth.zernike(made.instrument))[1:] < 1.96 * result.zernike_error[1:]
        )
        chosen.append(result.likelihood)
        assert result.misfit < MISFIT_LIMIT
    assert 0.88 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.15
    assert 0.92 < np.mean(covered) < 0.98
    assert chosen.count(likelihood) > 20


def test_the_unit_of_the_images_changes_nothing():
    stack = simulator(noise=paper_noise()).stack(0)
    for factor in (1e-20, 3e15):
        np.testing.assert_allclose(
            refined(stack, stack.problem.images * factor).zernike, refined(stack).zernike, atol=1e-4
        )


@pytest.mark.parametrize(("backend", "limit"), [("auto", 1e-4), ("numpy", 1e-6)])
def test_noiseless_images(backend, limit):
    stack = simulator().stack(0)
    result = refined(stack, backend=backend)
    assert error(stack, result) < limit
    assert result.misfit < MISFIT_LIMIT


def test_saturated_and_masked_pixels_do_no_harm():
    stack = simulator(128, CAMERA).stack(0)
    images = stack.problem.images
    valid = np.random.default_rng(0).random(stack.clean.shape) > 0.05
    assert error(stack, refined(stack, np.minimum(images, 0.15 * images.max()))) < 2 * error(stack, refined(stack))
    assert error(stack, refined(stack, np.where(valid, images, 1e9), valid=valid)) < 1.5 * error(stack, refined(stack))


@pytest.mark.parametrize("wrong", [{"error": ModelError(defocus_scale=1.1)}, {"wavefront": RandomZernike(1, last=49)}])
def test_a_wrong_model_is_flagged(wrong):
    assert refined(simulator(128, paper_noise(20), **wrong).stack(0)).misfit > MISFIT_LIMIT


def test_a_local_minimum_is_flagged():
    made = simulator(128, paper_noise(), RandomZernike(3))
    stack = made.stack(0)
    result = refine(stack.problem, -stack.truth.zernike(made.instrument), Options())
    assert error(stack, result) > 0.1
    assert result.misfit > MISFIT_LIMIT
