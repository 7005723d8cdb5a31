"""What a run costs, and where a budget ends it."""

import asyncio
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from stacks import FIVE, distance, optics, paper_noise, random_field, simulator, solved

import drapsweep.solver
from drapsweep.solver import InputError, retrieve, spectral_gap
from drapsweep.solver.kernel.transform import FusedTransform
from drapsweep.solver.options import Options
from drapsweep.solver.projection.builtin import ALGORITHMS
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.solve import solve

STACK = simulator(noise=paper_noise()).stack(0)
DEAR = {"cdr": 4, "difference_map": 4}
LOOPS = [name for name, each in ALGORITHMS.items() if Scheme.of(each).kind != "solver"]


@pytest.mark.parametrize("options", [{}, {"backend": "numpy"}, {"constraint": "lifted"}, {"epsilon": 0.1}])
@pytest.mark.parametrize("name", LOOPS)
def test_the_cost_is_that_of_the_mathematics(name, options):
    each = DEAR.get(name, 2)
    costs = solved(STACK, ALGORITHMS[name], iterations=2, polish=2, **options).costs
    assert costs.tolist() == [0, each, 2 * each, 2 * each + 2, 2 * each + 4]


@pytest.mark.parametrize("name", LOOPS)
def test_a_budget_takes_the_place_of_the_iterations(name):
    each = DEAR.get(name, 2)
    within = solved(STACK, ALGORITHMS[name], budget=27, polish=2, iterations=1)
    counted = solved(STACK, ALGORITHMS[name], iterations=23 // each, polish=2)
    np.testing.assert_array_equal(within.field, counted.field)
    assert 27 - each < within.costs[-1] <= 27


@pytest.mark.parametrize("name", ["lbfgs", "wirtinger"])
def test_a_descent_spends_the_whole_budget(name):
    within = solved(STACK, ALGORITHMS[name], budget=21)
    assert within.costs[-1] > 19
    assert within.costs[-1] <= 21
    np.testing.assert_array_equal(within.field, solved(STACK, ALGORITHMS[name], iterations=within.iterations).field)


def test_a_function_is_told_what_the_budget_buys():
    told = []
    solved(STACK, lambda iterations: told.append(iterations) or (1, 1, 0, 0, 0), budget=21, polish=3)
    assert told == [7] * 7
    solved(STACK, lambda images, start, iterations: told.append(iterations) or start, budget=21, polish=3)
    assert told[-1] == 10


def test_a_step_that_the_budget_ends_leaves_no_trace():
    def step(y, P_A, P_B, iteration):
        y[:] = P_A(P_B(y))
        if iteration == 3:
            y *= np.nan
            P_A(y)
        return y

    within = solved(STACK, step, budget=10, polish=1)
    assert within.costs[-1] == 8
    np.testing.assert_array_equal(within.field, solved(STACK, step, iterations=3, polish=1).field)


def test_a_cheap_step_gets_the_whole_budget():
    def one_plane(x, P_chi, P_Omega, iteration):
        return P_chi(P_Omega[iteration % len(P_Omega)](x))

    within = solved(STACK, one_plane, budget=12, polish=0)
    assert within.iterations == 30
    assert within.costs[[1, -1]].tolist() == [0.4, 12]
    np.testing.assert_array_equal(within.field, solved(STACK, ALGORITHMS["misell"], budget=12, polish=0).field)


def test_a_step_that_costs_nothing_ends_too():
    within = solved(STACK, lambda y, P_A, P_B: P_B(y), budget=20, polish=1)
    assert within.iterations == 9
    assert within.costs[-1] == 2


def test_a_budget_must_pay_for_the_polish():
    with pytest.raises(InputError, match="budget=30 does not pay for polish=20, which costs 40"):
        solved(STACK, ALGORITHMS["drap"], budget=30)


def endless(images, start, M, M_adjoint, P_chi, callback):
    x = start
    while True:
        try:
            x[:] = P_chi(M_adjoint(np.sqrt(images) * np.exp(1j * np.angle(M(x)))))
        except Exception:
            continue
        callback(x)
        kept = x.copy()
        x *= np.nan  # what was reported is not the solver's to change
        x[:] = kept


@pytest.mark.parametrize("backend", ["auto", "numpy"])
def test_a_solver_is_stopped_with_the_latest_estimate_that_it_reported(backend):
    within = solved(STACK, endless, budget=7, polish=1, backend=backend)
    same = solved(STACK, ALGORITHMS["ap"], iterations=3, polish=0, backend=backend)
    assert distance(within.field, same.field) < 1e-3
    np.testing.assert_allclose(within.residuals, same.residuals, rtol=1e-4)
    assert within.costs.tolist() == [0, 2, 4, 7]


def test_a_solver_stops_at_the_tolerance():
    assert 3 < solved(STACK, endless, budget=2000, tolerance=0.01).iterations < 200


def test_a_solver_that_reports_nothing_cannot_be_stopped():
    def silent(images, start, M):
        while True:
            M(start)

    with pytest.raises(ValueError, match="budget=6 was spent: give it an argument `callback`"):
        solved(STACK, silent, budget=6, polish=0)


@pytest.mark.parametrize("size", [64, 45])
def test_a_solvers_transforms_are_m_and_its_adjoint(size):
    stack = simulator(size).stack(0)
    reference = stack.problem.instrument.reference

    def checking(images, start, pupil, M, M_adjoint):
        y = random_field(images.shape)
        for x in (random_field(start.shape), random_field(start.shape) * pupil):
            assert distance(M(x), reference.forward(x)) < 1e-6
        assert distance(M_adjoint(y), reference.adjoint(y)) < 1e-6
        assert distance(M(x, 2), reference.forward(x)[2]) < 1e-6
        assert distance(M_adjoint(y[-2:], slice(3, 5)), reference.adjoint(y[3:], slice(3, 5))) < 1e-6
        assert M(x).dtype == M_adjoint(y).dtype == complex
        return start

    assert solved(stack, checking).costs.tolist() == [5.6]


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
def test_ffts_of_ones_own_have_no_known_cost(algorithm):
    assert math.isnan(solved(STACK, algorithm, budget=10, polish=1).costs[-1])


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
        return 1, 1, 0, 0, 0


@pytest.mark.parametrize(
    ("algorithm", "costs"),
    [
        (warm_started, [0, 22, 24]),
        (only_retrieving, [8]),  # two planes of five
        (nested, [24]),
        (retrieving_step, [0, 8, 16, 18]),
        (RetrievingOnce, [0, 8, 10, 12]),
    ],
)
def test_a_solve_inside_a_method_counts_toward_it(algorithm, costs):
    assert solved(STACK, algorithm, iterations=2, polish=1).costs.tolist() == costs


def test_a_method_does_not_get_a_solve_that_its_budget_cannot_pay_for():
    def twice(images, optics, callback):
        callback(retrieve(images, optics, FIVE, budget=6, polish=0).field)
        return retrieve(images, optics, FIVE).field

    stopped = solved(STACK, twice, budget=20)
    assert stopped.costs.tolist() == [0, 20]
    assert distance(stopped.field, retrieve(STACK.problem.images, optics(), FIVE, budget=6, polish=0).field) < 1e-6
    assert solved(STACK, retrieving_step, budget=20, polish=0).costs.tolist() == [0, 8, 16]
    for algorithm, cost in ((warm_started, 22), (only_retrieving, 8)):
        with pytest.raises(ValueError, match=f"`retrieve` costs {cost} transforms, and budget=7 cannot pay"):
            solved(STACK, algorithm, budget=7)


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


def with_the_gap(images, optics, start, M, M_adjoint):
    return M_adjoint(M(start)) * spectral_gap(start, optics, FIVE)


@pytest.mark.parametrize("algorithm", [in_a_thread, through_asyncio, on_a_crop, after_a_divergence, with_the_gap])
def test_inner_work_that_cannot_be_counted_makes_the_cost_unknown(algorithm):
    assert math.isnan(solved(STACK, algorithm).costs[-1])


def test_a_name_with_a_default_or_a_value_stays_the_users():
    def released(images, start, M, callback=None): ...

    assert Scheme.of(released).wants == ("start", "M")
    assert Scheme.of(released, given=["M"]).wants == ("start",)
    assert list(Scheme.of(released, given=["M"]).parameters) == ["M", "callback"]


def test_a_refinement_adds_what_it_takes_outside_the_budget(monkeypatch):
    method = Method(Scheme.of(ALGORITHMS["drap"]), options=Options(budget=100, refine=True))
    solve(STACK.problem, method)  # loads the kernel
    calls = []
    run = FusedTransform._run
    monkeypatch.setattr(FusedTransform, "_run", lambda *given: calls.append(given[1].__name__) or run(*given))
    transforms = solve(STACK.problem, method).transforms
    assert transforms == 100 + sum(map(calls.count, ("forward", "adjoint", "sample")))
    assert transforms > 100 + 36


@pytest.mark.parametrize("unit", [1e-30, 1e-8, 1e17, 1e30])
@pytest.mark.parametrize("name", ["lbfgs", "wirtinger", "cdr"])
def test_retrieve_takes_a_rival_in_any_unit(name, unit):
    images = simulator().stack(0).problem.images
    usual, scaled = (retrieve(each * images, optics(), FIVE, algorithm=name, budget=20, polish=0) for each in (1, unit))
    assert distance(scaled.field / math.sqrt(unit), usual.field) < 1e-2
    assert 18 < scaled.transforms <= 20
