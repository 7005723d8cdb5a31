"""Tables of a summary's rows, and of pairs."""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from drapsweep.pipeline.analysis import missing, scores, stops
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.names import algorithm_of, capitalised, label_name, metric_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.digits import plain
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report.tables.columns import COLUMNS, Row
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.comparison import FAR_OFF, TIED, fewest_trials
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import dimension
from drapsweep.pipeline.study.sweep import Sweep

DIGEST_ROWS = 64  # of a table that is printed
PAGE_ROWS = 300  # and of one in the report
_UNEQUAL = 1.25  # times the cheapest algorithm's cost
_CHECKS = ("far_off", "fit_failed", "wavefront_error", "unpolished_wavefront_error", "bound_ratio", "flagged")
_COUNTS = ("n", "failed", "missing", "stopped")
BRIEF = (*_COUNTS, "mean", "median", "q90", *_CHECKS, "transforms", "seconds", "verdict")
ACCURACY = (*_COUNTS, "mean", "median_low", "q10", "q90", "worst", *_CHECKS, "transforms", "verdict")
CONVERGENCE = ("failed", "success", "iterations_to_threshold", "stability", "seconds")
_PAIRS = ("stacks", "typical_difference", "win_rate", "far_off_a", "p_holm", "trials_needed", "better")
_ALWAYS_SHOWN = ("median_low", "mean", "crossing")
FAR_OFF_RULE = f"Far off: failed, or over {FAR_OFF} times worse than the condition's best median."
_OTHER_SCORES = "Other scores are medians. Wavefront error is in rad; unpolished is before the polish and refinement."
VERDICTS = (
    "best: every other is beaten; tied: may be the best; trade-off: ahead on one of typical error, reliability and "
    "stacks won, but behind on another (paired tests, 95%)."
)


def rows_of(frame: pd.DataFrame) -> list[Row]:
    return list(frame.to_dict("records"))


def row_label(row: Row, axes: Sequence[str], suffix: str = "") -> Label:
    return {key: row[dimension(key) + suffix] for key in axes}


def _has_values(frame: pd.DataFrame, name: str) -> bool:
    if name == "transforms" and name in frame and frame["cost_unknown"].any():
        return True
    return name in frame and (name in _ALWAYS_SHOWN or bool(frame[name].replace("", None).notna().any()))


def listing(
    frame: pd.DataFrame,
    sweep: Sweep,
    axes: Sequence[str],
    names: Sequence[str],
    title: str,
    note: str = "",
    most: int = PAGE_ROWS,
) -> Table:
    """A row for each of the frame's first `most`. Columns that it lacks, or has no value in, are left out."""
    shown = [COLUMNS[name] for name in names if _has_values(frame, name)]
    baseline = Baseline.of(sweep)
    rows = [
        baseline.cells(row_label(row, axes)) + [column.text(row) for column in shown] for row in rows_of(frame[:most])
    ]
    axes = baseline.headings(axes)
    if len(frame) > most:
        note = f"The first {most} of {len(frame):,} rows. {note}".strip()
    if "algorithm" in sweep.fixed and sweep.solves:
        axes = ["algorithm", *axes]
        rows = [[sweep.fixed["algorithm"], *row] for row in rows]
    return Table(title, [*axes, *(column.heading for column in shown)], rows, len(axes), note)


def all_axes(sweep: Sweep) -> list[str]:
    return sweep.condition_axes + sweep.method_axes


def _leading(frame: pd.DataFrame, sample: Sample, within: list[str], count: int) -> pd.Index:
    """The `count` rows of each group that rank first in their conditions."""
    ranked = frame.assign(rank=sample.comparison.ranks[sample.rows]).sort_values("rank", kind="stable")
    if within:
        ranked = ranked.groupby(list(map(dimension, within)), dropna=False)
    return ranked.head(count).index


def _digest(frame: pd.DataFrame, sample: Sample, most: int) -> tuple[pd.DataFrame, str]:
    """The rows to show, and a note on those that are left out."""
    if len(frame) <= most:
        return frame, ""
    runs = sample.runs
    sweep = runs.sweep
    note = f"A digest of {len(frame):,} rows: {{}}. `drapsweep report` writes them all to summary.csv."
    free = runs.moving_with(runs.parameters)
    if free and set(sweep.method_axes) - set(free):
        kept = _leading(frame, sample, [key for key in sweep.axes if key not in free], 1)
        if len(kept) <= most:
            return frame.loc[sorted(kept)], note.format(f"each method at its leading {listed(runs.parameters)}")
    count = max(1, most // 2 // len(_leading(frame, sample, sweep.condition_axes, 1)))
    kept = _leading(frame, sample, sweep.condition_axes, count)
    which = f"the leading {count if count > 1 else 'method'} in each condition"
    if "algorithm" in sweep.axes and (own := sweep.own_choices("algorithm")):
        of_each = _leading(frame, sample, [*sweep.condition_axes, "algorithm"], 1)
        kept = kept.union(of_each[frame.loc[of_each, "algorithm"].isin(own)])
        which += ", and yours"
    return frame.loc[sorted(kept)], note.format(which)


def _cost_matters(frame: pd.DataFrame, sample: Sample) -> bool:
    """It does not where all runs cost the same, and nobody asked for that."""
    differs = frame["transforms"].nunique() > 1 or frame["cost_unknown"].any()
    return bool(differs) or any(sample.runs.sweep.values("budget"))


def cost_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    """Where a verdict is not one at equal cost, though it looks it."""
    sweep = sample.runs.sweep
    has_budget = any(sweep.values("budget"))
    if sample.metric == "transforms":  # then the cost is what is compared, and an unknown one is a missing value
        return []
    warnings = []
    unknown = rows_of(frame[frame["cost_unknown"]])
    if names := list(dict.fromkeys(algorithm_of(sweep, row) for row in unknown)):
        text = f"The cost of {listed(names)} is unknown, because some transforms cannot be counted."
        if has_budget:
            text += " The budget cannot hold such a method, so the verdict is not one at equal cost."
        warnings.append(f"{text} {missing.COUNTING_ADVICE}")
    if "algorithm" in sweep.axes and not has_budget and not any(sweep.values("tolerance")):
        alike = [dimension(key) for key in sweep.axes if keys.group_of(key) != "algorithm"]
        costs = frame.assign(all=0).groupby([*alike, "all"], dropna=False)["transforms"]  # pandas needs one key
        if (costs.max() > _UNEQUAL * costs.min()).any():
            warnings.append("These algorithms spend unequal numbers of transforms: budget= gives each the same.")
    return warnings


def informative(frame: pd.DataFrame, sample: Sample, names: Sequence[str]) -> list[str]:
    """Without the columns that would only repeat another, or check a score that is not the table's."""
    idle = {sample.metric} - sample.runs.sweep.metrics.keys()
    if "verdict" in names and not _cost_matters(frame, sample):
        idle.add("transforms")
    if not (frame["fit_failed"].any() and sample.metric == "phase_error"):
        idle.add("fit_failed")
    for score in ("phase_error", "wavefront_error"):
        if frame[score].equals(frame[f"unpolished_{score}"]):
            idle.add(f"unpolished_{score}")
    return [name for name in names if name not in idle or name == "seconds"]


def verdicts_note(frame: pd.DataFrame, sample: Sample) -> str:
    """Nothing if there are no verdicts. It says so where a tie is for want of trials or of precision."""
    if not frame["verdict"].any():
        return ""
    comparison = sample.comparison
    tied = (comparison.verdicts == TIED).any(axis=0)
    needed = fewest_trials(int(comparison.entrants.max()))
    note = VERDICTS
    if (comparison.tried.max(axis=0)[tied] < needed).any():
        note += f" So few trials can rule out little: that takes {needed} for each method."
    if (sample.outcomes[:, tied] == sample.runs.rounding).any():
        note += f" Errors under {plain(sample.runs.rounding, 1)} are rounding, and count as equal."
    return note


def comparison(
    frame: pd.DataFrame,
    sample: Sample,
    names: Sequence[str] = BRIEF,
    title: str = "",
    note: str = "",
    most: int = PAGE_ROWS,
) -> Table:
    sweep = sample.runs.sweep
    frame, digest = _digest(frame, sample, most)
    title = title or capitalised(metric_name(sample.metric))
    note = f"{note} {digest}".strip()
    table = listing(frame, sweep, all_axes(sweep), informative(frame, sample, names), title, note, most)
    if "verdict" not in names:
        return table
    legend = (_OTHER_SCORES, FAR_OFF_RULE, verdicts_note(frame, sample), stops.legend(frame, sample))
    return dataclasses.replace(table, legend=legend, warnings=tuple(missing.in_verdicts(sample.runs, sample.metric)))


def with_warnings(table: Table, frame: pd.DataFrame, sample: Sample) -> Table:
    """With what a reader must know before trusting the score."""
    checks = (scores.fit_warnings, scores.polish_warnings, cost_warnings)
    found = [text for check in checks for text in check(frame, sample)]
    return dataclasses.replace(table, warnings=(*found, *missing.in_tables(sample.runs, sample.metric)))


def summary(frame: pd.DataFrame, sample: Sample, names: Sequence[str] = BRIEF, most: int = DIGEST_ROWS) -> Table:
    return with_warnings(comparison(frame, sample, names, most=most), frame, sample)


def paired(frame: pd.DataFrame, sweep: Sweep, shared: list[str], differing: list[str], title: str) -> Table:
    """The two sides of a pair have the `shared` axes in common, and are named by the `differing` ones."""
    columns = [COLUMNS[name] for name in _PAIRS]
    baseline = Baseline.of(sweep)
    rows = [
        baseline.cells(row_label(row, shared))
        + [label_name(row_label(row, differing, side)) for side in ("_a", "_b")]
        + [column.text(row) for column in columns]
        for row in rows_of(frame[:PAGE_ROWS])
    ]
    shared = baseline.headings(shared)
    header = [*shared, "a", "b", *(column.heading for column in columns)]
    note = (
        "On the stacks that both tried; a failed run is the worst. p is for a difference in typical error or in "
        "reliability. A pair is settled under 5%, or where one side is the best, which needs no correction. "
        "Trials to settle: for 80% power, if the observed difference is the true one."
    )
    if len(frame) > PAGE_ROWS:
        note += f" The first {PAGE_ROWS} of {len(frame):,} pairs."
    return Table(title, header, rows, len(shared) + 2, note)
