"""Any series of commands on one store, of any shapes: a seeded property test of the joined sweep."""

from pathlib import Path

import numpy as np
import pytest

from drapsweep.pipeline import InputError
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.study import sweep_json
from drapsweep.pipeline.study.cells import Cells
from drapsweep.pipeline.study.merge import merge
from drapsweep.pipeline.study.settings import identity

VALUES = {
    "algorithm": ["drap", "raar", "ap"],
    "relaxation": [0.5, 0, 0.8],
    "polish": [20, 0, 5],
    "noise.snr_db": [10, 20, 30],
    "diversity.scale": [1, 2],
}


def random_words(rng):
    zipped = rng.choice(list(VALUES), rng.choice([0, 2, 2, 3]), replace=False).tolist()
    points = rng.integers(2, 5)
    chosen = {}
    for key, values in VALUES.items():
        if key in zipped:
            chosen[key] = [values[index] for index in rng.integers(len(values), size=points)]
        else:
            chosen[key] = [values[index] for index in rng.permutation(len(values))[: rng.integers(1, 4)]]
    words = [f"sweep.{key}=[{', '.join(map(str, values))}]" for key, values in chosen.items()]
    exclusions = [
        ",".join(f"{key}:{rng.choice(chosen[key])}" for key in rng.choice(list(VALUES), 2, replace=False))
        for _ in range(rng.integers(3))
    ]
    return [*words, f"zip=[{','.join(zipped)}]", f"exclude=[{','.join('{' + each + '}' for each in exclusions)}]"]


def random_sweep(rng):
    while True:
        try:
            return load_study(random_words(rng)).sweep
        except InputError:  # such as a point that comes twice
            continue


def runs_of(sweep):
    """For each cell, what it computes; None if it is skipped."""
    cells = Cells(sweep)
    return [None if cells.skipped[cell] else tuple(map(identity, cells.specs(cell))) for cell in range(cells.count)]


def joined(stored, requested, done):
    status = np.array([[run in done] for run in runs_of(stored)], np.int8)
    return sweep_json.from_json(sweep_json.to_json(merge(Cells(stored), requested, Path("out"), lambda: status)))


@pytest.mark.parametrize("seed", range(12))
def test_no_run_is_lost_and_a_repeated_command_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    stored = random_sweep(rng)
    done = set(runs_of(stored)) - {None}
    for _ in range(3):
        requested = random_sweep(rng)
        stored = joined(stored, requested, done)
        done |= set(runs_of(requested)) - {None}
        assert done <= set(runs_of(stored))
        assert joined(stored, requested, done) == stored
    Path("study.yaml").write_text(study_file(stored), "utf-8")
    assert runs_of(load_study(["study.yaml"]).sweep) == runs_of(stored)
