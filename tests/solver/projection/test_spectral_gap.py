"""Tests of the spectral gap σ₂, and of the local convergence rates that it predicts."""

import numpy as np
import pytest
from stacks import FIVE, optics, simulator

from drapsweep.solver import spectral_gap
from drapsweep.solver.projection.algorithms import ap, drap
from drapsweep.solver.projection.spectral import best_relaxation, predicted_rate


@pytest.mark.parametrize("constraint", ["support", "amplitude"])
def test_the_gap_is_the_second_singular_value_of_the_dense_matrix(constraint):
    simulation = simulator(32)
    field = simulation.stack(0).truth.field
    M = simulation.instrument.reference_propagator
    phase = np.exp(-1j * np.angle(M.forward(field)))
    pixels = np.eye(32 * 32)[simulation.instrument.aperture.ravel()].reshape(-1, 32, 32)
    directions = 1j * pixels * field if constraint == "amplitude" else [*pixels, *(1j * pixels)]
    values = np.linalg.svd([(phase * M.forward(v)).imag.ravel() for v in directions], compute_uv=False)
    assert values[0] == pytest.approx(1)
    assert spectral_gap(field, optics(32), defocus=FIVE, constraint=constraint) == pytest.approx(values[1], abs=1e-6)


def test_the_predicted_rates_match_known_values_and_closed_forms():
    gap = 0.9492
    rates = [predicted_rate(gap, drap(each)) for each in (0, 0.2, 0.45, 0.55, 0.8, 1)]
    np.testing.assert_allclose(rates, [0.901, 0.875, 0.799, 0.704, 0.849, 0.949], atol=1e-3)
    assert predicted_rate(gap, ap()) == pytest.approx(gap**2)
    assert predicted_rate(gap, drap(best_relaxation(gap))) == pytest.approx(1 - np.sqrt(1 - gap**2), abs=1e-6)
