"""Tests that the advice in messages works.

Each test provokes a message, takes the advice from its text, follows it, and checks the result that it promised.

A study's results are in a store, which grows to hold whatever later commands in the same folder ask for. Filling in
computes a newly added variable, such as a metric, for runs that are already done. A race (`tune`) drops candidates as
they fall behind. A zip steps several keys together. A command exits with 2 if it refuses its input, and with 130 after
Ctrl-C.
"""

import errno
import os
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from advice import TINY, extract_advice, split_in_shell, write_metric
from studies import ROOT, runs_per_invocation, snapshot, write_algorithm

from drapsweep.pipeline import open_study, plan_study, run_study, study_status
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file, with_stopping_rule
from drapsweep.pipeline.execution.driver import Driver
from drapsweep.pipeline.store import files
from drapsweep.pipeline.study.variables import Status

# Each of these patterns captures an advised command.
STATUS_RESUME = r"^To resume the study: (.*)$"  # in the text of `status`
RESUME = r"run the same command[^:]*: (.*)$"  # in the message of an interrupted command
FILL = r"^To compute the missing values: (.*)$"  # in the text of `status`
# A user's algorithm, given as the five coefficients of its step. These are DRAP's, with a relaxation of 0.3.
MINE = "def mine(): return 1, 1.3, -0.3, -0.3, 0.3"
# Arguments of `tune`: a race of listed candidates, and a search of an interval.
RACE = ["algorithm=ap,drap,raar", "trials=6", "tune.first_round=3", "tune.holdout=2"]
SEARCH = ["relaxation=interval(0,1)", "trials=4", "tune.first_round=3", "tune.holdout=2", "tune.runs=24"]

slow = pytest.mark.slow


@pytest.fixture
def run_tiny(drapsweep, on_client):
    """Return a function that runs a tiny study in ./out, and returns the command's exit status and output."""

    def run_tiny(*arguments, verb="run"):
        given = {argument.partition("=")[0] for argument in arguments}
        usual = [argument for argument in [*TINY, "output=out"] if argument.partition("=")[0] not in given]
        return drapsweep(verb, *usual, *on_client, *arguments)

    return run_tiny


@pytest.fixture
def follow(drapsweep, on_client):
    """Return a function that runs the command which a text advises, split into arguments as a shell would split it.

    `run` and `tune` are sent to the tests' shared workers.
    """

    def follow(text, pattern):
        program, verb, *arguments = split_in_shell(extract_advice(text, pattern))
        assert program == "drapsweep"
        result = drapsweep(verb, *arguments, *(on_client if verb in ("run", "tune") else ()))
        assert result.status == 0, result.err
        return result

    return follow


@pytest.fixture
def fail_once(monkeypatch):
    """Return a function that makes the next call of `owner.name` raise an error, by default that of Ctrl-C.

    `fail_once(Driver, "_loop")` interrupts the next study after its store is ready, and before it computes any run.
    """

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


# Resuming a study


def test_status_advises_how_to_finish_the_runs_that_the_last_command_did_not_ask_for(run_tiny, follow):
    run_tiny("algorithm=drap,raar", "trials=2")
    run_tiny("algorithm=drap", "trials=4")
    status = study_status("out")
    assert status.pending == 2  # raar's trials 2 and 3
    assert "cluster=existing" in extract_advice(status, STATUS_RESUME)
    follow(status, STATUS_RESUME)
    assert runs_per_invocation(open_study("out")) == [4, 2, 2]  # 2 algorithms × 2 trials, then 2 more trials of each
    assert_finished()


@slow
@pytest.mark.parametrize("name", ['it\'s "o" ${x} $HOME a=b,[c]', "-o", "~nobody-here", "'o'", "null"])
def test_advice_quotes_any_folder_name(run_tiny, follow, drapsweep, fail_once, unrendered_figures, name):
    run_tiny("algorithm=drap,raar", "trials=1")
    run_tiny("algorithm=drap", "trials=2")
    Path("out").rename(name)
    fail_once(Driver, "_loop")
    status = drapsweep("status", f"./{name}").out
    interrupted = drapsweep(*split_in_shell(extract_advice(status, STATUS_RESUME))[1:])
    finished = follow(interrupted.err, RESUME)
    assert_finished(f"./{name}")
    if name == "-o":
        follow(finished.err, r"paired comparisons: (.*)$")
        assert Path(name, "report", "report.html").exists()
    assert [path.name for path in Path().iterdir()] == [name]


@slow
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_status_finds_the_study_file_and_the_code_from_any_folder(
    run_tiny, follow, fail_once, monkeypatch, is_elsewhere
):
    own = write_algorithm(Path("my code"), MINE)
    Path("s.yaml").write_text("trials: 2\nsweep:\n  algorithm: [ap, mine]\n")
    fail_once(Driver, "_loop")
    assert run_tiny("s.yaml", *own).status == 130
    folder = "out"
    if is_elsewhere:
        monkeypatch.chdir("my code")
        folder = "../out"
    status = study_status([folder])
    assert ("s.yaml" in split_in_shell(extract_advice(status, STATUS_RESUME))) != is_elsewhere
    follow(status, STATUS_RESUME)
    assert study_status([folder]).done == 4  # 2 algorithms × 2 trials


@slow
def test_a_store_on_its_own_resumes_once_it_is_in_a_folder(run_tiny, follow):
    arguments = [*write_algorithm(Path("my code"), MINE), "label=a 'b'", "noise.snr_db=10,20"]
    run_tiny(*arguments, "algorithm=ap,mine,raar", "exclude=[{algorithm:ap,noise.snr_db:10}]", "trials=1")
    run_tiny(*arguments, "algorithm=mine", "trials=2")
    Path("out/results.zarr").rename("copy.zarr")
    name = extract_advice(
        study_status("copy.zarr"), r"To resume the study, put the store in a folder as (\S+), and give"
    )
    Path("new").mkdir()
    Path("copy.zarr").rename(Path("new", name))
    follow(study_status("new"), STATUS_RESUME)
    assert_finished("new")
    assert Path("new/study.yaml").read_text().startswith(Path("out/study.yaml").read_text())


@slow
def test_status_advises_resuming_under_the_stopping_rule(run_tiny, follow):
    rule = ["stop.mcse=0.9", "stop.first_round=3", "stop.metric=field_error", "report.metric=phase_error", "trials=20"]
    run_tiny("algorithm=ap", "noise.snr_db=10,20", *rule)
    run_tiny("algorithm=ap,drap", "noise.snr_db=10", *rule)
    status = study_status("out")
    assert status.pending == 20  # the trials of drap at 20 dB, which neither command asked for
    follow(status, STATUS_RESUME)
    assert_finished()
    results = open_study("out")
    assert (results.status == Status.DONE).sum() < 40  # the rule has skipped over half of the 4 cells × 20 trials
    assert results.metric == "phase_error"


@slow
@pytest.mark.parametrize("is_elsewhere", [False, True])
def test_status_advises_how_to_resume_a_race(run_tiny, follow, fail_once, monkeypatch, is_elsewhere):
    Path("s.yaml").write_text("seed: 1\n")
    fail_once(Driver, "_loop")
    assert run_tiny("s.yaml", *RACE, verb="tune").status == 130
    folder = Path("out").absolute()
    if is_elsewhere:
        monkeypatch.chdir("out")
    status = study_status(folder)
    if is_elsewhere:
        monkeypatch.chdir(*split_in_shell(extract_advice(status, r"To resume the study: cd (.*) &&")))
    follow(status, r"(drapsweep tune .*)$")
    assert "The race is finished" in str(study_status(folder))


@slow
def test_a_study_with_python_functions_gets_its_advice_as_python_code(client, fail_once):
    def mine():
        return 1, 1.3, -0.3, -0.3, 0.3  # DRAP with a relaxation of 0.3

    def peak(zernike):
        return abs(zernike).max()

    def follow(text, pattern):
        def on_client(arguments, **functions):
            return run_study(arguments, client, **functions)

        return eval(extract_advice(text, pattern), {"run_study": on_client, "mine": mine, "peak": peak})

    arguments = [*TINY, "output=out", "trials=2"]
    fail_once(Driver, "_loop")
    with pytest.raises(KeyboardInterrupt) as interrupt:
        run_study(arguments, client, algorithms=[mine])
    assert (follow(interrupt.value, RESUME).status == Status.DONE).sum() == 4  # drap and mine × 2 trials
    # Without `mine`, this gives `peak` only to drap's 3 runs. Filling in adds mine's 2, and resuming adds its third.
    run_study([*arguments, "trials=3"], client, metrics=[peak])
    assert follow(study_status("out"), FILL).peak.count() == 5
    assert follow(study_status("out"), STATUS_RESUME).peak.count() == 6


@slow
def test_merge_advises_the_missing_trials_and_the_missing_values(run_tiny, follow, drapsweep, tmp_path):
    metric = [*write_metric(tmp_path), "metrics=[peak]"]
    run_tiny("trials=2", "output=a")
    run_tiny("trials=1", "output=a", *metric)
    run_tiny("trials=1", "first_trial=3", "output=b", *metric, "report.metric=peak")
    # Trials 0 and 3 have `peak`, trial 1 is done without it, and trial 2 is in neither part.
    merged = drapsweep("merge", "b", "a", "output=the whole")
    follow(merged.err, r"To compute the missing values: (.*)$")
    assert open_study("the whole").peak.notnull().values.tolist() == [True, True, False, True]
    follow(merged.err, r"To finish the study: (.*)$")
    assert open_study("the whole").peak.notnull().all()


@slow
def test_a_command_that_repairs_a_store_advises_how_to_compute_the_runs_that_it_leaves(run_tiny, follow):
    run_tiny("algorithm=ap,drap", "trials=2")
    next(Path("out/results.zarr/phase_error").glob("c*")).unlink()  # delete a chunk of the store
    follow(run_tiny("algorithm=ap", "trials=2").err, r"To compute them too: (.*)$")
    assert_finished()


# Replacing results


@pytest.mark.parametrize(
    ("owner", "name", "error"),
    [
        (files, "replace_with_draft", None),
        pytest.param(files, "replace_with_draft", OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)), marks=slow),
        pytest.param(Driver, "_loop", None, marks=slow),
    ],
)
def test_an_interrupted_recompute_ends_with_the_new_results(run_tiny, follow, fail_once, tmp_path, owner, name, error):
    # The algorithm reads its gain from a file, so its results can change while its code does not.
    data = tmp_path / "gain.txt"
    source = f"def mine():\n    with open({str(data)!r}) as file:\n        return 1, float(file.read()), 0, 0, 0"
    arguments = [*write_algorithm(tmp_path / "own", source), "algorithm=ap,mine", "trials=2"]
    data.write_text("0.5")
    run_tiny(*arguments)
    stale = open_study("out")
    data.write_text("1")
    fail_once(owner, name, error)
    message = run_tiny(*arguments, "recompute=mine").err
    # Until the store is replaced by its draft, it has the stale results, so the advice must still say recompute.
    # After that they are gone, and to recompute again would only throw away new results.
    assert ("recompute=mine" in extract_advice(message, RESUME)) == (name == "replace_with_draft")
    follow(message, RESUME)
    residuals = open_study("out").residual
    assert (residuals.sel(algorithm="mine") != stale.residual.sel(algorithm="mine")).all()
    np.testing.assert_allclose(*residuals, rtol=1e-4)  # with a gain of 1, the user's algorithm is AP


@slow
def test_advice_switches_off_a_recompute_that_a_file_sets(run_tiny, follow, fail_once):
    Path("s.yaml").write_text("recompute: [drap]\n")
    run_tiny("trials=2")
    fail_once(Driver, "_loop")
    message = run_tiny("s.yaml", "trials=2").err
    follow(study_status("out"), STATUS_RESUME)
    follow(message, RESUME)
    # The first run; the interrupted recompute; status's advice, which finishes it; and the message's advice, which
    # would compute both runs again if it left the file's recompute on.
    assert runs_per_invocation(open_study("out")) == [2, 0, 2, 0]


@slow
def test_the_advice_after_several_code_edits_accumulates(run_tiny, tmp_path):
    write_metric(tmp_path)
    (tmp_path / "peak_code.py").write_text("def score(zernike, index=3): return zernike[index]")
    arguments = [*write_algorithm(tmp_path, MINE), "algorithm=ap,mine", "metrics=[peak]", "trials=1"]
    run_tiny(*arguments)
    # Edit both the algorithm and the metric. The second advice has to cover both, since it replaces the first.
    write_algorithm(tmp_path, MINE.replace("3", "4"))
    (tmp_path / "metric" / "peak.yaml").write_text("_target_: peak_code.score\nindex: 4\n")
    first = extract_advice(run_tiny(*arguments).err, r"Add (\S+)")
    second = extract_advice(run_tiny(*arguments, first).err, r"Add (\S+)")
    assert run_tiny(*arguments, second).status == 0
    np.testing.assert_array_equal(open_study("out").peak, open_study("out").zernike[..., 4])


# Filling in values


@slow
@pytest.mark.parametrize(
    ("verb", "arguments"),
    [
        ("tune", RACE),
        ("tune", SEARCH),
        ("run", ["algorithm=ap,drap", "trials=20", "stop.mcse=0.9", "stop.first_round=3"]),
        ("run", ["relaxation=interval(0,1)", "sample=3", "trials=2"]),
    ],
)
def test_filling_in_starts_no_run_and_changes_nothing_else(run_tiny, follow, monkeypatch, fail_once, verb, arguments):
    run_tiny(*arguments, verb=verb)
    fail_once(Driver, "_loop")
    # adds `peak`, but is interrupted before it has any value
    run_tiny(*arguments, *write_metric(Path("my metrics")), "metrics=[peak]", verb=verb)
    before = open_study("out")
    monkeypatch.chdir("out")
    follow(study_status("."), FILL)
    after = open_study(".")
    xr.testing.assert_equal(after.peak.notnull(), before.status == Status.DONE)
    xr.testing.assert_equal(after.drop_vars("peak"), before.drop_vars("peak"))
    assert "no value of" not in str(study_status("."))
    assert ("drapsweep tune" in str(study_status("."))) == (verb == "tune")


@slow
def test_a_finished_race_stays_finished_when_it_is_filled_in(run_tiny, follow, tmp_path):
    run_tiny(*RACE, verb="tune")
    run_tiny("algorithm=ap", "trials=1", "bound=true")  # adds the variable `bound`, but computes it for only one run
    run_tiny(*RACE, verb="tune")  # makes the race the latest command again
    follow(study_status("out"), FILL)
    results = open_study("out")
    xr.testing.assert_equal(results.bound.notnull(), results.status == Status.DONE)
    assert "The race is finished" in str(study_status("out"))


@slow
@pytest.mark.parametrize("name", ["failed", "tuned", "interrupted", "scaled"])
def test_a_store_of_format_1_is_filled_in(follow, tmp_path, monkeypatch, name):
    # These stores were written in the first format, which had no wavefront_error.
    shutil.unpack_archive(ROOT / "tests/support/format-1/stores.zip", tmp_path)
    monkeypatch.chdir(name)
    (folder,) = Path("outputs").iterdir()
    before = open_study(folder)
    follow(study_status(folder), FILL)
    after = open_study(folder)
    xr.testing.assert_equal(after.wavefront_error.notnull(), before.status == Status.DONE)
    xr.testing.assert_equal(after[["status", "phase_error"]], before[["status", "phase_error"]])
    if name == "interrupted":
        follow(study_status(folder), STATUS_RESUME)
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
def test_the_advice_to_sweep_both_values_gives_the_runs_of_both_commands(drapsweep, on_client, stored, asked):
    np.save("a, b.npy", np.eye(16))
    common = ["optics.size=32", "polish=0", "trials=1", "output=out", *on_client]
    stored, asked = ([*common, *shlex.split(line)] for line in (stored, asked))
    assert drapsweep("run", *stored).status == 0
    before = snapshot("out")
    refused = drapsweep("run", *asked)
    assert refused.status == 2
    assert snapshot("out") == before
    arguments = split_in_shell(extract_advice(refused.err, r"Either sweep both with (.*), or choose"))
    assert drapsweep("run", *asked, *arguments).status == 0
    assert_finished()
    assert plan_study(stored).to_do == 0
    merged = load_study(["out/study.yaml"]).sweep
    wanted = load_study(asked).sweep
    for method in wanted.cells.methods:
        assert method in merged.cells.methods
    for condition in wanted.cells.conditions:
        assert condition in merged.cells.conditions


@slow
def test_the_advice_to_keep_a_stored_setting_works_for_more_trials_an_interval_and_a_zip(run_tiny):
    run_tiny("trials=1", "relaxation=0.3", "history.stride=1")
    # A command that leaves out history.stride is refused, with the advice to keep the stored value.
    arguments = split_in_shell(
        extract_advice(run_tiny("trials=2", "relaxation=0.3").err, r"Either match the store with (.*), or choose")
    )
    assert run_tiny("trials=2", "relaxation=0.3", *arguments).status == 0
    for asked in (
        ["relaxation=interval(0,1)", "sample=4"],
        ["relaxation=0.1,0.2", "seed=0,1", "zip=[relaxation,seed]"],
    ):
        assert "Every finished run is kept" in run_tiny("trials=2", *arguments, *asked).err
    # 2 trials × (0.3, 4 sampled points and 2 zipped points)
    assert (open_study("out").status == Status.DONE).sum() == 2 * (1 + 4 + 2)


# Mistyped arguments


@pytest.mark.parametrize(
    ("line", "pattern", "kept", "expected"),
    [
        # `line` is refused, and `pattern` captures the advice. The advised arguments are loaded with only those in
        # `kept`, and `expected` must be in the resulting study file. Each comment quotes the refusal of the rows below.
        # "... is split by a space"
        ("trials = 3", r"Write (.*)\.$", "", "trials: 3"),
        ("seed=1, 2", r"Write (.*)\.$", "", "seed: [1, 2]"),
        # "--trials is not an option"
        ("--trials=3", r"as in (.*)\.$", "", "trials: 3"),
        # "paper is neither a study file nor key=value"
        ("paper", r"write (.*)\.$", "", "algorithm: [ap, "),
        # "... is a list, but seed takes one value"
        ("seed=[1,2]", r"write (\S+) on the command line", "", "seed: [1, 2]"),
        # "diversity.defocus takes a list"
        ("diversity.defocus=-1,1", r"write (\S+)\. To", "", "diversity.defocus: [-1.0, 1.0]"),
        ("diversity.defocus=-1,1", r"several lists: (.*)\.$", "", "diversity.defocus: [[0.0, 1.0], "),
        # "... would be in µm, which is unlikely"
        ("optics.wavelength=520", r"Write (\S+),", "", "optics.wavelength: 0.52"),
        # "... is not a list of values. Add sample=N ..., or list some: ...". From 10 to 50 there are 41 whole numbers.
        ("relaxation=interval(0,1)", r"Add (\S+)", "relaxation=interval(0,1)", "sample: 200"),
        ("relaxation=interval(0,1)", r"list some: (.*)\.$", "", "relaxation: [0.05, 0.15, "),
        ("algorithm=raar relaxation=interval(0,1)", r"list some: (.*)\.$", "algorithm=raar", "relaxation: [0."),
        ("iterations=interval(10,50)", r"Add (\S+)", "iterations=interval(10,50)", "sample: 41"),
        ("iterations=interval(10,50)", r"list some: (.*)\.$", "", "iterations: [10, "),
        ("noise.photons=tag(log,interval(1e3,1e6))", r"list some: (.*)\.$", "", "noise.photons: [1412"),
        ("polish=interval(1,3)", r"list some: (.*)\.$", "", "polish: [1, 2, 3]"),
        # "sample=9 is more than the 3 different points"
        ("polish=interval(1,3) sample=9", r"give (\S+) at most", "polish=interval(1,3)", "sample: 3"),
        # "sample=4 has nothing to draw from"
        ("sample=4", r"as in (\S+)\.", "sample=4", "relaxation: 'interval(0,1)'"),
        # "... is a list: give its elements intervals"
        ("diversity.defocus=interval(-3,-2) sample=4", r"as in (\S+)\.$", "sample=4", "defocus.0: 'interval"),
        # "... compares methods, but this study has only one"
        ("stop.settled=true", r"as in (\S+)\.", "stop.settled=true", "algorithm: [raar, drap]"),
        ("stop.settled=true", r"For one method, use (\S+)\. ", "", "stop.mcse: 0.02"),
        # "... needs the bound to be stored"
        ("report.metric=bound", r"add (\S+)\.$", "report.metric=bound", "bound: true"),
        # "noise=none gives no Cramér–Rao bound"
        ("bound_only=true noise=none", r"take (\S+)\.$", "bound_only=true", "noise: camera"),
        # "... has no use with noise=none"
        ("noise=none noise.photons=1e4", r"choose (\S+)", "noise.photons=1e4", "noise.photons: 10000.0"),
        # "exclude has seed=3, which matches no run"
        ("seed=1,2 exclude=[{seed:3}]", r"with (\S+)\.$", "seed=1,2", "seed: [1, 2]"),
        # "metric is a key of the report command". The advised report.metric leaves the default sweep, with 16 trials.
        ("metric=strehl", r"Here, write (\S+) to compare", "", "trials: 16"),
        # "... name two keys or more". The advice is only an example, so here `kept` sweeps the two keys that it names.
        ("algorithm=ap,drap zip=[algorithm]", r"as in (.*)\.$", "noise.snr_db=10,20 iterations=5,9", "zip: ["),
    ],
)
def test_the_spelling_that_a_refusal_advises_is_accepted(drapsweep, line, pattern, kept, expected):
    refused = drapsweep("plan", *line.split(), "--cfg", "job")
    assert refused.status == 2
    arguments = split_in_shell(extract_advice(refused.err, pattern))
    loaded = load_study([*kept.split(), *arguments])
    assert expected in with_stopping_rule(format_study_file(loaded.sweep), loaded.options.stop)


@pytest.mark.parametrize("rule", ["stop.settled=true", "stop.mcse=0.1"])
def test_tune_says_how_to_switch_off_the_rule_of_a_file(refusal, rule):
    Path("s.yaml").write_text(rule.replace("=", ": "))
    argument = extract_advice(refusal("tune s.yaml algorithm=ap,drap"), r"or write (\S+)\.$")
    assert not load_study(["s.yaml", "algorithm=ap,drap", argument], "tune").options.stop.is_on


def test_advice_corrects_a_forgotten_command_and_a_folder_given_as_a_study_file(drapsweep, follow):
    assert "trials: 3" in follow(drapsweep("trials=3", "label=a b", "--cfg", "job").err, r"write: (.*)$").out
    Path("my study").mkdir()
    Path("my study/study.yaml").write_text("trials: 5\n")
    arguments = split_in_shell(extract_advice(drapsweep("run", "my study").err, r"Write (.*)$"))
    loaded = load_study(arguments)
    assert (loaded.sweep.trials, loaded.output) == (5, Path("my study"))


@pytest.mark.parametrize("pattern", [r"home folder, write (\S+);", r"begins with ~, write (\S+)$"])
def test_both_advised_spellings_of_a_path_with_a_tilde_are_accepted(refusal, monkeypatch, tmp_path, pattern):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    name = extract_advice(refusal("run output=~outputs/x"), pattern)
    expected = tmp_path / ("home/outputs/x" if "home" in pattern else "~outputs/x")
    assert load_study([f"output={name}"]).output.absolute() == expected
