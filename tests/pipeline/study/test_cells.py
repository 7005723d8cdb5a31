"""Tests of the table of cells and its layout, which compare them with the same operations on plain lists and sets.

A cell is a method (an algorithm and its settings) under a condition (what is simulated). The layout maps each position
of the sweep's grid to a cell. Positions share a cell if they differ only in a key without effect: the relaxation for
ap, or the SNR for noise=none.
"""

import numpy as np
import pytest
from studies import identities

from drapsweep.pipeline.config.study import load_study
from drapsweep.pipeline.study.cells import NO_CELL, CellTable

SWEEP = ["algorithm=ap,drap", "relaxation=0.3,0.6", "noise=none,paper", "noise.snr_db=10,20"]


def test_positions_with_equal_results_share_one_cell():
    sweep = load_study([*SWEEP, "exclude=[{algorithm:ap,relaxation:0.3,noise:paper}]"]).sweep
    # Each row is an algorithm and a relaxation, and each column is a noise and an SNR. An excluded position has -1.
    assert sweep.layout.cell.reshape(4, 4).tolist() == [[0, 0, -1, -1], [0, 0, 1, 2], [3, 3, 4, 5], [6, 6, 7, 8]]
    # For each cell, this is the flat index of its first appearance above.
    assert sweep.layout.first_position.tolist() == [0, 6, 7, 8, 10, 11, 12, 14, 15]
    # The methods are ap and drap at 0.3 and 0.6. The conditions are no noise, 10 dB and 20 dB.
    assert len(sweep.cells.methods) == len(sweep.cells.conditions) == 3
    # In the first two rows, each position gets 10 × its cell's number, or 99 if it is excluded.
    assert sweep.layout.spread(np.arange(9) * 10, 99)[:8].tolist() == [0, 0, 99, 99, 0, 0, 10, 20]


@pytest.mark.parametrize("seed", range(5))
def test_union_filter_and_indices_agree_with_plain_lists(seed):
    rng = np.random.default_rng(seed)
    whole = load_study([*SWEEP, "polish=0,1,2"]).sweep.cells
    masks = [rng.random(len(whole)) < share for share in (0.5, 0.2, 0)]
    tables = list(map(whole.filter, masks))
    for table, mask in zip(tables, masks, strict=True):
        assert identities(table) == [cell for cell, kept in zip(identities(whole), mask, strict=True) if kept]
        assert len(table.methods) == len({method for method, _ in identities(table)})
        others = identities(tables[0])
        expected = [others.index(cell) if cell in others else NO_CELL for cell in identities(table)]
        assert table.indices_in(tables[0]).tolist() == expected
        assert whole.isin(table).tolist() == mask.tolist()
    every = [cell for table in tables for cell in identities(table)]
    assert identities(CellTable.union(tables)) == list(dict.fromkeys(every))
