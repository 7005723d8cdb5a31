"""The runs of several stores of one experiment, as those of one."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.store.attributes import Invocation, Provenance
from drapsweep.pipeline.store.blocks import Block, BlockGrid
from drapsweep.pipeline.store.building import Source
from drapsweep.pipeline.store.difference import difference
from drapsweep.pipeline.store.integrity import IntegrityCheck
from drapsweep.pipeline.store.results import Results, is_finished
from drapsweep.pipeline.study.limits import check_size
from drapsweep.pipeline.study.records import Records, is_blank
from drapsweep.pipeline.study.variables import Status
from drapsweep.solver.errors import InputError

_UNREPEATABLE = ("seconds",)


class _Share(NamedTuple):
    """What one part has of a block."""

    part: Results
    records: Records


def _check_alike(parts: Sequence[Results]) -> None:
    first = parts[0]
    for part in parts:
        if part.provenance.stop or part.provenance.was_raced:
            raise InputError(
                f"{part.location.home} was tuned or stopped itself, so its results chose its trials, and it cannot be "
                "merged. Only studies with a fixed number of trials can."
            )
        if found := difference(first.grid, part.grid):
            raise InputError(
                f"{first.location.home} has {found.one}, but {part.location.home} has {found.other}. Parts of one "
                "study differ only in first_trial and trials: run both from the same study file."
            )


class Joined:
    """Of a run that several parts have, a finished one counts before a failed one, as it does when one resumes."""

    def __init__(self, parts: Sequence[Results]) -> None:
        _check_alike(parts)
        for part in parts:
            IntegrityCheck(part).check()
        self._parts = parts
        sweep = parts[0].sweep.with_trials_of([part.sweep for part in parts])
        check_size(sweep)
        self.grid = BlockGrid(sweep)
        self._sources = [Source(part, self.grid) for part in parts]

    def provenance(self, command: str) -> Provenance:
        each = [part.provenance for part in self._parts]
        invocations = [invocation for provenance in each for invocation in provenance.invocations]
        return dataclasses.replace(
            each[0],
            invocations=[*invocations, Invocation.beginning(command, self.grid.sweep, str(Path.cwd()))],
            folders=list(dict.fromkeys(folder for provenance in each for folder in provenance.folders)),
            incomplete=list(dict.fromkeys(name for part in self._parts for name in part.incomplete)),
        )

    def _check_agreement(self, block: Block, one: _Share, other: _Share) -> None:
        ours = one.records
        theirs = other.records
        both = (ours["status"] == Status.DONE) & (theirs["status"] == Status.DONE)
        if not both.any():
            return
        for name in [name for name in ours if name not in _UNREPEATABLE]:
            both_nan = (ours[name] != ours[name]) & (theirs[name] != theirs[name])
            unequal = (ours[name] != theirs[name]) & ~both_nan
            unequal[~both] = False
            for part, records in (one, other):
                if name in part.incomplete:
                    unequal[is_blank(records[name])] = False
            if unequal.any():
                place = tuple(np.argwhere(unequal)[0])
                run = self.grid.run_name(block.cells[place[0]], block.trials[place[1]])
                raise InputError(
                    f"The run {run} has {name}={ours[name][place]} in {one.part.location.home}, but "
                    f"{theirs[name][place]} in {other.part.location.home}. Unlike CPUs or libraries can do that: give "
                    "each part trials of its own, with first_trial."
                )

    def records(self, block: Block) -> Records:
        """It raises InputError if a part is damaged there, or if two disagree."""
        found: list[_Share] = []
        for source in self._sources:
            records = source.records(block)
            if records is not None:
                share = _Share(source.old, records)
                for earlier in found:
                    self._check_agreement(block, earlier, share)
                found.append(share)
        joined = self.grid.blank(block)
        for _, records in found:
            was_done = joined["status"] == Status.DONE
            is_done = records["status"] == Status.DONE
            taken = ~was_done & is_finished(records["status"])
            for name, values in records.items():
                chosen = taken | (was_done & is_done & is_blank(joined[name]))
                joined[name][chosen] = values[chosen]
        return joined
