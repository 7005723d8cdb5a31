"""One DRAP iteration on 5 × 256 × 256, beside NumPy, the bare transforms and the peers."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from benchmarks import peers
from benchmarks.harness import Job, drap_job, seconds_each, simulator
from benchmarks.textbook import textbook_drap
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import drap
from drapsweep.solver.projection.fused import FusedIterate
from drapsweep.solver.projection.meter import Meter


def _converged_job() -> Job:
    problem = simulator("noise=none").stack(0).problem
    iterate = FusedIterate(problem, Options(), problem.flat_start() / problem.scale, Meter(len(problem.images)))
    for _ in range(3000):
        iterate.advance(drap())
    return lambda: [iterate.advance(drap()) for _ in range(100)], 100


def tables() -> Iterator[Table]:
    problem = simulator().stack(0).problem
    y = problem.images.astype(np.complex64)
    jobs: dict[str, Job] = {
        "drapsweep": drap_job(problem),
        "drapsweep, noiseless, after 3,000 iterations": _converged_job(),
        "textbook NumPy, float64": (lambda: textbook_drap(problem, [0.45] * 40), 40),
        "scipy.fft, ten bare float32 transforms": (
            lambda: [scipy.fft.ifft2(scipy.fft.fft2(y, overwrite_x=True), overwrite_x=True) for _ in range(30)],
            30,
        ),
    }
    others = {
        "FFTW, ten bare float32 transforms": ("pyfftw", peers.fftw_job),
        "solvephase, Misell loop": ("solvephase", peers.solvephase_job),
        "pyotf": ("pyotf", peers.pyotf_job),
    }
    jobs |= {name: job(problem) for name, (package, job) in others.items() if peers.installed(package)}
    times = seconds_each(jobs)
    rows = [[name, f"{1e3 * seconds:.2f}", f"{seconds / times['drapsweep']:.1f}"] for name, seconds in times.items()]
    yield Table("One iteration on 5 × 256 × 256", ["", "ms", "× drapsweep"], rows, 1)
