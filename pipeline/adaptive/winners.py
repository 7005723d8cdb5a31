"""The winners of a race: as a DataFrame, as the table that `tune` prints, and as the study file best.yaml."""

import dataclasses

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.race import MARGIN
from drapsweep.pipeline.adaptive.tuner import Winner, raced_axes
from drapsweep.pipeline.analysis.landscape import AMONG_THOSE_TRIED
from drapsweep.pipeline.analysis.names import label_name, metric_name, value_name
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.config.study_file import study_file, whereabouts
from drapsweep.pipeline.digits import plain, plus_minus
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import DIGEST_ROWS, VERDICTS, rows_of
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import dimension
from drapsweep.pipeline.study.settings import Choice
from drapsweep.pipeline.study.sweep import Exclusion, Sweep, parameters_in
from drapsweep.pipeline.study.values import Point, Value, distinct


def winners_frame(winners: list[Winner], axes: list[str], metric: str) -> pd.DataFrame:
    rows = []
    for each in winners:
        label = each.condition | each.choice
        row = {dimension(key): label.get(key, np.nan) for key in axes}
        row["metric"] = metric
        row["n"] = int(descriptive.count(each.scores))
        row["failed"] = int(np.isnan(each.scores).sum())
        row["mean"] = float(descriptive.mean(each.scores))
        row["mcse"] = float(descriptive.standard_error(each.scores))
        row["rivals"] = each.rivals
        row["rivals_left"] = each.undecided
        row["median"] = float(descriptive.median(each.scores))
        row["verdict"] = each.verdict
        row["may_be_best"] = each.range_of_best
        rows.append(row)
    return pd.DataFrame(rows)


def winners_table(study: Study, frame: pd.DataFrame, axes: list[str], note: str) -> Table:
    tuning = study.options.tune
    rows = [
        [
            *(value_name(row[dimension(key)]) for key in axes),
            plus_minus(row["mean"], row["mcse"]),
            plain(row["median"]),
            str(row["failed"]),
            f"{row['rivals_left']} of {row['rivals']}",
            row["verdict"],
            row["may_be_best"],
        ]
        for row in rows_of(frame[:DIGEST_ROWS])
    ]
    title = f"The winner, with its {metric_name(tuning.metric)} on {tuning.holdout} fresh trials"
    if len(frame) > DIGEST_ROWS:
        note += f" These are {DIGEST_ROWS} of {len(frame):,} conditions."
    header = [*axes, "mean ± MCSE", "median", "failed", "rivals left", "verdict", "may be best"]
    legend = (
        f"A rival is dropped once it will not beat the leader by {MARGIN:.0%}; it may still be as good.",
        VERDICTS,
        AMONG_THOSE_TRIED if study.sweep.intervals else "",
    )
    return Table(title, header, rows, len(axes), note, legend)


_MOST_LISTED = 1000  # winners, in the comments


def _winning_axes(sweep: Sweep, winners: list[Winner], points: list[Point], raced: list[str]) -> dict[str, list[Value]]:
    """The axes, with the raced ones cut to the values that won. A parameter that no winner has is left out."""
    axes = dict(sweep.axes)
    for key in raced:
        won = [point[key] for point in points if key in point]
        if key in sweep.parameters and not won:
            del axes[key]
        elif key not in sweep.zipped:
            axes[key] = [value for value in axes[key] if value in won] or axes[key][:1]
    if set(sweep.zipped) & set(raced):
        zipped = [key for key in sweep.zipped if key in axes]
        # A winner that has none of those keys, as noise=none has no noise.snr_db, stands at an arbitrary point.
        placed = [each for each, point in zip(winners, points, strict=True) if not point.keys().isdisjoint(zipped)]
        places = np.unique(
            sweep.index_along(sweep.zipped)[sweep.layout.first[[each.cell for each in placed or winners]]]
        )
        rows = distinct([[axes[key][place] for key in zipped] for place in places])
        axes |= {key: [row[column] for row in rows] for column, key in enumerate(zipped)}
    return axes


def _choices(sweep: Sweep, axes: dict[str, list[Value]], settled: Point) -> dict[str, dict[str, Choice]]:
    choices: dict[str, dict[str, Choice]] = {}
    for group, named in sweep.choices.items():
        values = parameters_in(group, settled)
        choices[group] = {name: named[name].with_values(values) for name in axes.get(group, named)}
    return choices


def winning_sweep(study: Study, winners: list[Winner]) -> Sweep:
    """It solves, even if the race has not."""
    sweep = study.sweep
    raced = raced_axes(study)
    specs = [sweep.cells.specs(each.cell) for each in winners]
    points = [sweep.point_of(method) | sweep.point_of(condition) for method, condition in specs]
    axes = _winning_axes(sweep, winners, points, raced)
    settled = {key: axes[key][0] for key in sweep.with_companions(raced) if len(axes.get(key, ())) == 1}
    zipped = tuple(key for key in sweep.zipped if key in axes and key not in settled)
    fixed = {key: value for key, value in settled.items() if key not in sweep.parameters}
    narrowed = dataclasses.replace(
        sweep,
        fixed=sweep.fixed | fixed | {"bound_only": False},
        axes={key: values for key, values in axes.items() if key not in settled},
        choices=_choices(sweep, axes, settled),
        zipped=zipped if len(zipped) > 1 else (),
        excluded=(),
        intervals={},
        templates=(),
        sample=0,
    )
    own_values = {
        key: {
            choice.name: [point[key] for point in points if point.get("algorithm", choice.name) == choice.name]
            for choice in narrowed.choices_accepting(key)
        }
        for key in filter(keys.is_algorithm_parameter, narrowed.axes)
    }
    narrowed = narrowed.with_own_values(own_values)
    return dataclasses.replace(narrowed, excluded=_exclusions_left(sweep, narrowed))


def _exclusions_left(sweep: Sweep, narrowed: Sweep) -> tuple[Exclusion, ...]:
    """What each still matches, without the values that are gone."""
    left = []
    for exclusion in sweep.excluded:
        values = {
            key: [each for each in listed if each in narrowed.values(key)] for key, listed in exclusion.values.items()
        }
        if all(values.values()) and narrowed.matching([Exclusion(values)]).any():
            left.append(Exclusion(values))
    return tuple(left)


def best_file(study: Study, winners: list[Winner]) -> str:
    lines = [f"The winners of: {study.command}"]
    for each in winners[:_MOST_LISTED]:
        line = f"  {label_name(each.condition) or 'winner'}: {label_name(each.choice)}"
        if each.range_of_best:
            line += f" ({each.verdict or 'unjudged'}; the best may be any of {each.range_of_best})"
        lines.append(line)
    comments = "".join(f"# {' '.join(line.splitlines())}\n" for line in lines)
    sweep = winning_sweep(study, winners)
    return comments + study_file(sweep) + whereabouts(sweep, study.needed_folders)
