"""Tests on stores that the release with format 1 really wrote. tests/support/format-1/write.py says how.

commands.json has the commands that wrote the five stores in stores.zip:

- refined: runs with and without `refine`, with their bounds.
- failed: a user's algorithm, `flaky`, raises an error at gain=2.
- tuned: a race, which is tuning that drops candidates as they fall behind.
- interrupted: a study that was terminated part way. Beside it is `finished`, a copy that the same release completed.
- scaled: `diversity.scale` is a parameter of a user's own diversity set.

The sixth store, plain.zip, has two trials of ap, and of drap at two relaxations. To widen a store is to add values,
swept keys or trials to it. To fill it in is to solve its finished runs again, for variables that they are missing.
"""

import io
import json
import pkgutil
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import ROOT, SMALL, assert_same_results, runs_per_invocation, snapshot

from drapsweep.pipeline import inspect_run, open_study, plan_study, run_study, summarize, tune_study, write_report
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.variables import Status

FORMAT_1 = ROOT / "tests" / "support" / "format-1"
COMMANDS = json.loads((FORMAT_1 / "commands.json").read_text())
# The variables that were introduced after that release.
NEWER_VARIABLES = [
    "wavefront_error",
    "strehl",
    "unpolished_phase_error",
    "unpolished_wavefront_error",
    "phase_error_floor",
    "fit_failed",
    "transforms",
    "transforms_history",
]
ADDED_ON_OPENING = ["failure", "run_settings", "run_trial"]  # variables that open_study adds
CPU_TOLERANCE = 0.02  # relative; the stores were written on one kind of CPU, and rounding differs on others


@pytest.fixture
def enter_study(tmp_path, monkeypatch):
    """Return a function that enters the folder in which a command ran, and returns its arguments and output folder."""

    def enter(name):
        shutil.unpack_archive(FORMAT_1 / "stores.zip", tmp_path)
        monkeypatch.chdir(tmp_path / name)
        (output,) = Path("outputs").iterdir()
        return [*COMMANDS[name][1:], *SMALL], output

    return enter


def assert_kept(old, new):
    """Assert that every run that is done in `old` has the same values in `new`, even its time."""
    done = old.status == Status.DONE
    old = old.drop_vars("run_settings")  # this describes the study too, and so changes when a race goes further
    xr.testing.assert_equal(new[list(old)].where(done), old.where(done))


@pytest.mark.parametrize("name", COMMANDS)
def test_an_old_store_opens_with_all_its_values_and_its_command_finds_it(enter_study, name):
    arguments, output = enter_study(name)
    before = snapshot(output)
    opened = open_study(output)
    assert opened.attrs["format_version"] == 1
    newer = [
        *NEWER_VARIABLES,
        *{"refined": ["refined_terms", "wavefront_bound"], "scaled": ["twin_or_shift"]}.get(name, []),
    ]
    newer.append("wavefront_error_history")
    xr.testing.assert_equal(opened.drop_vars([*ADDED_ON_OPENING, *newer]), xr.open_zarr(output / "results.zarr"))
    assert opened[newer].to_dataarray().isnull().all()
    assert plan_study(arguments).output == output
    table = pd.read_csv(io.StringIO(summarize(output).to_csv(index=False)))
    old_table = pd.read_csv("summary.csv")
    assert list(table)[: len(old_table.columns)] == list(old_table)
    old_table = old_table.drop(columns="verdict")  # that release took its verdicts from t-tests
    pd.testing.assert_frame_equal(table[list(old_table)], old_table)
    assert snapshot(output) == before


@pytest.mark.parametrize("name", ["refined", "scaled"])
def test_a_finished_store_has_nothing_to_do_and_a_fresh_study_reproduces_it(enter_study, client, name):
    arguments, output = enter_study(name)
    old = open_study(output)
    again = run_study(arguments, client)
    assert runs_per_invocation(again)[1:] == [0]  # the second invocation computed no runs
    assert again.attrs["format_version"] == 1
    assert_kept(old, again)
    fresh = run_study([*arguments, "output=fresh"], client)
    np.testing.assert_allclose(fresh.true_zernike, old.true_zernike, atol=1e-9)
    np.testing.assert_allclose(fresh.phase_error, old.phase_error, rtol=CPU_TOLERANCE)


def test_an_interrupted_store_resumes_with_the_numbers_of_its_release(enter_study, client):
    arguments, output = enter_study("interrupted")
    old = open_study(output)
    pending = int((old.status == Status.PENDING).sum())
    assert 0 < pending < old.status.size
    resumed = run_study(arguments, client)
    assert runs_per_invocation(resumed)[-1] == pending
    assert_kept(old, resumed)
    finished = open_study("finished")
    for name in ("phase_error", "field_error", "residual", "spectral_gap", "predicted_rate"):
        np.testing.assert_allclose(resumed[name], finished[name], rtol=CPU_TOLERANCE, err_msg=name)


def test_failed_runs_keep_their_reasons_and_are_tried_again(enter_study, client):
    arguments, output = enter_study("failed")
    old = open_study(output)
    assert set(old.failure.values.ravel()) == {"", "ValueError: too much gain"}
    again = run_study(arguments, client)
    assert runs_per_invocation(again)[-1] == 2  # `flaky` at gain=2, in each of two trials
    assert_same_results(again, old)
    assert inspect_run(output, "algorithm=my_raar trial=0").recomputed["phase_error"] == pytest.approx(
        old.phase_error.sel(algorithm="my_raar")[0, 0].item(), rel=CPU_TOLERANCE
    )


def test_the_newer_variables_are_filled_in(enter_study, client, unrendered_figures):
    arguments, output = enter_study("refined")
    old = open_study(output)
    assert "fill=true" in str(write_report(output, "rows=refine"))  # the report advises it
    filled = run_study([*arguments, "fill=true"], client)
    assert_kept(
        old.drop_vars([*NEWER_VARIABLES, "refined_terms", "wavefront_bound", "wavefront_error_history"]), filled
    )
    assert filled.wavefront_error_history.isel(iteration=0).notnull().all()
    assert (filled.refined_terms.sel(refine=True) == 37).all()  # the number of Zernike terms that were fitted
    xr.testing.assert_equal(filled[NEWER_VARIABLES], run_study([*arguments, "output=fresh"], client)[NEWER_VARIABLES])
    assert filled[NEWER_VARIABLES].to_dataarray().notnull().all()


def test_a_tuned_store_keeps_its_runs_and_gives_the_same_winner(enter_study, client):
    arguments, output = enter_study("tuned")
    winner = load_study([str(output / "best.yaml")]).sweep
    old = open_study(output)
    tuned = tune_study(arguments, client)
    assert_kept(old, open_study(output))
    assert load_study([str(tuned.best_file)]).sweep == winner


@pytest.mark.parametrize("name", ["refined", "failed", "tuned", "interrupted"])
def test_an_old_store_widens_along_a_key_that_its_release_did_not_have(enter_study, client, name):
    arguments, output = enter_study(name)
    old = open_study(output)
    arguments = [argument for argument in arguments if not argument.startswith("trials=")]
    wide = run_study([*arguments, "diversity.scale=1,1.5", "trials=1", f"output={output}"], client)
    assert wide.attrs["format_version"] == 2
    assert_kept(old, wide.sel(diversity_scale=1, drop=True))
    first, second = (wide.phase_error.sel(diversity_scale=scale, trial=0) for scale in (1, 1.5))
    assert (first != second).all()
    assert first.count() == second.count() > 0


def test_the_plain_store_gets_a_report_and_takes_more_trials(run, unrendered_figures):
    shutil.unpack_archive(FORMAT_1 / "plain.zip", "out")
    old = open_study("out")
    assert write_report("out").summary.n.tolist() == [2, 2, 2]
    new = run("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=3")
    # The three cells (ap, and drap at two relaxations) had two trials each, and now get one more each.
    assert runs_per_invocation(new) == [6, 3]
    assert_kept(old, new.isel(trial=slice(2)))


@pytest.mark.parametrize(
    ("arguments", "folder"),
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
def test_a_default_folder_is_where_that_release_had_it(arguments, folder):
    # The name ends in a hash of the settings. If that changed, a command would no longer find its old store.
    assert load_study(arguments.split()).output == Path("outputs", folder)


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
    """A target is the import path in a config file's `_target_`. Old stores and users' files still have these."""
    assert pkgutil.resolve_name(f"drapsweep.{target}").__name__ == target.rpartition(".")[2]
