"""A comparison of the time that `drapsweep plan` estimates for a study with the time that a worker then takes."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from drapsweep.pipeline import plan_study, run_study
from drapsweep.pipeline.report.tables.formats import Table

_EXAMPLE = Path(__file__).parents[1] / "docs" / "example"  # the folder with the users' algorithms below
_CASES = {
    "the paper's six algorithms": "study=paper trials=16",
    "a user's algorithm, as five coefficients": "algorithm=ramp trials=60",
    "a user's step function": "algorithm=rrr trials=40",
    "a user's step function, 3 × 64²": "algorithm=rrr diversity=three optics.size=64 trials=300",
    "a user's step function, 7 × 128²": "algorithm=rrr diversity=seven optics.size=128 trials=80",
    "a user's step function, 2 × 512²": "algorithm=rrr diversity=two optics.size=512 trials=20",
    "cyclic": "algorithm=cyclic trials=30",
    "constraint=lifted": "constraint=lifted trials=30",
    "backend=numpy": "backend=numpy trials=2",
    "refine=true": "refine=true trials=40",
    "refinement.terms=auto, on turbulence": "refine=true refinement.terms=auto wavefront=kolmogorov trials=12",
    "imaging.bandwidth=0.1": "imaging.bandwidth=0.1 trials=40",
    "imaging.blur=0.2, refined, 5 × 128²": "imaging.blur=0.2 refine=true optics.size=128 trials=30",
    "DRAP, 5 × 200²": "optics.size=200 trials=16",
    "eight other algorithms, with a budget": (
        "algorithm=cdr,difference_map,fast_ap,scheduled_raar,admm,wirtinger,lbfgs,descent budget=240 trials=4"
    ),
    "a user's whole solver": "algorithm=misell trials=4",
}


def make_tables() -> Iterator[Table]:
    rows = []
    for name, case in _CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            arguments = [*case.split(), f"--config-dir={_EXAMPLE}", "cluster.workers=1", f"output={scratch}"]
            estimated = plan_study(arguments).seconds
            (invocation,) = run_study(arguments).attrs["invocations"]
        actual = invocation["worker_seconds"]
        rows.append([name, f"{estimated:.1f}", f"{actual:.1f}", f"{estimated / actual:.2f}"])
    header = ["study", "estimated time (s)", "actual time (s)", "estimated / actual"]
    yield Table("The time that plan estimates, and the time that one worker takes", header, rows, 1)
