"""A study's folder, and the store in it."""

import os
import zipfile
from pathlib import Path

from drapsweep.pipeline.config.parse.arguments import STUDY_FILE
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.store import files
from drapsweep.pipeline.store.formats import read_root
from drapsweep.pipeline.store.location import GROUP_FILES, MARK, REASONS, Location, Zipped
from drapsweep.solver.errors import InputError

STORE = "results.zarr"
LOGS = "logs"
_LOG_LINES_SHOWN = 8
_NETCDF_BEGINNINGS = (b"CDF", b"\x89HDF")


def ending_of(log: Path) -> str:
    """What there is to say of a job's log."""
    if not log.exists():
        return f"It left no {log}: its node may not share that folder."
    return "\n".join([f"{log} ends:", *log.read_text(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]])


def _check_link(path: Path) -> None:
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a link to {path.readlink()}, which is not there. It was left untouched: mount that disk, or "
            "point the link at where the store is now."
        )


def _is_store(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in (*GROUP_FILES, MARK))  # noqa: PTH113  which never raises


def _usual_store(folder: Path) -> Location | None:
    """Twice, since a driver that cannot swap in one step may finish between two looks."""
    store = folder / STORE
    for path in (store, files.retired(store), store):
        if path.is_dir():
            return Location(path, folder)
    _check_link(store)
    return None


def _renamed_stores(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path != files.draft_of(folder / STORE) and _is_store(path))


def is_zip(path: Path) -> bool:
    return path.is_file() and (path.suffix.lower() == ".zip" or zipfile.is_zipfile(path))


def _found(path: Path) -> Location:
    if is_zip(path):
        return Zipped(path)
    if store := _usual_store(path):
        return store
    if path.name == STORE and (store := _usual_store(path.parent)):
        return store
    _check_link(path)
    if is_netcdf(path):
        raise InputError(f"{path} is a netCDF file, which only `report`, `inspect` and `status` read: give its study.")
    if _is_store(path):
        return Location(path)
    renamed = _renamed_stores(path) if path.is_dir() else []
    if len(renamed) == 1 and (path / STUDY_FILE).exists():
        return Location(renamed[0])
    fix = "check the name"
    if renamed:
        fix = f"name a store in it, such as {shell_path(renamed[0])}"
    elif path.exists():
        fix = "give the folder that `drapsweep run` named as its output"
    raise InputError(f"{path} holds no study (there is no {STORE} in it): {fix}.")


def find_store(path: Path) -> Location:
    """From a study's folder, the store's own path under any name, or a zip of either."""
    try:
        return _found(path)
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): check its permissions and its disk.") from None


def is_netcdf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4).startswith(_NETCDF_BEGINNINGS) or path.suffix == ".nc"
    except OSError:
        return False


def _is_a_copy(store: Location) -> bool:
    """What xarray saves of a dataset has its attributes too, but another shape."""
    root = next(filter(None, map(store.read, GROUP_FILES)), None)
    return root is not None and f'"{REASONS}/failure"'.encode() not in root and not store.names(REASONS)


def is_study(path: Path) -> bool:
    """Whether it leads to a store that `run` has written."""
    try:
        return not _is_a_copy(find_store(path))
    except InputError:
        return False


def is_saved(path: Path) -> bool:
    """Whether it leads to a dataset that xarray has saved."""
    return is_netcdf(path) or _is_a_copy(find_store(path))


def _not_for_runs(output: Path, store: Path) -> InputError:
    fix = f"put it in a folder of its own as {STORE}, and give that folder as output="
    if store.name == STORE:
        fix = f"give output={shell_path(store.parent)}"
    what = "is a store" if store == output else f"holds the store {store.name}"
    return InputError(f"output={output} {what}, but runs go into a folder's {STORE}. It was left untouched: {fix}.")


def existing_store(output: Path) -> Location | None:
    """The store in an output folder, or None if a study may be started there."""
    try:
        _check_link(output)
        if not output.exists():
            return None
        if is_zip(output):
            raise InputError(f"output={output} is a zip file, which can only be read: unzip it, and give the folder.")
        if not output.is_dir():
            raise InputError(f"output={output} is a file: choose a new or empty folder.")
        names = {path.name for path in output.iterdir() if not path.name.startswith(".")}
        store = _usual_store(output)
    except OSError as error:
        raise InputError(f"output={output} cannot be used ({error.strerror}): choose another folder.") from None
    if store:
        read_root(store)
        return store
    for path in (output, *_renamed_stores(output)):
        if _is_store(path) and not _is_a_copy(Location(path)):
            raise _not_for_runs(output, path)
    if strangers := sorted(names - {files.draft_of(output / STORE).name}):
        raise InputError(
            f"output={output} holds {strangers[0]} and no drapsweep study. It was left untouched: "
            "choose a new or empty folder."
        )
    return None
