"""The table of cells and its layout, against the same things done with sets and loops."""

import numpy as np
import pytest
from studies import identities

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.cells import NOWHERE, CellTable

SWEEP = ["algorithm=ap,drap", "relaxation=0.3,0.6", "noise=none,paper", "noise.snr_db=10,20"]


def test_rows_with_equal_results_are_one_cell_at_several_places():
    sweep = load_study([*SWEEP, "exclude=[{algorithm:ap,relaxation:0.3,noise:paper}]"]).sweep
    assert sweep.layout.cell.reshape(4, 4).tolist() == [[0, 0, -1, -1], [0, 0, 1, 2], [3, 3, 4, 5], [6, 6, 7, 8]]
    assert sweep.layout.first.tolist() == [0, 6, 7, 8, 10, 11, 12, 14, 15]
    assert len(sweep.cells.methods) == len(sweep.cells.conditions) == 3
    assert sweep.layout.spread(np.arange(9) * 10, 99)[:8].tolist() == [0, 0, 99, 99, 0, 0, 10, 20]


@pytest.mark.parametrize("seed", range(5))
def test_union_filter_and_positions_are_those_of_sets(seed):
    rng = np.random.default_rng(seed)
    whole = load_study([*SWEEP, "polish=0,1,2"]).sweep.cells
    masks = [rng.random(len(whole)) < share for share in (0.5, 0.2, 0)]
    tables = list(map(whole.filter, masks))
    for table, mask in zip(tables, masks, strict=True):
        assert identities(table) == [cell for cell, kept in zip(identities(whole), mask, strict=True) if kept]
        assert len(table.methods) == len({method for method, _ in identities(table)})
        others = identities(tables[0])
        expected = [others.index(cell) if cell in others else NOWHERE for cell in identities(table)]
        assert table.positions(tables[0]).tolist() == expected
        assert whole.isin(table).tolist() == mask.tolist()
    every = [cell for table in tables for cell in identities(table)]
    assert identities(CellTable.union(tables)) == list(dict.fromkeys(every))
