"""Where a store lies, and its files: in a folder, or in a zip."""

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
MARK = f"status/{METADATA}"  # it is written once, when a store is built
REASONS = VARIABLES["failure"].group  # which only a study's own store has, and no copy that xarray saves

_ABSENT = (FileNotFoundError, NotADirectoryError, IsADirectoryError)


class Location:
    """A store's own folder. A key is a file's path within it."""

    is_zipped = False

    def __init__(self, path: Path, study: Path | None = None) -> None:
        self.path = path
        self.study = study  # the folder in which `run` finds it, if there is one
        self._absolute = path.absolute()  # a dataset may be read after its program has changed folders

    def __str__(self) -> str:
        return str(self.path)

    @property
    def home(self) -> Path:
        """The study's folder; or the store or the zip itself, where it is on its own."""
        return self.study or self.path

    def _unreadable(self, key: str, error: OSError) -> InputError:
        return InputError(f"{self.path / key} cannot be read ({error.strerror}): check its permissions and its disk.")

    def read(self, key: str) -> bytes | None:
        try:
            return (self._absolute / key).read_bytes()
        except _ABSENT:
            return None
        except OSError as error:
            raise self._unreadable(key, error) from None

    def names(self, folder: str) -> set[str]:
        try:
            return {path.name for path in (self._absolute / folder).iterdir()}
        except _ABSENT:
            return set()
        except OSError as error:
            raise self._unreadable(folder, error) from None

    def stamp(self) -> Hashable:
        """It changes when another store takes this one's place."""
        return _stamp(self._absolute / MARK)


def _stamp(path: Path) -> Hashable:
    try:
        found = path.stat()
    except OSError:
        return None
    return found.st_ino, found.st_mtime_ns


class Zipped(Location):
    """The store in a zip file, at any depth."""

    is_zipped = True

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        try:
            self._archive = zipfile.ZipFile(path)
        except (zipfile.BadZipFile, OSError) as error:
            raise InputError(f"{path} is cut short or is no zip file ({error}): copy or download it again.") from None
        # Some of Windows' tools write backslashes.
        members = {PurePosixPath(each.filename.replace("\\", "/")): each for each in self._archive.infolist()}
        self._root = self._only_store(list(members))
        self._members = {
            str(name.relative_to(self._root)): each
            for name, each in members.items()
            if name.is_relative_to(self._root) and not each.is_dir()
        }

    def _only_store(self, names: list[PurePosixPath]) -> PurePosixPath:
        groups = {name.parent for name in names if name.name in GROUP_FILES}
        studies = [each.parent for each in groups if each.name == "status"]
        roots = sorted(studies or [each for each in groups if each.parent not in groups - {each}])
        # Those of a study that was zipped while it was being widened.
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

    def __reduce__(self) -> tuple[type["Zipped"], tuple[Path]]:
        return Zipped, (self._absolute,)

    def read(self, key: str) -> bytes | None:
        if key not in self._members:
            return None
        try:
            return self._archive.read(self._members[key])
        except (zipfile.BadZipFile, zlib.error, EOFError):
            return b""  # which its reader names as damaged
        except (RuntimeError, OSError) as error:  # a password, or a rare kind of compression
            raise InputError(f"{self.path} cannot be read as it is ({error}): unzip it first.") from None

    @cached_property
    def _folders(self) -> dict[str, set[str]]:
        folders = defaultdict(set)
        for key in self._members:
            while key:  # a zip need not have entries for its folders
                key, _, name = key.rpartition("/")
                folders[key].add(name)
        return dict(folders)

    def names(self, folder: str) -> set[str]:
        return self._folders.get(folder, set())

    def stamp(self) -> Hashable:
        return _stamp(self._absolute)
