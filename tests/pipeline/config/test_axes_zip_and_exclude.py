"""Spaced axes, diversity.scale, zip and exclude."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, computed

from drapsweep.pipeline import InputError, compare, plan_study, study_status, summarize, tune_study
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file

ZIPPED = ["algorithm=ap,drap", "noise.snr_db=30,10,20", "iterations=5,20,10", "zip=[noise.snr_db,iterations]"]
EXCLUDING = """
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


def sweep(*words):
    return load_study(words).sweep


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
    assert sweep(f"model_error.shift_x={call}").axes["model_error.shift_x"] == expected


@pytest.mark.parametrize("name", ["linspace", "logspace", "geomspace"])
def test_a_spaced_axis_is_numpys(name):
    Path("s.yaml").write_text(f"sweep:\n  epsilon: {name}(0.17, 2.3, 11)\n  tolerance: {name}(1, 2)\n")
    axes = sweep("s.yaml").axes
    np.testing.assert_allclose(axes["epsilon"], getattr(np, name)(0.17, 2.3, 11), rtol=1e-14)
    np.testing.assert_allclose(axes["tolerance"], getattr(np, name)(1, 2), rtol=1e-14)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("relaxation=linspace(0,1,0.1)", "third number counts"),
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
        ("algorithm=raar,drap λ=0,0.5 zip=[algorithm,λ]", "algorithm=raar, relaxation=0, which is out of"),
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
def test_a_bad_sweep_is_refused_with_its_cause(drapsweep, words, message):
    with pytest.raises(InputError, match=message):
        load_study(words.split())
    assert drapsweep("run", *words.split()).status == 2
    assert not list(Path().iterdir())


def test_a_scaled_diversity_is_that_of_scaled_planes(run):
    words = ["model_error.defocus_scale=1,1.25", "trials=2"]
    scaled = run(*words, "diversity=three", "diversity.scale=2")
    assert_same_results(scaled, run(*words, "diversity.defocus=[-2,0,2]", "output=planes"))


def test_a_users_own_scale_stays_theirs(tmp_path, run, caplog):
    (tmp_path / "diversity").mkdir()
    (tmp_path / "diversity" / "own.yaml").write_text("_target_: code_of_mine.own\n")
    (tmp_path / "code_of_mine.py").write_text(
        "from drapsweep.solver.diversity import Defocus\n"
        "def own(optics, scale=1.0):\n    return scale * Defocus((-1, 0, 1))(optics)\n"
    )
    theirs = run(f"--config-dir={tmp_path}", "diversity=own,three", "diversity.scale=2", "trials=1")
    assert "the other choices do not get it" in caplog.text
    ours = run("diversity=three", "diversity.scale=2,1", "trials=1", "output=ours")
    np.testing.assert_array_equal(theirs.phase_error, ours.phase_error[::-1])
    with pytest.raises(InputError, match="parameter of your own diversity=own"):
        run("diversity=three", "diversity.scale=2", "trials=1")


def test_zipped_runs_are_those_of_the_grid(run):
    results = run(*ZIPPED, "trials=2")
    whole = run(*ZIPPED[:3], "trials=2", "output=grid")
    assert results.status.dims == ("algorithm", "point", "trial")
    assert computed(results) == [2 * 3 * 2]
    bare = xr.open_zarr("out/results.zarr").phase_error
    assert bare.noise_snr_db.values.tolist() == [30, 10, 20]
    assert bare.iterations.values.tolist() == [5, 20, 10]
    picked = whole.sel(noise_snr_db=results.noise_snr_db, iterations=results.iterations)
    assert_same_results(results, picked.transpose(*results.status.dims, ...))
    table = summarize(results)
    assert table[["noise_snr_db", "iterations"]].values.tolist() == [[30, 5]] * 2 + [[10, 20]] * 2 + [[20, 10]] * 2
    assert table["mean"].tolist() == results.phase_error.mean("trial").T.values.ravel().tolist()
    assert len(compare(results)) == 3
    assert summarize(results.sel(point=1))["mean"].tolist() == table["mean"][2:4].tolist()
    assert summarize(results.swap_dims(point="noise_snr_db")).equals(table)


def test_points_under_one_condition_are_compared(run):
    results = run("noise.snr_db=10,10,20", "iterations=1,20,20", "zip=[noise.snr_db,iterations]", "trials=8")
    assert summarize(results).verdict.tolist() == ["", "best", ""]
    assert compare(results)[["iterations_a", "iterations_b", "better"]].values.tolist() == [[1, 20, "b"]]


@pytest.mark.slow
def test_zipped_runs_in_the_report_and_inspect(run, drapsweep, unrendered):
    results = run(*ZIPPED, "trials=2")
    report = drapsweep("report", "out", "columns=noise.snr_db", "format=csv")
    assert report.out.splitlines()[0].count("iterations=") == 3
    assert len(report.out.splitlines()) == 1 + 2
    assert "zipped with iterations" in Path("out/report/report.html").read_text("utf-8")
    error = results.phase_error.sel(algorithm="drap", point=2, trial=1).item()
    for word in ("noise.snr_db=20", "iterations=10", "point=2"):
        assert drapsweep("inspect", "out", word, "algorithm=drap", "trial=1").out.count(f"{error:.8g}") == 2
    assert "No point" in drapsweep("inspect", "out", "noise.snr_db=20", "iterations=5").err


def test_a_zipped_study_resumes_and_widens(run):
    run("algorithm=ap,drap", "noise.snr_db=10", "iterations=20", "trials=2")
    run(*ZIPPED, "trials=2")
    run(*ZIPPED, "trials=2")
    run("noise.snr_db=20", "iterations=10", "trials=2")
    more = run(ZIPPED[0], "noise.snr_db=20,40", "iterations=10,5", ZIPPED[3], "trials=2")
    assert more.noise_snr_db.values.tolist() == [30, 10, 20, 40]
    assert_same_results(more, run("out/study.yaml", "iterations=5,20,10,5", "output=fresh"))
    words = [ZIPPED[0], "noise.snr_db=10,20,30,40", "iterations=5,10,20", "trials=2"]
    whole = run(*words)
    assert computed(whole) == [4, 8, 0, 0, 4, 32]
    assert_same_results(whole, run(*words, "output=whole"))


def test_excluded_runs_are_skipped(run, drapsweep, unrendered):
    Path("s.yaml").write_text(EXCLUDING, "utf-8")
    results = run("s.yaml", "trials=2")
    skipped = (results.status == 3).all("trial")
    assert skipped.sel(algorithm="ap", noise_snr_db=10).all()
    assert skipped.sel(algorithm="raar", relaxation=0.6, noise_snr_db=20)
    assert skipped.sum() == 3
    assert results.phase_error.where(skipped).count() == 0
    assert computed(results) == [16]
    assert study_status("out").done == summarize(results).n.sum() == 16
    assert "The study excludes" in Path(drapsweep("report", "out").err.split()[1].rstrip(",")).read_text("utf-8")
    assert drapsweep("inspect", "out", "algorithm=ap").status == 0
    assert "skipped" in drapsweep("inspect", "out", "algorithm=ap", "noise.snr_db=10").err
    assert sweep("out/study.yaml") == sweep("s.yaml", *SMALL, "trials=2")


def test_an_exclusion_is_lifted_and_drops_nothing(run, caplog):
    Path("s.yaml").write_text(EXCLUDING, "utf-8")
    run("s.yaml", "trials=1")
    run("s.yaml", "trials=2")
    partly = run("algorithm=ap", "noise.snr_db=10", "trials=2")
    assert (partly.status == 3).sum() == 2
    run("s.yaml", "exclude=null", "trials=2")
    again = run("s.yaml", "trials=2")
    assert "nothing done is dropped" in caplog.text
    assert computed(again) == [8, 8, 2, 2, 0]
    assert_same_results(again, run("s.yaml", "exclude=null", "trials=2", "output=fresh"))


def test_an_excluded_combination_need_not_be_possible():
    words = ["optics.na=0.25,0.9", "optics.pixel_size=0.1,2", "trials=1"]
    assert plan_study([*words, "exclude=[{optics.na:0.9,optics.pixel_size:2000nm}]"]).runs == 3
    with pytest.raises(InputError, match="too undersampled"):
        plan_study(words)


def test_a_race_on_zipped_and_excluded_candidates(client):
    words = [
        "algorithm=ap,raar,drap,drap",
        "relaxation=0.5,0.6,0.05,0.45",
        "zip=[algorithm,relaxation]",
        "noise.snr_db=10,30",
        "exclude=[{algorithm:[raar,drap],noise.snr_db:30}]",
        "trials=8",
        "tune.holdout=2",
    ]
    tuned = tune_study([*words, *SMALL], client)
    assert tuned.winners.rivals.tolist() == [3, 0]
    assert tuned.winners.algorithm[1] == "ap"
    best = sweep(str(tuned.best_file))
    assert best.axes["algorithm"] == ["ap", tuned.winners.algorithm[0]]
    assert plan_study([tuned.best_file, "trials=1"]).runs == 3


def test_the_best_file_drops_a_zipped_parameter_that_no_winner_has(client):
    words = ["algorithm=ap,dr,drap", "relaxation=0.3,0.6", "noise.snr_db=10,20", "zip=[relaxation,noise.snr_db]"]
    tuned = tune_study([*words, "exclude=[{algorithm:drap}]", "trials=3", "tune.holdout=2", *SMALL], client)
    assert sweep(str(tuned.best_file)).axes["noise.snr_db"] == [10, 20]


def test_the_digest_covers_the_pairing_and_not_its_order():
    def folder(*words):
        return load_study(["seed=1,2", *words]).output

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
    original = sweep(*ZIPPED, "diversity.defocus=[0,1],[-1,0,1]", "exclude=[{diversity.defocus:[0,1],iterations:5}]")
    Path("s.yaml").write_text(study_file(original), "utf-8")
    assert sweep("s.yaml") == original
