"""The finding and fingerprinting of the data files that a sweep's `DataFile` parameters name."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from drapsweep.pipeline.config.compose.merged_config import MergedConfig
from drapsweep.pipeline.config.compose.tree import ConfigTree
from drapsweep.pipeline.config.resolve.loaded_choice import LoadedChoice
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.named_files import NamedFile, possible_files
from drapsweep.pipeline.study.settings import Spec, code_parts
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.worker.data_files import AttachedFile, FileKey, file_key, fingerprint_file
from drapsweep.solver.errors import InputError


@dataclass
class FoundFiles:
    """The data files of a sweep."""

    attached: dict[FileKey, AttachedFile] = field(default_factory=dict)
    fingerprints: dict[str, str] = field(default_factory=dict)  # by the name of each `NamedFile`
    folders: list[Path] = field(default_factory=list)  # the folders of the study files that name them


def _key(file: NamedFile) -> str:
    return f"{file.group}.{file.parameter}"


def _candidate_paths(file: NamedFile, folders: Sequence[Path]) -> list[Path]:
    return list(dict.fromkeys((folder / expand_user(file.text, _key(file))).absolute() for folder in folders))


def existing_versions(file: NamedFile, folders: Sequence[Path]) -> Iterator[AttachedFile]:
    """Yield the file from each of the folders that has it. Raise InputError if one cannot be read."""
    for path in _candidate_paths(file, folders):
        try:
            if path.is_file():
                yield AttachedFile(str(path), fingerprint_file(path))
        except OSError as error:
            raise InputError(
                f"{_key(file)}={file.text} cannot be read ({path}: {error.strerror}). Correct the name, or the "
                "file's permissions."
            ) from None


def _find_file(file: NamedFile, folders: Sequence[Path]) -> AttachedFile:
    """Return the file from the first of the folders that has it, or raise InputError."""
    if found := next(existing_versions(file, folders), None):
        return found
    setting = f"{_key(file)}={file.text}"
    paths = _candidate_paths(file, folders)
    if any(path.is_dir() for path in paths):
        raise InputError(f"{setting} is a folder, but {file.owner} needs a file. Name a file, or a list of files.")
    raise InputError(
        f"{setting} names no file, and {file.owner} needs it. It was looked for at "
        f"{format_list(list(map(str, paths)))}. Correct the name, or give the whole path."
    )


def _used_choices(sweep: Sweep) -> Iterator[tuple[str, Choice]]:
    """Yield each choice with its group, at each combination of values that the sweep gives it."""
    specs: list[Spec] = [*sweep.cells.methods, *sweep.cells.conditions]
    for spec in specs:
        yield from code_parts(spec.choices)
    for metric in sweep.metrics.values():
        yield keys.METRIC, metric


def _assigning_folders(file: NamedFile, config: MergedConfig) -> list[Path]:
    """Return the folders of the study files that set a file's parameter. For a command line it is the current one."""
    key = _key(file).lower()
    return [each.folder.absolute() for each in config if f"{each.key.lower()}.".startswith(f"{key}.")]


def _choice_folders(file: NamedFile, tree: ConfigTree) -> list[Path]:
    """Return DIR and DIR/GROUP for a choice whose file is DIR/GROUP/NAME.yaml, and nothing for a Python function."""
    if not tree.is_defined_by_file(file.group, file.choice):
        return []
    folder = tree.files[file.group][file.choice].parent
    return [folder.parent, folder]


def find_data_files(
    sweep: Sweep,
    user_choices: Sequence[tuple[str, LoadedChoice]],
    tree: ConfigTree,
    config: MergedConfig,
    folders: Sequence[Path],
) -> FoundFiles:
    """Find and fingerprint each data file that the sweep's choices name. Raise InputError if one is missing.

    A file is looked for beside the study file that names it, then beside its choice's code, and then in `folders`.
    """
    declared = {(group, each.name, parameter) for group, each in user_choices for parameter in each.file_parameters}
    found = FoundFiles()
    if not declared:
        return found
    for group, choice in _used_choices(sweep):
        for file in possible_files(group, choice):
            if (group, choice.name, file.parameter) in declared and file.name not in found.fingerprints:
                assigning = _assigning_folders(file, config)
                attached = _find_file(file, [*assigning, *_choice_folders(file, tree), *folders])
                found.attached[file_key(choice, file.parameter, file.text)] = attached
                found.fingerprints[file.name] = attached.fingerprint
                found.folders += assigning
    return found
