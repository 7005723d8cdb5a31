"""Tests of `DataFile` parameters and of `load_once` in studies, on real workers."""

import functools
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
from studies import SMALL, assert_same_results, count_finished_runs, runs_per_invocation, write_algorithm

from drapsweep.pipeline import InputError, StudyError, inspect_run, merge_studies, open_study, run_study, tune_study
from drapsweep.pipeline.execution import file_sender
from drapsweep.solver import DataFile, load_once

pytestmark = pytest.mark.slow

READS_A_FILE = """
    from drapsweep.solver import DataFile

    def mine(weights: DataFile = "w.txt", unused=0.5):
        lam = float(weights.read_text())
        return 1, 1 + lam, -lam, -lam, lam
"""
# The workers have another working directory, so this path leads to the test's folder only for the driver.
DRIVER_ONLY = "/proc/self/cwd"
needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc")


@pytest.fixture
def study(client):
    def study(arguments, **functions):
        output = [] if "output=" in arguments else ["output=out"]
        trials = [] if "trials=" in arguments else ["trials=2"]
        return run_study([*SMALL, *output, *trials, *arguments.split()], client, **functions)

    return study


@pytest.fixture
def mine(tmp_path):
    """Write an algorithm that is DRAP with the λ in code/w.txt, and return the arguments that find it."""
    arguments = write_algorithm(tmp_path / "code", READS_A_FILE)
    Path("code/w.txt").write_text("0.3")
    return " ".join(arguments)


def from_file(weights: DataFile):
    lam = float(weights.read_text())
    return 1, 1 + lam, -lam, -lam, lam


def errors(results, **where):
    return results.phase_error.sel(where).values.ravel()


def assert_is_drap(study, values, relaxation):
    drap = study(f"algorithm=drap relaxation={relaxation} output=drap{relaxation}")
    np.testing.assert_allclose(values, errors(drap), rtol=1e-4)


def test_a_changed_file_is_refused_until_it_is_recomputed(study, mine):
    command = f"{mine} algorithm=mine,ap"
    assert_is_drap(study, errors(study(command), algorithm="mine"), 0.3)
    Path("code/w.txt").write_text("0.3")
    assert sum(runs_per_invocation(study(command))) == 4
    Path("code/w.txt").write_text("0.6")
    with pytest.raises(InputError, match=r"The file w.txt of algorithm=mine has changed.* Add recompute=mine "):
        study(command)
    results = study(f"{command} recompute=mine")
    assert runs_per_invocation(results)[-1] == 2
    assert_is_drap(study, errors(results, algorithm="mine"), 0.6)
    assert_same_results(study(command), results)


def test_files_can_be_swept_and_the_sweep_widened(study, mine):
    Path("other.txt").write_text("0.6")
    study(f"{mine} algorithm=mine")
    results = study(f"{mine} algorithm=mine algorithm.weights=w.txt,other.txt")
    assert runs_per_invocation(results) == [2, 2]
    assert_is_drap(study, errors(results, algorithm_weights="other.txt"), 0.6)


def test_studies_with_different_contents_are_not_merged(study, mine):
    study(f"{mine} algorithm=mine output=a")
    Path("code/w.txt").write_text("0.6")
    study(f"{mine} algorithm=mine output=b first_trial=2")
    with pytest.raises(InputError, match=r"weights=w\.txt"):
        merge_studies(["a", "b"], output="both")


@pytest.mark.parametrize(
    ("value", "message"),
    [("absent.txt", "algorithm.weights=absent.txt names no file"), ("code", "algorithm.weights=code is a folder")],
)
def test_a_name_that_is_not_a_file_is_refused_before_any_work(mine, refusal, value, message):
    assert message in refusal(f"run {mine} algorithm=mine algorithm.weights={value}")


def test_inspect_fill_and_the_study_file_find_the_file_from_another_folder(
    study, mine, client, tmp_path, monkeypatch, unrendered_figures
):
    Path("here.txt").write_text("0.6")
    first = study(f"{mine} algorithm=mine,ap algorithm.weights=here.txt")
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    out = tmp_path / "out"
    assert inspect_run(out, "algorithm=mine").matches
    assert_same_results(run_study([str(out / "study.yaml"), "output=again"], client), first)
    filled = study(f"algorithm=ap output={out} fill=true", metrics={"peak": lambda zernike: abs(zernike).max()})
    assert np.isfinite(filled.peak).all()
    (tmp_path / "here.txt").unlink()
    with pytest.raises(InputError, match=r"The file here\.txt of algorithm=mine is not found"):
        inspect_run(out, "algorithm=mine")


def test_a_search_has_the_file(mine, client):
    arguments = f"{mine} algorithm=mine algorithm.unused=interval(0,1) trials=4 output=out"
    tune_study([*SMALL, *arguments.split()], client)
    assert np.isfinite(open_study("out").phase_error).any()


def test_a_metric_takes_a_default_a_list_or_none(study):
    def total(zernike, one=DataFile("a.txt"), more: "list[DataFile]" = ("a.txt", "b.txt"), no: DataFile | None = None):  # noqa: B008
        assert no is None
        return sum(float(path.read_text()) for path in [one, *more])

    Path("a.txt").write_text("1")
    Path("b.txt").write_text("10")
    assert (study("algorithm=ap", metrics=[total]).total == 12).all()
    Path("b.txt").write_text("20")
    with pytest.raises(InputError, match=r"The file b.txt of metric=total has changed.* recompute=total "):
        study("algorithm=ap", metrics=[total])
    assert (study("algorithm=ap recompute=total", metrics=[total]).total == 22).all()


def write_noise(source):
    Path("code/noise").mkdir(parents=True, exist_ok=True)
    Path("code/noise/dark.yaml").write_text("_target_: their_noise.dark\n")
    Path("code/their_noise.py").write_text(f"import numpy as np\nfrom drapsweep.solver import DataFile\n{source}")


def test_a_condition_reads_a_file_and_a_change_is_refused(study):
    write_noise("def dark(images, rng, frame: DataFile = 'dark.npy'): return images + np.load(frame)")
    np.save("code/dark.npy", np.zeros((64, 64)))
    command = "--config-dir code algorithm=ap noise=dark,none"
    results = study(command)
    np.testing.assert_allclose(errors(results, noise="dark"), errors(results, noise="none"))
    np.save("code/dark.npy", np.ones((64, 64)))
    with pytest.raises(InputError, match=r"The file dark.npy of noise=dark has changed.* Either undo"):
        study(command)


def test_a_condition_cannot_call_its_data_file_file(refusal):
    write_noise("def dark(images, rng, file: DataFile): return images")
    assert "another name" in refusal("run --config-dir code noise=dark noise.file=x.npy")


def test_other_parameters_are_not_taken_for_files(study):
    def released(path: Path = "absent.txt", file="absent.npy"):
        assert (path, file) == ("absent.txt", "absent.npy")
        return 1, 1, 0, 0, 0

    assert np.isfinite(errors(study("algorithm=released", algorithms=[released]))).all()


@needs_proc
@pytest.mark.parametrize("more", ["", "timeout=60"])
def test_a_worker_without_the_disk_is_sent_the_file_once_and_drops_old_versions(study, client, monkeypatch, more):
    def copies(dask_worker):
        return [path.read_text() for path in Path(dask_worker.local_directory).rglob(name)]

    def counted(self, file, workers, stop):
        sent.extend(workers)
        send(self, file, workers, stop)

    sent, send, name = [], file_sender.FileSender._send, f"sent{len(more)}.txt"
    monkeypatch.setattr(file_sender.FileSender, "_send", counted)
    monkeypatch.setattr(file_sender, "_PART_BYTES", 2)
    command = f"algorithm=from_file algorithm.weights={DRIVER_ONLY}/{name} {more}"
    Path(name).write_text("0.35")
    results = study(f"{command} trials=20", algorithms=[from_file])
    study(f"{command} trials=40", algorithms=[from_file])
    assert sent
    assert len(sent) == len(set(sent))
    assert_is_drap(study, errors(results)[:2], 0.35)
    sent.clear()
    Path(name).write_text("0.6")
    assert_is_drap(study, errors(study(f"{command} output=new", algorithms=[from_file])), 0.6)
    assert all(each == ["0.6"] for each in client.run(copies, workers=sent).values())


def test_an_edit_during_the_study_stops_it_and_no_run_keeps_the_new_content(study):
    def edits(weights: DataFile):
        weights.write_text("0.6")
        return 1, 1, 0, 0, 0

    Path("w.txt").write_text("0.3")
    with pytest.raises(StudyError, match=r"w\.txt changed while the study was running"):
        study("algorithm=edits algorithm.weights=w.txt", algorithms=[edits])
    assert count_finished_runs("out") == 0


@needs_proc
def test_code_that_writes_to_its_copy_stops_the_study(study):
    def edits(weights: DataFile):
        weights.write_text("0.6")
        return 1, 1, 0, 0, 0

    Path("edited.txt").write_text("0.3")
    with pytest.raises(StudyError, match="must only read"):
        study(f"algorithm=edits algorithm.weights={DRIVER_ONLY}/edited.txt", algorithms=[edits])


LOADS = """
    import os
    from drapsweep.solver import DataFile, load_once

    @load_once
    def load(path):
        import their_offset
        with open({log!r}, "a") as log:
            print(os.getpid(), file=log)
        return float(path.read_text()) + their_offset.OFFSET

    def mine(weights: DataFile = "w.txt"):
        lam = load(weights)
        return 1, 1 + lam, -lam, -lam, lam
"""


def assert_loaded_once_in_each_process(log):
    processes = log.read_text().split()
    assert len(processes) == len(set(processes))
    log.unlink()


def test_a_loader_in_a_file_runs_once_on_each_worker_and_again_after_any_edit(study, mine, tmp_path):
    log = tmp_path / "log"
    write_algorithm(tmp_path / "code", LOADS.format(log=str(log)))
    for weight, offset in [(0.25, 0), (0.5, 0), (0.5, 0.25)]:
        Path("code/w.txt").write_text(str(weight))
        Path("code/their_offset.py").write_text(f"OFFSET = {offset}")
        results = study(f"{mine} algorithm=mine trials=8")
        assert_is_drap(study, errors(results)[:2], weight + offset)
        assert_loaded_once_in_each_process(log)
        shutil.rmtree("out")


def test_python_functions_share_a_loader_and_resume(study, tmp_path):
    log = tmp_path / "log"

    def functions(value):
        @load_once
        def load():
            import os

            with log.open("a") as stream:
                print(os.getpid(), file=stream)
            return value

        def step(y, P_A, P_B):
            return P_A(P_B(y)) * (load() > 0)

        return {"algorithms": [step], "metrics": {"loaded": lambda zernike: load()}}

    results = study("algorithm=step trials=8", **functions(1.0))
    assert (results.loaded == 1).all()
    assert np.isfinite(results.transforms).all()
    study("algorithm=step trials=12", **functions(1.0))
    assert_loaded_once_in_each_process(log)
    with pytest.raises(InputError, match="has changed"):
        study("algorithm=step trials=12", **functions(2.0))
    assert (study("algorithm=step output=new", **functions(2.0)).loaded == 2).all()


def test_a_slow_load_does_not_time_out(study):
    @load_once
    def load():
        import time

        time.sleep(4)
        return 1

    results = study("algorithm=slow trials=1 timeout=3", algorithms={"slow": lambda: (load(), 1, 0, 0, 0)})
    assert np.isfinite(errors(results)).all()


def test_a_partial_keeps_its_data_file(study):
    Path("w.txt").write_text("0.3")
    results = study("algorithm=part", algorithms={"part": functools.partial(from_file, weights="w.txt")})
    assert_is_drap(study, errors(results), 0.3)
