import numpy as np
import pytest
from stacks import paper_noise, phase_error, random_field, simulator, solved

from drapsweep.solver.model.pupils import Circular, Gaussian, Obscured
from drapsweep.solver.phase.coefficients import phase_map, smoothed
from drapsweep.solver.projection.algorithms import drap, raar
from drapsweep.solver.simulation.history import History
from drapsweep.solver.simulation.scoring import field_error
from drapsweep.solver.simulation.stack import ModelError
from drapsweep.solver.simulation.wavefronts import Kolmogorov, RandomZernike

PUPILS = [Circular(), Obscured(0.3, 4, 0.05), Gaussian(1.0)]


@pytest.mark.parametrize("pupil", PUPILS)
@pytest.mark.parametrize("rms", [0.5, 3])
def test_the_truth_scores_zero_whatever_its_piston(pupil, rms):
    stack = simulator(256, pupil=pupil, wavefront=RandomZernike(rms)).stack(0)
    assert phase_error(stack, 5j * stack.truth.field) < 1e-9


@pytest.mark.parametrize("pupil", PUPILS)
def test_pixel_noise_never_makes_it_slip(pupil):
    made = simulator(256, pupil=pupil)
    amplitude = made.instrument.pupil.mean(where=made.instrument.aperture)
    for trial in range(12):
        stack = made.stack(trial)
        noisy = stack.truth.field + 0.7 * amplitude * random_field((256, 256), trial)
        assert phase_error(stack, noisy) < 0.15


@pytest.mark.parametrize(("snr_db", "rms"), [(0, 1), (10, 4)])
def test_real_estimates_do_not_slip_at_the_rim(snr_db, rms):
    made = simulator(256, paper_noise(snr_db), RandomZernike(rms))
    for stack in map(made.stack, range(6)):
        assert phase_error(stack, solved(stack, drap).field) < 0.15


@pytest.mark.parametrize("error", [ModelError(), ModelError(na_scale=0.9)])
def test_the_phase_error_is_its_definition(error):
    made = simulator(pupil=PUPILS[1], wavefront=RandomZernike(2, last=49), error=error)
    truth = made.stack(0).truth
    guess = np.random.default_rng(0).normal(0, 0.3, 37)
    lit = made.instrument.aperture & made.true_instrument.aperture
    expected = (phase_map(made.instrument, guess) - truth.phase)[lit].std() / truth.phase[lit].std()
    assert truth.phase_error(made.instrument, guess) == pytest.approx(expected)


@pytest.mark.parametrize("size", [1e-5, 0.05, 0.5])
def test_the_field_error_ignores_a_piston_but_not_a_scale(size):
    truth = random_field((40, 40)).astype(np.complex64)
    assert field_error(truth * np.complex64((1 + size) * np.exp(2j)), truth) == pytest.approx(size, rel=0.02)


def test_a_history_holds_the_scores_of_shorter_runs():
    stack = simulator(128, paper_noise()).stack(0)
    instrument = stack.problem.instrument
    watch = History(instrument, stack.truth, stack.problem.scale, stride=2)
    projected = solved(stack, raar, watch=watch, iterations=50, polish=0)
    history = projected.watch
    errors = history.phase_errors(smoothed(instrument, projected.field))
    assert np.isnan(errors[1::2]).all()
    assert errors[0] == pytest.approx(1, abs=1e-3)
    for iterations in (10, 40, 50):
        field = solved(stack, raar, iterations=iterations, polish=0).field
        assert history.field_errors[iterations] == pytest.approx(field_error(field, stack.truth.field), rel=1e-4)
        assert errors[iterations] == pytest.approx(phase_error(stack, field), rel=0.05)


@pytest.mark.parametrize("pupil", PUPILS)
def test_the_wavefront_error_and_the_strehl_ratio_of_a_known_gap(pupil):
    made = simulator(128, pupil=pupil, wavefront=RandomZernike(3))
    instrument = made.instrument
    truth = made.stack(0).truth
    gap = 0.3 * np.random.default_rng(0).standard_normal(truth.phase.shape)
    estimate = 7 * truth.field * np.exp(1j * (gap + 3))
    assert truth.gap(instrument, estimate).wavefront_error == pytest.approx(gap[instrument.aperture].std(), rel=1e-3)
    corrected = truth.field * np.exp(-1j * np.angle(estimate))
    peak, ideal = (abs(np.fft.fft2(field)[0, 0]) ** 2 for field in (corrected, instrument.pupil))
    assert truth.gap(instrument, estimate).strehl == pytest.approx(peak / ideal)
    assert truth.gap(instrument, estimate).strehl == pytest.approx(np.exp(-(0.3**2)), rel=0.01)  # Maréchal


@pytest.mark.parametrize("error", [ModelError(), ModelError(na_scale=0.9), ModelError(na_scale=1.1)])
def test_the_wavefront_error_runs_from_0_to_that_of_a_random_phase(error):
    made = simulator(256, error=error)
    truth = made.stack(0).truth
    assert truth.gap(made.instrument, -1j * truth.field).wavefront_error < 1e-12
    assert truth.gap(made.instrument, -1j * truth.field).strehl == pytest.approx(1)
    noise = random_field(truth.phase.shape)
    assert truth.gap(made.instrument, noise).wavefront_error == pytest.approx(np.pi / np.sqrt(3), rel=0.02)


def test_an_empty_field_is_no_better_than_a_flat_one():
    made = simulator()
    truth = made.stack(0).truth
    empty, flat = (np.full(truth.phase.shape, value, complex) for value in (0, 1))
    assert truth.gap(made.instrument, empty).wavefront_error >= truth.gap(made.instrument, flat).wavefront_error > 0.9
    assert truth.gap(made.instrument, empty).strehl == pytest.approx(truth.gap(made.instrument, flat).strehl)


def test_the_floor_is_the_error_of_the_true_coefficients():
    made = simulator(wavefront=Kolmogorov(3, False))
    truth = made.stack(0).truth
    floor = truth.phase_error_floor(made.instrument)
    left = truth.phase - phase_map(made.instrument, truth.zernike(made.instrument))
    assert floor == pytest.approx(left[made.instrument.aperture].std() / truth.spread(made.instrument))
    assert floor > 0.1


def test_a_fit_has_failed_only_if_its_field_is_right():
    made = simulator()
    instrument = made.instrument
    truth = made.stack(0).truth
    right = truth.zernike(instrument)
    wrong = right + np.eye(37)[8] * 3
    assert truth.fit_failed(instrument, wrong, wavefront_error=0.2)
    assert not truth.fit_failed(instrument, wrong, wavefront_error=1.4)
    assert not truth.fit_failed(instrument, right + np.eye(37)[8] * 0.3, wavefront_error=0.3)
    assert not truth.fit_failed(instrument, right + 1e-4, wavefront_error=1e-7)
