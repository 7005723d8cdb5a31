"""The tables on particular topics, such as a parameter's best value, the diversity sets or the cost of success.

A study has such a table only if it sweeps certain keys or stores certain results. A function that may return None does
so when the study has nothing to show on its topic. The leading method or value is the best guess, even if the tests do
not settle it.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import costs, describe, stop_reasons
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.contenders import Contenders
from drapsweep.pipeline.analysis.display_names import (
    key_name,
    key_title,
    metric_name,
    metric_title,
    phase_unit_name,
    source_name,
    value_name,
)
from drapsweep.pipeline.analysis.diversity_sets import DiversitySets
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.sample import Sample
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
    "standing",
)


def leading_values_note(parameters: Sequence[str]) -> str:
    """Return the sentence that says that each method is shown only at its leading values of the parameters."""
    return f"Each method uses the {format_list(list(map(key_name, parameters)))} that leads in its condition."


def leading_methods_table(analysis: MetricAnalysis) -> Table | None:
    """Return the summary's rows of each method at its leading parameter values, or None without parameters."""
    parameters = analysis.runs.tunable_parameters
    if not parameters:
        return None
    sample = analysis.compared_sample
    frame = analysis.frame if sample is analysis.sample else describe.summary(sample, analysis.threshold)
    note = (
        f"{leading_values_note(parameters)} The verdicts are against all the methods, so a row may tie with another "
        "value of its own parameters."
    )
    leading = listings.at_leading_values(frame, sample, parameters)
    return listings.comparison_table(leading, sample, listings.ACCURACY_COLUMNS, note=note)


def held_out_tables(analysis: MetricAnalysis, key: str) -> dict[str, Table]:
    """Return the tables that check the choice of parameters on trials which took no part in it, by file name.

    They cover all the parameters, so only the first parameter's `key` gets them.
    """
    held_out = analysis.held_out_analysis
    if held_out is None or key != analysis.runs.tunable_parameters[0]:
        return {}
    sample = held_out.sample
    sweep = analysis.runs.sweep
    note = (
        f"Each method uses the {format_list(list(map(key_name, analysis.runs.tunable_parameters)))} that led on the "
        "even trials, and is scored on the odd trials. So these scores are not flattered by that choice. But each "
        "step has only half of the trials, so the values and the order can differ from those of the answers."
    )
    frame = held_out.frame.drop(columns="verdict")
    names = ("n", "failed", "mean", "median_low", "far_off")
    title = f"A check on held-out trials: {metric_title(sample.metric)}"
    pairs = listings.pairs_table(
        method_pairs(sample), sample, sweep.condition_axes, sweep.method_axes, "Pairs on the held-out trials"
    )
    return {
        "each_at_its_best": listings.build_table(frame, sweep, listings.all_axes(sweep), names, title, note),
        "pairs_at_best": dataclasses.replace(pairs, note=note),
    }


def tuned_winners_table(winners: Contenders) -> Table:
    """Return the comparison of the algorithms' winners on the fresh trials of `tune.separately`, with its warnings."""
    sample = winners.sample
    frame = describe.winners_summary(winners)
    title = f"Each algorithm's winner, with its {metric_title(sample.metric)} on the fresh trials"
    note = "Each algorithm was tuned with the same allowance of runs. The fresh trials took no part in that."
    table = listings.comparison_table(frame, sample, listings.BRIEF_COLUMNS, title, note)
    return listings.add_warnings(table, frame, sample)


def wavefront_table(analysis: MetricAnalysis, max_rows: int = listings.MAX_PAGE_ROWS) -> Table | None:
    """Return the comparison of the methods on the wavefront error."""
    wavefront_analysis = analysis.wavefront_analysis
    if wavefront_analysis is None:
        return None
    sample = wavefront_analysis.sample
    frame = wavefront_analysis.frame
    note = "The standings are on the wavefront error, so they can differ from the verdicts."
    if wavefront_analysis.tuned_winners:
        sample = wavefront_analysis.tuned_winners.sample
        frame = describe.winners_summary(wavefront_analysis.tuned_winners)
    elif parameters := analysis.runs.tunable_parameters:
        frame = listings.at_leading_values(frame, sample, parameters)
        note += f" {leading_values_note(parameters).removesuffix('.')}, on this score."
    return listings.comparison_table(listings.with_standings(frame), sample, _WAVEFRONT_COLUMNS, "", note, max_rows)


def parameter_table(analysis: MetricAnalysis, key: str) -> Table:
    """Return the table of the values of a parameter that are unbeaten within each algorithm, in each condition."""
    runs = analysis.runs
    chosen = runs.with_zipped_axes(runs.tunable_parameters)
    axes = [each for each in listings.all_axes(runs.sweep) if each not in chosen or each in runs.sweep.condition_axes]
    note = (
        "Values are compared only within one algorithm, so a row says nothing about which method to use. A range holds "
        "the algorithm's optimum among these values with 95% confidence. It can differ from the ties of an answer, "
        "which must allow for more rivals."
    )
    frame = analysis.optima.table(key)
    kept = [*map(dimension_name, axes), "metric", "tied_low", "tied_high", "failed_at"]
    frame = frame[[name for name in kept if name in frame]]
    title = f"The {key_name(key)} that suits each algorithm"
    return listings.build_table(frame, runs.sweep, axes, ("tied_low",), title, note)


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
    names = (
        "failed",
        "mean",
        "median",
        "far_off",
        "bound",
        "spectral_gap",
        "predicted_relaxation",
        "ranks",
        "standing",
    )
    sweep = sample.runs.sweep
    note = f"The rank column gives each set's rank by {' / '.join(measures.values())}."
    if sweep.solves:
        note = f"Each diversity set is shown with the method to use, and the standings compare the sets. {note}"
    note += " Here a run is far off from the leading set's median, and not from that of its own set."
    title = f"Diversity sets: {metric_title(sample.metric)}"
    table = listings.build_table(listings.with_standings(frame), sweep, listings.all_axes(sweep), names, title, note)
    # A set is compared with the other sets, so its row belongs to their conditions too.
    labels = [{key: label[key] for key in sets.other_axes} for label in table.row_labels]
    return dataclasses.replace(table, legend=(listings.STANDINGS_LEGEND,), row_labels=labels)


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
        f"The table covers terms 2 to {TERMS}. Biases and standard errors (SE) are in {phase_unit_name()}, and each ± "
        "is a Monte Carlo standard error. Biased terms are counted by t-tests with Holm's correction. The empirical SE "
        "is how much the errors vary."
    )
    if frame["coverage"].notna().any():
        note += (
            " The model SE is the standard error that the refinement states. The coverage is how often the"
            " refinement's 95% intervals contain the true value."
        )
    names = ("n", "bias", "biased_terms", "empirical_se", "model_se", "coverage")
    return listings.build_table(frame, sweep, listings.all_axes(sweep), names, "Zernike estimates", note)


def _format_threshold(sample: Sample, threshold: float) -> str:
    return f"{threshold:g}" if sample.variable.units == "1" else f"{threshold:g} {sample.variable.units}"


def success_note(sample: Sample, threshold: float) -> str:
    """Return the sentence that defines a success."""
    side = "under" if sample.sign > 0 else "over"
    limit = _format_threshold(sample, threshold)
    return f"A run is a success if its final {metric_name(sample.metric)} is {side} {limit}."


def expected_costs_table(analysis: MetricAnalysis) -> Table | None:
    """Return the table of what it costs to reach the threshold, or None if the metric is itself a cost."""
    sample = analysis.sample
    if sample.metric in ("seconds", "transforms") or analysis.frame["transforms"].isna().all():
        return None
    side = "under" if sample.sign > 0 else "over"
    title = f"The cost of a {metric_name(sample.metric)} {side} {_format_threshold(sample, analysis.threshold)}"
    note = (
        "Costs are in transforms. Each run is charged until it first reaches the threshold, or else until it ends. "
        "The expected cost is the total of those charges, divided by the number of runs that reached the threshold."
    )
    if not costs.has_history(analysis.runs, sample.metric):
        note += " A run counts only by its final value of this metric."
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
        frame, sweep, axes, ("direction", "crossing"), f"Where success crosses 50% along {key_title(key)}", note
    )


def shares_table(variance_shares: VarianceShares, sample: Sample) -> Table:
    """Return the table of the share of the metric's variance that each key, or pair of keys, explains."""
    frame = variance_shares.frame
    # Single keys and pairs of keys come first, by falling share, and then the other sources, such as the stacks.
    by_share = np.lexsort((-frame["share"], ~frame["keys"].isin([1, 2])))
    rows = [[source_name(row["source"]), COLUMNS["share"].text(row)] for row in listings.to_rows(frame.iloc[by_share])]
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
    header = ["source", COLUMNS["share"].heading]
    return Table("What explains the variation", header, rows, 1, note, frame=frame.iloc[by_share])


def leading_candidates_table(landscape: Landscape) -> Table:
    """Return the table of the best few points of the intervals under each condition."""
    sweep = landscape.sample.runs.sweep
    note = (
        f"The table shows the first {_CANDIDATES_SHOWN} candidates in each condition, and the report's candidates.csv "
        "has them all. The number of runs includes failed runs."
    )
    if landscape.is_race:
        note += (
            f" “Relative” is the {landscape.typical_value_name}, as a median over the stacks. The medians are those of "
            "the race's trials, so they differ from an answer's median on the fresh trials."
        )
    legend = listings.VERDICTS_LEGEND
    frame = landscape.frame
    if landscape.is_by_algorithm:
        note += " Each algorithm has its own leader, and the standings compare its candidates only with each other."
        legend = listings.STANDINGS_LEGEND
        frame = listings.with_standings(frame)
    leading = frame[frame["place"] <= _CANDIDATES_SHOWN]
    names = ("n", "failed", "stopped", "typical", "relative", "far_off", "verdict", "standing")
    title = f"The leading candidates: {metric_title(landscape.sample.metric)}"
    table = listings.build_table(leading, sweep, listings.all_axes(sweep), names, title, note)
    legends = listings.FAR_OFF_LEGEND, legend, stop_reasons.legend(leading, landscape.sample)
    return dataclasses.replace(table, legend=legends, frame=frame.rename(columns={"typical": "median"}))
