"""Tests of descriptive statistics, paired tests, and the formatting of numbers with their uncertainties."""

import numpy as np
import pytest
from scipy import stats

from drapsweep.pipeline import number_format
from drapsweep.pipeline.stats import descriptive, paired


def draw_errors(shape, seed=0):
    """Return lognormal errors, skewed like real ones. The methods, along the first axis, share a part on each stack."""
    rng = np.random.default_rng(seed)
    return np.exp(0.25 * rng.standard_normal(shape[1:]) + 0.2 * rng.standard_normal(shape))


def run_paired_tests(a, b):
    """Return the paired tests of a against b, where an error over 3 counts as far off."""
    return paired.paired_tests(a, b, a > 3, b > 3)


def test_intervals_and_tests_agree_with_scipy():
    a, b = draw_errors((2, 30))
    a[3] = np.nan
    t_test = stats.ttest_rel(a, b, nan_policy="omit")
    assert descriptive.mean_interval(a - b) == pytest.approx(tuple(t_test.confidence_interval()))
    assert descriptive.standard_error(a) == pytest.approx(stats.sem(a, nan_policy="omit"))
    np.testing.assert_allclose(descriptive.quantiles(a, [0.1, 0.5, 1]), np.nanquantile(a, [0.1, 0.5, 1]))
    assert descriptive.median_interval(b) == pytest.approx(tuple(stats.quantile_test(b).confidence_interval()))
    for successes in (0, 7, 20):
        expected = stats.binomtest(successes, 20).proportion_ci(method="wilson")
        assert descriptive.wilson_interval(np.array(successes), np.array(20)) == pytest.approx(tuple(expected))
        exact = stats.binomtest(successes, 20, alternative="greater").pvalue
        assert paired.sign_test(successes, 20 - successes) == pytest.approx(exact)


def test_paired_tests_count_failures_as_the_worst_and_skip_untried_stacks():
    a = np.array([[1.0, 1.0, 1.0, np.inf, np.inf, 9.0, np.nan, 1.0]])
    b = np.array([[1.1, 1.2, 1.0, 1.0, np.inf, 1.0, 9.0, 1.3]])
    tests = run_paired_tests(a, b)
    assert tests.stacks.ravel().tolist() == [7, 7]  # a did not try one of the 8 stacks
    assert tests.win_rate.ravel() == pytest.approx([4 / 7, 3 / 7])  # a wins 3, b wins 2, and 2 draws count half
    assert tests.far_off.ravel().tolist() == [3, 1]  # b's 9 is on the stack that a did not try
    assert tests.p_reliable[1] == pytest.approx(0.25)  # (1/2)², since only a is far off on 2 stacks, and only b on none
    # The signed ranks of b − a, without the draws, are those of 0.1, 0.2, 0.3, −8 and −∞.
    assert tests.p_typical[1] == pytest.approx(stats.wilcoxon([1, 2, 3, -4, -5], alternative="less").pvalue)


@pytest.mark.parametrize("n", [6, 9, 30, 120, 3000])
def test_the_interval_holds_the_shifts_that_the_test_accepts(n):
    differences = np.subtract(*draw_errors((2, 1, n)))
    centre, low, high = paired.hodges_lehmann(differences)[:, 0]
    assert centre == pytest.approx(
        np.median(np.add.outer(differences[0], differences[0])[np.triu_indices(n)]) / 2, abs=2e-4
    )
    # With many trials the interval is approximate, so it is probed further from its ends.
    step = 1e-9 if n <= 256 else 0.02 * (high - low)
    for end, side in ((low, -1), (high, 1)):
        outside, inside = (paired.signed_rank_test(side * (differences - end - side * by))[0] for by in (step, -step))
        assert outside <= 0.025 < inside


def test_five_trials_give_no_interval():
    # Even five wins out of five have the p-value 1/32, which is above the 0.025 of each end.
    assert np.isnan(paired.hodges_lehmann(draw_errors((1, 5)))[1:]).all()


def test_holms_correction_adjusts_p_values_and_skips_missing_ones():
    adjusted = descriptive.holm_adjust(np.array([0.04, np.nan, 0.01, 0.03, 0.5]), np.array(4))
    # In rising order: 4 × 0.01, 3 × 0.03, 2 × 0.04 (raised to the 0.09 before it), and 1 × 0.5.
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.5])


def test_the_intervals_cover_at_their_stated_rate():
    a, b = draw_errors((2, 4000, 32))
    truth = np.exp((0.25**2 + 0.2**2) / 2)  # the mean of the lognormal errors, whose median is 1
    # Each key is the true value that its interval should cover.
    intervals = {
        0.1 * truth: descriptive.mean_interval(1.1 * a - b),
        1: descriptive.median_interval(a),
        0.5: descriptive.wilson_interval((a < 1).sum(axis=1), np.array(32)),
    }
    for value, (low, high) in intervals.items():
        assert 0.935 < np.mean((low <= value) & (value <= high)) < 0.985
    # 2.04 is the 97.5% quantile of Student's t with 31 degrees of freedom.
    assert 0.93 < np.mean(np.abs(descriptive.mean(a) - truth) < 2.04 * descriptive.standard_error(a)) < 0.96


def test_the_predicted_number_of_trials_gives_80_percent_power():
    scales = np.array([1, 1.1])[:, None, None]
    pilot = run_paired_tests(*draw_errors((2, 100, 1000)) * scales)
    z = np.median(stats.norm.isf(pilot.p[0]))
    # Scale the pilot's z from 1000 trials to 10, to get the p-value of a small study without its sampling noise.
    needed = int(paired.trials_needed(stats.norm.sf(z * np.sqrt(10 / 1000)), np.array(10), np.array(1)))
    assert np.mean(run_paired_tests(*draw_errors((2, 3000, needed), 1) * scales).p[0] < 0.025) == pytest.approx(
        0.8, abs=0.04
    )


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.054812, 0.00183, "0.0548 ± 0.0018"),
        (1234.5, 99.7, "1234 ± 100"),
        (-5e-6, 0.0054, "-5.0e-6 ± 0.0054"),
        (0.0049, 0.31, "0.0049 ± 0.31"),
        (1.0, 3e-17, "1.0 ± 3.0e-17"),
        (1 - 1e-16, 2e-9, "1.0 ± 2.0e-9"),
        (1.0, 0.0, "1.00 ± 0"),
        (0.123456789, 1e-12, "0.123457 ± 1.0e-12"),
        (5.07e-14, 3.2e-15, "5.07e-14 ± 3.2e-15"),
        (0.25, np.nan, "0.250"),
        (0.001518, 7.5e-5, "0.001518 ± 0.000075"),
        (np.nan, np.nan, "–"),
    ],
)
def test_digits_follow_the_uncertainty(value, error, text):
    assert number_format.format_plus_minus(value, error) == text


def test_every_number_has_two_digits_and_no_run_of_zeros():
    rng = np.random.default_rng(0)
    values = [*10 ** rng.uniform(-12, 5, 300), 1, 0.5, 20]
    for value in values:
        for error in 10.0 ** rng.uniform(-18, 3, 10):
            text = number_format.format_to_uncertainty(value, error)
            assert float(text) == pytest.approx(value, rel=0.05)
            assert len(text.partition("e")[0].replace(".", "").lstrip("0")) >= 2
            assert "00000" not in number_format.format_plus_minus(value, error)
