"""The search for the best values of keys that are given as intervals.

Candidates are proposed in *generations*, and each generation races against the survivors of the earlier ones. A
candidate is a *point* together with a *variant*. The point has a value for each interval, and the variant is everything
else that is raced, such as the algorithm. Each condition (the optics and the noise) has a search of its own, and with
`tune.separately` so has each algorithm there. A *cell* is a candidate's entry in the study, and a *run* is one trial of
a cell. docs/methods/tuning.md describes the method.
"""

import logging
import math
from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.proposals import Proposal, Proposer
from drapsweep.pipeline.adaptive.race import Race, narrow_ties, round_ends, run_races
from drapsweep.pipeline.adaptive.race_runner import RaceRunner
from drapsweep.pipeline.adaptive.tuner import ConditionRace, candidate_axes, check_first_round, race_all
from drapsweep.pipeline.analysis.arrangement import Label, cell_label, group_labels
from drapsweep.pipeline.analysis.display_names import label_name
from drapsweep.pipeline.config.checks.validate import validate
from drapsweep.pipeline.config.expand import intervals
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.study.cells import NO_CELL, CubeLayout
from drapsweep.pipeline.study.intervals import Span, fill_templates, sobol_points
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, MAX_RUNS
from drapsweep.pipeline.study.settings import RUNS_PER_INTERVAL
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, hashable
from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

# The first generation has this many Sobol points for each interval, or fewer if they would take over half of the runs.
_FIRST_POINTS_PER_KEY = 4
_SMALLEST_GENERATION = 4
# A generation grows to this share of the candidates so far, so that a long search has few generations.
_GENERATION_SHARE = 0.15
# A generation's race ends at this share of the runs spent so far, so that early ties do not use up all the runs.
# After 400 runs, for example, it goes up to 20 trials.
_MAX_TRIALS_SHARE = 0.05
_CLOSING_SHARE = 0.2  # the share of the runs that is kept for the last race and for narrowing the ties
# A search ends after this many generations in a row without a new candidate. Intervals of whole numbers can run out.
_MAX_EMPTY_GENERATIONS = 5
_SEED_LIMIT = 2**32  # Optuna's sampler takes only seeds below this


class _ConditionSearch:
    """The state of the search in one condition: its race, its proposer and the scores so far."""

    def __init__(self, space: "_SearchSpace", proposer: Proposer, race: Race) -> None:
        self.space = space
        self.proposer = proposer
        self.race = race
        self.scores = np.empty(0)  # the score of each of the race's candidates, as told to the proposer
        self.empty_generations = 0  # how many generations in a row have had no new candidate

    def next_generation_size(self, first_round: int) -> int:
        """Return how many candidates to propose next, at `first_round` runs each. With 0, the search is over."""
        if self.empty_generations >= _MAX_EMPTY_GENERATIONS or not self.space.spans:
            return 0
        size = max(_SMALLEST_GENERATION, math.ceil(_GENERATION_SHARE * len(self.race.cells)))
        spare = self.race.runs_left(first_round) - _CLOSING_SHARE * self.race.max_runs
        return int(np.clip(spare // first_round, 0, size))

    def add_candidates(self, cells: list[int | None]) -> None:
        """Add a generation's cells to the race, skipping None and the cells that are in the race already."""
        new = [cell for cell in dict.fromkeys(cells) if cell is not None and cell not in self.race.cells]
        self.empty_generations = 0 if new else self.empty_generations + 1
        self.race.add_candidates(np.array(new, int))

    def report_scores(self, proposals: list[Proposal], cells: list[int | None], outcomes: RealArray) -> None:
        """Score the new candidates, and report the score of each proposal to the proposer.

        A new candidate is scored against the best one so far, on the stacks that they share, so that all scores are on
        one scale. A proposal that could not run has the cell None, and scores +∞.
        """
        excess_loss = self.race.comparison(outcomes).mean_excess_loss[:, 0] if len(self.race.cells) else np.empty(0)
        scored_count = len(self.scores)
        if scored_count:
            best = self.scores.argmin()
            # A candidate without a rival has not run, so its excess loss is infinite and this may compute ∞ − ∞.
            with np.errstate(invalid="ignore"):
                excess_loss = excess_loss - excess_loss[best] + self.scores[best]
        self.scores = np.append(self.scores, np.nan_to_num(excess_loss[scored_count:], nan=np.inf))
        by_cell = dict(zip(self.race.cells.tolist(), self.scores.tolist(), strict=True))
        for proposal, cell in zip(proposals, cells, strict=True):
            self.proposer.tell(proposal, by_cell.get(cell, math.inf))


def _listed_axes(sweep: Sweep) -> list[str]:
    """Return the swept keys that have a dimension of their own, and so are neither intervals nor zipped."""
    return [key for key in sweep.axes if key not in sweep.zipped]


@dataclass(frozen=True)
class _SearchSpace:
    """The candidates among which one race's search may choose."""

    condition: Label
    # A row of two indices for each variant. The first is a position along the `_listed_axes`. The second picks one of
    # the sweep's *templates*, each of which is one combination of the zipped keys' values, before the intervals are
    # filled in.
    variants: Array
    spans: dict[str, Span]  # the intervals that are searched


def _find_search_spaces(study: Study) -> list[_SearchSpace]:
    """Return what is searched in each condition, or with `tune.separately` for each algorithm in each condition."""
    sweep = study.sweep.without_interval_filters()  # before the search, a sweep has one point for each template
    labels = [cell_label(sweep, cell) for cell in range(len(sweep.cells))]
    indices = [sweep.index_along(axes)[sweep.layout.first_position] for axes in (_listed_axes(sweep), sweep.zipped)]
    variants = np.column_stack(indices)

    def varies_with(cell: int, key: str) -> bool:
        template = sweep.templates[variants[cell, 1]] if sweep.templates else {}
        return key in labels[cell] and (key not in template or isinstance(template[key], Span))

    spaces = []
    for condition, cells in group_labels(labels, candidate_axes(study)):
        spans = sweep.intervals
        if study.options.tune.separately:  # a key that the algorithm lacks would only mislead its search
            spans = {key: span for key, span in spans.items() if any(varies_with(cell, key) for cell in cells)}
        spaces.append(_SearchSpace(condition, variants[cells], spans))
    return spaces


def _fewest_points(variants: int, intervals: int) -> int:
    """Return the fewest points that give two candidates. Without an interval, there is only one point."""
    return math.ceil(2 / variants) if intervals else 1


class IntervalSearch:
    """A search of a study's intervals, in all its conditions.

    The constructor raises InputError if the search cannot be run, before any work is done. `sweep` has every point that
    has been proposed so far, and starts with those of the first generation.
    """

    def __init__(self, study: Study) -> None:
        self._study = study
        self._tuning = study.options.tune
        self._first_round = min(self._tuning.first_round, study.sweep.trials)
        self._spaces = _find_search_spaces(study)
        most_intervals = max(1, *(len(space.spans) for space in self._spaces))
        self.runs_per_race = self._tuning.runs or RUNS_PER_INTERVAL * most_intervals
        self.max_runs = self.runs_per_race * len(self._spaces)
        self._seed = int(min(study.sweep.values("seed")))
        (self._base_point,) = sobol_points(study.sweep.intervals, 1, self._seed)
        self._first_points = self._draw_first_points()
        self._points: dict[Hashable, Point] = {}
        self._add_points([point for points in self._first_points for point in points])
        self._check_size()
        validate(self.sweep, study.attachments)

    def _draw_first_points(self) -> list[list[Point]]:
        """Return the Sobol points of each search's first generation, at each of which every variant runs.

        Raise InputError if `tune.runs` is too small for two candidates to race.
        """
        sizes = [(len(space.variants), len(space.spans)) for space in self._spaces]
        if not self._tuning.separately:  # all the conditions start from the same points
            sizes = [max(sizes)] * len(sizes)
        check_first_round(
            self.runs_per_race,
            max(variants * _fewest_points(variants, spans) for variants, spans in sizes),
            self._first_round,
            self._tuning.holdout,
            f" The usual number is {RUNS_PER_INTERVAL} runs for each interval.",
        )
        first_points = []
        for space, (variants, spans) in zip(self._spaces, sizes, strict=True):
            affordable = (self.runs_per_race - self._tuning.holdout) // (self._first_round * variants)
            count = max(_fewest_points(variants, spans), min(affordable // 2, _FIRST_POINTS_PER_KEY * spans))
            drawn = sobol_points(space.spans, count, self._seed) if spans else [{}]
            first_points.append([self._base_point | point for point in drawn])
        return first_points

    def _check_size(self) -> None:
        """Raise InputError if the search could make the store too large.

        Each condition adds its own points, and the store has room for every condition at every point.
        """
        sweep = self._study.sweep
        points = self.max_runs // self._first_round
        runs = points * sweep.size() * (sweep.trials + self._tuning.holdout)
        if points * sweep.size(sweep.zipped) > MAX_AXIS_VALUES or runs > MAX_RUNS:
            races = format_count(len(self._spaces), "separate race" if self._tuning.separately else "condition")
            raise InputError(
                f"tune.runs={self.runs_per_race} in {races} may try "
                f"{points:,} points, which would need a store of {runs:,} runs. The limits are {MAX_AXIS_VALUES:,} "
                f"points and {MAX_RUNS:,} runs. Give fewer tune.runs or trials, a larger tune.first_round, or fewer "
                "conditions at once."
            )

    def _sweep_at(self, points: list[Point]) -> Sweep:
        return intervals.at_points(self._study.sweep, points, self._study.ranges)

    def _add_points(self, points: list[Point]) -> None:
        self._points |= {tuple(point.values()): point for point in points}
        self.sweep = self._sweep_at(list(self._points.values()))

    def _keep_valid_points(self, points: list[Point]) -> list[Point]:
        """Return the points that pass the study's checks, and log the others.

        Values that are valid one by one may be invalid together.
        """
        try:
            validate(self._sweep_at(points), self._study.attachments)
        except InputError as error:
            if len(points) > 1:
                return [valid for point in points for valid in self._keep_valid_points([point])]
            log.info(f"A proposed point is left out: {error}")
            return []
        return points

    def _find_cells(
        self, proposed: dict[_ConditionSearch, list[Proposal]], layout: CubeLayout
    ) -> dict[_ConditionSearch, list[int | None]]:
        """Return the cell of each proposal, or None for a proposal that cannot run."""
        sweep = self.sweep
        listed = _listed_axes(sweep)
        # The cell at each position along the listed axes (rows) and along the zipped axes (columns).
        table = np.empty((sweep.size(listed), sweep.size(sweep.zipped)), int)
        table[sweep.index_along(listed), sweep.index_along(sweep.zipped)] = layout.cell
        point_indices = {hashable(point): index for index, point in enumerate(sweep.points(sweep.zipped))}

        def find_cell(search: _ConditionSearch, proposal: Proposal) -> int | None:
            if tuple(proposal.point.values()) not in self._points:
                return None
            row, template = search.space.variants[proposal.variant]
            (point,) = fill_templates(sweep.templates[template : template + 1], sweep.intervals, [proposal.point])
            cell = int(table[row, point_indices[hashable(point)]])
            return None if cell == NO_CELL else cell

        return {search: [find_cell(search, each) for each in proposals] for search, proposals in proposed.items()}

    def _start_condition_search(self, space: _SearchSpace, points: list[Point]) -> _ConditionSearch:
        """Start the search of one condition, with every variant queued at every point of the first generation."""
        proposer = Proposer(space.spans, len(space.variants), self._seed % _SEED_LIMIT, self._base_point)
        for point in points:
            for variant in range(len(space.variants)):
                proposer.enqueue(point, variant)
        max_runs = self.runs_per_race - self._tuning.holdout
        race = Race.from_cells(np.empty(0, int), max_runs, censored=Objective.from_study(self._study).is_cost)
        return _ConditionSearch(space, proposer, race)

    def _widen_sweep(self, runner: RaceRunner, searches: list[_ConditionSearch], proposals: list[Proposal]) -> None:
        """Add the proposals' new, valid points to the sweep and the store, and renumber the races' cells to match."""
        if new := [each.point for each in proposals if tuple(each.point.values()) not in self._points]:
            self._add_points(self._keep_valid_points(new))
            renumbered = runner.widen(self.sweep)
            for search in searches:
                search.race.cells = renumbered[search.race.cells]

    def _race_generation(self, runner: RaceRunner, proposed: dict[_ConditionSearch, list[Proposal]]) -> None:
        """Race the proposed candidates against the survivors in each condition, and report their scores."""
        cells = self._find_cells(proposed, runner.sweep.layout)
        for search in proposed:
            search.add_candidates(cells[search])
        races = [search.race for search in proposed]
        max_trials = max(self._first_round, _MAX_TRIALS_SHARE * max(race.trials.sum() for race in races))
        ends = [end for end in round_ends(self._first_round, runner.trials) if end <= max_trials]
        run_races(races, runner.shape, ends, self._tuning.alpha, runner.measure)
        outcomes = runner.outcomes()
        for search, proposals in proposed.items():
            search.report_scores(proposals, cells[search], outcomes)

    def run(self, runner: RaceRunner) -> list[ConditionRace]:
        """Run the search, and return the finished race of each condition that has any candidates.

        The runner must have been set up with `sweep`. A resumed search gets the same scores from the store, and so
        tries the same points.
        """
        searches = list(map(self._start_condition_search, self._spaces, self._first_points))
        sizes = [
            len(points) * len(space.variants) for space, points in zip(self._spaces, self._first_points, strict=True)
        ]
        while any(sizes):
            proposed = {
                search: [search.proposer.ask() for _ in range(size)]
                for search, size in zip(searches, sizes, strict=True)
                if size
            }
            self._widen_sweep(runner, searches, [each for proposals in proposed.values() for each in proposals])
            self._race_generation(runner, proposed)
            sizes = [search.next_generation_size(self._first_round) for search in searches]
        condition_races = [ConditionRace(each.space.condition, each.race) for each in searches if len(each.race.cells)]
        if self._tuning.separately and (untried := [each.space for each in searches if not len(each.race.cells)]):
            raise InputError(
                f"tune.separately=true found no point of the intervals at which {label_name(untried[0].condition)} can "
                "run. Give that algorithm values that it accepts, as in relaxation.NAME=0.5, or leave it out."
            )
        race_all(runner, condition_races)
        narrow_ties([each.race for each in condition_races], runner.outcomes(), runner.measure)
        return condition_races
