"""Tests of the union of sweeps: seeded property tests on random shapes, and the choice between a grid and points.

A cell is one distinct combination of values. A grid has a dimension for each key, and so may have cells that no part
asked for. Points list combinations along one dimension, as zipped keys do. `union` prefers a grid that has fewer than
`max_grid_ratio` times the cells of the parts, so 0 asks for points.
"""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from studies import identities

from drapsweep.pipeline import InputError
from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.config.study_file import format_study_file
from drapsweep.pipeline.execution.resume import widen_sweep
from drapsweep.pipeline.store.formats import read_sweep, sweep_attributes
from drapsweep.pipeline.study.union import union

VALUES = {
    "algorithm": ["drap", "raar", "ap"],
    "relaxation": [0.5, 0, 0.8],
    "polish": [20, 0, 5],
    "noise.snr_db": [10, 20, 30],
    "diversity.scale": [1, 2],
}
INTERVALS = {"relaxation": "interval(0.1,0.9)", "noise.snr_db": "interval(0,40)"}


def random_arguments(rng):
    """Return the arguments of a random sweep, which may have zipped keys, intervals and exclusions."""
    zipped = rng.choice(list(VALUES), rng.choice([0, 2, 2, 3]), replace=False).tolist()
    points = rng.integers(2, 5)
    chosen = {}
    for key, values in VALUES.items():
        if key in zipped:
            chosen[key] = [values[index] for index in rng.integers(len(values), size=points)]
        else:
            chosen[key] = [values[index] for index in rng.permutation(len(values))[: rng.integers(1, 4)]]
    arguments = {key: f"sweep.{key}=[{', '.join(map(str, values))}]" for key, values in chosen.items()}
    for key in (each for each in INTERVALS if each not in zipped and rng.random() < 0.25):
        owner = f".{chosen['algorithm'][0]}" if key == "relaxation" and rng.random() < 0.5 else ""
        arguments |= {key: f"{key}{owner}={INTERVALS[key]}", "sample": f"sample={rng.integers(2, 4)}"}
        del chosen[key]
    exclusions = [
        ",".join(f"{key}:{rng.choice(chosen[key])}" for key in rng.choice(list(chosen), 2, replace=False))
        for _ in range(rng.integers(3))
    ]
    listed = ",".join("{" + each + "}" for each in exclusions)
    return [*arguments.values(), f"zip=[{','.join(zipped)}]", f"exclude=[{listed}]"]


def random_sweep(rng):
    while True:
        try:
            return load_sweep(*random_arguments(rng))
        except InputError:  # the random sweep is refused, for example because it has a zipped point twice
            continue


def load_sweep(*arguments):
    return load_study(["optics.size=32", *arguments]).sweep


def cell_set(sweep):
    return set(identities(sweep.cells))


def cells_by_position(sweep):
    """Return what is computed at each position of the sweep's grid, or None where there is no cell."""
    cells = identities(sweep.cells)
    return [cells[cell] if cell >= 0 else None for cell in sweep.layout.cell]


def write_and_read_back(sweep):
    """Write a sweep to a study file, and return the sweep that is loaded from that file."""
    Path("study.yaml").write_text(format_study_file(sweep), "utf-8")
    return load_study(["study.yaml"]).sweep


def resume(stored, requested, done):
    """Return the sweep that a store records after the requested sweep is run in it. `done` is its finished cells."""
    status = np.array([[cell in done] for cell in identities(stored.cells)], np.int8)  # 1 is DONE and 0 is PENDING
    return read_sweep(sweep_attributes(widen_sweep(stored, requested, Path("out"), lambda: status)))


def name_parts(sweeps):
    """Return the sweeps as `union` takes them, each under the phrase that starts a message about it."""
    return {f"part {number} has": each for number, each in enumerate(sweeps)}


@pytest.mark.parametrize("seed", range(12))
def test_no_run_is_lost_and_a_repeated_command_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    stored = random_sweep(rng)
    read = write_and_read_back(stored)
    assert (cells_by_position(read), read.intervals, read.templates) == (
        cells_by_position(stored),
        stored.intervals,
        stored.templates,
    )
    done = cell_set(stored)
    for _ in range(3):
        requested = random_sweep(rng)
        stored = resume(stored, requested, done)
        done |= cell_set(requested)
        assert done <= cell_set(stored)
        assert resume(stored, requested, done) == stored
    assert cell_set(write_and_read_back(stored)) == cell_set(stored)


@pytest.mark.parametrize("seed", range(12))
def test_points_hold_exactly_the_cells_of_the_parts_and_a_grid_holds_at_least_those(seed):
    rng = np.random.default_rng(100 + seed)
    parts = [random_sweep(rng) for _ in range(rng.integers(2, 4))]
    wanted = set().union(*map(cell_set, parts))
    exact = union(name_parts(parts), max_grid_ratio=0)
    assert cell_set(exact) == wanted == cell_set(write_and_read_back(exact))
    assert cell_set(union(name_parts(parts[::-1]), max_grid_ratio=0)) == wanted
    with_grid = cell_set(union(name_parts(parts), max_grid_ratio=2))
    assert wanted <= with_grid
    assert len(with_grid) < 2 * len(wanted)


@pytest.mark.parametrize(
    ("stored", "requested"),
    [
        ("seed=0", "diversity.defocus.1=1,2"),
        (
            "algorithm=ap,drap relaxation=0.6 polish=0,1 exclude=[{polish:1,relaxation:0.6}]",
            "relaxation=0.6,0.7 polish=0",
        ),
        ("budget=null,60 exclude=[{iterations:100}]", "budget=60 iterations=100,50"),
        ("algorithm=ap,drap relaxation=0.6 exclude=[{relaxation:0.6}]", "sweep.relaxation=[0.6]"),
    ],
)
def test_a_new_axis_leaves_a_position_for_every_stored_cell(stored, requested):
    stored, requested = (load_sweep(*each.split()) for each in (stored, requested))
    joined = resume(stored, requested, cell_set(stored))
    assert cell_set(stored) | cell_set(requested) <= cell_set(joined)
    assert cells_by_position(write_and_read_back(joined)) == cells_by_position(joined)


def test_parts_that_fill_their_grid_keep_its_dimensions():
    whole = load_sweep(
        "algorithm=ap,raar,drap", "sweep.relaxation={raar:[0.6,0.9],drap:[0.3,0.6]}", "noise.snr_db=10,20"
    )
    parts = ["algorithm=ap", "algorithm=raar relaxation=0.6,0.9", "algorithm=drap relaxation=0.3,0.6"]
    assert (
        union(name_parts(load_sweep(*each.split(), "noise.snr_db=10,20") for each in parts), max_grid_ratio=2) == whole
    )


def test_a_sparse_union_never_allocates_its_full_grid():
    keys = ("iterations", "polish", "noise.snr_db", "seed")
    parts = [load_sweep("algorithm=ap,drap", "trials=1", *(f"{key}={value}" for key in keys)) for value in range(1, 41)]
    tracemalloc.start()
    joined = union(name_parts(parts), max_grid_ratio=2)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert [(each.name, each.size) for each in joined.dimensions] == [("algorithm", 2), ("point", 40)]
    assert peak < 2 * 40**4  # less than one byte for each position of the full grid


def test_a_store_becomes_points_only_where_its_grid_would_be_large_and_nearly_empty():
    def shape(trials):
        stored = load_sweep("polish=range(0,60)", f"trials={trials}")
        requested = load_sweep("noise.snr_db=range(0,60)", f"trials={trials}")
        return resume(stored, requested, cell_set(stored)).shape

    # A store keeps any grid of up to 1,000,000 runs. The 3,600 cells have 360,000 runs here, and 3,600,000 below.
    assert shape(100) == (60, 60)
    assert shape(1000) == (119,)  # two lines of 60 points, which have one point in common
