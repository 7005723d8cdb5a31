"""The winners of `tune` as a DataFrame, and as the study file best.yaml.

Each race has one winner. An *axis* is a swept key, and is *raced* if the candidates differ in it. *Zipped* axes
change together along a list of points. *Fresh* trials took no part in the race.
"""

import dataclasses

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.tuner import RaceWinner, raced_axes
from drapsweep.pipeline.analysis.display_names import label_name
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.study_file import format_search_path, format_study_file, format_yaml
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.sweep import Exclusion, Sweep, parameters_in
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import Point, Value, distinct


def winners_frame(study: Study, winners: list[RaceWinner], axes: list[str]) -> pd.DataFrame:
    """Return a row for each winner, with its values on the `axes` and its statistics on the fresh trials."""
    tuning = study.options.tune
    objective = Objective.from_study(study)
    rows = []
    for each in winners:
        label = each.condition | each.raced_values
        # A mean of the runs that reached the threshold would favour a winner that reaches it only on easy stacks.
        averaged = np.empty(0) if objective.is_cost and not np.isfinite(each.scores).all() else each.scores
        row = {dimension_name(key): label.get(key, np.nan) for key in axes}
        row["metric"] = tuning.metric
        row["n"] = int(descriptive.count(each.scores))
        row["failed"] = int(np.isnan(each.scores).sum())
        row["mean"] = float(descriptive.mean(averaged))
        row["mcse"] = float(descriptive.standard_error(averaged))
        row["rivals"] = len(each.candidates) - 1
        row["rivals_left"] = each.rivals_left
        ranked = np.where(np.isnan(each.scores), np.inf, each.scores) if objective.is_cost else each.scores
        row["median"] = float(descriptive.median(ranked)) if len(ranked) else np.nan
        row["verdict"] = each.verdict
        row["may_be_best"] = each.range_of_best
        if objective.is_cost:
            row["threshold"] = objective.threshold
            row["reached"] = float(descriptive.mean(np.isfinite(each.scores).astype(float)))
        if tuning.separately:
            row["runs"] = each.runs
            row["runs_allowed"] = int(each.runs_allowed)
        rows.append(row)
    return pd.DataFrame(rows)


_MAX_LISTED_WINNERS = 1000  # the most winners that the comments of best.yaml list


def _winning_axes(
    sweep: Sweep, winners: list[RaceWinner], points: list[Point], raced: list[str]
) -> dict[str, list[Value]]:
    """Return the sweep's axes, with each raced axis cut down to the values that won.

    `points` has each winner's value of every swept key that it uses. A parameter that no winner has is left out.
    """
    axes = dict(sweep.axes)
    for key in raced:
        won = [point[key] for point in points if key in point]
        if key in sweep.parameters and not won:
            del axes[key]
        elif key not in sweep.zipped:
            axes[key] = [value for value in axes[key] if value in won] or axes[key][:1]
    if set(sweep.zipped) & set(raced):
        zipped = [key for key in sweep.zipped if key in axes]
        # A winner that uses none of the zipped keys, as noise=none has no noise.snr_db, lies at an arbitrary point.
        # So its point is kept only if no winner uses those keys.
        using_zipped_keys = [
            each for each, point in zip(winners, points, strict=True) if not point.keys().isdisjoint(zipped)
        ]
        point_indices = np.unique(
            sweep.index_along(sweep.zipped)[
                sweep.layout.first_position[[each.cell for each in using_zipped_keys or winners]]
            ]
        )
        rows = distinct([[axes[key][index] for key in zipped] for index in point_indices])
        axes |= {key: [row[column] for row in rows] for column, key in enumerate(zipped)}
    return axes


def _winning_choices(sweep: Sweep, axes: dict[str, list[Value]], single_values: Point) -> dict[str, dict[str, Choice]]:
    """Return the choices of each group that remain on the `axes`, with the `single_values` set as their parameters."""
    choices: dict[str, dict[str, Choice]] = {}
    for group, named in sweep.choices.items():
        values = parameters_in(group, single_values)
        choices[group] = {name: named[name].with_values(values) for name in axes.get(group, named)}
    return choices


def winning_sweep(study: Study, winners: list[RaceWinner]) -> Sweep:
    """Return the study's sweep narrowed down to the winners, for best.yaml.

    A raced key that is left with one value becomes fixed. The sweep has `bound_only=false`, even if the race computed
    only bounds.
    """
    sweep = study.sweep
    raced = raced_axes(study)
    winners = [each for each in winners if each.exists]
    specs = [sweep.cells.specs(each.cell) for each in winners]
    points = [sweep.point_for(method) | sweep.point_for(condition) for method, condition in specs]
    axes = _winning_axes(sweep, winners, points, raced)
    single_values = {key: axes[key][0] for key in sweep.with_zipped_partners(raced) if len(axes.get(key, ())) == 1}
    zipped = tuple(key for key in sweep.zipped if key in axes and key not in single_values)
    fixed = {key: value for key, value in single_values.items() if key not in sweep.parameters}
    narrowed = dataclasses.replace(
        sweep,
        fixed=sweep.fixed | fixed | {"bound_only": False},
        axes={key: values for key, values in axes.items() if key not in single_values},
        choices=_winning_choices(sweep, axes, single_values),
        zipped=zipped if len(zipped) > 1 else (),
        excluded=(),
        intervals={},
        templates=(),
        sample=0,
    )
    # Let each algorithm run only at the parameter values with which it won, and not at another algorithm's.
    own_values = {
        key: {
            choice.name: [point[key] for point in points if point.get("algorithm", choice.name) == choice.name]
            for choice in narrowed.choices_accepting(key)
        }
        for key in filter(keys.is_algorithm_parameter, narrowed.axes)
    }
    narrowed = narrowed.with_own_values(own_values)
    excluded = _remaining_exclusions(sweep, narrowed)
    if study.options.tune.separately:
        excluded += _exclude_rivals_values(narrowed, points, raced)
    return dataclasses.replace(narrowed, excluded=excluded)


def _exclude_rivals_values(narrowed: Sweep, points: list[Point], raced: list[str]) -> tuple[Exclusion, ...]:
    """Return exclusions that keep each algorithm from the values, such as of `polish`, with which only others won.

    `points` are as in `_winning_axes`. An algorithm's own parameters need no exclusion, because they have `own_values`.
    """
    exclusions = []
    for algorithm in distinct(narrowed.axes.get("algorithm", [])):
        own = [point for point in points if point["algorithm"] == algorithm]
        for key in raced:
            if key in narrowed.axes and keys.group_name(key) != "algorithm" and all(key in point for point in own):
                others = [value for value in narrowed.values(key) if all(point[key] != value for point in own)]
                exclusion = Exclusion({"algorithm": [algorithm], key: others})
                if narrowed.excluded_by([exclusion]).any():
                    exclusions.append(exclusion)
    return tuple(exclusions)


def _remaining_exclusions(sweep: Sweep, narrowed: Sweep) -> tuple[Exclusion, ...]:
    """Return the sweep's exclusions that still match part of the narrowed sweep, without the values that are gone."""
    remaining = []
    for exclusion in sweep.excluded:
        values = {
            key: [each for each in listed if each in narrowed.values(key)] for key, listed in exclusion.values.items()
        }
        if all(values.values()) and narrowed.excluded_by([Exclusion(values)]).any():
            remaining.append(Exclusion(values))
    return tuple(remaining)


def _describe_winner(winner: RaceWinner, *, separately: bool) -> str:
    """Return the line about one winner in the comments of best.yaml."""
    line = f"  {label_name(winner.condition) or 'winner'}: "
    if not winner.exists:
        return f"{line}none, because no run reached the threshold"
    line += label_name(winner.raced_values) or ("nothing to tune" if separately else "")
    verdict = "beaten" if winner.is_beaten else winner.verdict or "no verdict"
    if separately:
        line += f" (among the algorithms: {verdict})"
        return f"{line}; its best may be any of {winner.range_of_best}" if winner.range_of_best else line
    return f"{line} ({verdict}; the best may be any of {winner.range_of_best})" if winner.range_of_best else line


def best_file_text(study: Study, winners: list[RaceWinner]) -> str:
    """Return the text of best.yaml: comments that name each winner, and then a study of the winners."""
    separately = study.options.tune.separately
    lines = [f"The winners of: {study.command}"]
    lines += [_describe_winner(each, separately=separately) for each in winners[:_MAX_LISTED_WINNERS]]
    comments = "".join(f"# {' '.join(line.splitlines())}\n" for line in lines)
    sweep = winning_sweep(study, winners)
    text = comments + format_study_file(sweep)
    if (objective := Objective.from_study(study)).is_cost:  # so that the winners' report gives the same cost
        text += format_yaml({"report.metric": objective.metric, "threshold": with_unit(objective.threshold)})
    return text + format_search_path(sweep, study.needed_folders)
