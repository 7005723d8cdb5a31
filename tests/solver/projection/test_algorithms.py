"""Tests of the built-in projection algorithms and their projectors, against the DRAP paper's formulas.

The iterate y is a stack of image-plane fields, which the propagator M makes from a pupil field x. P_A projects y on the
stacks of the allowed fields χ, and P_B projects y on the measured modulus. The polish is the closing steps of `ap`.
"""

import numpy as np
import pytest
from stacks import near_start, paper_noise, phase_error, random_field, relative_distance, simulator, solve_stack

from drapsweep.solver.model.transforms import project_on_modulus
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import ap, cyclic, dr, drap, hio, kmdr, raar
from drapsweep.solver.projection.builtin import ALGORITHMS
from drapsweep.solver.projection.explicit_iterate import ExplicitIterate
from drapsweep.solver.projection.meter import CostMeter
from drapsweep.solver.projection.projectors import DataProjector
from drapsweep.solver.simulation.scoring import field_error

NOISY = simulator(noise=paper_noise()).stack(0)
CLEAN = simulator().stack(0)


def make_iterate(constraint="support", stack=NOISY):
    """Return a float64 iterate whose y is random, and the same at every call."""
    options = Options(constraint=constraint, backend="numpy")
    iterate = ExplicitIterate(stack.problem, options, stack.problem.flat_start(), CostMeter(len(stack.problem.images)))
    iterate.y = random_field(iterate.y.shape)
    return iterate


def take_step(update, constraint="support"):
    """Return y after one step with these coefficients, from the random iterate."""
    iterate = make_iterate(constraint)
    iterate.advance(update)
    return iterate.y


@pytest.mark.parametrize("constraint", ["none", "support", "amplitude"])
def test_each_algorithm_matches_the_papers_formula(constraint):
    start = make_iterate(constraint)
    beta = 0.3
    y = start.y
    P_A = start.P_A
    P_B = start.P_B
    reflected = 2 * P_B(y) - y
    DR = (2 * P_A(reflected) - reflected + y) / 2
    formulas = {
        ap(): P_A(P_B(y)),
        dr(): DR,
        kmdr(beta): beta * DR + (1 - beta) * y,
        hio(beta): P_A((1 + beta) * P_B(y) - y) - (beta * P_B(y) - y),
        raar(beta): beta * DR + (1 - beta) * P_B(y),
        drap(beta): P_A((1 + beta) * P_B(y) - beta * y) - beta * (P_B(y) - y),
    }
    for update, expected in formulas.items():
        assert relative_distance(take_step(update, constraint), expected) < 1e-13


@pytest.mark.parametrize("relaxation", [0, 0.45, 1])
def test_drap_is_a_convex_combination_of_dr_and_ap(relaxation):
    assert (
        relative_distance(
            take_step(drap(relaxation)), relaxation * take_step(dr()) + (1 - relaxation) * take_step(ap())
        )
        < 1e-13
    )


@pytest.mark.parametrize("constraint", ["none", "support", "amplitude", "lifted"])
def test_projectors_are_idempotent(constraint):
    iterate = make_iterate(constraint)
    for P in (iterate.P_A, iterate.P_B):
        assert relative_distance(P(P(iterate.y)), P(iterate.y)) < 1e-13


def test_the_phase_of_zero_is_zero():
    assert project_on_modulus(np.array([0j, -2j]), np.array([3.0, 1.0])).tolist() == [3, -1j]


@pytest.mark.parametrize("algorithm", ALGORITHMS.values(), ids=ALGORITHMS)
class TestEveryAlgorithm:
    def test_the_truth_is_a_fixed_point(self, algorithm):
        field = solve_stack(CLEAN, algorithm, start=CLEAN.truth.field, iterations=5, polish=0, backend="numpy").field
        assert field_error(field, CLEAN.truth.field) < 1e-12

    def test_it_recovers_a_noiseless_wavefront(self, algorithm):
        assert phase_error(CLEAN, solve_stack(CLEAN, algorithm, iterations=300).field) < 1e-3

    @pytest.mark.parametrize("constraint", ["none", "support", "amplitude", "lifted"])
    def test_the_back_ends_agree(self, algorithm, constraint):
        # Few steps, from near the truth: the phase of a dark pixel magnifies any rounding.
        options = {
            "start": near_start(CLEAN, 0.3),
            "iterations": 2,
            "polish": 1,
            "constraint": constraint,
        }
        fast, exact = (solve_stack(CLEAN, algorithm, backend=each, **options) for each in ("auto", "numpy"))
        assert relative_distance(fast.field, exact.field) < 2e-3
        np.testing.assert_allclose(fast.residuals, exact.residuals, rtol=1e-3)

    def test_the_residual_is_that_of_the_estimate(self, algorithm):
        solution = solve_stack(NOISY, algorithm, iterations=7, polish=0)
        assert solution.residuals[-1] == pytest.approx(NOISY.problem.residual(solution.field), rel=1e-4)


@pytest.mark.parametrize(("backend", "limit"), [("auto", 1e-4), ("numpy", 1e-9)])
def test_drap_recovers_a_noiseless_field_to_the_back_ends_precision(backend, limit):
    field = solve_stack(CLEAN, drap, iterations=300, backend=backend).field
    assert field_error(field, CLEAN.truth.field) < limit
    assert phase_error(CLEAN, field) < limit


def test_the_product_space_model_is_the_fourier_model():
    """DRAP on y is DRAP on copies of x, up to a unitary map.

    There is one copy for each plane's set Ω_d, and the mean of the copies is projected on χ.
    """
    fourier = make_iterate()
    M = fourier.P_A.propagator
    planes = len(fourier.y)
    aperture = NOISY.problem.instrument.aperture

    def to_copies(y):
        return np.array([planes * M.adjoint(y[d : d + 1], slice(d, d + 1)) for d in range(planes)])

    def project_on_omegas(copies):
        return to_copies(
            np.array([project_on_modulus(M.forward(x)[d], NOISY.problem.modulus[d]) for d, x in enumerate(copies)])
        )

    copies = to_copies(fourier.y)
    for _ in range(3):
        B = project_on_omegas(copies)
        copies = aperture * (1.45 * B - 0.45 * copies).mean(axis=0) - 0.45 * (B - copies)
        fourier.advance(drap(0.45))
    assert relative_distance(to_copies(fourier.y), copies) < 1e-11


def test_a_cyclic_step_ends_with_the_last_image_fitted_exactly():
    problem = NOISY.problem
    field = solve_stack(NOISY, cyclic, iterations=1, polish=0, constraint="none", backend="numpy").field
    last = problem.instrument.reference_propagator.forward(field / problem.scale)[-1]
    np.testing.assert_allclose(np.abs(last), problem.modulus[-1], atol=1e-10)


def test_the_lifted_problem_has_the_solutions_of_the_amplitude_constraint():
    lifted, amplitude = (
        solve_stack(CLEAN, drap, iterations=400, constraint=each, backend="numpy").field
        for each in ("lifted", "amplitude")
    )
    assert field_error(lifted, amplitude) < 1e-7
    np.testing.assert_allclose(np.abs(lifted), np.abs(CLEAN.truth.field), atol=1e-6)


@pytest.mark.parametrize("divergence", ["euclidean", "kl"])
def test_the_data_projector_stops_at_distance_epsilon_from_the_data(divergence):
    v = CLEAN.problem.modulus
    y = random_field(v.shape)
    np.testing.assert_array_equal(DataProjector(v, 0, divergence)(y), project_on_modulus(y, v))
    moved = DataProjector(v, 0.05, divergence)(y)
    u = np.abs(moved)
    D = relative_distance(u, v) if divergence == "euclidean" else np.sum(v * np.log(v / u) - v + u) / v.sum()
    assert pytest.approx(0.05, rel=1e-5) == D
    assert relative_distance(DataProjector(v, 0.06, divergence)(moved), moved) < 1e-14


def test_a_tolerance_stops_early():
    solution = solve_stack(CLEAN, drap, iterations=1000, polish=3, tolerance=1e-4)
    assert 10 < solution.iterations < 300
    assert len(solution.residuals) == solution.iterations + 4  # the start and the 3 polish steps add 4
    assert solution.residuals[-1] < 1e-3
