"""Tests of the optics, the propagators, the diversity phases and the Zernike terms."""

import numpy as np
import pytest
from scipy import special
from stacks import FIVE, optics, random_field, relative_distance

from drapsweep.solver import InputError, Optics
from drapsweep.solver.model.diversity import Defocus, RandomMasks, Stage, ZernikeTerm
from drapsweep.solver.model.propagator import LiftedPropagator, Propagator, PrunedPropagator
from drapsweep.solver.model.zernike import (
    ansi_term,
    fringe_term,
    fringe_terms,
    noll_term,
    term_index,
    term_name,
    zernike_basis,
)


def test_the_papers_pupil_has_the_expected_radius_and_pixel_count():
    assert optics(256).radius == pytest.approx(44.487, abs=1e-3)  # NA · pixel size · N / λ = 0.25 · 0.44 · 256 / 0.633
    assert optics(256).disc().sum() == 6221  # close to π · 44.487² = 6218


@pytest.mark.parametrize("size", [32, 45])
@pytest.mark.parametrize("diversity", [Defocus(FIVE), Stage((-9, 4)), ZernikeTerm(5, (-1, 2)), RandomMasks(3, 0)])
@pytest.mark.parametrize("lifted", [False, True])
def test_the_propagator_is_an_isometry(size, diversity, lifted):
    M = Propagator(diversity(optics(size)))
    M = LiftedPropagator(M) if lifted else M
    x = random_field((size, size))
    y = random_field(M.forward(x).shape, 1)
    assert relative_distance(M.adjoint(M.forward(x)), x) < 1e-14
    assert np.vdot(M.forward(x), y) == pytest.approx(np.vdot(x, M.adjoint(y)))


@pytest.mark.parametrize("size", [32, 45, 50])
def test_pruning_changes_nothing(size):
    system = optics(size)
    phases = Defocus(FIVE)(system)
    x = random_field((size, size)) * system.disc()
    whole = Propagator(phases)
    pruned = PrunedPropagator(phases, system.window, complex)
    assert relative_distance(pruned.forward(x[system.window]), whole.forward(x)) < 1e-13
    y = random_field(phases.shape)
    assert relative_distance(pruned.adjoint(y), whole.adjoint(y)[system.window]) < 1e-13


@pytest.mark.parametrize("size", [256, 255])
def test_a_perfect_pupil_gives_the_airy_pattern(size):
    system = optics(size)
    image = np.abs(Propagator(np.zeros((1, size, size))).forward(system.disc())[0]) ** 2
    v = 2 * np.pi * system.na / system.wavelength * system.pixel_size * np.arange(1, 30)
    line = image[size // 2, size // 2 :]
    np.testing.assert_allclose(line[1:30] / line[0], (2 * special.j1(v) / v) ** 2, atol=1e-3)


def test_a_stage_and_a_modulator_agree_at_low_na():
    system = Optics(na=0.05, wavelength=0.5, pixel_size=2, size=64)
    z = 2 * system.wavelength / system.na**2  # one wave of defocus at the rim
    difference = (Stage((0, z))(system) - Defocus((0, 1))(system))[1][system.disc()]
    assert np.ptp(difference) < 5e-3


def test_zernike_terms_are_orthonormal():
    rho, theta = optics(1024, na=0.6).polar()
    basis = zernike_basis(fringe_terms(), rho[rho <= 1], theta[rho <= 1])
    np.testing.assert_allclose(basis @ basis.T / basis.shape[1], np.eye(37), atol=0.01)


def test_zernike_terms_have_the_standard_indices_and_names():
    # Each index maps to the term's radial and azimuthal orders (n, m).
    fringe = {4: (2, 0), 5: (2, 2), 6: (2, -2), 7: (3, 1), 9: (4, 0), 16: (6, 0), 36: (10, 0), 37: (12, 0)}
    noll = {2: (1, 1), 3: (1, -1), 5: (2, -2), 6: (2, 2), 7: (3, -1), 8: (3, 1), 11: (4, 0), 16: (5, 1), 22: (6, 0)}
    ansi = {0: (0, 0), 1: (1, -1), 3: (2, -2), 4: (2, 0), 12: (4, 0)}
    assert {j: fringe_term(j) for j in fringe} == fringe
    assert {j: noll_term(j) for j in noll} == noll
    assert {j: ansi_term(j) for j in ansi} == ansi
    assert [term_index(term, "fringe") for term in fringe_terms(64)] == list(range(1, 65))
    assert len(set(map(term_name, fringe_terms()))) == 37
    assert term_name((5, 1)) == "secondary coma x"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pixel_size": 6.5}, "undersampled"),
        ({"na": 1.2}, "optics.index"),
        ({"size": 10**6}, "optics.size"),
        ({"wavelength": 633}, "at least 2"),
    ],
)
def test_impossible_optics_are_refused(change, message):
    with pytest.raises(InputError, match=message):
        Optics(**{"na": 0.25, "wavelength": 0.633, "pixel_size": 0.44, "size": 64} | change)
