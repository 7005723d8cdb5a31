import shlex
from pathlib import Path

import numpy as np
import pytest
import zarr
from studies import SMALL, assert_same_results, computed, own_algorithm, snapshot

from drapsweep.pipeline import InputError, inspect_run, merge_studies, open_study, plan_study, simulate, summarize

SWEEP = ["algorithm=ap,drap", "relaxation=0.3,0.6", "noise.snr_db=10,20"]


@pytest.fixture
def parts(copied, several_blocks):
    copied("a", *SWEEP, "trials=2")
    copied("b", *SWEEP, "trials=3", "first_trial=2")
    copied("whole", *SWEEP, "trials=5")


def test_the_merged_parts_are_the_study_run_whole(parts, run, drapsweep):
    before = snapshot("a") | snapshot("b")
    merged = drapsweep("merge", "b", "a", "output=merged")
    assert merged.status == 0
    assert "mean ± MCSE" in merged.out
    assert_same_results(open_study("merged"), open_study("whole"))
    assert Path("merged/study.yaml").read_text() == Path("whole/study.yaml").read_text()
    assert snapshot("a") | snapshot("b") == before
    assert computed(run(*SWEEP, "trials=5", "output=merged"))[-1] == 0


def test_parts_that_were_split_by_algorithm_are_the_study_run_whole(parts, run):
    run("algorithm=ap", "noise.snr_db=10,20", "trials=5", "output=ap")
    run("algorithm=drap", *SWEEP[1:], "trials=5", "output=drap")
    assert_same_results(merge_studies("ap drap output=merged"), open_study("whole"))
    assert Path("merged/study.yaml").read_text() == Path("whole/study.yaml").read_text()


def test_parts_with_other_variables_merge_and_the_advice_fills_the_gaps(tmp_path, run, drapsweep, on_client):
    (tmp_path / "code" / "metric").mkdir(parents=True)
    (tmp_path / "code" / "metric" / "peak.yaml").write_text("_target_: measures.peak\n")
    (tmp_path / "code" / "measures.py").write_text("def peak(field): return float(abs(field).max())")
    with_metric = ["--config-dir=code", "metrics=peak"]
    run("bound=true", "trials=1", "output=a")
    run(*with_metric, "trials=1", "first_trial=1", "output=b")
    warning = drapsweep("merge", "a", "b", "output=merged").err
    merged = open_study("merged")
    assert merged.bound.notnull().values.tolist() == merged.peak.isnull().values.tolist() == [True, False]
    command = warning.partition("what they lack: drapsweep ")[2].splitlines()[0]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("merged"), run(*with_metric, "bound=true", "trials=2"))


def test_parts_that_would_leave_their_grid_mostly_empty_become_points(run):
    parts = [run(f"polish={value}", f"seed={value}", "trials=1", f"output={value}") for value in (1, 2, 3)]
    merged = merge_studies("1 2 3 output=merged")
    assert merged.phase_error.dims == ("point", "trial")
    assert merged.seed.values.tolist() == merged.polish.values.tolist() == [1, 2, 3]
    assert merged.phase_error.values.ravel().tolist() == [each.phase_error.item() for each in parts]
    assert plan_study(["merged/study.yaml", "output=merged"]).to_do == 0


def test_a_part_knows_its_trials_numbers(run, unrendered):
    part = run("trials=2", "first_trial=1000")
    assert part.trial.values.tolist() == [1000, 1001]
    np.testing.assert_allclose(part.true_zernike.sel(trial=1001), simulate(SMALL, trial=1001).true_zernike, atol=1e-6)
    assert inspect_run("out", ["trial=1001"]).matches
    assert plan_study(["out/study.yaml", "output=out"]).to_do == 0
    assert plan_study(["first_trial=16"]).output != plan_study(["first_trial=0"]).output == plan_study([]).output


def test_a_study_is_widened_to_earlier_trials(parts, run):
    widened = run(*SWEEP, "trials=1", "output=b")
    assert widened.status.isel(algorithm=1, relaxation=0, noise_snr_db=0).values.tolist() == [1, 0, 1, 1, 1]
    assert_same_results(run(*SWEEP, "trials=5", "output=b"), open_study("whole"))


def test_parts_may_overlap_and_list_their_values_in_any_order(parts, run):
    run("algorithm=drap,ap", *SWEEP[1:], "trials=3", "first_trial=1", "output=c")
    assert_same_results(merge_studies(["a", "c", Path("b")], output="merged"), open_study("whole"))


def test_a_gap_stays_pending_until_it_is_run(run, drapsweep, on_client):
    run("trials=1", "output=a")
    run("trials=1", "first_trial=3", "output=b")
    assert "trials 1 to 2" in drapsweep("merge", "a", "b", "output=merged").err
    assert summarize("merged").n.tolist() == [2]
    command = drapsweep("status", "merged").out.partition("To go on: drapsweep ")[2]
    assert drapsweep(*shlex.split(command), *on_client).status == 0
    assert_same_results(open_study("merged"), run("trials=4"))


def test_a_finished_run_counts_before_a_failed_one(tmp_path, run):
    source = f"""
        import os
        def mine(relaxation=0.5):
            return 1, 1, 0, 0, 0 / (relaxation < 1 or os.path.exists({str(tmp_path / "mended")!r}))
    """
    words = [*own_algorithm(tmp_path / "code", source), "algorithm=mine", "relaxation=0.5,1"]
    run(*words, "trials=2", "output=a")
    (tmp_path / "mended").touch()
    run(*words, "trials=1", "first_trial=1", "output=b")
    for order in ("a b", "b a"):
        merged = merge_studies(f"{order} output={order[0]}_first").sel(relaxation=1)
        assert merged.status.values.tolist() == [2, 1]
        assert [reason.partition(":")[0] for reason in merged.failure.values] == ["ZeroDivisionError", ""]


@pytest.mark.parametrize(
    ("ours", "theirs", "message"),
    [
        ("history.stride=1", "history.stride=2", "a has history.stride=1, but b has history.stride=2"),
        ("diversity.defocus=[0,1],[0,2]", "diversity.defocus.1=1,2", "both of diversity.defocus and of its element"),
        ("seed=1", "seed=1 stop.mcse=0.5", "b was tuned or stopped itself"),
    ],
)
def test_other_settings_are_refused_with_the_difference(run, ours, theirs, message):
    run(*ours.split(), "trials=1", "output=a")
    run(*theirs.split(), "trials=1", "output=b")
    with pytest.raises(InputError, match=message):
        merge_studies("a", "b", output="merged")
    assert not Path("merged").exists()


def test_other_code_is_refused(tmp_path, run):
    for name, last in (("a", 0), ("b", 0.1)):
        words = own_algorithm(tmp_path / "code", f"def mine(): return 1, 1, 0, 0, {last}")
        run(*words, "algorithm=mine", "trials=1", f"output={name}")
    with pytest.raises(InputError, match="source of algorithm=mine"):
        merge_studies("a b output=merged")


def test_a_disagreement_or_damage_is_refused(run):
    run("trials=3", "output=a")
    run("trials=2", "first_trial=2", "output=b")
    zarr.open_array("b/results.zarr/zernike")[0, 7] = 5
    before = snapshot(".")
    with pytest.raises(InputError, match=r"algorithm=drap trial=2 has zernike=.* in a, but 5.0 in b"):
        merge_studies("a b output=merged")
    assert snapshot(".") == before
    Path("b/results.zarr/residual/c.0").unlink()
    with pytest.raises(InputError, match=r"b/results\.zarr has a damaged chunk"):
        merge_studies("a b output=merged")
    assert not Path("merged").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("a b", "and output="),
        ("a output=c", "two or more"),
        ("a b output=a", "would change a"),
        ("a b output=b/inside", "would change b"),
        ("a a output=b", "holds a study already"),
        ("a nowhere output=c", "nowhere holds no study"),
        ("a b trials=3 output=c", "leave out trials=3"),
    ],
)
def test_a_bad_merge_changes_nothing(copied, drapsweep, words, message):
    copied("a", "trials=1")
    copied("b", "trials=1", "first_trial=1")
    before = snapshot(".")
    refused = drapsweep("merge", *words.split())
    assert refused.status == 2
    assert message in refused.err
    assert snapshot(".") == before


def test_what_decides_on_all_trials_cannot_be_split(refusal):
    assert "first_trial=8" in refusal("run first_trial=8 stop.mcse=0.1")
    assert "first_trial=8" in refusal("tune first_trial=8 relaxation=0.3,0.5")
    assert "first_trial" in refusal("run first_trial=-1")
