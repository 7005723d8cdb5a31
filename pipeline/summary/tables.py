"""Which rows and columns each table has."""

from collections.abc import Sequence

import pandas as pd

from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.schema.keys import dimension, group_of
from drapsweep.pipeline.summary import best, describe, pairs
from drapsweep.pipeline.summary.arrangement import Label
from drapsweep.pipeline.summary.columns import COLUMNS, Row
from drapsweep.pipeline.summary.formats import Table
from drapsweep.pipeline.summary.names import label_name, metric_name, value_name
from drapsweep.pipeline.summary.sample import Sample

DIGEST_ROWS = 64
BRIEF = ("n", "failed", "mean", "median", "q90", "bound_ratio", "flagged", "seconds", "verdict")
ACCURACY = ("n", "failed", "mean", "median_low", "q10", "q90", "worst", "bound_ratio", "flagged", "verdict")
CONVERGENCE = ("failed", "success", "iterations_to_threshold", "stability", "seconds")
_ALWAYS_SHOWN = ("median_low", "mean")
VERDICTS = "best: better than every other method; tied: not told from the leader (paired t-tests, Holm, 5%)."


def rows_of(frame: pd.DataFrame) -> list[Row]:
    return list(frame.to_dict("records"))


def row_label(row: Row, axes: Sequence[str], suffix: str = "") -> Label:
    return {key: row[dimension(key) + suffix] for key in axes}


def _has_values(frame: pd.DataFrame, name: str) -> bool:
    return name in frame and (name in _ALWAYS_SHOWN or bool(frame[name].replace("", None).notna().any()))


def listing(
    frame: pd.DataFrame,
    sweep: Sweep,
    axes: Sequence[str],
    names: Sequence[str],
    title: str,
    note: str = "",
    most: int = DIGEST_ROWS,
) -> Table:
    """A row for each of the frame's first `most`. Columns that it lacks, or has no value in, are left out."""
    shown = [COLUMNS[name] for name in names if _has_values(frame, name)]
    rows = [
        [value_name(row[dimension(key)]) for key in axes] + [column.text(row) for column in shown]
        for row in rows_of(frame[:most])
    ]
    if len(frame) > most:
        note = f"The first {most} of {len(frame):,} rows. {note}".strip()
    if "algorithm" in sweep.fixed and set(sweep.method_axes) <= set(axes):
        axes = ["algorithm", *axes]
        rows = [[sweep.fixed["algorithm"], *row] for row in rows]
    return Table(title, [*axes, *(column.heading for column in shown)], rows, len(axes), note)


def all_axes(sweep: Sweep) -> list[str]:
    return sweep.condition_axes + sweep.method_axes


def _leading(frame: pd.DataFrame, sample: Sample, within: list[str], count: int) -> pd.DataFrame:
    """The `count` best rows in each group."""
    failure_rate = frame["failed"] / (frame["n"] + frame["failed"])
    ranked = frame.assign(failure_rate=failure_rate, loss=sample.sign * frame["mean"])
    ranked = ranked.sort_values(["failure_rate", "loss"], kind="stable")
    if within:
        ranked = ranked.groupby(list(map(dimension, within)), dropna=False)
    return frame.loc[sorted(ranked.head(count).index)]


def _digest(frame: pd.DataFrame, sample: Sample, most: int) -> tuple[pd.DataFrame, str]:
    """The rows to show, and a note on those that are left out."""
    if len(frame) <= most:
        return frame, ""
    runs = sample.runs
    sweep = runs.sweep
    note = f"A digest of {len(frame):,} rows: {{}}. `drapsweep report` writes them all to summary.csv."
    free = runs.moving_with(runs.parameters)
    if free and set(sweep.method_axes) - set(free):
        reduced = _leading(frame, sample, [key for key in sweep.axes if key not in free], 1)
        if len(reduced) <= most:
            return reduced, note.format(f"each method at its best {listed(runs.parameters)}")
    conditions = len(_leading(frame, sample, sweep.condition_axes, 1))
    count = max(1, most // 2 // conditions)
    which = f"the best {count if count > 1 else 'method'} in each condition"
    return _leading(frame, sample, sweep.condition_axes, count), note.format(which)


def comparison(
    frame: pd.DataFrame,
    sample: Sample,
    names: Sequence[str] = BRIEF,
    title: str = "",
    note: str = "",
    most: int = DIGEST_ROWS,
) -> Table:
    sweep = sample.runs.sweep
    frame, digest = _digest(frame, sample, most)
    notes = [note]
    if "verdict" in names and frame["verdict"].any():
        notes.append(VERDICTS)
    title = title or metric_name(sample.metric).capitalize()
    return listing(frame, sweep, all_axes(sweep), names, title, " ".join(filter(None, [*notes, digest])), most)


def paired(frame: pd.DataFrame, sweep: Sweep, most: int) -> Table:
    names = [COLUMNS[name] for name in ("n", "difference", "win_rate", "p_holm", "better", "trials_needed")]
    rows = [
        [value_name(row[dimension(key)]) for key in sweep.condition_axes]
        + [label_name(row_label(row, sweep.method_axes, side)) for side in ("_a", "_b")]
        + [column.text(row) for column in names]
        for row in rows_of(frame[:most])
    ]
    header = [*sweep.condition_axes, "a", "b", *(column.heading for column in names)]
    note = (
        "Paired on the stacks that both solved. Trials to settle: "
        "for 80% power, if the observed difference is the true one."
    )
    if len(frame) > most:
        note += f" The first {most} of {len(frame):,} pairs; pairs.csv has them all."
    return Table("Paired comparisons", header, rows, len(sweep.condition_axes) + 2, note)


def _diversity_ranking(frame: pd.DataFrame, sample: Sample, axes: list[str]) -> Table:
    """`axes` are those that make the diversity sets."""
    sweep = sample.runs.sweep
    frame = _leading(frame, sample, sweep.condition_axes, 1)
    measures = {"mean": "error", "bound": "bound", "spectral_gap": "σ₂"}
    measures = {name: words for name, words in measures.items() if name in frame}
    ranked = frame.assign(mean=sample.sign * frame["mean"])
    if others := [dimension(key) for key in sweep.condition_axes if key not in sweep.with_companions(axes)]:
        ranked = ranked.groupby(others, dropna=False)
    ranks = ranked[list(measures)].rank(method="min")
    frame = frame.assign(ranks=[" / ".join(map(value_name, row)) for row in ranks.to_numpy()])
    names = ("failed", "mean", "bound", "spectral_gap", "predicted_relaxation", "ranks")
    note = f"Each set with its best method. Ranks are by {' / '.join(measures.values())}; 1 is the best."
    return listing(frame, sweep, all_axes(sweep), names, "Diversity sets", note)


def _best_values(sample: Sample, key: str) -> Table:
    runs = sample.runs
    frame = best.best_table(sample, key, runs.parameters)
    unused = [each for each in runs.parameters if each != key and frame[dimension(each)].isna().all()]
    axes = [each for each in all_axes(runs.sweep) if each not in unused]
    note = (
        "Chosen on the trials that score it, so the mean is a little optimistic. Ties are judged within the algorithm."
    )
    return listing(frame, runs.sweep, axes, ("n", "failed", "mean", "tied_low"), f"The best {key}", note)


def conclusions(frame: pd.DataFrame, sample: Sample) -> dict[str, Table]:
    """The tables that the study's axes and optional results call for, by the name of their files."""
    sweep = sample.runs.sweep
    parameters = sample.runs.parameters
    tables = {f"best_{dimension(key)}": _best_values(sample, key) for key in parameters}
    if held := best.rivals_at_their_best(sample):
        note = f"Each has the {listed(parameters)} that did best on the even trials, and is scored on the odd ones."
        tables["each_at_its_best"] = comparison(describe.summary(held), held, BRIEF, "Each method at its best", note)
        tables["pairs_at_best"] = paired(pairs.pair_table(held), sweep, DIGEST_ROWS)
    if diversity_axes := [key for key in sweep.axes if group_of(key) == "diversity"]:
        tables["diversity"] = _diversity_ranking(frame, sample, diversity_axes)
    if "spectral_gap" in frame and ("observed_rate" in frame or not diversity_axes):
        names = ("failed", "spectral_gap", "predicted_relaxation", "predicted_rate", "observed_rate")
        note = "A rate is the error's factor an iteration near a noiseless solution."
        tables["rates"] = comparison(frame, sample, names, "Local convergence", note)
    return tables
