"""Tests of the bias and coverage of Zernike estimates, of success crossings, and of variance shares.

*Coverage* is how often an estimate's 95% interval holds the truth, and `_mcse` is a Monte Carlo standard error. A
*crossing* is the value of a swept key at which the success rate passes 50%. Its interval runs between the nearest
*clear* rates, which a binomial test puts on one side of 50%. A *share* is the part of a metric's variance that a key
explains.
"""

import dataclasses

import numpy as np
import pytest
from studies import with_errors

from benchmarks.verdicts import crossing_coverage
from drapsweep.pipeline import InputError, open_study, success_crossings, variance_shares, zernike_performance
from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.crossings import find_crossings
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.report import findings
from drapsweep.pipeline.report.run_summary import format_run_summary
from drapsweep.pipeline.stats.variance import decompose_variance
from drapsweep.pipeline.store.formats import read_sweep, sweep_attributes


def test_a_wrong_defocus_shows_in_the_coverage(run, several_blocks):
    results = run("refine=true", "model_error.defocus_scale=1,1.02", "trials=8")
    # One row of the table matches the textbook formulas. Fringe term 9 is spherical aberration.
    cell = results.sel(model_error_defocus_scale=1.02, term=9)
    errors = (cell.zernike - cell.true_zernike).values
    stated = cell.zernike_error.values
    covered = np.mean(np.abs(errors) <= 1.959964 * stated)  # the half-width of a normal 95% interval
    row = zernike_performance("out").query("model_error_defocus_scale == 1.02 and term == 9").squeeze()
    assert (row.term_n, row.term_m) == (4, 0)
    assert row.n == 8
    assert (row.bias, row.bias_mcse) == pytest.approx((errors.mean(), errors.std(ddof=1) / np.sqrt(8)))
    assert (row.empirical_se, row.model_se) == pytest.approx((errors.std(ddof=1), np.sqrt(np.mean(stated**2))))
    assert (row.coverage, row.coverage_mcse) == pytest.approx((covered, np.sqrt(covered * (1 - covered) / 8)))

    # Pooled over the terms, the coverage is near 95% only if the model has the right defocus, and the prose says so.
    right, wrong = zernike_performance(results, pooled=True).coverage
    assert wrong < 0.75 < 0.9 < right
    assert f"{wrong:.1%} ± " in format_run_summary(open_study("out"))
    sentence, *_ = findings.describe_estimates(MetricAnalysis(Sample.from_runs(Runs(results), "phase_error")))
    assert "too narrow in 1 of 2 rows with refinement" in sentence


def test_the_monte_carlo_errors_are_the_spread_between_studies(run):
    """Each of 300 seeds is a study of 50 trials, whose terms are correlated."""
    # A real study only lends its layout. It is stretched to 300 × 50 runs, and filled with made-up estimates.
    real = run("refine=true", "seed=0,1", "trials=1")
    sweep = dataclasses.replace(read_sweep(real.attrs), axes={"seed": list(range(300))}, trials=50)
    many = real.isel(seed=np.zeros(300, int)).assign_coords(seed=np.arange(300)).assign_attrs(sweep_attributes(sweep))
    results = with_errors(many.drop_encoding().drop_vars("run_settings"), np.ones((300, 50)))
    rng = np.random.default_rng(0)
    shape = results.zernike.shape
    # The bias is 0.3 and the standard deviation is √(0.8² + 0.6²) = 1. The last summand is shared by a run's terms.
    errors = 0.3 + 0.8 * rng.standard_normal(shape) + 0.6 * rng.standard_normal((300, 50, 1))
    values = {"zernike": errors, "true_zernike": np.zeros(shape), "zernike_error": rng.uniform(0.5, 1.5, shape)}
    results = results.assign({name: results[name].copy(data=data) for name, data in values.items()})
    by_term = zernike_performance(results).query("term == 5")
    pooled = zernike_performance(results, pooled=True)
    assert by_term[["bias", "empirical_se"]].mean().tolist() == pytest.approx([0.3, 1], abs=0.02)
    spreads = ["empirical_se", "model_se", "coverage"]
    for table, names in ((by_term, ["bias", *spreads]), (pooled, spreads)):
        for name in names:
            assert table[f"{name}_mcse"].mean() == pytest.approx(table[name].std(), rel=0.12), name
    assert pooled.biased_terms.mean() > 1


def test_a_study_reports_where_its_success_rate_crosses_a_half(run):
    rates = np.array([[1, 1, 0.75, 0.25, 0], [1, 1, 1, 1, 1]])
    # Of 40 runs, those shares succeed with an error of 0.05, under the default threshold of 0.1. The rest fail.
    errors = np.where(np.arange(40) < 40 * rates[..., None], 0.05, np.inf)
    results = with_errors(run("algorithm=ap,drap", "wavefront.rms=0.1,0.2,0.4,0.8,1", "trials=1"), errors)
    row = success_crossings(results, "wavefront.rms").squeeze()
    assert row.algorithm == "ap"  # DRAP always succeeds, so it has no row
    assert row.direction == "falls"
    # AP's rate is 75% at 0.4 and 25% at 0.8. Both are clear, and 50% lies halfway.
    assert (row.crossing, row.crossing_low, row.crossing_high) == pytest.approx((0.6, 0.4, 0.8))
    assert success_crossings(results, "wavefront_rms", threshold=0.01).empty  # no run succeeds
    with pytest.raises(InputError, match=r"key=algorithm is not swept over numbers.*wavefront.rms"):
        success_crossings(results, "algorithm")


@pytest.mark.parametrize(
    ("successes", "expected"),
    [
        ([0, 20, 20, 0], [("rises", 0.5, 0, 1), ("falls", 2.5, 2, 3)]),
        ([20, 12, 8, 8], [("falls", 1.5, 0, np.inf)]),  # no clear rate follows, so the interval has no upper end
        ([0, 10, 10, 20], [("rises", 1.5, 0, 3)]),  # the middle of the stretch at 50%
        ([20, 8, 12, 0], [("falls", 1.5, 0, 3)]),  # 8 and 12 are out of order, so they are pooled to 10 and 10
        ([20, 9, 20, 20], []),  # a dip that is not clear is no crossing
    ],
)
def test_a_crossing_is_bracketed_by_clear_rates(successes, expected):
    """The swept values 0 to 3 have 20 runs each, so a rate is clear with at most 5 or at least 15 successes.

    A crossing is its direction, its position and the two ends of its interval.
    """
    assert list(find_crossings(np.arange(4.0), np.array(successes), np.full(4, 20))) == expected


@pytest.mark.parametrize(("points", "width"), [(5, 0.01), (21, 0.1)])
def test_the_interval_of_a_crossing_covers_the_true_crossing(points, width):
    # 500 simulated studies, with 16 trials at each of `points` values. `width` is the scale of the true logistic curve.
    assert crossing_coverage(np.random.default_rng(0), points, width, 500, 16) >= 0.93


def test_the_variance_shares_of_a_known_response_are_recovered():
    """The response is 2a + b + ab + noise, so the true variances are 4 for a, 1 for b, 0 for c and 1 for a × b.

    The two noise terms add 2 from stack to stack, which is the last source. The total is 8.
    """
    a, b, _ = np.meshgrid([-1, 1], [-1, 1], [0, 1, 2], indexing="ij")
    rng = np.random.default_rng(0)
    tables = [
        decompose_variance(
            (2 * a + b + a * b)[..., None] + rng.standard_normal(20) + rng.standard_normal((2, 2, 3, 20)), [*"abc"]
        )
        for _ in range(200)
    ]
    assert tables[0].source[:6].tolist() == ["a", "b", "c", "a × b", "a × c", "b × c"]
    shares, errors = (np.array([table[name] for table in tables]) for name in ("share", "mcse"))
    np.testing.assert_allclose(shares.mean(axis=0), np.array([4, 1, 0, 1, 0, 0, 0, 2]) / 8, atol=0.006)
    # For the four sources with a true share above 0, the stated error is the spread between the 200 studies.
    np.testing.assert_allclose(errors.mean(axis=0)[[0, 1, 3, 7]], shares.std(axis=0)[[0, 1, 3, 7]], rtol=0.15)


def test_variance_shares_leave_out_a_value_that_one_algorithm_skips(run):
    arguments = ["algorithm=raar,drap", "relaxation=0,0.4,0.8", "noise.snr_db=10,40"]  # RAAR has no relaxation of 0
    table = variance_shares(run(*arguments, "iterations=60", "trials=4"))
    assert table.attrs["left_out"] == ["relaxation=0"]
    assert table.source[table.share.idxmax()] == "noise.snr_db"
    assert table.share.sum() == pytest.approx(1, abs=0.02)
    with pytest.raises(InputError, match="raise trials"):  # a decomposition needs three trials
        variance_shares(open_study("out").isel(trial=[0, 1]))
