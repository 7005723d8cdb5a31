"""What `drapsweep run` ends on."""

import dataclasses
import logging
from collections.abc import Iterator

import numpy as np
import xarray as xr

from drapsweep.pipeline.analysis import scores
from drapsweep.pipeline.analysis.analysis import Analysis
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.missing import remedy
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.commands import ReportOptions
from drapsweep.pipeline.report.closing import conclusion
from drapsweep.pipeline.report.tables import conclusions, formats, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard
from drapsweep.pipeline.study.variables import Status

log = logging.getLogger(__name__)

_MOST_ROWS = 21  # of a table of conclusions


def _short_tables(analysis: Analysis) -> Iterator[Table | None]:
    if analysis.sample.variable.needs_solve:  # or else no parameter of the method changes it
        for key in analysis.runs.parameters:
            yield conclusions.best_values(analysis, key)
        yield conclusions.each_at_its_best(analysis)
    if analysis.sets:
        yield conclusions.diversity_sets(analysis.sets)
    yield conclusions.rates(analysis)
    if "zernike_error" in analysis.runs.dataset and len(analysis.frame) <= _MOST_ROWS:
        yield conclusions.estimates(analysis)


def over_intervals(analysis: Analysis, landscape: Landscape) -> Iterator[Table]:
    sample = analysis.sample
    if landscape.is_judged:
        table = listings.with_warnings(conclusions.leading_candidates(landscape), analysis.frame, sample)
        yield dataclasses.replace(table, note=" ".join([*landscape.findings(), table.note]))
    else:
        yield listings.summary(analysis.frame, sample, most=_MOST_ROWS)
    if shares := analysis.shares:
        yield conclusions.shares(shares, sample)


def at_a_glance(results: xr.Dataset) -> str:
    """The comparison, the other tables that are short, and the conclusion."""
    runs = Runs(results)
    metric = runs.provenance.metric
    if (runs.status == Status.DONE).any() and np.isnan(runs.array(metric)).all():
        # The study has finished, so this is no error.
        log.warning(f"{metric} is blank in every run, so the tables compare on another metric. {remedy(runs, metric)}")
        metric = ReportOptions.metric
    analysis = Analysis(Sample.of(runs, metric))
    if analysis.landscape:
        return formats.in_a_row(formats.terminal, list(over_intervals(analysis, analysis.landscape)))
    shown: list[Table | None] = [listings.summary(analysis.frame, analysis.sample)]
    if scores.fit_sets_the_score(analysis.frame, analysis.sample):
        shown.append(conclusions.wavefront(analysis, listings.DIGEST_ROWS))
    shown += [table for table in _short_tables(analysis) if table and 0 < len(table.rows) <= _MOST_ROWS]
    if board := Leaderboard.of(analysis):
        if len(analysis.frame) > listings.DIGEST_ROWS:  # it says more than a digest does
            shown[0] = board.conditions_table()
        shown.append(board.methods_table())
    return formats.in_a_row(formats.terminal, list(filter(None, shown))) + conclusion(analysis)
