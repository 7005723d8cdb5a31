"""Tests of `refinement.basis`: the bases themselves, and the fits, scores and bounds that follow a basis."""

import dataclasses
import pickle

import numpy as np
import pytest
from stacks import FIVE, numerical_jacobian, optics, paper_noise, simulator

from drapsweep.solver import Imaging, InputError, Refinement, retrieve
from drapsweep.solver.likelihood.bound import cramer_rao_bound
from drapsweep.solver.likelihood.camera_model import CameraModel
from drapsweep.solver.likelihood.ideal_model import IdealModel
from drapsweep.solver.method.auto import auto
from drapsweep.solver.method.definition import Method
from drapsweep.solver.method.fits import likelihood
from drapsweep.solver.model.bases import BASES, zernike_basis
from drapsweep.solver.model.bench import Bench
from drapsweep.solver.model.diversity import Defocus
from drapsweep.solver.model.pupils import Obscured
from drapsweep.solver.model.segmented import Segmented
from drapsweep.solver.model.transforms import ScipyTransform
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.phase.whole_waves import choose_whole_waves
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.simulation.basis_scoring import truth_in_basis
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import CameraNoise, NoNoise
from drapsweep.solver.simulation.segment_errors import SegmentErrors
from drapsweep.solver.simulation.wavefronts import Kolmogorov, RandomZernike
from drapsweep.solver.solve import solve

MIRROR = Segmented(2, 0.1)
ERRORS = SegmentErrors(0.5, 0.2)
ANNULUS = Obscured(0.5, 3, 0.1)


def mirror(wavefront=ERRORS, pupil=MIRROR, noise=None, **others):
    return simulator(noise=noise or paper_noise(20), wavefront=wavefront, pupil=pupil, **others)


def solve_in(basis, problem, algorithm=drap, terms=37, refine=True, **options):
    refinement = Refinement(terms, basis=basis)
    return solve(problem, Method.from_algorithm(algorithm, Options(refine=refine, refinement=refinement, **options)))


def map_error(stack, solution):
    """Return the RMS error of the unwrapped wavefront in radians, in which a slip of 2π counts in full."""
    return np.nanstd(solution.wavefront - stack.truth.phase)


def bound_in_radians(simulation, stack, basis):
    instrument = simulation.instrument
    bound = cramer_rao_bound(instrument, stack.truth, simulation.noise.describe(stack.clean), basis)
    return bound * stack.truth.phase_rms(instrument)


def with_errors_too(smooth):
    def wavefront(optics, aperture, rng, *, segments):
        return ERRORS(optics, aperture, rng, segments=segments) + smooth(optics, aperture, rng)

    return wavefront


def test_the_public_zernike_basis_gives_the_phase_of_an_estimate():
    estimate = retrieve(simulator().stack(0).problem.images, optics(), FIVE, iterations=10)
    basis = zernike_basis(optics(), 37)
    disc = optics().disc()
    phase = np.tensordot(estimate.zernike, basis, 1)[disc]
    np.testing.assert_allclose(phase - phase.mean(), estimate.phase[disc], atol=1e-12)
    assert not basis[:, ~disc].any()
    assert zernike_basis(optics(32, na=0.9), 4).shape == (4, 64, 64)  # Undersampled images have a finer pupil grid.


def test_the_pupil_basis_is_the_zernike_terms_made_orthonormal_in_their_order():
    instrument = simulator(pupil=ANNULUS).instrument
    arguments = instrument.optics, instrument.pupil, instrument.segments, 25
    modes, terms = (BASES[name](*arguments)[:, instrument.aperture] for name in ("pupil", "zernike"))
    np.testing.assert_allclose(modes @ modes.T / modes.shape[1], np.eye(25), atol=1e-12)
    products = terms @ modes.T / modes.shape[1]
    np.testing.assert_allclose(np.tril(products) @ modes, terms, atol=1e-10)
    assert (np.diag(products) > 0).all()


@pytest.mark.parametrize("imaging", [Imaging(), Imaging(pixel_fill=1)])
def test_the_derivatives_in_another_basis_match_a_numerical_jacobian(imaging):
    simulation = mirror(pupil=Segmented(1, 0.1), size=32, imaging=imaging)
    instrument = simulation.instrument
    model = CameraModel(instrument, instrument.camera, 37, 4, basis="segments")
    if instrument.is_ideal:
        transform = ScipyTransform(instrument.float64_windowed_propagator)
        model = IdealModel(instrument, transform, instrument.pupil, 37, 4, np.float64, basis="segments")
    rng = np.random.default_rng(0)
    theta = rng.normal(0, 0.1, model.count)
    jacobian = numerical_jacobian(model, theta)
    weights = 1 / (model.signal(theta) + 0.01)
    np.testing.assert_allclose(model.gradient(weights), jacobian @ weights.ravel(), rtol=1e-5, atol=1e-5)
    dense = jacobian * weights.ravel() @ jacobian.T
    scale = np.sqrt(np.outer(np.diag(dense), np.diag(dense)))
    np.testing.assert_allclose(model.information(weights) / scale, dense / scale, atol=0.01)


def test_the_bound_matches_a_fisher_matrix_from_finite_differences():
    noise = CameraNoise(1e5, "stack", 5, 2, 1, np.inf)
    simulation = mirror(pupil=Segmented(1, 0.1), noise=noise, size=32)
    instrument = simulation.instrument
    stack = simulation.stack(0)
    y, x = np.indices(instrument.pupil.shape)
    # The first segment's piston is the reference. These modes are neither orthogonal nor normalised.
    modes = np.array([(instrument.segments == k) * shape for k in range(1, 8) for shape in (1, x, y)][1:], float)

    def images(phase):
        fields = instrument.pupil * np.exp(1j * (stack.truth.phase + phase + instrument.diversity))
        intensities = np.abs(np.fft.fft2(fields)).ravel() ** 2
        return 1e5 * intensities / intensities.sum()  # in photons

    jacobian = np.array([(images(1e-6 * mode) - images(-1e-6 * mode)) / 2e-6 for mode in modes])
    fisher = jacobian / (images(0) + 5 + 2**2) @ jacobian.T
    variance = np.trace(np.cov(modes[:, instrument.aperture], bias=True) @ np.linalg.inv(fisher))
    assert bound_in_radians(simulation, stack, "segments") == pytest.approx(np.sqrt(variance), rel=0.01)
    assert bound_in_radians(simulation, stack, "zernike") > 5 * np.sqrt(variance)


@pytest.mark.parametrize(("algorithm", "terms"), [(drap, 37), (drap, "auto"), (likelihood, "auto"), (auto, "auto")])
def test_every_fit_of_the_segments_comes_near_the_bound_with_valid_standard_errors(algorithm, terms):
    simulation = mirror()
    errors, bounds, deviations = [], [], []
    for stack in map(simulation.stack, range(6)):
        solution = solve_in("segments", stack.problem, algorithm, terms)
        assert solution.refined.terms == 3 * 19
        errors.append(map_error(stack, solution))
        bounds.append(bound_in_radians(simulation, stack, "segments"))
        true = stack.truth.zernike(simulation.instrument)
        deviations.append((solution.zernike - true)[1:] / solution.refined.zernike_error[1:])
    assert 0.85 < np.linalg.norm(errors) / np.linalg.norm(bounds) < 1.2
    assert 0.8 < np.std(deviations) < 1.25


@pytest.mark.parametrize("refine", [False, True])
@pytest.mark.parametrize("gap", [0, 0.1])
def test_pistons_of_several_waves_are_found_and_scored_modulo_a_wave(gap, refine):
    simulation = mirror(SegmentErrors(6, 0.5), Segmented(2, gap), NoNoise())
    instrument = simulation.instrument
    stack = simulation.stack(0)
    solution = solve_in("segments", stack.problem, refine=refine, iterations=200)
    assert map_error(stack, solution) > 3
    truth = truth_in_basis(stack.truth, "segments")
    assert truth.phase_error_floor(instrument) < 1e-12
    assert truth.phase_error(instrument, solution.coefficients) < 1e-3
    assert truth.phase_error(instrument, 0 * solution.coefficients) > 0.1
    pistons = [solution.wavefront[instrument.segments == number].mean() for number in range(1, 20)]
    assert np.ptp(pistons) < 2 * np.pi


def test_whole_waves_follow_a_smooth_guide_only_if_that_closes_the_steps():
    instrument = mirror().instrument
    segments, aperture = instrument.segments, instrument.aperture
    slips = 2 * np.pi * np.random.default_rng(0).integers(-2, 3, 20)[segments[aperture]]
    pistons = np.random.default_rng(1).normal(0, 0.5, 20)[segments[aperture]]
    defocus = 12 * instrument.optics.polar()[0][aperture] ** 2
    for true in (pistons, pistons + defocus):
        assert np.ptp(choose_whole_waves(segments, true + slips, defocus) - true) < 1e-9


def test_broadband_light_shows_the_whole_waves():
    simulation = mirror(
        SegmentErrors(3, 0.2), Segmented(1, 0.2), paper_noise(30), size=32, imaging=Imaging(bandwidth=0.2)
    )
    stack = simulation.stack(0)
    assert np.ptp(stack.truth.phase) > 2.5 * np.pi
    solution = solve_in("segments", stack.problem)
    assert map_error(stack, solution) < 0.01
    start = solution.smooth(solution.unrefined)  # The projections cannot know the whole waves, and that counts here.
    assert truth_in_basis(stack.truth, "segments").phase_error(simulation.instrument, start) > 0.3


@pytest.mark.parametrize("algorithm", [drap, auto])
def test_automatic_terms_add_zernike_terms_and_then_detail_to_the_segments(algorithm):
    smooth = mirror(with_errors_too(RandomZernike(1, last=16))).stack(0)
    assert solve_in("segments", smooth.problem).refined.misfit > MISFIT_LIMIT
    solution = solve_in("segments", smooth.problem, algorithm, "auto")
    assert (solution.refined.terms, solution.refined.detail) == (3 * 19 + 13, 0)  # Terms 1 to 3 add nothing.
    assert map_error(smooth, solution) < 0.02
    rough = mirror(with_errors_too(Kolmogorov(3, tilt=False))).stack(0)
    solution = solve_in("segments", rough.problem, algorithm, "auto")
    assert solution.refined.detail > 50
    assert map_error(rough, solution) < 0.05


def test_the_pupil_basis_finds_the_same_phase_as_the_zernike_terms():
    stack = simulator(noise=paper_noise(20), wavefront=RandomZernike(1, last=9), pupil=ANNULUS).stack(0)
    for terms in (16, "auto"):
        one, other = (solve_in(basis, stack.problem, terms=terms).refined for basis in ("zernike", "pupil"))
        assert one.terms == other.terms <= 16
        np.testing.assert_allclose(one.zernike, other.zernike, atol=2e-3)
        np.testing.assert_allclose(one.zernike_error, other.zernike_error, rtol=0.1)  # including where they are NaN


def test_only_the_span_of_a_users_modes_matters():
    def jumbled(optics, pupil, segments, count):
        modes = BASES["segments"](optics, pupil, segments, count)
        mixed = np.tensordot(np.random.default_rng(0).standard_normal((70, len(modes))), modes, 1)
        return [*np.where(pupil > 0, 1e-9 * mixed, np.nan), 0 * pupil]

    stack = mirror().stack(0)
    ours, theirs = (solve_in(basis, stack.problem) for basis in ("segments", jumbled))
    np.testing.assert_allclose(theirs.wavefront, ours.wavefront, atol=1e-3)
    np.testing.assert_allclose(theirs.refined.zernike_error, ours.refined.zernike_error, rtol=0.01)


@pytest.mark.parametrize(("algorithm", "terms"), [(drap, 37), (auto, "auto")])
def test_a_basis_may_have_a_single_mode(algorithm, terms):
    def coma(optics, pupil, segments, count):
        return zernike_basis(optics)[6:7]

    stack = simulator(noise=paper_noise(20), wavefront=RandomZernike(1, 7, 7)).stack(0)
    solution = solve_in(coma, stack.problem, algorithm, terms)
    assert solution.refined.terms == 2
    assert map_error(stack, solution) < 0.005


def test_automatic_terms_ask_a_basis_for_fewer_modes():
    def monomials(optics, pupil, segments, count):
        y, x = optics.cartesian()
        return [x**i * y ** (n - i) for n in range(1, 22) for i in range(n + 1)][:count]

    stack = simulator(noise=paper_noise(20), wavefront=RandomZernike(1, last=8)).stack(0)
    solution = solve_in(monomials, stack.problem, terms="auto")
    assert solution.refined.terms == 1 + 9  # These are all the polynomials up to the third degree.
    assert map_error(stack, solution) < 0.005
    assert (solution.refined.zernike_error[1:] > 1e-4).all()


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        (None, r"returned None: return a real array of shape \(modes, 64, 64\)"),
        (np.ones((64, 64)), r"shape \(64, 64\): return a real array"),
        (np.ones((0, 64, 64)), "return a real array"),
        (np.ones((2, 64, 64), complex), "complex128"),
        ([np.ones((64, 64)), np.ones(3)], "a list of length 2"),
        ([np.eye(64), np.full((64, 64), np.inf)], "NaN or infinity in mode 1"),
        (np.ones((2, 64, 64)), "constant over the lit pupil"),
        (np.ones((1001, 64, 64), bool), "1,001 modes: return at most 1,000"),
    ],
)
def test_unusable_modes_get_a_clear_error(modes, message):
    with pytest.raises(InputError, match=f"refinement.basis .*{message}"):
        solve_in(lambda *_: modes, simulator().stack(0).problem, iterations=1)


def test_the_segments_basis_needs_several_segments():
    with pytest.raises(InputError, match=r"refinement.basis=segments needs a pupil with several segments"):
        solve_in("segments", simulator().stack(0).problem, iterations=1)


def test_an_unrefined_wavefront_keeps_the_steps_between_segments_and_can_be_deferred():
    stack = mirror(SegmentErrors(1, 0.5), Segmented(2, 0), NoNoise()).stack(0)
    solution = solve_in("zernike", stack.problem, refine=False, iterations=200)
    assert map_error(stack, solution) < 1e-3
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solution.defer_wavefront()))(), solution.wavefront)


@pytest.mark.slow
def test_a_bench_is_fitted_with_the_segments_and_zernike_terms():
    simulation = mirror(
        with_errors_too(RandomZernike(0.5, 5, 9)), error=ModelError(defocus_scale=1.03), imaging=Imaging(blur=0.2)
    )
    stack = simulation.stack(0)
    bench = Bench(Defocus(FIVE), False, frozenset(), lambda *_: None)
    solution = solve_in("segments", dataclasses.replace(stack.problem, bench=bench), terms="auto")
    assert solution.refined.findings.z_scale.value == pytest.approx(1.03, abs=0.01)
    assert map_error(stack, solution) < 0.05


@pytest.mark.slow
def test_in_dim_light_auto_waits_until_every_segment_is_found():
    simulation = mirror(pupil=Segmented(2, 0.03), noise=CameraNoise(1e4, "stack", 0, 2, 1, np.inf), size=128)
    for stack in map(simulation.stack, range(6)):
        solution = solve_in("segments", stack.problem, auto, "auto")
        assert map_error(stack, solution) < 1.5 * bound_in_radians(simulation, stack, "segments")
