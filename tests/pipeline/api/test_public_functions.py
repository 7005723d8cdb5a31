"""Tests of the commands' public functions, called as a script or a notebook would call them."""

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
from studies import ROOT, SMALL, write_algorithm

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
from drapsweep.pipeline.config.parse.python_arguments import to_arguments
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.execution import cost
from drapsweep.solver import Optics, retrieve

# MAPPING and FILE describe the same study.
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


def test_every_public_name_exists_and_has_a_docstring():
    assert all(getattr(pipeline, name).__doc__ for name in pipeline.__all__)


def test_a_mapping_its_study_file_and_its_recorded_command_give_the_same_study():
    Path("s.yaml").write_text(FILE, "utf-8")
    expected = load_study(["s.yaml"])
    command = load_study(to_arguments(MAPPING)).command
    for mapping_or_line in (MAPPING, OmegaConf.load("s.yaml"), shlex.split(command)[2:]):
        study = load_study(to_arguments(mapping_or_line))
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
def test_bad_overrides_are_refused(overrides, message):
    with pytest.raises(InputError, match=message):
        plan_study(overrides)


def test_simulate_gives_the_stack_that_a_study_solves(run):
    arguments = ["wavefront=kolmogorov", "pupil=obscured", "diversity.scale=0.5", "seed=4", "optics.size=64"]
    stack = simulate([*arguments, "algorithm=ap,drap"], trial=3)
    assert not list(Path().iterdir())
    assert stack.images.dims == stack.clean.dims == ("plane", "y", "x")
    assert not stack.true_phase.where(stack.pupil == 0, 0).any()
    # The clean images are the squared moduli of the pupil's FFTs, with the light shared among the 5 planes.
    pupils = np.fft.ifftshift(
        (stack.pupil * np.exp(1j * (stack.true_phase + stack.diversity))).transpose("plane", ...), (1, 2)
    )
    np.testing.assert_allclose(
        stack.clean, np.fft.fftshift(abs(np.fft.fft2(pupils, norm="ortho")) ** 2, (1, 2)) / 5, atol=1e-12
    )
    # Solving the stack directly gives what the study stores.
    stored = run(*arguments, "trials=4").sel(trial=3)
    optics = Optics(0.25, 0.633, 0.44, 64)  # the default NA, wavelength and pixel size
    estimate = retrieve(stack.images, optics, [-1, -0.5, 0, 0.5, 1], pupil=stack.pupil, iterations=10, polish=2)
    np.testing.assert_array_equal(estimate.zernike, stored.zernike)
    np.testing.assert_array_equal(stack.true_zernike, stored.true_zernike)


def test_simulate_refuses_a_sweep_and_a_negative_trial():
    with pytest.raises(InputError, match=r"give one, as in noise\.snr_db=10"):
        simulate("noise.snr_db=10,20")
    with pytest.raises(InputError, match="trial=-1"):
        simulate(trial=-1)


def test_a_study_can_be_given_as_a_list_a_line_a_mapping_a_path_or_a_dataset(run, capsys, unrendered_figures):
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
    assert study_status("my study").done == 4  # 2 algorithms × 2 trials
    report = write_report("my study", {"metric": "residual", "columns": ["algorithm", "median"], "format": "md"})
    assert Path(report) == Path("my study/report/report.html")
    assert set(report.summary.metric) == {"residual"}
    assert str(report).startswith("**Residual (relative): median")
    assert capsys.readouterr() == ("", "")


def test_inspecting_leaves_the_callers_random_numbers_alone(tmp_path, run):
    # AP, with one coefficient made random
    source = "import numpy as np\ndef mine():\n    return 1, 1 + np.random.rand(), 0, 0, 0"
    results = run(*write_algorithm(tmp_path, source), "algorithm=mine", "trials=1")
    state = random.getstate()
    position = np.random.get_state()[1].copy()  # noqa: NPY002
    assert inspect_run(results).matches
    assert random.getstate() == state
    np.testing.assert_array_equal(np.random.get_state()[1], position)  # noqa: NPY002


def test_retrieve_file_recovers_the_wavefront_of_a_saved_stack():
    stack = simulate("optics.size=128 noise=camera")
    np.save("my stack.npy", stack.images)
    optics = {"na": 0.25, "wavelength": "633nm", "pixel_size": 0.44, "size": 128}
    retrieval = retrieve_file("my stack.npy", {"optics": optics, "defocus": range(-2, 3), "centre": [64, 64]})
    np.testing.assert_allclose(retrieval.coefficients.radians, stack.true_zernike, atol=0.01)
    assert (retrieval.output / "report.html").exists()


def test_the_library_logs_its_progress_and_prints_nothing(run, caplog, capsys):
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
    # the first study logs its progress
    assert bar.data["text/html"].startswith('<progress value="3" max="3"></progress> 3/3 runs')
    assert notebook.cells[3].outputs == []  # the second runs at the level WARNING


def test_the_cost_of_a_step_function_is_that_of_the_back_end_that_it_runs_on():
    """Only the counts of operations are compared. Their cost in seconds is measured by the benchmarks."""

    def operations(*arguments):
        study = load_study([f"--config-dir={ROOT / 'docs' / 'example'}", *arguments])
        return cost.count_operations(study.sweep, np.ones(1), cost.load_schemes(study.sweep, study.attachments))

    # The algorithms ramp, rrr and descent are in docs/example/my_algorithms.py.
    assert operations("algorithm=ramp") == operations("algorithm=drap")  # five coefficients: the fused kernel
    # A step function cannot use that kernel, and neither can drap with an epsilon. `lifted` needs a still slower one.
    assert operations("algorithm=rrr") == operations("epsilon=0.1")
    assert operations("algorithm=drap") < operations("algorithm=rrr") < operations("algorithm=rrr", "constraint=lifted")
    assert operations("algorithm=descent") < operations("algorithm=misell") / 3
    # The default 100 iterations and 20 steps of polish cost 2 transforms each, which makes 240.
    assert operations("budget=240", "iterations=100") == operations("algorithm=drap")
