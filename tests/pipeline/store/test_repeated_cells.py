"""A cell that lies at several places of a store is solved once, even if those places are in different chunks."""

from pathlib import Path

import pytest
import xarray as xr
from studies import assert_same_results, computed

from drapsweep.pipeline import InputError, open_study, study_status
from drapsweep.pipeline.store import blocks
from drapsweep.pipeline.store.results import Results

WORDS = ("algorithm=ap,drap", "relaxation=0.3,0.6", "noise=none,paper", "noise.snr_db=10,20", "trials=1")


@pytest.fixture
def whole(copied, monkeypatch):
    """The study in one chunk. From here on, a chunk holds two places."""
    copied("whole", *WORDS)
    monkeypatch.setattr(blocks, "_BLOCK_RUNS", 2)
    return open_study("whole")


def test_each_is_solved_once_and_stands_at_all_its_places_through_widening_and_repair(run, whole):
    run("algorithm=ap", "noise=none", "trials=1")
    results = run(*WORDS)
    assert computed(results) == [1, 8]
    assert_same_results(results, whole)
    assert results.seconds.sel(algorithm="ap", noise="none").std() == 0

    Path("out/results.zarr/zernike/c.0.1.0.1.0.0").unlink()  # this chunk only repeats cells of others
    with pytest.raises(InputError, match="damaged chunk"):
        open_study("out")
    mended = run(*WORDS)
    assert computed(mended)[-1] == 0
    xr.testing.assert_equal(mended, results)


def test_a_stop_between_a_copy_and_its_original_leaves_the_run_pending(run, whole, monkeypatch):
    write_into = Results.write_into

    def only_copies(self, target, block, records):
        if target is block:
            raise OSError("stopped here")
        write_into(self, target, block, records)

    with monkeypatch.context() as patch:
        patch.setattr(Results, "write_into", only_copies)
        with pytest.raises(Exception, match="stopped here"):
            run(*WORDS)
    stopped = open_study("out")
    assert (stopped.status == 1).any()
    assert ((stopped.status == 1) == stopped.phase_error.notnull()).all()
    assert study_status("out").pending == 9
    assert_same_results(run(*WORDS), whole)
