import numpy as np
import pytest
from scipy import stats

from drapsweep.pipeline.summary import digits, pairs, statistics


def errors(shape, seed=0):
    """Skewed like real errors, with a part that the methods share on each stack."""
    rng = np.random.default_rng(seed)
    return np.exp(0.25 * rng.standard_normal(shape[1:]) + 0.2 * rng.standard_normal(shape))


def test_they_agree_with_scipy():
    a, b = errors((2, 30))
    a[3] = np.nan
    test = statistics.paired_test(a, b)
    theirs = stats.ttest_rel(a, b, nan_policy="omit")
    assert (test.p, test.low, test.high) == pytest.approx((theirs.pvalue, *theirs.confidence_interval()))
    assert test.win_rate == pytest.approx(np.sum(a < b) / 29)
    assert statistics.standard_error(a) == pytest.approx(stats.sem(a, nan_policy="omit"))
    np.testing.assert_allclose(statistics.quantiles(a, [0.1, 0.5, 1]), np.nanquantile(a, [0.1, 0.5, 1]))
    assert statistics.median_interval(b) == pytest.approx(tuple(stats.quantile_test(b).confidence_interval()))
    for successes in (0, 7, 20):
        expected = stats.binomtest(successes, 20).proportion_ci(method="wilson")
        assert statistics.wilson_interval(np.array(successes), np.array(20)) == pytest.approx(tuple(expected))


def test_holms_correction():
    adjusted = statistics.holm(np.array([0.04, np.nan, 0.01, 0.03, 0.5]), np.array(4))
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.5])


def test_the_intervals_cover_at_their_stated_rate():
    a, b = errors((2, 4000, 32))
    test = statistics.paired_test(1.1 * a, b)
    truth = np.exp((0.25**2 + 0.2**2) / 2)
    intervals = {
        0.1 * truth: (test.low, test.high),
        1: statistics.median_interval(a),
        0.5: statistics.wilson_interval((a < 1).sum(axis=1), np.array(32)),
    }
    for value, (low, high) in intervals.items():
        assert 0.935 < np.mean((low <= value) & (value <= high)) < 0.985
    assert 0.93 < np.mean(np.abs(statistics.mean(a) - truth) < 2.04 * statistics.standard_error(a)) < 0.96


def test_equal_methods_are_rarely_called_different():
    values = errors((6, 2000, 16))
    verdicts = pairs.verdicts(values, np.zeros(values.shape, bool))
    assert np.mean((verdicts != "tied").any(axis=0)) < 0.055
    values[2] *= 0.6
    assert np.mean(pairs.verdicts(values, np.zeros(values.shape, bool))[2] == "best") > 0.95


def test_the_trials_that_would_settle_a_pair_do():
    pilot = statistics.paired_test(*errors((2, 200_000)) * [[1.1], [1]])
    needed = int(statistics.trials_needed(pilot._replace(n=np.array(5)), np.array(1)))
    assert np.mean(statistics.paired_test(*errors((2, 3000, needed), 1) * [[[1.1]], [[1]]]).p < 0.05) == pytest.approx(
        0.8, abs=0.03
    )


def test_neither_failing_nor_easy_stacks_make_a_leader():
    values = np.array([[[1.0, 1.1, 5, 5]], [[1.2, 1.3, np.nan, np.nan]], [[0.1, 0.1, np.nan, np.nan]]])
    failed = np.isnan(values) & (np.arange(3) == 2)[:, None, None]
    assert pairs.leaders(values, failed).tolist() == [0]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.054812, 0.00183, "0.0548 ± 0.0018"),
        (1234.5, 99.7, "1234 ± 100"),
        (-5e-6, 0.0054, "0.0000 ± 0.0054"),
        (5.07e-14, 3.2e-15, "5.07e-14 ± 3.2e-15"),
        (0.25, np.nan, "0.250"),
        (0.001518, 7.5e-5, "0.001518 ± 0.000075"),
        (np.nan, np.nan, "–"),
    ],
)
def test_digits_follow_the_uncertainty(value, error, text):
    assert digits.plus_minus(value, error) == text
