"""Users' steps, the other constraints and the rivals, as multiples of a built-in DRAP iteration on 5 × 256 × 256."""

from collections.abc import Iterator

import numpy as np

from benchmarks.harness import job, seconds_each, simulator
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.projection.algorithms import cyclic, drap
from drapsweep.solver.projection.builtin import ALGORITHMS

_ITERATIONS = 60
_RIVALS = ("admm", "scheduled_raar", "fast_ap", "difference_map", "misell", "cdr", "wirtinger", "lbfgs")


def drap_step(y, P_A, P_B, relaxation=0.45):
    B = P_B(y)
    return P_A((1 + relaxation) * B - relaxation * y) - relaxation * (B - y)


def rrr(y, P_A, P_B, relaxation=0.5):
    A = P_A(y)
    return y + relaxation * (P_B(2 * A - y) - A)


def indexing(y, P_A, P_B):
    y[:, 0] = 0
    return drap_step(y, P_A, P_B)


def weighted(y, P_A, P_B):
    """DRAP with a λ for each pixel."""
    B = P_B(y)
    relaxation = 0.45 * np.tanh(np.abs(y))
    return P_A((1 + relaxation) * B - relaxation * y) - relaxation * (B - y)


def own_projector(y, P_A, P_B):
    """With a P_B of its own, and a float64 number that makes NumPy work in float64."""
    B = P_B.modulus * y / (np.abs(y) + 1e-12)
    return P_A(B + np.float64(0.45) * (B - y)) - 0.45 * (B - y)


def tables() -> Iterator[Table]:
    problem = simulator().stack(0).problem
    cases = {
        "built-in DRAP": (drap, {}),
        "DRAP as a step": (drap_step, {}),
        "RRR as a step": (rrr, {}),
        "a step that writes into y": (indexing, {}),
        "a step with a λ for each pixel": (weighted, {}),
        "a step with its own P_B, in float64": (own_projector, {}),
        "cyclic": (cyclic, {}),
        "constraint=lifted": (drap, {"constraint": "lifted"}),
        "epsilon=0.1": (drap, {"epsilon": 0.1}),
        "epsilon=0.01 divergence=kl": (drap, {"epsilon": 0.01, "divergence": "kl"}),
        **{name: (ALGORITHMS[name], {}) for name in _RIVALS},
    }
    jobs = {name: job(problem, algorithm, _ITERATIONS, **options) for name, (algorithm, options) in cases.items()}
    jobs = {name: (work, work().iterations) for name, (work, _) in jobs.items()}  # a descent may end sooner
    times = seconds_each(jobs, rounds=15)
    rows = [
        [name, f"{1e3 * seconds:.2f}", f"{seconds / times['built-in DRAP']:.1f}"] for name, seconds in times.items()
    ]
    yield Table("An iteration on 5 × 256 × 256", ["", "ms", "× DRAP"], rows, 1)
