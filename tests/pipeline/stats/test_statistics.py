import numpy as np
import pytest
from scipy import stats

from drapsweep.pipeline import digits
from drapsweep.pipeline.stats import descriptive, paired


def errors(shape, seed=0):
    """Skewed like real errors, with a part that the methods share on each stack."""
    rng = np.random.default_rng(seed)
    return np.exp(0.25 * rng.standard_normal(shape[1:]) + 0.2 * rng.standard_normal(shape))


def paired_tests(a, b):
    return paired.paired_tests(a, b, a > 3, b > 3)


def test_they_agree_with_scipy():
    a, b = errors((2, 30))
    a[3] = np.nan
    theirs = stats.ttest_rel(a, b, nan_policy="omit")
    assert descriptive.mean_interval(a - b) == pytest.approx(tuple(theirs.confidence_interval()))
    assert descriptive.standard_error(a) == pytest.approx(stats.sem(a, nan_policy="omit"))
    np.testing.assert_allclose(descriptive.quantiles(a, [0.1, 0.5, 1]), np.nanquantile(a, [0.1, 0.5, 1]))
    assert descriptive.median_interval(b) == pytest.approx(tuple(stats.quantile_test(b).confidence_interval()))
    for successes in (0, 7, 20):
        expected = stats.binomtest(successes, 20).proportion_ci(method="wilson")
        assert descriptive.wilson_interval(np.array(successes), np.array(20)) == pytest.approx(tuple(expected))
        exact = stats.binomtest(successes, 20, alternative="greater").pvalue
        assert paired.sign_test(successes, 20 - successes) == pytest.approx(exact)


def test_a_duel_counts_failures_as_the_worst_and_passes_over_what_was_not_tried():
    a = np.array([[1.0, 1.0, 1.0, np.inf, np.inf, 9.0, np.nan, 1.0]])
    b = np.array([[1.1, 1.2, 1.0, 1.0, np.inf, 1.0, 9.0, 1.3]])
    tests = paired_tests(a, b)
    assert tests.stacks.ravel().tolist() == [7, 7]
    assert tests.win_rate.ravel() == pytest.approx([4 / 7, 3 / 7])
    assert tests.far_off.ravel().tolist() == [3, 1]
    assert tests.p_reliable[1] == pytest.approx(0.25)
    assert tests.p_typical[1] == pytest.approx(stats.wilcoxon([1, 2, 3, -4, -5], alternative="less").pvalue)


@pytest.mark.parametrize("n", [6, 9, 30, 120, 3000])
def test_the_interval_holds_the_shifts_that_the_test_accepts(n):
    gaps = np.subtract(*errors((2, 1, n)))
    centre, low, high = paired.hodges_lehmann(gaps)[:, 0]
    assert centre == pytest.approx(np.median(np.add.outer(gaps[0], gaps[0])[np.triu_indices(n)]) / 2, abs=2e-4)
    step = 1e-9 if n <= 256 else 0.02 * (high - low)
    for end, side in ((low, -1), (high, 1)):
        outside, inside = (paired.signed_rank(side * (gaps - end - side * by))[0] for by in (step, -step))
        assert outside <= 0.025 < inside


def test_five_trials_give_no_interval():
    assert np.isnan(paired.hodges_lehmann(errors((1, 5)))[1:]).all()


def test_holms_correction():
    adjusted = descriptive.holm(np.array([0.04, np.nan, 0.01, 0.03, 0.5]), np.array(4))
    np.testing.assert_allclose(adjusted, [0.09, np.nan, 0.04, 0.09, 0.5])


def test_the_intervals_cover_at_their_stated_rate():
    a, b = errors((2, 4000, 32))
    truth = np.exp((0.25**2 + 0.2**2) / 2)
    intervals = {
        0.1 * truth: descriptive.mean_interval(1.1 * a - b),
        1: descriptive.median_interval(a),
        0.5: descriptive.wilson_interval((a < 1).sum(axis=1), np.array(32)),
    }
    for value, (low, high) in intervals.items():
        assert 0.935 < np.mean((low <= value) & (value <= high)) < 0.985
    assert 0.93 < np.mean(np.abs(descriptive.mean(a) - truth) < 2.04 * descriptive.standard_error(a)) < 0.96


def test_the_trials_that_would_settle_a_pair_do():
    scales = np.array([1, 1.1])[:, None, None]
    pilot = paired_tests(*errors((2, 100, 1000)) * scales)
    z = np.median(stats.norm.isf(pilot.p[0]))
    needed = int(paired.trials_needed(stats.norm.sf(z * np.sqrt(10 / 1000)), np.array(10), np.array(1)))
    assert np.mean(paired_tests(*errors((2, 3000, needed), 1) * scales).p[0] < 0.025) == pytest.approx(0.8, abs=0.04)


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
    assert digits.plus_minus(value, error) == text


def test_every_number_has_two_digits_and_no_run_of_zeros():
    rng = np.random.default_rng(0)
    values = [*10 ** rng.uniform(-12, 5, 300), 1, 0.5, 20]
    for value in values:
        for error in 10.0 ** rng.uniform(-18, 3, 10):
            text = digits.rounded(value, error)
            assert float(text) == pytest.approx(value, rel=0.05)
            assert len(text.partition("e")[0].replace(".", "").lstrip("0")) >= 2
            assert "00000" not in digits.plus_minus(value, error)
