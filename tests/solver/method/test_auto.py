"""Tests of `algorithm=auto`, and of the `likelihood` stage that it ends with."""

import dataclasses

import numpy as np
import pytest
from stacks import FIVE, near_start, optics, paper_noise, relative_distance, simulator

from drapsweep.solver import Imaging, Refinement, retrieve
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.method.auto import auto
from drapsweep.solver.method.definition import Method
from drapsweep.solver.method.fits import likelihood
from drapsweep.solver.model.bench import Bench
from drapsweep.solver.model.diversity import Defocus
from drapsweep.solver.model.pupils import Gaussian, Obscured
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.wavefronts import Kolmogorov, RandomZernike
from drapsweep.solver.solve import solve

NOISE = paper_noise()
TURBULENCE = Kolmogorov(3, tilt=False)


def make_stack(size=64, noise=NOISE, trial=0, **condition):
    return dataclasses.replace(simulator(size, noise, **condition), seed=1000).stack(trial)


SMOOTH = make_stack()
ROUGH = make_stack(wavefront=TURBULENCE)
WRONG_MODEL = make_stack(32, paper_noise(30), error=ModelError(drift=1))


def run_auto(stack, watcher=None, **options):
    options = Options(**{"refinement": Refinement(terms=None), **options})
    return solve(stack.problem, Method.from_algorithm(auto, options), watcher)


def run(stack, algorithm, **options):
    size = stack.problem.images.shape[-1]
    return retrieve(stack.problem.images, optics(size), FIVE, algorithm=algorithm, polish=0, **options)


def error(stack, result):
    return stack.truth.phase_difference(stack.problem.instrument, result.field).wavefront_error


def test_an_easy_stack_takes_one_attempt_and_reaches_the_bound_with_valid_errors():
    errors, bounds, deviations = [], [], []
    for trial in range(8):
        stack = make_stack(trial=trial)
        instrument = stack.problem.instrument
        solution = run_auto(stack)
        assert len(solution.final.stage_starts) == 2
        assert solution.transforms < 240
        errors.append(stack.truth.phase_error(instrument, solution.zernike))
        bounds.append(cramer_rao_bound(instrument, stack.truth, NOISE.describe(stack.clean)))
        deviations += list(
            (solution.zernike - stack.truth.zernike(instrument))[1:] / solution.refined.zernike_error[1:]
        )
    assert np.linalg.norm(errors) < 1.2 * np.linalg.norm(bounds)
    assert 0.8 < np.std(deviations) < 1.25


@pytest.mark.parametrize("wavefront", [RandomZernike(0), RandomZernike(1), TURBULENCE])
def test_an_exact_fit_is_recognised(wavefront):
    stack = make_stack(noise=None, wavefront=wavefront)
    solution = run_auto(stack)
    assert error(stack, solution) < 1e-5
    assert len(solution.final.stage_starts) == 2


def test_restarts_find_what_the_first_attempt_misses():
    stack = make_stack(128, trial=2, wavefront=RandomZernike(3), diversity=Defocus((0, 1)))
    history = []
    solution = run_auto(stack, lambda _, estimate: history.append(estimate))
    instrument = stack.problem.instrument
    first = np.zeros_like(solution.field)
    first[instrument.optics.window] = history[solution.final.stage_starts[2] - 1]
    assert stack.truth.phase_difference(instrument, first).wavefront_error > 0.3
    assert error(stack, solution) < 0.04
    assert solution.refined.misfit < MISFIT_LIMIT


def test_detail_that_hides_a_local_minimum_is_not_trusted():
    stack = make_stack(128, trial=3, wavefront=RandomZernike(3), diversity=Defocus((0, 1)))
    once = retrieve(
        stack.problem.images, optics(128), (0, 1), algorithm="drap+likelihood", relaxation=0.6, iterations=1000
    )
    assert error(stack, once) > 0.3
    assert once.misfit < MISFIT_LIMIT
    assert np.isnan(once.zernike_error).all()
    assert error(stack, run_auto(stack)) < 0.04


def test_a_wrong_model_is_flagged_and_given_up_once_two_starts_agree():
    solution = run_auto(WRONG_MODEL)
    assert solution.refined.misfit > MISFIT_LIMIT
    assert 2 < len(solution.final.stage_starts) <= 9  # the first attempt, one restart, and one from the best fit


@pytest.mark.parametrize("stack", [make_stack(32), make_stack(32, wavefront=TURBULENCE), WRONG_MODEL])
@pytest.mark.parametrize("budget", [0, 1, 2, 3, 7, 19, 20, 21, 33, 60, 111, 240, 333, 400, 555, 900, None])
def test_the_history_is_whole_at_any_budget(stack, budget):
    seen = []
    solution = run_auto(stack, lambda *entry: seen.append(entry), budget=budget)
    final = solution.final
    numbers, estimates = zip(*seen, strict=True)
    costs = final.transforms_history(len(FIVE))
    assert list(numbers) == list(range(len(costs))) == list(range(len(final.residuals)))
    assert (np.diff(costs) >= 0).all()
    assert costs[-1] == solution.transforms
    if budget is not None:
        assert solution.transforms <= budget
        assert len(costs) <= 1 + budget // 2
    assert final.stage_starts[0] == 0
    assert list(final.stage_starts) == sorted(final.stage_starts)
    assert final.stage_starts[-1] < len(costs)
    problem = stack.problem
    assert relative_distance(estimates[-1] * problem.scale, solution.field[problem.instrument.optics.window]) < 1e-5


def test_the_result_is_repeatable_and_ignores_the_settings_of_projections():
    first = run_auto(WRONG_MODEL)
    second = run_auto(WRONG_MODEL, iterations=1, polish=5, constraint="none", tolerance=0.5, epsilon=0.1)
    assert np.array_equal(first.field, second.field)
    assert first.final.costs == second.final.costs


def test_the_start_the_preprocessor_and_the_refinement_keys_are_used():
    assert error(SMOOTH, run(SMOOTH, "auto", start=near_start(SMOOTH, 0.01), budget=0)) < 0.02
    assert run(SMOOTH, "auto", preprocess="mask").residuals[5] != run(SMOOTH, "auto").residuals[5]
    assert run_auto(SMOOTH, refinement=Refinement(49)).refined.terms == 49


@pytest.mark.parametrize(
    "stack",
    [
        dataclasses.replace(
            beam := make_stack(pupil=Gaussian(1)),
            problem=dataclasses.replace(beam.problem, instrument=SMOOTH.problem.instrument),
        ),
        make_stack(imaging=Imaging(bandwidth=0.1)),
    ],
    ids=["an amplitude that was not stated", "a bandwidth"],
)
def test_the_fit_corrects_what_the_projections_do_not_model(stack):
    solution = run_auto(stack)
    assert error(stack, solution) < 0.04
    assert solution.refined.misfit < MISFIT_LIMIT


@pytest.mark.slow
def test_a_bench_is_fitted_once_even_if_a_misfit_remains():
    stack = make_stack(noise=paper_noise(30), wavefront=TURBULENCE)
    problem = dataclasses.replace(stack.problem, bench=Bench(Defocus(FIVE), finds_focus=False))
    solution = run_auto(dataclasses.replace(stack, problem=problem), refinement=Refinement(16))
    assert solution.refined.misfit > MISFIT_LIMIT
    assert solution.refined.findings
    assert len(solution.final.stage_starts) == 2


@pytest.mark.parametrize("budget", [50, 52, 56, 60, 70, 80, 100, 140])
def test_a_fit_that_is_cut_short_is_no_worse_than_its_start_and_has_no_standard_errors(budget):
    cut = run(ROUGH, "drap+likelihood", budget=budget)
    assert error(ROUGH, cut) <= error(ROUGH, run(ROUGH, "drap", iterations=20))
    assert cut.zernike_error is None or np.isnan(cut.zernike_error).all()


@pytest.mark.parametrize(("stack", "budget", "share"), [(SMOOTH, 70, 0.3), (ROUGH, 140, 0.9)])
def test_a_small_budget_buys_most_of_a_fit(stack, budget, share):
    cut = error(stack, run(stack, "drap+likelihood", budget=budget))
    assert cut < share * error(stack, run(stack, "drap", iterations=20))
    assert cut < 1.3 * error(stack, run(stack, "drap", refine=Refinement("auto")))


@pytest.mark.parametrize("stack", [SMOOTH, ROUGH])
def test_a_finished_stage_agrees_with_the_refinement(stack):
    stage = run(stack, "drap+likelihood", iterations=1000)
    refined = run(stack, "drap", refine=Refinement("auto"))
    assert np.abs((stage.zernike - refined.zernike)[1:] / refined.zernike_error[1:]).max() < 1
    assert stage.zernike_error == pytest.approx(refined.zernike_error, rel=0.2)


@pytest.mark.slow
def test_a_fit_from_far_away_takes_no_detail_that_the_wavefront_lacks():
    pupil = Obscured(0.3, 4, 0.03)
    for trial in range(4):
        stack = make_stack(256, trial=trial, pupil=pupil)
        options = Options(refinement=Refinement(terms=None))
        solution = solve(stack.problem, Method.from_algorithm(likelihood, options))
        assert solution.refined.detail == 0
        assert error(stack, solution) < 0.01
