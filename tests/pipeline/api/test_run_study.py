import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import SMALL, assert_same_results, done, listening, slow_algorithm, started, wait_until

from drapsweep.pipeline import open_study, summarize


def test_the_papers_comparison(run):
    results = run("study=paper", "trials=8", "optics.size=256", "iterations=100", "polish=20")
    expected = {"ap": 0.099, "dr": 0.063, "kmdr": 0.052, "hio": 0.051, "raar": 0.045, "drap": 0.054}
    np.testing.assert_allclose(
        results.phase_error.median("trial").sel(algorithm=list(expected)), list(expected.values()), rtol=0.35
    )
    assert results.phase_error.max() < 0.3


@pytest.mark.filterwarnings("error")
def test_the_dataset(run):
    run(
        "algorithm=ap,raar,drap",
        "relaxation=range(0,0.4,0.1)",
        "noise.snr_db=inf,10",
        "diversity=three,five",
        "trials=2",
    )
    results = xr.open_zarr("out/results.zarr").load()
    assert results.status.dims == ("algorithm", "relaxation", "diversity", "noise_snr_db", "trial")
    assert results.where(results.status == 1).phase_error.count() == (results.status == 1).sum()
    assert results.noise_snr_db.values.tolist() == [10, np.inf]
    np.testing.assert_array_equal(results.status.sel(algorithm="raar", relaxation=0), 3)
    np.testing.assert_array_equal(results.status.sel(relaxation=0.3), 1)
    assert results.status.attrs["flag_meanings"] == "pending done failed skipped"
    assert all({"long_name", "units"} <= set(variable.attrs) for variable in results.variables.values())
    assert results.zernike.n[-1] == 12
    assert results.zernike.m[-1] == 0
    assert results.sizes["iteration"] == 13
    ap = results.sel(algorithm="ap")
    drap = results.sel(algorithm="drap")
    np.testing.assert_array_equal(ap.seconds.max("relaxation"), ap.seconds.min("relaxation"))  # solved once
    assert results.attrs["invocations"][0]["runs"] == (1 + 3 + 4) * 8
    assert len(summarize(results)) == (1 + 3 + 4) * 4
    np.testing.assert_allclose(drap.phase_error.sel(relaxation=0), ap.phase_error.sel(relaxation=0), rtol=1e-4)
    for name in ("phase_error", "field_error", "residual"):
        np.testing.assert_allclose(drap[f"{name}_history"][..., -1], drap[name], rtol=1e-3)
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
    for index, words in enumerate(sweeps):
        results = run(*words, "noise=none", "iterations=150", "trials=1", f"output=out{index}")
        assert results.phase_error.max(skipna=False) < 0.02, words


def test_theory_beside_experiment(run):
    words = "study=convergence", "relaxation=0,0.2,0.35", "trials=2", "iterations=300", "polish=0"
    table = summarize(run(*words))
    np.testing.assert_array_less(table.relaxation, table.predicted_relaxation)
    np.testing.assert_allclose(table.observed_rate, table.predicted_rate, atol=0.01)


def test_refinement_and_the_bound_in_a_study(run):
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
    assert table[table.refine].flagged.tolist() == [0, 6]  # turbulence is not smooth


@pytest.mark.slow
def test_a_script_needs_no_main_guard():
    Path("script.py").write_text(
        f"from drapsweep.pipeline import run_study\nprint(int(run_study({[*SMALL, 'trials=3']}).status.sum()))"
    )
    assert subprocess.check_output([sys.executable, "script.py"], text=True) == "3\n"


@pytest.mark.slow
def test_a_running_study_is_private_readable_and_locked(tmp_path, drapsweep):
    words = ["run", *slow_algorithm(tmp_path), *SMALL, "trials=300", "output=out"]
    driver = started(*words)
    wait_until(lambda: done("out"))
    assert {each.ip for each in listening([driver, *driver.children(recursive=True)])} == {"127.0.0.1"}

    def status_with_a_rate():
        text = drapsweep("status", "out").out
        return text if "Running" in text and "runs/s" in text else None

    assert "left" in wait_until(status_with_a_rate)
    second = drapsweep(*words)
    assert second.status == 2
    assert "another drapsweep" in second.err
    (tmp_path / "hurry").touch()
    out, err = driver.communicate()
    assert driver.returncode == 0
    assert "mean ± MCSE" in out
    assert "300/300 runs" in err
    assert "\x1b" not in out + err
    np.testing.assert_array_equal(open_study("out").status, 1)
