"""Tests of the shape of a sweep: evenly spaced axes such as `linspace`, `diversity.scale`, `zip` and `exclude`.

`zip` steps several keys together, along one dimension of points. `exclude` leaves combinations out. A cell is one
distinct combination of values, and a run is one trial of a cell. A race (`tune`) drops candidates as they fall behind,
and writes its winners to a study file, the best file.
"""

import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, runs_per_invocation

from drapsweep.pipeline import InputError, compare, plan_study, study_status, summarize, tune_study
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.study.variables import Status

ZIPPED = ["algorithm=ap,drap", "noise.snr_db=30,10,20", "iterations=5,20,10", "zip=[noise.snr_db,iterations]"]
# This leaves 8 cells: 1 of ap, which has no relaxation, 3 of raar and 4 of drap.
STUDY_WITH_EXCLUSIONS = """
sweep:
  algorithm: [ap, raar, drap]
  relaxation: [0.3, 0.6]
  noise.snr_db: [10, 20]
exclude:
  - {algorithm: ap, noise.snr_db: 10}
  - algorithm: RAAR
    λ: [0.6]
    noise:
      snr_db: 20
"""

pytestmark = pytest.mark.usefixtures("several_blocks")


def load_sweep(*arguments):
    return load_study(arguments).sweep


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        ("linspace(0.1,0.9,5)", [0.1, 0.3, 0.5, 0.7, 0.9]),
        ("linspace(-0.1,0.2,4)", [-0.1, 0, 0.1, 0.2]),
        ("linspace(0,1,4,endpoint=false)", [0, 0.25, 0.5, 0.75]),
        ("linspace(2,3,1)", [2]),
        ("logspace(-3,0,num=4)", [0.001, 0.01, 0.1, 1]),
        ("logspace(1,3,3,base=2)", [2, 4, 8]),
        ("geomspace(0.3,2.7,3)", [0.3, 0.9, 2.7]),
        ("geomspace(-1,-1000,4)", [-1000, -100, -10, -1]),
        ("int(geomspace(10,1000,4))", [10, 46, 215, 1000]),
    ],
)
def test_round_values_of_a_spaced_axis_are_exact(call, expected):
    assert load_sweep(f"model_error.shift_x={call}").axes["model_error.shift_x"] == expected


@pytest.mark.parametrize("name", ["linspace", "logspace", "geomspace"])
def test_a_spaced_axis_matches_numpy(name):
    Path("s.yaml").write_text(f"sweep:\n  epsilon: {name}(0.17, 2.3, 11)\n  tolerance: {name}(1, 2)\n")
    axes = load_sweep("s.yaml").axes
    np.testing.assert_allclose(axes["epsilon"], getattr(np, name)(0.17, 2.3, 11), rtol=1e-14)
    np.testing.assert_allclose(axes["tolerance"], getattr(np, name)(1, 2), rtol=1e-14)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("relaxation=linspace(0,1,0.1)", "third number is the count"),
        ("relaxation=linspace(0,1,1e9)", "10,000"),
        ("relaxation=linspace(0)", "START,STOP,COUNT"),
        ("epsilon=geomspace(0,1,3)", "cross 0"),
        ("noise.photons=logspace(1e3,1e6,4)", "use geomspace"),
        ("iterations=geomspace(10,1000,4)", "whole number"),
        ("diversity.scale=0,1", "no diversity"),
        ("seed=1,2,3 polish=0,5 zip=[seed,polish]", "equal length, but seed has 3 values, polish has 2 values"),
        ("seed=1,2 zip=[seed,polish]", "polish is not swept"),
        ("seed=1,2 polish=0,5 zip=[sead,polish]", "Did you mean seed"),
        ("seed=1,2 zip=[seed]", "two keys or more"),
        ("seed=1,2 zip=[seed,trials]", "trials, which cannot be swept"),
        ("seed=1,1 polish=0,0 zip=[seed,polish]", "polish=0, seed=1 more than once"),
        ("algorithm=raar,drap λ=0,0.5 zip=[algorithm,λ]", "algorithm=raar, relaxation=0, but .* with relaxation=0:"),
        ("algorithm=raar,drap λ={raar:[1]} zip=[algorithm,λ]", "is zipped"),
        ("algorithm=raar,drap exclude=[{algorithm:ap}]", "algorithm=ap, which matches no run.*raar, drap"),
        ("seed=1,2 exclude=[{seed:[1,3]}]", "seed=3, which matches no run"),
        ("seed=1,2 exclude=[{sead:1}]", "Did you mean seed"),
        ("seed=1,2 exclude=[{trial:1}]", "trial, which the study does not sweep"),
        ("seed=1,2 polish=0,5 zip=[seed,polish] exclude=[{seed:1,polish:5}]", "no run has them together"),
        ("algorithm=raar,drap exclude=[{algorithm:raar,relaxation:0.45}]", "no run has them together"),
        ("seed=1,2 exclude=[{seed:1},{seed:2}]", "matches every run"),
        ("seed=1,2 exclude=seed", "list of mappings"),
    ],
)
def test_a_bad_sweep_is_refused_with_its_cause(drapsweep, arguments, message):
    with pytest.raises(InputError, match=message):
        load_study(arguments.split())
    assert drapsweep("run", *arguments.split()).status == 2
    assert not list(Path().iterdir())


def test_scaling_the_diversity_is_the_same_as_scaling_each_defocus(run):
    arguments = ["model_error.defocus_scale=1,1.25", "trials=2"]
    scaled = run(*arguments, "diversity=three", "diversity.scale=2")
    assert_same_results(scaled, run(*arguments, "diversity.defocus=[-2,0,2]", "output=planes"))


def test_a_scale_parameter_of_a_users_diversity_applies_only_to_that_choice(tmp_path, run, caplog):
    (tmp_path / "diversity").mkdir()
    (tmp_path / "diversity" / "own.yaml").write_text("_target_: code_of_mine.own\n")
    (tmp_path / "code_of_mine.py").write_text(
        "from drapsweep.solver.diversity import Defocus\n"
        "def own(optics, scale=1.0):\n    return scale * Defocus((-1, 0, 1))(optics)\n"
    )
    own = run(f"--config-dir={tmp_path}", "diversity=own,three", "diversity.scale=2", "trials=1")
    assert "the other choices do not get it" in caplog.text
    built_in = run("diversity=three", "diversity.scale=2,1", "trials=1", "output=built_in")
    # `own` is three planes at scale 2, and `three` stays at scale 1. The built-in axis is sorted: 1, 2.
    np.testing.assert_array_equal(own.phase_error, built_in.phase_error[::-1])
    with pytest.raises(InputError, match="parameter of your own diversity=own"):
        run("diversity=three", "diversity.scale=2", "trials=1")


def test_zipped_runs_equal_the_same_runs_of_the_full_grid(run):
    results = run(*ZIPPED, "trials=2")
    whole = run(*ZIPPED[:3], "trials=2", "output=grid")
    assert results.status.dims == ("algorithm", "point", "trial")
    assert runs_per_invocation(results) == [2 * 3 * 2]  # algorithms × points × trials
    raw = xr.open_zarr("out/results.zarr").phase_error
    assert raw.noise_snr_db.values.tolist() == [30, 10, 20]
    assert raw.iterations.values.tolist() == [5, 20, 10]
    picked = whole.sel(noise_snr_db=results.noise_snr_db, iterations=results.iterations)
    assert_same_results(results, picked.transpose(*results.status.dims, ...))
    table = summarize(results)
    assert table[["noise_snr_db", "iterations"]].values.tolist() == [[30, 5]] * 2 + [[10, 20]] * 2 + [[20, 10]] * 2
    assert table["mean"].tolist() == results.phase_error.mean("trial").T.values.ravel().tolist()
    assert len(compare(results)) == 3  # one pair of algorithms at each point
    assert summarize(results.sel(point=1))["mean"].tolist() == table["mean"][2:4].tolist()
    assert summarize(results.swap_dims(point="noise_snr_db")).equals(table)


def test_points_under_one_condition_are_compared(run):
    results = run("noise.snr_db=10,10,20", "iterations=1,20,20", "zip=[noise.snr_db,iterations]", "trials=8")
    # The first two points have the same stacks, at 10 dB. The third has no rival.
    assert summarize(results).verdict.tolist() == ["", "best", ""]
    assert compare(results)[["iterations_a", "iterations_b", "better"]].values.tolist() == [[1, 20, "b"]]


@pytest.mark.slow
def test_report_and_inspect_handle_zipped_runs(run, drapsweep, unrendered_figures):
    results = run(*ZIPPED, "trials=2")
    report = drapsweep("report", "out", "columns=noise.snr_db", "format=csv")
    assert report.out.splitlines()[0].count("iterations=") == 3
    assert len(report.out.splitlines()) == 1 + 2  # the header, and a row for each algorithm
    assert "zipped with iterations" in Path("out/report/report.html").read_text("utf-8")
    error = results.phase_error.sel(algorithm="drap", point=2, trial=1).item()
    for argument in ("noise.snr_db=20", "iterations=10", "point=2"):
        # printed as stored, and as recomputed
        assert drapsweep("inspect", "out", argument, "algorithm=drap", "trial=1").out.count(f"{error:.8g}") == 2
    assert "No point" in drapsweep("inspect", "out", "noise.snr_db=20", "iterations=5").err


def test_a_zipped_study_resumes_and_widens(run):
    run("algorithm=ap,drap", "noise.snr_db=10", "iterations=20", "trials=2")
    run(*ZIPPED, "trials=2")
    run(*ZIPPED, "trials=2")
    run("noise.snr_db=20", "iterations=10", "trials=2")
    more = run(ZIPPED[0], "noise.snr_db=20,40", "iterations=10,5", ZIPPED[3], "trials=2")
    assert more.noise_snr_db.values.tolist() == [30, 10, 20, 40]
    assert_same_results(more, run("out/study.yaml", "iterations=5,20,10,5", "output=fresh"))
    arguments = [ZIPPED[0], "noise.snr_db=10,20,30,40", "iterations=5,10,20", "trials=2"]
    whole = run(*arguments)
    # A point (SNR, iterations) has 2 algorithms × 2 trials = 4 runs. The commands add 1, 2, 0, 0 and 1 points, and the
    # last adds the other 8 of its 4 × 3 grid.
    assert runs_per_invocation(whole) == [4, 8, 0, 0, 4, 32]
    assert_same_results(whole, run(*arguments, "output=whole"))


def test_excluded_runs_are_skipped(run, drapsweep, unrendered_figures):
    Path("s.yaml").write_text(STUDY_WITH_EXCLUSIONS, "utf-8")
    results = run("s.yaml", "trials=2")
    skipped = (results.status == Status.SKIPPED).all("trial")
    assert skipped.sel(algorithm="ap", noise_snr_db=10).all()
    assert skipped.sel(algorithm="raar", relaxation=0.6, noise_snr_db=20)
    assert skipped.sum() == 3  # ap at both relaxations, and raar at one
    assert results.phase_error.where(skipped).count() == 0
    assert runs_per_invocation(results) == [16]  # 8 cells × 2 trials
    assert study_status("out").done == summarize(results).n.sum() == 16
    page = re.search(r"beside it\. Open (\S+)", drapsweep("report", "out").err)[1]
    assert "The study excludes" in Path(page).read_text("utf-8")
    assert drapsweep("inspect", "out", "algorithm=ap").status == 0
    assert "skipped" in drapsweep("inspect", "out", "algorithm=ap", "noise.snr_db=10").err
    assert load_sweep("out/study.yaml") == load_sweep("s.yaml", *SMALL, "trials=2")


def test_an_exclusion_can_be_lifted_and_never_drops_finished_runs(run, caplog):
    Path("s.yaml").write_text(STUDY_WITH_EXCLUSIONS, "utf-8")
    run("s.yaml", "trials=1")
    run("s.yaml", "trials=2")
    partly = run("algorithm=ap", "noise.snr_db=10", "trials=2")
    assert (partly.status == Status.SKIPPED).sum() == 2  # only raar's excluded cell is left, with 2 trials
    run("s.yaml", "exclude=null", "trials=2")
    again = run("s.yaml", "trials=2")
    assert "Finished runs are never dropped" in caplog.text
    # Trial 0 of the 8 cells, their trial 1, both trials of ap's excluded cell, both of raar's, and nothing.
    assert runs_per_invocation(again) == [8, 8, 2, 2, 0]
    assert_same_results(again, run("s.yaml", "exclude=null", "trials=2", "output=fresh"))


def test_an_excluded_combination_need_not_be_possible():
    arguments = ["optics.na=0.25,0.9", "optics.pixel_size=0.1,2", "trials=1"]
    assert plan_study([*arguments, "exclude=[{optics.na:0.9,optics.pixel_size:2000nm}]"]).runs == 3
    with pytest.raises(InputError, match="too undersampled"):
        plan_study(arguments)


def test_a_race_handles_zipped_and_excluded_candidates(client):
    arguments = [
        "algorithm=ap,raar,drap,drap",
        "relaxation=0.5,0.6,0.05,0.45",
        "zip=[algorithm,relaxation]",
        "noise.snr_db=10,30",
        "exclude=[{algorithm:[raar,drap],noise.snr_db:30}]",
        "trials=8",
        "tune.holdout=2",
    ]
    tuned = tune_study([*arguments, *SMALL], client)
    assert tuned.winners.rivals.tolist() == [3, 0]  # 4 candidates at 10 dB, and only ap at 30 dB
    assert tuned.winners.algorithm[1] == "ap"
    best = load_sweep(str(tuned.best_file))
    assert best.axes["algorithm"] == ["ap", tuned.winners.algorithm[0]]
    assert plan_study([tuned.best_file, "trials=1"]).runs == 3  # 2 winners × 2 SNRs, less the excluded one


def test_the_best_file_drops_a_zipped_parameter_that_no_winner_has(client):
    arguments = ["algorithm=ap,dr,drap", "relaxation=0.3,0.6", "noise.snr_db=10,20", "zip=[relaxation,noise.snr_db]"]
    tuned = tune_study([*arguments, "exclude=[{algorithm:drap}]", "trials=3", "tune.holdout=2", *SMALL], client)
    assert load_sweep(str(tuned.best_file)).axes["noise.snr_db"] == [10, 20]


def test_the_digest_covers_the_pairing_and_not_its_order():
    # The default output folder is named after a digest of the study.
    def folder(*arguments):
        return load_study(["seed=1,2", *arguments]).output

    assert folder("polish=0,5", "zip=[seed,polish]") == load_study(["seed=2,1", "polish=5,0", "zip=polish,seed"]).output
    folders = [
        folder("polish=0,5"),
        folder("polish=0,5", "zip=[seed,polish]"),
        folder("polish=5,0", "zip=[seed,polish]"),
        folder("polish=0,5", "exclude=[{seed:1,polish:0}]"),
        folder("polish=0,5", "diversity.scale=2"),
    ]
    assert len(set(folders)) == len(folders)


def test_a_zipped_study_written_out_is_the_same_study():
    original = load_sweep(
        *ZIPPED, "diversity.defocus=[0,1],[-1,0,1]", "exclude=[{diversity.defocus:[0,1],iterations:5}]"
    )
    Path("s.yaml").write_text(format_study_file(original), "utf-8")
    assert load_sweep("s.yaml") == original
