"""The commands' functions, as a script or a notebook calls them."""

import logging
import os
import random
import shlex
from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pytest
from omegaconf import OmegaConf
from studies import ROOT, SMALL, own_algorithm

from drapsweep import pipeline
from drapsweep.pipeline import (
    InputError,
    inspect_run,
    plan_study,
    retrieve_file,
    simulate,
    study_status,
    write_report,
)
from drapsweep.pipeline.config.parse.mappings import words_of
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.execution import cost
from drapsweep.solver import Optics, retrieve

MAPPING = {
    "trials": np.int64(2),
    "label": "José's 50%, [λ]",
    "output": Path("a folder"),
    "optics": {"size": 64, "wavelength": "0.6µm"},
    "diversity.defocus": (-1, 0, 1.5),
    "cluster": "slurm",
    "cluster.prologue": ["module load 'a b'", "echo $HOME"],
    "sweep": {
        "algorithm": ["raar", "drap"],
        "relaxation": {"raar": "range(0.6, 0.8, 0.1)", "drap": np.array([0, 0.25])},
        "epsilon": [0, 5],
        "polish": range(2),
        "noise.snr_db": [10, np.inf],
    },
    "zip": ["polish", "noise.snr_db"],
    "exclude": [{"algorithm": "raar", "noise": {"snr_db": np.inf}}],
}
FILE = """
trials: 2
label: José's 50%, [λ]
output: a folder
optics: {size: 64, wavelength: 600nm}
diversity.defocus: [-1, 0, 1.5]
cluster: slurm
cluster.prologue: [module load 'a b', echo $HOME]
sweep:
  algorithm: [raar, drap]
  relaxation: {raar: [0.6, 0.7], drap: [0, 0.25]}
  epsilon: [0, 5]
  polish: [0, 1]
  noise.snr_db: [10, inf]
zip: [polish, noise.snr_db]
exclude:
  - {algorithm: raar, noise.snr_db: inf}
"""


def test_every_public_name_is_there():
    assert all(getattr(pipeline, name).__doc__ for name in pipeline.__all__)


def test_a_mapping_is_a_study_file_and_leaves_a_command():
    Path("s.yaml").write_text(FILE, "utf-8")
    expected = load_study(["s.yaml"])
    command = load_study(words_of(MAPPING)).command
    for mapping_or_line in (MAPPING, OmegaConf.load("s.yaml"), shlex.split(command)[2:]):
        study = load_study(words_of(mapping_or_line))
        for part in ("sweep", "options", "cluster", "output"):
            assert getattr(study, part) == getattr(expected, part), part


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"trails": 3}, "Did you mean trials"),
        ({"algorithm": ["ap", "drap"]}, "under sweep:"),
        ({"algorithm": print}, "algorithm is given a builtin"),
        ({"sweep": {"seed": []}}, "0 values"),
        ("label='open", "quotes"),
    ],
)
def test_bad_overrides(overrides, message):
    with pytest.raises(InputError, match=message):
        plan_study(overrides)


def test_simulate_gives_the_stack_that_a_study_solves(run):
    words = ["wavefront=kolmogorov", "pupil=obscured", "diversity.scale=0.5", "seed=4", "optics.size=64"]
    stack = simulate([*words, "algorithm=ap,drap"], trial=3)
    assert not list(Path().iterdir())
    assert stack.images.dims == stack.clean.dims == ("plane", "y", "x")
    assert not stack.true_phase.where(stack.pupil == 0, 0).any()
    pupils = np.fft.ifftshift(
        (stack.pupil * np.exp(1j * (stack.true_phase + stack.diversity))).transpose("plane", ...), (1, 2)
    )
    np.testing.assert_allclose(
        stack.clean, np.fft.fftshift(abs(np.fft.fft2(pupils, norm="ortho")) ** 2, (1, 2)) / 5, atol=1e-12
    )
    stored = run(*words, "trials=4").sel(trial=3)
    optics = Optics(0.25, 0.633, 0.44, 64)
    estimate = retrieve(stack.images, optics, [-1, -0.5, 0, 0.5, 1], pupil=stack.pupil, iterations=10, polish=2)
    np.testing.assert_array_equal(estimate.zernike, stored.zernike)
    np.testing.assert_array_equal(stack.true_zernike, stored.true_zernike)


def test_simulate_makes_one_stack():
    with pytest.raises(InputError, match=r"give one, as in noise\.snr_db=10"):
        simulate("noise.snr_db=10,20")
    with pytest.raises(InputError, match="trial=-1"):
        simulate(trial=-1)


def test_a_study_is_named_in_any_way(run, capsys, unrendered):
    results = run("algorithm=ap,drap", "trials=2", "output=my study")
    error = results.phase_error.sel(algorithm="ap", trial=1).item()
    for arguments in [
        (["my study", "algorithm=ap", "trial=1"],),
        ("'my study' algorithm=ap --trial 1",),
        ({"output": "my study", "algorithm": "ap", "trial": 1},),
        (Path("my study"), {"algorithm": ["ap"], "trial": 1}),
        ("my study", "algorithm=ap trial=1"),
        (results.sel(algorithm="ap", trial=1),),
    ]:
        inspection = inspect_run(*arguments)
        assert inspection.stored["phase_error"] == inspection.recomputed["phase_error"] == error
    assert inspection.figure.exists()
    assert study_status("my study").done == 4
    report = write_report("my study", {"metric": "residual", "columns": ["algorithm", "median"], "format": "md"})
    assert Path(report) == Path("my study/report/report.html")
    assert set(report.summary.metric) == {"residual"}
    assert str(report).startswith("**Residual: median")
    assert capsys.readouterr() == ("", "")


def test_inspecting_leaves_the_callers_random_numbers_alone(tmp_path, run):
    source = "import numpy as np\ndef mine():\n    return 1, 1 + np.random.rand(), 0, 0, 0"
    results = run(*own_algorithm(tmp_path, source), "algorithm=mine", "trials=1")
    state = random.getstate()
    position = np.random.get_state()[1].copy()  # noqa: NPY002
    assert inspect_run(results).matches
    assert random.getstate() == state
    np.testing.assert_array_equal(np.random.get_state()[1], position)  # noqa: NPY002


def test_a_measured_stack():
    stack = simulate("optics.size=128 noise=camera")
    np.save("my stack.npy", stack.images)
    optics = {"na": 0.25, "wavelength": "633nm", "pixel_size": 0.44, "size": 128}
    found = retrieve_file("my stack.npy", {"optics": optics, "defocus": range(-2, 3), "centre": [64, 64]})
    np.testing.assert_allclose(found.coefficients.radians, stack.true_zernike, atol=0.01)
    assert (found.output / "report.html").exists()


def test_the_library_speaks_through_logging(run, caplog, capsys):
    run("trials=1")
    with caplog.at_level(logging.INFO, "drapsweep"):
        run("trials=2")
    assert "1 run already done" in caplog.text
    assert "1/1 runs" in caplog.text
    assert capsys.readouterr() == ("", "")


@pytest.mark.slow
def test_a_notebook_gets_one_bar_that_ends_full():
    cells = [
        "import logging\nfrom drapsweep.pipeline import *",
        f"results = run_study({[*SMALL, 'trials=3', 'cluster.workers=1']})",
        "logging.getLogger('drapsweep').setLevel('WARNING')",
        f"_ = run_study({[*SMALL, 'trials=4', 'cluster.workers=1']})",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    nbclient.execute(notebook, cwd=os.fspath(Path.cwd()), timeout=120)
    (bar,) = notebook.cells[1].outputs
    assert bar.data["text/html"].startswith('<progress value="3" max="3"></progress> 3/3 runs')
    assert notebook.cells[3].outputs == []


def test_a_step_function_is_priced_as_the_back_end_that_it_runs_on():
    """The prices themselves are timed, so they are in the benchmarks."""

    def operations(*words):
        study = load_study([f"--config-dir={ROOT / 'docs' / 'example'}", *words])
        return cost.operations(study.sweep, np.ones(1), cost.schemes_of(study.sweep, study.attachments))

    assert operations("algorithm=ramp") == operations("algorithm=drap")
    assert operations("algorithm=rrr") == operations("epsilon=0.1")
    assert operations("algorithm=drap") < operations("algorithm=rrr") < operations("algorithm=rrr", "constraint=lifted")
    assert operations("algorithm=descent") < operations("algorithm=misell") / 3
    assert operations("budget=240", "iterations=100") == operations("algorithm=drap")
