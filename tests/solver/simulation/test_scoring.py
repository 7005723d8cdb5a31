"""Tests of the scores that compare an estimate with the truth: the phase, field and wavefront errors, and Strehl."""

import numpy as np
import pytest
from stacks import paper_noise, phase_error, random_field, simulator, solve_stack

from drapsweep.solver.model.pupils import Circular, Gaussian, Obscured
from drapsweep.solver.phase.coefficients import fit_coefficients, phase_map
from drapsweep.solver.projection.algorithms import drap, raar
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.scoring import field_error
from drapsweep.solver.simulation.wavefronts import Kolmogorov, RandomZernike

PUPILS = [Circular(), Obscured(0.3, 4, 0.05), Gaussian(1.0)]


@pytest.mark.parametrize("pupil", PUPILS)
@pytest.mark.parametrize("rms", [0.5, 3])
def test_the_truth_scores_zero_whatever_its_piston(pupil, rms):
    stack = simulator(256, pupil=pupil, wavefront=RandomZernike(rms)).stack(0)
    assert phase_error(stack, 5j * stack.truth.field) < 1e-9


@pytest.mark.parametrize("pupil", PUPILS)
def test_pixel_noise_causes_no_unwrapping_error_in_the_zernike_fit(pupil):
    simulation = simulator(256, pupil=pupil)
    amplitude = simulation.instrument.pupil.mean(where=simulation.instrument.aperture)
    for trial in range(12):
        stack = simulation.stack(trial)
        noisy = stack.truth.field + 0.7 * amplitude * random_field((256, 256), trial)
        assert phase_error(stack, noisy) < 0.15


@pytest.mark.parametrize(("snr_db", "rms"), [(0, 1), (10, 4)])
def test_noisy_drap_estimates_have_no_unwrapping_error_at_the_rim(snr_db, rms):
    simulation = simulator(256, paper_noise(snr_db), RandomZernike(rms))
    for stack in map(simulation.stack, range(6)):
        assert phase_error(stack, solve_stack(stack, drap).field) < 0.15


@pytest.mark.parametrize("error", [ModelError(), ModelError(na_scale=0.9)])
def test_the_phase_error_matches_its_definition(error):
    simulation = simulator(pupil=PUPILS[1], wavefront=RandomZernike(2, last=49), error=error)
    truth = simulation.stack(0).truth
    guess = np.random.default_rng(0).normal(0, 0.3, 37)
    lit = simulation.instrument.aperture & simulation.true_instrument.aperture
    expected = (phase_map(simulation.instrument, guess) - truth.phase)[lit].std() / truth.phase[lit].std()
    assert truth.phase_error(simulation.instrument, guess) == pytest.approx(expected)


@pytest.mark.parametrize("size", [1e-5, 0.05, 0.5])
def test_the_field_error_ignores_a_piston_but_not_a_scale(size):
    truth = random_field((40, 40)).astype(np.complex64)
    assert field_error(truth * np.complex64((1 + size) * np.exp(2j)), truth) == pytest.approx(size, rel=0.02)


def test_a_history_holds_the_scores_of_shorter_runs():
    stack = simulator(128, paper_noise()).stack(0)
    instrument = stack.problem.instrument
    watch = History(instrument, stack.truth, stack.problem.scale, stride=2)
    projected = solve_stack(stack, raar, watch=watch, iterations=50, polish=0)
    history = projected.watcher
    errors = history.phase_errors(fit_coefficients(instrument, projected.field))
    assert np.isnan(errors[1::2]).all()  # the stride of 2 skips the odd iterations
    assert errors[0] == pytest.approx(1, abs=1e-3)  # the error is relative, and the flat start misses the whole phase
    for iterations in (10, 40, 50):
        field = solve_stack(stack, raar, iterations=iterations, polish=0).field
        assert history.field_errors[iterations] == pytest.approx(field_error(field, stack.truth.field), rel=1e-4)
        assert errors[iterations] == pytest.approx(phase_error(stack, field), rel=0.05)


@pytest.mark.parametrize("pupil", PUPILS)
def test_a_known_phase_difference_gives_its_wavefront_error_and_strehl_ratio(pupil):
    simulation = simulator(128, pupil=pupil, wavefront=RandomZernike(3))
    instrument = simulation.instrument
    truth = simulation.stack(0).truth
    difference = 0.3 * np.random.default_rng(0).standard_normal(truth.phase.shape)
    estimate = 7 * truth.field * np.exp(1j * (difference + 3))
    assert truth.phase_difference(instrument, estimate).wavefront_error == pytest.approx(
        difference[instrument.aperture].std(), rel=1e-3
    )
    corrected = truth.field * np.exp(-1j * np.angle(estimate))
    peak, ideal = (abs(np.fft.fft2(field)[0, 0]) ** 2 for field in (corrected, instrument.pupil))
    assert truth.phase_difference(instrument, estimate).strehl == pytest.approx(peak / ideal)
    # Maréchal's approximation
    assert truth.phase_difference(instrument, estimate).strehl == pytest.approx(np.exp(-(0.3**2)), rel=0.01)


@pytest.mark.parametrize("error", [ModelError(), ModelError(na_scale=0.9), ModelError(na_scale=1.1)])
def test_the_wavefront_error_runs_from_0_to_that_of_a_random_phase(error):
    simulation = simulator(256, error=error)
    truth = simulation.stack(0).truth
    assert truth.phase_difference(simulation.instrument, -1j * truth.field).wavefront_error < 1e-12
    assert truth.phase_difference(simulation.instrument, -1j * truth.field).strehl == pytest.approx(1)
    noise = random_field(truth.phase.shape)
    # π / √3 is the standard deviation of a phase that is uniform over 2π.
    assert truth.phase_difference(simulation.instrument, noise).wavefront_error == pytest.approx(
        np.pi / np.sqrt(3), rel=0.02
    )


def test_an_empty_field_is_no_better_than_a_flat_one():
    simulation = simulator()
    truth = simulation.stack(0).truth
    empty, flat = (np.full(truth.phase.shape, value, complex) for value in (0, 1))
    assert (
        truth.phase_difference(simulation.instrument, empty).wavefront_error
        >= truth.phase_difference(simulation.instrument, flat).wavefront_error
        > 0.9
    )
    assert truth.phase_difference(simulation.instrument, empty).strehl == pytest.approx(
        truth.phase_difference(simulation.instrument, flat).strehl
    )


def test_the_floor_is_the_error_of_the_true_coefficients():
    simulation = simulator(wavefront=Kolmogorov(3, False))
    truth = simulation.stack(0).truth
    floor = truth.phase_error_floor(simulation.instrument)
    remainder = truth.phase - phase_map(simulation.instrument, truth.zernike(simulation.instrument))
    assert floor == pytest.approx(
        remainder[simulation.instrument.aperture].std() / truth.phase_rms(simulation.instrument)
    )
    assert floor > 0.1


def test_a_fit_has_failed_only_if_its_field_is_right():
    simulation = simulator()
    instrument = simulation.instrument
    truth = simulation.stack(0).truth
    right = truth.zernike(instrument)
    wrong = right + np.eye(37)[8] * 3
    # A fit has failed if the wavefront error is under 1 rad, and the coefficients are off by over twice that error
    # and over 0.1 rad. Here they are off by 3, 3, 0.3 and about 0.0006 rad.
    assert truth.fit_failed(instrument, wrong, wavefront_error=0.2)
    assert not truth.fit_failed(instrument, wrong, wavefront_error=1.4)
    assert not truth.fit_failed(instrument, right + np.eye(37)[8] * 0.3, wavefront_error=0.3)
    assert not truth.fit_failed(instrument, right + 1e-4, wavefront_error=1e-7)
