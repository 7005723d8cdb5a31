"""Tests that Hydra's idioms work: defaults lists, packages, presets, interpolations, deletions and flags.

An expected value that is not in the test or in `FILES` is a built-in default: algorithm=drap, iterations=100,
trials=16, noise.snr_db=10, optics.size=256, optics.na=0.25, and a relaxation of 0.45 for drap and 0.8 for raar.
"""

from pathlib import Path

import numpy as np
import pytest
import yaml
from omegaconf import OmegaConf
from studies import SMALL, runs_per_invocation, snapshot, write_algorithm

from drapsweep.pipeline import InputError, plan_study
from drapsweep.pipeline.config.parse.python_arguments import to_arguments
from drapsweep.pipeline.config.study import load_study

GLOBAL = "# @package _global_\n"  # the header that puts a file's keys at the top level of the config
FILES = {
    "base.yaml": "trials: 3\niterations: 7\nnoise: {snr_db: 20}",
    "experiment/a.yaml": f"{GLOBAL}label: A\nnoise.snr_db: 5\niterations: 11",
    "experiment/b.yaml": f"{GLOBAL}label: B\ndefaults: [{{override /algorithm: raar}}]\nnoise.snr_db: 15",
    "experiment/drawn.yaml": "sweep: {relaxation: 'interval(0,1)'}",
    "experiment/bound.yaml": "bound_only: true",
    "experiment/seeded.yaml": "seed: 3",
    "experiment/long.yaml": "trials: 99",
    "experiment/grid.yaml": "sweep: {algorithm: [ap, drap], relaxation: [0.2, 0.4]}\nexclude: [{algorithm: ap}]",
    "tuned/drap.yaml": f"{GLOBAL}polish: 1",
    "tuned/raar.yaml": f"{GLOBAL}polish: 2",
    "bench/lab.yaml": "na: 0.2",
    "imaging/blurred.yaml": "blur: 0.1",
    "loop.yaml": "defaults: [loop]",
}
# a user's algorithm, whose parameters are keys
STEP = "def mine(y, P_A, P_B, relaxation=0.5, switch=1, table=None):\n    return P_A(P_B(y))"


@pytest.fixture(autouse=True)
def _config_files(_own_folder):
    for name, text in FILES.items():
        Path(name).parent.mkdir(exist_ok=True)
        Path(name).write_text(text)


def load_line(line, text=None):
    """Load the study of a command line. Any `text` is written to a study file that comes first on the line."""
    if text is not None:
        Path("s.yaml").write_text(text, "utf-8")
        line = f"s.yaml {line}"
    return load_study(to_arguments(f"--config-dir=. {line}"))


def cell_values(sweep, *keys):
    """Return the values of the keys in each distinct cell."""
    specs = map(sweep.cells.specs, range(len(sweep.cells)))
    points = [sweep.fixed | sweep.point_for(method) | sweep.point_for(condition) for method, condition in specs]
    return [tuple(point.get(key) for key in keys) for point in points]


@pytest.mark.parametrize(
    ("text", "line", "key", "values"),
    [
        ("defaults: [base, _self_]\niterations: 9", "", "noise.snr_db", [20]),
        ("defaults: [base, _self_]\niterations: 9", "", "iterations", [9]),
        ("defaults: [_self_, base]\niterations: 9", "", "iterations", [7]),
        ("defaults: [base.yaml]\niterations: 9", "", "iterations", [9]),
        ("defaults: [config, {override noise: camera}]", "", "noise", ["camera"]),
        ("defaults: [noise/camera, {optional pupil: absent}]", "", "noise", ["camera"]),
        ("defaults: [/study/paper]", "", "algorithm", ["ap", "dr", "kmdr", "hio", "raar", "drap"]),
        ("defaults: [{experiment: a}]", "experiment=b", "iterations", [100]),
        ("defaults: [{experiment: a}]", "~experiment", "noise.snr_db", [10]),
        ("defaults: [{experiment: null}]", "experiment=a", "iterations", [11]),
        ("defaults: [{bench@optics: lab}]", "", "optics.na", [0.2]),
        ("defaults: [{bench: lab}]\noptics.na: ${bench.na}", "", "optics.na", [0.2]),
        ("defaults: [{tuned: '${algorithm}'}]", "algorithm=raar", "polish", [2]),
        ("hydra: {sweeper: {params: {iterations: 'range(2,5)'}}}\niterations: 9", "", "iterations", [2, 3, 4]),
        ("hydra.sweeper.params: {iterations: '2,3'}", "iterations=5", "iterations", [5]),
        ("hydra.sweeper.params: {iterations: '2,3'}", "~hydra.sweeper.params.iterations", "iterations", [100]),
        ("n: 5\nhydra.sweeper.params: {iterations: 'range(3,${n})'}", "", "iterations", [3, 4]),
        ("hydra.sweeper.params: {+experiment: a}\niterations: 9", "", "iterations", [11]),
        ("small: &small {size: 32, na: 0.1}\noptics: {<<: *small, na: 0.2}", "", "optics.size", [32]),
        ("small: &small {size: 32, na: 0.1}\noptics: {<<: *small, na: 0.2}", "", "optics.na", [0.2]),
        ("x: [&a {size: 32}, &b {size: 16}]\noptics: {<<: [*a, *b]}", "", "optics.size", [32]),
        ("levels: [1, 2]\nsweep: {noise.snr_db: '${levels}'}", "", "noise.snr_db", [1, 2]),
        ("iterations: ???", "iterations=4", "iterations", [4]),
        ("noise.snr_db: 9", "~noise.snr_db", "noise.snr_db", [10]),
        ("iterations: 9", "~iterations", "iterations", [100]),
        ("iterations: 9", "~iterations=9 +iterations=4", "iterations", [4]),
        ("defaults: [base]\nsweep.iterations: [1, 2]", "~sweep.iterations", "iterations", [7]),
        ("model_error: {drift: 0.1}", "~model_error", "model_error.drift", [0]),
        ("diversity.defocus.0: -9", "diversity.defocus=[1,2]", "diversity.defocus", [[1, 2]]),
        (None, "+imaging=blurred", "imaging.blur", [0.1]),
        (None, "optics={na:0.2,size:64} optics={size:32}", "optics.na", [0.2]),
        ("sweep.diversity: [{scale: 1}, {scale: 2}]", "diversity=two,five", "diversity", ["two", "five"]),
        (None, "sweep={iterations:[1,2]}", "iterations", [1, 2]),
        (None, "relaxation=sort(range(0.1,1,0.25),reverse=true)", "relaxation", [0.1, 0.35, 0.6, 0.85]),
        (None, "iterations=sort(range(10,0,-4))", "iterations", [2, 6, 10]),
        (None, "iterations=2 iterations=4", "iterations", [4]),
        # Values that differ only by rounding error are one value.
        (None, "relaxation=0.1,0.30000000000000004,0.3", "relaxation", [0.1, 0.3]),
        (None, "tolerance=0,5.551115123125783e-17,3.1622776601683795e-14", "tolerance", [0, 3.1622776601683795e-14]),
        (None, "polish=${iterations}", "polish", [100]),
        (None, "start=near start_distance=${λ}", "start_distance", [0.45]),
        (None, "algorithm=${oc.env:UNSET_BY_ANYONE,raar}", "algorithm", ["raar"]),
        (None, "+N=3,4 iterations=${N}", "iterations", [3, 4]),
        (None, "--config-name base +experiment=a", "iterations", [11]),
        (None, "-cp experiment -cn=a.yaml --run", "iterations", [11]),
        (None, "base.yaml +experiment=a", "iterations", [7]),
    ],
)
def test_each_idiom_gives_a_key_the_expected_values(text, line, key, values):
    assert load_line(line, text).sweep.values(key) == values


@pytest.mark.parametrize(
    ("text", "line", "keys", "expected"),
    [
        (None, "iterations=4,8 polish=${iterations}", ["iterations", "polish"], [(4, 4), (8, 8)]),
        (
            None,
            "iterations=4,8 polish=${iterations} seed=1,2 noise.snr_db=${seed}",
            ["iterations", "polish", "seed", "noise.snr_db"],
            [(4, 4, 1, 1), (4, 4, 2, 2), (8, 8, 1, 1), (8, 8, 2, 2)],
        ),
        (
            None,
            "iterations=4,8 seed=1,2 zip=[iterations,seed] polish=${seed}",
            ["iterations", "polish"],
            [(4, 1), (8, 2)],
        ),
        (
            "steps: {ap: 9, drap: 3}\niterations: ${steps.${algorithm}}",
            "algorithm=ap,drap",
            ["algorithm", "iterations"],
            [("ap", 9), ("drap", 3)],
        ),
        (
            "defaults: [{tuned: '${algorithm}'}]",
            "algorithm=raar,drap",
            ["algorithm", "polish"],
            [("raar", 2), ("drap", 1)],
        ),
        (
            None,
            "+experiment=a,b",
            ["algorithm", "iterations", "noise.snr_db"],
            [("drap", 11, 5), ("raar", 100, 15)],
        ),
        (
            None,
            "+experiment=grid,b",
            ["algorithm", "relaxation", "noise.snr_db"],
            [("drap", 0.2, 10), ("drap", 0.4, 10), ("raar", 0.8, 15)],
        ),
        (None, "optics={na:0.2,size:32},{size:64}", ["optics.na", "optics.size"], [(0.2, 32), (0.25, 64)]),
    ],
)
def test_keys_that_change_together_give_only_their_own_runs(text, line, keys, expected):
    assert cell_values(load_line(line, text).sweep, *keys) == expected


def test_an_axis_that_no_key_refers_to_stays_a_dimension():
    # The two experiments set several keys together, so they become the dimension `point`.
    sweep = load_line("+experiment=a,b seed=1,2 polish=${iterations}").sweep
    assert sweep.dimension_names == ("point", "seed", "trial")


def test_the_file_of_a_choice_can_refer_to_any_key_of_the_study():
    write_algorithm(Path(), STEP, more="switch: ${iterations}\ntable: {rate: '${..relaxation}', kept: 1}")
    sweep = load_line("algorithm=mine,ap iterations=4,8 relaxation=0.25 algorithm.table={new:2}").sweep
    assert cell_values(sweep, "algorithm", "iterations", "algorithm.switch") == [
        ("mine", 4, 4),
        ("mine", 8, 8),
        ("ap", 4, None),
        ("ap", 8, None),
    ]
    assert sweep.values("algorithm.table") == [{"rate": 0.25, "kept": 1, "new": 2}]
    # with a fixed switch, nothing follows iterations
    assert load_line("algorithm=mine algorithm.switch=3 iterations=4,8").sweep.zipped == ()
    # the function's own default
    assert load_line("algorithm=mine ~algorithm.switch").sweep.values("algorithm.switch") == [1]


def test_lists_for_single_algorithms_merge_between_file_and_command_line():
    text = "sweep: {algorithm: [raar, drap], relaxation: {raar: [0.6, 0.7], drap: [0.1]}}"
    sweep = load_line("sweep.relaxation.drap=[0.2,0.3]", text).sweep
    assert cell_values(sweep, "relaxation") == [(0.6,), (0.7,), (0.2,), (0.3,)]


def test_glob_matches_files():
    for name in ("m10", "m2", "m3", "other"):
        np.save(name, np.zeros((8, 8)))
    sweep = load_line("optics.size=32 wavefront=file 'wavefront.file=glob(m*.npy,exclude=m3*)'").sweep
    assert sweep.values("wavefront.file") == ["m2.npy", "m10.npy"]  # sorted by number, not as text


def test_the_output_folder_may_refer_to_any_key():
    assert load_line("noise.snr_db=20 output=out/${algorithm}/${noise.snr_db}").output == Path("out/drap/20")
    assert load_line("+experiment=a output=${hydra:runtime.choices.experiment}").output == Path("a")


def test_a_dated_folder_is_found_again_by_the_recorded_command():
    first = load_line("output=out/${now:%H%M%S%f}")
    assert load_study(to_arguments(first.command)[2:]).output == first.output


def test_shell_variables_and_latex_are_not_interpolated(monkeypatch):
    monkeypatch.setenv("SITE", "/apps")
    loaded = load_line(
        "", "label: ${\\lambda}$ at ${trials}\ncluster: slurm\ncluster.prologue: ['. ${oc.env:SITE}/${USER}']"
    )
    assert loaded.options.label == "${\\lambda}$ at 16"
    assert list(loaded.cluster.prologue) == [". /apps/${USER}"]


def test_a_file_with_a_defaults_list_finds_groups_in_its_own_folder(monkeypatch):
    Path("conf/noise").mkdir(parents=True)
    Path("conf/noise/paper.yaml").write_text("snr_db: 33")
    Path("conf/s.yaml").write_text("defaults: [{noise: paper}]")
    Path("conf/plain.yaml").write_text("noise: paper")
    assert load_study(["conf/s.yaml"]).sweep.values("noise.snr_db") == [33]
    assert load_study(["conf/plain.yaml"]).sweep.values("noise.snr_db") == [10]
    assert load_study(["conf/plain.yaml", "hydra.searchpath=[file://conf]"]).sweep.values("noise.snr_db") == [33]


def test_a_mapping_may_include_files_and_refer_to_built_in_defaults():
    config = OmegaConf.create({"defaults": ["base", "_self_"], "polish": "${iterations}", "seed": "${optics.size}"})
    assert cell_values(load_study(to_arguments(config)).sweep, "polish", "seed") == [(7, 256)]


@pytest.mark.parametrize(
    ("text", "line", "note"),
    [
        (None, "trials=2 trials=4", "The later setting, trials=4, wins over trials=2"),
        ("noise.snr_db: 3", "noise=none", "noise.snr_db=3 (s.yaml, line 1) is left out"),
        ("relaxation.raar: 0.3", "algorithm=drap", "relaxation.raar=0.3 (s.yaml, line 1) is left out"),
        ("defaults: [_self_, {noise: paper}]\nnoise.snr_db: 3", "", "put _self_ or its file last"),
        ("iterations: 3", "+experiment=a", "name the file with --config-name"),
        ("n: 1\npolish: ${n}", "n=1,2 polish=3", "n=1,2 is left out"),
        ("hydra.searchpath: [file://gone]", "", "file://gone, which does not exist"),
        ("noise.snr_db: 3", "noise=none seed=1,2 optics={size:16},{size:32}", "is left out"),
    ],
)
def test_a_setting_that_has_no_effect_gets_one_warning(text, line, note, caplog):
    caplog.set_level("WARNING")  # a Dask cluster of an earlier test may have silenced pytest's handler
    load_line(line, text)
    assert [note in message for message in caplog.messages] == [True], caplog.messages


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("trials: 2\ndefaults:\n  - bsae", "", r"s.yaml, line 3: .*bsae.yaml.*Did you mean base\?"),
        ("defaults: [{experiment: c}]", "", "line 1: .*experiment/c.yaml"),
        ("defaults: [loop]", "", "includes itself"),
        ("defaults: base", "", "line 1: defaults must be a list"),
        ("defaults: [[base]]", "", "not a valid entry of a defaults list"),
        ("defaults: [_self_, _self_]", "", "Duplicate _self_"),
        ("defaults: [{experiment: '???'}]", "", "add experiment=NAME"),
        ("defaults: [{override hydra/launcher: joblib}]", "", "hydra/launcher: joblib has no use here.*cluster="),
        ("hydra: {run: {dir: x}}", "", "line 1: hydra.run.dir=x has no use here: output="),
        ("trials: ???", "", "line 1: trials is .*must be given"),
        ("trials: !include other.yaml", "", "the tag !include"),
        ("trails: &n 3", "", "Did you mean trials"),
        ("optics: {<<: 3}", "", "takes a mapping's alias"),
        (None, "polish=${iteratons}", r"no key iteratons. Did you mean iterations\?"),
        (None, "polish=${seed} seed=${polish}", "depends on itself"),
        (None, "polish=${polish},1", "depends on itself"),
        (None, "seed=${eval:1+1}", "eval"),
        (None, "seed=${oc.env:UNSET_BY_ANYONE}", "UNSET_BY_ANYONE"),
        (None, "label=${oc.env:UNSET_BY_ANYONE}", "UNSET_BY_ANYONE"),
        (None, "seed=${hydra:job.num}", "hydra.job.num"),
        (None, "noise.snr_db=1,2 output=o/${noise.snr_db}", "cannot step with noise.snr_db: a study has one folder"),
        (None, "iterations=1,2 trials=${iterations}", "cannot step with iterations"),
        (None, "iterations=interval(1,9) sample=2 polish=${iterations}", "iterations is an interval"),
        (None, "+experiment=a,long", "experiment=a has trials=16, but experiment=long has trials=99"),
        (None, "+experiment=a,bound", "experiment=bound has bound_only=true"),
        (None, "+experiment=a,drawn", "have different intervals"),
        (None, "+experiment=a,drawn sample=3", "have different intervals"),
        (None, "+experiment=a,b,drawn sample=3", "experiment=b and experiment=drawn have different intervals"),
        (None, "+experiment=a,seeded relaxation=interval(0,1) sample=3", "have different seeds"),
        (None, "+experiment=a,b relaxation=interval(0,1) sample=3", "algorithm, iterations and noise.snr_db"),
        (None, "~noise", "Choose from: camera, none, paper"),
        (None, "~trails", "Did you mean trials"),
        (None, "~experiment", "deletes nothing"),
        ("iterations: 9", "~iterations=8", "iterations is 9"),
        (None, "algorithm._target_=mine.step", "algorithm/NAME.yaml"),
        (None, "algorithm=glob(x*)", "matches none of"),
        (None, "iterations=glob(*)", "List the values"),
        (None, "wavefront=file wavefront.file=glob(m*.npy)", "matches no file"),
        (None, "seed=shuffle(1,2) polish=1,2 zip=[seed,polish]", "leave out shuffle"),
        (None, "--config-name absent", "no config named absent"),
        (None, "--cfg hydra", "--cfg job"),
        (None, "--info", "drapsweep plan"),
        (None, "--package optics", "--cfg job"),
    ],
)
def test_a_wrong_or_unsupported_idiom_is_refused_in_one_line(text, line, message):
    with pytest.raises(InputError, match=message) as refusal:
        load_line(line, text)
    assert "\n" not in str(refusal.value)


def test_cfg_prints_a_study_file_and_runs_nothing(drapsweep):
    arguments = ["--config-path", ".", "--config-name", "base", "algorithm=raar,drap", "polish=${iterations}"]
    before = snapshot(Path())
    printed = drapsweep("run", *arguments, "--cfg", "job", "--resolve").out
    config = yaml.safe_load(printed)
    assert snapshot(Path()) == before
    assert config["polish"] == 7
    assert config["noise"] == {"name": "paper", "snr_db": 20, "photons": 1e12}
    assert load_line("", printed).sweep == load_study(arguments).sweep
    assert yaml.safe_load(drapsweep("run", *arguments, "-c", "job", "-p", "noise").out) == config["noise"]
    with pytest.raises(InputError, match="plan_study"):
        plan_study([*arguments, "--cfg", "job"])


@pytest.mark.parametrize(("first", "second"), [(0.1 + 0.2, 0.3), (0.3, float(np.float32(0.3)))])
def test_a_value_that_differs_only_by_rounding_is_the_stored_one(run, first, second):
    run(*SMALL, "trials=1", f"relaxation={first}", "output=o")
    results = run(*SMALL, "trials=1", f"relaxation={second},0.5", "output=o")
    assert results["relaxation"].values.tolist() == [first, 0.5]
    assert runs_per_invocation(results) == [1, 1]  # the second command computes only 0.5
