"""Tests of methods in the solver: stages, the shared meter, preprocessors, starts and restarts."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from stacks import FIVE, near_start, optics, paper_noise, relative_distance, simulator

from drapsweep.solver import InputError, Refinement, retrieve
from drapsweep.solver.method.preprocessors import noise_levels
from drapsweep.solver.projection import loop

CLEAN = simulator(32).stack(0)
NOISY = simulator(64, paper_noise()).stack(0)


def run(stack=NOISY, images=None, **arguments):
    images = stack.problem.images if images is None else images
    return retrieve(images, optics(images.shape[-1]), FIVE, **arguments)


def drap_step(y, P_A, P_B):
    B = P_B(y)
    return P_A(1.45 * B - 0.45 * y) - 0.45 * (B - y)


def drap_on_arrays(y, P_A, P_B):
    y[...] = drap_step(np.asarray(y), P_A, P_B)  # It writes into the iterate, as a user's step may.
    return y


def test_the_polish_is_a_stage_of_alternating_projection():
    polished = run(iterations=7, polish=4)
    staged = run(algorithm="drap+ap", switch=7, iterations=11, polish=0)
    np.testing.assert_array_equal(staged.field, polished.field)
    np.testing.assert_array_equal(staged.residuals, polished.residuals)
    assert staged.transforms == polished.transforms == 22


def test_the_refinement_is_a_stage_of_maximum_likelihood():
    refined = run(iterations=20, polish=0, refine=True)
    staged = run(algorithm="drap+likelihood", refine=Refinement(37))
    np.testing.assert_allclose(staged.zernike, refined.zernike, atol=0.2 * refined.zernike_error.max())
    np.testing.assert_allclose(staged.zernike_error, refined.zernike_error, rtol=0.05)
    assert len(staged.residuals) > len(refined.residuals) == 21


@pytest.mark.parametrize("size", [32, 34])  # with and without the kernel
@pytest.mark.parametrize("constraint", ["support", "amplitude", "none", "lifted"])
def test_a_stage_takes_over_the_iterate_on_every_back_end(size, constraint):
    stack = simulator(size).stack(0)
    options = {"constraint": constraint, "iterations": 8, "switch": 2, "polish": 0, "start": near_start(stack, 0.3)}
    whole = run(stack, backend="numpy", **options).field
    staged = run(stack, algorithm=["drap", drap_step, drap_on_arrays, "drap"], **options).field
    assert relative_distance(staged, whole) < 1e-5
    # Starting afresh from the estimate would have been another iteration.
    first = run(stack, **options | {"iterations": 2}).field
    assert relative_distance(run(stack, **options | {"iterations": 6, "start": first}).field, whole) > 1e-4


@pytest.mark.parametrize(("first", "second"), [("hio", "lbfgs"), ("misell", "drap"), ("wirtinger", "raar")])
def test_any_other_stage_starts_from_the_estimate(first, second):
    before = run(algorithm=first, iterations=4, polish=0)
    after = run(algorithm=second, iterations=3, polish=0, start=before.field)
    staged = run(algorithm=f"{first}+{second}", switch=4, iterations=7, polish=0)
    assert relative_distance(staged.field, after.field) < 1e-4
    assert staged.transforms == before.transforms + after.transforms
    assert len(staged.residuals) == 8


def test_built_in_stages_stay_on_the_kernel(monkeypatch):
    created = []
    create = loop._create_iterate
    monkeypatch.setattr(loop, "_create_iterate", lambda *given: created.append(create(*given)) or created[-1])
    run(algorithm="hio+misell+raar+lbfgs+drap", switch=2, iterations=10, polish=1, preprocess="mask")
    assert [type(each).__name__ for each in created] == ["FusedIterate", "FieldIterate", *["FusedIterate"] * 3]


@pytest.mark.parametrize("algorithm", ["hio+raar", "cdr+ap", "hio+lbfgs", "drap+likelihood", "likelihood"])
@pytest.mark.parametrize("budget", [60, 97])
def test_one_budget_covers_the_start_the_stages_and_the_restarts(algorithm, budget):
    estimate = run(CLEAN, algorithm=algorithm, budget=2 * budget, restarts=2, switch=8, polish=2, start="spectral")
    assert 20 < estimate.transforms <= 2 * budget
    if "likelihood" not in algorithm:  # which may end by itself, or be unable to pay for a Fisher matrix
        assert estimate.transforms > 2 * budget - 5


def test_a_start_and_a_preprocessor_are_charged_for_their_transforms():
    def start(flat_start, M, M_adjoint):
        return M_adjoint(M(flat_start))

    def preprocess(images, declare_cost):
        declare_cost(0.6)
        return images

    assert run(start=start, preprocess=preprocess, iterations=3, polish=0).transforms == 8.6
    assert run(start="spectral", iterations=0, polish=0).transforms > 0
    assert np.isnan(run(start=lambda images, pupil: pupil + np.fft.ifft2(images[2]), iterations=1).transforms)


def test_a_declared_cost_is_counted_and_stops_a_solver_at_the_budget():
    def solver(images, start, callback, declare_cost):
        for step in range(100):
            declare_cost(3)
            np.fft.fft2(start)
            callback(start * (1 + step))

    estimate = run(algorithm=solver, budget=10)
    assert (estimate.transforms, len(estimate.residuals)) == (9, 4)
    with pytest.raises(ValueError, match="declare_cost was given -1"):
        run(algorithm=lambda images, declare_cost: declare_cost(-1))


def test_a_parameter_named_declare_cost_stays_the_users_own():
    def solver(images, start, declare_cost=2):
        return start * declare_cost

    assert np.isnan(run(algorithm=solver).transforms)


def test_the_mask_follows_its_rule_and_only_the_projections_see_it():
    images = NOISY.problem.images
    masked = np.where(gaussian_filter(images, (0, 2, 2)) < 0.7 * noise_levels(images), 0, images)
    assert 0.2 < (masked != images).mean() < 0.6
    np.testing.assert_array_equal(run(preprocess="mask", iterations=5).field, run(images=masked, iterations=5).field)
    # Squaring the images spoils them, but the likelihood does not see that.
    plain, spoiled = (
        run(algorithm="likelihood", preprocess=each, start=NOISY.truth.field)
        for each in ("none", lambda images: images**2)
    )
    np.testing.assert_array_equal(spoiled.zernike, plain.zernike)


def test_restarts_keep_the_least_residual_and_count_every_start():
    fields = iter([np.ones((32, 32)), near_start(CLEAN, 0.01), -CLEAN.truth.field.conj()])
    estimate = run(CLEAN, start=lambda rng: next(fields), restarts=3, iterations=2, polish=1)
    alone = run(CLEAN, start=near_start(CLEAN, 0.01), iterations=2, polish=1)
    np.testing.assert_array_equal(estimate.field, alone.field)
    assert estimate.transforms == 3 * alone.transforms


def test_a_start_without_random_numbers_is_followed_by_random_starts():
    wrong = CLEAN.truth.field * np.exp(8j * CLEAN.problem.instrument.optics.cartesian()[0])
    residuals = [run(CLEAN, start=wrong, restarts=each, iterations=1, polish=0).residuals[-1] for each in (1, 4)]
    assert residuals[1] < residuals[0]


def test_every_back_end_ignores_a_start_outside_the_aperture():
    start = np.exp(1j * CLEAN.truth.phase)
    fields = [
        run(CLEAN, algorithm=algorithm, backend=backend, start=start, iterations=2, polish=0).field
        for algorithm, backend in (("drap", "auto"), ("drap", "numpy"), (drap_step, "auto"))
    ]
    assert max(relative_distance(field, fields[0]) for field in fields) < 1e-5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"algorithm": "hio+lbgfs"}, "Did you mean lbfgs"),
        ({"algorithm": "hio+ap", "budget": 81}, "raise the budget to 82 or more"),
        ({"algorithm": "hio+ap", "iterations": 20}, "raise iterations to 21 or more"),
        ({"restarts": 3, "budget": 100}, "raise the budget to 126 or more"),
        ({"start": "spectral", "budget": 5, "polish": 0}, "for the start"),
        ({"start": "near"}, "Choose from"),
        ({"start": lambda x: x}, r"signature f\(images, pupil\)"),
        ({"start": lambda images, pupil, weights: pupil}, r"needs the argument weights.*f\(images, pupil\)"),
        ({"preprocess": lambda pupil: pupil}, r"signature f\(images\)"),
        ({"restarts": 0}, "restarts=0"),
    ],
)
def test_a_method_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        run(CLEAN, **arguments)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"start": lambda images: images}, "the start returned an array .* shape \\(32, 32\\)"),
        ({"start": lambda pupil: 0 * pupil}, "0 over the aperture"),
        ({"preprocess": lambda images: images[0]}, "the preprocessor returned an array"),
        ({"preprocess": lambda images: -images}, "hold no light"),
    ],
)
def test_a_wrong_result_of_a_start_or_a_preprocessor_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        run(CLEAN, **arguments)


def spend(M, M_adjoint, field, transforms):
    for _ in range(transforms // 2):
        M_adjoint(M(field))


@pytest.mark.parametrize("cost", range(0, 44, 4))
def test_a_costly_start_never_takes_a_run_over_its_budget(cost):
    def costly(pupil, M, M_adjoint):
        spend(M, M_adjoint, pupil, cost)
        return pupil

    if cost <= 28:  # The polish and one step need the other 12.
        assert run(CLEAN, start=costly, budget=40, polish=5).transforms == 40
    else:
        with pytest.raises(ValueError, match="start left too little of budget=40"):
            run(CLEAN, start=costly, budget=40, polish=5)


def test_all_the_restarts_share_the_cost_of_the_preprocessor():
    def costly(images, pupil, M, M_adjoint):
        spend(M, M_adjoint, pupil, 40)
        return images

    estimate = run(CLEAN, preprocess=costly, restarts=3, budget=100, polish=2)
    assert estimate.transforms == 100
    assert len(estimate.residuals) == 11


@pytest.mark.parametrize("budget", [None, 60])
@pytest.mark.parametrize("diverging", [{0}, {2}, {0, 1}, {0, 1, 2}])
def test_a_solve_fails_only_if_all_its_restarts_diverge(diverging, budget):
    restarts = []

    def start(pupil, rng):
        restarts.append(len(restarts))
        return pupil

    def fragile(y, P_A, P_B):
        return P_A(P_B(y)) * (np.nan if restarts[-1] in diverging else 1)

    arguments = {"algorithm": fragile, "start": start, "restarts": 3, "iterations": 10, "budget": budget, "polish": 0}
    if len(diverging) == 3:
        with pytest.raises(FloatingPointError):
            run(CLEAN, **arguments)
        return
    estimate = run(CLEAN, **arguments)
    assert estimate.transforms == 60
    alone = run(CLEAN, algorithm="ap", start=lambda pupil: pupil, iterations=10, polish=0)
    assert relative_distance(estimate.field, alone.field) < 1e-5


def test_a_stage_that_cannot_take_one_step_is_never_passed_over_in_silence():
    with pytest.raises(ValueError, match="ran out before stage 2 had finished one step"):
        run(CLEAN, algorithm="ap+difference_map", switch=3, budget=8, polish=0)
    with pytest.raises(InputError, match="raise the budget to 16"):
        run(CLEAN, algorithm="ap+likelihood", switch=3, budget=15)
    assert len(run(CLEAN, algorithm="ap+likelihood", switch=3, budget=16).residuals) > 4
