"""A study's results, and its tables as DataFrames. `results` is a folder, a dataset or a `.sel` of one."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from drapsweep.pipeline.config.mappings import Folder
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.commands import ReportOptions
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.summary import best, describe, pairs
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.pipeline.summary.sample import Sample
from drapsweep.solver.errors import InputError, check_choice

_METRIC = ReportOptions.metric


def open_study(folder: Folder) -> xr.Dataset:
    """The results in a study's folder, finished or not. A large study's histories are read only when used."""
    return open_dataset(Path(folder).expanduser())


def _sample(results: xr.Dataset | Folder, metric: str) -> Sample:
    if not isinstance(results, xr.Dataset):
        results = open_dataset(Path(results).expanduser(), load=False)
    return Sample.of(Runs(results), metric)


def _parameters(sample: Sample, named: Sequence[str] | str | None) -> list[str]:
    if named is None and keys.RELAXATION in sample.runs.sweep.axes:
        return [keys.RELAXATION]
    if named in (None, "all"):
        return sample.runs.parameters
    if isinstance(named, str):
        named = [named]
    found = [keys.canonical(name) for name in named or ()]
    for key in found:
        check_choice("parameters", key, sample.runs.parameters)
    return found


def summarize(
    results: xr.Dataset | Folder, metric: str = _METRIC, threshold: float = ReportOptions.threshold
) -> pd.DataFrame:
    """A row of statistics for each method and condition. A run whose metric is past `threshold` is a success."""
    return describe.full_summary(_sample(results, metric), threshold)


def compare(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """A row for each pair of methods in each condition, compared on the stacks that both have solved."""
    return pairs.pair_table(_sample(results, metric))


def _best_values(sample: Sample) -> pd.DataFrame:
    parameters = sample.runs.parameters
    if not parameters:
        raise InputError(
            "The study has one value of each algorithm's parameters: sweep one, as in 'relaxation=range(0.1,1,0.1)'."
        )
    tables = [best.best_table(sample, key, parameters).assign(parameter=key) for key in parameters]
    return pd.concat(tables, ignore_index=True)


def best_values(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """The best values of each algorithm's swept numeric parameters, chosen together, in each condition.

    There is a row for each `parameter`, in which `tied_low` and `tied_high` span its values that tie with the best.
    """
    return _best_values(_sample(results, metric))


def best_relaxations(results: xr.Dataset | Folder, metric: str = _METRIC) -> pd.DataFrame:
    """The best relaxation and the range of those that tie with it, at each value of every other key.

    For a study that sweeps other parameters and not the relaxation, it is `best_values`.
    """
    sample = _sample(results, metric)
    if keys.RELAXATION not in sample.runs.sweep.axes:
        return _best_values(sample)
    return best.best_table(sample, keys.RELAXATION, [keys.RELAXATION])


def each_at_its_best(
    results: xr.Dataset | Folder, metric: str = _METRIC, parameters: Sequence[str] | str | None = None
) -> pd.DataFrame:
    """Statistics on the odd trials, with each algorithm at the values that were best on the even ones.

    `parameters` are the keys to choose, or "all" for every swept numeric parameter of an algorithm. By default it is
    the relaxation, and "all" if that is not swept.
    """
    sample = _sample(results, metric)
    return describe.summary(best.held_out(sample, _parameters(sample, parameters)))
