"""Tests of keys that are given as intervals, of the points that `sample` draws, and of keys for list elements.

`sample=N` draws N points from all the intervals together. `zip` steps several listed keys together.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import qmc
from studies import assert_same_results, runs_per_invocation, write_algorithm

from drapsweep.pipeline import InputError, compare, plan_study, variance_shares, write_report
from drapsweep.pipeline.analysis.landscape import interval_end_warnings
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.stats.variance import STACKS_SOURCE, LegendreFit, decompose_variance
from drapsweep.pipeline.study.intervals import Span, sobol_points

INTERVALS = ["relaxation=interval(0,1)", "noise.snr_db=interval(0,40)"]


def load_axes(*arguments):
    return load_study(arguments).sweep.axes


def test_points_are_a_seeded_sobol_sequence_whatever_the_order_of_the_arguments():
    drawn = load_axes(*INTERVALS, "sample=64")
    fractions = np.column_stack([drawn["relaxation"], np.array(drawn["noise.snr_db"]) / 40])
    # Each square of an 8 × 8 grid has exactly one of the 64 points.
    assert (np.histogram2d(*fractions.T, bins=8, range=[(0, 1), (0, 1)])[0] == 1).all()
    assert qmc.discrepancy(fractions) < 1e-3
    assert load_axes(*INTERVALS[::-1], "sample=100")["relaxation"][:64] == drawn["relaxation"]
    assert load_axes(*INTERVALS, "sample=64", "seed=1") != drawn
    assert load_study([*INTERVALS, "sample=64"]).output == load_study([*INTERVALS, "sample=100"]).output
    assert load_study([*INTERVALS, "sample=64"]).output != load_study([INTERVALS[0], "sample=64"]).output


def test_logarithmic_and_integer_intervals_are_sampled_evenly():
    drawn = load_axes(
        "noise.photons=tag(log,interval(1e2,1e6))",
        "polish=interval(0,3)",
        "noise.snr_db=int(interval(1,8))",
        "sample=64",
    )
    # 64 points over 4 decades
    assert np.histogram(np.log10(drawn["noise.photons"]), range(2, 7))[0].tolist() == [16] * 4
    assert np.bincount(drawn["polish"]).tolist() == [16] * 4  # 64 points over 4 whole numbers
    assert set(drawn["noise.snr_db"]) == set(range(1, 9))
    assert sorted(load_axes("iterations=int(tag(log,interval(1,9)))", "sample=9")["iterations"]) == list(range(1, 10))


@pytest.mark.parametrize(
    "span", [Span(0, 1), Span(-3e-7, 2e-7), Span(1000, 1000.5, log=True), Span(1e-9, 1e9, log=True)]
)
def test_values_lie_strictly_inside_an_interval_at_the_requested_fractions(span):
    values = np.array([span.value_at(fraction) for fraction in np.linspace(0, 1, 101)])
    assert span.low < values.min() < values.max() < span.high
    np.testing.assert_allclose(span.fractions(values), np.linspace(0, 1, 101), atol=2e-4)


def test_a_key_with_an_index_changes_one_element_of_a_list():
    sweep = load_study(["diversity=three,five", "diversity.defocus.0=-4,-3", "diversity.defocus[2]=0.5"]).sweep
    lists = [each.diversity.parameters["defocus"] for each in sweep.cells.conditions]
    # The defocus lists are otherwise [-1, 0, 1] and [-2, -1, 0, 1, 2].
    assert lists == [[-4, 0, 0.5], [-3, 0, 0.5], [-4, -1, 0.5, 1, 2], [-3, -1, 0.5, 1, 2]]


@pytest.mark.parametrize(
    "arguments",
    [
        [*INTERVALS, "sample=5", "algorithm=ap,drap"],
        ["diversity=stage", "diversity.z.0=tag(log,interval(1,90))", "iterations=interval(1,99)", "sample=3"],
        ["algorithm=drap,mine", "relaxation=interval(0,2)", "sample=8"],
    ],
)
def test_a_sampled_study_written_out_is_the_same_study(arguments):
    own = write_algorithm(Path("mine"), "def mine(relaxation=1.5): ...")
    sweep = load_study([*arguments, *own]).sweep
    Path("again.yaml").write_text(format_study_file(sweep), "utf-8")
    assert load_study(["again.yaml", *own]).sweep == sweep


def test_variance_shares_are_the_sobol_indices_of_ishigamis_function(rng):
    spans = dict.fromkeys("xyz", Span(-np.pi, np.pi))
    x, y, z = points = np.array([list(point.values()) for point in sobol_points(spans, 512, 0)]).T
    response = (np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x))[:, None] + rng.normal(0, 2, (512, 6))
    sampled = LegendreFit({key: spans[key].fractions(values) for key, values in zip(spans, points, strict=True)})
    shares = decompose_variance(response, ["point"], sampled).set_index("source")["share"]
    # These are the analytic variances of Ishigami's function with a = 7 and b = 0.1. The noise adds a variance of 2².
    total = 13.8446 + 2**2
    expected = {"x": 4.3459, "y": 6.125, "z": 0, "x × z": 3.3737, "x × y": 0, STACKS_SOURCE: 2**2}
    assert shares[list(expected)].tolist() == pytest.approx([each / total for each in expected.values()], abs=0.02)


def test_a_larger_sample_reuses_the_first_points_and_shows_what_matters(run, unrendered_figures):
    arguments = [*INTERVALS, "algorithm=ap,drap", "iterations=60", "polish=20", "trials=1"]
    first = run(*arguments, "sample=8")
    assert first.status.dims == ("algorithm", "point", "trial")
    larger = run(*arguments, "sample=32")
    assert runs_per_invocation(larger) == [16, 48]  # 2 algorithms × 8 points, and then × 24 more
    assert_same_results(larger.isel(point=slice(8)), first)
    shares = variance_shares(larger).set_index("source")["share"]
    assert shares["noise.snr_db"] > 0.9 > 0.05 > shares["relaxation"]
    report = write_report("out", "noise.snr_db=interval(1,40)")
    assert report.summary.noise_snr_db.min() >= 1
    page = report.page.read_text("utf-8")
    assert "noise.snr_db explains" in page
    assert {"against_relaxation", "against_noise_snr_db", "landscape"} == {
        each.stem for each in report.page.parent.glob("*.png")
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run relaxation=interval(0,1)", "Add sample=200"),
        ("plan relaxation=interval(0,1)", "use drapsweep tune"),
        ("run sample=8 relaxation=0.1,0.2", "nothing to draw from"),
        ("run sample=8 foo=interval(0,1)", "foo is not a key"),
        ("tune relaxation=interval(1,0)", "as in interval(0,1)"),
        ("tune relaxation=interval(0.5,0.5)", "is empty"),
        ("tune relaxation=interval(0,inf)", "give finite numbers"),
        ("tune relaxation=interval(0,2)", "drap [0, 1]"),
        ("tune relaxation=tag(log,interval(0,1))", "two ends above 0"),
        ("tune relaxation=tag(logs,interval(1,2))", "the only supported tag is log"),
        # The least is 2 candidates × 8 trials of the first round + 32 fresh trials for the winner.
        ("tune relaxation=interval(0,1) tune.runs=40", "Give tune.runs=48 at least"),
        ("tune relaxation=interval(0,1) tune.runs=1e6", "Give fewer tune.runs"),
        ("tune iterations=interval(0.2,1.9)", "fewer than two whole numbers"),
        ("tune constraint=interval(0,1)", "constraint is not a number"),
        ("tune optics.na=interval(0.1,1.5)", "exceeds optics.index"),
        ("tune diversity.defocus=interval(0,1)", "'diversity.defocus.0=interval(0,1)'"),
        ("tune diversity=three diversity.defocus.3=interval(0,1)", "Elements count from 0"),
        ("tune tune.metric=bound relaxation=interval(0,1)", "solves nothing"),
        ("tune tune.metric=bound diversity=two,three noise=none", "take noise=camera"),
        ("run diversity.defocus=[0,1],[0,2] diversity.defocus.0=-1", "keep one of the two"),
        ("run sample=8 polish=interval(1,5)", "give sample=5 at most"),
        ("run sample=8 relaxation=interval(0,1) zip=[relaxation,polish]", "equal length"),
    ],
)
def test_a_bad_interval_or_sample_is_refused_with_the_fix(refusal, arguments, message):
    assert message in refusal(arguments)


PAIRS = ["algorithm=raar,drap,drap", "relaxation=0.6,0.3,0.45", "zip=[algorithm,relaxation]"]


def test_zipped_keys_run_at_every_sampled_point_and_are_compared_on_its_stacks(run):
    arguments = [*PAIRS, "noise.snr_db=interval(0,40)", "trials=3"]
    run(*arguments, "sample=3")
    results = run(*arguments, "sample=6")
    assert runs_per_invocation(results) == [27, 27]  # 3 new points × 3 methods × 3 trials each time
    levels = load_study(["noise.snr_db=interval(0,40)", "sample=6"]).sweep.axes["noise.snr_db"]
    assert results.noise_snr_db.values.tolist() == np.repeat(levels, 3).tolist()
    assert results.relaxation.values.tolist() == [0.6, 0.3, 0.45] * 6
    # At each of the 6 points, 3 pairs of methods are compared on 3 stacks.
    assert compare(results).groupby("noise_snr_db").stacks.sum().tolist() == [3 * 3] * 6
    assert {"algorithm + relaxation", "noise.snr_db"} <= set(variance_shares(results).source)
    # The default folder depends on the zipped methods, but not on the size of the sample.
    assert plan_study([*arguments, "sample=3"]).output == plan_study([*arguments, "sample=6"]).output
    assert (
        plan_study([*arguments, "sample=3"]).output
        != plan_study([*arguments[1:], "algorithm=hio,drap,drap", "sample=3"]).output
    )


def sampled_values(line, *keys):
    """Return the values of the keys in each cell of a study that samples two points."""
    sweep = load_study([*line.split(), "sample=2"]).sweep
    points = [
        sweep.point_for(method) | sweep.point_for(condition)
        for method, condition in map(sweep.cells.specs, range(len(sweep.cells)))
    ]
    return [tuple(point.get(key) for key in keys) for point in points]


def test_one_algorithm_or_choice_may_have_an_interval_of_its_own():
    # the two fractions that are drawn from any one interval
    (a,), (b,) = sampled_values("relaxation=interval(0,1)", "relaxation")
    expected = {("ap", None), ("raar", 0.9), ("drap", a), ("drap", b)}
    for arguments in (
        "relaxation.drap=interval(0,1) relaxation.raar=0.9",
        "sweep.relaxation={drap:'interval(0,1)',raar:0.9}",
    ):
        assert set(sampled_values(f"algorithm=ap,raar,drap {arguments}", "algorithm", "relaxation")) == expected

    both = sampled_values(
        "algorithm=raar,drap relaxation.drap=interval(0,0.5) relaxation.raar=interval(0.5,1)", "relaxation"
    )
    np.testing.assert_allclose(np.ravel(both), [0.5 + a / 2, a / 2, 0.5 + b / 2, b / 2], atol=1e-4)

    sets = sampled_values(
        "diversity=two,three diversity.defocus.1.two=interval(0,1)", "diversity", "diversity.defocus.1"
    )
    assert sets == [("two", a), ("three", 0), ("two", b)]  # `three` keeps the middle of [-1, 0, 1]


def test_the_advice_for_an_interval_without_a_sample_keeps_it_to_its_algorithm():
    with pytest.raises(InputError, match=r"list some: 'relaxation\.drap=linspace") as refusal:
        load_study(["algorithm=raar,drap", "relaxation.drap=interval(0,1)"])
    # The advice lists 10 values for drap, and raar keeps its one default value.
    assert len(load_study(["algorithm=raar,drap", str(refusal.value).split("'")[-2]]).sweep.cells) == 11


def test_a_store_that_an_interval_has_widened_keeps_its_earlier_values(run, caplog):
    arguments = ["algorithm=raar,drap", "trials=1"]
    run(*arguments)
    widened = run(*arguments, "relaxation=interval(0.5,0.7)", "sample=2")
    with caplog.at_level("INFO"):
        assert_same_results(run("out/study.yaml"), widened)
    assert "already done" in caplog.text
    assert "Widening" not in caplog.text
    # 0.45 is drap's default relaxation, which the first command stored.
    sweep = Runs(widened).sweep
    assert "relaxation=0.45 is outside interval(0.5,0.7)" in interval_end_warnings(sweep, [{"relaxation": 0.45}])[0]
    assert "relaxation=0.7 is at an end of" in interval_end_warnings(sweep, [{"relaxation": 0.7}])[0]
    assert not interval_end_warnings(sweep, [{"relaxation": 0.6}])
