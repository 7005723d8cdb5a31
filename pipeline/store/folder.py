"""A study's folder, and the store in it."""

from pathlib import Path

from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.attributes import read_attributes
from drapsweep.solver.errors import InputError

STORE = "results.zarr"
STUDY_FILE = "study.yaml"
LOGS = "logs"
_LOG_LINES_SHOWN = 8


def ending_of(log: Path) -> str:
    """What there is to say of a job's log."""
    if not log.exists():
        return f"It left no {log}: its node may not share that folder."
    return "\n".join([f"{log} ends:", *log.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]])


def find_store(folder: Path) -> Path:
    """The store of a study's folder; the store's own path does as well."""
    store = folder if folder.name == STORE else folder / STORE
    for path in (store, files.retired(store)):
        if path.is_dir():
            return path
    fix = "check the name"
    if folder.exists():
        fix = "give the folder that `drapsweep run` named as its output"
    raise InputError(f"{folder} holds no study (there is no {STORE} in it): {fix}.")


def existing_store(output: Path) -> Path | None:
    """The store in an output folder, or None if a study may be started there."""
    try:
        if not output.exists():
            return None
        if not output.is_dir():
            raise InputError(f"output={output} is a file: choose a new or empty folder.")
        names = {path.name for path in output.iterdir() if not path.name.startswith(".")}
    except OSError as error:
        raise InputError(f"output={output} cannot be used ({error.strerror}): choose another folder.") from None
    store = output / STORE
    if names & {STORE, files.retired(store).name}:
        store = find_store(output)
        read_attributes(store)
        return store
    if strangers := sorted(names - {files.draft_of(store).name}):
        raise InputError(
            f"output={output} holds {strangers[0]} and no drapsweep study. It was left untouched: "
            "choose a new or empty folder."
        )
    return None
