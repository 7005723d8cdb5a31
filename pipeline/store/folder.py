"""Functions that find the store in a study's folder, and tell it from the other things that a path may lead to."""

import os
import zipfile
from pathlib import Path

from drapsweep.pipeline.config.parse.arguments import STUDY_FILE
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.formats import read_root
from drapsweep.pipeline.store.location import GROUP_FILES, MARKER_FILE, REASONS_GROUP, StoreLocation, ZipLocation
from drapsweep.solver.errors import InputError

STORE = "results.zarr"
LOGS = "logs"
_LOG_LINES_SHOWN = 8
_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")


def format_log_tail(log: Path) -> str:
    """Return the last lines of a job's log for a message, or a sentence that says that there is no log."""
    if not log.exists():
        return f"There is no log at {log}: the job's node may not share that folder."
    return "\n".join([f"{log} ends:", *log.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]])


def _check_link(path: Path) -> None:
    """Raise InputError if the path is a broken symbolic link."""
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a link to {path.readlink()}, which is not there. It was left untouched: mount that disk, or "
            "point the link at where the store is now."
        )


def _is_store(path: Path) -> bool:
    # Unlike `Path.is_file`, `os.path.isfile` never raises.
    return any(os.path.isfile(path / name) for name in (*GROUP_FILES, MARKER_FILE))  # noqa: PTH113


def _default_store(folder: Path) -> StoreLocation | None:
    """Return the folder's results.zarr, or None if it has none.

    A writer that cannot swap folders atomically moves the store aside for a moment while it replaces it. So this tries
    the usual path, then `files.retired_path`, and then the usual path again, in case the writer has finished in
    between.
    """
    store = folder / STORE
    for path in (store, files.retired_path(store), store):
        if path.is_dir():
            return StoreLocation(path, folder)
    _check_link(store)
    return None


def _renamed_stores(folder: Path) -> list[Path]:
    """Return the Zarr stores in a folder, whatever their names, except for an unfinished draft."""
    return sorted(path for path in folder.iterdir() if path != files.draft_path(folder / STORE) and _is_store(path))


def is_zip(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path))


def _locate_store(path: Path) -> StoreLocation:
    if is_zip(path):
        return ZipLocation(path)
    if store := _default_store(path):
        return store
    # The path may be a study's results.zarr itself. Its parent is then the study's folder.
    if path.name == STORE and (store := _default_store(path.parent)):
        return store
    _check_link(path)
    if is_netcdf(path):
        raise InputError(
            f"{path} is a netCDF file, which only `report`, `inspect` and `status` can read: give the folder of the "
            "study that it was saved from."
        )
    if _is_store(path):
        return StoreLocation(path)
    renamed = _renamed_stores(path) if path.is_dir() else []
    if len(renamed) == 1 and (path / STUDY_FILE).exists():  # a study's folder, whose store has been renamed
        return StoreLocation(renamed[0])
    fix = "check the name"
    if renamed:
        fix = f"name a store in it, such as {shell_path(renamed[0])}"
    elif path.exists():
        fix = "give the folder that `drapsweep run` named as its output"
    raise InputError(f"{path} holds no study (there is no {STORE} in it): {fix}.")


def find_store(path: Path) -> StoreLocation:
    """Return the store that a path leads to, or raise InputError if there is none.

    The path may be a study's folder, the store itself under any name, or a zip of either.
    """
    try:
        return _locate_store(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check its permissions and its disk.") from None


def is_netcdf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4).startswith(_NETCDF_SIGNATURES) or path.suffix == ".nc"
    except OSError:
        return False


def _is_a_copy(store: StoreLocation) -> bool:
    """Return whether the store is a dataset that xarray has saved, and not a study's own store.

    Such a copy has the same attributes, but lacks the group `reasons`. The group is looked for both in the root's
    consolidated metadata and among the files.
    """
    root = next(filter(None, map(store.read, GROUP_FILES)), None)
    return (
        root is not None and f'"{REASONS_GROUP}/failure"'.encode() not in root and not store.list_names(REASONS_GROUP)
    )


def is_study(path: Path) -> bool:
    """Return whether the path leads to a store that `drapsweep run` has written."""
    try:
        return not _is_a_copy(find_store(path))
    except InputError:
        return False


def is_saved(path: Path) -> bool:
    """Return whether the path leads to a dataset that xarray has saved, as netCDF or as Zarr."""
    return is_netcdf(path) or _is_a_copy(find_store(path))


def _misplaced_store_error(output: Path, store: Path) -> InputError:
    """Return the error for an output= that is a store itself, or that holds a store under another name."""
    fix = f"put it in a folder of its own as {STORE}, and give that folder as output="
    if store.name == STORE:
        fix = f"give output={shell_path(store.parent)}"
    what = "is a store" if store == output else f"holds the store {store.name}"
    return InputError(
        f"output={output} {what}, but runs are written only to the {STORE} inside an output folder. "
        f"It was left untouched: {fix}."
    )


def existing_store(output: Path) -> StoreLocation | None:
    """Return the store in an output folder, or None if a new study may be started there.

    Raise InputError if the path holds anything else, or a store that this release cannot read.
    """
    try:
        _check_link(output)
        if not output.exists():
            return None
        if is_zip(output):
            raise InputError(f"output={output} is a zip file, which can only be read: unzip it, and give the folder.")
        if not output.is_dir():
            raise InputError(f"output={output} is a file: choose a new or empty folder.")
        names = {path.name for path in output.iterdir() if not path.name.startswith(".")}
        store = _default_store(output)
    except OSError as error:
        raise InputError(f"output={output} cannot be used ({error.strerror}): choose another folder.") from None
    if store:
        read_root(store)  # raises InputError if this release cannot read the store
        return store
    for path in (output, *_renamed_stores(output)):
        if _is_store(path) and not _is_a_copy(StoreLocation(path)):
            raise _misplaced_store_error(output, path)
    if other_files := sorted(names - {files.draft_path(output / STORE).name}):
        raise InputError(
            f"output={output} holds {other_files[0]} and no drapsweep study. It was left untouched: "
            "choose a new or empty folder."
        )
    return None
