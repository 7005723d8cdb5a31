"""Tests that unusual or bad input gets a clear refusal, and not a traceback or a command that never ends."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from advice import TINY, write_metric
from studies import snapshot, write_algorithm

from drapsweep.pipeline import InputError, open_study, plan_study
from drapsweep.pipeline.config.compose import scope
from drapsweep.pipeline.config.parse.arguments import read_arguments
from drapsweep.pipeline.config.study import load_study


@pytest.mark.parametrize(
    "line",
    [
        "run output=~outputs/x",
        "run ~outputs/s.yaml",
        "run --config-dir ~outputs/x",
        "run --config-path ~outputs/x",
        "run --config-name ~outputs/x",
        "run hydra.searchpath=['file://~outputs/x']",
        "run wavefront=file wavefront.file='~outputs/x.npy'",
        "run pupil=file pupil.file=glob('~outputs/*.npy')",
        "report ~outputs/x",
        "status output=~outputs/x",
        "merge ~outputs/x b output=c",
        "merge a b output=~outputs/x",
        "retrieve ~outputs/x.tif",
    ],
)
def test_a_tilde_that_names_no_user_is_refused(refusal, line):
    assert "a user named outputs, and there is no such user" in refusal(line)


def test_a_name_that_really_begins_with_a_tilde_is_accepted():
    with pytest.raises(InputError, match="no such user"):
        open_study("~outputs/x")
    with pytest.raises(InputError, match=r"~outputs/x\.npy"):  # it is missing, and no home folder is looked for
        load_study(["wavefront=file", "wavefront.file='./~outputs/x.npy'"])
    Path("~outputs").mkdir()
    assert load_study(["output=~outputs/x"]).output == Path("~outputs/x")


@pytest.mark.parametrize(
    # In the dataset, a swept key such as wavefront.rms becomes a dimension, wavefront_rms.
    "name",
    ["wavefront_rms", "Noise_SNR_db", "noise_gain", "algorithm_rho", "diversity_defocus_0", "optics_na", "seed"],
)
def test_a_metric_cannot_have_the_name_of_a_key(name):
    with pytest.raises(InputError, match=f"cannot be named {name}, because the dataset gives that name to a sweep of"):
        plan_study(metrics={name: lambda zernike: 0})


def test_a_metrics_name_may_begin_like_a_key(refusal, tmp_path):
    assert load_study([*write_metric(tmp_path, name="wavefront_peak"), "metrics=[wavefront_peak]"]).sweep.metrics
    write_metric(tmp_path, name="wavefront_rms")
    assert "a sweep of wavefront.rms" in refusal("run --config-dir . metrics=[wavefront_rms] wavefront.rms=0.5,1")


def test_a_users_parameter_cannot_have_the_name_of_a_metric_or_a_variable(run, refusal, tmp_path):
    # The clash with a metric is refused whether the metric is in the command or only in the store.
    own = write_algorithm(tmp_path, "def mine(gain=1): return 1, gain, 0, 0, 0")
    write_metric(tmp_path, name="algorithm_gain")
    assert "a sweep of algorithm.gain" in refusal("run --config-dir . algorithm=mine metrics=[algorithm_gain]")
    run(*TINY, *own, "algorithm=ap", "trials=1", "metrics=[algorithm_gain]")
    before = snapshot("out")
    with pytest.raises(InputError, match=r"swept key algorithm\.gain and to the metric algorithm_gain"):
        run(*TINY, *own, "algorithm=ap,mine", "algorithm.gain=1,2")
    assert snapshot("out") == before

    # The key wavefront.error would clash with the built-in variable wavefront_error.
    Path("wavefront").mkdir()
    Path("wavefront/rough.yaml").write_text("_target_: rough.rough\n")
    Path("rough.py").write_text("def rough(optics, aperture, rng, error=1.0): return error * aperture")
    message = refusal("run --config-dir . wavefront=rough wavefront.error=1,2")
    assert "both to the variable wavefront_error and to the swept key wavefront.error" in message


def format_nested_references(reference, depth, *, as_list=False):
    """Return a study file in which each key refers ten times to the key one level below it.

    `reference` is the interpolation to use, with # in place of the level.
    Resolving `label` takes over 10**depth references.
    """
    lines = [f"label: is ${{a{depth}}}"]
    for level in range(depth, 0, -1):
        items = [reference.replace("#", str(level - 1))] * 10
        lines += [f"a{level}: {items if as_list else ''.join(items)}", f"name{level - 1}: a{level - 1}"]
    return "\n".join([*(line for line in lines if "name" in reference or not line.startswith("name")), "a0: x"])


@pytest.mark.parametrize(
    ("reference", "as_list"),
    [("${a#}", False), ("${a#}", True), ("${.a#}", False), ("${oc.select:a#}", False), ("${${name#}}", False)],
)
def test_interpolations_that_multiply_are_refused(refusal, monkeypatch, reference, as_list):
    monkeypatch.setattr(scope, "_MAX_REFERENCES", 300)
    Path("s.yaml").write_text(format_nested_references(reference, 9, as_list=as_list))
    assert "cannot be resolved: its references lead to over 300 other references" in refusal("plan s.yaml")


@pytest.mark.parametrize("reference", ["${a#}", "${.a#}", "${oc.select:a#}"])
def test_a_few_nested_interpolations_are_resolved(reference):
    Path("s.yaml").write_text(format_nested_references(reference, 2))
    assert load_study(["s.yaml"]).options.label == f"is {'x' * 100}"  # 10 references at each of 2 levels


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        # 9,999 iterations × 10,000 seeds × the default 16 trials
        ("iterations=range(1,10000) polish=${iterations} seed=range(10000)", "1,599,840,000 runs"),
        # 9,999 iterations × 10 relaxations
        ("iterations=range(1,10000) polish=${iterations} relaxation=linspace(0,1,10) trials=1", "99,990 methods"),
        # 10,000 seeds × 16 trials = 160,000 runs, which fit 62 times in the limit of 10,000,000
        (
            "n=range(1,10000) iterations=${n} polish=${n} seed=range(10000)",
            "over 62 values, with 160,000 runs for each",
        ),
    ],
)
def test_a_sweep_that_is_too_large_is_refused_before_its_interpolations_are_resolved(refusal, monkeypatch, line, cause):
    calls = []
    resolve = scope.InterpolationScope.resolve
    monkeypatch.setattr(scope.InterpolationScope, "resolve", lambda *arguments: calls.append(1) or resolve(*arguments))
    assert cause in refusal(f"plan {line}")
    assert len(calls) < 100


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("noise=paper,none noise.snr_db=interval(0,40) exclude=[{noise:paper}]", "exclude leaves out every run"),
        ("algorithm=ap,dr,drap relaxation=interval(0,1) exclude=[{algorithm:drap}]", "exclude leaves out every run"),
        ("budget=200 iterations=interval(5,50) relaxation=interval(0,1)", "iterations is not used with budget=200"),
        ("start_distance=interval(0.1,1)", "start_distance is not used with start=flat"),
    ],
)
def test_an_interval_that_no_run_depends_on_cannot_be_tuned(refusal, drapsweep, line, cause):
    assert cause in refusal(f"tune {line}")
    sampled = drapsweep("plan", *line.split(), "sample=2", "--cfg", "job")
    assert sampled.status == 0
    assert cause in sampled.err


@pytest.mark.parametrize("second", ["b.tif", "b.npy", "b.ics", "b.fits", "planes"])
def test_retrieve_refuses_a_second_stack(refusal, second):
    tifffile.imwrite("b.tif", np.ones((2, 8, 8)))
    np.save("b.npy", np.ones((2, 8, 8)))
    Path("b.ics").write_text("\t\nics_version\t2.0\n")
    Path("b.fits").write_text("SIMPLE  =                    T / note: it conforms".ljust(2880))
    Path("planes").mkdir()
    assert f"retrieve takes one stack, but got a.tif and {second}." in refusal(f"retrieve a.tif z_step=1 {second}")
    assert f"Write {second} s.yaml" in refusal(f"retrieve s.yaml {second}")


@pytest.mark.parametrize("assignment", ["relaxation.drap=interval(0,1)", "relaxation.drap=0.3,0.4"])
def test_retrieve_refuses_a_sweep_for_one_algorithm_and_shows_it_as_typed(refusal, assignment):
    """Such a sweep is held as a mapping from algorithms to values, which must not be printed as a Python dict."""
    np.save("a.npy", np.ones((2, 8, 8)))
    message = refusal(f"retrieve a.npy {assignment}")
    assert message.startswith(f"drapsweep: {assignment} gives several values, but retrieve cannot sweep a key.")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
def test_retrieve_takes_its_settings_from_a_file_of_any_name(encoding):
    Path("bench.txt").write_text("# my bench\n\nλ: 0.4\n", encoding)
    assert read_arguments("retrieve", ["a.tif", "bench.txt"]).files == [Path("bench.txt")]


def test_limits_on_an_undersampled_camera_quote_the_size_that_was_given(tmp_path):
    with pytest.raises(InputError, match=r"9 planes at optics\.size=2048 .* solved on 4096 × 4096 pixels"):
        load_study(["optics.size=2048", "optics.na=0.9", "diversity.defocus=[1,2,3,4,5,6,7,8,9]"])
    pinhole = np.zeros((101, 101))
    pinhole[48:53, 48:53] = 1
    np.save(tmp_path / "pinhole.npy", pinhole)
    with pytest.raises(InputError, match=r"clear pixels at optics\.size=16:"):
        load_study(["optics.size=16", "optics.na=0.9", "pupil=file", f"pupil.file={tmp_path / 'pinhole.npy'}"])
