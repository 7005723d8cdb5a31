"""Tests of `drapsweep archive`. Most unzip the archive elsewhere, delete the original, and repeat the study."""

import functools
import json
import logging
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from studies import (
    ROOT,
    SMALL,
    assert_same_results,
    count_finished_runs,
    runs_per_invocation,
    snapshot,
    start_command,
    wait_until,
    write_algorithm,
    write_slow_algorithm,
)

from drapsweep.pipeline import (
    InputError,
    archive_study,
    inspect_run,
    merge_studies,
    open_study,
    run_study,
    study_status,
    summarize,
    tune_study,
    write_report,
)
from drapsweep.pipeline.study.variables import Status
from drapsweep.pipeline.versions import describe_cpu, source_commit
from drapsweep.solver import DataFile

pytestmark = pytest.mark.usefixtures("unrendered_figures")

STEP = "def mine(relaxation=0.5):\n    return 1, 1 + relaxation, -relaxation, -relaxation, relaxation\n"
COMPONENTS = """\
# coding: latin-1
# Écrit par moi.
import numpy as np
from drapsweep.solver import DataFile
from lab.rates import damp

def learned(iteration, schedule: DataFile = "w.npy", relaxation=0.5):
    lam = damp(relaxation * np.load(schedule)[0])
    return 1, 1 + lam, -lam, -lam, lam

def guess(images, pupil, level=1.0):
    return level * pupil * np.sqrt(images.sum() / np.sum(pupil**2))

def speckle(images, rng, level=0.01):
    return images * (1 + level * rng.standard_normal(images.shape))

def phase_only(field, amplitude):
    return amplitude * np.exp(1j * np.angle(field))

def peak(zernike, true_zernike, power=1, unused: float = None):
    return -np.abs(zernike - true_zernike).max() ** power
"""


@pytest.fixture(autouse=True)
def _in_original_folder(_own_folder, tmp_path, monkeypatch):
    (tmp_path / "original").mkdir()
    monkeypatch.chdir(tmp_path / "original")


@pytest.fixture
def move(tmp_path, monkeypatch):
    """Return a function that archives a study, deletes all the original files, and returns the unzipped folder."""

    def move(study="out", missing=0, **functions):
        archive = archive_study(study, output=tmp_path / "study.zip", **functions)
        assert len(archive.missing) == missing, archive.missing
        (tmp_path / "elsewhere").mkdir()
        monkeypatch.chdir(tmp_path / "elsewhere")
        shutil.rmtree(tmp_path / "original")
        shutil.unpack_archive(archive, tmp_path / "un zipped", "zip")
        return tmp_path / "un zipped"

    return move


@pytest.fixture
def repeat(client):
    """Return a function that runs an unzipped archive's study.yaml with nothing but output=."""
    return lambda folder: run_study([folder / "study.yaml", "output=again"], client)


def write_files(folder, texts):
    for name, text in texts.items():
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text(text, "latin-1")


def assert_same_values(one, other):
    """Assert that the runs have the same bits, even if the names of their files differ."""
    for name in set(one.data_vars) - {"seconds", "run_settings"}:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name)


def test_every_kind_of_file_is_archived_and_gives_the_same_bits(run, move, repeat, tmp_path):
    write_files(
        "one",
        {
            "parts.py": COMPONENTS,
            "lab/__init__.py": "",
            "lab/rates.py": "def damp(x):\n    return 0.9 * x\n",
            "algorithm/learned.yaml": "_target_: parts.learned\nrelaxation: 0.7\n",
            "algorithm/staged.yaml": "stages: [{algorithm: hio, iterations: 3}, learned, raar]\n",
            "start/guess.yaml": "_target_: parts.guess\nlevel: 0.5\n",
            "noise/speckle.yaml": "_target_: parts.speckle\n",
            "constraint/phase_only.yaml": "_target_: parts.phase_only\n",
            "metric/peak.yaml": "_target_: parts.peak\npower: 2\nbetter: higher\n",
            "optics/bench.yaml": "na: 0.2\n",
            "notes.txt": "private",
        },
    )
    other = COMPONENTS.replace("from lab.rates import damp", "damp = abs").replace("def learned", "def rival")
    write_files("two", {"parts.py": other, "algorithm/raar.yaml": "_target_: parts.rival\n"})
    y, x = np.mgrid[-1:1:64j, -1:1:64j]
    for number, folder in enumerate(("one", "two"), 1):
        np.save(f"{folder}/w.npy", [1 / number])
        np.save(f"{folder}/map.npy", x**2 + number * x * y)
    original = run(
        *("--config-dir", "one", "--config-dir", "two", "algorithm=learned,raar,staged,hio+learned", "switch=3"),
        *("start=guess", "noise=speckle", "constraint=phase_only", "metrics=[peak]", "optics=bench", "trials=1"),
        *("wavefront=file", f"wavefront.file={Path.cwd()}/one/map.npy,../original/two/map.npy"),
    )
    assert (original.status == Status.DONE).all()
    folder = move()
    assert_same_values(repeat(folder), original)
    assert not [path for path in folder.rglob("*.yaml") if "original" in path.read_text()]
    assert (folder / "user_files/parts.py").read_text("latin-1") == COMPONENTS
    assert not list(folder.rglob("notes.txt"))
    assert (folder / "report/summary.csv").is_file()
    assert ".partial" not in (folder / "report/report.html").read_text()
    xr.testing.assert_equal(open_study(tmp_path / "study.zip"), original)
    with pytest.raises(InputError, match="does not run an archive's code") as refusal:
        inspect_run(folder, "algorithm=staged")
    advised = shlex.split(str(refusal.value).partition(", add ")[2].removesuffix("."))
    assert inspect_run(folder, ["algorithm=staged", *advised]).matches
    assert archive_study(folder, "second.zip").missing == []


class Momentum:
    def __init__(self, rate):
        self.rate = rate

    def __call__(self, y, P_A, P_B):
        return P_A(P_B(y)) + self.rate * (P_A(y) - y)


def tabulated(iteration, table: DataFile = "table.npy", scale=1.0):
    lam = scale * np.load(table)[0]
    return 1, 1 + lam, -lam, -lam, lam


def test_python_functions_are_archived_as_source(client, move, repeat):
    np.save("table.npy", [0.4])
    weights = np.random.default_rng().random(37)
    functions = {
        "algorithms": {"drap": Momentum(0.1), "half": functools.partial(tabulated, scale=0.5)},
        "metrics": {"weighted": lambda zernike, true_zernike: weights @ np.abs(zernike - true_zernike)},
    }
    original = run_study(
        [*SMALL, "algorithm=drap,half,half+ap", "switch=3", "trials=2", "output=out"], client, **functions
    )
    folder = move()
    assert_same_results(repeat(folder), original)
    assert "class Momentum:" in (folder / "user_files/algorithm_drap.py").read_text()
    assert "saved_code" not in str(list(original.attrs))
    resumed = run_study([folder / "study.yaml", "trials=3", f"output={folder}"], client)
    assert runs_per_invocation(resumed) == [6, 3]


def test_a_function_without_source_is_reported_and_never_replaced_by_a_built_in_one(client, move, repeat, caplog):
    caplog.set_level(logging.WARNING)
    scope = {}
    exec(STEP, scope)
    run_study([*SMALL, "trials=1", "output=out"], client, algorithms={"drap": scope["mine"]})
    folder = move(missing=1)
    message = "The code of algorithm=drap is missing: Python has kept no source of mine"
    assert message in caplog.text
    assert message in (folder / "README.md").read_text()
    with pytest.raises(InputError, match="missing_source"):
        repeat(folder)


def forget_saved_code(study):
    """Make a store look as if an earlier release had written it."""
    file = Path(study, "results.zarr/zarr.json")
    root = json.loads(file.read_text())
    del root["attributes"]["saved_code"]
    file.write_text(json.dumps(root))


def test_the_functions_of_an_older_store_can_be_given(client, move, repeat):
    original = run_study([*SMALL, "algorithm=m", "trials=1", "output=out"], client, algorithms={"m": Momentum(0.1)})
    forget_saved_code("out")
    assert 'archive_study(..., algorithms={"m": m})' in archive_study("out", "a.zip").missing[0]
    assert "not the one that ran" in archive_study("out", "b.zip", algorithms={"m": Momentum(0.2)}).missing[0]
    assert_same_results(repeat(move(algorithms={"m": Momentum(0.1)})), original)


def test_edited_code_is_archived_as_it_ran(run, move, repeat, caplog):
    original = run(*write_algorithm(Path("mine"), STEP), "algorithm=mine", "trials=1")
    write_algorithm(Path("mine"), STEP.replace("1 +", "2 +"), more="relaxation: 0.1")
    assert_same_results(repeat(move()), original)
    assert "The source of algorithm=mine has changed since the runs" in caplog.text


def test_changed_files_that_have_no_copy_are_reported_and_can_be_named(run, drapsweep):
    np.save("pupil.npy", np.hypot(*np.mgrid[-32:32, -32:32]) < 9)
    run(*write_algorithm(Path("mine"), STEP), "algorithm=mine", "pupil=file", "pupil.file=pupil.npy", "trials=1")
    forget_saved_code("out")
    assert drapsweep("archive", "out").status == 0
    complete = Path("out.zip").read_bytes()
    shutil.copytree("mine", "backup")
    shutil.move("pupil.npy", "backup")
    write_algorithm(Path("mine"), STEP.replace("1 +", "2 +"))
    assert drapsweep("archive", "out").status == 2
    assert Path("out.zip").read_bytes() == complete
    result = drapsweep("archive", "out", "output=new.zip")
    assert result.status == 1
    assert "The file pupil.npy of pupil.file is not found" in result.err
    assert "their_code.mine has changed since the runs, and the store has no copy" in result.err
    assert not [name for name in zipfile.ZipFile("new.zip").namelist() if name.endswith((".py", ".npy"))]
    assert drapsweep("archive", "out", "output=new.zip", "--config-dir", "backup").status == 0


def test_files_and_modules_that_the_archive_cannot_follow_are_named(run, caplog):
    np.save("rates.npy", [0.5])
    source = f"{STEP}\ndef load():\n    import compiled_part\n    return open('rates.npy')\n"
    run(*write_algorithm(Path("mine"), source), "algorithm=mine", "trials=1")
    readme = zipfile.ZipFile(archive_study("out")).read("README.md").decode()
    for text in (readme, caplog.text):
        assert "mentions the file rates.npy, which is not in the archive" in text
        assert "imports compiled_part, which is neither in the archive nor among the pinned packages" in text


def test_reading_an_archive_runs_none_of_its_code(run, move, tmp_path, monkeypatch):
    marker = tmp_path / "imported"
    disc = "def disc(optics):\n    return (np.hypot(*np.mgrid[-32:32, -32:32]) < 9) * 1.0\n"
    source = f"open({str(marker)!r}, 'w').close()\n{STEP}\n{disc}"
    write_files("mine", {"pupil/disc.yaml": "_target_: their_code.disc\n"})
    run(*write_algorithm(Path("mine"), f"import numpy as np\n{source}"), "algorithm=mine,ap", "pupil=disc", "trials=2")
    marker.unlink()
    folder = move()
    monkeypatch.chdir(folder / "user_files")
    monkeypatch.syspath_prepend(folder / "user_files")
    for study in (folder, tmp_path / "study.zip"):
        assert len(summarize(study)) == 2
        assert study_status(study).done == 4
        with pytest.raises(InputError, match="does not run an archive's code"):
            inspect_run(open_study(study))
    write_report(tmp_path / "study.zip", {"output": tmp_path / "report"})
    merge_studies(folder, tmp_path / "study.zip", output=tmp_path / "merged")
    with pytest.raises(InputError, match="does not run an archive's code"):
        inspect_run(tmp_path / "merged")
    assert not marker.exists()


def readme_commands(folder):
    return [
        shlex.split(line)[1:]
        for line in re.findall(r"(?m)^drapsweep (?:run|tune) .*", (folder / "README.md").read_text())
    ]


@pytest.mark.parametrize(
    "arguments",
    [
        ["relaxation=0.1,0.5,0.9", "algorithm=mine"],
        ["relaxation=interval(0,1)", "algorithm=mine,drap", "tune.runs=50"],
    ],
)
def test_the_readme_repeats_a_race_or_a_search(client, move, monkeypatch, arguments):
    config = write_algorithm(Path("mine"), STEP, more="relaxation_range: [0.05, 0.9]")
    Path("race.yaml").write_text("tune: {holdout: 2, first_round: 3}\ntrials: 4\n")
    tuned = tune_study(["race.yaml", *SMALL, *config, *arguments, "output=out"], client)
    original = open_study("out")
    folder = move()
    monkeypatch.chdir(folder)
    (_, *everything), (_, *race) = readme_commands(folder)
    assert tune_study(race, client).winners.equals(tuned.winners)
    assert_same_results(open_study("repeat-tuning"), original)
    run_study(everything, client)
    exec(re.search(r"(?s)```python\n(.*?)```", Path("README.md").read_text())[1], {})
    assert (run_study(["best.yaml", "trials=1", "output=best"], client).status == Status.DONE).all()


@pytest.mark.parametrize(
    "commands",
    [
        [["algorithm=ap,mine", "stop.settled=true", "stop.first_round=3", "trials=12"]],
        [["algorithm=mine,drap", "relaxation=interval(0,1)", "sample=6", "trials=1"]],
        [["algorithm=mine", "trials=1"], ["algorithm=ap,dr", "noise.snr_db=20,30", "trials=2"]],
    ],
    ids=["stopped", "sampled", "widened"],
)
def test_other_kinds_of_study_repeat(run, move, repeat, commands):
    config = write_algorithm(Path("mine"), STEP, more="relaxation_range: [0.3, 0.7]")
    for arguments in commands:
        original = run(*config, *arguments)
    again = repeat(move())
    asked = original.status != Status.PENDING
    assert_same_results(again.where(asked), original.where(asked))


@pytest.mark.parametrize(("release", "name"), [("format-1", "interrupted"), ("format-2", "interrupted")])
def test_an_unfinished_store_of_a_release_is_archived_and_finished(move, client, release, name):
    with zipfile.ZipFile(ROOT / "tests" / "support" / release / "stores.zip") as stores:
        stores.extractall(".", [file for file in stores.namelist() if file.startswith(f"{name}/")])
    os.chdir(name)
    (study,) = Path("outputs").iterdir()
    folder = move([study, "--config-dir", "mine"])
    assert "- CPU: not recorded. The machine that wrote the archive has" in (folder / "README.md").read_text()
    status = study_status(folder)
    advised = shlex.split(re.search("To resume the study: drapsweep run (.*)", str(status))[1])
    assert runs_per_invocation(run_study(advised, client))[-1] == status.pending > 0


def test_the_environment_is_recorded_and_nothing_private_is(on_client, drapsweep, client):
    assert drapsweep("run", *SMALL, "trials=1", "output=out", *on_client).status == 0
    write_files("out", {"logs/driver.log": "", ".key.pem": "", ".order": "", "results.zarr/status/c.0.ab.partial": ""})
    before = snapshot("out")
    archive = zipfile.ZipFile(archive_study("out"))
    assert snapshot("out") == before
    tops = {name.partition("/")[0] for name in archive.namelist()}
    assert tops == {"README.md", "requirements.txt", "study.yaml", "report", "results.zarr"}
    assert not [name for name in archive.namelist() if name.endswith(".partial")]
    assert not [name for name in archive.namelist() if client.scheduler.address.encode() in archive.read(name)]
    readme = archive.read("README.md").decode()
    assert f"- CPU: {describe_cpu()}\n" in readme
    assert f"- drapsweep's commit: {source_commit() or 'not recorded'}" in readme
    pins = [line for line in archive.read("requirements.txt").decode().splitlines() if line and line[0] != "#"]
    assert f"numpy=={np.__version__}" in pins
    assert all(re.fullmatch(r"[\w-]+==[\w.+!]+", line) for line in pins)


def test_bad_input_is_refused_and_leaves_nothing(copy_study, refusal):
    copy_study("out", "trials=2")
    shutil.make_archive("theirs", "zip", "out")
    before = snapshot(".")
    assert "is not an archive. It was left untouched" in refusal("archive out output=theirs.zip")
    assert "give a name that ends in .zip" in refusal("archive out output=folder")
    assert "is inside the store" in refusal("archive out output=out/results.zarr/a.zip")
    assert "cannot be written" in refusal("archive out output=theirs.zip/a.zip")
    assert "leave out trials=3" in refusal("archive out trials=3")
    assert "unzip it" in refusal("archive theirs.zip output=a.zip")
    assert "holds no study" in refusal("archive nowhere")
    assert snapshot(".") == before
    next(Path("out/results.zarr/phase_error").glob("c.*")).write_bytes(b"damaged")
    assert "phase_error" in refusal("archive out")
    assert sorted(path.name for path in Path().iterdir()) == ["out", "theirs.zip"]


@pytest.mark.slow
def test_a_running_study_is_archived_whole():
    driver = start_command("run", *SMALL, *write_slow_algorithm(Path("mine").absolute()), "trials=2000", "output=out")
    try:
        wait_until(lambda: count_finished_runs("out"))
        archived = open_study(archive_study("out"))
        assert driver.poll() is None
    finally:
        driver.terminate()
        driver.communicate()
    done = archived.status == Status.DONE
    assert 0 < done.sum() < done.size
    assert_same_results(archived.where(done), open_study("out").where(done))


@pytest.mark.slow
def test_a_script_is_not_run_again_by_its_archive(move, repeat):
    call = f"run_study({[*SMALL, 'algorithm=mine', 'trials=2', 'output=out', 'cluster.workers=1']}, algorithms=[mine])"
    body = "def mine():\n    from rates import RATE\n    return 1, 1 + RATE, -RATE, -RATE, RATE\n"
    write_files(
        ".", {"rates.py": "RATE = 0.3\n", "script.py": f"from drapsweep.pipeline import run_study\n{body}{call}"}
    )
    subprocess.run([sys.executable, "script.py"], check=True, env=os.environ | {"PYTHONPATH": str(Path.cwd())})
    original = open_study("out")
    assert_same_results(repeat(move()), original)
    assert list(Path().iterdir()) == [Path("again")]
