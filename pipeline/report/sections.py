"""The report's sections. Each asks one question, and holds its findings with the tables and figures that bear them."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from drapsweep.pipeline.analysis.analysis import MOST_ESTIMATED, Analysis
from drapsweep.pipeline.analysis.baseline import Baseline
from drapsweep.pipeline.analysis.best import Optima
from drapsweep.pipeline.analysis.crossings import crossing_table, numeric_axes
from drapsweep.pipeline.analysis.histories import STEADY_ITERATIONS
from drapsweep.pipeline.analysis.landscape import Landscape
from drapsweep.pipeline.analysis.names import metric_name
from drapsweep.pipeline.analysis.pairs import method_pairs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.analysis.sets import pairs_are_of_sets
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report import findings, leaders
from drapsweep.pipeline.report.figures import axes, landscape, maps, trials
from drapsweep.pipeline.report.figures.costs import against_cost
from drapsweep.pipeline.report.figures.estimates import estimates
from drapsweep.pipeline.report.figures.leaderboard import leaderboard
from drapsweep.pipeline.report.figures.polish import polish
from drapsweep.pipeline.report.figures.rates import rates
from drapsweep.pipeline.report.figures.style import NamedFigure
from drapsweep.pipeline.report.tables import conclusions, listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.leaderboard import Leaderboard
from drapsweep.pipeline.study.keys import dimension, is_method


@dataclass(frozen=True)
class Section:
    title: str
    findings: list[str]
    tables: dict[str, Table]  # by the name of their files
    plates: list[NamedFigure]


def _section(
    title: str, found: list[str], named: Mapping[str, Table | None], plates: Iterable[NamedFigure | None] = ()
) -> Section:
    """Without what came out empty."""
    kept = {name: table for name, table in named.items() if table and (table.rows or name == "summary")}
    return Section(title, found, kept, list(filter(None, plates)))


@dataclass(frozen=True)
class _Reduced:
    """A sample with some parameters at their leading values, and a caption's sentence that says so."""

    sample: Sample
    chosen: list[str]
    note: str = ""

    @classmethod
    def at_best(cls, analysis: Analysis) -> "_Reduced":
        parameters = analysis.runs.parameters
        if analysis.is_held_out:
            return cls(analysis.at_best, parameters, f" {conclusions.held_out_note(analysis)}")
        return cls.on_all_trials(analysis.at_best, parameters)

    @classmethod
    def on_all_trials(cls, chosen: Sample, parameters: list[str]) -> "_Reduced":
        if not parameters:
            return cls(chosen, parameters)
        return cls(chosen, parameters, f" Each method has the {listed(parameters)} that led on these same trials.")

    def noted(self, plate: NamedFigure | None) -> NamedFigure | None:
        return plate and dataclasses.replace(plate, caption=plate.caption + self.note)


def speed_table(analysis: Analysis, most: int) -> Table:
    note = (
        f"{conclusions.success_note(analysis.sample, analysis.threshold)} To threshold: the median run's first "
        "recorded iteration that is one. Stability: the median run's standard deviation of the field error over "
        f"the last {STEADY_ITERATIONS} iterations before the polish; lower is steadier."
    )
    title = "Success, speed and stability"
    return listings.comparison(analysis.frame, analysis.sample, listings.CONVERGENCE, title, note, most)


def _leaderboard(analysis: Analysis) -> Section | None:
    board = Leaderboard.of(analysis)
    if board is None:
        return None
    found = board.sentences()
    if analysis.rivals:
        found.append(conclusions.held_out_note(analysis))
    named = {"leaderboard": board.methods_table(), "leaderboard_conditions": board.conditions_table()}
    return _section("Where does each method win, at equal cost?", found, named, [leaderboard(board)])


def _cost(analysis: Analysis) -> Section:
    reduced = _Reduced.at_best(analysis)
    named = {"cost": conclusions.expected_costs(analysis)}
    return _section("What does it cost?", [], named, map(reduced.noted, against_cost(reduced.sample)))


def _verdict(analysis: Analysis, summary: Table) -> Section:
    """Where parameters were chosen, the summary has a section of its own further down."""
    reduced = _Reduced.at_best(analysis)
    judged = analysis.rivals or analysis
    found = [*leaders.verdicts(judged.sample), *findings.bound(analysis)]
    named = {"summary": summary}
    if table := conclusions.each_at_its_best(analysis):
        named = {"each_at_its_best": listings.with_warnings(table, judged.frame, judged.sample)}
    plates = [trials.distributions(reduced.sample), trials.profile(reduced.sample)]
    title = "Which method is best?" if len(judged.sample.methods) > 1 else "How well does it do?"
    return _section(title, found, named, map(reduced.noted, plates))


def _wavefront(analysis: Analysis) -> Section | None:
    whole = analysis.wavefront
    if whole is None:
        return None
    reduced = _Reduced.at_best(whole)
    plates = [reduced.noted(polish(reduced.sample))]
    if whole is analysis:
        return _section("What does the polish do?", [], {}, plates)
    found = leaders.verdicts((whole.rivals or whole).sample)
    return _section("And on the whole wavefront?", found, {"wavefront": conclusions.wavefront(analysis)}, plates)


def _along(analysis: Analysis, reduced: _Reduced, key: str) -> Section:
    """The metric and the success rate against a key."""
    sample = reduced.sample
    threshold = analysis.threshold
    plates = [axes.against(sample, key), axes.success_against(sample, key, threshold)]
    found = []
    named = {}
    if key in numeric_axes(analysis.runs.sweep):
        frame = crossing_table(sample, key, threshold, reduced.chosen)
        found = findings.crossings(frame, sample, key)
        table = conclusions.crossings(frame, sample, key, threshold)
        # "Over 11" answers how hard a condition may be. Of a method's own key, no crossing at all says nothing.
        if not is_method(key) or np.isfinite(frame["crossing"].astype(float)).any():
            named[f"crossings_{dimension(key)}"] = dataclasses.replace(table, note=table.note + reduced.note)
    return _section(f"How does it depend on {key}?", found, named, map(reduced.noted, plates))


def _parameter(analysis: Analysis, key: str) -> Section:
    runs = analysis.runs
    others = [other for other in runs.parameters if other not in runs.moving_with([key])]
    chosen = Optima(analysis.sample, others).chosen() if others else analysis.sample
    reduced = _Reduced.on_all_trials(chosen, others)
    along = _along(analysis, reduced, key)
    varied = [each for each in runs.sweep.condition_axes if len(runs.sweep.values(each)) > 1]
    plates = [reduced.noted(maps.parameter_map(reduced.sample, analysis.optima.unbeaten, key, each)) for each in varied]
    return _section(
        f"Which {key} is best for the {metric_name(analysis.sample.metric)}?",
        [*findings.best_values(analysis, key), *along.findings],
        {f"best_{dimension(key)}": conclusions.best_values(analysis, key), **along.tables},
        [*along.plates, *plates],
    )


def _keys(analysis: Analysis) -> Iterator[Section]:
    """The methods' axes that are no scale are the lines of these figures."""
    runs = analysis.runs
    sweep = runs.sweep
    for key in runs.parameters:
        yield _parameter(analysis, key)
    baseline = Baseline.of(sweep)
    if baseline.arms:
        reduced = _Reduced.at_best(analysis)
        plates = map(reduced.noted, axes.departures(reduced.sample, baseline))
        yield _section("What does each departure from the baseline do?", [], {}, plates)
    for key in (key for key in sweep.axes if key not in baseline.values):
        is_scale = key in numeric_axes(sweep) and key not in runs.moving_with(runs.parameters)
        if len(sweep.values(key)) > 1 and (is_scale or not is_method(key)):
            yield _along(analysis, _Reduced.at_best(analysis), key)


def _diversity(analysis: Analysis) -> Section | None:
    sets = analysis.sets
    if sets is None:
        return None
    pairs = listings.paired(
        sets.pair_table(), analysis.runs.sweep, sets.other_axes, sets.axes, "Pairs of diversity sets"
    )
    named = {"diversity": conclusions.diversity_sets(sets), "diversity_pairs": pairs}
    return _section("Which diversity set is best?", leaders.set_verdicts(sets), named)


def _shares(analysis: Analysis) -> Section | None:
    shares = analysis.shares
    if shares is None:
        return None
    named = {"shares": conclusions.shares(shares, analysis.sample)}
    return _section("What matters most?", findings.shares(shares, analysis.sample), named)


def _estimates(analysis: Analysis) -> Section:
    title = "Are the Zernike coefficients biased?"
    if "zernike_error" in analysis.runs.dataset:
        title += " Do their error bars hold?"
    if not analysis.has_estimates:
        return _section(
            title, [f"That needs the coefficients, and a selection of at most {MOST_ESTIMATED:,} rows."], {}
        )
    named = {"zernike": conclusions.estimates(analysis)}
    return _section(title, findings.estimates(analysis), named, [estimates(analysis)])


def _convergence(analysis: Analysis) -> Section:
    reduced = _Reduced.at_best(analysis)
    named = {"speed": speed_table(analysis, listings.PAGE_ROWS), "rates": conclusions.rates(analysis)}
    plates = [reduced.noted(trials.convergence(reduced.sample)), rates(analysis.sample)]
    return _section("How do they converge?", findings.rates(analysis), named, plates)


def _details(analysis: Analysis, summary: Table, pairs: pd.DataFrame) -> Section | None:
    sweep = analysis.runs.sweep

    def table(frame: pd.DataFrame) -> Table:
        return listings.paired(frame, sweep, sweep.condition_axes, sweep.method_axes, "Pairs of methods")

    if analysis.rivals:
        named = {"pairs_at_best": table(method_pairs(analysis.rivals.sample)), "summary": summary}
        return _section("Pair by pair, and every row", [], named)
    if pairs_are_of_sets(analysis.sample):  # which have a section of their own
        return None
    return _section("Pair by pair", [], {"pairs": table(pairs)})


def _over_intervals(analysis: Analysis, surveyed: Landscape, summary: Table) -> Iterator[Section | None]:
    """Points are too many, and too scattered, for the figures of a grid."""
    plates = [landscape.surface(surveyed)]
    against = {key: landscape.against(surveyed, key) for key in surveyed.spans}
    if surveyed.is_judged:
        table = listings.with_warnings(conclusions.leading_candidates(surveyed), analysis.frame, analysis.sample)
        named = {"candidates": table}
        yield _section("Where is the best?", surveyed.findings(), named, [*plates, *against.values()])
        summary = dataclasses.replace(summary, warnings=())
    yield _shares(analysis)
    if not surveyed.is_judged:
        yield _section(f"How does it depend on {listed(list(against))}?", [], {}, [*against.values(), *plates])
        if len(analysis.sample.methods) > 1:
            yield _section("Which method is best, point by point?", leaders.verdicts(analysis.sample), {})
    yield _section("Every point", [], {"summary": summary})


def _of_the_bound(analysis: Analysis, summary: Table) -> Iterator[Section | None]:
    yield _diversity(analysis)
    for key in analysis.runs.sweep.axes:
        yield _section(f"How does it depend on {key}?", [], {}, [axes.against(analysis.sample, key)])
    yield _section("Every row", [], {"summary": summary})


def _candidates(analysis: Analysis, summary: Table, pairs: pd.DataFrame) -> Iterator[Section | None]:
    if not analysis.sample.done.any():
        yield _section("Results", [], {"summary": summary})
        return
    if analysis.landscape:
        yield from _over_intervals(analysis, analysis.landscape, summary)
        return
    if not analysis.sample.is_solved:
        yield from _of_the_bound(analysis, summary)
        return
    yield _leaderboard(analysis)
    yield _verdict(analysis, summary)
    yield _wavefront(analysis)
    yield _cost(analysis)
    yield _diversity(analysis)
    yield from _keys(analysis)
    yield _shares(analysis)
    yield _convergence(analysis)
    yield _estimates(analysis)
    yield _details(analysis, summary, pairs)


def sections(analysis: Analysis, summary: Table, pairs: pd.DataFrame) -> Iterator[Section]:
    """`summary` is the main table, and `pairs` the rows of pairs.csv."""
    return (
        each
        for each in filter(None, _candidates(analysis, summary, pairs))
        if each.findings or each.tables or each.plates
    )
