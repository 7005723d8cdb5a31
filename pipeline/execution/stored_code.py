"""The user's code and files that stored runs need, so that those runs can be computed again."""

import contextlib
import dataclasses
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.config.compose.functions import ByGroup, packed
from drapsweep.pipeline.config.compose.tree import TARGET, Tree
from drapsweep.pipeline.config.parse.notes import unsaid
from drapsweep.pipeline.config.resolve.choices import LoadedChoice, fingerprint_of, load_choice
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import Choice, Spec
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.usercode import Sources, collect, imported
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError


def _sources(group: str, choice: Choice, folders: Sequence[Path]) -> Sources:
    try:
        sources = collect(choice.target, [place for folder in folders for place in (folder, folder / group)])
        with imported(choice.target, sources):
            return sources
    except Exception as error:
        raise InputError(
            f"{group}={choice.name} cannot be imported ({error}): name the folder that holds it with --config-dir."
        ) from None


def attachments_of(choices: Mapping[str, Choice], folders: Sequence[Path], functions: ByGroup) -> Attachments:
    """`choices` are by group."""
    code = {}
    pickles = {}
    arrays = {}
    for group, choice in choices.items():
        if choice.is_from_python:
            if choice.name not in functions[group]:
                raise InputError(
                    f"{group}={choice.name} was given as a function, which a store does not keep: in Python, call "
                    f'inspect_run(..., algorithms={{"{choice.name}": {choice.name}}}).'
                )
            pickles[choice.target] = packed(functions[group][choice.name]).content
        elif not choice.is_ours:
            code[choice.target] = _sources(group, choice, folders)
        if group != "algorithm" and (name := choice.parameters.get("file")):
            arrays[name] = read_map(f"{group}.file", name, folders)
    # What is kept of instruments is found by the fingerprint, and these files may have changed since the last call.
    return Attachments(code, arrays, uuid.uuid4().hex, pickles)


class StoredCode:
    """The command's own code and files, with those of the store that are asked for and are still as they were.

    They are looked for among the command's functions, in its folders, and in the folders that the store remembers.
    """

    def __init__(self, study: Study, results: Results) -> None:
        self._study = study
        self._results = results
        self._fingerprints = results.sweep.fingerprints
        self._folders = list(dict.fromkeys([*study.folders, *map(Path, results.provenance.folders)]))
        self._metrics = dict(study.sweep.metrics)
        self._code = dict(study.attachments.code)
        self._arrays = dict(study.attachments.arrays)
        self._pickles = dict(study.attachments.pickles)
        self._is_found = dict.fromkeys(study.sweep.fingerprints, True)  # by the fingerprint's name

    @property
    def missing(self) -> list[str]:
        """What was looked for in vain, such as algorithm=mine or a file's name."""
        return [name for name, is_found in self._is_found.items() if not is_found]

    @property
    def study(self) -> Study:
        """The command's study, with all the metrics, code and files that were found."""
        fingerprint = ",".join(self._fingerprints.values())
        attachments = dataclasses.replace(
            self._study.attachments,
            code=self._code,
            arrays=self._arrays,
            pickles=self._pickles,
            fingerprint=fingerprint,
        )
        sweep = dataclasses.replace(self._study.sweep, metrics=dict(sorted(self._metrics.items())))
        return dataclasses.replace(self._study, sweep=sweep, attachments=attachments)

    def _versions(self, group: str, choice: Choice) -> Iterator[LoadedChoice]:
        """Yield the choice's code as each place that has it would give it now."""
        if choice.is_from_python:
            trees = [Tree([], self._study.functions)]
        else:
            trees = [Tree([folder]) for folder in self._folders]
        for tree in trees:
            if choice.name in tree.names(group):
                with_target = tree.with_contents({(group, choice.name): {TARGET: choice.target}})
                with contextlib.suppress(InputError):
                    yield load_choice(with_target, group, choice.name, self._folders, choice.parameters)

    def _load_code(self, group: str, choice: Choice, fingerprint: str) -> bool:
        for loaded in self._versions(group, choice):
            is_same = loaded.fingerprint == fingerprint and loaded.target == choice.target
            if is_same and self._code.get(choice.target, loaded.sources) == loaded.sources:
                self._code[choice.target] = loaded.sources
                self._pickles[choice.target] = loaded.pickle
                return True
        return False

    def _load_file(self, group: str, name: str) -> bool:
        for folder in self._folders:
            with contextlib.suppress(InputError):
                array = read_map(f"{group}.file", name, [folder])
                if fingerprint_of(array.tobytes()) == self._fingerprints[name]:
                    self._arrays[name] = array
                    return True
        return False

    def _load(self, group: str, choice: Choice) -> bool:
        """Load what a choice needs, and return whether all of it was found."""
        name = f"{group}={choice.name}"
        file = choice.parameters.get("file") if group in keys.CONDITION_GROUPS else None
        with unsaid():
            if name in self._fingerprints and name not in self._is_found:
                self._is_found[name] = self._load_code(group, choice, self._fingerprints[name])
            if file and file not in self._is_found:
                self._is_found[file] = self._load_file(group, file)
        return self._is_found.get(name, True) and (not file or self._is_found[file])

    def load_metric(self, name: str) -> bool:
        """Load one of the store's metrics, and return whether it was found."""
        metric = self._results.sweep.metrics[name]
        is_found = self._load(keys.METRIC, metric)
        if is_found:
            self._metrics.setdefault(name, metric)
        return is_found

    def _load_specs(self, specs: Iterable[Spec]) -> list[bool]:
        return [all(self._load(*each) for each in spec.choices.items()) for spec in specs]

    def load_cells(self, wanted: Mask) -> Mask:
        """Load what the wanted cells of the store need, and return those of them that can now be solved."""
        cells = self._results.grid.cells
        solvable = wanted.copy()
        for specs, index in ((cells.methods, cells.method), (cells.conditions, cells.condition)):
            used = np.unique(index[wanted])
            is_found = np.zeros(len(specs), bool)
            is_found[used] = self._load_specs(specs[each] for each in used)
            solvable &= is_found[index]
        return solvable
