"""The loading of the user's code and data files that stored runs need, so that they can be computed again.

They are loaded from the user's own files, and never from the copy of the code that a store keeps. A fingerprint is a
hash of such a file. A choice is one option of a config group, such as `algorithm=mine`, and its target is the dotted
name of its function or class.
"""

import contextlib
import dataclasses
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from drapsweep.pipeline.config.compose.functions import FunctionsByGroup, format_function_arguments, pack_function
from drapsweep.pipeline.config.compose.tree import TARGET, ConfigTree
from drapsweep.pipeline.config.expand.data_files import existing_versions
from drapsweep.pipeline.config.parse.config_log import suppress_log
from drapsweep.pipeline.config.resolve.choices import load_choice, sources_fingerprint
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.readers import read_map
from drapsweep.pipeline.sources.saved_code import save_sources
from drapsweep.pipeline.store.results import Results
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.named_files import NamedFile, possible_files
from drapsweep.pipeline.study.settings import Spec, code_parts
from drapsweep.pipeline.worker.components import Attachments
from drapsweep.pipeline.worker.data_files import AttachedFile, compute_fingerprint, file_key
from drapsweep.pipeline.worker.usercode import Sources, collect_sources, import_target
from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError


def _collect_choice_sources(group: str, choice: Choice, folders: Sequence[Path], fingerprint: str) -> Sources:
    """Return the version of a choice's source files that has the fingerprint, or else the first.

    Raise InputError if it cannot be imported.
    """
    places = [place for folder in folders for place in (folder, folder / group)]
    try:
        sources = collect_sources(choice.target, places)
        for folder in folders:
            with contextlib.suppress(OSError, SyntaxError, ValueError):
                version = collect_sources(choice.target, [folder, folder / group, *places])
                if sources_fingerprint(version) == fingerprint:
                    sources = version
                    break
        with import_target(choice.target, sources):
            return sources
    except Exception as error:
        raise InputError(
            f"{group}={choice.name} cannot be imported ({error}): name the folder that holds it with --config-dir."
        ) from None


def _file_versions(file: NamedFile, folders: Sequence[Path]) -> Iterator[AttachedFile]:
    return existing_versions(file, [place for folder in folders for place in (folder, folder / file.group)])


def _find_closest_version(file: NamedFile, folders: Sequence[Path], fingerprint: str) -> AttachedFile:
    """Return the version of a data file that has the fingerprint, or else the first. Raise InputError if it is gone."""
    versions = list(_file_versions(file, folders))
    if not versions:
        raise InputError(f"The {file.description} is not found: name the folder that holds it with --config-dir.")
    return next((each for each in versions if each.fingerprint == fingerprint), versions[0])


def load_attachments(
    choices: Mapping[str, Choice],
    folders: Sequence[Path],
    functions: FunctionsByGroup,
    fingerprints: Mapping[str, str],
    locate: Callable[[str], str] = str,
) -> Attachments:
    """Load the current version of the code and files that some choices need. `choices` has one choice for each group.

    `fingerprints` are the store's, and show which parameters name data files. `locate` gives the present name of a data
    file. Raise InputError if something cannot be found.
    """
    code = {}
    pickles = {}
    arrays = {}
    files = {}
    for group, choice in code_parts(choices):
        if choice.is_from_python:
            if choice.name not in functions[group]:
                raise InputError(
                    f"{group}={choice.name} was given as a Python function, and code from a store is never run. "
                    f"In Python, call inspect_run(..., {format_function_arguments({group: [choice.name]})})."
                )
            pickles[choice.target] = pack_function(functions[group][choice.name]).content
        elif not choice.is_built_in:
            stored = fingerprints.get(f"{group}={choice.name}", "")
            code[choice.target] = _collect_choice_sources(group, choice, folders, stored)
        for file in possible_files(group, choice):
            if fingerprint := fingerprints.get(file.name):
                found = _find_closest_version(file._replace(text=locate(file.text)), folders, fingerprint)
                files[file_key(choice, file.parameter, file.text)] = found
        if group in keys.CONDITION_GROUPS and (name := choice.parameters.get("file")):
            arrays[name] = read_map(f"{group}.file", locate(name), folders)
    # Instruments are cached under this fingerprint. The files may have changed since the last call, so it is random.
    return Attachments(code, arrays, uuid.uuid4().hex, pickles, files=files)


class StoredCode:
    """The command's own code and files, extended on demand by the code and files of the store's other runs.

    Code or a file is loaded only if it still has the fingerprint that the store has recorded. It is looked for among
    the command's functions, in the command's folders, and in the folders that the store remembers.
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
        self._files = dict(study.attachments.files)
        self._is_found = dict.fromkeys(study.sweep.fingerprints, True)  # keyed like `Sweep.fingerprints`

    @property
    def missing(self) -> list[str]:
        """The names of the code and files that were looked for and not found, such as algorithm=mine or a file name."""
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
            files=self._files,
        )
        sweep = dataclasses.replace(self._study.sweep, metrics=dict(sorted(self._metrics.items())))
        return dataclasses.replace(self._study, sweep=sweep, attachments=attachments)

    def _load_versions(self, group: str, choice: Choice) -> Iterator[LoadedChoice]:
        """Yield every version of a choice that can be loaded now, from the command's functions or from each folder."""
        if choice.is_from_python:
            trees = [ConfigTree([], self._study.functions)]
        else:
            trees = [ConfigTree([folder]) for folder in self._folders]
        for tree in trees:
            if choice.name in tree.names(group):
                with_target = tree.with_contents({(group, choice.name): {TARGET: choice.target}})
                with contextlib.suppress(InputError):
                    yield load_choice(with_target, group, choice.name, self._folders, choice.parameters)

    def _is_harmless_edit(self, group: str, loaded: LoadedChoice) -> bool:
        """Return whether code from a file does the same as the store's copy of it."""
        saved = self._results.provenance.code_for(self._results.sweep).get(f"{group}={loaded.name}")
        if saved is None or loaded.pickle:
            return False
        return saved.does_the_same_as(save_sources(loaded.target, loaded.sources, loaded.fingerprint))

    def _load_code(self, group: str, choice: Choice, fingerprint: str) -> bool:
        """Load the version of a choice's code that has this fingerprint, and return whether it was found."""
        for loaded in self._load_versions(group, choice):
            is_same = loaded.target == choice.target and (
                loaded.fingerprint == fingerprint or self._is_harmless_edit(group, loaded)
            )
            # A target can have only one version, so this must agree with any that is already loaded.
            if is_same and self._code.get(choice.target, loaded.sources) == loaded.sources:
                self._code[choice.target] = loaded.sources
                self._pickles[choice.target] = loaded.pickle
                return True
        return False

    def _load_file(self, group: str, name: str) -> bool:
        """Load the version of a map that has the stored fingerprint, and return whether it was found."""
        for folder in self._folders:
            with contextlib.suppress(InputError):
                array = read_map(f"{group}.file", name, [folder])
                if compute_fingerprint(array.tobytes()) == self._fingerprints[name]:
                    self._arrays[name] = array
                    return True
        return False

    def _load_data_file(self, choice: Choice, file: NamedFile) -> bool:
        """Find the version of a `DataFile` that has the stored fingerprint, and return whether it was found."""
        with contextlib.suppress(InputError):
            for version in _file_versions(file, self._folders):
                if version.fingerprint == self._fingerprints[file.name]:
                    self._files[file_key(choice, file.parameter, file.text)] = version
                    return True
        return False

    def _load(self, group: str, choice: Choice) -> bool:
        """Load what a choice needs, and return whether all of it was found."""
        name = f"{group}={choice.name}"
        file = choice.parameters.get("file") if group in keys.CONDITION_GROUPS else None
        with suppress_log():
            if name in self._fingerprints and name not in self._is_found:
                self._is_found[name] = self._load_code(group, choice, self._fingerprints[name])
            if file and file not in self._is_found:
                self._is_found[file] = self._load_file(group, file)
        data_files = [each for each in possible_files(group, choice) if each.name in self._fingerprints]
        for each in data_files:
            if each.name not in self._is_found:
                self._is_found[each.name] = self._load_data_file(choice, each)
        needed = [name, *(each.name for each in data_files)]
        return all(self._is_found.get(each, True) for each in needed) and (not file or self._is_found[file])

    def load_metric(self, name: str) -> bool:
        """Load one of the store's metrics, and return whether it was found."""
        metric = self._results.sweep.metrics[name]
        is_found = self._load(keys.METRIC, metric)
        if is_found:
            self._metrics.setdefault(name, metric)
        return is_found

    def _load_specs(self, specs: Iterable[Spec]) -> list[bool]:
        """Load what each method or condition needs, and return for each whether all of it was found."""
        return [all(self._load(*each) for each in code_parts(spec.choices)) for spec in specs]

    def load_cells(self, wanted: Mask) -> Mask:
        """Load what the store's wanted cells need, and return a mask of those that can now be solved."""
        cells = self._results.grid.cells
        solvable = wanted.copy()
        for specs, index in ((cells.methods, cells.method), (cells.conditions, cells.condition)):
            used = np.unique(index[wanted])
            is_found = np.zeros(len(specs), bool)
            is_found[used] = self._load_specs(specs[each] for each in used)
            solvable &= is_found[index]
        return solvable
