"""The type that marks a parameter of a user's function as the name of a data file."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    _ConcretePath = Path
else:
    _ConcretePath = type(Path())  # Before Python 3.12, a subclass of Path itself cannot be instantiated.


class DataFile(_ConcretePath):
    """The path of a file that your function reads, which a study sends to its workers and tracks for changes.

    Use it as a parameter's annotation, as in `weights: DataFile`, or as its default, as in
    `weights=DataFile("weights.npy")`. The study sets the parameter to a file's name, and the function gets a
    `pathlib.Path` that it can read on the worker.

    Args:
        parts: the file's name, or the parts of its path.
    """

    def __new__(cls, *parts: str | os.PathLike[str]) -> Self:  # This gives every Python version the same signature.
        return super().__new__(cls, *parts)
