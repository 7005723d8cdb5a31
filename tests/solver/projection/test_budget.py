"""Tests of how a run's cost is counted, in transforms, and of where a budget ends the run.

A transform is one application of the propagator M, or of its adjoint, to all five planes. The polish is the closing
steps of alternating projection (AP), at 2 transforms each. A whole solver is an algorithm with its own loop, and gets
no polish. `costs` holds the running total at each estimate. A whole solver's last entry is all that it has spent.
"""

import asyncio
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from stacks import FIVE, optics, paper_noise, random_field, relative_distance, simulator, solve_stack

import drapsweep.solver
from drapsweep.solver import InputError, retrieve, spectral_gap
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.method.definition import Method
from drapsweep.solver.options import Options
from drapsweep.solver.projection.builtin import ALGORITHMS
from drapsweep.solver.projection.scheme import Scheme
from drapsweep.solver.solve import solve

STACK = simulator(noise=paper_noise()).stack(0)
COSTLY_STEPS = {"cdr": 4, "difference_map": 4}  # transforms per step, which are 2 for every other algorithm
AP_COEFFICIENTS = (1, 1, 0, 0, 0)  # what an algorithm returns to take a step of AP
STEPPED_ALGORITHMS = [name for name, each in ALGORITHMS.items() if Scheme.from_callable(each).kind != "solver"]


@pytest.mark.parametrize("options", [{}, {"backend": "numpy"}, {"constraint": "lifted"}, {"epsilon": 0.1}])
@pytest.mark.parametrize("name", STEPPED_ALGORITHMS)
def test_a_step_costs_the_transforms_in_its_formula_whatever_the_options(name, options):
    each = COSTLY_STEPS.get(name, 2)
    costs = solve_stack(STACK, ALGORITHMS[name], iterations=2, polish=2, **options).costs
    assert costs.tolist() == [0, each, 2 * each, 2 * each + 2, 2 * each + 4]  # the start, 2 steps, and 2 polish steps


@pytest.mark.parametrize("name", STEPPED_ALGORITHMS)
def test_a_budget_takes_the_place_of_the_iterations(name):
    each = COSTLY_STEPS.get(name, 2)
    budgeted = solve_stack(STACK, ALGORITHMS[name], budget=27, polish=2, iterations=1)
    # The polish takes 4 of the 27 transforms.
    counted = solve_stack(STACK, ALGORITHMS[name], iterations=23 // each, polish=2)
    np.testing.assert_array_equal(budgeted.field, counted.field)
    assert 27 - each < budgeted.costs[-1] <= 27


@pytest.mark.parametrize("name", ["lbfgs", "wirtinger"])
def test_a_descent_spends_the_whole_budget(name):
    budgeted = solve_stack(STACK, ALGORITHMS[name], budget=21)
    assert budgeted.costs[-1] > 19
    assert budgeted.costs[-1] <= 21
    np.testing.assert_array_equal(
        budgeted.field, solve_stack(STACK, ALGORITHMS[name], iterations=budgeted.iterations).field
    )


def test_a_function_is_given_the_iterations_that_the_budget_allows():
    received = []
    solve_stack(STACK, lambda iterations: received.append(iterations) or AP_COEFFICIENTS, budget=21, polish=3)
    assert received == [7] * 7  # (21 − 6 for the polish) // 2
    solve_stack(STACK, lambda images, start, iterations: received.append(iterations) or start, budget=21, polish=3)
    assert received[-1] == 10  # 21 // 2, because a whole solver gets no polish


def test_a_step_that_the_budget_interrupts_is_discarded():
    def step(y, P_A, P_B, iteration):
        y[:] = P_A(P_B(y))
        if iteration == 3:
            y *= np.nan
            P_A(y)
        return y

    budgeted = solve_stack(STACK, step, budget=10, polish=1)
    # 3 steps and the polish; the fourth step needs more than the 2 transforms that are left for it
    assert budgeted.costs[-1] == 8
    np.testing.assert_array_equal(budgeted.field, solve_stack(STACK, step, iterations=3, polish=1).field)


def test_a_cheap_step_gets_the_whole_budget():
    def one_plane(x, P_chi, P_Omega, iteration):
        return P_chi(P_Omega[iteration % len(P_Omega)](x))

    budgeted = solve_stack(STACK, one_plane, budget=12, polish=0)
    assert budgeted.iterations == 30  # 12 / 0.4, since a step transforms one of the five planes there and back
    assert budgeted.costs[[1, -1]].tolist() == [0.4, 12]
    np.testing.assert_array_equal(budgeted.field, solve_stack(STACK, ALGORITHMS["misell"], budget=12, polish=0).field)


def test_a_budget_also_ends_a_run_whose_steps_cost_nothing():
    budgeted = solve_stack(STACK, lambda y, P_A, P_B: P_B(y), budget=20, polish=1)
    assert budgeted.iterations == 9  # as many as at the usual cost of a step: (20 − 2 for the polish) // 2
    assert budgeted.costs[-1] == 2  # only the polish costs anything


def test_a_budget_must_cover_the_polish():
    with pytest.raises(InputError, match="budget=30 does not cover polish=20, which costs 40"):
        solve_stack(STACK, ALGORITHMS["drap"], budget=30)


def endless(images, start, M, M_adjoint, P_chi, callback):
    """Run alternating projection for ever, as a whole solver that swallows every Exception."""
    x = start
    while True:
        try:
            x[:] = P_chi(M_adjoint(np.sqrt(images) * np.exp(1j * np.angle(M(x)))))
        except Exception:
            continue
        callback(x)
        kept = x.copy()
        x *= np.nan  # must not change the estimate that was just reported
        x[:] = kept


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_solver_is_stopped_with_the_latest_estimate_that_it_reported(backend):
    budgeted = solve_stack(STACK, endless, budget=7, polish=1, backend=backend)
    same = solve_stack(STACK, ALGORITHMS["ap"], iterations=3, polish=0, backend=backend)
    assert relative_distance(budgeted.field, same.field) < 1e-3
    np.testing.assert_allclose(budgeted.residuals, same.residuals, rtol=1e-4)
    # The third estimate was reported at 6. The last entry also counts the M of the fourth, which was interrupted.
    assert budgeted.costs.tolist() == [0, 2, 4, 7]


def test_a_solver_stops_at_the_tolerance():
    assert 3 < solve_stack(STACK, endless, budget=2000, tolerance=0.01).iterations < 200


def test_a_solver_that_has_reported_nothing_when_its_budget_ends_raises():
    def silent(images, start, M):
        while True:
            M(start)

    with pytest.raises(ValueError, match="budget=6 was spent: give the solver an argument `callback`"):
        solve_stack(STACK, silent, budget=6, polish=0)


@pytest.mark.parametrize("size", [64, 45])
def test_a_solvers_transforms_are_m_and_its_adjoint(size):
    stack = simulator(size).stack(0)
    reference = stack.problem.instrument.reference_propagator

    def checking(images, start, pupil, M, M_adjoint):
        y = random_field(images.shape)
        for x in (random_field(start.shape), random_field(start.shape) * pupil):
            assert relative_distance(M(x), reference.forward(x)) < 1e-6
        assert relative_distance(M_adjoint(y), reference.adjoint(y)) < 1e-6
        assert relative_distance(M(x, 2), reference.forward(x)[2]) < 1e-6
        assert relative_distance(M_adjoint(y[-2:], slice(3, 5)), reference.adjoint(y[3:], slice(3, 5))) < 1e-6
        assert M(x).dtype == M_adjoint(y).dtype == complex
        return start

    assert solve_stack(stack, checking).costs.tolist() == [5.6]  # 5 whole transforms, and 3 single planes at 0.2 each


def by_numpy(x):
    return np.fft.ifft2(np.fft.fft2(x))


@pytest.mark.parametrize(
    "algorithm",
    [
        lambda images, start: start,
        lambda images, start, M: 2 * start,
        lambda images, start, M, M_adjoint: by_numpy(M_adjoint(M(start))),
        lambda y, P_A, P_B: P_A(by_numpy(P_B(y))),
    ],
)
def test_an_algorithm_that_may_compute_its_own_ffts_has_an_unknown_cost(algorithm):
    assert math.isnan(solve_stack(STACK, algorithm, budget=10, polish=1).costs[-1])


def warm_started(images, optics, M, M_adjoint, callback):
    x = retrieve(images, optics, FIVE, iterations=10, polish=1).field
    callback(x)
    return M_adjoint(M(x))


def only_retrieving(images, optics):
    return drapsweep.solver.retrieve(images[:2], optics, FIVE[:2], iterations=10, polish=0).field


def nested(images, optics):
    return retrieve(images, optics, FIVE, algorithm=warm_started).field


def retrieving_step(y, P_A, P_B):
    retrieve(np.abs(y) ** 2, optics(), FIVE, iterations=3, polish=0)
    return P_A(P_B(y))


class RetrievingOnce:
    def __init__(self):
        retrieve(STACK.problem.images, optics(), FIVE, iterations=3, polish=0)

    def __call__(self):
        return AP_COEFFICIENTS


@pytest.mark.parametrize(
    ("algorithm", "costs"),
    [
        (warm_started, [0, 22, 24]),  # 10 steps and 1 polish step before the callback, and then M and its adjoint
        (only_retrieving, [8]),  # 20 transforms of two of the five planes
        (nested, [24]),  # the whole cost of warm_started
        (retrieving_step, [0, 8, 16, 18]),  # each step costs 6 for retrieve and 2 itself; the polish costs 2
        (RetrievingOnce, [0, 8, 10, 12]),  # 6 in __init__, and then 2 for each step and for the polish
    ],
)
def test_a_solve_inside_a_method_counts_toward_it(algorithm, costs):
    assert solve_stack(STACK, algorithm, iterations=2, polish=1).costs.tolist() == costs


def test_an_inner_solve_that_the_budget_cannot_cover_stops_the_algorithm():
    def twice(images, optics, callback):
        callback(retrieve(images, optics, FIVE, budget=6, polish=0).field)
        return retrieve(images, optics, FIVE).field

    stopped = solve_stack(STACK, twice, budget=20)
    # the first solve costs 6, and the second uses up the rest without a result
    assert stopped.costs.tolist() == [0, 20]
    assert (
        relative_distance(stopped.field, retrieve(STACK.problem.images, optics(), FIVE, budget=6, polish=0).field)
        < 1e-6
    )
    # A step costs 8, so a third one does not fit.
    assert solve_stack(STACK, retrieving_step, budget=20, polish=0).costs.tolist() == [0, 8, 16]
    # A solver that has reported no estimate yet has nothing to fall back on.
    for algorithm, cost in ((warm_started, 22), (only_retrieving, 8)):
        with pytest.raises(ValueError, match=f"`retrieve` costs {cost} transforms, and budget=7 cannot cover it"):
            solve_stack(STACK, algorithm, budget=7)


def through_asyncio(images, optics, M, M_adjoint):
    async def main():
        return await asyncio.get_running_loop().run_in_executor(None, retrieve, images, optics, FIVE)

    return M_adjoint(M(asyncio.run(main()).field))


def in_a_thread(images, optics, M, M_adjoint):
    with ThreadPoolExecutor(1) as pool:
        return M_adjoint(M(pool.submit(retrieve, images, optics, FIVE, iterations=2).result().field))


def on_a_crop(images, start, M, M_adjoint):
    retrieve(images[:, 16:48, 16:48], optics(32), FIVE, iterations=2)
    return M_adjoint(M(start))


def after_a_divergence(images, optics, start, M, M_adjoint):
    with pytest.raises(FloatingPointError):
        retrieve(images, optics, FIVE, algorithm=lambda y, P_A, P_B: P_A(y) * np.nan, iterations=2)
    return M_adjoint(M(start))


def with_the_spectral_gap(images, optics, start, M, M_adjoint):
    return M_adjoint(M(start)) * spectral_gap(start, optics, FIVE)


@pytest.mark.parametrize(
    "algorithm", [in_a_thread, through_asyncio, on_a_crop, after_a_divergence, with_the_spectral_gap]
)
def test_inner_work_that_cannot_be_counted_makes_the_cost_unknown(algorithm):
    assert math.isnan(solve_stack(STACK, algorithm).costs[-1])


def test_an_argument_with_a_default_or_a_given_value_is_the_users_parameter():
    def older_solver(images, start, M, callback=None): ...

    assert Scheme.from_callable(older_solver).requested_arguments == ("start", "M")
    assert Scheme.from_callable(older_solver, given_names=["M"]).requested_arguments == ("start",)
    assert list(Scheme.from_callable(older_solver, given_names=["M"]).parameters) == ["M", "callback"]


def test_a_refinements_transforms_are_counted_on_top_of_the_budget(monkeypatch):
    method = Method.from_algorithm(ALGORITHMS["drap"], Options(budget=100, refine=True))
    solve(STACK.problem, method)  # loads the kernel
    calls = []
    run = FusedTransform._run
    monkeypatch.setattr(
        FusedTransform, "_run", lambda *arguments: calls.append(arguments[1].__name__) or run(*arguments)
    )
    transforms = solve(STACK.problem, method).transforms
    assert transforms == 100 + sum(map(calls.count, ("forward", "adjoint", "sample")))
    assert transforms > 100 + 36  # the Fisher matrix takes a transform for each of the 37 Zernike terms but piston


@pytest.mark.parametrize("unit", [1e-30, 1e-8, 1e17, 1e30])
@pytest.mark.parametrize("name", ["lbfgs", "wirtinger", "cdr"])
def test_descents_and_cdr_work_with_images_in_any_unit(name, unit):
    images = simulator().stack(0).problem.images
    usual, scaled = (retrieve(each * images, optics(), FIVE, algorithm=name, budget=20, polish=0) for each in (1, unit))
    assert relative_distance(scaled.field / math.sqrt(unit), usual.field) < 1e-2
    assert 18 < scaled.transforms <= 20
