"""The base class of the results that the commands' functions return."""

from dataclasses import dataclass

from drapsweep.pipeline.encoding import to_printable


@dataclass(frozen=True, repr=False, eq=False)
class CommandResult:
    """A result that shows the command's output when it is printed, or is the last value in a notebook's cell."""

    text: str

    def __repr__(self) -> str:
        return to_printable(self.text)
