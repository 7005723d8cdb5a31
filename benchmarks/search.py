"""A search of intervals beside a fine grid and plain Optuna. All choices are scored on the same fresh stacks."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import optuna
from distributed import Client, LocalCluster

from drapsweep.pipeline import run_study, tune_study
from drapsweep.pipeline.config.expand.intervals import at_points
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.keys import dimension
from drapsweep.pipeline.study.values import Point
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.arrays import RealArray

_TRIALS = 16
_SEEDS = range(1, 5)  # of the searches; the grid has seed 0
_FRESH = ["seed=100", "trials=200"]
_FINALISTS = 10  # of the grid, of which the best on the fresh stacks is the grid's best
_MOST_OPTUNA_TRIALS = 1000  # its time grows with their square


@dataclass(frozen=True)
class Problem:
    words: tuple[str, ...]
    spans: dict[str, Span]
    values: int  # of each key, in the grid

    @property
    def intervals(self) -> list[str]:
        return [*self.words, *(f"{key}={span}" for key, span in self.spans.items())]

    @property
    def grid_runs(self) -> int:
        return int(self.values ** len(self.spans) * _TRIALS)


PROBLEMS = {
    "two": Problem(("optics.size=128",), {"relaxation": Span(0, 1), "diversity.scale": Span(0.2, 2.5)}, 12),
    "four": Problem(
        ("optics.size=128", "diversity=three", "iterations=30"),
        {
            "relaxation": Span(0, 1),
            "polish": Span(0, 23, whole=True),
            "diversity.defocus.0": Span(-4, 0),
            "diversity.defocus.2": Span(0, 4),
        },
        6,
    ),
}


def _listed(values: dict[str, list[float]]) -> list[str]:
    return [f"sweep.{key}=[{', '.join(map(str, each))}]" for key, each in values.items()]


def _mean_errors(words: list[str], client: Client) -> tuple[RealArray, list[Point]]:
    """Of each cell, and its point."""
    with tempfile.TemporaryDirectory() as folder:
        results = run_study([*words, "history.stride=0", f"output={folder}"], client)
    sweep = load_study(words).sweep
    return results.phase_error.mean("trial").values.ravel(), list(sweep.points(sweep.axes))


def _scored(problem: Problem, points: list[Point], client: Client) -> RealArray:
    distinct = list({tuple(point[key] for key in problem.spans): None for point in points})
    columns = dict(zip(problem.spans, map(list, zip(*distinct, strict=True)), strict=True))
    words = [*problem.words, *_listed(columns), f"zip=[{','.join(problem.spans)}]", *_FRESH]
    errors, _ = _mean_errors(words, client)
    return np.array([errors[distinct.index(tuple(point[key] for key in problem.spans))] for point in points])


def _grids_finalists(problem: Problem, client: Client) -> list[Point]:
    """The grid has the middles of equal parts of each interval."""
    shares = (np.arange(problem.values) + 0.5) / problem.values
    values = {key: [span.at(share) for share in shares] for key, span in problem.spans.items()}
    errors, points = _mean_errors([*problem.words, *_listed(values), f"trials={_TRIALS}"], client)
    return [points[index] for index in np.argsort(errors)[:_FINALISTS]]


def _searched(problem: Problem, runs: int, seed: int, client: Client) -> Point:
    with tempfile.TemporaryDirectory() as folder:
        words = [f"tune.runs={runs}", f"seed={seed}", "history.stride=0", f"output={folder}"]
        winners = tune_study([*problem.intervals, *words], client).winners
    return {key: winners[dimension(key)].item() for key in problem.spans}


def _by_plain_optuna(problem: Problem, runs: int, seed: int, stacks: int) -> Point:
    """Its default sampler. With one stack a trial, each has a new one; with more, all have the same."""
    study = load_study([*problem.intervals, f"seed={seed}", "history.stride=0"], "tune")

    def point_of(parameters: dict[str, float]) -> Point:
        return {key: span.rounded(parameters[key]) for key, span in problem.spans.items()}

    def objective(trial: optuna.Trial) -> float:
        for key, span in problem.spans.items():
            (trial.suggest_int if span.whole else trial.suggest_float)(key, span.low, span.high)
        sweep = at_points(study.sweep, [point_of(trial.params)], study.ranges)
        numbers = [trial.number] if stacks == 1 else range(stacks)
        trials = (Trial(sweep.cells.conditions[0], number, sweep.stored, study.attachments) for number in numbers)
        return math.fsum(each.run(sweep.cells.methods[0], ["phase_error"])[0]["phase_error"] for each in trials)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    search.optimize(objective, runs // stacks)
    return point_of(search.best_params)


def _table(name: str, problem: Problem, client: Client) -> Table:
    finalists = _scored(problem, _grids_finalists(problem, client), client)
    rows = [["the grid's own choice", f"{problem.grid_runs:,}", f"{finalists[0] / finalists.min():.3f}", ""]]
    for runs in (problem.grid_runs // 3, 250 * len(problem.spans)):
        chosen = {"tune": [_searched(problem, runs, seed, client) for seed in _SEEDS]}
        for stacks in (1, _TRIALS) if runs <= _MOST_OPTUNA_TRIALS else (_TRIALS,):
            futures = [client.submit(_by_plain_optuna, problem, runs, seed, stacks) for seed in _SEEDS]
            chosen[f"plain Optuna, {stacks} a trial"] = client.gather(futures)
        for how, points in chosen.items():
            ratios = _scored(problem, points, client) / finalists.min()
            rows.append([how, f"{runs:,}", f"{ratios.mean():.3f}", f"{ratios.max():.3f}"])
    title = f"{name.capitalize()} keys: the error over the grid's best, {finalists.min():.4f}"
    return Table(title, ["chosen by", "runs", f"mean of {len(_SEEDS)} seeds", "worst"], rows, 1)


def tables() -> Iterator[Table]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        for name, problem in PROBLEMS.items():
            yield _table(name, problem, client)
