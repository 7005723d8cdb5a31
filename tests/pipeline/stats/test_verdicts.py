"""Tests of the verdicts on simulated errors.

A method's verdict is "best", "tied", "trade-off", or "" if it is out of contention. Methods are compared on their
typical error, and on their reliability, which is how seldom a run is far off: failed, or over 3 times the best median.
The leader is the method to take where one must be taken. A race drops methods as they fall behind.

Errors are arrays of methods × simulated studies × trials, in which ∞ is a failed run and NaN is one that was not tried.
`python -m benchmarks verdicts` runs the whole grid of cases, with other seeds.
"""

import numpy as np
import pytest

from benchmarks import verdicts as simulated
from drapsweep.pipeline.analysis.pairs import build_pair_table
from drapsweep.pipeline.stats import comparison as rules
from drapsweep.pipeline.stats.comparison import Comparison


def sampling_margin(share, studies):
    """Return two standard errors of a share that is estimated from this many simulated studies."""
    return 2 * np.sqrt(share * (1 - share) / studies)


@pytest.mark.parametrize("kind", simulated.KINDS)
@pytest.mark.parametrize("shape", [(2, 2000, 8), (2, 1000, 200), (4, 500, 32), (12, 300, 8), (12, 60, 200)])
def test_equal_methods_rarely_have_a_best(rng, kind, shape):
    false_best, kept = simulated.null_rates(simulated.KINDS[kind](rng, shape))
    assert false_best <= 0.05 + sampling_margin(0.05, shape[1])
    assert kept >= 0.95 - sampling_margin(0.05, shape[0] * shape[1])


@pytest.mark.parametrize("trials", [8, 40])
@pytest.mark.parametrize("draw", [*map(simulated.unequal, simulated.KINDS.values()), simulated.trade_off])
def test_the_interval_covers_the_true_typical_difference(rng, draw, trials):
    assert simulated.coverage(rng, draw, 3000, trials, stacks=200_000)[0] >= 0.93


@pytest.mark.parametrize("shape", [(2, 4000, 8), (2, 1000, 200), (12, 400, 16)])
def test_the_verdict_has_nearly_the_power_of_a_t_test_on_normal_errors(rng, shape):
    by_verdict, _, by_t_test = simulated.powers(simulated.add_lead(simulated.normal(rng, shape), 0.95))
    assert by_verdict >= 0.9 * by_t_test > 0.5


@pytest.mark.parametrize("methods", [2, 6])
def test_a_race_of_equal_methods_rarely_has_a_best(rng, methods):
    false_best, kept = simulated.race_null_rates(simulated.normal(rng, (methods, 120, 32)))
    assert false_best <= 0.05
    assert kept >= 0.93


@pytest.mark.parametrize("share", [0.14, 0.4])
@pytest.mark.parametrize("far_off_factor", [20, np.inf])
def test_better_as_a_rule_but_less_reliable_is_a_trade_off(rng, share, far_off_factor):
    errors = simulated.normal(rng, (3, 20, 400)) * np.array([0.7, 1, 1.5])[:, None, None]
    errors[0][rng.random(errors[0].shape) < share] *= far_off_factor
    assert Comparison(errors).verdicts.T.tolist() == [["trade-off", "trade-off", ""]] * 20


def test_small_steps_in_reliability_add_up_to_a_trade_off(rng):
    errors = simulated.normal(rng, (5, 1, 200)) * np.linspace(0.6, 1, 5)[:, None, None]
    for method, far_off_runs in enumerate((12, 9, 6, 3, 0)):
        errors[method, :, :far_off_runs] = 20
    verdicts = Comparison(errors).verdicts.ravel().tolist()
    assert verdicts[0] == "trade-off"
    assert verdicts.count("trade-off") == 2


def test_a_method_that_mostly_fails_is_beaten(rng):
    errors = simulated.normal(rng, (2, 20, 100)) * np.array([0.7, 1])[:, None, None]
    errors[0, :, :70] = np.inf
    assert Comparison(errors).verdicts.T.tolist() == [["", "best"]] * 20


def test_reliability_alone_decides_between_equals(rng):
    errors = np.repeat(simulated.normal(rng, (1, 1, 200)), 2, axis=0) + 1e-3 * rng.standard_normal((2, 1, 200))
    errors[0, :, :10] = 5
    assert Comparison(errors).verdicts.ravel().tolist() == ["", "best"]


def test_failing_on_the_hard_stacks_never_helps(rng):
    errors = simulated.lognormal(rng, (2, 1000, 30))
    before = Comparison(errors).verdicts[0] == "best"
    errors[0][errors[0] >= np.sort(errors[0])[:, [-3]]] = np.inf  # method 0 now fails on its 3 worst stacks
    assert np.mean(Comparison(errors).verdicts[0] == "best") < np.mean(before)


@pytest.mark.parametrize("design", rules.TrialDesign)
@pytest.mark.parametrize("kind", simulated.KINDS)
def test_the_verdicts_and_the_pairs_agree(rng, kind, design):
    errors = simulated.KINDS[kind](rng, (6, 400, 24)) * rng.lognormal(0, 0.15, (6, 400, 1))
    comparison = Comparison(errors, design)
    pairs = build_pair_table(comparison, np.where(np.isinf(errors), np.nan, errors), 1)
    better = pairs.columns["better"]
    a, b = (comparison.verdicts[side, pairs.scenario] for side in (pairs.a, pairs.b))
    assert {"a", "b", "open"} <= set(better)
    assert not np.isin(better[(a != "") & (b != "")], ["a", "b"]).any()
    assert "b" not in better[a == "best"]
    assert "a" not in better[b == "best"]
    assert (comparison.verdicts[comparison.leaders, comparison.scenario_indices] != "").all()


def test_a_clear_loser_among_twelve_is_out_after_eight_trials(rng):
    errors = simulated.normal(rng, (12, 50, 8))
    errors[5] *= 20
    assert not Comparison(errors).unbeaten[5].any()
    assert rules.min_trials_to_eliminate(12) == 8  # 2⁻⁸ ≤ 0.05 / 11 rivals < 2⁻⁷
    assert Comparison(errors[..., :7]).unbeaten[5].all()


def test_trying_only_the_easy_stacks_does_not_make_a_method_the_leader():
    # Method 1 has the lowest mean, but is worse than method 0 on both stacks that it tried.
    errors = np.array([[[1.0, 1.1, 2, 2]], [[1.2, 1.3, np.nan, np.nan]], [[0.9, 0.9, np.inf, np.inf]]])
    assert Comparison(errors).leaders.tolist() == [0]


def test_testing_only_some_pairs_of_a_large_comparison_gives_the_same_verdicts(rng, monkeypatch):
    errors = simulated.normal(rng, (30, 2, 40)) + np.linspace(1, 0, 30)[:, None, None] ** 0.3
    whole = Comparison(errors).verdicts
    monkeypatch.setattr(rules, "_MAX_PAIRS", 130)  # this allows only the pairs that include one of the first two
    assert len(Comparison(errors).pairs[0]) == 29 + 28
    np.testing.assert_array_equal(Comparison(errors).verdicts, whole)
    assert whole[-1].tolist() == ["best", "best"]


def test_far_off_is_a_ratio_in_either_direction():
    values = np.array([[[1.0, 1.0, 1.0, 2.9, 3.1, 0.3, 0.4]]])
    assert np.flatnonzero(Comparison(values).far_off).tolist() == [4]  # 3.1 is over 3 times the median of 1
    assert np.flatnonzero(Comparison(-values).far_off).tolist() == [5]  # if higher is better, 0.3 is under a third
    assert not Comparison(values - 0.9).far_off.any()  # values of both signs have no meaningful ratio


@pytest.mark.parametrize("design", rules.TrialDesign)
@pytest.mark.parametrize("trials", [2, 3, 6, 12])
def test_a_method_that_always_fails_is_never_a_candidate(rng, design, trials):
    errors = simulated.normal(rng, (4, 20, trials))
    errors[1] = np.inf
    comparison = Comparison(errors, design)
    assert (comparison.verdicts[1] == "").all()
    assert (comparison.ranks[1] >= comparison.may_be_best.sum(axis=0)).all()
    assert (comparison.verdicts != "").any(axis=0).all()


def test_a_few_failures_of_its_only_rival_do_not_make_a_method_the_best():
    errors = np.array([[[1.0] * 6], [[np.inf] * 6]])
    # Winning all of n stacks has the p-value 2⁻ⁿ, which is below 0.025 from n = 6 on.
    assert Comparison(errors[..., :3]).verdicts.ravel().tolist() == ["", ""]
    assert Comparison(errors).verdicts.ravel().tolist() == ["best", ""]
