"""What `plan` says a study will cost, beside what its workers then spend."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from drapsweep.pipeline import plan_study, run_study
from drapsweep.pipeline.report.tables.formats import Table

_EXAMPLE = Path(__file__).parents[1] / "docs" / "example"
_CASES = {
    "the paper's six": "study=paper trials=16",
    "a user's five coefficients": "algorithm=ramp trials=60",
    "a user's step function": "algorithm=rrr trials=40",
    "that step, 3 × 64²": "algorithm=rrr diversity=three optics.size=64 trials=300",
    "that step, 7 × 128²": "algorithm=rrr diversity=seven optics.size=128 trials=80",
    "that step, 2 × 512²": "algorithm=rrr diversity=two optics.size=512 trials=20",
    "cyclic": "algorithm=cyclic trials=30",
    "constraint=lifted": "constraint=lifted trials=30",
    "backend=numpy": "backend=numpy trials=2",
    "refine=true": "refine=true trials=40",
    "refinement.terms=auto, on turbulence": "refine=true refinement.terms=auto wavefront=kolmogorov trials=12",
    "imaging.bandwidth=0.1": "imaging.bandwidth=0.1 trials=40",
    "imaging.blur=0.2, refined, 5 × 128²": "imaging.blur=0.2 refine=true optics.size=128 trials=30",
    "DRAP, 5 × 200²": "optics.size=200 trials=16",
    "eight rivals, with a budget": "algorithm=cdr,difference_map,fast_ap,scheduled_raar,admm,wirtinger,lbfgs,descent "
    "budget=240 trials=4",
    "a user's whole solver": "algorithm=misell trials=4",
}


def tables() -> Iterator[Table]:
    rows = []
    for name, case in _CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            words = [*case.split(), f"--config-dir={_EXAMPLE}", "cluster.workers=1", f"output={scratch}"]
            planned = plan_study(words).seconds
            (invocation,) = run_study(words).attrs["invocations"]
        spent = invocation["worker_seconds"]
        rows.append([name, f"{planned:.1f}", f"{spent:.1f}", f"{planned / spent:.2f}"])
    yield Table("The plan's price", ["", "planned s", "spent s", "planned / spent"], rows, 1)
