"""Tests of studies whose methods have preprocessors, starts, stages and restarts, on real workers."""

import logging
import textwrap
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from advice import extract_advice
from stacks import simulator
from studies import assert_same_results, runs_per_invocation, write_algorithm

from drapsweep.pipeline import InputError, inspect_run, open_study, run_study, summarize
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.report.run_summary import format_run_summary
from drapsweep.pipeline.study.digest import digest
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.worker.batch import Batch, _BatchRunner
from drapsweep.pipeline.worker.trial import Trial
from drapsweep.solver.global_random import seed_global_states
from drapsweep.solver.method.definition import Method
from drapsweep.solver.options import Options
from drapsweep.solver.projection.algorithms import ap
from drapsweep.solver.projection.fused_iterate import FusedIterate
from drapsweep.solver.projection.scheme import MethodStage, Scheme
from drapsweep.solver.solve import Solver

SHORT = "optics.size=32 iterations=8 switch=3 polish=1 trials=2"
STAGES = """
    stages:
      - {algorithm: raar, relaxation: 0.9, constraint: amplitude, iterations: 4}
      - hio
      - likelihood: {refinement.terms: 16, iterations: 30}
"""


@pytest.fixture
def study(client):
    def study(arguments, **functions):
        given = {each.partition("=")[0] for each in arguments.split()}
        defaults = [each for each in [*SHORT.split(), "output=out"] if each.partition("=")[0] not in given]
        return run_study([*defaults, *arguments.split()], client, **functions)

    return study


def sweep_of(arguments):
    return load_study(arguments.split()).sweep


def write_stages(text=STAGES, name="staged"):
    Path("own/algorithm").mkdir(parents=True, exist_ok=True)
    Path(f"own/algorithm/{name}.yaml").write_text(textwrap.dedent(text))
    return f"--config-dir own algorithm={name}"


def learned(images, pupil, tilt=0.0):
    return pupil * np.exp(1j * (tilt + 0.1 * np.random.random(pupil.shape)))  # noqa: NPY002


def shaky(y, P_A, P_B, rng, relaxation=0.5):
    return P_A(P_B(y)) * (1 + 0.01 * relaxation * (rng.random() + np.random.random()))  # noqa: NPY002


def test_keys_without_an_effect_make_no_more_cells():
    def count(arguments):
        return len(sweep_of(arguments).cells)

    assert count("algorithm=drap,hio+ap switch=5,10") == 3
    assert count("algorithm=drap,drap+likelihood,auto polish=0,5 refine=false,true") == 6
    assert count("algorithm=auto,likelihood iterations=50,100") == 3
    assert count("algorithm=drap,likelihood refinement.terms=16,37") == 3
    assert count("start=flat,spectral,near start_distance=0.1,0.2") == 4


def test_the_default_of_the_terms_depends_on_what_fits_them():
    def terms(arguments):
        return [method.options.refinement.terms for method in sweep_of(arguments).cells.methods]

    assert terms("algorithm=drap,drap+likelihood refine=true") == [37, "auto"]
    assert terms("algorithm=drap,drap+likelihood refine=true refinement.terms=37") == [37, 37]


def test_new_keys_leave_the_default_folder_alone_only_at_their_defaults():
    plain = digest(sweep_of(""))
    assert digest(sweep_of("preprocess=none start=flat switch=20 restarts=1")) == plain
    others = ["preprocess=mask", "preprocess=mask preprocess.width=3", "start=spectral", "start=random", "restarts=2"]
    assert len({plain, *(digest(sweep_of(each)) for each in others)}) == 6
    assert sweep_of("start=glob(*)").axes["start"] == ["flat", "random", "near"]


def test_parameters_reach_the_stages_that_have_them():
    def values(arguments):
        methods = sweep_of(arguments).cells.methods
        return [[part.parameters.get("relaxation") for part in method.algorithm.parts] for method in methods]

    assert values("algorithm=drap+raar") == [[0.45, 0.8]]
    # RAAR does not accept 0, so only DRAP runs there.
    assert values("algorithm=drap,drap+raar+ap relaxation=0,0.3") == [[0], [0.3], [0.3, 0.3, None]]
    assert values("algorithm=drap,drap+ap relaxation.drap=0.6") == [[0.6], [0.6, None]]
    assert values("algorithm=drap,drap+ap relaxation.drap=0.6 relaxation.drap+ap=0.2") == [[0.6], [0.2, None]]
    assert values("algorithm=drap+ap relaxation.drap=0.2,0.6") == [[0.2, None], [0.6, None]]
    assert values(f"{write_stages()} relaxation=0.5") == [[0.9, 0.5, None]]
    assert sweep_of("algorithm=glob([ap,h*+l*])").axes["algorithm"] == ["ap", "hio+lbfgs", "hio+likelihood"]


@pytest.mark.parametrize(
    "arguments",
    [
        "algorithm=drap,drap+raar,drap+likelihood refine=true",
        "algorithm=drap,drap+ap,auto relaxation.drap+ap=0.2 preprocess=none,mask preprocess.sigmas=0.5,1",
        "algorithm=hio+lbfgs algorithm.memory=3,5 start=spectral start.iterations=4 restarts=1,2 switch=2",
        "algorithm=staged,hio+ap --config-dir own",
    ],
)
@pytest.mark.slow
def test_a_study_of_methods_is_repeated_by_its_file(study, client, arguments):
    write_stages()
    results = study(arguments)
    assert (results.status == 1).all()
    assert_same_results(run_study("out/study.yaml output=again", client), results)
    run_study("out/study.yaml output=out", client)
    assert runs_per_invocation(open_study("out"))[1:] == [0]


def test_the_history_says_which_stage_took_each_step(study):
    results = study("algorithm=drap,hio+raar+ap start=spectral start.iterations=2").isel(trial=0)
    np.testing.assert_array_equal(results.stage_history[0], [0, 1, 1, 1, 1, 1, 1, 1, 1, 2])
    np.testing.assert_array_equal(results.stage_history[1], [0, 1, 1, 1, 2, 2, 2, 3, 3, 4])
    np.testing.assert_array_equal(results.transforms_history[1], np.arange(4, 24, 2))
    assert "stage_history" not in study("algorithm=drap output=plain")


def test_a_likelihood_stage_has_a_history_and_no_polish(study):
    results = study("algorithm=drap+likelihood budget=400 iterations=100 noise.snr_db=30 switch=20").isel(trial=0)
    last = int(results.iterations_used)
    assert 20 < last == results.transforms_history.count() - 1
    assert results.transforms_history[last] == results.transforms < 400
    assert results.wavefront_error_history[last] == pytest.approx(float(results.wavefront_error), rel=1e-2)
    assert results.wavefront_error == results.unpolished_wavefront_error < results.wavefront_error_history[20] / 2
    assert np.isfinite([results.misfit, *results.zernike_error]).all()


def test_the_history_of_a_preprocessed_run_is_scored_in_the_right_unit(study):
    results = study("preprocess=halved polish=0", components={"preprocess": {"halved": lambda images: images / 2}})
    np.testing.assert_allclose(results.field_error_history.isel(iteration=-1), results.field_error, rtol=1e-4)


def test_restarts_never_raise_the_residual_and_their_history_ends_at_their_cost(study):
    results = study("restarts=1,3 wavefront.rms=4 trials=6")
    single, several = results.residual
    assert (several <= single).all() and (several < single).any()
    assert (results.transforms == 18 * results.restarts).all()
    assert (results.transforms_history.isel(iteration=-1) == results.transforms).all()


def test_methods_that_begin_alike_share_their_steps(monkeypatch):
    loaded = load_study(f"{SHORT} algorithm=drap,drap+raar,drap+hio+ap,drap+hio+raar polish=0".split())
    cells = loaded.sweep.cells
    trial = Trial(cells.conditions[0], 0, loaded.sweep.storage_options, loaded.attachments)
    alone = [trial.run(method, ["field_error"])[0]["field_error"] for method in cells.methods]
    steps = []
    advance = FusedIterate.advance
    monkeypatch.setattr(FusedIterate, "advance", lambda self, update: steps.append(1) or advance(self, update))
    batch = Batch(
        None, cells.methods, cells.conditions, trial.storage_options, None, ("field_error",), loaded.attachments
    )
    runner = _BatchRunner(batch)
    runner._trial, runner._stack_key = trial, (0, 0)  # Its back end is warm already.
    shared = {index: runner.compute_record(index, 0, 0)["field_error"] for index in np.argsort(cells.method_rank)}
    assert [shared[index] for index in range(4)] == alone
    assert len(steps) == 8 + 5 + 3 + 2 + 2  # DRAP once, RAAR after it, HIO once, and the two endings


@pytest.mark.slow
def test_a_run_with_users_parts_does_not_depend_on_what_else_is_swept(study):
    functions = {"algorithms": [shaky], "components": {"start": [learned]}}
    names = ["shaky", "shaky+ap", "shaky+shaky", "drap+shaky", "drap"]
    together = study(f"algorithm={','.join(names)} start=learned restarts=1,2", **functions)
    assert (together.status == 1).all()
    assert np.ptp(together.field_error_history.sel(restarts=1, iteration=0, trial=0).values) < 1e-6  # the same start
    for name in names:
        alone = study(f"algorithm={name} start=learned restarts=1,2 output={name}", **functions)
        np.testing.assert_array_equal(alone.field_error, together.field_error.sel(algorithm=name))
    assert inspect_run("out", "algorithm=drap+shaky restarts=2", **functions).matches


def test_functions_for_any_group_join_its_default(study):
    def impulsive(images, rng, fraction=0.01):
        return np.where(rng.random(images.shape) < fraction, images.max(), images)

    components = {"start": {"learned": learned}, "noise": {"impulsive": impulsive}}
    results = study("noise=impulsive noise.fraction=0,0.1 start.tilt=1", components=components)
    assert list(results.start.values) == ["flat", "learned"]
    assert (results.residual.sel(noise_fraction=0) < results.residual.sel(noise_fraction=0.1)).all()


@pytest.mark.slow
def test_an_edited_start_or_stage_is_refused_until_it_is_recomputed(study):
    source = "def mine(relaxation=0.5):\n    return 1, 1, 0, 0, 0\n\ndef first(images, pupil):\n    return pupil\n"
    write_algorithm(Path("own"), source)
    Path("own/start").mkdir()
    Path("own/start/first.yaml").write_text("_target_: their_code.first\n")
    write_stages("stages: [hio, mine]")
    arguments = "--config-dir own algorithm=drap,staged,drap+mine start=flat,first"
    study(arguments)
    write_stages("stages: [raar, mine]")
    with pytest.raises(InputError, match="recompute=staged "):
        study(arguments)
    study(f"{arguments} recompute=staged")
    write_algorithm(Path("own"), source.replace("1, 1, 0, 0, 0", "1, 2, -1, -1, 1").replace("n pupil", "n 1j * pupil"))
    with pytest.raises(InputError) as refusal:
        study(arguments)
    results = study(f"{arguments} {extract_advice(refusal.value, r'Add (recompute=[^ ]+)')}")
    assert runs_per_invocation(open_study("out")) == [12, 4, 10]
    assert_same_results(results, study(f"{arguments} output=fresh"))


@pytest.mark.slow
def test_a_store_widens_to_methods_whose_default_terms_differ_and_datasets_join(study):
    old = study("algorithm=drap,ap refine=true start=random")
    wide = study("algorithm=drap,ap,drap+likelihood refine=true start=random preprocess=none,mask")
    assert runs_per_invocation(open_study("out")) == [4, 8]
    np.testing.assert_array_equal(wide.phase_error.sel(algorithm=["drap", "ap"], preprocess="none"), old.phase_error)
    assert "refinement_terms" not in wide.dims
    study("algorithm=drap,ap refine=true start=random")  # The old command still finds its runs.
    joined = xr.concat([wide.isel(trial=[0]), wide.isel(trial=[1])], "trial", data_vars="all")
    assert summarize(joined)["mean"].tolist() == summarize(wide)["mean"].tolist()


def test_tables_count_the_fits_that_have_no_standard_errors(study):
    results = study("algorithm=drap,drap+likelihood optics.size=64 switch=20 budget=60,400")
    counts = summarize(results).set_index(["algorithm", "budget"])["no_standard_errors"]
    assert counts["drap+likelihood"].tolist() == [2, 0]
    assert counts["drap"].isna().all()
    assert "“No SE” counts" in format_run_summary(open_study("out"))
    assert "no_standard_errors" not in summarize(results.sel(budget=400))


def test_a_declared_cost_is_marked_in_tables(study):
    def own(images, start, iterations, declare_cost):
        declare_cost(2 * iterations)
        return np.fft.ifft2(np.fft.fft2(start))

    frame = summarize(study("algorithm=drap,own,drap+own", algorithms=[own]))
    assert frame["transforms"].tolist() == [18, 16, 16]
    assert frame["cost_declared"].tolist() == [False, True, True]
    assert format_run_summary(open_study("out")).count("16 (declared)") == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("algorithm=hio+lbgfs", "unknown stage lbgfs.*Did you mean lbfgs"),
        ("algorithm=hio+", "empty stage"),
        ("algorithm=drap,hio+ap budget=60,240", r"algorithm=hio\+ap: budget=60 .* raise the budget to 82"),
        ("algorithm=hio+ap iterations=10", "lower switch=20"),
        ("restarts=10 budget=240", "fewer restarts"),
        ("start=spectral budget=10 polish=0", "for the start"),
        ("preprocess=mask preprocess.width=-1", "preprocess.width=-1"),
        ("preprocess.sigmas=1", "choose preprocess=mask or threshold"),
        ("algorithm=drap+raar relaxation.drap=0.3", "list the stages with their own values in a file"),
        ("algorithm=drap+raar relaxation=0", "out of range"),
    ],
)
def test_a_method_that_cannot_work_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        sweep_of(arguments)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stages: []", "one or more stages"),
        ("stages: [hio, nothing]", "stage 2: algorithm=nothing is not a choice"),
        ("stages: [{algorithm: hio, relaxtion: 1}]", "Did you mean relaxation"),
        ("stages: [{algorithm: hio, relaxation: 2}]", "out of range"),
        ("stages: [{algorithm: hio, iterations: 0}, ap]", "iterations=0"),
        ("stages: [{algorithm: hio, refinement.terms: 9}]", "no effect on hio"),
        ("stages: [{_target_: a.b}]", "names no algorithm"),
        ("stages: [{algorithm: hio, relaxation: [0.5, 1]}]", "sweep it in the study"),
        ("stages: [hio, staged]", "has stages itself"),
        ("stages: [hio, ap]\npolish: 3", "polish is not a parameter"),
    ],
)
def test_a_wrong_file_of_stages_is_refused(text, message):
    with pytest.raises(InputError, match=f"staged.yaml: .*{message}"):
        sweep_of(write_stages(text))


@pytest.mark.parametrize(
    ("components", "message"),
    [
        ({"start": {"bad": lambda x: x}}, r'components\["start"\]\["bad"\].*f\(images, pupil\)'),
        ({"start": {"bad": lambda images, pupil, net: pupil}}, r"start.net.*f\(images, pupil\)"),
        ({"preprocess": {"bad": lambda: 0}}, r"f\(images\)"),
        ({"noise": {"bad": lambda images: images}}, r"f\(images, rng\)"),
        ({"strat": {"bad": learned}}, "Did you mean start"),
        ({"start": {"bad": 3}}, "not a function"),
        ([learned], "give functions by group"),
    ],
)
def test_a_component_with_a_wrong_signature_is_refused(components, message):
    with pytest.raises(InputError, match=message):
        run_study(components=components)
    assert not Path("outputs").exists()


def test_a_preset_leaves_out_the_stages_that_a_small_budget_cannot_reach():
    assert any("+" in name for name in sweep_of("study=arena").axes["algorithm"])
    assert not any("+" in name for name in sweep_of("study=arena budget=20").axes["algorithm"])


def test_a_users_variable_or_metric_keeps_the_name_of_a_newer_key():
    write_algorithm(Path("own"), "def mine(restarts=1):\n    return 1, 1, 0, 0, 0", more="restarts: ${restarts}")
    Path("old.yaml").write_text("restarts: 5\nalgorithm: mine\nlabel: from ${start}")
    loaded = load_study(["old.yaml", "--config-dir", "own"], functions={"metric": {"switch": lambda zernike: 0}})
    (method,) = loaded.sweep.cells.methods
    assert (method.algorithm.parameters["restarts"], method.options.restarts) == (5, 1)
    assert loaded.options.label == "from flat"


def test_an_installed_later_stage_is_never_shared_between_methods():
    stack = simulator(32).stack(0)

    def method(*algorithms):
        options = Options(iterations=9, switch=3, polish=0)
        return Method(tuple(MethodStage(Scheme.from_callable(each), {}, options) for each in algorithms), options)

    def field_after(*methods):
        solver = Solver(stack.problem, methods[0], np.random.default_rng)
        for each in methods:
            with seed_global_states(1):
                field = solver.solve_with(each).field
        return field

    wanted = method(ap, shaky, shaky)
    np.testing.assert_array_equal(field_after(method(ap, shaky, ap), wanted), field_after(wanted))


@pytest.mark.slow
def test_a_key_without_an_effect_on_the_stored_runs_neither_blocks_widening_nor_becomes_a_dimension(study, client):
    study("algorithm=auto polish=0")
    study("algorithm=auto,drap switch=20")
    wide = study("algorithm=auto,drap,hio+ap")
    assert runs_per_invocation(open_study("out")) == [2, 2, 2]
    assert wide.phase_error.dims == ("algorithm", "trial")
    assert_same_results(run_study("out/study.yaml output=again", client), open_study("out"))
    with pytest.raises(InputError, match="switch=3, but this command has switch=4"):
        study("algorithm=auto,drap,hio+ap switch=4")


def test_a_union_takes_each_key_from_the_part_that_uses_it():
    parts = {"a": sweep_of("algorithm=drap"), "b": sweep_of("algorithm=hio+ap switch=5")}
    joined = union(parts, max_grid_ratio=2)
    assert (list(joined.axes), joined.fixed["switch"]) == (["algorithm"], 5)
    parts = {"a has": sweep_of("algorithm=drap+raar"), "b has": sweep_of("algorithm=drap relaxation=0.3,0.5")}
    with pytest.raises(InputError, match="stages each have their own relaxation"):
        union(parts, max_grid_ratio=2)


def test_stages_and_their_files_can_have_interpolations():
    arguments = write_stages("stages:\n- algorithm: raar\n  iterations: ${n}\n- mine")
    write_stages("_target_: drapsweep.solver.projection.algorithms.drap\nrelaxation: ${weight}", "mine")
    (method,) = sweep_of(f"{arguments} +n=3 +weight=0.3").cells.methods
    assert method.stage_steps == [3, 97]
    assert method.algorithm.parts[1].parameters == {"relaxation": 0.3}
    with pytest.raises(InputError, match="leave the value out of the stage"):
        sweep_of(f"{arguments} +n=3,4 +weight=0.3")


def test_a_glob_with_a_plus_skips_files_of_stages():
    write_stages()
    assert sweep_of("--config-dir own algorithm=glob(s*+ap)").axes["algorithm"] == ["scheduled_raar+ap"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("algorithm=scheduled_raar switch=2", "Did you mean algorithm.switch?"),
        ("study=arena algorithm=hio+raar", "relaxation.hio cannot be given to one stage"),
    ],
)
def test_a_value_that_reaches_no_stage_gets_a_warning(arguments, message, caplog):
    caplog.set_level(logging.WARNING)
    sweep_of(arguments)
    assert message in caplog.text
