"""The tables on particular topics, such as a parameter's best value, the diversity sets or the cost of success.

A study has such a table only if it sweeps certain keys or stores certain results. A function that may return None does
so when the study has nothing to show on its topic. The leading method or value is the best guess, even if the tests do
not settle it.
"""

import dataclasses

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs, describe, stop_reasons
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import metric_name, value_name
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.tuned_winners import TunedWinners
from drapsweep.pipeline.analysis.variance_shares import VarianceShares
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.columns import COLUMNS
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.stats.variance import MIN_TRIALS
from drapsweep.pipeline.study.keys import dimension_name
from drapsweep.solver.model.zernike import TERMS

_CANDIDATES_SHOWN = 10  # the number of candidates that are listed for each condition
_WAVEFRONT_COLUMNS = (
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


def held_out_note(analysis: MetricAnalysis) -> str:
    """Return a sentence to say that the parameters were chosen on the even trials and scored on the odd trials."""
    parameters = format_list(analysis.runs.tunable_parameters)
    return f"Each method uses the {parameters} that led on the even trials, and is scored on the odd trials."


def each_at_its_best_table(analysis: MetricAnalysis) -> Table | None:
    """Return the comparison of the methods on held-out trials, each with its leading parameter values."""
    if rivals := analysis.held_out_analysis:
        title = "Each method at its best"
        return listings.comparison_table(
            rivals.frame, rivals.sample, listings.BRIEF_COLUMNS, title, held_out_note(analysis)
        )
    return None


def tuned_winners_table(winners: TunedWinners) -> Table:
    """Return the comparison of the algorithms' winners on the fresh trials of `tune.separately`, with its warnings."""
    sample = winners.sample
    frame = describe.winners_summary(winners)
    title = f"Each algorithm's winner, with its {metric_name(sample.metric)} on the fresh trials"
    note = "Each algorithm was tuned with the same allowance of runs. The fresh trials took no part in that."
    table = listings.comparison_table(frame, sample, listings.BRIEF_COLUMNS, title, note)
    return listings.add_warnings(table, frame, sample)


def wavefront_table(analysis: MetricAnalysis, max_rows: int = listings.MAX_PAGE_ROWS) -> Table | None:
    """Return the comparison of the methods on the wavefront error."""
    wavefront_analysis = analysis.wavefront_analysis
    if wavefront_analysis is None:
        return None
    shown = wavefront_analysis.held_out_analysis or wavefront_analysis
    note = held_out_note(wavefront_analysis) if wavefront_analysis.held_out_analysis else ""
    return listings.comparison_table(
        shown.frame, shown.sample, _WAVEFRONT_COLUMNS, "Wavefront error (rad)", note, max_rows
    )


def best_values_table(analysis: MetricAnalysis, key: str) -> Table:
    """Return the table of a parameter's best value for each algorithm and condition.

    It shows a single value only where the verdict settles it, and a range otherwise.
    """
    runs = analysis.runs
    chosen = runs.with_zipped_axes(runs.tunable_parameters)
    axes = [each for each in listings.all_axes(runs.sweep) if each not in chosen or each in runs.sweep.condition_axes]
    note = (
        "A range of values contains the best value with 95% confidence. Values are compared only within one "
        "algorithm. The statistics are those of the leading value on the same trials that chose it, so they are a "
        "little optimistic."
    )
    names = ("tied_low", "n", "failed", "mean", "median", "verdict")
    return listings.build_table(analysis.optima.table(key), runs.sweep, axes, names, f"The best {key}", note)


def diversity_sets_table(sets: DiversitySets) -> Table:
    """Return the table that compares the diversity sets, and ranks them by median, bound and spectral gap."""
    sample = sets.sample
    frame = describe.summary(sample).assign(verdict=sets.to_cells(sets.comparison.verdicts)[sample.rows])
    frame["far_off"] = sets.to_cells(sets.comparison.far_off.sum(axis=2))[sample.rows]
    measures = {"median": "median", "bound": "bound", "spectral_gap": "σ₂"}
    measures = {name: heading for name, heading in measures.items() if name in frame}
    ranked = frame.assign(median=sample.sign * frame["median"])
    if sets.other_axes:
        ranked = ranked.groupby(list(map(dimension_name, sets.other_axes)), dropna=False)
    ranks = ranked[list(measures)].rank(method="min")
    frame["ranks"] = [" / ".join(map(value_name, row)) for row in ranks.to_numpy()]
    names = ("failed", "mean", "median", "far_off", "bound", "spectral_gap", "predicted_relaxation", "ranks", "verdict")
    sweep = sample.runs.sweep
    note = f"The rank column gives each set's rank by {' / '.join(measures.values())}."
    if sweep.solves:
        note = f"Each diversity set is shown with its leading method, and the verdicts compare the sets. {note}"
    return listings.build_table(frame, sweep, listings.all_axes(sweep), names, "Diversity sets", note)


def rates_table(analysis: MetricAnalysis) -> Table | None:
    """Return the table of predicted and observed convergence rates.

    Without observed rates, a study of diversity sets gets no such table. Its table of sets has the spectral gap.
    """
    frame = analysis.frame
    if "spectral_gap" not in frame or (analysis.diversity_sets and "observed_rate" not in frame):
        return None
    names = ("failed", "spectral_gap", "predicted_relaxation", "predicted_rate", "observed_rate")
    note = "A rate is the factor by which each iteration multiplies the error, near a noiseless solution."
    return listings.comparison_table(frame, analysis.sample, names, "Local convergence", note)


def estimates_table(analysis: MetricAnalysis) -> Table:
    """Return the table of the Zernike coefficients' bias, standard errors and coverage, pooled over the terms."""
    sweep = analysis.runs.sweep
    frame = analysis.estimates.pooled_table()
    note = (
        f"The table covers terms 2 to {TERMS}. Biases and standard errors (SE) are in radians, and each ± is a Monte "
        "Carlo standard error. Biased terms are counted by t-tests with Holm's correction. The empirical SE is how "
        "much the errors vary."
    )
    if frame["coverage"].notna().any():
        note += (
            " The model SE is the standard error that the refinement states. The coverage is how often the"
            " refinement's 95% intervals contain the true value."
        )
    names = ("n", "bias", "biased_terms", "empirical_se", "model_se", "coverage")
    return listings.build_table(frame, sweep, listings.all_axes(sweep), names, "Zernike estimates", note)


def success_note(sample: Sample, threshold: float) -> str:
    """Return the sentence that defines a success."""
    side = "under" if sample.sign > 0 else "over"
    return f"A run is a success if its final {metric_name(sample.metric)} is {side} {threshold:g}."


def expected_costs_table(analysis: MetricAnalysis) -> Table | None:
    """Return the table of what it costs to reach the threshold, or None if the metric is itself a cost."""
    sample = analysis.sample
    if sample.metric in ("seconds", "transforms") or analysis.frame["transforms"].isna().all():
        return None
    side = "under" if sample.sign > 0 else "over"
    title = f"The cost of a {metric_name(sample.metric)} {side} {analysis.threshold:g}"
    note = (
        "Costs are in transforms. Each run is charged until it first reaches the threshold, or else until it ends. "
        "The expected cost is the total of those charges, divided by the number of runs that reached the threshold."
    )
    if not costs.has_history(analysis.runs, sample.metric):
        note += " This metric is recorded only at a run's end."
    elif sample.metric == "phase_error":
        note += (
            f" The phase error is recorded with history.stride={analysis.runs.sweep.storage_options.history_stride}."
        )
    names = ("failed", "transforms", "reached", "expected_cost")
    return listings.comparison_table(analysis.frame, sample, names, title, note)


def crossings_table(frame: pd.DataFrame, sample: Sample, key: str, threshold: float) -> Table:
    """Return the table of the values of a key at which the success rate crosses 50%."""
    sweep = sample.runs.sweep
    axes = [each for each in listings.all_axes(sweep) if dimension_name(each) in frame]
    note = (
        f"{success_note(sample, threshold)} The interval runs between the nearest swept values at which the success "
        "rate is clearly above and clearly below 50%. An end is ∞ if the sweep has no such value on that side. If a "
        "curve stays on one side of 50%, any crossing would lie over the last swept value or under the first."
    )
    return listings.build_table(
        frame, sweep, axes, ("direction", "crossing"), f"Where success crosses 50% along {key}", note
    )


def shares_table(variance_shares: VarianceShares, sample: Sample) -> Table:
    """Return the table of the share of the metric's variance that each key, or pair of keys, explains."""
    frame = variance_shares.frame
    # Single keys and pairs of keys come first, by falling share, and then the other sources, such as the stacks.
    by_share = np.lexsort((-frame["share"], ~frame["keys"].isin([1, 2])))
    rows = [[row["source"], COLUMNS["share"].text(row)] for row in listings.to_rows(frame.iloc[by_share])]
    quantity = f"the {metric_name(sample.metric)}"
    if variance_shares.logarithmic:
        quantity = f"the logarithm of {quantity}"
    note = (
        f"The table splits the variance of {quantity} over the sweep's runs, on "
        f"{format_count(variance_shares.trials, 'trial')}. A failed run counts as the worst result. A source a × b is "
        "what two keys explain together, beyond what each explains alone. The shares depend on the ranges that were "
        "swept."
    )
    if variance_shares.trials < MIN_TRIALS:
        note += f" With fewer than {MIN_TRIALS} trials, the shares hold for these stacks only."
    if variance_shares.left_out:
        note += f" To make the grid full, the table leaves out {format_list(variance_shares.left_out)}."
    return Table("What explains the variation", ["source", COLUMNS["share"].heading], rows, 1, note)


def leading_candidates_table(landscape: Landscape) -> Table:
    """Return the table of the best few points of the intervals under each condition."""
    sweep = landscape.sample.runs.sweep
    leading = landscape.frame[landscape.frame["place"] <= _CANDIDATES_SHOWN]
    note = (
        f"The table shows the first {_CANDIDATES_SHOWN} candidates in each condition, and the report's candidates.csv "
        "has them all. The number of runs includes failed runs."
    )
    if landscape.is_race:
        note += f" “Relative” is the {landscape.typical_value_name}, as a median over the stacks."
        if not listings.tuning_warnings(landscape.sample):  # otherwise the leader need not be the winner of tune
            note += (
                " The leader looks a little too good on the trials that chose it, so tune has also scored it on fresh "
                "trials."
            )
        if landscape.sample.runs.provenance.raced_separately:
            note += " Each algorithm has its own leader, and the verdicts compare its candidates only with each other."
    names = ("n", "failed", "stopped", "typical", "relative", "far_off", "verdict")
    table = listings.build_table(leading, sweep, listings.all_axes(sweep), names, "The leading candidates", note)
    legend = listings.FAR_OFF_LEGEND, listings.VERDICTS_LEGEND, stop_reasons.legend(leading, landscape.sample)
    return dataclasses.replace(table, legend=legend)
