"""Soft edges and the square pupil, as studies and `drapsweep retrieve` use them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from drapsweep.pipeline import simulate
from drapsweep.pipeline.config.checks.undersampling import undersampling_warnings
from drapsweep.pipeline.config.study import load_study
from drapsweep.solver import InputError

CODED = ["pupil=square", "wavefront=white", "diversity=random", "optics.size=32"]


@pytest.fixture
def own_pupils(tmp_path):
    """Write three pupils of a user's, and return the argument that finds them."""
    (tmp_path / "pupil").mkdir()
    for name in ("tapered", "fixed", "Whole"):
        (tmp_path / "pupil" / f"{name.lower()}.yaml").write_text(f"_target_: pupils_of_mine.{name}\n")
    (tmp_path / "pupils_of_mine.py").write_text(
        "import numpy as np\n"
        "def tapered(optics, edge=1.0):\n    return 1.0 * (optics.polar()[0] <= edge)\n"
        "def fixed(optics):\n    return np.pad(np.ones((8, 8)), 28)\n"
        "class Whole:\n    fills_grid = True\n"
        "    def __call__(self, optics):\n        return np.ones((optics.size, optics.size))\n"
    )
    return f"--config-dir={tmp_path}"


def test_a_study_with_soft_edges_is_exactly_ideal(run):
    results = run("pupil.edge=area", "noise=none", "iterations=100", "trials=1", "algorithm=drap")
    assert results.field_error.item() < 1e-4


def test_barely_lit_pixels_do_not_spoil_the_scores(run):
    results = run("pupil.edge=pixel,area", "iterations=40", "refine=true", "bound=true", "trials=4", "algorithm=drap")
    for name in ("phase_error", "wavefront_error", "bound"):
        means = results[name].mean("trial")
        assert means.sel(pupil_edge="area").item() == pytest.approx(means.sel(pupil_edge="pixel").item(), rel=0.2)


def test_a_model_error_keeps_the_soft_edges_of_a_map():
    line = np.linspace(-1, 1, 40)
    np.save("mask.npy", np.hypot(line[:, None], line) < 1)
    arguments = "optics.size=64 pupil=file pupil.file=mask.npy pupil.edge=area noise=none"
    still, moved = (simulate(f"{arguments} model_error.shift_x={shift}").images.values for shift in (0, 2))
    np.testing.assert_allclose(moved, np.roll(still, 2, axis=-1), atol=1e-6 * still.max())


def test_a_users_parameter_named_edge_stays_theirs(own_pupils):
    pupil = simulate([own_pupils, "pupil=tapered", "pupil.edge=0.5", "optics.size=64"]).pupil
    assert set(np.unique(pupil)) == {0, 1}
    assert pupil.sum() == pytest.approx(np.pi * (0.5 * 11.12) ** 2, rel=0.05)


def test_a_users_pupil_may_fill_the_grid(own_pupils):
    assert (simulate([own_pupils, "pupil=whole", "optics.size=32"]).pupil == 1).all()


def test_faults_are_refused_before_any_work(own_pupils):
    with pytest.raises(InputError, match=r"pupil=fixed: pupil\.edge=area calls"):
        load_study([own_pupils, "pupil=fixed", "pupil.edge=area", "optics.size=64"])
    with pytest.raises(InputError, match="cannot change a pupil that fills the grid"):
        load_study([*CODED, "model_error.na_scale=1,0.9"])


def test_a_shift_moves_the_patterns_of_a_square_by_that_many_pixels():
    still, moved = (simulate([*CODED, "noise=none", f"model_error.shift_y={shift}"]).images.values for shift in (0, 3))
    np.testing.assert_allclose(moved, np.roll(still, 3, axis=-2), atol=1e-6 * still.max())


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ([*CODED, "optics.pixel_size=2"], []),
        ([*CODED, "refine=true"], ["With wavefront=white, the field is not smooth"]),
        (["amplitude=rayleigh", "algorithm=auto"], ["With amplitude=rayleigh, the field is not smooth"]),
        (["optics.size=128", "pupil=obscured"], ["The pupil is undersampled"]),
        (["optics.size=128", "pupil=obscured", "pupil.edge=area"], []),
    ],
)
def test_warnings(arguments, expected):
    study = load_study(arguments)
    warnings = undersampling_warnings(study.sweep, study.attachments)
    assert [warning[: len(start)] for warning, start in zip(warnings, expected, strict=True)] == expected


@pytest.mark.slow
def test_retrieve_takes_the_edge_and_passes_it_on(drapsweep):
    stack = simulate("optics.size=128 pupil.edge=area imaging.pixel_fill=1 noise=camera wavefront.rms=0.5")
    np.save("stack.npy", stack.images.values.squeeze())
    keys = ["stack.npy", "optics=paper", "defocus=[-2,-1,0,1,2]", "output=out"]
    assert "fills the model's grid" in drapsweep("retrieve", *keys, "pupil=square").err
    result = drapsweep("retrieve", *keys, "pupil.edge=area")
    assert result.status == 0, result.err
    truth = stack.true_zernike.values.squeeze()
    np.testing.assert_allclose(pd.read_csv("out/zernike.csv").radians[4:], truth[4:], atol=0.02)
    assert float(xr.open_zarr("out/result.zarr").rms) == pytest.approx(np.linalg.norm(truth[4:]), rel=0.02)
    assert load_study(["out/study.yaml"]).sweep.cells.conditions[0].options.pupil_edge == "area"
