"""The part of a stored study that `write_report` and `inspect_run` are asked about."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from drapsweep.pipeline.analysis.datasets import as_one_study
from drapsweep.pipeline.analysis.runs import Runs
from drapsweep.pipeline.analysis.selection import selected
from drapsweep.pipeline.api.folders import folder_and_words
from drapsweep.pipeline.commands import COMMANDS
from drapsweep.pipeline.config.parse.arguments import Arguments, Setting
from drapsweep.pipeline.config.parse.mappings import Overrides
from drapsweep.pipeline.config.parse.overrides import free_text
from drapsweep.pipeline.paths import expand_user
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.files import is_writable
from drapsweep.pipeline.store.folder import STORE, find_store
from drapsweep.pipeline.study import keys
from drapsweep.solver.errors import InputError

_REPORT = "report"
_NO_FOLDER = Path("DATASET")  # in the command's words, for a dataset that has none


@dataclass(frozen=True)
class Selection:
    runs: Runs
    origin: Path | None  # the study's folder, store or file
    report_folder: Path | None  # None if there is nowhere to write
    words: Arguments
    own: list[Setting]  # the command's own keys; the others have selected the runs

    @property
    def source(self) -> str:
        """The study, as messages name it."""
        return str(self.origin or "the dataset")

    @property
    def name(self) -> str:
        if self.origin is None:
            return "Results"
        path = self.origin.absolute()
        return path.parent.name if path.name == STORE else path.name

    @property
    def why_no_files(self) -> str:
        return f"No files were written, since {self.source} has no folder that can take them: name one with output=."


def _usual_folder(study: Path) -> Path | None:
    """A zip or a netCDF file has none, and nor has a study that is read-only."""
    if not study.is_dir():
        return None
    store = find_store(study)
    if store.study:
        folder = store.study / _REPORT
    else:  # other stores may lie beside it
        folder = store.path.resolve().with_name(f"{store.path.resolve().stem}_{_REPORT}")
    return folder if is_writable(folder) else None


def _named_folder(own: list[Setting]) -> Path | None:
    names = [free_text(setting.text) for setting in own if setting.key == "output"]
    if not names or not names[-1]:
        return None
    folder = expand_user(names[-1], "output")
    if not is_writable(folder):
        raise InputError(f"output={folder} is a file, or cannot be written: choose another folder.")
    return folder


def _origin(dataset: xr.Dataset) -> Path | None:
    """The study's folder, or else the store or the file."""
    if "source" not in dataset.encoding:
        return None
    source = Path(dataset.encoding["source"])
    return source.parent if source.name == STORE else source


def select(command: str, study: Overrides | xr.Dataset, overrides: Overrides) -> Selection:
    if isinstance(study, xr.Dataset):
        dataset, _ = as_one_study(study)
        origin = _origin(dataset)  # a join has none, though xarray gives it that of its first part
        _, words = folder_and_words(command, origin or _NO_FOLDER, overrides)
    else:
        origin, words = folder_and_words(command, study, overrides)
        dataset, _ = as_one_study(open_dataset(origin, load=False))
    own_keys = list(keys.declarations(COMMANDS[command].options))
    own = [setting for setting in words.settings if setting.key in own_keys]
    selecting = [setting for setting in words.settings if setting.key not in own_keys]
    runs = Runs(selected(dataset, selecting, own_keys))
    folder = _named_folder(own) or (_usual_folder(origin) if origin else None)
    return Selection(runs, origin, folder, words, own)
