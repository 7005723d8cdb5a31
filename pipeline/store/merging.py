"""The merging of several stores, called the parts, into one store.

A block is a set of runs that share one chunk of each variable. Its records are an array of values for each variable.
"""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.sources.saved_code import SavedCode, with_stored_fingerprints
from drapsweep.pipeline.store.blocks import Block, BlockGrid
from drapsweep.pipeline.store.building import SourceStore
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.provenance import Invocation, Provenance
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study.differences import ConflictError
from drapsweep.pipeline.study.limits import check_dataset_names, check_size
from drapsweep.pipeline.study.records import Records, is_missing
from drapsweep.pipeline.study.rounding import snap_to_known
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.union import union
from drapsweep.pipeline.study.variables import SOLVED_MARKER, Status
from drapsweep.solver.arrays import Array
from drapsweep.solver.errors import InputError

_MAX_GRID_RATIO = 2  # the merged study has a dimension for each key if the parts fill over half of that grid


class _PartRecords(NamedTuple):
    """The records that one part has for a block of the merged store."""

    part: Results
    records: Records


def _saved_code(parts: Sequence[Results]) -> dict[str, SavedCode]:
    """Return each piece of the user's code from the first part that has saved it."""
    return {name: each for part in reversed(parts) for name, each in part.provenance.code_for(part.sweep).items()}


def _merge_sweeps(parts: Sequence[Results]) -> Sweep:
    """Return the sweep of the merged study. Raise InputError if the parts cannot be merged."""
    for part in parts:
        if part.provenance.stop or part.provenance.was_raced:
            raise InputError(
                f"{part.location.home} was tuned, searched or stopped itself, so its number of trials depends on its "
                f"results, and it cannot be merged. Only studies with a fixed number of trials can be merged."
            )
    # Give each part the earlier parts' numbers, where they differ only by rounding.
    named: dict[str, Sweep] = {}
    saved_code = _saved_code(parts)
    for part in parts:
        same_code = with_stored_fingerprints(part.sweep, part.provenance.code_for(part.sweep), saved_code)
        named[f"{part.location.home} has"] = functools.reduce(
            lambda sweep, earlier: snap_to_known(earlier, sweep), named.values(), same_code
        )
    try:
        sweep = union(named, max_grid_ratio=_MAX_GRID_RATIO)
    except ConflictError as conflict:
        raise InputError(f"{conflict} Run one of the parts again, in a new folder, to match the other.") from None
    check_size(sweep)
    check_dataset_names(sweep)
    return sweep


def _completeness(records: Records) -> Array:
    """Return a score for each run: 3 if solved, 2 if failed, 1 if simulated but not solved, and 0 if not tried."""
    status = records["status"]
    is_done = status == Status.DONE
    return np.select([is_done & ~is_missing(records[SOLVED_MARKER]), status == Status.FAILED, is_done], [3, 2, 1], 0)


class MergedStores:
    """The union of several stores, which is read one block at a time.

    If several parts have the same run, a solved one is preferred to a failed one, as it is when a study resumes.
    """

    def __init__(self, parts: Sequence[Results]) -> None:
        sweep = _merge_sweeps(parts)
        for part in parts:
            IntegrityCheck(part).check()
        self._parts = parts
        self.grid = BlockGrid(sweep, field_side=max(part.field_side for part in parts))
        self._sources = [SourceStore(part, self.grid) for part in parts]

    def provenance(self, command: str) -> Provenance:
        """Return the provenance of the merged store: the history of all the parts, followed by the merge command."""
        sweep = self.grid.sweep
        provenances = [part.provenance for part in self._parts]
        invocations = [invocation for provenance in provenances for invocation in provenance.invocations]
        return dataclasses.replace(
            provenances[0],
            invocations=[*invocations, Invocation.start(command, sweep, str(Path.cwd()))],
            folders=list(dict.fromkeys(folder for provenance in provenances for folder in provenance.folders)),
            incomplete=list(dict.fromkeys(name for part in self._parts for name in part.incomplete_in(sweep))),
            metric=next(part.provenance.metric for part in self._parts if part.sweep.solves == sweep.solves),
            code=_saved_code(self._parts),
            is_archived=any(provenance.is_archived for provenance in provenances),
        )

    def _check_agreement(self, block: Block, one: _PartRecords, other: _PartRecords) -> None:
        """Raise InputError if a run that is done in both parts has different values of a repeatable variable."""
        first = one.records
        second = other.records
        both = (first["status"] == Status.DONE) & (second["status"] == Status.DONE)
        if not both.any():
            return
        for name in [name for name in first if self.grid.sweep.variables[name].repeatable]:
            both_nan = (first[name] != first[name]) & (second[name] != second[name])
            unequal = (first[name] != second[name]) & ~both_nan
            unequal[~both | is_missing(first[name]) | is_missing(second[name])] = False
            if unequal.any():
                index = tuple(np.argwhere(unequal)[0])
                run = self.grid.run_name(block.cells[index[0]], block.trials[index[1]])
                raise InputError(
                    f"The run {run} has {name}={first[name][index]} in {one.part.location.home}, but "
                    f"{second[name][index]} in {other.part.location.home}. Different CPUs or libraries can cause that: "
                    "give each part trials of its own, with first_trial."
                )

    def records(self, block: Block) -> Records:
        """Return a block's merged records. Raise InputError if a part is damaged there, or if two parts disagree."""
        contributions: list[_PartRecords] = []
        for source in self._sources:
            records = source.records(block)
            if records is not None:
                contribution = _PartRecords(source.old, records)
                for earlier in contributions:
                    self._check_agreement(block, earlier, contribution)
                contributions.append(contribution)
        joined = self.grid.empty_records(block)
        for _, records in contributions:
            both_done = (joined["status"] == Status.DONE) & (records["status"] == Status.DONE)
            taken = ~both_done & (_completeness(records) > _completeness(joined))
            for name, values in records.items():
                # Take a more complete run whole. If the run is done in both, only fill in its missing variables.
                chosen = taken | (both_done & is_missing(joined[name]))
                joined[name][chosen] = values[chosen]
        return joined
