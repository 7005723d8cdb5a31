"""The pipeline's public functions."""

import os
import shlex
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.execution.errors import StudyError as StudyError
from drapsweep.pipeline.execution.session import open_session
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.summary import best, describe, pairs
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.solver.errors import InputError as InputError

if TYPE_CHECKING:
    from distributed import Client

Folder = str | os.PathLike[str]


def run_study(overrides: Iterable[Folder] | str = (), client: "Client | None" = None) -> xr.Dataset:
    """Run or resume a study, as `drapsweep run` does with the same words, and return all that its store holds.

    A Dask `client` is used in place of `cluster` and left open. Bad input raises InputError before any work starts;
    StudyError means that the study had to stop, with what was finished saved. A failed run only shows in `status`.
    """
    study = load_study(shlex.split(overrides) if isinstance(overrides, str) else list(map(str, overrides)))
    with open_session(study, client) as session:
        session.compute(session.wanted)
    return open_dataset(study.output)


def open_study(folder: Folder) -> xr.Dataset:
    """The results in a study's folder, finished or not. A large study's histories are read only when used."""
    return open_dataset(Path(folder).expanduser())


def _runs(results: xr.Dataset | Folder) -> Runs:
    return Runs(results if isinstance(results, xr.Dataset) else open_dataset(Path(results).expanduser(), load=False))


def summarize(
    results: xr.Dataset | Folder, metric: str = "phase_error", threshold: float = describe.THRESHOLD
) -> pd.DataFrame:
    """A row of statistics for each method and condition. `results` is a folder, a dataset or a `.sel` of one."""
    return describe.full_summary(_runs(results), metric, threshold)


def compare(results: xr.Dataset | Folder, metric: str = "phase_error") -> pd.DataFrame:
    """A row for each pair of methods in each condition, compared on the stacks that both have solved."""
    return pairs.pair_table(_runs(results).sample(metric))


def best_relaxations(results: xr.Dataset | Folder, metric: str = "phase_error") -> pd.DataFrame:
    """For each algorithm and condition, the best relaxation and the range of those that tie with it."""
    return best.relaxation_table(_runs(results).sample(metric))


def each_at_its_best(results: xr.Dataset | Folder, metric: str = "phase_error") -> pd.DataFrame:
    """Statistics on the odd trials, with each algorithm at the relaxation that was best on the even ones."""
    return describe.summary(best.held_out(_runs(results).sample(metric)))
