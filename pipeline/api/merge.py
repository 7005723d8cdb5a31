"""Joining the parts of a study."""

import logging
from pathlib import Path

import numpy as np
import xarray as xr

from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.config.parse.arguments import Arguments, read_arguments
from drapsweep.pipeline.config.parse.mappings import Folder, Overrides, words_of
from drapsweep.pipeline.config.parse.overrides import free_text
from drapsweep.pipeline.messages import counted, listed
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.store.advice import fill_command, study_file_command
from drapsweep.pipeline.store.building import build_store
from drapsweep.pipeline.store.claim import claimed
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import STORE, existing_store, find_store
from drapsweep.pipeline.store.merging import MergedStores
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.variables import SOLVED, Status
from drapsweep.solver.errors import InputError

log = logging.getLogger(__name__)

_EXAMPLE = f"drapsweep merge {COMMANDS['merge'].examples[0]}"


def _output(words: Arguments) -> Path:
    for setting in words.settings:
        if setting.key != "output":
            raise InputError(f"merge takes only folders and output=: leave out {setting}.")
    name = free_text(words.settings[0].text) if words.settings else None
    if not name or len(words.folders) < 2:
        raise InputError(f"merge needs two or more folders, and output=, as in: {_EXAMPLE}")
    return expand_user(name, "output")


def _check_output(output: Path, parts: list[Results]) -> None:
    for part in parts:
        if output.resolve().is_relative_to(part.location.home.resolve()):
            raise InputError(
                f"output={output} would change {part.location.home}: choose a new folder outside the parts."
            )
    if existing_store(output):
        raise InputError(f"output={output} holds a study already. It was left untouched: choose a new folder.")


def _warn(results: Results) -> None:
    versions = sorted({each.versions["drapsweep"] for each in results.provenance.invocations if each.runs})
    if len(versions) > 1:
        log.warning(f"The runs come from drapsweep versions {listed(versions)}.")
    study = results.location.home, results.sweep, results.provenance
    status = results.status()
    pending = status == Status.PENDING
    if count := int(pending.sum()):
        trials = results.sweep.first_trial + np.flatnonzero(pending.any(axis=0))
        where = f"among trials {trials[0]} to {trials[-1]}" if len(trials) > 1 else f"in trial {trials[0]}"
        log.warning(
            f"The merged study has {counted(count, 'pending run')} {where}, which no part has finished. "
            f"To finish the study: {study_file_command(*study)}"
        )
    asked = (results.provenance.metric, SOLVED, *keys.SWITCHES, *results.sweep.metrics)
    names = [name for name in results.incomplete if name in asked]
    if count := int(results.lacking(names, status == Status.DONE).sum()):
        log.warning(
            f"The parts lack {' or '.join(names)} for {counted(count, 'finished run')}. To compute what they lack: "
            f"{fill_command(*study)}"
        )


def merge_studies(*studies: Overrides, output: Folder | None = None, load: bool = True) -> xr.Dataset:
    """Join the parts of a study, as `drapsweep merge` does. They are only read.

    They may differ in their trials, their variables, and any keys that can be swept. Such a key becomes an axis.

    Args:
        studies: their folders, singly or in a list; or the command's words.
        output: a new folder for the joined study, unless the words name it.
        load: as for `run_study`.

    Raises:
        InputError: if they differ in code or in another key, or disagree on a run, before anything is written.
    """
    typed = [word for each in studies for word in words_of(each)]
    if output is not None:
        typed += words_of({"output": output})
    words = read_arguments("merge", typed)
    folder = _output(words)
    parts = [Results(find_store(each)) for each in words.folders]
    _check_output(folder, parts)
    joined = MergedStores(parts)
    for block in joined.grid.blocks:  # so that a refusal leaves no folder
        joined.records(block)
    with claimed(folder):
        _check_output(folder, parts)
        results = build_store(folder / STORE, joined.grid, joined.provenance(words.command), joined.records)
        results.invocation.failed = int((results.status() == Status.FAILED).sum())
        results.save_provenance()
        results.save_study_file()
    if new := [key for key in results.sweep.axes if not any(key in part.sweep.axes for part in parts)]:
        log.info(f"The parts differ in {listed(new)}, so the merged study sweeps that.")
    _warn(results)
    return open_dataset(folder, load=load)
