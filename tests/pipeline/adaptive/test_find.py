"""Tests of `drapsweep find`: its statistics on simulated curves, and the command on real workers."""

import logging
import signal
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special
from studies import count_finished_runs, runs_per_invocation, start_command, wait_until

from benchmarks.limits import SHAPES, draw_curve, scan_grid, search_curve
from drapsweep.pipeline import StudyError, archive_study, find_limit, open_study, study_status, write_report
from drapsweep.pipeline.adaptive.limit_search import LimitSearch
from drapsweep.pipeline.stats.limits import Outcome

TINY = [
    "optics.size=64",
    "wavefront.last=6",
    "iterations=1",
    "polish=0",
    "diversity=two",
    "history.stride=0",
    "output=out",
]
# The RMS of the true wavefront is that of the key, so a run of this metric succeeds with the chance Φ((2 − rms) / 0.2).
BY_SIZE = [*TINY, "report.metric=size", "threshold=2", "success=0.8", "find.runs=150"]
TRUE_LIMIT = 2 - 0.2 * special.ndtri(0.8)


def size(true_zernike):
    return np.linalg.norm(true_zernike[1:]) + 0.2 * np.random.normal()  # noqa: NPY002 (each trial seeds this state)


def find(client, *arguments, **options):
    return find_limit([*BY_SIZE, *arguments], client, metrics={"size": size}, **options)


def test_the_interval_covers_and_a_grid_with_three_times_the_runs_is_less_precise():
    rng = np.random.default_rng(0)
    covers, widths, grid_widths = [], [], []
    for shape in list(SHAPES.values()) * 8:
        curve, truth = draw_curve(shape, 0.9, 0.05, rng)
        limit, runs = search_curve(curve, 0.9, rng)
        grid = scan_grid(curve, 0.9, 33, 3 * runs, rng)
        covers.append(limit.outcome is Outcome.FOUND and limit.low <= truth <= limit.high)
        widths.append(limit.high - limit.low)
        grid_widths.append(grid.high - grid.low)
    assert np.mean(covers) >= 42 / 48
    assert np.median(widths) < np.median(grid_widths)


@pytest.mark.parametrize(
    ("curve", "outcome"),
    [
        (np.ones_like, Outcome.EVERYWHERE),
        (np.zeros_like, Outcome.NOWHERE),
        (lambda u: 0.6 * u, Outcome.NOWHERE),
        (lambda u: 1.0 * (np.abs(u - 0.5) < 0.2), Outcome.NOT_MONOTONIC),
        (lambda u: np.where(np.abs(u - 0.5) < 0.2, 0.5, 1), Outcome.NOT_MONOTONIC),
        (lambda u: (u > 0.3) * np.where(u > 0.95, 0.6, 1), Outcome.NOT_MONOTONIC),
    ],
)
def test_a_curve_without_a_limit_gets_no_value(curve, outcome):
    for seed in range(5):
        limit, runs = search_curve(curve, 0.95, np.random.default_rng(seed))
        assert limit.outcome is outcome
        assert np.isnan(limit.value)
        assert runs < 800


def test_a_range_that_the_scan_steps_over_is_found_by_following_the_metric():
    lattice = np.linspace(0, 1, 4097)
    search = LimitSearch(lattice, 0.95, 800)
    while places := search.next_round():
        search.record(places, np.abs(lattice[places] - 0.29), 0.01)
    assert search.counts.successes.any()


def test_a_sharp_limit_is_resolved_to_the_lattice_and_ends_the_search():
    lattice = np.linspace(0, 1, 51)
    search = LimitSearch(lattice, 0.9, 2000)
    while places := search.next_round():
        search.record(places, -lattice[places], -0.61)
    assert search.runs < 400
    assert {30, 31} <= set(search.places)


def test_a_limit_in_nm_is_found_for_each_cell_with_most_runs_near_it(client, draft_figures):
    found = find(client, "wavefront.rms=interval(0,600nm)", "optics.wavelength=0.5,0.7", "algorithm=ap,drap")
    limits = pd.read_csv("out/limit.csv")
    pd.testing.assert_frame_equal(limits.drop(columns="threshold_unit"), found.limits.drop(columns="threshold_unit"))
    assert len(limits) == 4
    truth = TRUE_LIMIT * limits.optics_wavelength * 1000 / (2 * np.pi)
    assert ((limits.low < truth) & (truth < limits.high) & (limits.high - limits.low < 0.3 * truth)).all()
    assert set(zip(limits.outcome, limits.met, limits.unit, strict=True)) == {("found", "below", "nm")}
    results = open_study("out")
    done = (results.status == 1).to_pandas()
    assert done.to_numpy().sum() == found.runs == 600
    cells = [results.algorithm.values, results.optics_wavelength.values]
    assert (done.groupby(cells).sum() == 1).all(axis=None)  # each trial is used once in each cell
    distances = np.abs(results.wavefront_rms / results.optics_wavelength * 2 * np.pi / 1000 - TRUE_LIMIT)
    assert done.sum(axis=1)[distances.values < 0.6].sum() > 250

    report = write_report("out", ["algorithm=ap"])
    assert report.answers.value.tolist() == limits.value[limits.algorithm == "ap"].tolist()
    assert (report.page.parent / "limit.png").stat().st_size
    assert "is at most" in str(report)
    assert "limit.csv" in str(study_status("out"))


def test_the_result_does_not_depend_on_the_workers_and_more_runs_continue_it(client):
    interval = "wavefront.rms=interval(0,6)"
    first = find(client, interval, "find.runs=110")
    longer = find(client, interval)
    assert runs_per_invocation(open_study("out")) == [110, 40]
    alone = find(None, interval, "cluster.workers=1", "output=alone")
    pd.testing.assert_frame_equal(longer.limits, alone.limits)
    pd.testing.assert_frame_equal(find(client, interval, "find.runs=110").limits, first.limits)
    assert runs_per_invocation(open_study("out"))[-1] == 0


@pytest.mark.parametrize(
    ("interval", "outcome"), [("interval(0,0.5)", "met everywhere"), ("interval(4,6)", "met nowhere")]
)
def test_no_value_is_named_beyond_the_interval(client, interval, outcome):
    found = find(client, f"wavefront.rms={interval}", "find.runs=300")
    assert found.limits[["value", "low", "high"]].isna().all(axis=None)
    assert found.limits.outcome.item() == outcome
    assert f"the requirement is {outcome}" in str(found)


def test_a_whole_number_key_of_the_method_gets_the_first_value_that_works(client):
    arguments = [*TINY, "iterations=interval(1,30)", "report.metric=transforms", "threshold=23", "success=0.8"]
    limits = find_limit(arguments, client).limits
    assert limits[["value", "low", "high", "met"]].iloc[0].tolist() == [11, 11, 11, "below"]


def test_failed_runs_count_against_the_requirement_and_a_study_of_only_failures_has_no_answer(client):
    def fragile(true_zernike):
        if np.linalg.norm(true_zernike[1:]) > 3:
            raise ValueError("too large")
        return 0.0

    arguments = [*BY_SIZE, "report.metric=fragile"]
    found = find_limit([*arguments, "wavefront.rms=interval(0,7)"], client, metrics={"fragile": fragile})
    assert found.failed > 0
    assert found.limits.value.item() == pytest.approx(3, rel=0.05)
    with pytest.raises(StudyError, match="Every run failed"):
        find_limit([*arguments, "wavefront.rms=interval(4,7)"], client, metrics={"fragile": fragile})
    assert not Path("out/limit.csv").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("threshold=0.1", "find needs one key"),
        ("noise.snr_db=interval(0,40)", "threshold=10nm"),
        ("noise.snr_db=interval(0,40) wavefront.rms=interval(0,4) threshold=0.1", "Keep one"),
        ("noise.snr_db=interval(0,40) threshold=0.1 sample=4", "leave it out"),
        ("noise.snr_db=interval(0,40) threshold=0.1 success=95", "success=95"),
        ("noise.snr_db=interval(0,40) threshold=0.1 report.metric=seconds", "repeatable"),
        ("noise.snr_db=interval(0,40) threshold=0.1 stop.mcse=0.1", "only to drapsweep run"),
        ("noise.snr_db=interval(0,40) threshold=0.1 seed=range(200)", "Split it"),
        ("relaxation=interval(0,3) algorithm=drap,admm threshold=0.1", "relaxation=interval(0,3)"),
        ("relaxation.drap=interval(0,1) algorithm=drap,raar threshold=0.1", "the same interval for every cell"),
        ("seed=interval(0,9) threshold=0.1", "no order"),
        ("epsilon=0 start_distance=interval(0,1) threshold=0.1", "has no effect on any run"),
    ],
)
def test_a_search_that_cannot_work_is_refused(refusal, line, message):
    assert message in refusal(f"find {line}")


@pytest.mark.slow
def test_a_killed_search_resumes_and_its_archive_repeats_it(client, unrendered_figures):
    arguments = [
        "optics.size=64",
        "iterations=40",
        "noise.snr_db=interval(0,40)",
        "threshold=0.1",
        "success=0.5",
        "find.runs=200",
    ]
    whole = find_limit([*arguments, "output=whole"], client)
    assert whole.limits.outcome.item() == "found"
    process = start_command("find", *arguments, "output=out", "cluster.workers=1")
    wait_until(lambda: count_finished_runs("out") >= 72, pause=0.01)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    pd.testing.assert_frame_equal(find_limit([*arguments, "output=out"], client).limits, whole.limits)
    archive_study("out")
    zipfile.ZipFile("out.zip").extractall("unzipped")
    (study_file,) = Path("unzipped").rglob("find.yaml")
    pd.testing.assert_frame_equal(find_limit([str(study_file), "output=repeat"], client).limits, whole.limits)


def test_an_algorithm_without_the_key_gets_no_search(client, caplog):
    caplog.set_level(logging.WARNING)  # starting the cluster silences pytest's handler
    found = find(client, "algorithm=ap,drap", "relaxation=interval(0,1)")
    assert found.limits.algorithm.tolist() == ["drap"]
    assert "relaxation has no effect on ap" in caplog.text
