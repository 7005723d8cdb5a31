"""A comparison of three ways to search intervals of keys: `drapsweep tune`, a fine grid, and plain Optuna.

Each way chooses a point, and all the chosen points are scored on the same fresh stacks, which no search has seen.
"""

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
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.values import Point
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.arrays import RealArray

_TRIALS = 16  # the number of stacks at each point of the grid
_SEEDS = range(1, 5)  # each search is repeated with these seeds; the grid has seed 0
_FRESH_STACKS = ["seed=100", "trials=200"]  # the stacks on which every chosen point is scored
_FINALISTS = 10  # so many of the grid's best points are scored on the fresh stacks, to find the reference
_MAX_OPTUNA_TRIALS = 1000  # Optuna's time grows with the square of its number of trials


@dataclass(frozen=True)
class SearchProblem:
    """The keys to search with their intervals, and the grid that a search is compared with."""

    arguments: tuple[str, ...]  # the settings that are not searched
    spans: dict[str, Span]  # the interval of each key that is searched
    grid_size: int  # the number of values that the grid has for each key

    @property
    def search_arguments(self) -> list[str]:
        return [*self.arguments, *(f"{key}={span}" for key, span in self.spans.items())]

    @property
    def grid_runs(self) -> int:
        return int(self.grid_size ** len(self.spans) * _TRIALS)


PROBLEMS = {
    "two": SearchProblem(("optics.size=128",), {"relaxation": Span(0, 1), "diversity.scale": Span(0.2, 2.5)}, 12),
    "four": SearchProblem(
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


def _format_sweep_arguments(values: dict[str, list[float]]) -> list[str]:
    """Return the arguments that sweep each key over its list of values."""
    return [f"sweep.{key}=[{', '.join(map(str, each))}]" for key, each in values.items()]


def _run_sweep(arguments: list[str], client: Client) -> tuple[RealArray, list[Point]]:
    """Run a study, and return the mean phase error and the point of each cell."""
    with tempfile.TemporaryDirectory() as folder:
        results = run_study([*arguments, "history.stride=0", f"output={folder}"], client)
    sweep = load_study(arguments).sweep
    return results.phase_error.mean("trial").values.ravel(), list(sweep.points(sweep.axes))


def _score_points(problem: SearchProblem, points: list[Point], client: Client) -> RealArray:
    """Return the mean phase error at each point, on the fresh stacks. A repeated point is solved only once."""
    distinct = list({tuple(point[key] for key in problem.spans): None for point in points})
    columns = dict(zip(problem.spans, map(list, zip(*distinct, strict=True)), strict=True))
    arguments = [
        *problem.arguments,
        *_format_sweep_arguments(columns),
        f"zip=[{','.join(problem.spans)}]",
        *_FRESH_STACKS,
    ]
    errors, _ = _run_sweep(arguments, client)
    return np.array([errors[distinct.index(tuple(point[key] for key in problem.spans))] for point in points])


def _find_grid_finalists(problem: SearchProblem, client: Client) -> list[Point]:
    """Run the grid, and return its best points, with the best first.

    Each interval is divided into equal parts, and the grid takes the middle of each part.
    """
    fractions = (np.arange(problem.grid_size) + 0.5) / problem.grid_size
    values = {key: [span.value_at(fraction) for fraction in fractions] for key, span in problem.spans.items()}
    errors, points = _run_sweep([*problem.arguments, *_format_sweep_arguments(values), f"trials={_TRIALS}"], client)
    return [points[index] for index in np.argsort(errors)[:_FINALISTS]]


def _search_with_tune(problem: SearchProblem, runs: int, seed: int, client: Client) -> Point:
    """Return the point that `tune` chooses with a budget of `runs`."""
    with tempfile.TemporaryDirectory() as folder:
        arguments = [f"tune.runs={runs}", f"seed={seed}", "history.stride=0", f"output={folder}"]
        winners = tune_study([*problem.search_arguments, *arguments], client).winners
    return {key: winners[dimension_name(key)].item() for key in problem.spans}


def _search_with_optuna(problem: SearchProblem, runs: int, seed: int, stacks: int) -> Point:
    """Return the point that Optuna's default sampler chooses with a budget of `runs`.

    Each point is evaluated on `stacks` stacks. If that is 1, each point gets a new stack. Otherwise all points get the
    same stacks.
    """
    study = load_study([*problem.search_arguments, f"seed={seed}", "history.stride=0"], "tune")

    def to_point(parameters: dict[str, float]) -> Point:
        return {key: span.nearest_value(parameters[key]) for key, span in problem.spans.items()}

    def objective(trial: optuna.Trial) -> float:
        for key, span in problem.spans.items():
            (trial.suggest_int if span.whole else trial.suggest_float)(key, span.low, span.high)
        sweep = at_points(study.sweep, [to_point(trial.params)], study.ranges)
        numbers = [trial.number] if stacks == 1 else range(stacks)
        trials = (
            Trial(sweep.cells.conditions[0], number, sweep.storage_options, study.attachments) for number in numbers
        )
        return math.fsum(each.run(sweep.cells.methods[0], ["phase_error"])[0]["phase_error"] for each in trials)

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    search.optimize(objective, runs // stacks)
    return to_point(search.best_params)


def _compare_searches(name: str, problem: SearchProblem, client: Client) -> Table:
    finalist_errors = _score_points(problem, _find_grid_finalists(problem, client), client)
    rows = [["grid search", f"{problem.grid_runs:,}", f"{finalist_errors[0] / finalist_errors.min():.3f}", ""]]
    # The budgets are a third of the grid's runs, and the default of `tune.runs`.
    for runs in (problem.grid_runs // 3, 250 * len(problem.spans)):
        chosen = {"tune": [_search_with_tune(problem, runs, seed, client) for seed in _SEEDS]}
        for stacks in (1, _TRIALS) if runs <= _MAX_OPTUNA_TRIALS else (_TRIALS,):
            futures = [client.submit(_search_with_optuna, problem, runs, seed, stacks) for seed in _SEEDS]
            sampling = "one new stack" if stacks == 1 else f"the same {stacks} stacks"
            chosen[f"plain Optuna, {sampling} for each point"] = client.gather(futures)
        for searcher, points in chosen.items():
            ratios = _score_points(problem, points, client) / finalist_errors.min()
            rows.append([searcher, f"{runs:,}", f"{ratios.mean():.3f}", f"{ratios.max():.3f}"])
    title = f"A search of {name} keys: the phase error at the chosen point, divided by the reference"
    note = (
        f"The reference is {finalist_errors.min():.4f} rad. It is the lowest error of the grid's {_FINALISTS} best "
        "points. All errors are means over the same fresh stacks."
    )
    return Table(title, ["chosen by", "runs", f"mean of {len(_SEEDS)} seeds", "worst seed"], rows, 1, note)


def make_tables() -> Iterator[Table]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        for name, problem in PROBLEMS.items():
            yield _compare_searches(name, problem, client)
