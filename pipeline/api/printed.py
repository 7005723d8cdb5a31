"""What the results of the commands' functions have in common."""

from dataclasses import dataclass

from drapsweep.pipeline.encoding import printable


@dataclass(frozen=True, repr=False, eq=False)
class Printed:
    """Printed, or left at the end of a notebook's cell, it shows what the command prints."""

    text: str

    def __repr__(self) -> str:
        return printable(self.text)
