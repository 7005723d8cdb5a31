"""The verdicts on which of several contenders is best, from paired tests on the image stacks that they share.

docs/methods/verdicts.md gives the rules. This module uses these terms:

- A *contender* is one of the things that are compared, usually a method.
- A *scenario* is a situation in which contenders are compared, such as one noise level. Each is judged separately.
- A *loss* is the result of one run. Lower is better.
- A run is *far off* if it failed, or is over `FAR_OFF_FACTOR` times worse than the best median in its scenario.
- *Typical error* is what Wilcoxon's signed-rank test compares. The module `paired` defines it.
- A *side* is one contender of a pair. An array "by side" has the shape 2 × pairs × scenarios, and reversing its first
  axis, with `[::-1]`, gives each side its rival's value.
- A side can be ahead on three *criteria*: typical error, reliability (fewer runs far off), and stacks won. It *beats*
  its rival if it is significantly ahead on one of the first two, and the rival is ahead on none of the three.
"""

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

FAR_OFF_FACTOR = 3
# If testing every pair would exceed either limit, only the pairs that include one of the leading contenders are tested.
_MAX_PAIRS = 200_000
_MAX_DIFFERENCES = 100_000_000
_DIFFERENCES_AT_ONCE = 1_000_000  # about how many differences are held in memory at a time


class TrialDesign(enum.Enum):
    """The way in which each contender's number of trials was decided, which the tests must allow for."""

    FIXED = enum.auto()  # the user chose it beforehand
    STOPPED = enum.auto()  # a stopping rule chose it from the results
    RACED = enum.auto()  # a race, which drops the contenders that fall behind, chose it from the results


def significance_level(contenders: Array | int) -> RealArray:
    """Return the one-sided significance level at which one of this many contenders counts as beaten.

    With m contenders and α = 0.05, the level is α / (m − 1), by Bonferroni's correction for m − 1 rivals. It is never
    above α / 2.
    """
    return np.asarray(ALPHA / np.maximum(contenders - 1, 2))


def min_trials_to_eliminate(contenders: int) -> int:
    """Return the fewest trials with which a fixed study can rule out one of this many contenders.

    Losing on all of n stacks has the p-value 2⁻ⁿ, which must not exceed the `significance_level`. The exception is a
    contender that beats every rival: it needs no correction, and so only six trials.
    """
    return math.ceil(-math.log2(significance_level(contenders)))


def _max_pair_count(trials: int) -> int:
    """Return the most pairs that one comparison tests, in all its scenarios together."""
    return min(_MAX_PAIRS, _MAX_DIFFERENCES // trials)


def scenarios_per_comparison(contenders: int, trials: int) -> int:
    """Return how many scenarios can share a `Comparison`, and each still get the verdicts that it would get alone."""
    return max(1, _max_pair_count(trials) // max(1, math.comb(contenders, 2)))


@dataclass(frozen=True, eq=False)
class Comparison:
    """The paired tests and the verdicts for some contenders, in each of several scenarios.

    Arrays with a value for each contender have the shape contenders × scenarios.

    Attributes:
        outcomes: the losses, as contenders × scenarios × trials. A run that failed is +∞, and one not tried is NaN.
        design: how the numbers of trials were decided.
        incomplete: marks the scenarios that get no verdicts, because some of their finished runs have no value.
        censored: whether each loss is the cost of reaching a target, and so is also +∞ for a run that never reached it.
            Only the runs at +∞ are then far off, so that no run that reached the target counts as equal to them.
    """

    outcomes: RealArray
    design: TrialDesign = TrialDesign.FIXED
    incomplete: Mask | np.bool_ = np.False_
    censored: bool = False

    @cached_property
    def trial_counts(self) -> Array:
        """The number of trials that each contender has tried, including those in which it failed."""
        return descriptive.count(self.outcomes)

    @cached_property
    def always_failed(self) -> Mask:
        """A mask of the contenders that were tried, and failed in every run."""
        return np.asarray((self.trial_counts > 0) & ~np.isfinite(self.outcomes).any(axis=2))

    @cached_property
    def contender_counts(self) -> Array:
        """The number of contenders that were tried in each scenario."""
        return np.asarray(np.count_nonzero(self.trial_counts, axis=0))

    @cached_property
    def scenario_indices(self) -> Array:
        """The indices of the scenarios, for use in advanced indexing."""
        return np.arange(self.outcomes.shape[1])

    @cached_property
    def medians(self) -> RealArray:
        """Each contender's median loss, in which a failed run counts as +∞."""
        return descriptive.median(self.outcomes)

    @cached_property
    def far_off_limit(self) -> RealArray:
        """The loss beyond which a run is far off, for each scenario.

        It is +∞ if `censored`, and in a scenario with losses of both signs, whose ratios mean nothing.
        """
        # A contender with under half of the most trials may have met only easy stacks, so it cannot set the limit.
        has_enough_trials = 2 * self.trial_counts >= self.trial_counts.max(axis=0)
        best = np.fmin.reduce(np.where(has_enough_trials, self.medians, np.nan), axis=0)
        finished = np.isfinite(self.outcomes)
        has_both_signs = (self.outcomes < 0).any(axis=(0, 2)) & (finished & (self.outcomes > 0)).any(axis=(0, 2))
        # Losses are negative if higher values of the metric are better. The limit is then a third of the best median.
        return np.where(
            has_both_signs | self.censored, np.inf, np.maximum(best * FAR_OFF_FACTOR, best / FAR_OFF_FACTOR)
        )

    @cached_property
    def far_off(self) -> Mask:
        """A mask of the runs that failed or are beyond the `far_off_limit`, in the shape of `outcomes`."""
        return np.asarray(np.isposinf(self.outcomes) | (self.outcomes > self.far_off_limit[:, None]))

    @cached_property
    def mean_excess_loss(self) -> RealArray:
        """Each contender's mean loss minus that of the contender with the most trials.

        The mean is over the trials that the two share, so that no contender gains from having met easier stacks. It is
        +∞ if they share none. A run that is far off counts as the `far_off_limit`, or as the scenario's worst finite
        loss if there is no limit. If `censored`, it counts as `FAR_OFF_FACTOR` times that loss.
        """
        worst = np.fmax.reduce(np.where(np.isfinite(self.outcomes), self.outcomes, np.nan), axis=(0, 2))
        if self.censored:
            worst = FAR_OFF_FACTOR * worst
        cap = np.nan_to_num(np.where(np.isfinite(self.far_off_limit), self.far_off_limit, worst))
        capped = np.minimum(self.outcomes, cap[:, None])
        reference = capped[self.trial_counts.argmax(axis=0), self.scenario_indices]
        return np.asarray(np.nan_to_num(descriptive.mean(capped - reference), nan=np.inf))

    @cached_property
    def order(self) -> Array:
        """The contenders' indices in each scenario, sorted by `mean_excess_loss` from best to worst.

        Ties are broken by the share of runs that are far off, and then by the median. In a race, a contender with fewer
        than the most trials counts as dropped, and comes after all those with the most.
        """
        far_share = descriptive.ratio(self.far_off.sum(axis=2), self.trial_counts)
        dropped = (self.design is TrialDesign.RACED) & (self.trial_counts < self.trial_counts.max(axis=0))
        # np.lexsort sorts by its last key first.
        return np.asarray(np.lexsort((self.medians, far_share, self.mean_excess_loss, dropped), axis=0))

    @cached_property
    def pairs(self) -> tuple[Array, Array]:
        """The indices a and b of the two contenders in each tested pair, as two arrays of pairs × scenarios.

        If there are too many pairs, only those that include one of the first few contenders in `order` are tested.
        """
        contenders, scenarios, trials = self.outcomes.shape
        max_pairs = _max_pair_count(trials) // scenarios
        if math.comb(contenders, 2) <= max_pairs:
            a, b = (np.repeat(side[:, None], scenarios, axis=1) for side in np.triu_indices(contenders, 1))
            return a, b
        # Pair each of the first `max_pairs // contenders` contenders in `order` with all those that come after it.
        first, second = np.triu_indices(max(1, max_pairs // contenders), 1, contenders)
        return self.order[first], self.order[second]

    def split_pairs(self) -> list[tuple[Array, Array, Array]]:
        """Split the pairs into parts whose differences fit in memory. A part is three flat arrays: a, b, scenario."""
        a, b = self.pairs
        columns = np.array([a, b, np.broadcast_to(self.scenario_indices, a.shape)]).reshape(3, -1)
        parts = np.array_split(columns, 1 + a.size * self.outcomes.shape[2] // _DIFFERENCES_AT_ONCE, axis=1)
        return [(one, other, scenario) for one, other, scenario in parts]

    def test_pairs(self, a: Array, b: Array, scenarios: Array) -> PairedTests:
        """Run the paired tests of contender `a[i]` against contender `b[i]` in `scenarios[i]`, for each i."""
        sides = (
            self.outcomes[a, scenarios],
            self.outcomes[b, scenarios],
            self.far_off[a, scenarios],
            self.far_off[b, scenarios],
        )
        return paired.paired_tests(*sides, sequential=self.design is not TrialDesign.FIXED)

    @cached_property
    def paired_tests(self) -> PairedTests:
        """The test results for all the `pairs`. Each of its arrays is by side, as 2 × pairs × scenarios."""
        parts = [self.test_pairs(*part) for part in self.split_pairs()]
        shape = (2, *self.pairs[0].shape)
        return PairedTests(*(np.hstack(columns).reshape(shape) for columns in zip(*parts, strict=True)))

    @cached_property
    def too_early_to_win(self) -> Mask:
        """A mask of the sides that cannot win yet, because more stacks may put the rival ahead on some criterion.

        This applies only to a stopped study or a race, where the results decide how many stacks there are.
        """
        if self.design is TrialDesign.FIXED:
            return np.zeros(self.paired_tests.p.shape, bool)
        parts = [
            paired.objection_may_come(
                self.outcomes[a, scenario], self.outcomes[b, scenario], self.far_off_limit[scenario]
            )
            for a, b, scenario in self.split_pairs()
        ]
        return np.hstack(parts).reshape(self.paired_tests.p.shape)

    def gather_by_side(self, values: Array) -> Array:
        """Return the value of each side's contender, from an array of contenders × scenarios."""
        return np.asarray(values[np.array(self.pairs), self.scenario_indices])

    def any_by_contender(self, sides: Mask) -> Mask:
        """Return a mask of the contenders that are a marked side in at least one pair."""
        return self._reduce_by_contender(np.add, 0.0, sides) > 0

    def _reduce_by_contender(self, combine: np.ufunc, start: float, values: Array) -> RealArray:
        """Reduce values by side to one value for each contender, with the ufunc `combine` and the initial `start`."""
        result = np.full(self.trial_counts.shape, start)
        combine.at(result, (np.array(self.pairs), self.scenario_indices), values)
        return result

    @cached_property
    def _win_p_values(self) -> RealArray:
        """The p-value that each side beats its rival.

        It is 1 if the rival is ahead on some criterion, or if it is `too_early_to_win`.
        """
        return np.where(self.paired_tests.opposed | self.too_early_to_win, 1, self.paired_tests.p)

    @cached_property
    def _uncorrected_wins(self) -> Mask:
        """A mask of the sides that beat their rival, without any correction for multiple comparisons."""
        return np.asarray(self._win_p_values <= significance_level(2))

    def _find_beaten_by_step_down(self) -> Mask:
        """Return a mask of the contenders that are beaten in a step-down test of multiple comparisons with the best.

        Each contender gets the smallest p-value of any rival's win over it. Contenders are eliminated from the smallest
        p-value upwards, until a p-value exceeds the `significance_level` for the number of contenders that remain.
        """
        p = self._reduce_by_contender(np.minimum, 1.0, self._win_p_values[::-1])
        by_p = np.argsort(p, axis=0)
        remaining = self.contender_counts - np.arange(len(p))[:, None]
        eliminated = np.logical_and.accumulate(
            np.take_along_axis(p, by_p, axis=0) <= significance_level(remaining), axis=0
        )
        return np.take_along_axis(eliminated, np.argsort(by_p, axis=0), axis=0)

    def _find_beaten_by_champion(self) -> Mask:
        """Return a mask of the contenders that a champion beats, without correction for multiple comparisons.

        A contender that beats every rival is a champion. In a race, so is the first contender in `order`.
        """
        champion = self._reduce_by_contender(np.add, 0.0, self._uncorrected_wins) == self.contender_counts - 1
        if self.design is TrialDesign.RACED:
            champion[self.order[0], self.scenario_indices] = True
        by_champion = self._uncorrected_wins & self.gather_by_side(champion)
        return self.any_by_contender(by_champion[::-1])

    def _find_reinstated(self, remaining: Mask) -> Mask:
        """Return a mask of the contenders that must stay in, even if the tests have eliminated them.

        Such a contender is significantly ahead of a `remaining` contender on typical error or on reliability. It must
        not be beaten by a remaining contender, nor by another that is ahead in the same way.

        Suppose that a beats b and b beats c on typical error, each with a loss of reliability too small to detect,
        while c is clearly more reliable than a. Without this rule, a would be called the best, although a and c are a
        trade-off.
        """
        ahead = self.any_by_contender(
            (self.paired_tests.p <= significance_level(2)) & self.gather_by_side(remaining)[::-1]
        )
        won = self._uncorrected_wins & self.gather_by_side(remaining | ahead)
        return np.asarray(ahead & ~self.any_by_contender(won[::-1]))

    @cached_property
    def _beaten(self) -> Mask:
        eliminated = self._find_beaten_by_step_down() | self._find_beaten_by_champion()
        return np.asarray(eliminated & ~self._find_reinstated(~eliminated))

    @cached_property
    def _is_cyclic(self) -> Mask:
        """A mask of the scenarios in which every contender is beaten by another, or failed in every run.

        Rank tests are not transitive, so a can beat b, and b beat c, while c beats a.
        """
        return np.asarray((self._beaten | self.always_failed | (self.trial_counts == 0)).all(axis=0))

    @cached_property
    def unbeaten(self) -> Mask:
        """A mask of the contenders that the tests do not rule out. If they would rule out all, they rule out none."""
        return np.asarray((self.trial_counts > 0) & (~self._beaten | self._is_cyclic))

    @cached_property
    def may_be_best(self) -> Mask:
        """A mask of the contenders in a 95% confidence set for the best.

        A contender that failed in every run is left out, however few runs it had.
        """
        return np.asarray(self.unbeaten & ~self.always_failed)

    def never_beaten(self, scenarios: Array | list[int]) -> Array:
        """Return the indices of the contenders that may be the best in each one of these scenarios."""
        return np.flatnonzero(self.may_be_best[:, scenarios].all(axis=1))

    @cached_property
    def trade_offs(self) -> Mask:
        """A mask of the unbeaten sides that are significantly ahead of an unbeaten rival, yet behind on a criterion."""
        both_unbeaten = self.gather_by_side(self.unbeaten).all(axis=0)
        return np.asarray(
            both_unbeaten
            & self.paired_tests.opposed
            & (self.paired_tests.p <= significance_level(self.unbeaten.sum(axis=0)))
        )

    @cached_property
    def wins_of_the_best(self) -> Mask:
        """A mask of the sides that beat their rival and have the verdict "best"."""
        return np.asarray(self._uncorrected_wins & self.gather_by_side(self.verdicts == BEST))

    @cached_property
    def ranks(self) -> Array:
        """Each contender's rank, from 0. Ranks follow `order`, but the contenders that may be the best come first."""
        positions = np.argsort(self.order, axis=0)
        positions[~self.may_be_best] += len(self.order)
        return np.argsort(np.argsort(positions, axis=0), axis=0)

    @cached_property
    def leaders(self) -> Array:
        """The index of the contender to choose in each scenario, where one must be chosen.

        The leader is not necessarily shown to be the best. Only its verdict says that.
        """
        return np.asarray(self.ranks.argmin(axis=0))

    @cached_property
    def verdicts(self) -> Array:
        """Each contender's verdict: "best", "tied" or "trade-off".

        The verdict is "" for a contender that cannot be the best, and in a scenario whose runs allow no verdict.
        """
        trades = self.trade_offs | self.trade_offs[::-1]
        verdicts = np.where(self.any_by_contender(trades) | self._is_cyclic, TRADE_OFF, TIED)
        verdicts = np.where(self.may_be_best.sum(axis=0) == 1, BEST, verdicts)
        # A rival that failed in too few runs to be beaten does not make the other one the best.
        compared = self.contender_counts - (self.unbeaten & self.always_failed).sum(axis=0)
        has_verdicts = (compared > 1) & (self.trial_counts.max(axis=0) > 1) & ~self.incomplete
        return np.where(self.may_be_best & has_verdicts, verdicts, "")
