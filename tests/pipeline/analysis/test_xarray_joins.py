"""Tests of the analysis of datasets that users have selected from, masked or joined with xarray.

Each run stores its own settings and trial number. The analysis checks a dataset's labels (its coordinates) against
those, and *pairs* two methods only on runs of the same stack of images. `stacks` counts those pairs.
"""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from studies import SMALL

from drapsweep.pipeline import compare, inspect_run, open_study, run_study, summarize
from drapsweep.solver import InputError

pytestmark = pytest.mark.filterwarnings("ignore:In a future version of xarray")

ARGUMENTS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "trials=4")
# Selections from this study stand in for separate studies: they have the same runs, and drop=True removes their labels.
VARIED = ("algorithm=ap,drap", "iterations=5,10", "noise.snr_db=10,20", "seed=0,1", "trials=2")
USUAL = {"iterations": 10, "noise_snr_db": 10, "seed": 0}


@pytest.fixture
def study(copy_study):
    """Return a function that opens a copy of the small study with the given arguments."""

    def study(*arguments):
        folder = " ".join(arguments)
        copy_study(folder, *arguments)
        return open_study(folder)

    return study


def assert_same_table(dataset, table):
    pd.testing.assert_frame_equal(summarize(dataset), table.reset_index(drop=True))


def split_after_first(results, name):
    return [results.isel({name: slice(1)}), results.isel({name: slice(1, None)})]


# Operations that rearrange a dataset, but keep its runs.
REARRANGEMENTS = {
    "transposed": lambda results: results.transpose(*reversed(list(results.dims))),
    "sorted": lambda results: results.sortby(["iteration", "term"], ascending=False),
    "chunked": lambda results: results.drop_attrs().chunk(trial=2),
    "unlabelled": lambda results: results.drop_vars(["relaxation", "trial"]),
    "without settings": lambda results: results.drop_vars("run_settings"),
    "by coordinates": lambda results: xr.combine_by_coords(split_after_first(results, "relaxation")[::-1]),
    "first": lambda results: results.where(results.trial < 2).combine_first(results),
    "new dimension": lambda results: xr.concat(split_after_first(results, "trial"), "part", join="outer"),
}


@pytest.mark.parametrize("change", REARRANGEMENTS)
def test_the_same_runs_give_the_same_table(study, change):
    results = study(*ARGUMENTS)
    assert_same_table(REARRANGEMENTS[change](results), summarize(results))


def test_a_selection_gives_its_rows(study):
    results = study(*ARGUMENTS)
    table = summarize(results)[["algorithm", "relaxation", "n", "mean", "stability"]]
    # AP has no relaxation, so its runs appear at both values. The mask removes the first of those two copies.
    masked = summarize(results.where(results.relaxation > 0.5))
    # the rows of AP, and of DRAP at 0.6
    pd.testing.assert_frame_equal(masked[list(table)], table.iloc[[0, 2]].reset_index(drop=True))
    assert summarize(results.sel(algorithm="ap", drop=True))[["n", "mean"]].values.tolist() == [[4, table["mean"][0]]]
    assert summarize(results.isel(trial=[3]).squeeze(drop=True)).n.tolist() == [1, 1, 1]
    # Without whole histories the means stay the same, and the columns that need histories are NaN.
    for picked in (results[["phase_error", "status"]], results.isel(iteration=slice(3))):
        picked_table = summarize(picked)
        assert picked_table["mean"].tolist() == table["mean"].tolist()
        assert picked_table[["stability", "iterations_to_threshold", "expected_cost"]].isna().all(axis=None)
    assert set(results.phase_error.idxmin("algorithm").values.ravel()) <= {"ap", "drap"}


def test_studies_of_different_algorithms_join_although_some_cells_are_empty(study):
    first = study(*ARGUMENTS)
    second = study("algorithm=raar,hio", "relaxation=0.2,0.6", "trials=2")
    joined = xr.concat([first, second], "algorithm", join="outer")
    columns = ["algorithm", "relaxation", "n", "mean", "stability"]
    apart = pd.concat([summarize(first), summarize(second)])[columns].sort_values(columns, ignore_index=True)
    for each in (joined, xr.merge([first, second], join="outer")):
        pd.testing.assert_frame_equal(summarize(each)[columns].sort_values(columns, ignore_index=True), apart)
    pair = compare(joined).query("algorithm_a == 'ap' and algorithm_b == 'raar' and relaxation_b == 0.2").squeeze()
    difference = first.phase_error.sel(algorithm="ap")[0] - second.phase_error.sel(algorithm="raar", relaxation=0.2)
    assert pair.stacks == 2  # the two studies share only trials 0 and 1
    assert pair.difference == pytest.approx(difference.mean().item())


@pytest.mark.parametrize(("name", "value"), [("iterations", 5), ("noise_snr_db", 20), ("seed", 1)])
def test_a_difference_without_a_label_is_refused_and_a_new_dimension_gives_it_one(study, name, value):
    varied = study(*VARIED)
    one = varied.sel(USUAL, drop=True)
    other = varied.sel(USUAL | {name: value}, drop=True)
    cause = f"{name.replace('_', '.', 1)}={value}, and no label"
    # The two parts differ in `name`, but no coordinate says so. Joining them along the algorithms is refused.
    with pytest.raises(InputError, match=cause):
        summarize(xr.concat([one.isel(algorithm=[0]), other.isel(algorithm=[1])], "algorithm"))
    # So is joining them along the trials, even with the runs' own settings dropped and a false label added.
    with pytest.raises(InputError, match="has runs that are not those of"):
        parts = [varied.sel(each)[["phase_error", "status"]] for each in (USUAL, USUAL | {name: value})]
        summarize(xr.concat([parts[0].isel(trial=[0]), parts[1].isel(trial=[1]).assign_coords(USUAL)], "trial"))
    # So is filling one from the other, except for seeds, which may be pooled along the trials.
    if name != "seed":
        with pytest.raises(InputError, match=cause):
            summarize(one.isel(trial=[0]).combine_first(other))
    # Along a new dimension, they give the same table as a sweep of `name`.
    both = varied.sel({key: each for key, each in USUAL.items() if key != name}, drop=True)
    assert_same_table(xr.concat([one, other], "study"), summarize(both))


def test_other_seeds_pool_along_the_trials_and_are_never_paired(study):
    varied = study(*VARIED)
    one, other = (varied.sel(USUAL | {"seed": seed}, drop=True) for seed in (0, 1))
    pooled = xr.concat([one, other], "trial")
    np.testing.assert_allclose(summarize(pooled)["mean"], pooled.phase_error.mean("trial"))
    assert compare(pooled).stacks.tolist() == [4]  # 2 seeds × 2 trials
    assert inspect_run(pooled.isel(trial=[0, 3]), "trial=1").matches  # that trial comes from the second seed
    # AP has only seed 0 and DRAP has only seed 1, so they share no stack although their trial numbers agree.
    unshared = xr.concat([one.isel(algorithm=[0]), other.isel(algorithm=[1])], "trial", join="outer")
    assert not compare(unshared).stacks.any()


def test_an_algorithm_that_was_not_swept_keeps_its_own_value(study):
    fixed = study(*VARIED).sel(USUAL, drop=True).sel(algorithm=["drap"])
    joined = xr.concat([study(*ARGUMENTS).sel(algorithm=["ap"]), fixed], "algorithm", join="outer")
    # AP has no relaxation, shown here as 0. DRAP ran at its default, 0.45, and not at the other study's 0.3 or 0.6.
    assert summarize(joined)[["algorithm", "relaxation", "n"]].fillna(0).values.tolist() == [
        ["ap", 0, 4],
        ["drap", 0.45, 2],
    ]


def test_relabelling_does_not_hide_what_a_run_is(study):
    results = study(*ARGUMENTS)
    with pytest.raises(InputError, match="trials repeat"):
        summarize(xr.concat([results, results.assign_coords(trial=results.trial + 4)], "trial"))
    with pytest.raises(InputError, match=r"labels a run relaxation=0\.5, but it ran with relaxation=0\.6"):
        summarize(results.assign_coords(relaxation=[0.3, 0.5]))
    with pytest.raises(InputError, match="no usable coordinate algorithm left"):
        summarize(results.mean("algorithm"))
    # Trials 2 and 3 are relabelled as 0 and 1, but they are still other stacks, so they pair with none of AP's.
    early = results.isel(algorithm=[0], trial=[0, 1])
    late = results.isel(algorithm=[1], trial=[2, 3]).assign_coords(trial=[0, 1])
    assert compare(xr.concat([early, late], "algorithm")).query("algorithm_a == 'ap'").stacks.sum() == 0


def test_two_versions_of_a_users_code_are_refused(client):
    # These are the coefficients of DRAP at the relaxations 0.45 and 0.3. Both run under the name `mine`.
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
    # Without the runs' own settings, only the first study's attributes describe them, and that study has no trial 1.
    with pytest.raises(InputError, match="trial=1, which is not in the study"):
        summarize(xr.concat(parts, "trial")[["phase_error", "status"]])


@pytest.mark.parametrize(
    "arguments",
    [
        ("algorithm=ap,drap", "stop.mcse=0.9", "stop.first_round=3", "trials=5"),
        ("algorithm=ap,drap", "relaxation=interval(0.1,0.9)", "diversity.defocus.0=-3,-2", "sample=2", "trials=1"),
    ],
)
def test_a_stopped_or_sampled_study_gives_the_same_table_without_its_attributes(study, arguments):
    results = study(*arguments)
    assert_same_table(results.drop_attrs(), summarize(results))


def test_studies_that_differ_in_many_keys_are_joined_without_building_the_full_grid(study):
    values = ",".join(map(str, range(1, 13)))
    keys = ["iterations", "polish", "noise.snr_db", "seed"]
    # `zip` sweeps the four keys together, so there are 12 points and not 12⁴.
    whole = study(*(f"{key}={values}" for key in keys), f"zip=[{','.join(keys)}]", "trials=2")
    joined = xr.concat([whole.isel(point=point).reset_coords(drop=True) for point in range(12)], "study")
    tracemalloc.start()
    table = summarize(joined)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    pd.testing.assert_frame_equal(table, summarize(whole))
    # One Zernike variable on the full grid would take this many bytes: 12⁴ cells, 2 trials, 37 terms, 8 bytes each.
    assert peak < 12**4 * 2 * 37 * 8
