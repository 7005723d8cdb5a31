"""The part of a stored study that `write_report` and `inspect_run` are asked about."""

from dataclasses import dataclass
from pathlib import Path

import xarray as xr

from drapsweep.pipeline.api.folders import folder_and_words
from drapsweep.pipeline.config.mappings import Overrides
from drapsweep.pipeline.config.words import Setting, Words
from drapsweep.pipeline.schema import keys
from drapsweep.pipeline.schema.commands import COMMANDS
from drapsweep.pipeline.store.dataset import open_dataset
from drapsweep.pipeline.store.folder import find_store
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.pipeline.summary.selection import selected
from drapsweep.solver.errors import InputError


@dataclass(frozen=True)
class Selection:
    runs: Runs
    report_folder: Path
    words: Words
    own: list[Setting]  # the command's own keys; the others have selected the runs


def select(command: str, study: Overrides | xr.Dataset, overrides: Overrides) -> Selection:
    if isinstance(study, xr.Dataset):
        if "source" not in study.encoding:
            raise InputError("The dataset does not say which folder it came from: give the study's folder.")
        folder, words = folder_and_words(command, Path(study.encoding["source"]).parent, overrides)
        dataset = study
    else:
        folder, words = folder_and_words(command, study, overrides)
        dataset = open_dataset(folder, load=False)
    options = COMMANDS[command].options
    own_keys = list(keys.declarations(options)) if options else []
    own = [setting for setting in words.settings if setting.key in own_keys]
    selecting = [setting for setting in words.settings if setting.key not in own_keys]
    runs = Runs(selected(dataset, selecting, own_keys))
    return Selection(runs, find_store(folder).parent / "report", words, own)
