"""The three forms in which `tune` gives its winners: a DataFrame, a printed table, and the study file best.yaml.

Each condition has one winner. An *axis* is a swept key, and is *raced* if the candidates differ in it. *Zipped* axes
change together along a list of points. *Fresh* trials took no part in the race.
"""

import dataclasses

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.race import MARGIN
from drapsweep.pipeline.adaptive.tuner import RaceWinner, raced_axes
from drapsweep.pipeline.analysis.display_names import label_name, metric_name, value_name
from drapsweep.pipeline.analysis.landscape import TRIED_POINTS_CAVEAT
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.study_file import format_search_path, format_study_file
from drapsweep.pipeline.number_format import format_number, format_plus_minus
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import MAX_PRINTED_ROWS, VERDICTS_LEGEND, to_rows
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.sweep import Exclusion, Sweep, parameters_in
from drapsweep.pipeline.study.values import Point, Value, distinct


def winners_frame(winners: list[RaceWinner], axes: list[str], metric: str) -> pd.DataFrame:
    """Return a row for each winner, with its values on the `axes` and its statistics on the fresh trials."""
    rows = []
    for each in winners:
        label = each.condition | each.raced_values
        row = {dimension_name(key): label.get(key, np.nan) for key in axes}
        row["metric"] = metric
        row["n"] = int(descriptive.count(each.scores))
        row["failed"] = int(np.isnan(each.scores).sum())
        row["mean"] = float(descriptive.mean(each.scores))
        row["mcse"] = float(descriptive.standard_error(each.scores))
        row["rivals"] = each.rivals
        row["rivals_left"] = each.rivals_left
        row["median"] = float(descriptive.median(each.scores))
        row["verdict"] = each.verdict
        row["may_be_best"] = each.range_of_best
        rows.append(row)
    return pd.DataFrame(rows)


def winners_table(study: Study, frame: pd.DataFrame, axes: list[str], note: str) -> Table:
    """Return the table that `tune` prints, from the first rows of the `winners_frame`."""
    tuning = study.options.tune
    rows = [
        [
            *(value_name(row[dimension_name(key)]) for key in axes),
            format_plus_minus(row["mean"], row["mcse"]),
            format_number(row["median"]),
            str(row["failed"]),
            f"{row['rivals_left']} of {row['rivals']}",
            row["verdict"],
            row["may_be_best"],
        ]
        for row in to_rows(frame[:MAX_PRINTED_ROWS])
    ]
    title = f"The winner, with its {metric_name(tuning.metric)} on {tuning.holdout} fresh trials"
    if len(frame) > MAX_PRINTED_ROWS:
        note += f" The table shows {MAX_PRINTED_ROWS} of {len(frame):,} conditions."
    header = [*axes, "mean ± MCSE", "median", "failed", "rivals left", "verdict", "may be best"]
    legend = (
        f"A rival is dropped once the trials show that it will not beat the leader by {MARGIN:.0%}. "
        "A dropped rival may still be as good as the leader.",
        VERDICTS_LEGEND,
        TRIED_POINTS_CAVEAT if study.sweep.intervals else "",
    )
    return Table(title, header, rows, len(axes), note, legend)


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
    return dataclasses.replace(narrowed, excluded=_remaining_exclusions(sweep, narrowed))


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


def best_file_text(study: Study, winners: list[RaceWinner]) -> str:
    """Return the text of best.yaml: comments that name each condition's winner, and then a study of the winners."""
    lines = [f"The winners of: {study.command}"]
    for each in winners[:_MAX_LISTED_WINNERS]:
        line = f"  {label_name(each.condition) or 'winner'}: {label_name(each.raced_values)}"
        if each.range_of_best:
            line += f" ({each.verdict or 'no verdict'}; the best may be any of {each.range_of_best})"
        lines.append(line)
    comments = "".join(f"# {' '.join(line.splitlines())}\n" for line in lines)
    sweep = winning_sweep(study, winners)
    return comments + format_study_file(sweep) + format_search_path(sweep, study.needed_folders)
