"""Datasets that users have selected from, masked or joined with xarray."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import SMALL

from drapsweep.pipeline import compare, inspect_run, open_study, run_study, summarize
from drapsweep.solver import InputError

pytestmark = pytest.mark.filterwarnings("ignore:In a future version of xarray")

WORDS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=4")
# One study, cut into what separate ones would hold: its runs are the same, and drop=True takes their labels away.
VARIED = ("algorithm=ap,drap", "iterations=5,10", "noise.snr_db=10,20", "seed=0,1", "trials=2")
USUAL = {"iterations": 10, "noise_snr_db": 10, "seed": 0}


@pytest.fixture
def study(copied):
    def study(*words):
        folder = " ".join(words)
        copied(folder, *words)
        return open_study(folder)

    return study


def assert_same_table(dataset, table):
    pd.testing.assert_frame_equal(summarize(dataset), table.reset_index(drop=True))


def halves(results, name):
    return [results.isel({name: slice(1)}), results.isel({name: slice(1, None)})]


UNCHANGED = {
    "transposed": lambda results: results.transpose(*reversed(list(results.dims))),
    "sorted": lambda results: results.sortby(["iteration", "term"], ascending=False),
    "chunked": lambda results: results.drop_attrs().chunk(trial=2),
    "unlabelled": lambda results: results.drop_vars(["relaxation", "trial"]),
    "without settings": lambda results: results.drop_vars("run_settings"),
    "by coordinates": lambda results: xr.combine_by_coords(halves(results, "relaxation")[::-1]),
    "first": lambda results: results.where(results.trial < 2).combine_first(results),
    "new dimension": lambda results: xr.concat(halves(results, "trial"), "part", join="outer"),
}


@pytest.mark.parametrize("change", UNCHANGED)
def test_the_same_runs_give_the_same_table(study, change):
    results = study(*WORDS)
    assert_same_table(UNCHANGED[change](results), summarize(results))


def test_a_selection_gives_its_rows(study):
    results = study(*WORDS)
    table = summarize(results)[["algorithm", "relaxation", "n", "mean", "stability"]]
    masked = summarize(results.where(results.relaxation > 0.5))  # which takes the first of AP's places
    pd.testing.assert_frame_equal(masked[list(table)], table.iloc[[0, 2]].reset_index(drop=True))
    assert summarize(results.sel(algorithm="ap", drop=True))[["n", "mean"]].values.tolist() == [[4, table["mean"][0]]]
    assert summarize(results.isel(trial=[3]).squeeze(drop=True)).n.tolist() == [1, 1, 1]
    for picked in (results[["phase_error", "status"]], results.isel(iteration=slice(3))):
        found = summarize(picked)
        assert found["mean"].tolist() == table["mean"].tolist()
        assert found[["stability", "iterations_to_threshold", "expected_cost"]].isna().all(axis=None)
    assert set(results.phase_error.idxmin("algorithm").values.ravel()) <= {"ap", "drap"}


def test_studies_of_other_algorithms_join_with_holes(study):
    ours = study(*WORDS)
    theirs = study("algorithm=raar,hio", "relaxation=0.2,0.6", "trials=2")
    joined = xr.concat([ours, theirs], "algorithm", join="outer")
    columns = ["algorithm", "relaxation", "n", "mean", "stability"]
    apart = pd.concat([summarize(ours), summarize(theirs)])[columns].sort_values(columns, ignore_index=True)
    for each in (joined, xr.merge([ours, theirs], join="outer")):
        pd.testing.assert_frame_equal(summarize(each)[columns].sort_values(columns, ignore_index=True), apart)
    pair = compare(joined).query("algorithm_a == 'ap' and algorithm_b == 'raar' and relaxation_b == 0.2").squeeze()
    difference = ours.phase_error.sel(algorithm="ap")[0] - theirs.phase_error.sel(algorithm="raar", relaxation=0.2)
    assert pair.stacks == 2
    assert pair.difference == pytest.approx(difference.mean().item())


@pytest.mark.parametrize(("name", "value"), [("iterations", 5), ("noise_snr_db", 20), ("seed", 1)])
def test_a_difference_without_a_label_is_refused_and_a_new_dimension_gives_it_one(study, name, value):
    varied = study(*VARIED)
    one = varied.sel(USUAL, drop=True)
    other = varied.sel(USUAL | {name: value}, drop=True)
    cause = f"{name.replace('_', '.', 1)}={value}, and no label"
    with pytest.raises(InputError, match=cause):
        summarize(xr.concat([one.isel(algorithm=[0]), other.isel(algorithm=[1])], "algorithm"))
    with pytest.raises(InputError, match="has runs that are not those of"):
        parts = [varied.sel(each)[["phase_error", "status"]] for each in (USUAL, USUAL | {name: value})]
        summarize(xr.concat([parts[0].isel(trial=[0]), parts[1].isel(trial=[1]).assign_coords(USUAL)], "trial"))
    if name != "seed":
        with pytest.raises(InputError, match=cause):
            summarize(one.isel(trial=[0]).combine_first(other))
    both = varied.sel({key: each for key, each in USUAL.items() if key != name}, drop=True)
    assert_same_table(xr.concat([one, other], "study"), summarize(both))


def test_other_seeds_pool_along_the_trials_and_are_never_paired(study):
    varied = study(*VARIED)
    one, other = (varied.sel(USUAL | {"seed": seed}, drop=True) for seed in (0, 1))
    pooled = xr.concat([one, other], "trial")
    np.testing.assert_allclose(summarize(pooled)["mean"], pooled.phase_error.mean("trial"))
    assert compare(pooled).stacks.tolist() == [4]
    assert inspect_run(pooled.isel(trial=[0, 3]), "trial=1").matches  # which is of the second seed
    unshared = xr.concat([one.isel(algorithm=[0]), other.isel(algorithm=[1])], "trial", join="outer")
    assert not compare(unshared).stacks.any()


def test_an_algorithm_that_was_not_swept_keeps_its_own_value(study):
    fixed = study(*VARIED).sel(USUAL, drop=True).sel(algorithm=["drap"])
    joined = xr.concat([study(*WORDS).sel(algorithm=["ap"]), fixed], "algorithm", join="outer")
    assert summarize(joined)[["algorithm", "relaxation", "n"]].fillna(0).values.tolist() == [
        ["ap", 0, 4],
        ["drap", 0.45, 2],
    ]


def test_new_labels_hide_nothing(study):
    results = study(*WORDS)
    with pytest.raises(InputError, match="trials repeat"):
        summarize(xr.concat([results, results.assign_coords(trial=results.trial + 4)], "trial"))
    with pytest.raises(InputError, match=r"labels a run relaxation=0\.5, but it ran with relaxation=0\.6"):
        summarize(results.assign_coords(relaxation=[0.3, 0.5]))
    with pytest.raises(InputError, match="no algorithm left"):
        summarize(results.mean("algorithm"))
    early = results.isel(algorithm=[0], trial=[0, 1])
    late = results.isel(algorithm=[1], trial=[2, 3]).assign_coords(trial=[0, 1])
    assert compare(xr.concat([early, late], "algorithm")).query("algorithm_a == 'ap'").stacks.sum() == 0


def test_two_versions_of_a_users_code_are_refused(client):
    def first(iteration):
        return 1, 1.45, -0.45, -0.45, 0.45

    def second(iteration):
        return 1, 1.3, -0.3, -0.3, 0.3

    parts = [
        run_study([*SMALL, "trials=1", f"first_trial={trial}", f"output={trial}"], client, algorithms={"mine": step})
        for trial, step in enumerate([first, second])
    ]
    with pytest.raises(InputError, match="two versions of algorithm=mine"):
        summarize(xr.concat(parts, "trial"))
    with pytest.raises(InputError, match="trial=1, which is not in the study"):
        summarize(xr.concat(parts, "trial")[["phase_error", "status"]])


@pytest.mark.parametrize(
    "words",
    [
        ("algorithm=ap,drap", "stop.mcse=0.9", "stop.first_round=3", "trials=5"),
        ("algorithm=ap,drap", "relaxation=interval(0.1,0.9)", "diversity.defocus.0=-3,-2", "sample=2", "trials=1"),
    ],
)
def test_how_a_study_chose_its_runs_outlasts_its_attributes(study, words):
    results = study(*words)
    assert_same_table(results.drop_attrs(), summarize(results))


def test_studies_that_differ_in_many_keys_are_joined_without_their_cube(study):
    values = ",".join(map(str, range(1, 13)))
    keys = ["iterations", "polish", "noise.snr_db", "seed"]
    whole = study(*(f"{key}={values}" for key in keys), f"zip=[{','.join(keys)}]", "trials=2")
    joined = xr.concat([whole.isel(point=point).reset_coords(drop=True) for point in range(12)], "study")
    tracemalloc.start()
    table = summarize(joined)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    pd.testing.assert_frame_equal(table, summarize(whole))
    assert peak < 12**4 * 2 * 37 * 8  # less than one variable of the cube
