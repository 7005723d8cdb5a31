"""Read access to the files of a store, which may be in a folder or in a zip file."""

import zipfile
import zlib
from collections import defaultdict
from collections.abc import Hashable
from functools import cached_property
from pathlib import Path, PurePosixPath

from drapsweep.pipeline.study.variables import VARIABLES
from drapsweep.solver.errors import InputError

METADATA = "zarr.json"
GROUP_FILES = (METADATA, ".zgroup")  # xarray may have saved a copy in Zarr's format 2
# this file is written when a store is built, so its inode and time identify that store
MARKER_FILE = f"status/{METADATA}"
REASONS_GROUP = VARIABLES["failure"].group  # a study's own store has this group, but a copy saved by xarray does not

_NOT_FOUND_ERRORS = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class StoreLocation:
    """The folder of a store, whose files are read by key. A key is a file's path relative to that folder."""

    is_zipped = False

    def __init__(self, path: Path, study: Path | None = None) -> None:
        self.path = path
        self.study = study  # the study's folder, if the store lies where `drapsweep run` would find it
        self._absolute = path.absolute()  # a dataset may be read lazily, after the working directory has changed

    def __str__(self) -> str:
        return str(self.path)

    @property
    def home(self) -> Path:
        """The study's folder, or the path of the store or zip itself if it is not in a study's folder."""
        return self.study or self.path

    def _unreadable_error(self, key: str, error: OSError) -> InputError:
        return InputError(f"{self.path / key} cannot be read ({error.strerror}): check its permissions and its disk.")

    def read(self, key: str) -> bytes | None:
        """Return the content of a file, or None if there is no such file."""
        try:
            return (self._absolute / key).read_bytes()
        except _NOT_FOUND_ERRORS:
            return None
        except OSError as error:
            raise self._unreadable_error(key, error) from None

    def list_names(self, folder: str) -> set[str]:
        """Return the names of the entries in one of the store's folders. A missing folder has none."""
        try:
            return {path.name for path in (self._absolute / folder).iterdir()}
        except _NOT_FOUND_ERRORS:
            return set()
        except OSError as error:
            raise self._unreadable_error(folder, error) from None

    def stamp(self) -> Hashable:
        """Return a value that changes when another store replaces this one."""
        return _stamp(self._absolute / MARKER_FILE)


def _stamp(path: Path) -> Hashable:
    """Return a file's inode number and modification time, or None if they cannot be read."""
    try:
        stat = path.stat()
    except OSError:
        return None
    return stat.st_ino, stat.st_mtime_ns


class ZipLocation(StoreLocation):
    """A store inside a zip file, in which it may lie at any depth."""

    is_zipped = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError) as error:
            raise InputError(
                f"{path} is cut short or is not a zip file ({error}): copy or download it again."
            ) from None
        # Some Windows tools write backslashes in the names of a zip's members.
        members = {PurePosixPath(each.filename.replace("\\", "/")): each for each in self._archive.infolist()}
        self._root = self._find_store_root(list(members))
        self._members = {
            str(name.relative_to(self._root)): each
            for name, each in members.items()
            if name.is_relative_to(self._root) and not each.is_dir()
        }

    def _find_store_root(self, names: list[PurePosixPath]) -> PurePosixPath:
        """Return the store's folder within the zip. Raise InputError unless the zip holds exactly one store."""
        groups = {name.parent for name in names if name.name in GROUP_FILES}
        # A store is the parent of a `status` array. If the zip has no such array, take its outermost Zarr groups.
        stores = [each.parent for each in groups if each.name == "status"]
        roots = sorted(stores or [each for each in groups if each.parent not in groups - {each}])
        # A study that was zipped while it was being widened also has a draft or an old copy of its store. Ignore those.
        leftovers = [each for each in roots if each.suffix in (".new", ".old") and each.with_suffix("") in roots]
        roots = [each for each in roots if each not in leftovers]
        if not roots:
            raise InputError(
                f"{self.path} holds no study: zip the folder that `drapsweep run` named "
                "as its output, and follow any link in it."
            )
        if len(roots) > 1:
            raise InputError(f"{self.path} holds several studies, such as {roots[0]} and {roots[1]}: unzip it first.")
        return roots[0]

    def __str__(self) -> str:
        return str(self.path / self._root)

    def __reduce__(self) -> tuple[type["ZipLocation"], tuple[Path]]:
        return ZipLocation, (self._absolute,)

    def read(self, key: str) -> bytes | None:
        if key not in self._members:
            return None
        try:
            return self._archive.read(self._members[key])
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # the caller cannot decode this, and so reports the file as damaged
        except (RuntimeError, OSError) as error:  # the zip needs a password, or uses an unsupported compression
            raise InputError(f"{self.path} cannot be read as it is ({error}): unzip it first.") from None

    @cached_property
    def _folders(self) -> dict[str, set[str]]:
        """The names of the entries in each of the store's folders."""
        folders = defaultdict(set)
        for key in self._members:
            while key:  # a zip need not have entries for its folders
                key, _, name = key.rpartition("/")
                folders[key].add(name)
        return dict(folders)

    def list_names(self, folder: str) -> set[str]:
        return self._folders.get(folder, set())

    def stamp(self) -> Hashable:
        return _stamp(self._absolute)
