"""A benchmark of one DRAP iteration on five images of 256 × 256 pixels.

It is compared with textbook NumPy, with other packages, and with the iteration's ten FFTs alone: one forward and one
inverse transform of each plane.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from benchmarks import peers
from benchmarks.harness import Job, make_drap_job, make_simulator, time_jobs
from benchmarks.textbook import run_textbook_drap
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.fused_iterate import FusedIterate
from drapsweep.solver.projection.meter import CostMeter


def _make_converged_job() -> Job:
    """Return a job that goes on iterating on a noiseless stack, after 3,000 iterations that are not timed."""
    problem = make_simulator("noise=none").stack(0).problem
    iterate = FusedIterate(problem, Options(), problem.flat_start() / problem.scale, CostMeter(len(problem.images)))
    for _ in range(3000):
        iterate.advance(drap())
    return lambda: [iterate.advance(drap()) for _ in range(100)], 100


def make_tables() -> Iterator[Table]:
    problem = make_simulator().stack(0).problem
    y = problem.images.astype(np.complex64)
    jobs: dict[str, Job] = {
        "drapsweep": make_drap_job(problem),
        "drapsweep, noiseless, after 3,000 iterations": _make_converged_job(),
        "textbook NumPy, float64": (lambda: run_textbook_drap(problem, [0.45] * 40), 40),
        "scipy.fft, only the ten float32 FFTs": (
            lambda: [scipy.fft.ifft2(scipy.fft.fft2(y, overwrite_x=True), overwrite_x=True) for _ in range(30)],
            30,
        ),
    }
    peer_jobs = {  # the package that each one needs, and the function that makes its job
        "FFTW, only the ten float32 FFTs": ("pyfftw", peers.make_fftw_job),
        "solvephase, Misell loop": ("solvephase", peers.make_solvephase_job),
        "pyotf": ("pyotf", peers.make_pyotf_job),
    }
    jobs |= {name: make_job(problem) for name, (package, make_job) in peer_jobs.items() if peers.is_installed(package)}
    times = time_jobs(jobs)
    rows = [[name, f"{1e3 * seconds:.2f}", f"{seconds / times['drapsweep']:.1f}"] for name, seconds in times.items()]
    yield Table("Time of one iteration on a 5 × 256 × 256 stack", ["code", "time (ms)", "time / drapsweep"], rows, 1)
