"""Sentences that state what a study found. The sentences on which method is best are in `verdict_sentences`.

A row here is a row of a summary's DataFrame. It is usually one method (an algorithm with its parameters) under one
condition (the optics and the noise). A parameter's optimal value is "settled" if it beats the algorithm's other values.
It is not called "best", which a report keeps for the method that beats every other in its condition.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from drapsweep.pipeline.analysis import stop_reasons
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.contenders import tuned_winners
from drapsweep.pipeline.analysis.display_names import (
    capitalise,
    format_value_range,
    key_name,
    label_name,
    method_name,
    metric_name,
    phase_unit_name,
    source_name,
    value_name,
)
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.variance_shares import VarianceShares
from drapsweep.pipeline.analysis.zernike_estimates import NOMINAL_COVERAGE
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.number_format import format_number, format_percent
from drapsweep.pipeline.report.tables.columns import COLUMNS, Row, format_best_range, format_crossing
from drapsweep.pipeline.report.tables.listings import row_label, to_rows
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, TrialDesign
from drapsweep.pipeline.stats.descriptive import ALPHA
from drapsweep.pipeline.stats.variance import STACKS_SOURCE
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.pipeline.study.variables import Status

_MAX_ROWS_DESCRIBED = 6  # the most rows of a table that get a sentence each
_MAX_CONDITIONS_NAMED = 4  # the most conditions that are named in the finding on one method
_RATE_TOLERANCE = 0.01  # an observed and a predicted convergence rate agree if they are this close
_NOTABLE_SHARE = 0.05  # a smaller share of the variance is not mentioned
_COVERAGE_TOLERANCE = 0.02  # a smaller shortfall in coverage is not reported, even if it is significant


def describe_progress(sample: Sample) -> str:
    """Return the report's opening paragraph, on how many runs have finished, have failed or are not done."""
    runs = sample.runs
    pending, done, failed, _ = np.bincount(runs.status.ravel(), minlength=len(Status)).tolist()
    text = f"{format_count(done, 'run')} finished, and none failed."
    if failed:
        text = f"{format_count(done, 'run')} finished, and {failed:,} failed."
        text += (
            " Failed runs are left out of means and medians, unless a caption says otherwise. In verdicts and success"
            " rates, a failed run counts as the worst result."
        )
    if runs.provenance.finished_search("find"):
        return f"{text} The search chose the runs, and no two runs for one limit share a wavefront."
    if pending and runs.provenance.ends_with_finished_race:
        text += (
            f" The race did not need the other {format_count(pending, 'run')}, so the methods have unequal numbers of"
            " trials."
        )
    elif pending:
        text += (
            f" {format_count(pending, 'run')} {'is' if pending == 1 else 'are'} not done, so these results may change."
        )
    if runs.has_stopping_rule:
        text += f" {stop_reasons.describe_savings(runs)}"
    if tuned_winners(sample):
        text += " Each algorithm was tuned separately, and only their winners' fresh trials compare the algorithms."
    elif runs.design is TrialDesign.RACED:
        text += " The verdicts allow for the race's repeated interim analyses, but the intervals do not."
    if excluded := runs.sweep.excluded:
        text += f" The study excludes {format_list([f'({each})' for each in excluded])}."
    return text


def _group_by_method(frame: pd.DataFrame, sample: Sample, ignored_keys: Sequence[str]) -> dict[str, list[Row]]:
    """Group the rows by the name of their method, leaving out the `ignored_keys`.

    If the relaxation is ignored, for example, all of drap's rows are in the one group "drap".
    """
    sweep = sample.runs.sweep
    axes = [key for key in sweep.method_axes if key not in ignored_keys]
    groups = defaultdict(list)
    for row in to_rows(frame):
        groups[method_name(sweep, row_label(row, axes))].append(row)
    return groups


def _row_name(row: Row, sample: Sample) -> str:
    """Return the name of a row's method and condition, without the keys that are at their baseline values."""
    sweep = sample.runs.sweep
    label = row_label(row, [key for key in sweep.axes if dimension_name(key) in row])
    return method_name(sweep, Baseline.from_sweep(sweep).strip_baseline(label))


def _describe_best_value(row: Row) -> str:
    """Return what follows "the optimal relaxation" in a sentence on one row, such as "is 0.5"."""
    span = format_best_range(row)
    if row["verdict"] == BEST:
        return f"is {span}"
    if row["verdict"] == TRADE_OFF:
        return f"is a trade-off between values from {span}"
    return f"is not settled: the unbeaten values range from {span}"


def _describe_method_best_values(subject: str, rows: list[Row], conditions: list[str], has_all: bool) -> str:
    """Return the sentences on one method's best value of a parameter, given a row for each condition.

    `subject` is text such as "the optimal relaxation for drap". `conditions` are the swept keys of the conditions, and
    `has_all` says whether the rows cover all the method's conditions.
    """
    conditions_by_text = defaultdict(list)
    for row in rows:
        conditions_by_text[_describe_best_value(row)].append(label_name(row_label(row, conditions)))
    if len(rows) == 1 and has_all:
        return f"{capitalise(subject)} {_describe_best_value(rows[0])}."
    if len(conditions_by_text) == 1 and has_all:
        return f"In every condition, {subject} {_describe_best_value(rows[0])}."
    if len(rows) <= _MAX_CONDITIONS_NAMED:
        return " ".join(
            f"With {' and with '.join(names)}, {subject} {text}." for text, names in conditions_by_text.items()
        )
    span = format_value_range(min(row["tied_low"] for row in rows), max(row["tied_high"] for row in rows))
    settled = sum(row["verdict"] == BEST for row in rows)
    return (
        f"{capitalise(subject)} is settled in {settled:,} of {len(rows):,} conditions. "
        f"In all {len(rows):,} conditions, it lies within {span}."
    )


def _winning_ends(rows: list[Row], tried_values: list[float]) -> list[str]:
    """Return each end of the swept range that is the best value in some row. A better value may lie beyond it."""
    winners = {row["tied_low"] for row in rows if row["verdict"] == BEST}
    return [value_name(end) for end in np.unique([np.nanmin(tried_values), np.nanmax(tried_values)]) if end in winners]


def describe_best_values(analysis: MetricAnalysis, key: str) -> list[str]:
    """Return sentences on the best value of a swept parameter: an entry for each method, or one count if many."""
    runs = analysis.runs
    conditions = runs.sweep.condition_axes
    table = analysis.optima.table(key)
    judged = table[table["verdict"] != ""]
    free = runs.with_zipped_axes([*runs.tunable_parameters, *conditions])
    judged_rows = _group_by_method(judged, analysis.sample, free)
    if not judged_rows and analysis.sample.incomplete.any():
        return [f"There is no verdict on {key}, because some runs have no value of {analysis.sample.metric}."]
    if not judged_rows:
        return [f"These trials are too few to say which {key_name(key)} is optimal."]
    if len(judged_rows) > 2 * _MAX_ROWS_DESCRIBED:
        return [
            f"The optimal {key_name(key)} is settled in {(judged['verdict'] == BEST).sum():,} of {len(judged):,} rows."
        ]
    tried_rows = _group_by_method(analysis.frame, analysis.sample, free)
    all_rows = _group_by_method(table, analysis.sample, free)
    sentences = []
    for name, rows in judged_rows.items():
        unjudged = len(all_rows[name]) - len(rows)
        text = _describe_method_best_values(f"the optimal {key_name(key)} for {name}", rows, conditions, not unjudged)
        if unjudged:
            text += f" For {name}, there is no verdict in {format_count(unjudged, 'other condition')}."
        if ends := _winning_ends(rows, [row[dimension_name(key)] for row in tried_rows[name]]):
            text += f" No value beyond {format_list(ends)} was tried."
        sentences.append(text)
    return sentences


def describe_crossings(frame: pd.DataFrame, sample: Sample, key: str) -> list[str]:
    """Return sentences on where each success curve crosses 50% along a key, or none if no curve clearly does."""
    is_clear = np.isfinite(frame[["crossing_low", "crossing_high"]].to_numpy(float)).all(axis=1)
    clear = frame[is_clear]
    if clear.empty:
        return []
    if len(frame) > _MAX_ROWS_DESCRIBED:
        span = f"{clear['crossing'].min():.3g} to {clear['crossing'].max():.3g}"
        text = (
            f"The success rate clearly crosses 50% in {format_count(len(clear), 'place')}, at values of {key} from "
            f"{span}."
        )
        if others := len(frame) - len(clear):
            text += (
                f" The table has {format_count(others, 'more row')}, where the sweep does not show a clear crossing."
            )
        return [text]
    return [f"For {_row_name(row, sample)}, the success rate {_describe_crossing(row, key)}." for row in to_rows(frame)]


def _describe_crossing(row: Row, key: str) -> str:
    """Return what follows "the success rate" in a sentence on one row of the table of crossings."""
    if np.isfinite(row["crossing"]):
        return f"{row['direction']} through 50% at {key} = {format_crossing(row)}"
    return f"{row['direction']} from {key} = {row['first']:g} to {row['last']:g}"


def describe_shares(variance_shares: VarianceShares, sample: Sample) -> list[str]:
    """Return a finding on which swept keys, or pairs of keys, clearly explain much of the metric's variance."""
    frame = variance_shares.frame.set_index("source")
    is_significant = frame["share"] > np.maximum(_NOTABLE_SHARE, special.ndtri(1 - ALPHA / 2) * frame["mcse"])
    # The column `keys` counts the swept keys in a source, so this keeps single keys and pairs.
    notable = frame[is_significant & frame["keys"].isin([1, 2])].sort_values("share", ascending=False)
    opening = f"Of the variation in the {metric_name(sample.metric)},"
    parts = format_list(
        [f"{source_name(source)} explains {format_percent(share)}" for source, share in notable["share"].items()]
    )
    if STACKS_SOURCE not in frame.index:
        return [f"{opening} measured on one stack, {parts or 'no swept key clearly explains much'}."]
    stacks = format_percent(frame.loc[STACKS_SOURCE, "share"])
    if notable.empty:
        return [f"{opening} {stacks} comes from differences between stacks. No swept key clearly explains much."]
    return [f"{opening} {parts}. Differences between stacks account for {stacks}."]


def describe_estimates(analysis: MetricAnalysis) -> list[str]:
    """Return sentences on the coverage of the Zernike coefficients' 95% intervals, and on their bias."""
    frame = analysis.estimates.pooled_table()
    sentences = []
    with_coverage = frame.dropna(subset="coverage_mcse")
    if len(with_coverage):
        # A one-sided t-test of each row's coverage, with Bonferroni's correction for the number of rows.
        margin = (
            special.stdtrit(with_coverage["n"] - 1, 1 - ALPHA / len(with_coverage)) * with_coverage["coverage_mcse"]
        )
        too_narrow = with_coverage[
            with_coverage["coverage"] < NOMINAL_COVERAGE - np.maximum(margin, _COVERAGE_TOLERANCE)
        ]
        if len(too_narrow):
            (row,) = to_rows(too_narrow.nsmallest(1, "coverage"))
            sentences.append(
                f"The error bars of the Zernike coefficients are too narrow in {len(too_narrow):,} of "
                f"{format_count(len(with_coverage), 'row')} with refinement. For {_row_name(row, analysis.sample)}, "
                f"the coverage of the 95% intervals is {COLUMNS['coverage'].text(row)}."
            )
        else:
            span = " to ".join(
                dict.fromkeys(map(format_percent, (with_coverage["coverage"].min(), with_coverage["coverage"].max())))
            )
            sentences.append(
                f"The 95% intervals of the Zernike coefficients have a coverage of {span}. "
                f"No row is shown to fall more than {100 * _COVERAGE_TOLERANCE:g} percentage points short of 95%."
            )
    biased = frame[frame["bias_p"] < ALPHA / len(frame)]  # Bonferroni's correction again
    if len(biased):
        (row,) = to_rows(biased.loc[[biased["bias"].abs().idxmax()]])
        sentences.append(
            f"Some Zernike terms are shown to be biased in {len(biased):,} of {format_count(len(frame), 'row')}. The "
            f"largest bias in those rows, in {phase_unit_name()}, is {COLUMNS['bias'].text(row)}, for "
            f"{_row_name(row, analysis.sample)}."
        )
    return sentences


def describe_bound(analysis: MetricAnalysis) -> list[str]:
    """Return sentences on the lowest error relative to the Cramér–Rao bound, and on runs with a poor fit."""
    frame = analysis.frame
    runs = analysis.runs
    sentences = []
    if "bound_ratio" in frame and frame["bound_ratio"].notna().any():
        free = runs.with_zipped_axes(runs.sweep.condition_axes)
        rows = _group_by_method(frame.dropna(subset="bound_ratio"), analysis.sample, free)
        medians = {name: float(np.median([row["bound_ratio"] for row in each])) for name, each in rows.items()}
        name = min(medians, key=medians.__getitem__)
        text = (
            f"The lowest ratio of the RMS error to the Cramér–Rao bound is {format_number(medians[name])}, for {name}"
        )
        if len(rows[name]) > 1:
            text += ". That ratio is the method's median over the conditions"
        sentences.append(f"{text}.")
    if "flagged" in frame and (flagged := int(frame["flagged"].sum())):
        sentences.append(
            f"The goodness of fit flags {format_count(flagged, 'refined run')}, which points to a local minimum or a "
            "wrong model."
        )
    return sentences


def describe_rates(analysis: MetricAnalysis) -> list[str]:
    """Return a finding on how often the observed convergence rate agrees with the predicted one."""
    frame = analysis.frame
    if "observed_rate" not in frame:
        return []
    differences = (frame["observed_rate"] - frame["predicted_rate"]).abs().dropna()
    if differences.empty:
        return []
    return [
        f"In {(differences <= _RATE_TOLERANCE).sum():,} of {format_count(len(differences), 'row')}, the observed "
        f"convergence rate is within {_RATE_TOLERANCE} of the rate that the spectral gap σ₂ predicts."
    ]
