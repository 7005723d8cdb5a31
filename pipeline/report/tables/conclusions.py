"""The tables that a study's axes and optional results call for."""

import dataclasses

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs, describe, stops
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.names import metric_name, value_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.sets import DiversitySets
from drapsweep.pipeline.analysis.shares import Shares
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.columns import COLUMNS
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.variance import FEWEST_TRIALS
from drapsweep.pipeline.study.keys import dimension
from drapsweep.solver.model.zernike import TERMS

_LEADING = 10  # candidates of each condition in a table
_WAVEFRONT = (
    "n",
    "failed",
    "missing",
    "median_low",
    "unpolished_wavefront_error",
    "far_off",
    "strehl",
    "phase_error",
    "unpolished_phase_error",
    "verdict",
)


def held_out_note(analysis: Analysis) -> str:
    parameters = listed(analysis.runs.parameters)
    return f"Each method has the {parameters} that led on the even trials, and is scored on the odd ones."


def each_at_its_best(analysis: Analysis) -> Table | None:
    if rivals := analysis.rivals:
        title = "Each method at its best"
        return listings.comparison(rivals.frame, rivals.sample, listings.BRIEF, title, held_out_note(analysis))
    return None


def wavefront(analysis: Analysis, most: int = listings.PAGE_ROWS) -> Table | None:
    """The comparison on the wavefront error."""
    whole = analysis.wavefront
    if whole is None:
        return None
    shown = whole.rivals or whole
    note = held_out_note(whole) if whole.rivals else ""
    return listings.comparison(shown.frame, shown.sample, _WAVEFRONT, "Wavefront error (rad)", note, most)


def best_values(analysis: Analysis, key: str) -> Table:
    """It names one value only where the verdict does."""
    runs = analysis.runs
    chosen = runs.moving_with(runs.parameters)
    axes = [each for each in listings.all_axes(runs.sweep) if each not in chosen or each in runs.sweep.condition_axes]
    note = (
        "A range holds the best value with 95% confidence; it is judged within the algorithm. The figures are of the "
        "leading value on the trials that chose it, so they are a little optimistic."
    )
    names = ("tied_low", "n", "failed", "mean", "median", "verdict")
    return listings.listing(analysis.optima.table(key), runs.sweep, axes, names, f"The best {key}", note)


def diversity_sets(sets: DiversitySets) -> Table:
    sample = sets.sample
    frame = describe.summary(sample).assign(verdict=sets.for_cells(sets.comparison.verdicts)[sample.rows])
    frame["far_off"] = sets.for_cells(sets.comparison.far_off.sum(axis=2))[sample.rows]
    measures = {"median": "median", "bound": "bound", "spectral_gap": "σ₂"}
    measures = {name: words for name, words in measures.items() if name in frame}
    ranked = frame.assign(median=sample.sign * frame["median"])
    if sets.other_axes:
        ranked = ranked.groupby(list(map(dimension, sets.other_axes)), dropna=False)
    ranks = ranked[list(measures)].rank(method="min")
    frame["ranks"] = [" / ".join(map(value_name, row)) for row in ranks.to_numpy()]
    names = ("failed", "mean", "median", "far_off", "bound", "spectral_gap", "predicted_relaxation", "ranks", "verdict")
    sweep = sample.runs.sweep
    note = f"Ranks: by {' / '.join(measures.values())}."
    if sweep.solves:
        note = f"Each set with its leading method; verdicts are between sets. {note}"
    return listings.listing(frame, sweep, listings.all_axes(sweep), names, "Diversity sets", note)


def rates(analysis: Analysis) -> Table | None:
    frame = analysis.frame
    if "spectral_gap" not in frame or (analysis.sets and "observed_rate" not in frame):
        return None
    names = ("failed", "spectral_gap", "predicted_relaxation", "predicted_rate", "observed_rate")
    note = "A rate is the error's factor an iteration near a noiseless solution."
    return listings.comparison(frame, analysis.sample, names, "Local convergence", note)


def estimates(analysis: Analysis) -> Table:
    sweep = analysis.runs.sweep
    frame = analysis.estimates.pooled()
    note = (
        f"Over terms 2 to {TERMS}, in radians, each ± its Monte Carlo standard error. Biased terms: by t-tests with "
        "Holm's correction. Empirical SE: how much the errors vary."
    )
    if frame["coverage"].notna().any():
        note += " Model SE: what the refinement states. Coverage: how often its 95% intervals hold the truth."
    names = ("n", "bias", "biased_terms", "empirical_se", "model_se", "coverage")
    return listings.listing(frame, sweep, listings.all_axes(sweep), names, "Zernike estimates", note)


def success_note(sample: Sample, threshold: float) -> str:
    side = "under" if sample.sign > 0 else "over"
    return f"Success: a final {metric_name(sample.metric)} {side} {threshold:g}."


def expected_costs(analysis: Analysis) -> Table | None:
    """None for a metric that is itself a cost."""
    sample = analysis.sample
    if sample.metric in ("seconds", "transforms") or analysis.frame["transforms"].isna().all():
        return None
    side = "under" if sample.sign > 0 else "over"
    title = f"The cost of a {metric_name(sample.metric)} {side} {analysis.threshold:g}"
    note = (
        "In transforms. Expected cost: all that the runs spent until they first reached it, or until they ended, over "
        "the number that reached it."
    )
    if not costs.has_history(analysis.runs, sample.metric):
        note += " This metric is recorded only at a run's end."
    elif sample.metric == "phase_error":
        note += f" The phase error is recorded with history.stride={analysis.runs.sweep.stored.history_stride}."
    names = ("failed", "transforms", "reached", "expected_cost")
    return listings.comparison(analysis.frame, sample, names, title, note)


def crossings(frame: pd.DataFrame, sample: Sample, key: str, threshold: float) -> Table:
    sweep = sample.runs.sweep
    axes = [each for each in listings.all_axes(sweep) if dimension(each) in frame]
    note = (
        f"{success_note(sample, threshold)} The interval runs between the nearest swept values at which the rate is "
        "clearly above and clearly below 50%; ∞ says that the sweep has none on that side. A curve that stays on one "
        "side of 50% would cross it over the last swept value or under the first, if at all."
    )
    return listings.listing(
        frame, sweep, axes, ("direction", "crossing"), f"Where success crosses 50% along {key}", note
    )


def shares(found: Shares, sample: Sample) -> Table:
    frame = found.frame
    by_share = np.lexsort((-frame["share"], ~frame["keys"].isin([1, 2])))
    rows = [[row["source"], COLUMNS["share"].text(row)] for row in listings.rows_of(frame.iloc[by_share])]
    what = f"the {metric_name(sample.metric)}"
    if found.logarithmic:
        what = f"the logarithm of {what}"
    note = (
        f"Of the variance of {what} over the sweep's runs, on {counted(found.trials, 'trial')}; a failed run counts as "
        "the worst. a × b is what two keys do together beyond each alone. Shares depend on the ranges that were swept."
    )
    if found.trials < FEWEST_TRIALS:
        note += f" With fewer than {FEWEST_TRIALS} trials, they hold for these stacks only."
    if found.left_out:
        note += f" For a full grid, it leaves out {listed(found.left_out)}."
    return Table("What explains the variation", ["source", COLUMNS["share"].heading], rows, 1, note)


def leading_candidates(landscape: Landscape) -> Table:
    """Return the table of the best few points of the intervals under each condition."""
    sweep = landscape.sample.runs.sweep
    leading = landscape.frame[landscape.frame["place"] <= _LEADING]
    note = f"The first {_LEADING} in each condition; the report's candidates.csv has all. Runs include failed ones."
    if landscape.is_race:
        note += (
            f" Relative: the {landscape.height_name}, in the median stack. The leader looks a little too good on the "
            "trials that chose it; tune has scored it on fresh ones."
        )
    names = ("n", "failed", "stopped", "typical", "relative", "far_off", "verdict")
    table = listings.listing(leading, sweep, listings.all_axes(sweep), names, "The leading candidates", note)
    legend = listings.FAR_OFF_RULE, listings.VERDICTS, stops.legend(leading, landscape.sample)
    return dataclasses.replace(table, legend=legend)
