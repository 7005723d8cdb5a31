"""The union of sweeps of any shapes: seeded property tests, and the choice between a grid and points."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from studies import identities

from drapsweep.pipeline import InputError
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import study_file
from drapsweep.pipeline.execution.resume import widened
from drapsweep.pipeline.store.formats import sweep_attributes, sweep_of
from drapsweep.pipeline.study.union import union

VALUES = {
    "algorithm": ["drap", "raar", "ap"],
    "relaxation": [0.5, 0, 0.8],
    "polish": [20, 0, 5],
    "noise.snr_db": [10, 20, 30],
    "diversity.scale": [1, 2],
}
INTERVALS = {"relaxation": "interval(0.1,0.9)", "noise.snr_db": "interval(0,40)"}


def random_words(rng):
    zipped = rng.choice(list(VALUES), rng.choice([0, 2, 2, 3]), replace=False).tolist()
    points = rng.integers(2, 5)
    chosen = {}
    for key, values in VALUES.items():
        if key in zipped:
            chosen[key] = [values[index] for index in rng.integers(len(values), size=points)]
        else:
            chosen[key] = [values[index] for index in rng.permutation(len(values))[: rng.integers(1, 4)]]
    words = {key: f"sweep.{key}=[{', '.join(map(str, values))}]" for key, values in chosen.items()}
    for key in (each for each in INTERVALS if each not in zipped and rng.random() < 0.25):
        owner = f".{chosen['algorithm'][0]}" if key == "relaxation" and rng.random() < 0.5 else ""
        words |= {key: f"{key}{owner}={INTERVALS[key]}", "sample": f"sample={rng.integers(2, 4)}"}
        del chosen[key]
    exclusions = [
        ",".join(f"{key}:{rng.choice(chosen[key])}" for key in rng.choice(list(chosen), 2, replace=False))
        for _ in range(rng.integers(3))
    ]
    listed = ",".join("{" + each + "}" for each in exclusions)
    return [*words.values(), f"zip=[{','.join(zipped)}]", f"exclude=[{listed}]"]


def random_sweep(rng):
    while True:
        try:
            return sweep(*random_words(rng))
        except InputError:  # such as a point that comes twice
            continue


def sweep(*words):
    return load_study(["optics.size=32", *words]).sweep


def cells_of(sweep):
    return set(identities(sweep.cells))


def places_of(sweep):
    """Return what each place of the cube computes, or None."""
    cells = identities(sweep.cells)
    return [cells[cell] if cell >= 0 else None for cell in sweep.layout.cell]


def as_read_back(sweep):
    Path("study.yaml").write_text(study_file(sweep), "utf-8")
    return load_study(["study.yaml"]).sweep


def resumed(stored, requested, done):
    status = np.array([[cell in done] for cell in identities(stored.cells)], np.int8)
    return sweep_of(sweep_attributes(widened(stored, requested, Path("out"), lambda: status)))


def named(sweeps):
    return {f"part {number} has": each for number, each in enumerate(sweeps)}


@pytest.mark.parametrize("seed", range(12))
def test_no_run_is_lost_and_a_repeated_command_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    stored = random_sweep(rng)
    read = as_read_back(stored)
    assert (places_of(read), read.intervals, read.templates) == (places_of(stored), stored.intervals, stored.templates)
    done = cells_of(stored)
    for _ in range(3):
        requested = random_sweep(rng)
        stored = resumed(stored, requested, done)
        done |= cells_of(requested)
        assert done <= cells_of(stored)
        assert resumed(stored, requested, done) == stored
    assert cells_of(as_read_back(stored)) == cells_of(stored)


@pytest.mark.parametrize("seed", range(12))
def test_points_hold_exactly_the_cells_of_the_parts_and_a_grid_holds_at_least_those(seed):
    rng = np.random.default_rng(100 + seed)
    parts = [random_sweep(rng) for _ in range(rng.integers(2, 4))]
    wanted = set().union(*map(cells_of, parts))
    exact = union(named(parts), room=0)
    assert cells_of(exact) == wanted == cells_of(as_read_back(exact))
    assert cells_of(union(named(parts[::-1]), room=0)) == wanted
    roomy = cells_of(union(named(parts), room=2))
    assert wanted <= roomy
    assert len(roomy) < 2 * len(wanted)


@pytest.mark.parametrize(
    ("stored", "requested"),
    [
        ("seed=0", "diversity.defocus.1=1,2"),
        (
            "algorithm=ap,drap relaxation=0.6 polish=0,1 exclude=[{polish:1,relaxation:0.6}]",
            "relaxation=0.6,0.7 polish=0",
        ),
        ("budget=null,60 exclude=[{iterations:100}]", "budget=60 iterations=100,50"),
    ],
)
def test_a_new_axis_leaves_a_place_for_every_stored_cell(stored, requested):
    stored, requested = (sweep(*each.split()) for each in (stored, requested))
    joined = resumed(stored, requested, cells_of(stored))
    assert cells_of(stored) | cells_of(requested) <= cells_of(joined)
    assert places_of(as_read_back(joined)) == places_of(joined)


def test_parts_that_fill_their_grid_keep_its_dimensions():
    whole = sweep("algorithm=ap,raar,drap", "sweep.relaxation={raar:[0.6,0.9],drap:[0.3,0.6]}", "noise.snr_db=10,20")
    parts = ["algorithm=ap", "algorithm=raar relaxation=0.6,0.9", "algorithm=drap relaxation=0.3,0.6"]
    assert union(named(sweep(*each.split(), "noise.snr_db=10,20") for each in parts), room=2) == whole


def test_a_sparse_union_never_allocates_its_cube():
    keys = ("iterations", "polish", "noise.snr_db", "seed")
    parts = [sweep("algorithm=ap,drap", "trials=1", *(f"{key}={value}" for key in keys)) for value in range(1, 41)]
    tracemalloc.start()
    joined = union(named(parts), room=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert [(each.name, each.size) for each in joined.dimensions] == [("algorithm", 2), ("point", 40)]
    assert peak < 2 * 40**4  # under a byte for each place of the cube


def test_a_store_becomes_points_only_where_its_grid_would_be_large_and_nearly_empty():
    def shape(trials):
        stored = sweep("polish=range(0,60)", f"trials={trials}")
        requested = sweep("noise.snr_db=range(0,60)", f"trials={trials}")
        return resumed(stored, requested, cells_of(stored)).shape

    assert shape(100) == (60, 60)
    assert shape(1000) == (119,)
