"""The tables and the conclusion that `drapsweep run` prints when it ends."""

import logging
from collections.abc import Iterator

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis import score_checks
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.display_names import showing_units
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.missing import remedy
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report.conclusion import format_conclusion
from drapsweep.pipeline.report.tables import formats, listings, topic_tables
from drapsweep.pipeline.report.tables.answers import answers_table
from drapsweep.pipeline.report.tables.error_budget import budget_table
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard
from drapsweep.pipeline.report.tables.success_rates import SuccessRates
from drapsweep.pipeline.report_options import ReportOptions
from drapsweep.pipeline.store.provenance import Provenance
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)

_MAX_ROWS = 21  # the most rows in a secondary table (a longer one is left out), or in a summary of sampled points


def _secondary_tables(analysis: MetricAnalysis) -> Iterator[Table | None]:
    """Yield the tables that may follow the main comparison, with None for a table that does not apply."""
    if analysis.sample.variable.needs_solve:  # otherwise no parameter of a method changes the metric
        for key in analysis.runs.tunable_parameters:
            yield topic_tables.parameter_table(analysis, key)
    if analysis.diversity_sets:
        yield topic_tables.diversity_sets_table(analysis.diversity_sets)
    yield topic_tables.rates_table(analysis)
    if "zernike_error" in analysis.runs.dataset and len(analysis.frame) <= _MAX_ROWS:
        yield topic_tables.estimates_table(analysis)


def interval_tables(analysis: MetricAnalysis, landscape: Landscape) -> Iterator[Table]:
    """Yield the tables to print for a study whose keys are sampled or searched over intervals."""
    sample = analysis.sample
    if landscape.points_are_rivals:
        yield listings.add_warnings(topic_tables.leading_candidates_table(landscape), analysis.frame, sample)
    else:
        yield listings.summary_table(analysis.frame, sample, max_rows=_MAX_ROWS)
    if shares := analysis.shares:
        yield topic_tables.shares_table(shares, sample)


def _main_tables(analysis: MetricAnalysis) -> list[Table]:
    """Return the comparison of the methods, and the other tables that are short."""
    if analysis.tuned_winners:
        return [topic_tables.tuned_winners_table(analysis.tuned_winners)]
    if analysis.landscape:
        return list(interval_tables(analysis, analysis.landscape))
    rates = SuccessRates.from_analysis(analysis)
    board = Leaderboard.from_analysis(analysis)
    is_too_long = len(analysis.frame) > listings.MAX_PRINTED_ROWS  # the summary would be cut short
    if rates and is_too_long and not analysis.error_budget:
        return [rates.table()]
    tables: list[Table | None] = (
        [] if board and is_too_long else [listings.summary_table(analysis.frame, analysis.sample)]
    )
    if score_checks.is_limited_by_zernike_fit(analysis.frame, analysis.sample):
        tables.append(topic_tables.wavefront_table(analysis, listings.MAX_PRINTED_ROWS))
    tables += [table for table in _secondary_tables(analysis) if table and 0 < len(table.rows) <= _MAX_ROWS]
    if board:
        tables += [board.methods_table(), board.soonest_exact_table()]
    budget = analysis.error_budget
    tables += [rates.table() if rates else None, budget_table(budget, listings.MAX_PRINTED_ROWS) if budget else None]
    return list(filter(None, tables))


def with_answers(tables: list[Table], analysis: MetricAnalysis) -> list[Table]:
    """Return the tables with the answers last, where a terminal leaves them in view.

    They are left out if the conclusion states the only answer, if nothing is compared, or if they are too many.
    """
    answers = analysis.answers
    if analysis.limits or (len(answers) == 1 and not analysis.contenders.is_race):
        return tables
    max_rows = _MAX_ROWS if analysis.landscape else listings.MAX_PRINTED_ROWS
    if len(answers) > max_rows or not any(each.rivals for each in answers):
        return tables
    return [*tables, answers_table(analysis)]


def format_run_summary(results: xr.Dataset) -> str:
    """Return the text to print: the main comparison, the other tables that are short, and the conclusion."""
    runs = Runs(results, Provenance.from_attributes(results.attrs).unit)
    metric = runs.provenance.metric
    if (runs.status == Status.DONE).any() and np.isnan(runs.read_arranged(metric)).all():
        # The study itself has succeeded, so this is a warning and not an error.
        log.warning(f"No run has a value of {metric}, so the tables compare on another metric. {remedy(runs, metric)}")
        metric = ReportOptions.metric
    sample = Sample.from_runs(runs, metric)
    analysis = MetricAnalysis(sample, threshold=sample.remembered_threshold())
    with showing_units(runs.sweep, runs.unit):
        tables = with_answers(_main_tables(analysis), analysis)
        return formats.render_tables(formats.to_terminal, tables) + format_conclusion(analysis)
