"""Keys as intervals, the elements of lists, and `sample`."""

from pathlib import Path

import numpy as np
import pytest
from scipy.stats import qmc
from studies import assert_same_results, computed, own_algorithm

from drapsweep.pipeline import InputError, compare, plan_study, variance_shares, write_report
from drapsweep.pipeline.analysis.landscape import at_an_end
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.stats.variance import STACKS, Polynomials, decomposed
from drapsweep.pipeline.study.intervals import Span, sobol_points

INTERVALS = ["relaxation=interval(0,1)", "noise.snr_db=interval(0,40)"]


def axes(*words):
    return load_study(words).sweep.axes


def test_points_are_sobols_seeded_and_in_no_way_ordered_by_typing():
    drawn = axes(*INTERVALS, "sample=64")
    places = np.column_stack([drawn["relaxation"], np.array(drawn["noise.snr_db"]) / 40])
    assert (np.histogram2d(*places.T, bins=8, range=[(0, 1), (0, 1)])[0] == 1).all()
    assert qmc.discrepancy(places) < 1e-3
    assert axes(*INTERVALS[::-1], "sample=100")["relaxation"][:64] == drawn["relaxation"]
    assert axes(*INTERVALS, "sample=64", "seed=1") != drawn
    assert load_study([*INTERVALS, "sample=64"]).output == load_study([*INTERVALS, "sample=100"]).output
    assert load_study([*INTERVALS, "sample=64"]).output != load_study([INTERVALS[0], "sample=64"]).output


def test_logarithmic_and_whole_intervals():
    drawn = axes(
        "noise.photons=tag(log,interval(1e2,1e6))",
        "polish=interval(0,3)",
        "noise.snr_db=int(interval(1,8))",
        "sample=64",
    )
    assert np.histogram(np.log10(drawn["noise.photons"]), range(2, 7))[0].tolist() == [16] * 4
    assert np.bincount(drawn["polish"]).tolist() == [16] * 4
    assert set(drawn["noise.snr_db"]) == set(range(1, 9))
    assert sorted(axes("iterations=int(tag(log,interval(1,9)))", "sample=9")["iterations"]) == list(range(1, 10))


@pytest.mark.parametrize(
    "span", [Span(0, 1), Span(-3e-7, 2e-7), Span(1000, 1000.5, log=True), Span(1e-9, 1e9, log=True)]
)
def test_values_lie_strictly_inside_and_where_they_should(span):
    values = np.array([span.at(share) for share in np.linspace(0, 1, 101)])
    assert span.low < values.min() < values.max() < span.high
    np.testing.assert_allclose(span.shares(values), np.linspace(0, 1, 101), atol=2e-4)


def test_an_element_changes_one_place_of_a_list():
    sweep = load_study(["diversity=three,five", "diversity.defocus.0=-4,-3", "diversity.defocus[2]=0.5"]).sweep
    lists = [each.diversity.parameters["defocus"] for each in sweep.cells.conditions]
    assert lists == [[-4, 0, 0.5], [-3, 0, 0.5], [-4, -1, 0.5, 1, 2], [-3, -1, 0.5, 1, 2]]


@pytest.mark.parametrize(
    "words",
    [
        [*INTERVALS, "sample=5", "algorithm=ap,drap"],
        ["diversity=stage", "diversity.z.0=tag(log,interval(1,90))", "iterations=interval(1,99)", "sample=3"],
        ["algorithm=drap,mine", "relaxation=interval(0,2)", "sample=8"],
    ],
)
def test_a_sampled_study_is_its_own_file(words):
    theirs = own_algorithm(Path("mine"), "def mine(relaxation=1.5): ...")
    sweep = load_study([*words, *theirs]).sweep
    Path("again.yaml").write_text(study_file(sweep), "utf-8")
    assert load_study(["again.yaml", *theirs]).sweep == sweep


def test_shares_are_the_sobol_indices_of_ishigamis_function(rng):
    spans = dict.fromkeys("xyz", Span(-np.pi, np.pi))
    x, y, z = points = np.array([list(point.values()) for point in sobol_points(spans, 512, 0)]).T
    response = (np.sin(x) + 7 * np.sin(y) ** 2 + 0.1 * z**4 * np.sin(x))[:, None] + rng.normal(0, 2, (512, 6))
    sampled = Polynomials({key: spans[key].shares(values) for key, values in zip(spans, points, strict=True)})
    found = decomposed(response, ["point"], sampled).set_index("source")["share"]
    total = 13.8446 + 2**2
    expected = {"x": 4.3459, "y": 6.125, "z": 0, "x × z": 3.3737, "x × y": 0, STACKS: 2**2}
    assert found[list(expected)].tolist() == pytest.approx([each / total for each in expected.values()], abs=0.02)


def test_a_larger_sample_reuses_the_first_points_and_shows_what_matters(run, unrendered):
    words = [*INTERVALS, "algorithm=ap,drap", "iterations=60", "polish=20", "trials=1"]
    first = run(*words, "sample=8")
    assert first.status.dims == ("algorithm", "point", "trial")
    larger = run(*words, "sample=32")
    assert computed(larger) == [16, 48]
    assert_same_results(larger.isel(point=slice(8)), first)
    shares = variance_shares(larger).set_index("source")["share"]
    assert shares["noise.snr_db"] > 0.9 > 0.05 > shares["relaxation"]
    report = write_report("out", "noise.snr_db=interval(1,40)")
    assert report.summary.noise_snr_db.min() >= 1
    page = report.page.read_text("utf-8")
    assert "noise.snr_db explains" in page
    assert {"against_relaxation", "against_noise_snr_db", "landscape"} == {
        each.stem for each in Path("out/report").glob("*.png")
    }


@pytest.mark.parametrize(
    ("words", "message"),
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
        ("tune relaxation=tag(logs,interval(1,2))", "the only one is log"),
        ("tune relaxation=interval(0,1) tune.runs=40", "Give tune.runs=48 at least"),
        ("tune relaxation=interval(0,1) tune.runs=1e6", "give fewer tune.runs"),
        ("tune iterations=interval(0.2,1.9)", "fewer than two whole numbers"),
        ("tune start=interval(0,1)", "start is no number"),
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
def test_what_cannot_be_done_is_refused_with_the_fix(refusal, words, message):
    assert message in refusal(words)


PAIRS = ["algorithm=raar,drap,drap", "relaxation=0.6,0.3,0.45", "zip=[algorithm,relaxation]"]


def test_zipped_keys_run_at_every_sampled_point_and_are_compared_on_its_stacks(run):
    words = [*PAIRS, "noise.snr_db=interval(0,40)", "trials=3"]
    run(*words, "sample=3")
    results = run(*words, "sample=6")
    assert computed(results) == [27, 27]
    levels = load_study(["noise.snr_db=interval(0,40)", "sample=6"]).sweep.axes["noise.snr_db"]
    assert results.noise_snr_db.values.tolist() == np.repeat(levels, 3).tolist()
    assert results.relaxation.values.tolist() == [0.6, 0.3, 0.45] * 6
    assert compare(results).groupby("noise_snr_db").stacks.sum().tolist() == [3 * 3] * 6
    assert {"algorithm + relaxation", "noise.snr_db"} <= set(variance_shares(results).source)
    assert plan_study([*words, "sample=3"]).output == plan_study([*words, "sample=6"]).output
    assert (
        plan_study([*words, "sample=3"]).output
        != plan_study([*words[1:], "algorithm=hio,drap,drap", "sample=3"]).output
    )


def points_of(line, *keys):
    sweep = load_study([*line.split(), "sample=2"]).sweep
    points = [
        sweep.point_of(method) | sweep.point_of(condition)
        for method, condition in map(sweep.cells.specs, range(len(sweep.cells)))
    ]
    return [tuple(point.get(key) for key in keys) for point in points]


def test_one_algorithm_or_choice_may_have_an_interval_of_its_own():
    (a,), (b,) = points_of("relaxation=interval(0,1)", "relaxation")
    expected = {("ap", None), ("raar", 0.9), ("drap", a), ("drap", b)}
    for words in (
        "relaxation.drap=interval(0,1) relaxation.raar=0.9",
        "sweep.relaxation={drap:'interval(0,1)',raar:0.9}",
    ):
        assert set(points_of(f"algorithm=ap,raar,drap {words}", "algorithm", "relaxation")) == expected

    both = points_of(
        "algorithm=raar,drap relaxation.drap=interval(0,0.5) relaxation.raar=interval(0.5,1)", "relaxation"
    )
    np.testing.assert_allclose(np.ravel(both), [0.5 + a / 2, a / 2, 0.5 + b / 2, b / 2], atol=1e-4)

    sets = points_of("diversity=two,three diversity.defocus.1.two=interval(0,1)", "diversity", "diversity.defocus.1")
    assert sets == [("two", a), ("three", 0), ("two", b)]


def test_the_advice_for_an_interval_without_a_sample_keeps_it_to_its_algorithm():
    with pytest.raises(InputError, match=r"list some: 'relaxation\.drap=linspace") as refusal:
        load_study(["algorithm=raar,drap", "relaxation.drap=interval(0,1)"])
    assert len(load_study(["algorithm=raar,drap", str(refusal.value).split("'")[-2]]).sweep.cells) == 11


def test_a_store_that_an_interval_has_widened_keeps_its_earlier_values(run, caplog):
    words = ["algorithm=raar,drap", "trials=1"]
    run(*words)
    widened = run(*words, "relaxation=interval(0.5,0.7)", "sample=2")
    with caplog.at_level("INFO"):
        assert_same_results(run("out/study.yaml"), widened)
    assert "already done" in caplog.text
    assert "Widening" not in caplog.text
    sweep = Runs(widened).sweep
    assert "relaxation=0.45 is outside interval(0.5,0.7)" in at_an_end(sweep, [{"relaxation": 0.45}])[0]
    assert "relaxation=0.7 is at an end of" in at_an_end(sweep, [{"relaxation": 0.7}])[0]
    assert not at_an_end(sweep, [{"relaxation": 0.6}])
