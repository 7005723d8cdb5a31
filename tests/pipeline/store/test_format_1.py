"""Stores that the release of format 1 really wrote. tests/support/format-1/write.py says how."""

import io
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, SMALL, assert_same_results, computed, snapshot

from drapsweep.pipeline import inspect_run, open_study, plan_study, run_study, summarize, tune_study, write_report
from drapsweep.pipeline.config.study import load_study

FORMAT_1 = ROOT / "tests" / "support" / "format-1"
COMMANDS = json.loads((FORMAT_1 / "commands.json").read_text())
YOUNGER = [
    "wavefront_error",
    "strehl",
    "unpolished_phase_error",
    "unpolished_wavefront_error",
    "phase_error_floor",
    "fit_failed",
    "transforms",
    "transforms_history",
]
ADDED = ["failure", "run_settings", "run_trial"]  # by open_study
BETWEEN_CPUS = 0.02  # the stores were written on one kind, and rounding differs on others


@pytest.fixture
def released(tmp_path, monkeypatch):
    """Enter the folder in which a command ran. Returns its words and its output."""

    def enter(name):
        shutil.unpack_archive(FORMAT_1 / "stores.zip", tmp_path)
        monkeypatch.chdir(tmp_path / name)
        (output,) = Path("outputs").iterdir()
        return [*COMMANDS[name][1:], *SMALL], output

    return enter


def assert_kept(old, new):
    """Every value of every run that was done, its time included."""
    done = old.status == 1
    old = old.drop_vars("run_settings")  # which says how far a race went
    xr.testing.assert_equal(new[list(old)].where(done), old.where(done))


@pytest.mark.parametrize("name", COMMANDS)
def test_it_opens_whole_and_its_command_finds_it(released, name):
    words, output = released(name)
    before = snapshot(output)
    opened = open_study(output)
    assert opened.attrs["format_version"] == 1
    younger = [*YOUNGER, "refined_terms"] if name == "refined" else YOUNGER
    xr.testing.assert_equal(opened.drop_vars([*ADDED, *younger]), xr.open_zarr(output / "results.zarr"))
    assert opened[younger].to_dataarray().isnull().all()
    assert plan_study(words).output == output
    table = pd.read_csv(io.StringIO(summarize(output).to_csv(index=False)))
    then = pd.read_csv("summary.csv")
    assert list(table)[: len(then.columns)] == list(then)
    then = then.drop(columns="verdict")  # which t-tests gave
    pd.testing.assert_frame_equal(table[list(then)], then)
    assert snapshot(output) == before


@pytest.mark.parametrize("name", ["refined", "scaled"])
def test_a_finished_one_has_nothing_to_do_and_its_runs_come_again(released, client, name):
    words, output = released(name)
    old = open_study(output)
    again = run_study(words, client)
    assert computed(again)[1:] == [0]
    assert again.attrs["format_version"] == 1
    assert_kept(old, again)
    fresh = run_study([*words, "output=fresh"], client)
    np.testing.assert_allclose(fresh.true_zernike, old.true_zernike, atol=1e-9)
    np.testing.assert_allclose(fresh.phase_error, old.phase_error, rtol=BETWEEN_CPUS)


def test_an_interrupted_one_resumes_with_the_numbers_of_its_release(released, client):
    words, output = released("interrupted")
    old = open_study(output)
    pending = int((old.status == 0).sum())
    assert 0 < pending < old.status.size
    resumed = run_study(words, client)
    assert computed(resumed)[-1] == pending
    assert_kept(old, resumed)
    finished = open_study("finished")
    for name in ("phase_error", "field_error", "residual", "spectral_gap", "predicted_rate"):
        np.testing.assert_allclose(resumed[name], finished[name], rtol=BETWEEN_CPUS, err_msg=name)


def test_failed_runs_keep_their_reasons_and_are_tried_again(released, client):
    words, output = released("failed")
    old = open_study(output)
    assert set(old.failure.values.ravel()) == {"", "ValueError: too much gain"}
    again = run_study(words, client)
    assert computed(again)[-1] == 2
    assert_same_results(again, old)
    assert inspect_run(output, "algorithm=my_raar trial=0").recomputed["phase_error"] == pytest.approx(
        old.phase_error.sel(algorithm="my_raar")[0, 0].item(), rel=BETWEEN_CPUS
    )


def test_the_younger_scores_are_filled_in(released, client, unrendered):
    words, output = released("refined")
    old = open_study(output)
    assert "fill=true" in str(write_report(output, "rows=refine"))
    filled = run_study([*words, "fill=true"], client)
    assert_kept(old.drop_vars([*YOUNGER, "refined_terms"]), filled)
    assert (filled.refined_terms.sel(refine=True) == 37).all()
    xr.testing.assert_equal(filled[YOUNGER], run_study([*words, "output=fresh"], client)[YOUNGER])
    assert filled[YOUNGER].to_dataarray().notnull().all()


def test_a_tuned_one_keeps_its_runs_and_names_its_winner_again(released, client):
    words, output = released("tuned")
    winner = load_study([str(output / "best.yaml")]).sweep
    old = open_study(output)
    tuned = tune_study(words, client)
    assert_kept(old, open_study(output))
    assert load_study([str(tuned.best_file)]).sweep == winner


@pytest.mark.parametrize("name", ["refined", "failed", "tuned", "interrupted"])
def test_it_widens_along_a_key_that_its_release_never_knew(released, client, name):
    words, output = released(name)
    old = open_study(output)
    words = [word for word in words if not word.startswith("trials=")]
    wide = run_study([*words, "diversity.scale=1,1.5", "trials=1", f"output={output}"], client)
    assert wide.attrs["format_version"] == 2
    assert_kept(old, wide.sel(diversity_scale=1, drop=True))
    first, second = (wide.phase_error.sel(diversity_scale=scale, trial=0) for scale in (1, 1.5))
    assert (first != second).all()
    assert first.count() == second.count() > 0


def test_the_plain_one_goes_on_and_gets_a_report(run, unrendered):
    shutil.unpack_archive(FORMAT_1 / "plain.zip", "out")
    old = open_study("out")
    assert write_report("out").summary.n.tolist() == [2, 2, 2]
    new = run("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=3")
    assert computed(new) == [6, 3]
    assert_kept(old, new.isel(trial=slice(2)))


@pytest.mark.parametrize(
    ("words", "folder"),
    [
        ("", "study-9f4fce6d"),
        ("study=paper", "paper-30e8cc68"),
        ("study=accuracy diversity.scale=1", "accuracy-ac37dc4a"),
        ("algorithm=ap", "study-eeeea178"),
        ("algorithm=raar,drap relaxation=0", "study-47de55cf"),
        ("noise=glob(*) noise.photons=1e5", "study-eb4295e1"),
        ("diversity=astigmatism,five,random,seven,stage,three,two", "study-a297a906"),
    ],
)
def test_a_default_folder_is_where_that_release_had_it(words, folder):
    assert load_study(words.split()).output == Path("outputs", folder)


@pytest.mark.parametrize(
    "target",
    [
        *(f"solver.algorithms.{name}" for name in ("ap", "dr", "kmdr", "hio", "raar", "drap", "cyclic")),
        *(f"solver.diversity.{name}" for name in ("Defocus", "Stage", "ZernikeTerm", "RandomMasks")),
        *(f"solver.pupils.{name}" for name in ("Circular", "Obscured", "Gaussian", "AmplitudeMap")),
        "solver.optics.Optics",
        *(f"solver.simulation.noise.{name}" for name in ("NoNoise", "PaperNoise", "CameraNoise")),
        *(
            f"solver.simulation.wavefronts.{name}"
            for name in ("RandomZernike", "GivenZernike", "Kolmogorov", "PhaseMap")
        ),
        *(f"pipeline.config.clusters.{name}" for name in ("Local", "Existing", "Queue")),
    ],
)
def test_a_target_of_that_release_resolves(target):
    assert pkgutil.resolve_name(f"drapsweep.{target}").__name__ == target.rpartition(".")[2]
