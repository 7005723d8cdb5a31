"""The description of a measured stack's instrument, whose numbers are known only approximately."""

from collections.abc import Callable
from dataclasses import dataclass

from drapsweep.solver.model.diversity import Defocus, Stage


def _ignore_progress(share: float, stage: str) -> None:
    pass


@dataclass(frozen=True)
class Bench:
    """What a refinement needs in order to fit the instrument as well as the wavefront.

    The refinement is the maximum-likelihood fit that ends a solve. The bench is the true focus, NA, shifts and blur of
    a real instrument. The refinement looks for them near the values that the `Instrument` states.
    """

    planes: Defocus | Stage  # the plane positions from which the instrument's diversity was computed
    # Whether position 0 is only a guess at the focus. If so, the fit puts the focus where the defocus term vanishes.
    finds_focus: bool
    known_imaging_keys: frozenset[str] = frozenset()  # the fields of `Imaging` that the fit need not find
    # This is called with the fraction of the work that is done, and with the name of the next stage.
    progress: Callable[[float, str], None] = _ignore_progress
