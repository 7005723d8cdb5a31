"""Who is best: the verdicts on contenders that ran on the same stacks. docs/methods/verdicts.md gives the rules."""

import enum
import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from drapsweep.pipeline.stats import descriptive, paired
from drapsweep.pipeline.stats.descriptive import ALPHA
from drapsweep.pipeline.stats.paired import PairedTests
from drapsweep.solver.arrays import Array, Mask, RealArray

BEST = "best"
TIED = "tied"
TRADE_OFF = "trade-off"

FAR_OFF = 3  # times the best median
# Beyond either of these, only the pairs with the first few contenders are tested.
_MOST_PAIRS = 200_000
_MOST_DIFFERENCES = 100_000_000
_DIFFERENCES_AT_ONCE = 1_000_000


class Design(enum.Enum):
    """What decided how many trials each contender has."""

    FIXED = enum.auto()  # the user, beforehand
    STOPPED = enum.auto()  # a stopping rule, from the results
    RACED = enum.auto()  # a race, from the results


def level(contenders: Array | int) -> RealArray:
    """One-sided, at which one of so many is beaten: α for all its rivals together, and α/2 for any one at most."""
    return np.asarray(ALPHA / np.maximum(contenders - 1, 2))


def fewest_trials(contenders: int) -> int:
    """With fewer, even losing on every stack does not put one of so many out."""
    return math.ceil(-math.log2(level(contenders)))


def _room_for_pairs(trials: int) -> int:
    return min(_MOST_PAIRS, _MOST_DIFFERENCES // trials)


def fields_at_once(contenders: int, trials: int) -> int:
    """So many can share a comparison, and each still get the verdicts that it would get alone."""
    return max(1, _room_for_pairs(trials) // max(1, math.comb(contenders, 2)))


@dataclass(frozen=True, eq=False)
class Comparison:
    """Contenders × fields × trials: methods in each condition, say. Contenders meet only within a field.

    `outcomes` are losses, +∞ for a run that failed and NaN for one that was not tried. `incomplete` marks the fields
    in which some finished runs have no value. Those get no verdicts, since the missing values might change them.
    """

    outcomes: RealArray
    design: Design = Design.FIXED
    incomplete: Mask | np.bool_ = np.False_

    @cached_property
    def tried(self) -> Array:
        return descriptive.count(self.outcomes)

    @cached_property
    def always_failed(self) -> Mask:
        """The contenders that were tried, and failed in every run."""
        return np.asarray((self.tried > 0) & ~np.isfinite(self.outcomes).any(axis=2))

    @cached_property
    def entrants(self) -> Array:
        """How many contenders each field has."""
        return np.asarray(np.count_nonzero(self.tried, axis=0))

    @cached_property
    def fields(self) -> Array:
        return np.arange(self.outcomes.shape[1])

    @cached_property
    def medians(self) -> RealArray:
        return descriptive.median(self.outcomes)

    @cached_property
    def limit(self) -> RealArray:
        """In each field, the loss beyond which a run is far off. Losses of both signs have no ratio, and no limit."""
        established = 2 * self.tried >= self.tried.max(axis=0)  # a few easy stacks set no standard
        best = np.fmin.reduce(np.where(established, self.medians, np.nan), axis=0)
        finished = np.isfinite(self.outcomes)
        signed = (self.outcomes < 0).any(axis=(0, 2)) & (finished & (self.outcomes > 0)).any(axis=(0, 2))
        return np.where(signed, np.inf, np.maximum(best * FAR_OFF, best / FAR_OFF))

    @cached_property
    def far_off(self) -> Mask:
        return np.asarray(np.isposinf(self.outcomes) | (self.outcomes > self.limit[:, None]))

    @cached_property
    def behind(self) -> RealArray:
        """Each contender's mean loss, in which a run that is far off counts as the limit.

        It is relative to the contender with most runs, on shared trials, so that easy stacks help nobody.
        """
        worst = np.fmax.reduce(np.where(np.isfinite(self.outcomes), self.outcomes, np.nan), axis=(0, 2))
        cap = np.nan_to_num(np.where(np.isfinite(self.limit), self.limit, worst))
        capped = np.minimum(self.outcomes, cap[:, None])
        reference = capped[self.tried.argmax(axis=0), self.fields]
        return np.asarray(np.nan_to_num(descriptive.mean(capped - reference), nan=np.inf))

    @cached_property
    def order(self) -> Array:
        """Each field's contenders, by how far they are behind."""
        far_share = descriptive.ratio(self.far_off.sum(axis=2), self.tried)
        dropped = (self.design is Design.RACED) & (self.tried < self.tried.max(axis=0))
        return np.asarray(np.lexsort((self.medians, far_share, self.behind, dropped), axis=0))  # the last key first

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The two contenders of each pair that is tested, as pairs × fields."""
        contenders, fields, trials = self.outcomes.shape
        room = _room_for_pairs(trials) // fields
        if math.comb(contenders, 2) <= room:
            a, b = (np.repeat(side[:, None], fields, axis=1) for side in np.triu_indices(contenders, 1))
            return a, b
        first, second = np.triu_indices(max(1, room // contenders), 1, contenders)
        return self.order[first], self.order[second]

    def in_parts(self) -> list[tuple[Array, Array, Array]]:
        """The pairs as lists of a, b and the field, in parts whose differences fit in memory."""
        a, b = self.pairs
        columns = np.array([a, b, np.broadcast_to(self.fields, a.shape)]).reshape(3, -1)
        parts = np.array_split(columns, 1 + a.size * self.outcomes.shape[2] // _DIFFERENCES_AT_ONCE, axis=1)
        return [(one, other, field) for one, other, field in parts]

    def test_pairs(self, a: Array, b: Array, fields: Array) -> PairedTests:
        sides = self.outcomes[a, fields], self.outcomes[b, fields], self.far_off[a, fields], self.far_off[b, fields]
        return paired.paired_tests(*sides, sequential=self.design is not Design.FIXED)

    @cached_property
    def paired_tests(self) -> PairedTests:
        """Of the `pairs`, as 2 × pairs × fields."""
        parts = [self.test_pairs(*part) for part in self.in_parts()]
        shape = (2, *self.pairs[0].shape)
        return PairedTests(*(np.hstack(columns).reshape(shape) for columns in zip(*parts, strict=True)))

    @cached_property
    def too_early(self) -> Mask:
        """The sides of each pair that cannot win yet, because more stacks may put the rival ahead on some count.

        This applies only to a stopped study or a race, where the results decide how many stacks there are.
        """
        if self.design is Design.FIXED:
            return np.zeros(self.paired_tests.p.shape, bool)
        parts = [
            paired.objection_may_come(self.outcomes[a, field], self.outcomes[b, field], self.limit[field])
            for a, b, field in self.in_parts()
        ]
        return np.hstack(parts).reshape(self.paired_tests.p.shape)

    def of_sides(self, values: Array) -> Array:
        """Values of the contenders, for each of the sides of the pairs."""
        return np.asarray(values[np.array(self.pairs), self.fields])

    def in_any(self, sides: Mask) -> Mask:
        """The contenders that are one of those sides."""
        return self._of_each(np.add, 0.0, sides) > 0

    def _of_each(self, combine: np.ufunc, start: float, values: Array) -> RealArray:
        """Values of the sides of the pairs, combined for each contender."""
        found = np.full(self.tried.shape, start)
        combine.at(found, (np.array(self.pairs), self.fields), values)
        return found

    @cached_property
    def _p_wins(self) -> RealArray:
        return np.where(self.paired_tests.opposed | self.too_early, 1, self.paired_tests.p)

    @cached_property
    def _won(self) -> Mask:
        """The sides that would win if their pair were the only one."""
        return np.asarray(self._p_wins <= level(2))

    def _outrun(self) -> Mask:
        """Those that a rival beats, at a level that rises as contenders go out."""
        p = self._of_each(np.minimum, 1.0, self._p_wins[::-1])
        by_p = np.argsort(p, axis=0)
        left = self.entrants - np.arange(len(p))[:, None]
        out = np.logical_and.accumulate(np.take_along_axis(p, by_p, axis=0) <= level(left), axis=0)
        return np.take_along_axis(out, np.argsort(by_p, axis=0), axis=0)

    def _outclassed(self) -> Mask:
        """Those that a champion beats: one that beats every rival, which needs no correction, or a race's winner."""
        champion = self._of_each(np.add, 0.0, self._won) == self.entrants - 1
        if self.design is Design.RACED:
            champion[self.order[0], self.fields] = True
        by_champion = self._won & self.of_sides(champion)
        return self.in_any(by_champion[::-1])

    def _reinstated(self, left: Mask) -> Mask:
        """Those that are clearly ahead of one who is left, on some count, and that only the beaten have beaten.

        Along a chain, each may beat the next on typical error and be only a little less reliable, while its two ends
        are a trade-off.
        """
        ahead = self.in_any((self.paired_tests.p <= level(2)) & self.of_sides(left)[::-1])
        won = self._won & self.of_sides(left | ahead)
        return np.asarray(ahead & ~self.in_any(won[::-1]))

    @cached_property
    def _beaten(self) -> Mask:
        out = self._outrun() | self._outclassed()
        return np.asarray(out & ~self._reinstated(~out))

    @cached_property
    def _in_a_circle(self) -> Mask:
        """The fields in which each is beaten by another, as rank tests allow."""
        return np.asarray((self._beaten | self.always_failed | (self.tried == 0)).all(axis=0))

    @cached_property
    def unbeaten(self) -> Mask:
        """The contenders that the tests do not rule out."""
        return np.asarray((self.tried > 0) & (~self._beaten | self._in_a_circle))

    @cached_property
    def may_be_best(self) -> Mask:
        """A 95% confidence set for the best. One that failed in every run is left out, however few those were."""
        return np.asarray(self.unbeaten & ~self.always_failed)

    @cached_property
    def trade_offs(self) -> Mask:
        """The sides of the pairs that would put an unbeaten rival out, were it not ahead on another count."""
        both_unbeaten = self.of_sides(self.unbeaten).all(axis=0)
        return np.asarray(
            both_unbeaten & self.paired_tests.opposed & (self.paired_tests.p <= level(self.unbeaten.sum(axis=0)))
        )

    @cached_property
    def wins_of_the_best(self) -> Mask:
        """The sides of the pairs that are won by one whose verdict is that it is the best."""
        return np.asarray(self._won & self.of_sides(self.verdicts == BEST))

    @cached_property
    def ranks(self) -> Array:
        """Each contender's place from 0, in `order` but with those that may be the best first."""
        places = np.argsort(self.order, axis=0)
        places[~self.may_be_best] += len(self.order)
        return np.argsort(np.argsort(places, axis=0), axis=0)

    @cached_property
    def leaders(self) -> Array:
        """The one to take in each field, where one must be taken. Only its verdict says whether it is the best."""
        return np.asarray(self.ranks.argmin(axis=0))

    @cached_property
    def verdicts(self) -> Array:
        """Each contender's verdict. It is blank for the beaten, and where the runs allow no verdict."""
        trades = self.trade_offs | self.trade_offs[::-1]
        words = np.where(self.in_any(trades) | self._in_a_circle, TRADE_OFF, TIED)
        words = np.where(self.may_be_best.sum(axis=0) == 1, BEST, words)
        # A rival that failed in too few runs to be beaten does not make the other one the best.
        compared = self.entrants - (self.unbeaten & self.always_failed).sum(axis=0)
        judged = (compared > 1) & (self.tried.max(axis=0) > 1) & ~self.incomplete
        return np.where(self.may_be_best & judged, words, "")
