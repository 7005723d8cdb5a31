"""A key or a variable is declared once, and a store outlives the addition of either."""

import dataclasses
import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import COMMAND, ROOT, assert_same_results, computed, own_algorithm, snapshot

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
from drapsweep.pipeline.cli.completion import candidates
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.variables import TERM, VARIABLES, TrailingDimension, Variable

CONTRIBUTING = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
PLANE_RECIPE = CONTRIBUTING.partition("# to add to pipeline/study/variables.py\n")[2].partition("```")[0]
# What a later release might add, each in one place: a file, the text to find in it, and what goes before that.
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
def later(tmp_path):
    """Calls the command of a copy of drapsweep that has the additions."""
    root = tmp_path / "later" / "drapsweep"
    for package in (drapsweep.conf, drapsweep.pipeline, drapsweep.solver):
        folder = Path(package.__file__).parent
        shutil.copytree(folder, root / folder.name)
    (root / "__init__.py").touch()
    for name, before, addition in ADDITIONS:
        text = (root / name).read_text("utf-8")
        (root / name).write_text(text.replace(before, addition + before, 1), "utf-8")

    def call(*words):
        environment = os.environ | {"PYTHONPATH": str(root.parent)}
        return subprocess.run([*COMMAND, *map(str, words)], env=environment, capture_output=True, text=True)

    return call


@pytest.mark.slow
def test_a_later_release_adds_a_key_and_a_metric_to_a_store(later, run):
    words = ["optics.size=48", "iterations=10", "polish=2", "algorithm=ap,drap", "trials=6", "cluster.workers=1"]
    output = plan_study(words).output
    old = run(*words, f"output={output}")

    assert "a later key" in later("run", "--help").stdout
    assert "patience=0 cannot be used" in later("plan", "patience=0").stderr
    assert "12 in all, 12 done" in later("plan", *words).stdout
    assert later("report", output).returncode == 0
    assert "fill=true" in later("report", output, "metric=closeness").stderr

    result = later("run", *words, "patience=3,4", "fill=true", f"output={output}")
    assert result.returncode == 0, result.stderr
    new = xr.open_zarr(output / "results.zarr").load()
    assert computed(new) == [12, 24]
    as_stored = old.drop_vars(["failure", "run_settings", "run_trial"])
    xr.testing.assert_equal(new.sel(patience=3, drop=True).drop_vars("closeness").drop_dims("plane"), as_stored)
    np.testing.assert_allclose(new.closeness, 1 - new.field_error**2)
    images = simulate(words, trial=5).images
    np.testing.assert_allclose(new.plane_flux.isel(algorithm=0, patience=0, trial=5), images.sum(["y", "x"]), rtol=1e-6)

    assert later("report", output, "metric=closeness", "patience=3").returncode == 0
    table = pd.read_csv(output / "report" / "summary.csv").set_index("algorithm")
    assert table.verdict[table["mean"].idxmax()] == "best"

    before = snapshot(output)
    with pytest.raises(InputError, match="upgrade drapsweep"):
        run(*words, f"output={output}")
    assert snapshot(output) == before


@pytest.mark.parametrize("key", keys.KEYS)
def test_every_key_has_help_and_completes(drapsweep, key):
    assert keys.KEYS[key].key.help.split(";")[0][:40] in " ".join(drapsweep("run", "--help").out.split())
    assert f"{key}=" in candidates(f"drapsweep run {key}")


def test_a_key_is_checked_where_it_is_written():
    Path("s.yaml").write_text("trials: 3\nrefinement:\n  terms: 2\n")
    with pytest.raises(InputError, match=r"s.yaml, line 3: refinement.terms=2 cannot be used.*at least 4"):
        load_study(["s.yaml"])


def test_a_store_that_lacks_a_variable_and_its_dimension_is_older_and_not_damaged(run, monkeypatch):
    old = run("trials=2")
    corner = TrailingDimension("corner", "corner", lambda _: range(4), {"angle": ("angle", [0, 90, 180, 270])})
    monkeypatch.setitem(VARIABLES, "corners", Variable("a later variable", dims=(corner, TERM)))
    opened = open_study("out")
    assert opened.corners.sizes == {"trial": 2, "corner": 4, "term": 37}
    assert opened.corners.isnull().all()
    assert opened.angle.values.tolist() == [0, 90, 180, 270]
    xr.testing.assert_equal(opened.drop_dims("corner"), old)
    pd.testing.assert_frame_equal(summarize(opened.where(opened.trial >= 0)), summarize(opened))
    assert "may lack corners" in str(study_status("out"))


def test_the_bound_is_filled_in_when_it_is_switched_on(run):
    words = ["algorithm=ap,drap", "relaxation=0.3,0.6", "trials=2"]
    plain = run(*words)
    run("algorithm=ap", "bound=true", "trials=2")
    partly = open_study("out")
    assert partly.bound.notnull().all("trial").values.tolist() == [[True, True], [False, False]]
    assert "lack bound" in str(study_status("out"))
    assert plan_study([*words, "optics.size=64", "iterations=10", "polish=2", "bound=true", "output=out"]).to_do == 4
    run(*words)
    filled = run(*words, "bound=true")
    assert computed(run(*words, "bound=true")) == [6, 2, 0, 4, 0]
    assert "lack" not in str(study_status("out"))
    xr.testing.assert_equal(filled.drop_vars("bound"), plain)
    assert_same_results(filled, run(*words, "bound=true", "output=fresh"))


def test_filling_in_never_costs_a_finished_run(tmp_path, run):
    source = f"""
        import os
        def mine():
            assert not os.path.exists({str(tmp_path / "broken")!r})
            return 1, 1, 0, 0, 0
    """
    words = [*own_algorithm(tmp_path, source), "algorithm=mine", "trials=2"]
    plain = run(*words)
    (tmp_path / "broken").touch()
    xr.testing.assert_equal(run(*words, "bound=true").drop_vars("bound"), plain)
    (tmp_path / "broken").unlink()
    assert run(*words, "bound=true").bound.count() == 2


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
