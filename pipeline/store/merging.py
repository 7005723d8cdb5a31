"""The runs of several stores, as those of one."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.store.blocks import Block, BlockGrid
from drapsweep.pipeline.store.building import Source
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.provenance import Invocation, Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.differences import ConflictError
from drapsweep.pipeline.study.limits import check_dataset_names, check_size
from drapsweep.pipeline.study.records import Records, is_blank
from drapsweep.pipeline.study.rounding import as_known_in
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_ROOM = 2  # the parts make a grid if they fill over half of it


class _PartRecords(NamedTuple):
    """What one part has of a block."""

    part: Results
    records: Records


def _union_of(parts: Sequence[Results]) -> Sweep:
    for part in parts:
        if part.provenance.stop or part.provenance.was_raced:
            raise InputError(
                f"{part.location.home} was tuned or stopped itself, so its results chose its trials, and it cannot be "
                "merged. Only studies with a fixed number of trials can."
            )
    named: dict[str, Sweep] = {}
    for part in parts:
        named[f"{part.location.home} has"] = functools.reduce(
            lambda sweep, earlier: as_known_in(earlier, sweep), named.values(), part.sweep
        )
    try:
        sweep = union(named, room=_ROOM)
    except ConflictError as conflict:
        raise InputError(f"{conflict} Run one of the parts again, in a new folder, to match the other.") from None
    check_size(sweep)
    check_dataset_names(sweep)
    return sweep


def _completeness(records: Records) -> Array:
    """Rank each run: solved, then failed, then with only its stack's variables, and last not tried."""
    status = records["status"]
    is_done = status == Status.DONE
    return np.select([is_done & ~is_blank(records[SOLVED]), status == Status.FAILED, is_done], [3, 2, 1], 0)


class MergedStores:
    """The union of several stores. If several have one run, a solved one counts before a failed one, as in resuming."""

    def __init__(self, parts: Sequence[Results]) -> None:
        sweep = _union_of(parts)
        for part in parts:
            IntegrityCheck(part).check()
        self._parts = parts
        self.grid = BlockGrid(sweep)
        self._sources = [Source(part, self.grid) for part in parts]

    def provenance(self, command: str) -> Provenance:
        sweep = self.grid.sweep
        each = [part.provenance for part in self._parts]
        invocations = [invocation for provenance in each for invocation in provenance.invocations]
        return dataclasses.replace(
            each[0],
            invocations=[*invocations, Invocation.beginning(command, sweep, str(Path.cwd()))],
            folders=list(dict.fromkeys(folder for provenance in each for folder in provenance.folders)),
            incomplete=list(dict.fromkeys(name for part in self._parts for name in part.incomplete_in(sweep))),
            metric=next(part.provenance.metric for part in self._parts if part.sweep.solves == sweep.solves),
        )

    def _check_agreement(self, block: Block, one: _PartRecords, other: _PartRecords) -> None:
        ours = one.records
        theirs = other.records
        both = (ours["status"] == Status.DONE) & (theirs["status"] == Status.DONE)
        if not both.any():
            return
        for name in [name for name in ours if self.grid.sweep.variables[name].repeatable]:
            both_nan = (ours[name] != ours[name]) & (theirs[name] != theirs[name])
            unequal = (ours[name] != theirs[name]) & ~both_nan
            unequal[~both | is_blank(ours[name]) | is_blank(theirs[name])] = False
            if unequal.any():
                place = tuple(np.argwhere(unequal)[0])
                run = self.grid.run_name(block.cells[place[0]], block.trials[place[1]])
                raise InputError(
                    f"The run {run} has {name}={ours[name][place]} in {one.part.location.home}, but "
                    f"{theirs[name][place]} in {other.part.location.home}. Unlike CPUs or libraries can do that: give "
                    "each part trials of its own, with first_trial."
                )

    def records(self, block: Block) -> Records:
        """Return a block's records. It raises InputError if a part is damaged there, or if two parts disagree."""
        found: list[_PartRecords] = []
        for source in self._sources:
            records = source.records(block)
            if records is not None:
                share = _PartRecords(source.old, records)
                for earlier in found:
                    self._check_agreement(block, earlier, share)
                found.append(share)
        joined = self.grid.blank(block)
        for _, records in found:
            both_done = (joined["status"] == Status.DONE) & (records["status"] == Status.DONE)
            taken = ~both_done & (_completeness(records) > _completeness(joined))
            for name, values in records.items():
                chosen = taken | (both_done & is_blank(joined[name]))
                joined[name][chosen] = values[chosen]
        return joined
