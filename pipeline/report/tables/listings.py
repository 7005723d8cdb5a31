"""Tables that list the rows of a DataFrame: the summary, with its legend and warnings, and the table of pairs.

The summary has a row for each method (an algorithm with its parameters) under each condition (the optics and the
noise). An axis is a swept key. Columns are given by their names in `columns.COLUMNS`.
"""

import dataclasses
from collections.abc import Sequence

import pandas as pd

from drapsweep.pipeline.analysis import missing, score_checks, stop_reasons
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.contenders import find_contenders, fresh_sample, is_race, tuned_winners
from drapsweep.pipeline.analysis.display_names import (
    algorithm_name,
    capitalise,
    key_name,
    label_name,
    metric_name,
    metric_title,
    value_name,
)
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import format_number
from drapsweep.pipeline.report.tables import paper
from drapsweep.pipeline.report.tables.columns import COLUMNS, Row
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.comparison import (
    BEST,
    FAR_OFF_FACTOR,
    TIED,
    TRADE_OFF,
    Comparison,
    min_trials_to_eliminate,
)
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.sweep import Sweep

MAX_PRINTED_ROWS = 64  # the most rows in a printed table
MAX_PAGE_ROWS = 1000  # the most rows in a table of the HTML report
# Costs are unequal if one algorithm spends more than this many times the transforms of the cheapest algorithm.
UNEQUAL_COST_RATIO = 1.25
_CHECK_COLUMNS = (
    "far_off",
    "fit_failed",
    "wavefront_error",
    "unpolished_wavefront_error",
    "wavefront_bound",
    "bound_ratio",
    "flagged",
    "no_standard_errors",
)
_COUNT_COLUMNS = ("n", "failed", "missing", "stopped")
BRIEF_COLUMNS = (*_COUNT_COLUMNS, "mean", "median", "q90", *_CHECK_COLUMNS, "transforms", "seconds", "verdict")
ACCURACY_COLUMNS = (
    *_COUNT_COLUMNS,
    "mean",
    "median_low",
    "q10",
    "q90",
    "worst",
    *_CHECK_COLUMNS,
    "transforms",
    "verdict",
)
_PAPER_COLUMNS = ("failed", "missing", "median_low", "far_off", "verdict")
CONVERGENCE_COLUMNS = ("failed", "success", "iterations_to_threshold", "stability", "seconds")
_PAIR_COLUMNS = ("stacks", "typical_difference", "win_rate", "far_off_a", "p_holm", "trials_needed", "better")
_ALWAYS_SHOWN = ("median_low", "mean", "crossing")  # these are shown even if they have no values
FAR_OFF_LEGEND = (
    f"A run is far off if it failed, or is over {FAR_OFF_FACTOR} times worse than the leading median in its condition."
)
# A relative error needs to say what it is relative to.
METRIC_LEGENDS = {
    "phase_error": "The phase error is relative to the true phase's RMS.",
    "unpolished_phase_error": "The phase error is relative to the true phase's RMS.",
    "bound": "The bound is on the phase error, which is relative to the true phase's RMS.",
    "field_error": "The field error is relative to the true field's norm.",
    "residual": "The residual is relative to the norm of the measured moduli.",
}
_SCORES_LEGEND = (
    "The other scores are medians. The phase error is relative to the true phase's RMS. The wavefront error is in "
    "{unit}, and “unpolished” gives it before the polish and the refinement."
)
# Each sentence is shown only under a table that has the column.
_COLUMN_LEGENDS = {
    "mean": "MCSE is the Monte Carlo standard error, which falls with more trials.",
    "q90": "A heading such as “90%” is a percentile of the runs.",
    "bound_ratio": "“× bound” is the RMS error divided by the Cramér–Rao bound.",
    "flagged": "“Flagged” counts the refined runs that fit their images badly.",
    "no_standard_errors": (
        "“No SE” counts the fits that state no standard errors, because they were cut short or may be at a local "
        "minimum."
    ),
    "transforms": "A transform propagates one whole stack, forwards or backwards.",
}
# A pivot table replaces each quoted verdict in this text with its mark.
VERDICTS_LEGEND = (
    "The verdicts come from paired tests at 95% confidence. “best” means that every rival is beaten. “tied” marks an "
    "entry that may be the best. “trade-off” marks an entry that is ahead of a rival on typical error, reliability or "
    "stacks won, but behind on another of those."
)
# A report calls only one method in a condition "best". So a comparison of anything else has other words.
_STANDINGS = {BEST: "beats the rest", TIED: "unbeaten", TRADE_OFF: TRADE_OFF, "": ""}
STANDINGS_LEGEND = (
    "The standings come from paired tests at 95% confidence. An entry without one is beaten, or has too few trials."
)


def with_standings(frame: pd.DataFrame) -> pd.DataFrame:
    """Return the frame of a side comparison, with its column `verdict` turned into the column `standing`."""
    return frame.assign(verdict=frame["verdict"].map(_STANDINGS)).rename(columns={"verdict": "standing"})


def to_rows(frame: pd.DataFrame) -> list[Row]:
    return list(frame.to_dict("records"))


def row_label(row: Row, axes: Sequence[str], suffix: str = "") -> Label:
    """Return a row's value of each axis. In a table of pairs, the `suffix` "_a" or "_b" chooses the side."""
    return {key: row[dimension_name(key) + suffix] for key in axes}


def _has_values(frame: pd.DataFrame, name: str) -> bool:
    """Return whether the frame has anything to show in a column. An unknown cost is shown, as "unknown"."""
    if name == "transforms" and name in frame and frame["cost_unknown"].any():
        return True
    return name in frame and (name in _ALWAYS_SHOWN or bool(frame[name].replace("", None).notna().any()))


def build_table(
    frame: pd.DataFrame,
    sweep: Sweep,
    axes: Sequence[str],
    names: Sequence[str],
    title: str,
    note: str = "",
    max_rows: int = MAX_PAGE_ROWS,
) -> Table:
    """Return a table of the frame's first `max_rows` rows, with a column for each axis and each of the `names`.

    A column is left out if the frame does not have it, or has no value in it.
    """
    shown = [COLUMNS[name] for name in names if _has_values(frame, name)]
    baseline = Baseline.from_sweep(sweep)
    records = to_rows(frame[:max_rows])
    labels = [row_label(row, axes) for row in records]
    rows = [
        baseline.row_entries(label) + [column.text(row) for column in shown]
        for label, row in zip(labels, records, strict=True)
    ]
    axes = baseline.headings(axes)
    if len(frame) > max_rows:
        note = f"The table shows the first {max_rows:,} of {len(frame):,} rows. {note}".strip()
    if "algorithm" in sweep.fixed and sweep.solves:
        axes = [key_name("algorithm"), *axes]
        rows = [[value_name(sweep.fixed["algorithm"]), *row] for row in rows]
    header = [*axes, *(column.heading for column in shown)]
    return Table(title, header, rows, len(axes), note, row_labels=labels, frame=frame)


def all_axes(sweep: Sweep) -> list[str]:
    return sweep.condition_axes + sweep.method_axes


def _leading_rows(frame: pd.DataFrame, sample: Sample, within: list[str], count: int) -> pd.Index:
    """Return the index of the `count` best-ranked rows in each group of rows that agree on the keys `within`.

    A row's rank is that of its method in its condition.
    """
    ranks = find_contenders(sample).cell_ranks[sample.rows]
    ranked = frame.assign(rank=ranks[frame.index]).sort_values("rank", kind="stable")
    if within:
        ranked = ranked.groupby(list(map(dimension_name, within)), dropna=False)
    return ranked.head(count).index


def at_leading_values(frame: pd.DataFrame, sample: Sample, parameters: Sequence[str]) -> pd.DataFrame:
    """Return the summary's highest-ranked row among each set of rows that differ only in the `parameters`.

    So the answer in each condition is among the rows, and each row keeps its verdict against all the methods.
    """
    free = sample.runs.with_zipped_axes(parameters)
    within = [key for key in sample.runs.sweep.axes if key not in free]
    return frame.loc[sorted(_leading_rows(frame, sample, within, 1))]


def _select_rows(frame: pd.DataFrame, sample: Sample, max_rows: int) -> tuple[pd.DataFrame, str]:
    """Return the rows to show, and a note on how they were chosen if there are more than `max_rows` in all.

    The first choice is each method at its leading parameter values. If those rows are still too many, the leading
    methods of each condition fill about half of the table, and the user's own algorithms are added.
    """
    if len(frame) <= max_rows:
        return frame, ""
    runs = sample.runs
    sweep = runs.sweep
    note = f"Of the {len(frame):,} rows, the table shows {{}}. `drapsweep report` writes all the rows to summary.csv."
    free = runs.with_zipped_axes(runs.tunable_parameters)
    if free and set(sweep.method_axes) - set(free):
        leading = at_leading_values(frame, sample, runs.tunable_parameters)
        if len(leading) <= max_rows:
            return leading, note.format(f"each method at its leading {format_list(runs.tunable_parameters)}")
    count = max(1, max_rows // 2 // len(_leading_rows(frame, sample, sweep.condition_axes, 1)))
    kept = _leading_rows(frame, sample, sweep.condition_axes, count)
    which = f"the leading {f'{count} methods' if count > 1 else 'method'} in each condition"
    if "algorithm" in sweep.axes and (own := sweep.user_choices("algorithm")):
        algorithm_leaders = _leading_rows(frame, sample, [*sweep.condition_axes, "algorithm"], 1)
        kept = kept.union(algorithm_leaders[frame.loc[algorithm_leaders, "algorithm"].isin(own)])
        which += ", and your own algorithms"
    return frame.loc[sorted(kept)], note.format(which)


def _cost_matters(frame: pd.DataFrame, sample: Sample) -> bool:
    """Return whether the cost deserves a column: if it varies, is unknown or declared, or has a budget."""
    differs = frame["transforms"].nunique() > 1 or frame["cost_unknown"].any() or "cost_declared" in frame
    return bool(differs) or any(sample.runs.sweep.values("budget"))


def cost_warnings(frame: pd.DataFrame, sample: Sample) -> list[str]:
    """Return warnings if the methods seem to be compared at equal cost, but their costs are unknown or unequal."""
    sweep = sample.runs.sweep
    has_budget = any(sweep.values("budget"))
    warnings = []
    declared = to_rows(frame[frame["cost_declared"]]) if "cost_declared" in frame else []
    if names := list(dict.fromkeys(algorithm_name(sweep, row) for row in declared)):
        warnings.append(
            f"The cost of some runs of {format_list(names)} is declared by their own code, and not counted."
        )
    if sample.metric == "transforms":  # then the cost is what is compared, and an unknown one is a missing value
        return warnings
    unknown = to_rows(frame[frame["cost_unknown"]])
    if names := list(dict.fromkeys(algorithm_name(sweep, row) for row in unknown)):
        text = f"The cost of {format_list(names)} is unknown, because some transforms cannot be counted."
        if has_budget:
            text += " The budget cannot limit such a method, so the verdict is not at equal cost."
        warnings.append(f"{text} {missing.COUNTING_ADVICE}")
    method_parts = {"algorithm", "start", "restarts"}  # the keys in which methods may differ in cost unawares
    if method_parts & sweep.axes.keys() and not has_budget and not any(sweep.values("tolerance")):
        shared_axes = [dimension_name(key) for key in sweep.axes if keys.group_name(key) not in method_parts]
        # "all" is there because pandas needs at least one key to group by.
        costs = frame.assign(all=0).groupby([*shared_axes, "all"], dropna=False)["transforms"]
        if (costs.max() > UNEQUAL_COST_RATIO * costs.min()).any():
            warnings.append(
                f"These {'algorithms' if 'algorithm' in sweep.axes else 'methods'} spend unequal numbers of "
                f"transforms. Set budget= to give each the same number."
            )
    return warnings


def informative_columns(frame: pd.DataFrame, sample: Sample, names: Sequence[str]) -> list[str]:
    """Return the `names`, without the columns that would repeat another column or do not apply to the metric."""
    # A built-in metric's own column would repeat the main statistics. The time is kept even if it is the metric.
    omitted = {sample.metric} - sample.runs.sweep.metrics.keys()
    if "verdict" in names and not _cost_matters(frame, sample):
        omitted.add("transforms")
    if not (frame["fit_failed"].any() and sample.metric == "phase_error"):
        omitted.add("fit_failed")
    for score in ("phase_error", "wavefront_error"):
        if frame[score].equals(frame[f"unpolished_{score}"]):
            omitted.add(f"unpolished_{score}")
    return [name for name in names if name not in omitted or name == "seconds"]


def few_trials_warnings(comparison: Comparison) -> list[str]:
    """Return a warning if some condition has a tie, and too few trials to rule out any of its methods."""
    tied = (comparison.verdicts == TIED).any(axis=0)
    tied &= comparison.unbeaten.sum(axis=0) == comparison.contender_counts  # a race's leader can beat others sooner
    needed = min_trials_to_eliminate(int(comparison.contender_counts.max()))
    if (comparison.trial_counts.max(axis=0)[tied] < needed).any():
        return [f"So few trials can rule out little. Ruling a method out takes {needed} trials for each method."]
    return []


def verdicts_note(frame: pd.DataFrame, sample: Sample) -> str:
    """Return the legend that explains the verdicts, or "" if the frame has none.

    It also says so if a tie may be due to too few trials, or to errors that are only rounding error.
    """
    if not frame["verdict"].any():
        return ""
    comparison = find_contenders(sample).comparison
    tied = (comparison.verdicts == TIED).any(axis=0)
    note = VERDICTS_LEGEND
    if tuned_winners(sample):
        note += (
            " Only each algorithm's winner is judged, and only on the fresh trials, which an answer's median uses too."
        )
    elif is_race(sample.runs):
        note += " The verdicts use only the race's trials, of which a candidate that was dropped early has fewer."
        covered = "cover its fresh trials too" if fresh_sample(sample).done.any() else "leave out its fresh trials"
        note += f" A winner's statistics here {covered}, whereas an answer's median is from those alone."
    note = " ".join([note, *few_trials_warnings(comparison)])
    if (comparison.outcomes[:, tied] == sample.rounding).any():
        note += f" Errors under {format_number(sample.rounding, 1)} are only rounding error, and count as equal."
    return note


def comparison_table(
    frame: pd.DataFrame,
    sample: Sample,
    names: Sequence[str] = BRIEF_COLUMNS,
    title: str = "",
    note: str = "",
    max_rows: int = MAX_PAGE_ROWS,
) -> Table:
    """Return a table of the summary's rows, with a legend if it shows verdicts.

    If there are more than `max_rows` rows, it shows only the leading methods.
    """
    sweep = sample.runs.sweep
    whole = frame
    frame, selection_note = _select_rows(frame, sample, max_rows)
    title = title or capitalise(metric_title(sample.metric))
    note = f"{note} {selection_note}".strip()
    table = build_table(frame, sweep, all_axes(sweep), informative_columns(frame, sample, names), title, note, max_rows)
    table = dataclasses.replace(table, frame=whole.drop(columns={"verdict"} - set(names), errors="ignore"))
    if "standing" in names:
        return dataclasses.replace(table, legend=(FAR_OFF_LEGEND, STANDINGS_LEGEND))
    if "verdict" not in names:
        return table
    verdicts_legend = verdicts_note(frame, sample)
    legend = (
        " ".join(text for name, text in _COLUMN_LEGENDS.items() if COLUMNS[name].heading in table.header),
        _SCORES_LEGEND.format(unit=sample.runs.unit),
        FAR_OFF_LEGEND,
        verdicts_legend,
        stop_reasons.legend(frame, sample),
    )
    warnings = tuple(missing.verdict_warnings(sample.runs, sample.metric))
    for_paper = _paper_table(frame[:max_rows], sample, title, note, verdicts_legend)
    for_paper = dataclasses.replace(for_paper, warnings=warnings)
    return dataclasses.replace(table, legend=legend, warnings=warnings, for_paper=for_paper)


def _paper_table(frame: pd.DataFrame, sample: Sample, title: str, note: str, verdicts_legend: str) -> Table:
    """Return the summary's rows with only the columns that decide the comparison."""
    sweep = sample.runs.sweep
    rows = to_rows(frame)
    conditions = paper.condition_column(
        sweep, sweep.condition_axes, [row_label(row, sweep.condition_axes) for row in rows]
    )
    methods = paper.method_column(sweep, [row_label(row, sweep.method_axes) for row in rows])
    names = [name for name in _PAPER_COLUMNS if name == "median_low" or (name in frame and frame[name].any())]
    if conditions and "far_off" in names:  # there is no room for both
        names.remove("far_off")
    counts = frame["n"] + frame["failed"]
    if counts.nunique() == 1:
        note = f"Each row has {format_count(int(counts.iloc[0]), 'run')}. {note}".strip()
    else:
        names.insert(0, "n")
    statistics = [[COLUMNS[name].heading, *map(COLUMNS[name].text, rows)] for name in names]
    legend = (
        METRIC_LEGENDS.get(sample.metric, ""),
        FAR_OFF_LEGEND * ("far_off" in names),
        verdicts_legend if frame["verdict"].any() else "",
    )
    return Table(
        title, *paper.to_header_and_rows([*conditions, methods, *statistics]), len(conditions) + 1, note, legend
    )


def tuning_warnings(sample: Sample) -> list[str]:
    """Return a warning if the tables of a tuned study do not judge its methods as `tune` did."""
    provenance = sample.runs.provenance
    if provenance.raced_separately and not tuned_winners(sample):
        return [
            "The algorithms were tuned separately, but these runs are not just those of one finished tune command with "
            "a winner for every algorithm. So the verdicts here also use the tuning trials. For the comparison on "
            "fresh trials alone, repeat the tune command and read its table."
        ]
    tuning = provenance.finished_search("tune")
    if tuning and tuning.tuned_on not in ("", metric_name(sample.metric)):
        return [
            f"tune judged the candidates on the {tuning.tuned_on}. These verdicts are on the final "
            f"{metric_name(sample.metric)}, so they may differ from those of tune."
        ]
    return []


def add_warnings(table: Table, frame: pd.DataFrame, sample: Sample) -> Table:
    """Return the table with its warnings set: those about the scores, costs, tuning and missing runs."""
    checks = (score_checks.ambiguity_warnings, score_checks.fit_warnings, score_checks.polish_warnings, cost_warnings)
    warnings = [text for check in checks for text in check(frame, sample)] + tuning_warnings(sample)
    return dataclasses.replace(table, warnings=(*warnings, *missing.table_warnings(sample.runs, sample.metric)))


def summary_table(
    frame: pd.DataFrame, sample: Sample, names: Sequence[str] = BRIEF_COLUMNS, max_rows: int = MAX_PRINTED_ROWS
) -> Table:
    """Return the study's main table, which is the comparison of the methods with all its warnings."""
    return add_warnings(comparison_table(frame, sample, names, max_rows=max_rows), frame, sample)


def pairs_table(
    frame: pd.DataFrame, sample: Sample, shared_axes: list[str], differing_axes: list[str], title: str
) -> Table:
    """Return the table of paired comparisons.

    The two sides of a pair have the same values on the `shared_axes`, and are named by the `differing_axes`.
    """
    columns = [COLUMNS[name] for name in _PAIR_COLUMNS]
    baseline = Baseline.from_sweep(sample.runs.sweep)
    title = f"{title}: {metric_title(sample.metric)}"
    records = to_rows(frame[:MAX_PAGE_ROWS])
    labels = [row_label(row, shared_axes) for row in records]
    rows = [
        baseline.row_entries(label)
        + [label_name(row_label(row, differing_axes, side)) for side in ("_a", "_b")]
        + [column.text(row) for column in columns]
        for row, label in zip(records, labels, strict=True)
    ]
    shared_axes = baseline.headings(shared_axes)
    header = [*shared_axes, "a", "b", *(column.heading for column in columns)]
    note = (
        "Each pair is compared on the stacks that both sides tried. A failed run counts as the worst result, and a "
        "draw as half a win. The p-value is for a difference in typical error or in reliability. A pair is settled if "
        "p is under 5%, or if one side beats all its rivals. Holm's correction covers every pair of the condition, "
        "which is stricter than a verdict needs, so a pair can be open although one side is beaten. “Trials to settle” "
        "is the number of trials for 80% power, if the observed difference is the true one."
    )
    if len(frame) > MAX_PAGE_ROWS:
        note += f" The table shows the first {MAX_PAGE_ROWS:,} of {len(frame):,} pairs."
    return Table(title, header, rows, len(shared_axes) + 2, note, row_labels=labels, frame=frame)
