"""A search of intervals: generations of proposed candidates, each raced against what is left of the earlier ones."""

import logging
import math
from collections.abc import Hashable

import numpy as np

from drapsweep.pipeline.adaptive.proposals import Proposal, Proposer
from drapsweep.pipeline.adaptive.race import Race, narrow_ties, rounds, run_races
from drapsweep.pipeline.adaptive.runner import RaceRunner
from drapsweep.pipeline.adaptive.tuner import ConditionRace, race_all, raced_axes
from drapsweep.pipeline.analysis.arrangement import Label, label_of, numbered
from drapsweep.pipeline.config.checks.validate import validate
from drapsweep.pipeline.config.expand import intervals
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.study.cells import NOWHERE, CubeLayout
from drapsweep.pipeline.study.intervals import fill_templates, sobol_points
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, MAX_RUNS
from drapsweep.pipeline.study.settings import RUNS_A_KEY
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Point, hashable
from drapsweep.solver.arrays import Array, RealArray
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_FIRST_POINTS_A_KEY = 4  # Sobol points, which get half of the runs at most
_SMALLEST_GENERATION = 4
_GENERATION_SHARE = 0.15  # of the candidates so far, so that a long search has few generations
_DEPTH_SHARE = 0.05  # of the runs so far: the most trials that a race may take, so that early ties do not use them all
_CLOSING_SHARE = 0.2  # of the runs, kept for the last race and for narrowing the ties
_MOST_IDLE = 5  # generations in a row without a new candidate, as whole numbers allow only so many
_SEEDS = 2**32


class _ConditionSearch:
    """The search in one condition."""

    def __init__(self, variants: Array, proposer: Proposer, most_runs: int) -> None:
        self.variants = variants  # rows of (place along the listed axes, template)
        self.proposer = proposer
        self.race = Race.of(np.empty(0, int), most_runs)
        self.scores = np.empty(0)  # that the proposer was told, for each of the race's candidates
        self.idle = 0

    def next_generation(self, first_round: int) -> int:
        """How many candidates it is to have."""
        if self.idle >= _MOST_IDLE:
            return 0
        size = max(_SMALLEST_GENERATION, math.ceil(_GENERATION_SHARE * len(self.race.cells)))
        spare = self.race.runs_left(first_round) - _CLOSING_SHARE * self.race.most_runs
        return int(np.clip(spare // first_round, 0, size))

    def enter(self, cells: list[int | None]) -> None:
        new = [cell for cell in dict.fromkeys(cells) if cell is not None and cell not in self.race.cells]
        self.idle = 0 if new else self.idle + 1
        self.race.enter(np.array(new, int))

    def tell(self, proposals: list[Proposal], cells: list[int | None], outcomes: RealArray) -> None:
        """Newcomers are scored against the best so far, on shared stacks, so all scores are on one scale."""
        behind = self.race.comparison(outcomes).behind[:, 0]
        known = len(self.scores)
        if known:
            best = self.scores.argmin()
            with np.errstate(invalid="ignore"):  # a candidate without a rival has not run, and is infinitely behind
                behind = behind - behind[best] + self.scores[best]
        self.scores = np.append(self.scores, np.nan_to_num(behind[known:], nan=np.inf))
        by_cell = dict(zip(self.race.cells.tolist(), self.scores.tolist(), strict=True))
        for proposal, cell in zip(proposals, cells, strict=True):
            self.proposer.tell(proposal, by_cell.get(cell, math.inf))


def _listed_axes(sweep: Sweep) -> list[str]:
    return [key for key in sweep.axes if key not in sweep.zipped]


def _variants(study: Study) -> list[tuple[Label, Array]]:
    """Return each condition with the variants that are raced in it: all that a candidate has but the drawn values."""
    sweep = study.sweep.without_interval_filters()  # which has one point for each template
    cells = range(len(sweep.cells))
    labels, condition = numbered([label_of(sweep, cell) for cell in cells], raced_axes(study))
    along = [sweep.index_along(axes)[sweep.layout.first] for axes in (_listed_axes(sweep), sweep.zipped)]
    return [(label, np.column_stack(along)[condition == number]) for number, label in enumerate(labels)]


class Search:
    """It raises InputError before any work. `sweep` has every point so far, and starts with the first generation's."""

    def __init__(self, study: Study) -> None:
        self._study = study
        self._tuning = study.options.tune
        self._first_round = min(self._tuning.first_round, study.sweep.trials)
        self.runs_a_condition = self._tuning.runs or RUNS_A_KEY * len(study.sweep.intervals)
        self._conditions = _variants(study)
        self.most_runs = self.runs_a_condition * len(self._conditions)
        self._seed = int(min(study.sweep.values("seed")))
        self._points: dict[Hashable, Point] = {}
        self._add(sobol_points(study.sweep.intervals, self._first_points(), self._seed))
        self._check_size()
        validate(self.sweep, study.attachments)

    def _first_points(self) -> int:
        """Every variant runs at each of them."""
        variants = max(len(places) for _, places in self._conditions)
        fewest = math.ceil(2 / variants)
        affordable = (self.runs_a_condition - self._tuning.holdout) // (self._first_round * variants)
        if affordable < fewest:
            needed = fewest * variants * self._first_round + self._tuning.holdout
            raise InputError(
                f"tune.runs={self.runs_a_condition} is too few for one round: {fewest * variants} candidates on "
                f"{self._first_round} trials (tune.first_round) and {self._tuning.holdout} fresh ones (tune.holdout) "
                f"take {needed}. Give tune.runs={needed} at least; {RUNS_A_KEY} for each interval is usual."
            )
        return int(np.clip(affordable // 2, fewest, _FIRST_POINTS_A_KEY * len(self._study.sweep.intervals)))

    def _check_size(self) -> None:
        """Each condition adds its own points, and the store has a place for every condition at each."""
        sweep = self._study.sweep
        points = self.most_runs // self._first_round
        runs = points * sweep.size() * (sweep.trials + self._tuning.holdout)
        if points * sweep.size(sweep.zipped) > MAX_AXIS_VALUES or runs > MAX_RUNS:
            raise InputError(
                f"tune.runs={self.runs_a_condition} in {counted(len(self._conditions), 'condition')} may try "
                f"{points:,} points, in a store of {runs:,} runs. The limits are {MAX_AXIS_VALUES:,} and {MAX_RUNS:,}: "
                "give fewer tune.runs or trials, a larger tune.first_round, or fewer conditions at once."
            )

    def _at(self, points: list[Point]) -> Sweep:
        return intervals.at_points(self._study.sweep, points, self._study.ranges)

    def _add(self, points: list[Point]) -> None:
        self._points |= {tuple(point.values()): point for point in points}
        self.sweep = self._at(list(self._points.values()))

    def _possible(self, points: list[Point]) -> list[Point]:
        """Keys that are possible one by one may not be together."""
        try:
            validate(self._at(points), self._study.attachments)
        except InputError as error:
            if len(points) > 1:
                return [possible for point in points for possible in self._possible([point])]
            log.info(f"A proposed point is left out: {error}")
            return []
        return points

    def _cells_of(
        self, asked: dict[_ConditionSearch, list[Proposal]], layout: CubeLayout
    ) -> dict[_ConditionSearch, list[int | None]]:
        """Return the cell of each proposal, or None for one that cannot run."""
        sweep = self.sweep
        listed = _listed_axes(sweep)
        table = np.empty((sweep.size(listed), sweep.size(sweep.zipped)), int)
        table[sweep.index_along(listed), sweep.index_along(sweep.zipped)] = layout.cell
        places = {hashable(point): place for place, point in enumerate(sweep.points(sweep.zipped))}

        def cell_of(search: _ConditionSearch, proposal: Proposal) -> int | None:
            if tuple(proposal.point.values()) not in self._points:
                return None
            row, template = search.variants[proposal.variant]
            (point,) = fill_templates(sweep.templates[template : template + 1], sweep.intervals, [proposal.point])
            cell = int(table[row, places[hashable(point)]])
            return None if cell == NOWHERE else cell

        return {search: [cell_of(search, each) for each in proposals] for search, proposals in asked.items()}

    def _condition_search(self, variants: Array) -> _ConditionSearch:
        proposer = Proposer(self.sweep.intervals, len(variants), self._seed % _SEEDS)
        for point in self._points.values():
            for variant in range(len(variants)):
                proposer.suggest(point, variant)
        return _ConditionSearch(variants, proposer, self.runs_a_condition - self._tuning.holdout)

    def _make_room(self, runner: RaceRunner, searches: list[_ConditionSearch], proposals: list[Proposal]) -> None:
        if new := [each.point for each in proposals if tuple(each.point.values()) not in self._points]:
            self._add(self._possible(new))
            renumbered = runner.widen(self.sweep)
            for search in searches:
                search.race.cells = renumbered[search.race.cells]

    def _race(self, runner: RaceRunner, asked: dict[_ConditionSearch, list[Proposal]]) -> None:
        cells = self._cells_of(asked, runner.sweep.layout)
        for search in asked:
            search.enter(cells[search])
        races = [search.race for search in asked]
        depth = max(self._first_round, _DEPTH_SHARE * max(race.trials.sum() for race in races))
        ends = [end for end in rounds(self._first_round, runner.trials) if end <= depth]
        run_races(races, runner.shape, ends, self._tuning.alpha, runner.measure)
        outcomes = runner.outcomes()
        for search, proposals in asked.items():
            search.tell(proposals, cells[search], outcomes)

    def run(self, runner: RaceRunner) -> list[ConditionRace]:
        """Search with a runner that has `sweep`. A resumed search gets the same scores, and tries the same points."""
        searches = [self._condition_search(variants) for _, variants in self._conditions]
        sizes = [len(self._points) * len(search.variants) for search in searches]
        while any(sizes):
            asked = {
                search: [search.proposer.ask() for _ in range(size)]
                for search, size in zip(searches, sizes, strict=True)
                if size
            }
            self._make_room(runner, searches, [each for proposals in asked.values() for each in proposals])
            self._race(runner, asked)
            sizes = [search.next_generation(self._first_round) for search in searches]
        fields = [
            ConditionRace(label, search.race) for (label, _), search in zip(self._conditions, searches, strict=True)
        ]
        fields = [each for each in fields if len(each.race.cells)]
        race_all(runner, fields)
        narrow_ties([each.race for each in fields], runner.outcomes(), runner.measure)
        return fields
