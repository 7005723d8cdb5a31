"""Tests that a key or a variable needs only one declaration, and that a store stays usable when either is added.

A key is a setting, and a variable is something that is recorded of each run, such as `bound`, the Cramér–Rao bound.
Filling in solves finished runs again, to compute a variable that they do not have yet.
"""

import dataclasses
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import COMMAND, ROOT, assert_same_results, runs_per_invocation, snapshot, write_algorithm

import drapsweep.conf
import drapsweep.pipeline
import drapsweep.solver
from drapsweep.pipeline import (
    InputError,
    best_values,
    compare,
    open_study,
    plan_study,
    simulate,
    study_status,
    summarize,
)
from drapsweep.pipeline.cli.completion import complete_line
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.variables import TERM, VARIABLES, TrailingDimension, Variable

CONTRIBUTING = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
# The code that CONTRIBUTING.md gives as its example of a variable with a new dimension.
PLANE_RECIPE = CONTRIBUTING.partition("# to add to pipeline/study/variables.py\n")[2].partition("```")[0]
# What a later release might add. Each entry is a file, a text to find in it, and the code to insert before that text.
ADDITIONS = [
    ("solver/options.py", "    backend: ", '    patience: Annotated[int, Key("a later key", least=1)] = 3\n'),
    ("solver/simulation/wavefronts.py", "    last: ", '    decay: Annotated[float, Key("a later parameter")] = 1.0\n'),
    (
        "pipeline/study/variables.py",
        "# Text in the root",
        '@variable("a later metric", better="higher")\ndef closeness(run):\n    return 1 - field_error(run) ** 2\n',
    ),
    ("pipeline/study/variables.py", "# Text in the root", PLANE_RECIPE),
]


@pytest.fixture
def later_release(tmp_path):
    """Return a function that runs the command of a later release, which is a copy of drapsweep with `ADDITIONS`."""
    root = tmp_path / "later" / "drapsweep"
    for package in (drapsweep.conf, drapsweep.pipeline, drapsweep.solver):
        folder = Path(package.__file__).parent
        shutil.copytree(folder, root / folder.name)
    (root / "__init__.py").touch()
    for name, before, addition in ADDITIONS:
        text = (root / name).read_text("utf-8")
        (root / name).write_text(text.replace(before, addition + before, 1), "utf-8")

    def call(*arguments):
        environment = os.environ | {"PYTHONPATH": str(root.parent)}
        return subprocess.run([*COMMAND, *map(str, arguments)], env=environment, capture_output=True, text=True)

    return call


@pytest.mark.slow
def test_a_later_release_adds_a_key_and_a_metric_to_a_store(later_release, run):
    arguments = ["optics.size=48", "iterations=10", "polish=2", "algorithm=ap,drap", "trials=6", "cluster.workers=1"]
    output = plan_study(arguments).output
    old = run(*arguments, f"output={output}")

    # The later release knows its new key, and finds the old store's 2 algorithms × 6 trials in the same default folder.
    assert "a later key" in later_release("run", "--help").stdout
    assert "patience=0 cannot be used" in later_release("plan", "patience=0").stderr
    assert "12 in all, 12 done" in later_release("plan", *arguments).stdout
    assert later_release("report", output).returncode == 0
    assert "fill=true" in later_release("report", output, "metric=closeness").stderr

    # It fills in the 12 old runs, which count as the default patience=3, and adds 12 for patience=4.
    result = later_release("run", *arguments, "patience=3,4", "fill=true", f"output={output}")
    assert result.returncode == 0, result.stderr
    new = xr.open_zarr(output / "results.zarr").load()
    assert runs_per_invocation(new) == [12, 24]
    as_stored = old.drop_vars(["failure", "run_settings", "run_trial"])
    xr.testing.assert_equal(new.sel(patience=3, drop=True).drop_vars("closeness").drop_dims("plane"), as_stored)
    np.testing.assert_allclose(new.closeness, 1 - new.field_error**2)
    images = simulate(arguments, trial=5).images
    np.testing.assert_allclose(new.plane_flux.isel(algorithm=0, patience=0, trial=5), images.sum(["y", "x"]), rtol=1e-6)

    # The new metric can be reported, and its highest mean is the best.
    assert later_release("report", output, "metric=closeness", "patience=3").returncode == 0
    table = pd.read_csv(output / "report" / "patience=3" / "summary.csv").set_index("algorithm")
    assert table.verdict[table["mean"].idxmax()] == "best"

    # The present release refuses the store now, and leaves it untouched.
    before = snapshot(output)
    with pytest.raises(InputError, match="upgrade drapsweep"):
        run(*arguments, f"output={output}")
    assert snapshot(output) == before


@pytest.mark.parametrize("key", keys.KEYS)
def test_every_key_has_help_and_completes(drapsweep, key):
    assert keys.KEYS[key].key.help.split(";")[0][:40] in " ".join(drapsweep("run", "--help").out.split())
    assert f"{key}=" in complete_line(f"drapsweep run {key}")


def test_a_value_out_of_range_is_refused_with_its_file_and_line():
    Path("s.yaml").write_text("trials: 3\nrefinement:\n  terms: 2\n")
    with pytest.raises(InputError, match=r"s.yaml, line 3: refinement.terms=2 cannot be used.*at least 4"):
        load_study(["s.yaml"])


def test_a_store_without_a_new_variable_and_its_dimension_is_not_taken_for_damaged(run, monkeypatch):
    old = run("trials=2")
    corner = TrailingDimension("corner", "corner", lambda _: range(4), {"angle": ("angle", [0, 90, 180, 270])})
    monkeypatch.setitem(VARIABLES, "corners", Variable("a later variable", dims=(corner, TERM)))
    opened = open_study("out")
    assert opened.corners.sizes == {"trial": 2, "corner": 4, "term": 37}
    assert opened.corners.isnull().all()
    assert opened.angle.values.tolist() == [0, 90, 180, 270]
    xr.testing.assert_equal(opened.drop_dims("corner"), old)
    pd.testing.assert_frame_equal(summarize(opened.where(opened.trial >= 0)), summarize(opened))
    assert "may have no value of corners" in str(study_status("out"))


def test_the_bound_is_filled_in_when_it_is_switched_on(run):
    arguments = ["algorithm=ap,drap", "relaxation=0.3,0.6", "trials=2"]  # 3 cells, since ap has no relaxation
    plain = run(*arguments)
    run("algorithm=ap", "bound=true", "trials=2")
    partly = open_study("out")
    # The rows are ap and drap, and the columns are the relaxations. drap's 2 cells × 2 trials have no bound yet.
    assert partly.bound.notnull().all("trial").values.tolist() == [[True, True], [False, False]]
    assert "no value of bound" in str(study_status("out"))
    assert (
        plan_study([*arguments, "optics.size=64", "iterations=10", "polish=2", "bound=true", "output=out"]).to_do == 4
    )
    run(*arguments)
    filled = run(*arguments, "bound=true")
    # All 6 runs; the bounds of ap's 2; nothing without bound=true; the bounds of drap's 4; nothing left.
    assert runs_per_invocation(run(*arguments, "bound=true")) == [6, 2, 0, 4, 0]
    assert "no value of" not in str(study_status("out"))
    xr.testing.assert_equal(filled.drop_vars(["bound", "wavefront_bound"]), plain)
    assert_same_results(filled, run(*arguments, "bound=true", "output=fresh"))


def test_a_failure_while_filling_in_keeps_the_finished_run(tmp_path, run):
    # The algorithm is AP, as five coefficients, but it raises while the file `broken` exists.
    source = f"""
        import os
        def mine():
            assert not os.path.exists({str(tmp_path / "broken")!r})
            return 1, 1, 0, 0, 0
    """
    arguments = [*write_algorithm(tmp_path, source), "algorithm=mine", "trials=2"]
    plain = run(*arguments)
    (tmp_path / "broken").touch()
    xr.testing.assert_equal(run(*arguments, "bound=true").drop_vars(["bound", "wavefront_bound"]), plain)
    (tmp_path / "broken").unlink()
    assert run(*arguments, "bound=true").bound.count() == 2


def test_a_metric_may_be_better_when_higher(run, monkeypatch):
    results = run("relaxation=0,0.45", "trials=8")
    lower = summarize(results, "residual"), compare(results, "residual"), best_values(results, "residual")
    monkeypatch.setitem(VARIABLES, "residual", dataclasses.replace(VARIABLES["residual"], better="higher"))
    higher = summarize(results, "residual"), compare(results, "residual"), best_values(results, "residual")
    assert sorted(lower[0].verdict) == ["", "best"]
    assert higher[0].verdict.tolist() == lower[0].verdict.tolist()[::-1]
    assert higher[0].worst.tolist() == results.residual.min("trial").values.tolist()
    assert {higher[1].better.item(), lower[1].better.item()} == {"a", "b"}
    assert higher[1].win_rate.item() == pytest.approx(1 - lower[1].win_rate.item())
    assert {higher[2].relaxation.item(), lower[2].relaxation.item()} == {0, 0.45}
