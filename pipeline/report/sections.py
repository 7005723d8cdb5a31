"""The sections of a study's report.

The first section has the answers. Each other section asks one question, and holds the findings that answer it and the
tables and figures behind them. A study gets a section only if it raises that question. Start with `build_sections` and
`_possible_sections`, at the end.

A method is an algorithm with its settings, and a condition is the optics and the noise. A parameter is a swept numeric
key of an algorithm, such as the relaxation. Its leading value is the one that ranks highest in the comparison that
gives the answers, even if the tests do not settle it.
"""

import dataclasses
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis import describe, missing, score_checks
from drapsweep.pipeline.analysis.analysis import MAX_ROWS_WITH_ESTIMATES, MetricAnalysis
from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.contenders import Contenders
from drapsweep.pipeline.analysis.crossings import crossing_table, numeric_axes
from drapsweep.pipeline.analysis.display_names import key_name, metric_name
from drapsweep.pipeline.analysis.fields import with_fields_only
from drapsweep.pipeline.analysis.histories import STEADY_ITERATIONS
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count, format_list
from drapsweep.pipeline.report import answer_caveats, findings, verdict_sentences
from drapsweep.pipeline.report.figures import landscape, swept_keys
from drapsweep.pipeline.report.figures.convergence import ConvergenceFigures
from drapsweep.pipeline.report.figures.distributions import plot_distributions
from drapsweep.pipeline.report.figures.error_budget import plot_budget
from drapsweep.pipeline.report.figures.estimates import plot_estimates
from drapsweep.pipeline.report.figures.fields import plot_fields
from drapsweep.pipeline.report.figures.leaderboard import plot_leaderboard
from drapsweep.pipeline.report.figures.limits import plot_limits
from drapsweep.pipeline.report.figures.polish import plot_polish
from drapsweep.pipeline.report.figures.rates import plot_rates
from drapsweep.pipeline.report.figures.style import NamedFigure
from drapsweep.pipeline.report.tables import listings, topic_tables
from drapsweep.pipeline.report.tables.answers import answers_table
from drapsweep.pipeline.report.tables.error_budget import budget_table, describe_budget
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard
from drapsweep.pipeline.report.tables.limits import describe_limits, limits_table
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.study.keys import dimension_name, is_method_key
from drapsweep.pipeline.study.variables import FIELDS_MARKER

_MAX_OPEN_ROWS = 48  # the page folds away a longer table, unless it has the answers
_MAX_OPEN_DETAIL_ROWS = 16  # the same limit for a table that few readers need, if its section has nothing else
_MAX_ROWS_WITHOUT_HEAT_MAP = 16  # the other figures show the whole of a summary that is this short
_MAX_METHODS_IN_ALL_PAIRS = 8  # with more methods, the table of pairs has only those of the method to use


@dataclass(frozen=True)
class ReportSection:
    """One section of the report: a title, sentences that state its findings, tables and figures."""

    title: str
    findings: list[str]
    tables: dict[str, Table]  # by file name, without the suffix
    figures: list[NamedFigure]
    folded: Collection[str] = ()  # the names of the tables that the page shows only when the reader opens them
    # The sentences that replace the findings when the reader chooses a condition, each with that condition's label.
    findings_by_condition: Sequence[tuple[Label, str]] = ()


def _make_section(
    title: str,
    sentences: list[str],
    tables: Mapping[str, Table | None],
    figures: Iterable[NamedFigure] = (),
    details: Mapping[str, Table | None] = {},
    by_condition: Sequence[tuple[Label, str]] = (),
) -> ReportSection:
    """Build a section, leaving out any table that is None or empty, except the summary.

    `details` are further tables that few readers need.
    """
    kept = {name: table for name, table in {**tables, **details}.items() if table and (table.rows or name == "summary")}
    drawn = list(figures)
    limits = dict.fromkeys(details, 0 if drawn or kept.keys() - details.keys() else _MAX_OPEN_DETAIL_ROWS)
    folded = [name for name, table in kept.items() if len(table.rows) > limits.get(name, _MAX_OPEN_ROWS)]
    return ReportSection(title, sentences, kept, drawn, folded, by_condition if len(by_condition) > 1 else ())


@dataclass(frozen=True)
class _ReducedSample:
    """A sample in which each method has some of its parameters fixed at their leading values."""

    sample: Sample
    fixed_parameters: list[str]
    is_race: bool = False

    @classmethod
    def from_analysis(cls, analysis: MetricAnalysis, free: Collection[str] = ()) -> "_ReducedSample":
        """Fix all the parameters but the `free` ones."""
        parameters = [key for key in analysis.runs.tunable_parameters if key not in free]
        return cls(analysis.leading_sample(parameters), parameters, analysis.compared_sample is not analysis.sample)

    @property
    def note(self) -> str:
        """The sentences for captions on how the values and the runs were chosen, each with a space in front."""
        note = f" {topic_tables.leading_values_note(self.fixed_parameters)}" if self.fixed_parameters else ""
        if self.is_race:
            note += " Only the race's trials are used. A candidate that was dropped early has met fewer stacks."
        return note

    def add_note(self, figures: Iterable[NamedFigure]) -> list[NamedFigure]:
        return [dataclasses.replace(figure, caption=figure.caption + self.note) for figure in figures]


def _counts_successes(analysis: MetricAnalysis) -> bool:
    """Return whether success means anything. The default threshold suits an error, but not a Strehl ratio or a time."""
    return analysis.has_threshold or analysis.sample.variable.vanishes


def _title_every_row(summary: Table, analysis: MetricAnalysis, noun: str) -> Table:
    """Return the summary with a title that says that it has every row, unless it lacks some or is a pivot table."""
    if len(summary.rows) != len(analysis.frame):
        return summary
    return dataclasses.replace(summary, title=f"{summary.title}: every {noun}")


def speed_table(analysis: MetricAnalysis, max_rows: int) -> Table:
    """Return the table of each method's success rate, speed and stability, with at most `max_rows` rows."""
    columns = [name for name in listings.CONVERGENCE_COLUMNS if _counts_successes(analysis) or name != "success"]
    sentences = [topic_tables.success_note(analysis.sample, analysis.threshold)] if "success" in columns else []
    if "iterations_to_threshold" in analysis.frame:
        sentences.append(
            "“To threshold” is the first recorded iteration that passes that threshold, as a median over the runs."
        )
    sentences.append(
        f"“Stability” is the median standard deviation of the field error over the last {STEADY_ITERATIONS} iterations "
        "before the polish. A lower value is steadier."
    )
    title = "Success, speed and stability" if "success" in columns else "Speed and stability"
    return listings.comparison_table(analysis.frame, analysis.sample, columns, title, " ".join(sentences), max_rows)


def _answers_section(analysis: MetricAnalysis) -> ReportSection:
    tables = {"answers": answers_table(analysis)}
    return ReportSection("Which method should be used?", answer_caveats.describe_caveats(analysis), tables, [])


def _verdict_sentences(analysis: MetricAnalysis) -> tuple[list[str], list[tuple[Label, str]]]:
    """Return the sentences on the verdicts in all conditions, and those on each condition."""
    contenders = analysis.contenders
    return verdict_sentences.describe_verdicts(contenders), verdict_sentences.describe_each_condition(contenders)


def _comparison_section(analysis: MetricAnalysis, summary: Table, board: Leaderboard | None) -> ReportSection:
    """Build the section with the evidence for the answers."""
    reduced = _ReducedSample.from_analysis(analysis)
    sentences, by_condition = _verdict_sentences(analysis)
    tables = {"summary": summary}
    details: dict[str, Table] = {}
    if leading := topic_tables.leading_methods_table(analysis):
        tables, details = (
            {"methods": leading},
            {"summary": _title_every_row(summary, analysis, "row")},
        )
    limits = analysis.contenders.to_cells(analysis.contenders.comparison.far_off_limit, np.nan)
    distributions = plot_distributions(reduced.sample, analysis.is_answer(reduced.sample), np.fmin.reduce(limits))
    figures = reduced.add_note(distributions)
    if board or reduced.fixed_parameters or len(analysis.frame) > _MAX_ROWS_WITHOUT_HEAT_MAP:
        figures = plot_leaderboard(analysis, board.order if board else None) + figures
    title = "How do the methods compare?" if len(analysis.sample.methods) > 1 else "How well does the method do?"
    return _make_section(title, sentences + findings.describe_bound(analysis), tables, figures, details, by_condition)


def _leaderboard_section(board: Leaderboard) -> ReportSection:
    tables = {"leaderboard": board.methods_table(), "soonest_exact": board.soonest_exact_table()}
    return _make_section("Where does each method win, at equal cost?", board.sentences(), tables)


def _wavefront_section(analysis: MetricAnalysis) -> ReportSection | None:
    """Build the section on the wavefront error, if it gives other answers or is the better guide."""
    wavefront = analysis.wavefront_analysis
    is_fit_limited = score_checks.is_limited_by_zernike_fit(analysis.frame, analysis.sample)
    if wavefront is None or not (answer_caveats.find_other_wavefront_answers(analysis) or is_fit_limited):
        return None
    return _make_section(
        "What does the wavefront error show?",
        verdict_sentences.describe_verdicts(wavefront.contenders, is_main=False),
        {},
        details={"wavefront": topic_tables.wavefront_table(analysis)},
        by_condition=verdict_sentences.describe_each_condition(wavefront.contenders, is_main=False),
    )


def _polish_section(analysis: MetricAnalysis) -> ReportSection | None:
    """Build the section on the polish, if a warning says that it harms the field."""
    if not score_checks.polish_warnings(analysis.frame, analysis.sample):
        return None
    reduced = _ReducedSample.from_analysis(analysis)
    return _make_section("What does the polish do?", [], {}, reduced.add_note(plot_polish(reduced.sample)))


def _fields_section(reduced: _ReducedSample) -> ReportSection:
    """Build the section on the fields that `keep_fields=true` has stored. Without any, the section is empty."""
    runs = reduced.sample.runs
    sentences = []
    if count := int(runs.find_missing(FIELDS_MARKER).sum()):
        sentences.append(
            f"The fields were not kept for {format_count(count, 'finished run')}, which this section leaves out. "
            f"{missing.remedy(runs, FIELDS_MARKER)}"
        )
    sample = with_fields_only(reduced.sample)
    figures = reduced.add_note(plot_fields(sample)) if sample else ()
    return _make_section("What do the estimates look like?", sentences, {}, figures)


def _dependence_title(sample: Sample, swept: Iterable[str]) -> str:
    return f"How does the {metric_name(sample.metric)} depend on {format_list(list(map(key_name, swept)))}?"


def _key_section(analysis: MetricAnalysis, key: str) -> ReportSection:
    """Build the section on how the metric depends on one swept key, and the success rate if there is a threshold."""
    reduced = _ReducedSample.from_analysis(analysis, analysis.runs.with_zipped_axes([key]))
    sample = reduced.sample
    threshold = analysis.threshold
    figures = swept_keys.plot_metric_against(sample, key, analysis.is_answer(sample) if is_method_key(key) else None)
    sentences: list[str] = []
    tables: dict[str, Table] = {}
    details: dict[str, Table] = {}
    if analysis.has_threshold:
        figures += swept_keys.plot_success_against(sample, key, threshold)
    if key in numeric_axes(analysis.runs.sweep) and (
        analysis.has_threshold or (_counts_successes(analysis) and not is_method_key(key))
    ):
        frame = crossing_table(sample, key, threshold, reduced.fixed_parameters)
        sentences = findings.describe_crossings(frame, sample, key) if analysis.has_threshold else []
        table = topic_tables.crossings_table(frame, sample, key, threshold)
        # Along a condition's key, such as wavefront.rms, even "over 11" tells how much a method can handle.
        # Along a method's key, a table without any crossing tells nothing, so it is left out.
        if not is_method_key(key) or np.isfinite(frame["crossing"].astype(float)).any():
            table = dataclasses.replace(table, note=table.note + reduced.note)
            (tables if analysis.has_threshold else details)[f"crossings_{dimension_name(key)}"] = table
    if (rates := SuccessRates.from_analysis(analysis)) and rates.key == key:
        sentences = rates.sentences() + sentences
        tables[f"success_rates_{dimension_name(key)}"] = rates.table()
    return _make_section(_dependence_title(sample, [key]), sentences, tables, reduced.add_note(figures), details)


def _parameter_section(analysis: MetricAnalysis, key: str) -> ReportSection:
    """Build the section on one parameter, with the other parameters at their leading values."""
    section = _key_section(analysis, key)
    return _make_section(
        f"Which {key_name(key)} suits each algorithm?",
        [*findings.describe_best_values(analysis, key), *section.findings],
        section.tables,
        section.figures,
        {
            f"best_{dimension_name(key)}": topic_tables.parameter_table(analysis, key),
            **topic_tables.held_out_tables(analysis, key),
        },
    )


def _swept_key_sections(analysis: MetricAnalysis) -> Iterator[ReportSection]:
    """Yield a section for each parameter, one for departures from a baseline, and one for each other swept number.

    A key that is not numeric gets no section. Its values are the lines or the panels of the other figures. A
    condition's key does get one if it is the only key in which the conditions differ, or if the study has one method.
    """
    runs = analysis.runs
    sweep = runs.sweep
    for key in runs.tunable_parameters:
        yield _parameter_section(analysis, key)
    baseline = Baseline.from_sweep(sweep)
    if baseline.departures and not (analysis.error_budget and analysis.error_budget.has_one_value_each):
        reduced = _ReducedSample.from_analysis(analysis)
        figures = reduced.add_note(swept_keys.plot_departures(reduced.sample, baseline))
        yield _make_section("What does each departure from the baseline do?", [], {}, figures)
    is_only_key = len(sweep.condition_axes) == 1 or len(analysis.sample.methods) == 1
    for key in (key for key in sweep.axes if key not in baseline.values and len(sweep.values(key)) > 1):
        is_numeric = key in numeric_axes(sweep) and key not in runs.with_zipped_axes(runs.tunable_parameters)
        if is_numeric or (is_only_key and not is_method_key(key)):
            yield _key_section(analysis, key)


def _budget_section(analysis: MetricAnalysis) -> ReportSection | None:
    budget = analysis.error_budget
    if budget is None:
        return None
    tables = {"error_budget": budget_table(budget)}
    return _make_section("What does each term add to the error?", describe_budget(budget), tables, plot_budget(budget))


def _diversity_section(analysis: MetricAnalysis) -> ReportSection | None:
    sets = analysis.diversity_sets
    if sets is None:
        return None
    pairs = listings.pairs_table(sets.pair_table(), sets.sample, sets.other_axes, sets.axes, "Pairs of diversity sets")
    return _make_section(
        "Which diversity set should be recorded?",
        verdict_sentences.describe_diversity_verdicts(sets),
        {"diversity": topic_tables.diversity_sets_table(sets)},
        details={"diversity_pairs": pairs},
        by_condition=verdict_sentences.describe_each_diversity_setting(sets),
    )


def _shares_section(analysis: MetricAnalysis) -> ReportSection | None:
    """Build the section on which keys matter most, if the study sweeps several."""
    sweep = analysis.runs.sweep
    # The terms of an error budget count as one key here.
    if len(sweep.dimensions if analysis.error_budget else sweep.axes) < 2 or (shares := analysis.shares) is None:
        return None
    table = topic_tables.shares_table(shares, analysis.sample)
    sentences = findings.describe_shares(shares, analysis.sample)
    return _make_section("Which keys matter most?", sentences, {}, details={"shares": table})


def _estimates_section(analysis: MetricAnalysis) -> ReportSection | None:
    """Build the section on the Zernike coefficients, if the methods state standard errors for them."""
    if "zernike_error" not in analysis.runs.dataset:
        return None
    title = "Are the Zernike coefficients biased? Are their error bars right?"
    if not analysis.has_estimates:
        reason = (
            f"This section needs the Zernike coefficients, and a selection of at most {MAX_ROWS_WITH_ESTIMATES:,} rows."
        )
        return _make_section(title, [reason], {})
    reduced = _ReducedSample.from_analysis(analysis)
    tables = {"zernike": topic_tables.estimates_table(analysis)}
    figures = reduced.add_note(plot_estimates(analysis, reduced.sample))
    return _make_section(title, findings.describe_estimates(analysis), tables, figures)


def _convergence_section(analysis: MetricAnalysis) -> ReportSection:
    reduced = _ReducedSample.from_analysis(analysis)
    against_cost = ConvergenceFigures(reduced.sample, analysis.is_answer(reduced.sample))
    figures = against_cost.plot_metric()
    if any(analysis.runs.sweep.values("budget")) and len(analysis.sample.methods) > 1:
        figures += against_cost.plot_targets()
    costs = {"cost": topic_tables.expected_costs_table(analysis) if _counts_successes(analysis) else None}
    tables = {"rates": topic_tables.rates_table(analysis), **(costs if analysis.has_threshold else {})}
    details = {"speed": speed_table(analysis, listings.MAX_PAGE_ROWS), **({} if analysis.has_threshold else costs)}
    figures = [*reduced.add_note(figures), *plot_rates(analysis.sample)]
    return _make_section("How do the methods converge?", findings.describe_rates(analysis), tables, figures, details)


def _pairs_section(analysis: MetricAnalysis, pairs: pd.DataFrame) -> ReportSection | None:
    """Build the section on pairs of methods. If there are many, it has only the pairs with the method to use."""
    sample = analysis.sample
    contenders = analysis.contenders
    if len(sample.methods) == 1 and not contenders.is_race:
        return None
    title = "Pairs of methods"
    if len(contenders.present) > _MAX_METHODS_IN_ALL_PAIRS:
        pairs = pairs[pairs["has_leader"]]
        title = "The method to use against each rival"
    table = listings.pairs_table(pairs, sample, contenders.condition_axes, contenders.axes, title)
    return _make_section("How large are the differences?", [], {}, details={"pairs": table})


def _interval_sections(analysis: MetricAnalysis, points: Landscape, summary: Table) -> Iterator[ReportSection | None]:
    """Yield the sections of a study over intervals, whose points are too many and too scattered for grid figures."""
    surfaces = landscape.plot_surface(points)
    curves = [figure for key in points.intervals for figure in landscape.plot_against_interval(points, key)]
    details = {"summary": _title_every_row(summary, analysis, "point")}
    sentences, by_condition = ([], []) if analysis.tuned_winners else _verdict_sentences(analysis)
    if points.points_are_rivals:
        tables = {"candidates": topic_tables.leading_candidates_table(points)}
        yield _make_section("How do the points compare?", sentences, tables, surfaces + curves, details, by_condition)
    else:
        title = _dependence_title(analysis.sample, points.intervals)
        yield _make_section(title, sentences, {}, curves + surfaces, details, by_condition)
    yield _shares_section(analysis)


def _tuned_sections(
    analysis: MetricAnalysis, winners: Contenders, summary: Table, pairs: pd.DataFrame
) -> Iterator[ReportSection | None]:
    """Yield the sections of a study whose algorithms were tuned separately: their winners, and then their races."""
    pairs_table = listings.pairs_table(
        pairs, winners.sample, winners.condition_axes, winners.axes, "Pairs of winners, on the fresh trials"
    )
    fresh = MetricAnalysis(
        winners.sample, describe.full_summary(winners.sample, analysis.threshold), analysis.threshold
    )
    sentences, by_condition = _verdict_sentences(analysis)
    tables = {"each_at_its_best": topic_tables.tuned_winners_table(winners)}
    details = {
        "pairs_at_best": pairs_table,
        "cost": topic_tables.expected_costs_table(fresh) if _counts_successes(analysis) else None,
    }
    yield _make_section("How do the algorithms' winners compare?", sentences, tables, (), details, by_condition)
    yield _wavefront_section(analysis)
    yield _fields_section(_ReducedSample(winners.sample, []))
    if analysis.landscape:
        yield from _interval_sections(analysis, analysis.landscape, summary)
        return
    if not analysis.runs.sweep.intervals:
        yield from (_parameter_section(analysis, key) for key in analysis.runs.tunable_parameters)
    yield _make_section("Every row", [], {}, details={"summary": summary})


def _bound_sections(analysis: MetricAnalysis, summary: Table) -> Iterator[ReportSection | None]:
    """Yield the sections of a study in which runs have only the Cramér–Rao bound, and were not solved."""
    yield _diversity_section(analysis)
    for key in analysis.runs.sweep.axes:
        figures = swept_keys.plot_metric_against(analysis.sample, key)
        yield _make_section(_dependence_title(analysis.sample, [key]), [], {}, figures)
    yield _make_section("Every row", [], {"summary": summary})


def _possible_sections(analysis: MetricAnalysis, summary: Table, pairs: pd.DataFrame) -> Iterator[ReportSection | None]:
    """Yield every section that this kind of study can have, in order. Some may be None or empty."""
    if limits := analysis.limits:  # Each method has run at values of its own, so no comparison of them is fair.
        yield _make_section(
            "Where is the requirement met?",
            describe_limits(limits),
            {"limit": limits_table(limits)},
            plot_limits(limits),
        )
        yield _make_section("Every value that was tried", [], {}, details={"summary": summary})
        return
    budget = _budget_section(analysis)
    has_rivals = any(each.rivals for each in analysis.answers)
    # With one method, the budget is the study's answer.
    yield from (_answers_section(analysis), budget) if has_rivals else (budget, _answers_section(analysis))
    if not analysis.sample.done.any():
        yield _make_section("Results", [], {"summary": summary})
        return
    if analysis.tuned_winners:
        yield from _tuned_sections(analysis, analysis.tuned_winners, summary, pairs)
        return
    if analysis.landscape:
        yield from _interval_sections(analysis, analysis.landscape, summary)
        yield _wavefront_section(analysis)
        yield _fields_section(_ReducedSample(analysis.sample, []))
        return
    if not analysis.sample.is_solved:
        yield from _bound_sections(analysis, summary)
        return
    board = Leaderboard.from_analysis(analysis)
    yield _comparison_section(analysis, summary, board)
    yield _leaderboard_section(board) if board else None
    yield _diversity_section(analysis)
    yield from _swept_key_sections(analysis)
    yield _shares_section(analysis)
    yield _convergence_section(analysis)
    yield _wavefront_section(analysis)
    yield _polish_section(analysis)
    yield _fields_section(_ReducedSample.from_analysis(analysis))
    yield _estimates_section(analysis)
    yield _pairs_section(analysis, pairs)


def build_sections(analysis: MetricAnalysis, summary: Table, pairs: pd.DataFrame) -> Iterator[ReportSection]:
    """Return the report's sections that have any content. Each is built, figures and all, as the caller reaches it.

    `summary` is the table of every row, and `pairs` is the contenders' `pair_table`.
    """
    return (
        each
        for each in filter(None, _possible_sections(analysis, summary, pairs))
        if each.findings or each.tables or each.figures
    )
