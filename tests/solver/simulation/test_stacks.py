"""Tests of simulated stacks: their wavefronts, pupils, noise and model errors."""

import numpy as np
import pytest
from stacks import optics, paper_noise, phase_error, simulator, solve_stack

from drapsweep.solver import InputError
from drapsweep.solver.model.diversity import Defocus
from drapsweep.solver.model.pupils import AmplitudeMap, Obscured
from drapsweep.solver.model.zernike import noll_term, zernike_basis
from drapsweep.solver.phase.coefficients import fit_coefficients
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.noise import CameraNoise
from drapsweep.solver.simulation.wavefronts import GivenZernike, Kolmogorov, PhaseMap, RandomZernike


def test_a_wavefront_depends_on_neither_noise_nor_diversity():
    one = simulator(wavefront=RandomZernike(1.5))
    other = simulator(64, paper_noise(), RandomZernike(1.5), diversity=Defocus((0, 1)))
    np.testing.assert_array_equal(one.stack(3).truth.phase, other.stack(3).truth.phase)
    assert one.stack(3).truth.phase[one.instrument.aperture].std() == pytest.approx(1.5)
    assert not np.allclose(one.stack(3).truth.phase, one.stack(4).truth.phase)


def test_the_papers_noise_has_its_variance_and_is_clipped():
    stack = simulator(256, paper_noise(20)).stack(0)
    for clean, noisy in zip(stack.clean, stack.problem.images, strict=True):
        # These rows have almost no light, so they hold a Gaussian clipped at 0, whose mean square is σ²/2.
        dark = noisy[:40]
        assert 2 * np.mean(dark**2) == pytest.approx(np.mean(clean**2) / 100, rel=0.1)  # 20 dB is a factor of 100
        assert dark.min() == 0


def test_camera_noise_has_the_expected_mean_variance_and_saturation():
    clean = np.ones((4, 100, 100))
    recorded = CameraNoise(2e6, "stack", 30, 4, 2, np.inf)(clean, np.random.default_rng(0))
    assert recorded.mean() == pytest.approx(1, abs=0.005)
    # Each pixel gets 50 photons. Its variance is that of the signal, the background and the read noise (4²).
    assert recorded.var() * 50**2 == pytest.approx(50 + 30 + 16, rel=0.03)
    each = CameraNoise(2e6, "image", 0, 0, 1, np.inf)(clean, np.random.default_rng(0))
    assert each.var() == pytest.approx(1 / 200, rel=0.03)  # 2e6 photons on the 100² pixels of each image
    # The camera saturates at 90 counts. At a gain of 2, that is 45 electrons, or 0.9 of a pixel's 50.
    assert CameraNoise(2e6, "stack", 0, 0, 2, 90)(clean, np.random.default_rng(0)).max() == pytest.approx(0.9)


def test_turbulence_has_nolls_variances():
    system = optics(128)
    rng = np.random.default_rng(0)
    inside = system.disc()
    screens = np.array([Kolmogorov(1, True)(system, inside, rng)[inside] for _ in range(600)])
    basis = zernike_basis([noll_term(j) for j in range(1, 11)], *(each[inside] for each in system.polar()))
    # Noll's variances, in rad² at D/r₀ = 1, that remain when the first 1, 3, 6 and 10 terms are removed.
    for terms, residual in {1: 1.0299, 3: 0.134, 6: 0.0648, 10: 0.0401}.items():
        remainder = screens.T - basis[:terms].T @ np.linalg.lstsq(basis[:terms].T, screens.T)[0]
        assert np.mean(remainder**2) == pytest.approx(residual, rel=0.1 if terms == 1 else 0.05)


def test_the_three_zernike_orderings_give_the_same_wavefront():
    # Each list gives 0.5 rad of coma x. The ANSI indices start at 0, and the others at 1.
    lists = {"fringe": [0] * 6 + [0.5], "noll": [0] * 7 + [0.5], "ansi": [0] * 8 + [0.5]}
    for ordering, values in lists.items():
        simulation = simulator(wavefront=GivenZernike(tuple(values), ordering))
        np.testing.assert_allclose(
            simulation.stack(0).truth.zernike(simulation.instrument), 0.5 * np.eye(37)[6], atol=1e-12
        )


def test_maps_of_another_size_span_the_pupil():
    line = (np.arange(200) + 0.5) / 100 - 1
    rho = np.hypot(line, line[:, None])
    simulation = simulator(128, wavefront=PhaseMap(np.where(rho <= 1, line, np.nan), 2), pupil=AmplitudeMap(rho > 0.4))
    # The map is x, scaled by 2, and 2x is the tilt term of unit RMS.
    assert simulation.stack(0).truth.zernike(simulation.instrument)[1] == pytest.approx(1, abs=0.01)
    assert np.mean(simulation.instrument.pupil != Obscured(0.4, 0, 0)(optics(128))) < 0.002
    with pytest.raises(InputError, match="square"):
        AmplitudeMap(np.ones((3, 4)))(optics())


def test_a_shift_and_a_focus_offset_appear_as_tilt_and_defocus():
    simulation = simulator(error=ModelError(defocus_offset=0.1, shift_x=0.5))
    stack = simulation.stack(0)
    excess = fit_coefficients(
        simulation.instrument, solve_stack(stack, drap, iterations=300).field
    ) - stack.truth.zernike(simulation.instrument)
    expected = np.zeros(37)
    expected[1] = np.pi * 0.5 * optics().radius / 64  # the phase 2π · shift · radius · x / N, over the tilt term 2x
    expected[3] = np.pi * 0.1 / np.sqrt(3)  # the phase 2π · offset · ρ², over the defocus term √3 · (2ρ² − 1)
    np.testing.assert_allclose(excess, expected, atol=1e-3)


@pytest.mark.parametrize("error", [ModelError(defocus_scale=1.1), ModelError(na_scale=0.93)])
def test_a_wrong_model_costs_accuracy(error):
    stack = simulator(error=error).stack(0)
    assert 0.005 < phase_error(stack, solve_stack(stack, drap).field) < 0.6
