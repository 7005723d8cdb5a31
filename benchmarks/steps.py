"""A benchmark of one iteration of users' step functions, other constraints and other built-in algorithms.

Each is compared with the built-in DRAP, on five images of 256 × 256 pixels. The step functions below are written as a
user would write them: y is the stack of fields, and P_A and P_B are the two projections.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import make_job, make_simulator, time_jobs
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.projection.algorithms import cyclic, drap
from drapsweep.solver.projection.builtin import ALGORITHMS

_ITERATIONS = 60
_OTHER_ALGORITHMS = ("admm", "scheduled_raar", "fast_ap", "difference_map", "misell", "cdr", "wirtinger", "lbfgs")


def drap_step(y, P_A, P_B, relaxation=0.45):
    B = P_B(y)
    return P_A((1 + relaxation) * B - relaxation * y) - relaxation * (B - y)


def rrr_step(y, P_A, P_B, relaxation=0.5):
    """Take a step of the relax-reflect-reflect (RRR) algorithm."""
    A = P_A(y)
    return y + relaxation * (P_B(2 * A - y) - A)


def step_that_writes_into_y(y, P_A, P_B):
    """Take a DRAP step after an assignment to y, which forces the solver to hold y as a NumPy array."""
    y[:, 0] = 0
    return drap_step(y, P_A, P_B)


def step_with_pixel_relaxation(y, P_A, P_B):
    """Take a DRAP step with a different relaxation λ for each pixel."""
    B = P_B(y)
    relaxation = 0.45 * np.tanh(np.abs(y))
    return P_A((1 + relaxation) * B - relaxation * y) - relaxation * (B - y)


def step_with_own_projector(y, P_A, P_B):
    """Take a DRAP step with a P_B that is written in NumPy, and a float64 factor that makes NumPy work in float64."""
    B = P_B.modulus * y / (np.abs(y) + 1e-12)
    return P_A(B + np.float64(0.45) * (B - y)) - 0.45 * (B - y)


def make_tables() -> Iterator[Table]:
    problem = make_simulator().stack(0).problem
    cases = {
        "built-in DRAP": (drap, {}),
        "DRAP as a step function": (drap_step, {}),
        "RRR as a step function": (rrr_step, {}),
        "a step that writes into y": (step_that_writes_into_y, {}),
        "a step with a λ for each pixel": (step_with_pixel_relaxation, {}),
        "a step with its own P_B, in float64": (step_with_own_projector, {}),
        "cyclic": (cyclic, {}),
        "constraint=lifted": (drap, {"constraint": "lifted"}),
        "epsilon=0.1": (drap, {"epsilon": 0.1}),
        "epsilon=0.01 divergence=kl": (drap, {"epsilon": 0.01, "divergence": "kl"}),
        **{name: (ALGORITHMS[name], {}) for name in _OTHER_ALGORITHMS},
    }
    jobs = {name: make_job(problem, algorithm, _ITERATIONS, **options) for name, (algorithm, options) in cases.items()}
    # A descent method may stop early, so count the iterations that each job really does.
    jobs = {name: (function, function().final.steps) for name, (function, _) in jobs.items()}
    times = time_jobs(jobs, rounds=15)
    rows = [
        [name, f"{1e3 * seconds:.2f}", f"{seconds / times['built-in DRAP']:.1f}"] for name, seconds in times.items()
    ]
    header = ["algorithm", "time (ms)", "time / built-in DRAP"]
    yield Table("Time of one iteration of each algorithm on a 5 × 256 × 256 stack", header, rows, 1)
