"""Tests of the stopping rules and their sequential statistics, on simulated errors.

The rule `mcse` stops a method once the standard error of its mean is under that share of the mean. The rule `settled`
stops it once the comparison with its rivals is decided. A fixed study has no rule. `skewed(share, loss, spread)` draws
a second method that is 5% better on a `share` of the stacks, and `loss` times worse on the rest.

Errors are arrays of methods × simulated studies × trials, in which ∞ is a failed run. `python -m benchmarks stopping`
prints the full tables.
"""

import itertools

import numpy as np
import pytest

from benchmarks import stopping, verdicts
from benchmarks.stopping import StoppedStudies
from drapsweep.pipeline.adaptive.stopping import StoppingMonitor
from drapsweep.pipeline.stats import betting, descriptive, paired
from drapsweep.pipeline.stats.comparison import Comparison, TrialDesign
from drapsweep.pipeline.study.settings import StoppingOptions, StopReason
from drapsweep.pipeline.study.variables import VARIABLES

SETTLED = StoppingOptions(settled=True)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.2])
def test_over_all_sign_patterns_a_sequential_p_value_keeps_its_level(rng, alpha):
    signs = np.array(list(itertools.product([-1, 1], repeat=13)))
    sizes = np.append(rng.lognormal(0, 2, 11), [np.inf, 0.5])
    after_each_trial = [betting.signed_rank_test((signs * sizes)[:, :n]) for n in range(1, 14)]
    wins = np.cumsum([signs < 0, signs > 0], axis=-1)
    for p in (np.min(after_each_trial, axis=0), betting.sign_test(wins).min(axis=-1)):
        assert alpha / 10 < np.mean(p[0] <= alpha) == np.mean(p[1] <= alpha) <= alpha


def test_the_sequential_sign_test_keeps_its_level_at_a_share_other_than_a_half(rng):
    won = rng.random((2000, 300)) < 0.45
    p = betting.sign_test(np.cumsum([won, ~won], axis=-1), 0.45)[0].min(axis=-1)
    assert 0.03 < np.mean(p <= 0.1) <= 0.1


def test_unshared_stacks_and_draws_change_no_p_value(rng):
    differences = rng.normal(-0.4, 1, (50, 100))
    p = betting.signed_rank_test(differences)
    assert np.median(p[0]) < 0.05
    np.testing.assert_allclose(
        betting.signed_rank_test(np.insert(differences, [3, 40, 100], [np.nan, 0, np.nan], axis=1)), p
    )


@pytest.mark.parametrize(("share", "winner"), [(0.66, 0), (0.75, 1)])
def test_the_betting_test_and_wilcoxons_test_find_the_same_side_ahead(rng, share, winner):
    """Two small gains outweigh two losses just where share² > ½, however large the losses are."""
    differences = paired.loss_differences(*verdicts.skewed(share, 1.5, 0.1)(rng, (2, 5, 8000)))
    for p in (
        betting.signed_rank_test(differences),
        np.array([paired.signed_rank_test(differences), paired.signed_rank_test(-differences)]),
    ):
        assert (p[winner] < 0.001).all()
        assert (p[1 - winner] > 0.99).all()


# Generators of two methods' errors, whose differences are not symmetric or whose spreads are unequal.
SKEWED = [
    *(verdicts.skewed(share, 1.5, 0.3) for share in (0.6, 0.65, 0.7, 0.75)),
    *(verdicts.skewed(share, loss, 0) for share, loss in ((0.6, 5), (0.7, 1.5), (0.75, np.inf))),
    verdicts.unequal_spreads(0.3, 1),
]


@pytest.mark.parametrize("draw", SKEWED)
def test_a_stopped_study_seldom_names_a_best_that_a_large_fixed_one_does_not(rng, draw):
    errors = draw(rng, (2, 200, 2000))
    assert stopping.unconfirmed_winners(StoppedStudies.from_errors(errors[..., :200], SETTLED).verdicts, errors) <= 0.12


@pytest.mark.parametrize("draw", [verdicts.skewed(0.65, 1.5, 0.3), verdicts.skewed(0.6, 5, 0.3)])
def test_a_race_seldom_names_a_best_that_a_large_fixed_study_does_not(rng, draw):
    errors = draw(rng, (2, 100, 2000))
    raced = np.hstack([each.verdicts for each in verdicts.run_race_comparisons(errors[..., :64])])
    assert stopping.unconfirmed_winners(raced, errors) <= 0.12


def test_a_skewed_pair_stops_on_the_verdict_of_a_large_fixed_study(rng):
    for share, reason, verdict in ((0.6, StopReason.TRADE_OFF, "trade-off"), (0.88, StopReason.BEST, "best")):
        errors = verdicts.skewed(share, 1.5, 0.1)(rng, (2, 30, 2000))
        stopped = StoppedStudies.from_errors(errors, SETTLED)
        assert (Comparison(errors).verdicts[1] == verdict).all()
        assert np.mean((stopped.reasons[1] == reason) & (stopped.verdicts[1] == verdict)) > 0.9


def test_stopping_never_lowers_the_evidence_that_a_win_needs(rng):
    errors = verdicts.contaminated(rng, (2, 500, 40)) * rng.lognormal(0, 0.15, (2, 500, 1))
    fixed, stopped = (
        Comparison(errors, design).verdicts == "best" for design in (TrialDesign.FIXED, TrialDesign.STOPPED)
    )
    assert stopped.any()
    assert fixed[stopped].all()


def test_a_small_lead_on_every_stack_takes_twelve_trials_and_a_large_one_eight(rng):
    # The second method is 1.05 times worse on every stack of the first study, and 2 times worse in the second study.
    errors = verdicts.lognormal(rng, (1, 1, 50)) * np.array([[1, 1], [1.05, 2]])[..., None]
    stopped = StoppedStudies.from_errors(errors, SETTLED)
    assert stopped.trials.tolist() == [[12, 8], [12, 8]]
    assert stopped.verdicts.tolist() == [["best", "best"], ["", ""]]


@pytest.mark.parametrize("kind", ["contaminated", "Pareto"])
def test_equal_methods_seldom_have_a_best_however_many_interim_analyses_there_are(rng, kind):
    errors = stopping.TAILS[kind](rng, (2, 600, 96))
    assert stopping.false_winners(errors, StoppingOptions(settled=True, margin=0)) <= 0.05
    assert stopping.false_winners_by_hand(errors) > 0.12


def test_intervals_hold_at_every_number_of_trials_together(rng):
    # The standard Cauchy distribution has the median 0, and exceeds 1 with the probability 0.25.
    values = rng.standard_cauchy((400, 120))

    def miss_rates(sequential):
        ever_missed = np.zeros((3, len(values)), bool)
        for n in range(6, 121, 6):
            low, high = descriptive.median_interval(values[:, :n], sequential)
            ever_missed[0] |= (low > 0) | (high < 0)
            low, high = descriptive.wilson_interval((values[:, :n] > 1).sum(axis=1), np.array(n), sequential)
            ever_missed[1] |= (low > 0.25) | (high < 0.25)
            if n <= 60:
                _, low, high = paired.hodges_lehmann(values[:, :n], sequential)
                ever_missed[2] |= (low > 0) | (high < 0)
        return ever_missed.mean(axis=1)

    assert (miss_rates(sequential=True) <= 0.05).all()
    assert (miss_rates(sequential=False) > 0.1).all()


def test_a_clear_loser_is_dropped_while_close_rivals_go_on(rng):
    errors = verdicts.normal(rng, (3, 50, 400)) * np.array([1, 1.1, 2])[:, None, None]
    stopped = StoppedStudies.from_errors(errors, SETTLED)
    assert (stopped.reasons.T == [StopReason.BEST, StopReason.BEATEN, StopReason.BEATEN]).all()
    assert (stopped.verdicts.T == ["best", "", ""]).all()
    assert (stopped.trials[2] == SETTLED.first_round).all()
    assert 15 < np.median(stopped.trials[1]) < 60


def test_equal_methods_stop_within_the_margin_and_unequal_ones_do_not(rng):
    errors = verdicts.normal(rng, (2, 200, 600))
    assert StoppedStudies.from_errors(errors, SETTLED).share(StopReason.WITHIN_MARGIN) > 0.9
    assert (
        StoppedStudies.from_errors(errors * np.array([1, 1.05])[:, None, None], SETTLED).share(StopReason.WITHIN_MARGIN)
        <= 0.05
    )
    zeros = StoppedStudies.from_errors(np.zeros((2, 1, 50)), SETTLED)
    assert zeros.reasons.ravel().tolist() == [StopReason.WITHIN_MARGIN] * 2


def test_far_off_runs_keep_a_typical_winner_from_stopping_as_the_best(rng):
    stopped = StoppedStudies.from_errors(
        verdicts.trade_off(rng, (2, 200, 600)), StoppingOptions(settled=True, first_round=32)
    )
    assert stopped.share(StopReason.TRADE_OFF) > 0.85
    assert (stopped.verdicts[stopped.reasons == StopReason.TRADE_OFF] == "trade-off").all()


def test_a_cell_stops_soon_after_its_standard_error_is_small_enough(rng):
    stopped = StoppedStudies.from_errors(1 + 0.3 * rng.standard_normal((1, 300, 400)), StoppingOptions(mcse=0.03))
    assert (stopped.reasons == StopReason.PRECISE).all()
    assert (descriptive.standard_error(stopped.errors) < 0.03 * descriptive.mean(stopped.errors)).all()
    # The plain formula gives 100 trials. The rule's 1/n term adds about 10%, and the gaps between analyses about 5%.
    assert stopped.trials.mean() == pytest.approx(1.15 * (0.3 / 0.03) ** 2, rel=0.1)


@pytest.mark.parametrize(
    ("value", "trials", "reason"), [(1, 20, StopReason.PRECISE), (0, 50, StopReason.CAP), (np.inf, 50, StopReason.CAP)]
)
def test_identical_runs_do_not_stop_a_cell_at_once(value, trials, reason):
    # Without any spread, the rule is 1/n ≤ 0.051, so n = 20. Zeros and failures have no relative error, and never stop.
    stopped = StoppedStudies.from_errors(np.full((1, 1, 50), float(value)), StoppingOptions(mcse=0.051))
    assert stopped.trials.item() == trials
    assert stopped.reasons.item() == reason


def test_with_both_rules_a_loser_runs_until_it_is_precise(rng):
    errors = verdicts.lognormal(rng, (2, 20, 400)) * np.array([1, 30])[:, None, None]
    both = StoppedStudies.from_errors(errors, StoppingOptions(settled=True, mcse=0.1))
    assert (both.reasons.T == [StopReason.BEST, StopReason.BEATEN]).all()
    assert (both.trials >= StoppedStudies.from_errors(errors, StoppingOptions(mcse=0.1)).trials).all()


def test_no_decision_depends_on_when_runs_finish_or_on_other_conditions(rng):
    errors = verdicts.contaminated(rng, (3, 4, 40)) * rng.lognormal(0, 0.3, (3, 4, 1))
    whole = StoppedStudies.from_errors(errors, SETTLED)
    assert len(np.unique(whole.trials)) > 2
    np.testing.assert_array_equal(StoppedStudies.from_errors(errors[:, 2:3], SETTLED).trials, whole.trials[:, 2:3])
    # Give a monitor the runs of the 3 × 4 = 12 cells, each cell at its own random pace.
    monitor = StoppingMonitor(SETTLED, VARIABLES["phase_error"], 0, np.arange(12).reshape(3, 4), 12, 40)
    finished = np.zeros(12, int)
    while (finished < 40).any():
        finished = np.minimum(finished + rng.integers(12, size=12), 40)
        known = np.where(np.arange(40) < finished[:, None], errors.reshape(12, 40), np.nan)
        monitor.advance(np.where(np.isinf(known), np.nan, known), np.isinf(known), finished)
    np.testing.assert_array_equal(monitor.needed, whole.trials.ravel())
    np.testing.assert_array_equal(monitor.reasons, whole.reasons.ravel())
