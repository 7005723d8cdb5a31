"""What is known of a bench, as opposed to a simulation: nothing exactly."""

from collections.abc import Callable
from dataclasses import dataclass

from drapsweep.solver.model.diversity import Defocus, Stage


def _silent(share: float, stage: str) -> None:
    pass


@dataclass(frozen=True)
class Bench:
    """With it, a refinement fits the instrument too, near what the `Instrument` states."""

    planes: Defocus | Stage  # that gave the instrument's diversity
    finds_focus: bool  # whether the planes' 0 is only a guess, and belongs where Fringe 4 vanishes
    given: frozenset[str] = frozenset()  # the fields of `Imaging` that are known; the images decide the others
    progress: Callable[[float, str], None] = _silent  # told the share of the work that is done, and what comes next
