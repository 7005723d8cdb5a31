"""Every test provokes a message, takes the advice from its text, follows it, and checks what it promised."""

import errno
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from advice import TINY, advised, own_metric, shell_words
from studies import ROOT, computed, own_algorithm, snapshot

from drapsweep.pipeline import open_study, plan_study, run_study, study_status
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file, with_rule
from drapsweep.pipeline.execution.driver import Driver
from drapsweep.pipeline.store import files

GO_ON = r"^To go on: (.*)$"
RESUME = r"run the same command[^:]*: (.*)$"
FILL = r"^To compute what they lack: (.*)$"
MINE = "def mine(): return 1, 1.3, -0.3, -0.3, 0.3"
RACE = ["algorithm=ap,drap,raar", "trials=6", "tune.first_round=3", "tune.holdout=2"]
SEARCH = ["relaxation=interval(0,1)", "trials=4", "tune.first_round=3", "tune.holdout=2", "tune.runs=24"]

slow = pytest.mark.slow


@pytest.fixture
def study(drapsweep, on_client):
    """Run a tiny study in ./out, and return what the command printed."""

    def study(*words, verb="run"):
        given = {word.partition("=")[0] for word in words}
        usual = [word for word in [*TINY, "output=out"] if word.partition("=")[0] not in given]
        return drapsweep(verb, *usual, *on_client, *words)

    return study


@pytest.fixture
def follow(drapsweep, on_client):
    """Run the command that a text advises, as a shell would split it. One that solves gets the tests' workers."""

    def follow(text, pattern):
        program, verb, *words = shell_words(advised(text, pattern))
        assert program == "drapsweep"
        result = drapsweep(verb, *words, *(on_client if verb in ("run", "tune") else ()))
        assert result.status == 0, result.err
        return result

    return follow


@pytest.fixture
def fail_once(monkeypatch):
    """Make the next call of a function raise an error, by default as if Ctrl-C were pressed."""

    def fail_once(owner, name, error=None):
        original = getattr(owner, name)

        def failing(*arguments):
            monkeypatch.setattr(owner, name, original)
            raise error or KeyboardInterrupt

        monkeypatch.setattr(owner, name, failing)

    return fail_once


def assert_finished(folder="out"):
    status = study_status([folder])
    assert (status.pending, status.failed) == (0, 0)


# Going on with a study


def test_status_finishes_the_runs_that_the_last_command_did_not_ask_for(study, follow):
    study("algorithm=drap,raar", "trials=2")
    study("algorithm=drap", "trials=4")
    status = study_status("out")
    assert status.pending == 2
    assert "cluster=existing" in advised(status, GO_ON)
    follow(status, GO_ON)
    assert computed(open_study("out")) == [4, 2, 2]
    assert_finished()


@slow
@pytest.mark.parametrize("name", ['it\'s "o" ${x} $HOME a=b,[c]', "-o", "~nobody-here", "'o'", "null"])
def test_advice_names_any_folder(study, follow, drapsweep, fail_once, unrendered, name):
    study("algorithm=drap,raar", "trials=1")
    study("algorithm=drap", "trials=2")
    Path("out").rename(name)
    fail_once(Driver, "_loop")
    status = drapsweep("status", f"./{name}").out
    interrupted = drapsweep(*shell_words(advised(status, GO_ON))[1:])
    finished = follow(interrupted.err, RESUME)
    assert_finished(f"./{name}")
    if name == "-o":
        follow(finished.err, r"paired comparisons: (.*)$")
        assert Path(name, "report", "report.html").exists()
    assert [path.name for path in Path().iterdir()] == [name]


@slow
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_status_finds_the_study_file_and_the_code_from_any_folder(study, follow, fail_once, monkeypatch, is_elsewhere):
    own = own_algorithm(Path("my code"), MINE)
    Path("s.yaml").write_text("trials: 2\nsweep:\n  algorithm: [ap, mine]\n")
    fail_once(Driver, "_loop")
    assert study("s.yaml", *own).status == 130
    folder = "out"
    if is_elsewhere:
        monkeypatch.chdir("my code")
        folder = "../out"
    status = study_status([folder])
    assert ("s.yaml" in shell_words(advised(status, GO_ON))) != is_elsewhere
    follow(status, GO_ON)
    assert study_status([folder]).done == 4


@slow
def test_a_store_on_its_own_goes_on_once_it_is_in_a_folder(study, follow):
    words = [*own_algorithm(Path("my code"), MINE), "label=a 'b'", "noise.snr_db=10,20"]
    study(*words, "algorithm=ap,mine,raar", "exclude=[{algorithm:ap,noise.snr_db:10}]", "trials=1")
    study(*words, "algorithm=mine", "trials=2")
    Path("out/results.zarr").rename("copy.zarr")
    name = advised(study_status("copy.zarr"), r"To go on, put the store in a folder as (\S+), and give")
    Path("new").mkdir()
    Path("copy.zarr").rename(Path("new", name))
    follow(study_status("new"), GO_ON)
    assert_finished("new")
    assert Path("new/study.yaml").read_text().startswith(Path("out/study.yaml").read_text())


@slow
def test_status_goes_on_under_the_stopping_rule(study, follow):
    rule = ["stop.mcse=0.9", "stop.first_round=3", "stop.metric=field_error", "report.metric=phase_error", "trials=20"]
    study("algorithm=ap", "noise.snr_db=10,20", *rule)
    study("algorithm=ap,drap", "noise.snr_db=10", *rule)
    status = study_status("out")
    assert status.pending == 20
    follow(status, GO_ON)
    assert_finished()
    results = open_study("out")
    assert (results.status == 1).sum() < 40
    assert results.metric == "phase_error"


@slow
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_status_goes_on_with_a_race(study, follow, fail_once, monkeypatch, is_elsewhere):
    Path("s.yaml").write_text("seed: 1\n")
    fail_once(Driver, "_loop")
    assert study("s.yaml", *RACE, verb="tune").status == 130
    folder = Path("out").absolute()
    if is_elsewhere:
        monkeypatch.chdir("out")
    status = study_status(folder)
    if is_elsewhere:
        monkeypatch.chdir(*shell_words(advised(status, r"To go on: cd (.*) &&")))
    follow(status, r"(drapsweep tune .*)$")
    assert "The race is finished" in str(study_status(folder))


@slow
def test_a_study_of_functions_is_advised_in_python(client, fail_once):
    def mine():
        return 1, 1.3, -0.3, -0.3, 0.3

    def peak(zernike):
        return abs(zernike).max()

    def follow(text, pattern):
        def on_client(words, **functions):
            return run_study(words, client, **functions)

        return eval(advised(text, pattern), {"run_study": on_client, "mine": mine, "peak": peak})

    words = [*TINY, "output=out", "trials=2"]
    fail_once(Driver, "_loop")
    with pytest.raises(KeyboardInterrupt) as interrupt:
        run_study(words, client, algorithms=[mine])
    assert (follow(interrupt.value, RESUME).status == 1).sum() == 4
    run_study([*words, "trials=3"], client, metrics=[peak])
    assert follow(study_status("out"), FILL).peak.count() == 5
    assert follow(study_status("out"), GO_ON).peak.count() == 6


@slow
def test_merge_advises_the_missing_trials_and_the_missing_values(study, follow, drapsweep, tmp_path):
    metric = [*own_metric(tmp_path), "metrics=[peak]"]
    study("trials=2", "output=a")
    study("trials=1", "output=a", *metric)
    study("trials=1", "first_trial=3", "output=b", *metric, "report.metric=peak")
    merged = drapsweep("merge", "b", "a", "output=the whole")
    follow(merged.err, r"To compute what they lack: (.*)$")
    assert open_study("the whole").peak.notnull().values.tolist() == [True, True, False, True]
    follow(merged.err, r"To finish the study: (.*)$")
    assert open_study("the whole").peak.notnull().all()


@slow
def test_a_command_that_mends_a_store_advises_the_runs_that_it_leaves(study, follow):
    study("algorithm=ap,drap", "trials=2")
    next(Path("out/results.zarr/phase_error").glob("c*")).unlink()
    follow(study("algorithm=ap", "trials=2").err, r"To compute them too: (.*)$")
    assert_finished()


# Replacing results


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (files, "adopt_draft", None),
        pytest.param(files, "adopt_draft", OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), marks=slow),
        pytest.param(Driver, "_loop", None, marks=slow),
    ],
)
def test_an_interrupted_recompute_ends_with_the_new_results(study, follow, fail_once, tmp_path, owner, name, error):
    data = tmp_path / "gain.txt"
    source = f"def mine():\n    with open({str(data)!r}) as file:\n        return 1, float(file.read()), 0, 0, 0"
    words = [*own_algorithm(tmp_path / "own", source), "algorithm=ap,mine", "trials=2"]
    data.write_text("0.5")
    study(*words)
    stale = open_study("out")
    data.write_text("1")
    fail_once(owner, name, error)
    message = study(*words, "recompute=mine").err
    assert ("recompute=mine" in advised(message, RESUME)) == (name == "adopt_draft")
    follow(message, RESUME)
    residuals = open_study("out").residual
    assert (residuals.sel(algorithm="mine") != stale.residual.sel(algorithm="mine")).all()
    np.testing.assert_allclose(*residuals, rtol=1e-4)  # with a gain of 1, it is AP


@slow
def test_advice_switches_off_a_recompute_that_a_file_sets(study, follow, fail_once):
    Path("s.yaml").write_text("recompute: [drap]\n")
    study("trials=2")
    fail_once(Driver, "_loop")
    message = study("s.yaml", "trials=2").err
    follow(study_status("out"), GO_ON)
    follow(message, RESUME)
    assert computed(open_study("out")) == [2, 0, 2, 0]


@slow
def test_the_advice_after_several_edits_adds_up(study, tmp_path):
    own_metric(tmp_path)
    (tmp_path / "peak_code.py").write_text("def score(zernike, index=3): return zernike[index]")
    words = [*own_algorithm(tmp_path, MINE), "algorithm=ap,mine", "metrics=[peak]", "trials=1"]
    study(*words)
    own_algorithm(tmp_path, MINE.replace("3", "4"))
    (tmp_path / "metric" / "peak.yaml").write_text("_target_: peak_code.score\nindex: 4\n")
    first = advised(study(*words).err, r"Add (\S+)")
    second = advised(study(*words, first).err, r"Add (\S+)")
    assert study(*words, second).status == 0
    np.testing.assert_array_equal(open_study("out").peak, open_study("out").zernike[..., 4])


# Filling in values


@slow
@pytest.mark.parametrize(
    ("verb", "words"),
    [
        ("tune", RACE),
        ("tune", SEARCH),
        ("run", ["algorithm=ap,drap", "trials=20", "stop.mcse=0.9", "stop.first_round=3"]),
        ("run", ["relaxation=interval(0,1)", "sample=3", "trials=2"]),
    ],
)
def test_filling_in_starts_no_run_and_changes_nothing_else(study, follow, monkeypatch, fail_once, verb, words):
    study(*words, verb=verb)
    fail_once(Driver, "_loop")
    study(*words, *own_metric(Path("my metrics")), "metrics=[peak]", verb=verb)
    before = open_study("out")
    monkeypatch.chdir("out")
    follow(study_status("."), FILL)
    after = open_study(".")
    xr.testing.assert_equal(after.peak.notnull(), before.status == 1)
    xr.testing.assert_equal(after.drop_vars("peak"), before.drop_vars("peak"))
    assert "lack" not in str(study_status("."))
    assert ("drapsweep tune" in str(study_status("."))) == (verb == "tune")


@slow
def test_a_finished_race_stays_finished_when_it_is_filled_in(study, follow, tmp_path):
    study(*RACE, verb="tune")
    study("algorithm=ap", "trials=1", "bound=true")
    study(*RACE, verb="tune")
    follow(study_status("out"), FILL)
    results = open_study("out")
    xr.testing.assert_equal(results.bound.notnull(), results.status == 1)
    assert "The race is finished" in str(study_status("out"))


@slow
@pytest.mark.parametrize("name", ["failed", "tuned", "interrupted", "scaled"])
def test_a_store_of_format_1_is_filled_in(follow, tmp_path, monkeypatch, name):
    shutil.unpack_archive(ROOT / "tests/support/format-1/stores.zip", tmp_path)
    monkeypatch.chdir(name)
    (folder,) = Path("outputs").iterdir()
    before = open_study(folder)
    follow(study_status(folder), FILL)
    after = open_study(folder)
    xr.testing.assert_equal(after.wavefront_error.notnull(), before.status == 1)
    xr.testing.assert_equal(after[["status", "phase_error"]], before[["status", "phase_error"]])
    if name == "interrupted":
        follow(study_status(folder), GO_ON)
        assert_finished(folder)


# A command that does not fit the store


@pytest.mark.parametrize(
    ("stored", "asked"),
    [
        ("iterations=2", "budget=10"),
        *(
            pytest.param(*pair, marks=slow)
            for pair in [
                ("budget=10", "iterations=2"),
                ("iterations=2 seed=1 constraint=amplitude", "iterations=3"),
                ("iterations=2 noise.snr_db=20", "iterations=2 noise=camera"),
                ("iterations=2 algorithm=raar,drap", "iterations=2 algorithm=raar,drap relaxation=0.3"),
                ("iterations=2 relaxation=0.3", "iterations=2 algorithm=raar,drap"),
                ("iterations=2 tolerance=0", "iterations=2 tolerance=5"),
                ("iterations=2 diversity.defocus=[-1,0,2]", "iterations=2 diversity.defocus=[0,1]"),
                ("iterations=2 wavefront=file \"wavefront.file='a, b.npy'\"", "iterations=2"),
                ("iterations=2 history.stride=1", "iterations=3"),
            ]
        ),
    ],
)
def test_sweeping_both_has_the_runs_of_both_commands(drapsweep, on_client, stored, asked):
    np.save("a, b.npy", np.eye(16))
    common = ["optics.size=32", "polish=0", "trials=1", "output=out", *on_client]
    stored, asked = ([*common, *shlex.split(line)] for line in (stored, asked))
    assert drapsweep("run", *stored).status == 0
    before = snapshot("out")
    refused = drapsweep("run", *asked)
    assert refused.status == 2
    assert snapshot("out") == before
    words = shell_words(advised(refused.err, r"Either sweep both with (.*), or choose"))
    assert drapsweep("run", *asked, *words).status == 0
    assert_finished()
    assert plan_study(stored).to_do == 0
    merged = load_study(["out/study.yaml"]).sweep
    wanted = load_study(asked).sweep
    for method in wanted.cells.methods:
        assert method in merged.cells.methods
    for condition in wanted.cells.conditions:
        assert condition in merged.cells.conditions


@slow
def test_what_cannot_be_swept_is_kept_and_the_store_then_takes_an_interval_and_a_zip(study):
    study("trials=1", "relaxation=0.3", "history.stride=1")
    words = shell_words(advised(study("trials=2", "relaxation=0.3").err, r"Either keep (.*), or choose"))
    assert study("trials=2", "relaxation=0.3", *words).status == 0
    for asked in (
        ["relaxation=interval(0,1)", "sample=4"],
        ["relaxation=0.1,0.2", "seed=0,1", "zip=[relaxation,seed]"],
    ):
        assert "every finished run is kept" in study("trials=2", *words, *asked).err
    assert (open_study("out").status == 1).sum() == 2 * (1 + 4 + 2)


# Words that are mistyped. The advised words take the place of all those of the command but the ones that are kept.


@pytest.mark.parametrize(
    ("line", "pattern", "kept", "expected"),
    [
        ("trials = 3", r"Write (.*)\.$", "", "trials: 3"),
        ("seed=1, 2", r"Write (.*)\.$", "", "seed: [1, 2]"),
        ("--trials=3", r"as in (.*)\.$", "", "trials: 3"),
        ("paper", r"write (.*)\.$", "", "algorithm: [ap, "),
        ("seed=[1,2]", r"write (\S+) on the command line", "", "seed: [1, 2]"),
        ("diversity.defocus=-1,1", r"write (\S+)\. To", "", "diversity.defocus: [-1.0, 1.0]"),
        ("diversity.defocus=-1,1", r"several lists: (.*)\.$", "", "diversity.defocus: [[0.0, 1.0], "),
        ("optics.wavelength=520", r"Write (\S+),", "", "optics.wavelength: 0.52"),
        ("relaxation=interval(0,1)", r"Add (\S+)", "relaxation=interval(0,1)", "sample: 200"),
        ("relaxation=interval(0,1)", r"list some: (.*)\.$", "", "relaxation: [0.05, 0.15, "),
        ("algorithm=raar relaxation=interval(0,1)", r"list some: (.*)\.$", "algorithm=raar", "relaxation: [0."),
        ("iterations=interval(10,50)", r"Add (\S+)", "iterations=interval(10,50)", "sample: 41"),
        ("iterations=interval(10,50)", r"list some: (.*)\.$", "", "iterations: [10, "),
        ("noise.photons=tag(log,interval(1e3,1e6))", r"list some: (.*)\.$", "", "noise.photons: [1412"),
        ("polish=interval(1,3)", r"list some: (.*)\.$", "", "polish: [1, 2, 3]"),
        ("polish=interval(1,3) sample=9", r"give (\S+) at most", "polish=interval(1,3)", "sample: 3"),
        ("sample=4", r"as in (\S+)\.", "sample=4", "relaxation: 'interval(0,1)'"),
        ("diversity.defocus=interval(-3,-2) sample=4", r"as in (\S+)\.$", "sample=4", "defocus.0: 'interval"),
        ("stop.settled=true", r"as in (\S+)\.", "stop.settled=true", "algorithm: [raar, drap]"),
        ("stop.settled=true", r"use (\S+);", "", "stop.mcse: 0.02"),
        ("report.metric=bound", r"add (\S+)\.$", "report.metric=bound", "bound: true"),
        ("bound_only=true noise=none", r"take (\S+)\.$", "bound_only=true", "noise: camera"),
        ("noise=none noise.photons=1e4", r"choose (\S+)", "noise.photons=1e4", "noise.photons: 10000.0"),
        ("seed=1,2 exclude=[{seed:3}]", r"with (\S+)\.$", "seed=1,2", "seed: [1, 2]"),
        ("metric=strehl", r"Here, (\S+) compares", "", "trials: 16"),
        ("algorithm=ap,drap zip=[algorithm]", r"as in (.*)\.$", "noise.snr_db=10,20 iterations=5,9", "zip: ["),
    ],
)
def test_the_spelling_that_a_refusal_gives_is_taken(drapsweep, line, pattern, kept, expected):
    refused = drapsweep("plan", *line.split(), "--cfg", "job")
    assert refused.status == 2
    words = shell_words(advised(refused.err, pattern))
    study = load_study([*kept.split(), *words])
    assert expected in with_rule(study_file(study.sweep), study.options.stop)


@pytest.mark.parametrize("rule", ["stop.settled=true", "stop.mcse=0.1"])
def test_tune_says_how_to_switch_off_the_rule_of_a_file(refusal, rule):
    Path("s.yaml").write_text(rule.replace("=", ": "))
    word = advised(refusal("tune s.yaml algorithm=ap,drap"), r"or write (\S+)\.$")
    assert not load_study(["s.yaml", "algorithm=ap,drap", word], "tune").options.stop.is_on


def test_a_forgotten_command_and_a_folder_in_the_place_of_its_file(drapsweep, follow):
    assert "trials: 3" in follow(drapsweep("trials=3", "label=a b", "--cfg", "job").err, r"write: (.*)$").out
    Path("my study").mkdir()
    Path("my study/study.yaml").write_text("trials: 5\n")
    words = shell_words(advised(drapsweep("run", "my study").err, r"Write (.*)$"))
    study = load_study(words)
    assert (study.sweep.trials, study.output) == (5, Path("my study"))


@pytest.mark.parametrize("pattern", [r"home folder, write (\S+);", r"begins with ~, write (\S+)$"])
def test_both_spellings_of_a_path_with_a_tilde_are_taken(refusal, monkeypatch, tmp_path, pattern):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    name = advised(refusal("run output=~outputs/x"), pattern)
    expected = tmp_path / ("home/outputs/x" if "home" in pattern else "~outputs/x")
    assert load_study([f"output={name}"]).output.absolute() == expected
