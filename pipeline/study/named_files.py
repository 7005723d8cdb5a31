"""The data files that the parameters of users' choices name, and the names of their fingerprints in a sweep."""

import hashlib
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import NamedTuple, Self

from drapsweep.pipeline.study.choice import Choice

USER_FILES = "user_files"  # the folder of an archive that has the user's code and data
_FOLDER_DIGITS = 8


class NamedFile(NamedTuple):
    """A data file as one parameter of one choice names it."""

    group: str
    choice: str
    parameter: str
    text: str  # the file's name, as the user wrote it

    @classmethod
    def parse(cls, name: str) -> Self | None:
        """Return the file that has this name in `Sweep.fingerprints`, or None if the name is that of something else."""
        match = re.fullmatch(r"(\w+)=(.+?) with (\w+)=(.*)", name, re.DOTALL)
        return cls(*match.groups()) if match else None

    @property
    def owner(self) -> str:
        return f"{self.group}={self.choice}"

    @property
    def name(self) -> str:
        """The file's name in `Sweep.fingerprints`, such as "algorithm=mine with weights=net.npy"."""
        return f"{self.owner} with {self.parameter}={self.text}"

    @property
    def description(self) -> str:
        return f"file {self.text} of {self.owner}"


def text_values(choice: Choice) -> Iterator[tuple[str, str]]:
    """Yield each parameter whose value is a text, with that text. A list gives each of its texts."""
    for parameter, value in choice.parameters.items():
        for each in value if isinstance(value, list) else [value]:
            if isinstance(each, str):
                yield parameter, each


def possible_files(group: str, choice: Choice) -> list[NamedFile]:
    """Return each text among a choice's values as a file. Those that are files have a fingerprint in the sweep."""
    return [NamedFile(group, choice.name, *each) for each in text_values(choice)]


def archived_name(text: str) -> str:
    """Return the name that a data file has in an archive. A relative name stays, unless it leads out of its folder."""
    path = PurePath(text)
    if not (path.anchor or text.startswith("~") or ".." in path.parts):
        return text
    folder = hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:_FOLDER_DIGITS]
    return f"data/{folder}/{path.name}"


def archived_folders(study: Path) -> list[Path]:
    """Return the folders of code and data in an unzipped archive. Any other study's folder has none."""
    return sorted(study.glob(f"{USER_FILES}*"))
