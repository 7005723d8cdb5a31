"""How the rivals' defaults were chosen: on the arena's suite, with another seed than the arena's.

Each gets the candidate with the best mean rank among all candidates of all algorithms, stack by stack. The paper's
algorithms keep their defaults, and conf/study/arena.yaml gives them the values that are found here.
"""

import tempfile
from collections.abc import Iterator

import pandas as pd

from drapsweep.pipeline import run_study
from drapsweep.pipeline.report.tables.formats import Table

_SUITE = ["study=arena", "seed=1000", "trials=4", "history.stride=0"]
_STACK = ["pupil", "diversity", "wavefront", "noise", "trial"]
_ROUNDING = 1e-5
_SHOWN = 6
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


def _errors(algorithm: str, words: list[str]) -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        results = run_study([*_SUITE, f"algorithm={algorithm}", *words, f"output={scratch}"])
    frame = results.wavefront_error.to_dataframe("error").reset_index()
    keys = [word.partition("=")[0].replace(".", "_") for word in words]
    values = frame[keys].map("{:g}".format).agg(", ".join, axis=1)
    return frame[[*_STACK, "error"]].assign(algorithm=algorithm, values=values)


def tables() -> Iterator[Table]:
    runs = pd.concat([_errors(*each) for each in _CANDIDATES.items()], ignore_index=True)
    runs["error"] = runs["error"].clip(lower=_ROUNDING)
    runs["rank"] = runs.groupby(_STACK)["error"].rank(na_option="bottom")
    ranks = runs.groupby(["algorithm", "values"])["rank"].mean()
    rows = []
    for algorithm, words in _CANDIDATES.items():
        leading = ranks[algorithm].sort_values()
        listed = "; ".join(f"{values} ({rank:.1f})" for values, rank in leading[:_SHOWN].items())
        rows.append([algorithm, ", ".join(word.partition("=")[0] for word in words), listed])
    yield Table(f"The leading candidates, with their mean ranks of {len(ranks)}", ["", "keys", "values"], rows, 3)
