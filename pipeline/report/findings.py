"""What a study found, in sentences computed from its data. Those on who is best are in `leaders`."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import special

from drapsweep.pipeline.analysis import missing, stops
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.estimates import NOMINAL_COVERAGE
from drapsweep.pipeline.analysis.names import label_name, method_name, metric_name, value_name, value_range
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.shares import Shares
from drapsweep.pipeline.digits import percent, plain
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.report.tables.columns import COLUMNS, Row, best_range, crossing_text
from drapsweep.pipeline.report.tables.listings import row_label, rows_of
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, Design
from drapsweep.pipeline.stats.descriptive import ALPHA
from drapsweep.pipeline.stats.variance import STACKS
from drapsweep.pipeline.study.keys import dimension
from drapsweep.pipeline.study.variables import Status

_MOST_TOLD = 6  # rows of a table that get a sentence each
_MOST_CONDITIONS = 4  # in one sentence
_RATES_AGREE = 0.01
_NOTABLE_SHARE = 0.05
_COVERAGE_TOLERANCE = 0.02  # a shortfall within it is no finding, however sure


def progress(sample: Sample) -> str:
    runs = sample.runs
    pending, done, failed, _ = np.bincount(runs.status.ravel(), minlength=len(Status)).tolist()
    text = f"{counted(done, 'run')} finished, and none failed."
    if failed:
        text = f"{counted(done, 'run')} finished, and {failed:,} failed."
        text += " A failed run is in no mean; in verdicts, success rates and curves it counts as the worst result."
    if pending and runs.provenance.race_is_finished:
        text += f" The race did not need the other {pending:,}, so the methods have unequal numbers of trials."
    elif pending:
        text += f" {counted(pending, 'run')} {'is' if pending == 1 else 'are'} not done, so these figures may change."
    if runs.is_stopped:
        text += f" {stops.account(runs)}"
    if runs.design is Design.RACED:
        text += " The verdicts allow for the race's repeated looks; the intervals do not."
    if excluded := runs.sweep.excluded:
        text += f" The study excludes {listed([f'({each})' for each in excluded])}."
    return " ".join([text, *missing.in_verdicts(runs, sample.metric)])


def _by_method(frame: pd.DataFrame, sample: Sample, free: Sequence[str]) -> dict[str, list[Row]]:
    """The rows of each method, whatever it has on the `free` axes."""
    sweep = sample.runs.sweep
    axes = [key for key in sweep.method_axes if key not in free]
    found = defaultdict(list)
    for row in rows_of(frame):
        found[method_name(sweep, row_label(row, axes))].append(row)
    return found


def _row_name(row: Row, sample: Sample) -> str:
    sweep = sample.runs.sweep
    label = row_label(row, [key for key in sweep.axes if dimension(key) in row])
    return method_name(sweep, Baseline.of(sweep).trimmed(label))


def _best_value(row: Row) -> str:
    span = best_range(row)
    if row["verdict"] == BEST:
        return f"is {span}"
    if row["verdict"] == TRADE_OFF:
        return f"is a trade-off, within {span}"
    return f"is not settled within {span}"


def _best_values_of(rows: list[Row], conditions: list[str], has_all: bool) -> str:
    """Return what follows "the best relaxation". `has_all` says whether the rows cover all the method's conditions."""
    places = defaultdict(list)
    for row in rows:
        places[_best_value(row)].append(label_name(row_label(row, conditions)))
    if len(rows) == 1 and has_all:
        return _best_value(rows[0])
    if len(places) == 1 and has_all:
        return f"{_best_value(rows[0])} in every condition"
    if len(rows) <= _MOST_CONDITIONS:
        return "; ".join(f"{text} with {' and with '.join(names)}" for text, names in places.items())
    span = value_range(min(row["tied_low"] for row in rows), max(row["tied_high"] for row in rows))
    settled = sum(row["verdict"] == BEST for row in rows)
    return f"is settled in {settled:,} of {len(rows):,} conditions, and lies within {span} in all"


def _ends_that_won(rows: list[Row], tried: list[float]) -> list[str]:
    """A best value at an end of the sweep may be only the nearest to a better one."""
    winners = {row["tied_low"] for row in rows if row["verdict"] == BEST}
    return [value_name(end) for end in np.unique([np.nanmin(tried), np.nanmax(tried)]) if end in winners]


def best_values(analysis: Analysis, key: str) -> list[str]:
    runs = analysis.runs
    conditions = runs.sweep.condition_axes
    table = analysis.optima.table(key)
    judged = table[table["verdict"] != ""]
    free = runs.moving_with([*runs.parameters, *conditions])
    found = _by_method(judged, analysis.sample, free)
    if not found and analysis.sample.incomplete.any():
        return [f"There is no verdict on {key}, because some runs have no value of {analysis.sample.metric}."]
    if not found:
        return [f"These trials are too few to say which {key} is best."]
    if len(found) > 2 * _MOST_TOLD:
        return [f"The best {key} is settled in {(judged['verdict'] == BEST).sum():,} of {len(judged):,} rows."]
    tried = _by_method(analysis.frame, analysis.sample, free)
    every = _by_method(table, analysis.sample, free)
    sentences = []
    for name, rows in found.items():
        unjudged = len(every[name]) - len(rows)
        text = f"For {name}, the best {key} {_best_values_of(rows, conditions, not unjudged)}."
        if unjudged:
            text += f" It has no verdict in {counted(unjudged, 'other condition')}."
        if ends := _ends_that_won(rows, [row[dimension(key)] for row in tried[name]]):
            text += f" Nothing beyond {listed(ends)} was tried."
        sentences.append(text)
    return sentences


def crossings(frame: pd.DataFrame, sample: Sample, key: str) -> list[str]:
    """Return sentences on all the curves, provided that one of them clearly crosses 50%."""
    is_clear = np.isfinite(frame[["crossing_low", "crossing_high"]].to_numpy(float)).all(axis=1)
    clear = frame[is_clear]
    if clear.empty:
        return []
    if len(frame) > _MOST_TOLD:
        span = f"{clear['crossing'].min():.3g} to {clear['crossing'].max():.3g}"
        text = f"Success clearly crosses 50% in {counted(len(clear), 'place')}, at values of {key} from {span}."
        if others := len(frame) - len(clear):
            text += f" The table has {counted(others, 'more row')}, where the sweep does not show a clear crossing."
        return [text]
    return [f"For {_row_name(row, sample)}, success {_crossing(row, key)}." for row in rows_of(frame)]


def _crossing(row: Row, key: str) -> str:
    if np.isfinite(row["crossing"]):
        return f"{row['direction']} through 50% at {key} = {crossing_text(row)}"
    return f"{row['direction']} from {key} = {row['first']:g} to {row['last']:g}"


def shares(found: Shares, sample: Sample) -> list[str]:
    frame = found.frame.set_index("source")
    sure = frame["share"] > np.maximum(_NOTABLE_SHARE, special.ndtri(1 - ALPHA / 2) * frame["mcse"])
    notable = frame[sure & frame["keys"].isin([1, 2])].sort_values("share", ascending=False)
    opening = f"Of the variation in the {metric_name(sample.metric)},"
    parts = listed([f"{source} explains {percent(share)}" for source, share in notable["share"].items()])
    if STACKS not in frame.index:
        return [f"{opening} on one stack, {parts or 'no swept key clearly explains much'}."]
    stacks = percent(frame.loc[STACKS, "share"])
    if notable.empty:
        return [f"{opening} {stacks} is from stack to stack, and no swept key clearly explains much."]
    return [f"{opening} {parts}; {stacks} is from stack to stack."]


def estimates(analysis: Analysis) -> list[str]:
    frame = analysis.estimates.pooled()
    sentences = []
    stated = frame.dropna(subset="coverage_mcse")
    if len(stated):
        reach = special.stdtrit(stated["n"] - 1, 1 - ALPHA / len(stated)) * stated["coverage_mcse"]
        short = stated[stated["coverage"] < NOMINAL_COVERAGE - np.maximum(reach, _COVERAGE_TOLERANCE)]
        if len(short):
            (row,) = rows_of(short.nsmallest(1, "coverage"))
            sentences.append(
                f"The error bars are too narrow in {len(short):,} of {counted(len(stated), 'refined row')}: for "
                f"{_row_name(row, analysis.sample)}, the 95% intervals cover {COLUMNS['coverage'].text(row)}."
            )
        else:
            span = " to ".join(dict.fromkeys(map(percent, (stated["coverage"].min(), stated["coverage"].max()))))
            sentences.append(f"The 95% intervals cover {span}; no row is shown to fall short.")
    biased = frame[frame["bias_p"] < ALPHA / len(frame)]
    if len(biased):
        (row,) = rows_of(biased.loc[[biased["bias"].abs().idxmax()]])
        sentences.append(
            f"Some terms are shown to be biased in {len(biased):,} of {counted(len(frame), 'row')}. The largest bias "
            f"there, in radians, is {COLUMNS['bias'].text(row)}, for {_row_name(row, analysis.sample)}."
        )
    return sentences


def bound(analysis: Analysis) -> list[str]:
    frame = (analysis.rivals or analysis).frame
    runs = analysis.runs
    sentences = []
    if "bound_ratio" in frame and frame["bound_ratio"].notna().any():
        free = runs.moving_with([*runs.sweep.condition_axes, *(runs.parameters if analysis.rivals else ())])
        rows = _by_method(frame.dropna(subset="bound_ratio"), analysis.sample, free)
        medians = {name: float(np.median([row["bound_ratio"] for row in each])) for name, each in rows.items()}
        name = min(medians, key=medians.__getitem__)
        text = f"The RMS error comes down to {plain(medians[name])} times the Cramér–Rao bound, with {name}"
        if len(rows[name]) > 1:
            text += " in the median condition"
        sentences.append(f"{text}.")
    if "flagged" in frame and (flagged := int(frame["flagged"].sum())):
        sentences.append(
            f"The goodness of fit flags {counted(flagged, 'refined run')} as a local minimum or a wrong model."
        )
    return sentences


def rates(analysis: Analysis) -> list[str]:
    frame = analysis.frame
    if "observed_rate" not in frame:
        return []
    gaps = (frame["observed_rate"] - frame["predicted_rate"]).abs().dropna()
    if gaps.empty:
        return []
    return [
        f"The observed rate is within {_RATES_AGREE} of the one that σ₂ predicts in "
        f"{(gaps <= _RATES_AGREE).sum():,} of {counted(len(gaps), 'row')}."
    ]
