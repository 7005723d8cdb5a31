"""Tests that a cell at several positions of a store is solved once, even if they are in different chunks.

A cell is one method under one condition, and a position is one combination of the swept values. If a swept key has no
effect on a cell, the cell is solved at its first position (the original), and copied to the others.
"""

from pathlib import Path

import pytest
import xarray as xr
from studies import assert_same_results, runs_per_invocation

from drapsweep.pipeline import InputError, open_study, study_status
from drapsweep.pipeline.store import blocks
from drapsweep.pipeline.store.results import Results

# `ap` has no relaxation and noise=none has no SNR, so these 2⁴ = 16 positions hold only (1 + 2) × (1 + 2) = 9 cells.
ARGUMENTS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "noise=none,paper", "noise.snr_db=10,20", "trials=1")


@pytest.fixture
def whole(copy_study, monkeypatch):
    """Return the study's results from a store of one chunk, and make later stores have two runs in each chunk."""
    copy_study("whole", *ARGUMENTS)
    monkeypatch.setattr(blocks, "_BLOCK_RUNS", 2)
    return open_study("whole")


def test_a_duplicate_cell_is_solved_once_and_fills_all_its_positions_after_widening_and_repair(run, whole):
    run("algorithm=ap", "noise=none", "trials=1")
    results = run(*ARGUMENTS)
    assert runs_per_invocation(results) == [1, 8]
    assert_same_results(results, whole)
    # all four positions have the time of the one solve
    assert results.seconds.sel(algorithm="ap", noise="none").std() == 0

    Path("out/results.zarr/zernike/c.0.1.0.1.0.0").unlink()  # this chunk holds only duplicate cells
    with pytest.raises(InputError, match="damaged chunk"):
        open_study("out")
    repaired = run(*ARGUMENTS)
    assert runs_per_invocation(repaired)[-1] == 0  # the copies were restored without solving
    xr.testing.assert_equal(repaired, results)


def test_a_stop_between_a_copy_and_its_original_leaves_the_run_pending(run, whole, monkeypatch):
    write_into = Results.write_into

    def write_only_copies(self, target, block, records):
        if target is block:
            raise OSError("stopped here")
        write_into(self, target, block, records)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "write_into", write_only_copies)
        with pytest.raises(Exception, match="stopped here"):
            run(*ARGUMENTS)
    stopped = open_study("out")
    # Some copies are marked as done (1), but no original is, so all nine runs still count as pending.
    assert (stopped.status == 1).any()
    assert ((stopped.status == 1) == stopped.phase_error.notnull()).all()
    assert study_status("out").pending == 9
    assert_same_results(run(*ARGUMENTS), whole)
