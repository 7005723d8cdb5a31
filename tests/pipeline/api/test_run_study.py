"""End-to-end tests of running a study: its results, the layout of its dataset, and its behaviour while it runs.

Unless told otherwise, the `run` fixture takes 10 iterations, and then 2 steps of polish (closing steps of AP).
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import (
    SMALL,
    assert_same_results,
    count_finished_runs,
    listening_addresses,
    start_command,
    wait_until,
    write_slow_algorithm,
)

from drapsweep.pipeline import open_study, summarize
from drapsweep.pipeline.study.variables import Status


def test_the_papers_comparison_gives_the_expected_phase_errors(run):
    results = run("study=paper", "trials=8", "optics.size=256", "iterations=100", "polish=20")
    expected = {"ap": 0.099, "dr": 0.063, "kmdr": 0.052, "hio": 0.051, "raar": 0.045, "drap": 0.054}
    np.testing.assert_allclose(
        results.phase_error.median("trial").sel(algorithm=list(expected)), list(expected.values()), rtol=0.35
    )
    assert results.phase_error.max() < 0.3


@pytest.mark.filterwarnings("error")
def test_the_dataset_has_the_expected_dimensions_attributes_and_values(run):
    run(
        "algorithm=ap,raar,drap",
        "relaxation=range(0,0.4,0.1)",
        "noise.snr_db=inf,10",
        "diversity=three,five",
        "trials=2",
    )
    results = xr.open_zarr("out/results.zarr").load()
    assert results.status.dims == ("algorithm", "relaxation", "diversity", "noise_snr_db", "trial")
    assert results.where(results.status == Status.DONE).phase_error.count() == (results.status == Status.DONE).sum()
    assert results.noise_snr_db.values.tolist() == [10, np.inf]
    np.testing.assert_array_equal(results.status.sel(algorithm="raar", relaxation=0), Status.SKIPPED)
    np.testing.assert_array_equal(results.status.sel(relaxation=0.3), Status.DONE)
    assert results.status.attrs["flag_meanings"] == "pending done failed skipped"
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in results.variables.values())
    assert results.zernike.n[-1] == 12  # the last of the 37 Fringe terms has n = 12 and m = 0
    assert results.zernike.m[-1] == 0
    assert results.sizes["iteration"] == 13  # the start, 10 iterations and 2 steps of polish
    ap = results.sel(algorithm="ap")
    drap = results.sel(algorithm="drap")
    # ap has no relaxation, so it is solved only once
    np.testing.assert_array_equal(ap.seconds.max("relaxation"), ap.seconds.min("relaxation"))
    # There is 1 method of ap, 3 of raar, which cannot take a relaxation of 0, and 4 of drap.
    # Each runs under 4 conditions, with 2 trials.
    assert results.attrs["invocations"][0]["runs"] == (1 + 3 + 4) * 8
    assert len(summarize(results)) == (1 + 3 + 4) * 4
    # DRAP with a relaxation of 0 is AP.
    np.testing.assert_allclose(drap.phase_error.sel(relaxation=0), ap.phase_error.sel(relaxation=0), rtol=1e-4)
    for name in ("phase_error", "field_error", "residual"):
        np.testing.assert_allclose(drap[f"{name}_history"][..., -1], drap[name], rtol=1e-3)
    # Every method and condition sees the same wavefronts.
    np.testing.assert_array_equal(*xr.broadcast(drap.true_zernike, ap.true_zernike[0, 0, 0]))


def test_a_result_does_not_depend_on_the_rest_of_the_sweep(run):
    wide = run("algorithm=raar,drap", "start=random,flat", "noise.snr_db=5,20", "trials=3")
    alone = run("start=random", "noise.snr_db=20", "trials=2", "output=alone")
    assert_same_results(wide.sel(algorithm="drap", start="random", noise_snr_db=20, trial=[0, 1], drop=True), alone)


def test_every_kind_of_instrument_runs(run):
    np.save("mask.npy", np.hypot(*np.mgrid[-1:1:50j, -1:1:50j]) > 0.2)
    np.save("phase.npy", np.mgrid[-1:1:50j, -1:1:50j][0] ** 2)
    sweeps = [
        ["pupil=circular,obscured,gaussian,file", "pupil.file=mask.npy"],
        [
            "wavefront=coefficients,file",
            "wavefront.file=phase.npy",
            "wavefront.coefficients=[0,0,0,0.3,0.5]",
            "wavefront.ordering=noll",
        ],
        ["diversity=two,seven,stage,astigmatism,random"],
        ["algorithm=cyclic,drap", "constraint=none,amplitude,lifted"],
        ["epsilon=0,1e-6", "divergence=euclidean,kl", "optics.size=38"],
    ]
    for index, arguments in enumerate(sweeps):
        results = run(*arguments, "noise=none", "iterations=150", "trials=1", f"output=out{index}")
        assert results.phase_error.max(skipna=False) < 0.02, arguments


def test_the_observed_rate_of_convergence_matches_the_predicted_rate(run):
    arguments = "study=convergence", "relaxation=0,0.2,0.35", "trials=2", "iterations=300", "polish=0"
    table = summarize(run(*arguments))
    np.testing.assert_array_less(table.relaxation, table.predicted_relaxation)
    np.testing.assert_allclose(table.observed_rate, table.predicted_rate, atol=0.01)


def test_refinement_reaches_the_bound_and_is_flagged_under_turbulence(run):
    # Refinement is a closing maximum-likelihood fit. `bound_ratio` compares the error with the Cramér–Rao bound.
    table = summarize(
        run(
            "refine=false,true",
            "bound=true",
            "noise=camera",
            "wavefront=zernike,kolmogorov",
            "iterations=60",
            "trials=6",
        )
    )
    plain, refined = table[table.wavefront == "zernike"].bound_ratio
    assert 0.8 < refined < 1.3 < plain
    # turbulence is not smooth, so all 6 of its refinements are flagged
    assert table[table.refine].flagged.tolist() == [0, 6]


@pytest.mark.slow
def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        f"from drapsweep.pipeline import run_study\nprint(int(run_study({[*SMALL, 'trials=3']}).status.sum()))"
    )
    # Status.DONE is 1 for each of 3 runs
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "3\n"


@pytest.mark.slow
def test_a_running_study_listens_only_on_localhost_and_is_readable_and_locked(tmp_path, drapsweep):
    arguments = ["run", *write_slow_algorithm(tmp_path), *SMALL, "trials=300", "output=out"]
    driver = start_command(*arguments)
    wait_until(lambda: count_finished_runs("out"))
    assert {each.ip for each in listening_addresses([driver, *driver.children(recursive=True)])} == {"127.0.0.1"}

    def status_with_a_rate():
        text = drapsweep("status", "out").out
        return text if "Running" in text and "runs/s" in text else None

    assert "left" in wait_until(status_with_a_rate)
    # A second command on the same folder is refused.
    second = drapsweep(*arguments)
    assert second.status == 2
    assert "another drapsweep" in second.err
    (tmp_path / "hurry").touch()  # this file lets the slow algorithm finish
    out, err = driver.communicate()
    assert driver.returncode == 0
    assert "mean ± MCSE" in out
    assert "300/300 runs" in err
    assert "\x1b" not in out + err  # no terminal escape codes in a pipe
    np.testing.assert_array_equal(open_study("out").status, Status.DONE)
