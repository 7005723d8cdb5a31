"""`refinement.terms=auto`."""

import numpy as np
import pytest
from stacks import paper_noise, simulator

from drapsweep.solver import InputError, Refinement
from drapsweep.solver.model.pupils import Obscured
from drapsweep.solver.options import MISFIT_LIMIT, Options
from drapsweep.solver.phase.pixelwise import unwrapped
from drapsweep.solver.projection.algorithms import ap, drap
from drapsweep.solver.projection.scheme import Method, Scheme
from drapsweep.solver.simulation.wavefronts import Kolmogorov, PowerLaw, RandomZernike
from drapsweep.solver.solve import solve


def refined(stack, terms="auto", algorithm=drap):
    return solve(
        stack.problem, Method(Scheme.of(algorithm), options=Options(refine=True, refinement=Refinement(terms)))
    )


def error(stack, field):
    return stack.truth.gap(stack.problem.instrument, field).wavefront_error


@pytest.mark.parametrize("snr_db", [10, 30])
@pytest.mark.parametrize("wavefront", [Kolmogorov(5, False), PowerLaw(0.5, 3)], ids=["turbulent", "polished"])
@pytest.mark.slow
def test_it_beats_the_unpolished_field_and_knows_its_errors(wavefront, snr_db):
    made = simulator(128, paper_noise(snr_db), wavefront)
    gains = []
    covered = []
    for stack in map(made.stack, range(4)):
        solution = refined(stack)
        gains.append(error(stack, solution.field) / error(stack, solution.projected.unpolished))
        gaps = np.abs(solution.zernike - stack.truth.zernike(made.instrument))
        covered.append(gaps[1:] < 1.96 * solution.refined.zernike_error[1:])
        assert solution.refined.detail > 100
        assert solution.refined.misfit < MISFIT_LIMIT
    assert max(gains) < 0.9
    assert 0.88 < np.mean(covered) < 0.995
    assert error(stack, refined(stack, 37).field) > 1.5 * error(stack, solution.field)


@pytest.mark.parametrize(("last", "terms"), [(8, 9), (23, 25), (37, 37), (62, 64)])
def test_it_takes_the_terms_that_the_wavefront_has(last, terms):
    stack = simulator(128, paper_noise(20), RandomZernike(0.7, last=last)).stack(0)
    solution = refined(stack)
    assert solution.refined.terms == terms
    assert solution.refined.detail == 0
    assert error(stack, solution.field) == pytest.approx(error(stack, refined(stack, terms).field), rel=0.1)
    assert (solution.refined.zernike_error[1:] > 0).all()


def test_it_does_not_need_a_quiet_start():
    stack = simulator(128, paper_noise(), Kolmogorov(3, False)).stack(0)
    from_ap = refined(stack, algorithm=ap)
    assert error(stack, from_ap.projected.unpolished) > 0.4
    assert error(stack, from_ap.field) < 1.1 * error(stack, refined(stack).field)


def test_an_exact_solution_stays_exact():
    stack = simulator(wavefront=Kolmogorov(3, False)).stack(0)
    solution = refined(stack)
    assert error(stack, solution.field) < 1e-5
    assert solution.refined.misfit < MISFIT_LIMIT


def test_the_pieces_of_an_aperture_are_unwrapped_together(rng):
    made = simulator(256, wavefront=Kolmogorov(10, True), pupil=Obscured(0.3, 4, 0.1))
    instrument = made.instrument
    truth = made.stack(0).truth.phase[instrument.aperture]
    field = np.exp(1j * (truth + rng.normal(0, 0.3, truth.shape)))
    guide = truth + 7 + rng.normal(0, 1, truth.shape)
    assert np.std(unwrapped(instrument.aperture[instrument.optics.window], field, guide) - truth) < 0.3


@pytest.mark.parametrize("terms", ["many", 3, 2.5, None])
def test_other_terms_are_refused(terms):
    with pytest.raises(InputError, match=r"refinement\.terms"):
        Refinement(terms)
