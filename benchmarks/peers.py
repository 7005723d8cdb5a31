"""Other packages' FFTs and phase retrieval, set up to work on drapsweep's stacks.

The packages come with the `peers` extra. The benchmarks leave out any that is not installed.
"""

import importlib.util
from typing import Any

import numpy as np

from benchmarks.harness import Job
from drapsweep.solver.arrays import RealArray
from drapsweep.solver.model.problem import Problem
from drapsweep.solver.phase.coefficients import get_zernike_fit

_WAVELENGTH = 2 * np.pi * 1e-6  # metres, so that a phase of one radian is a path of one micron
_DARK_ROWS = 16  # the number of rows at an image's edge that are taken to hold only noise
_STEPS = 30  # the number of iterations in one timed call
_PYOTF_STEPS = 10


def is_installed(name: str) -> bool:
    return importlib.util.find_spec(name) is not None


def make_fftw_job(problem: Problem) -> Job:
    """Return a job whose iteration is one forward and one inverse FFT of each plane, with FFTW.

    It uses in-place or out-of-place plans, whichever are faster.
    """
    import timeit

    import pyfftw

    a, b = (pyfftw.zeros_aligned(problem.images.shape, "complex64") for _ in range(2))
    plans = [
        [
            pyfftw.FFTW(*arrays, axes=(1, 2), direction=direction, flags=["FFTW_PATIENT"])
            for arrays, direction in (((a, out), "FFTW_FORWARD"), ((out, a), "FFTW_BACKWARD"))
        ]
        for out in (a, b)
    ]
    a[...] = b[...] = 0  # repeated unnormalised FFTs of any other values would overflow
    jobs = [lambda pair=pair: [plan.execute() for plan in pair * _STEPS] for pair in plans]
    return min(jobs, key=lambda job: min(timeit.repeat(job, number=1, repeat=3))), _STEPS


def _make_solvephase_inputs(problem: Problem) -> tuple[Any, dict[str, Any]]:
    """Return the pupil and the keyword arguments that describe a problem's instrument to solvephase.

    solvephase puts the optical axis between four pixels. A tilt is added to the diversity phases, to move the axis to
    the pixel where drapsweep has it.
    """
    import solvephase

    optics = problem.instrument.optics
    y, x = optics.cartesian()
    diversity = (problem.instrument.diversity + np.pi * optics.radius / optics.size * (x + y))[:, *optics.window]
    pupil = solvephase.Pupil(problem.instrument.pupil[optics.window], 0.5 / optics.radius, 1.0)
    return pupil, {"sampling": optics.size / (2 * optics.radius), "diversity": 1e-6 * diversity}


def make_solvephase_job(problem: Problem) -> Job:
    """Return a job that runs solvephase's Gerchberg–Saxton loop on all the planes, which is Misell's algorithm."""
    import solvephase

    pupil, options = _make_solvephase_inputs(problem)
    model = solvephase.FocalPlaneModel(pupil, _WAVELENGTH, problem.images.shape[1:], **options)
    return lambda: solvephase.gerchberg_saxton(model, problem.images, iterations=_STEPS, tol=0, unwrap=False), _STEPS


def solve_with_solvephase(problem: Problem, method: str) -> RealArray:
    """Fit Zernike terms 2 to 37 with one of solvephase's methods, and return the coefficients of terms 1 to 37.

    solvephase is given the true amplitude, and each plane is weighted by the inverse of its noise variance.
    """
    import solvephase

    pupil, options = _make_solvephase_inputs(problem)
    fit = get_zernike_fit(problem.instrument)
    maps = fit.maps(np.dtype(float))[1:]
    weights = (
        1 / np.mean(problem.images[:, :_DARK_ROWS] ** 2, axis=(1, 2), keepdims=True) * np.ones(problem.images.shape)
    )
    basis = solvephase.Basis.from_maps(pupil, maps)
    result = solvephase.retrieve(
        problem.images, pupil, _WAVELENGTH, basis=basis, method=method, loss="gaussian", weights=weights, **options
    )
    return fit.project(np.asarray(result.phase, float)[fit.inside])


def make_pyotf_job(problem: Problem) -> Job:
    """Return a job that runs pyotf's phase retrieval. The problem must have the five default planes."""
    from pyotf.phaseretrieval import retrieve_phase

    optics = problem.instrument.optics
    z = 2 * optics.wavelength / optics.na**2 * np.arange(-2, 3)
    settings = {
        "wl": optics.wavelength,
        "na": optics.na,
        "ni": optics.index,
        "res": optics.pixel_size,
        "zres": z[1] - z[0],
    }
    return lambda: retrieve_phase(problem.images, dict(settings), _PYOTF_STEPS, pupil_tol=0, mse_tol=0), _PYOTF_STEPS
