"""The comparison that chose the default parameters of the algorithms that are not in the DRAP paper.

A *candidate* is an algorithm with one set of parameter values. All candidates run on the conditions of `study=arena`,
but with another seed, so that the defaults are not fitted to the arena's own stacks. On each stack, the candidates of
all algorithms are ranked together. Each algorithm then takes its candidate with the best mean rank.

The paper's algorithms keep their defaults, and conf/study/arena.yaml gives them the values that are found here.
"""

import tempfile
from collections.abc import Iterator

import pandas as pd

from drapsweep.pipeline import run_study
from drapsweep.pipeline.report.tables.formats import Table

_STUDY_ARGUMENTS = ["study=arena", "preprocess=none", "seed=1000", "trials=4", "history.stride=0"]
_STACK_COLUMNS = ["pupil", "diversity", "wavefront", "noise", "trial"]  # the columns that identify a stack
_ROUNDING = 1e-5  # radians; smaller errors are rounding, and count as equal
_CANDIDATES_SHOWN = 6  # the number of candidates that are listed for each algorithm
_CANDIDATES = {
    "cdr": ["relaxation=0.1,0.2,0.35,0.5,0.65,0.8,0.9,1"],
    "difference_map": ["relaxation=0.2,0.4,0.6,0.8,0.9,1"],
    "fast_ap": ["algorithm.momentum=0.3,0.5,0.7,0.8,0.9,0.95,1"],
    "scheduled_raar": ["algorithm.first=0.75,0.9,1", "algorithm.last=0.65,0.8,0.9,0.97", "algorithm.switch=10,30,70"],
    "admm": ["algorithm.rho=0.01,0.03,0.06,0.1,0.2,0.3,0.5,1"],
    "wirtinger": ["algorithm.memory=1,3,10,30"],
    "lbfgs": ["algorithm.memory=3,10,30"],
    "kmdr": ["relaxation=0.3,0.5,0.7,0.85,1"],
    "hio": ["relaxation=0.4,0.6,0.8,0.9,1"],
    "raar": ["relaxation=0.7,0.8,0.85,0.9,0.95"],
    "drap": ["relaxation=0.3,0.45,0.6,0.75,0.9"],
}


def _run_candidates(algorithm: str, arguments: list[str]) -> pd.DataFrame:
    """Run an algorithm's candidates, and return a row with the wavefront error of each candidate on each stack."""
    with tempfile.TemporaryDirectory() as scratch:
        results = run_study([*_STUDY_ARGUMENTS, f"algorithm={algorithm}", *arguments, f"output={scratch}"])
    frame = results.wavefront_error.to_dataframe("error").reset_index()
    keys = [argument.partition("=")[0].replace(".", "_") for argument in arguments]
    values = frame[keys].map("{:g}".format).agg(", ".join, axis=1)
    return frame[[*_STACK_COLUMNS, "error"]].assign(algorithm=algorithm, values=values)


def make_tables() -> Iterator[Table]:
    runs = pd.concat([_run_candidates(*each) for each in _CANDIDATES.items()], ignore_index=True)
    runs["error"] = runs["error"].clip(lower=_ROUNDING)
    runs["rank"] = runs.groupby(_STACK_COLUMNS)["error"].rank(na_option="bottom")
    ranks = runs.groupby(["algorithm", "values"])["rank"].mean()
    rows = []
    for algorithm, arguments in _CANDIDATES.items():
        best_first = ranks[algorithm].sort_values()
        listed = "; ".join(f"{values} ({rank:.1f})" for values, rank in best_first[:_CANDIDATES_SHOWN].items())
        rows.append([algorithm, ", ".join(argument.partition("=")[0] for argument in arguments), listed])
    title = f"The best candidates of each algorithm, by their mean rank among all {len(ranks)} candidates"
    yield Table(title, ["algorithm", "keys", "values (mean rank)"], rows, 3)
