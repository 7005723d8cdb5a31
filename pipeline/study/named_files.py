"""The data files that the parameters of users' choices name, and the names of their fingerprints in a sweep."""

import re
from collections.abc import Iterator
from typing import NamedTuple, Self

from drapsweep.pipeline.study.choice import Choice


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
