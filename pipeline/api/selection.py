"""The selection of runs from a stored study, which `write_report` and `inspect_run` share."""

import hashlib
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import xarray as xr

from drapsweep.pipeline.analysis.datasets import as_one_study
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.selection import describe_selection, find_axis, select_runs
from drapsweep.pipeline.api.arguments import parse_folder_arguments
from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.config.parse.arguments import Arguments, Setting
from drapsweep.pipeline.config.parse.overrides import parse_free_text
from drapsweep.pipeline.config.parse.python_arguments import Overrides
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.files import is_writable
from drapsweep.pipeline.store.folder import STORE, find_store
from drapsweep.pipeline.store.formats import read_sweep
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError

_REPORT_FOLDER = "report"
_MAX_FOLDER_NAME = 60  # characters
_NO_FOLDER = Path("DATASET")  # stands in for the folder in the arguments, for a dataset that has no folder


@dataclass(frozen=True)
class RunSelection:
    """The runs that a command's arguments select from a study, and the folder for the command's files."""

    runs: Runs
    origin: Path | None  # the study's folder, store or file; None for a dataset that has none
    report_folder: Path | None  # None if there is nowhere to write
    arguments: Arguments
    command_settings: list[Setting]  # the command's own keys, as opposed to those that select runs
    has_output: bool  # whether output= names the report's folder

    @cached_property
    def selected(self) -> list[str]:
        """The arguments that select these runs from the study. There are none if the runs are the whole study."""
        return describe_selection(self.runs.dataset)

    @property
    def own_report_folder(self) -> Path | None:
        """The folder for a report on these runs. A selection gets a folder of its own, unless output= names one."""
        if self.report_folder is None or self.has_output or not self.selected:
            return self.report_folder
        text = "_".join(self.selected)
        name = re.sub(r"[^\w.,=+-]", "_", text, flags=re.ASCII)[:_MAX_FOLDER_NAME]
        if name != text or name != name.lower():  # two selections must not share a folder, whatever the file system
            name += f"_{hashlib.sha256(text.encode(errors='replace')).hexdigest()[:6]}"
        return self.report_folder / name

    @property
    def source(self) -> str:
        """The study's name in messages: its path, or "the dataset"."""
        return str(self.origin or "the dataset")

    @property
    def name(self) -> str:
        """The study's name in the report's title, which is the name of its folder or file."""
        if self.origin is None:
            return "Results"
        path = self.origin.absolute()
        return path.parent.name if path.name == STORE else path.name

    @property
    def no_files_warning(self) -> str:
        return (
            f"No files were written, because {self.source} has no folder that can be written to. "
            "Name a folder with output=."
        )


def _default_report_folder(study: Path) -> Path | None:
    """Return the default folder for the report, or None for a zip, a netCDF file or a read-only study."""
    if not study.is_dir():
        return None
    store = find_store(study)
    if store.study:  # the study's folder, which holds the store
        folder = store.study / _REPORT_FOLDER
    else:  # this store is not in a study's folder, and may lie beside other stores: a.zarr gets a_report
        folder = store.path.resolve().with_name(f"{store.path.resolve().stem}_{_REPORT_FOLDER}")
    return folder if is_writable(folder) else None


def _output_folder(command_settings: list[Setting]) -> Path | None:
    """Return the folder that output= names, or None if that key is not given."""
    names = [parse_free_text(setting.text) for setting in command_settings if setting.key == "output"]
    if not names or not names[-1]:
        return None
    folder = expand_user(names[-1], "output")
    if not is_writable(folder):
        raise InputError(f"output={folder} is a file, or cannot be written: choose another folder.")
    return folder


def _origin(dataset: xr.Dataset) -> Path | None:
    """Return the study's folder that a dataset was read from, or else its store or file, or None if unknown."""
    if "source" not in dataset.encoding:
        return None
    source = Path(dataset.encoding["source"])
    return source.parent if source.name == STORE else source


def open_selection(command: str, study: Overrides | xr.Dataset, overrides: Overrides) -> RunSelection:
    """Open a study, and keep only the runs that have the values given for swept keys.

    `command` is the command's name. Its own keys, such as `metric`, select nothing and are kept apart. `study` is a
    dataset, a path, or any other form that `parse_folder_arguments` takes.
    """
    if isinstance(study, xr.Dataset):
        dataset, _ = as_one_study(study)
        # The origin is None if the user combined several datasets with xarray. xarray keeps the first one's source,
        # and `as_one_study` drops it.
        origin = _origin(dataset)
        _, arguments = parse_folder_arguments(command, origin or _NO_FOLDER, overrides)
    else:
        origin, arguments = parse_folder_arguments(command, study, overrides)
        dataset, _ = as_one_study(open_dataset(origin, load=False))
    command_keys = list(keys.declarations(COMMANDS[command].options))
    sweep = read_sweep(dataset.attrs)
    # A study's keys report.metric and report.unit are the command's metric and unit.
    arguments.settings[:] = [
        Setting(each.key.removeprefix(f"{command}."), each.text) if each.key.startswith(f"{command}.") else each
        for each in arguments.settings
    ]
    # A swept key of the user's own stays theirs, even if the command has a key of that name.
    filters = [
        setting
        for setting in arguments.settings
        if find_axis(sweep, setting.key) or keys.canonical_key(setting.key.partition(".")[0]) not in command_keys
    ]
    command_settings = [setting for setting in arguments.settings if setting not in filters]
    runs = Runs(select_runs(dataset, filters, command_keys))
    output = _output_folder(command_settings)
    folder = output or (_default_report_folder(origin) if origin else None)
    return RunSelection(runs, origin, folder, arguments, command_settings, has_output=output is not None)
