"""Unknown amplitudes, masks that change with the trial, and the twins and shifts of a single image."""

import dataclasses
import functools

import numpy as np
import pytest
from stacks import near_start, optics, random_field, relative_distance, simulator

from drapsweep.solver import Imaging, InputError, Refinement, retrieve, zernike_basis
from drapsweep.solver.ambiguity import Ambiguity, AmbiguityKind
from drapsweep.solver.method.auto import auto
from drapsweep.solver.method.definition import Method
from drapsweep.solver.model.diversity import Defocus, RandomMasks, ZernikeTerm
from drapsweep.solver.model.pupils import Circular, Obscured, Square
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import ap
from drapsweep.solver.projection.scheme import Component, Scheme
from drapsweep.solver.simulation.amplitudes import GivenAmplitude, Rayleigh, Scintillation
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import NoNoise
from drapsweep.solver.simulation.scoring import field_error
from drapsweep.solver.simulation.stack import Simulator, StackOptions
from drapsweep.solver.simulation.wavefronts import RandomZernike, White
from drapsweep.solver.solve import solve

TWIN, SHIFT = AmbiguityKind


def with_amplitude(amplitude, **options):
    return dataclasses.replace(simulator(**options), amplitude=amplitude)


def test_scintillation_has_its_stated_variance_and_correlation():
    grid = optics(64)
    rng = np.random.default_rng(0)
    logs = np.array([np.log(Scintillation(0.3, 0.4)(grid, grid.disc(), rng)[32, 27:37]) for _ in range(1500)])
    for pixels in (1, 4, 9):  # A difference does not depend on the normalisation.
        expected = 2 * 0.3**2 * (1 - np.exp(-((pixels / grid.radius / 0.4) ** 2)))
        assert np.var(logs[:, pixels] - logs[:, 0]) == pytest.approx(expected, rel=0.12)


def test_a_rayleigh_amplitude_has_exponential_intensities():
    field = with_amplitude(Rayleigh(), pupil=Square()).stack(0).truth.field
    assert np.mean(np.abs(field) ** 2) == pytest.approx(1)
    assert np.mean(np.abs(field) ** 4) == pytest.approx(2, rel=0.1)


@pytest.mark.parametrize("imaging", [Imaging(), Imaging(pixel_fill=1e-6)])
def test_the_images_have_the_true_amplitude_and_the_solver_does_not(imaging):
    plain = simulator(imaging=imaging).stack(3)
    stack = with_amplitude(Scintillation(0.3, 0.5), imaging=imaging).stack(3)
    np.testing.assert_array_equal(stack.problem.instrument.pupil, plain.problem.instrument.pupil)
    np.testing.assert_array_equal(stack.truth.phase, plain.truth.phase)
    expected = np.abs(stack.problem.instrument.reference_propagator.forward(stack.truth.field)) ** 2
    assert relative_distance(stack.clean, expected) < 0.1 < relative_distance(plain.clean, expected) / 2


def test_masks_are_new_in_each_trial_and_the_same_for_both_instruments():
    def build(planes, seed=0):
        options = StackOptions(model_error=ModelError(defocus_scale=0.5))
        masks = RandomMasks(planes, seed, per_trial=True)
        instruments = options.build_instruments(optics(32), Circular(), masks)
        redraw = functools.partial(options.redraw_diversity, masks)
        return Simulator(0, *instruments, RandomZernike(1), NoNoise(), redraw=redraw)

    def masks(source, trial):
        return source.stack(trial).problem.instrument.diversity

    np.testing.assert_array_equal(build(3).stack(5).true_instrument.diversity, masks(build(3), 5) / 2)
    np.testing.assert_array_equal(masks(build(2), 5), masks(build(3), 5)[:2])
    assert not (masks(build(3), 5) == masks(build(3), 6)).any()
    assert not (masks(build(3), 5) == masks(build(3, seed=1), 5)).any()


def small_object():
    values = np.zeros((16, 16))
    values[5:10, 6:10] = 1 + np.random.default_rng(0).random((5, 4))
    return GivenAmplitude(values)


PROBLEMS = {
    "five planes": ({}, None, 0),
    "two planes": ({"diversity": Defocus((-1, 1))}, Rayleigh(), 0),
    "in focus": ({"diversity": Defocus((0,))}, None, TWIN),
    "out of focus": ({"diversity": Defocus((1.5,))}, None, TWIN),
    "odd size": ({"diversity": Defocus((0.5,)), "size": 45}, Rayleigh(), TWIN),
    "coma": ({"diversity": ZernikeTerm(7, (-1, 0, 2))}, None, TWIN),
    "astigmatism": ({"diversity": ZernikeTerm(5, (-1, 0, 2))}, None, 0),
    "three spiders": ({"diversity": Defocus((0,)), "pupil": Obscured(0.3, 3, 0.2)}, None, 0),
    "a known slope of light": (
        {"diversity": Defocus((0,)), "pupil": lambda o: o.disc() * (2 + o.cartesian()[1])},
        None,
        0,
    ),
    "loose support": ({"diversity": Defocus((0,))}, small_object(), TWIN | SHIFT),
    "loose support and defocus": ({"diversity": Defocus((0, 1))}, small_object(), 0),
    "one mask": ({"diversity": RandomMasks(1, 0), "pupil": Square()}, Rayleigh(), TWIN | SHIFT),
    "two masks": ({"diversity": RandomMasks(2, 0), "pupil": Square()}, Rayleigh(), 0),
}


@pytest.mark.parametrize(("options", "amplitude", "kind"), PROBLEMS.values(), ids=PROBLEMS)
def test_exactly_the_solutions_that_have_the_same_images_are_allowed_for(options, amplitude, kind):
    """Try every shift of the truth and of its twin, and compare their images with the truth's."""
    options = {"size": 24} | options
    stack = (with_amplitude(amplitude, **options) if amplitude else simulator(**options)).stack(0)
    instrument = stack.problem.instrument
    ambiguity = Ambiguity.find(stack, is_amplitude_known=amplitude is None)
    assert (ambiguity.kind if ambiguity else 0) == kind
    factor = np.exp(1j * instrument.diversity[0])
    truth = stack.truth.field
    found = 0
    for name, base in ((SHIFT, truth * factor), (TWIN, np.conj(truth * factor)[::-1, ::-1])):
        for shift in np.ndindex(truth.shape):
            field = np.roll(base, shift, (0, 1)) / factor
            fits = not field[~instrument.aperture].any() if amplitude else np.allclose(np.abs(field), instrument.pupil)
            is_solution = fits and stack.problem.residual(field) < 1e-9
            if is_solution and (name is TWIN or any(shift)):
                found |= name
                assert relative_distance(ambiguity.align(field), truth) < 1e-9
            elif ambiguity and not is_solution and shift == (9, 2):
                assert relative_distance(ambiguity.align(field), truth) > 0.1
    assert found == kind


@pytest.mark.parametrize("refine", [False, True])
def test_a_solve_that_ends_at_the_twin_scores_as_right_throughout(refine):
    stack = simulator(diversity=Defocus((0,)), wavefront=RandomZernike(0.7)).stack(1)
    instrument = stack.problem.instrument
    twin = np.roll(stack.truth.field[::-1, ::-1].conj(), 1, (0, 1))
    ambiguity = Ambiguity.find(stack, is_amplitude_known=True)
    history = History(instrument, stack.truth, stack.problem.scale, 1, align=ambiguity.align)
    start = Component(Scheme.from_callable(lambda pupil: twin, group="start"))
    method = Method.from_algorithm(ap, Options(iterations=3, polish=1, refine=refine))
    solution = solve(stack.problem, dataclasses.replace(method, start=start), history)
    aligned = ambiguity.align_solution(solution)
    assert stack.truth.phase_error(instrument, solution.zernike) > 0.5
    assert stack.truth.phase_error(instrument, aligned.zernike) < 1e-3
    assert np.nanstd(aligned.wavefront - stack.truth.phase) < 1e-3
    assert max(solution.final.watcher.field_errors) < 1e-3
    noise = random_field(twin.shape) * instrument.aperture
    assert stack.truth.phase_difference(instrument, ambiguity.align(noise)).wavefront_error > 1.5


def test_a_smooth_fit_that_spoils_an_exact_rough_field_is_flagged_or_dropped():
    source = with_amplitude(Rayleigh(), size=32, pupil=Square(), wavefront=White(), diversity=RandomMasks(8, 0))
    stack = source.stack(0)
    start = Component(Scheme.from_callable(lambda pupil: near_start(stack, 0.1), group="start"))

    def solve_with(algorithm, **options):
        method = Method.from_algorithm(algorithm, Options(iterations=30, **options))
        return solve(stack.problem, dataclasses.replace(method, start=start))

    refined = solve_with(ap, refine=True)
    assert field_error(refined.field, stack.truth.field) > 0.4
    assert not refined.refined.has_standard_errors or refined.refined.misfit > 5
    assert field_error(solve_with(auto, budget=600).field, stack.truth.field) < 1e-3


def test_retrieve_fits_ideal_images_of_a_pupil_with_soft_edges():
    instruments = StackOptions(pupil_edge="area").build_instruments(optics(32), Circular(), Defocus((-1, 0, 1)))
    stack = Simulator(0, *instruments, RandomZernike(0.3, last=15), NoNoise()).stack(0)
    estimate = retrieve(stack.clean, optics(32), (-1, 0, 1), pupil_edge="area", refine=True)
    assert np.nanstd(estimate.wavefront - stack.truth.phase) < 1e-3
    terms = zernike_basis(optics(32), aperture=estimate.field != 0)
    assert np.ptp((np.tensordot(estimate.zernike, terms, 1) - estimate.phase)[estimate.field != 0]) < 1e-9


def test_retrieve_warns_of_the_twin_of_one_image_and_states_no_errors_that_it_would_change():
    stack = simulator(diversity=Defocus((0,)), wavefront=RandomZernike(0.3, last=9)).stack(0)
    with pytest.warns(UserWarning, match="twin image"):
        errors = retrieve(stack.clean, optics(), [0], refine=True).zernike_error
    assert np.isnan(errors[[3, 4, 5, 8]]).all()  # defocus, astigmatism and spherical aberration
    assert np.isfinite(errors[[6, 7]]).all()  # coma


@pytest.mark.parametrize(
    ("basis", "message"), [(np.ones((3, 32, 32)), "cannot be an array"), (zernike_basis, "give it the arguments")]
)
def test_retrieve_refuses_a_basis_of_the_wrong_kind(basis, message):
    with pytest.raises(InputError, match=message):
        retrieve(simulator(32).stack(0).clean, optics(32), range(-2, 3), iterations=1, refine=Refinement(basis=basis))
