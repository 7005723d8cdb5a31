"""The description of an instrument whose numbers are known only approximately, and so are fitted too."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drapsweep.solver.errors import InputError
from drapsweep.solver.model.diversity import Defocus, Stage
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.instrument import Instrument

_MAX_DEPARTURE = 1e-3  # the most that a diversity phase may differ from a pure defocus, in radians RMS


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

    @classmethod
    def from_instrument(cls, instrument: Instrument) -> "Bench":
        """Return the bench whose planes give an instrument's diversity phases, and whose focus is known.

        The imaging effects that the instrument has count as known. Raise InputError unless the phases are those of two
        or more planes of defocus.
        """
        rho = instrument.optics.polar()[0][instrument.aperture]
        phases = instrument.diversity[:, instrument.aperture].T
        fits = []
        for kind in (Defocus, Stage):
            shapes = np.column_stack([kind.phase(1.0, rho, instrument.optics), np.ones_like(rho)])
            coefficients = np.linalg.lstsq(shapes, phases)[0]
            fits.append((float((phases - shapes @ coefficients).std(axis=0).max()), kind, coefficients[0]))
        departure, kind, positions = min(fits, key=lambda fit: fit[0])
        if departure > _MAX_DEPARTURE or not np.ptp(positions) or instrument.optics.fills_grid:
            raise InputError(
                "refinement.instrument=true needs two or more planes that differ only in their focus, and a pupil that "
                "does not fill the grid. Choose a diversity such as diversity=three or diversity=stage, or leave "
                "refinement.instrument out."
            )
        known = [name for name, value in vars(instrument.imaging).items() if value != getattr(Imaging, name)]
        return cls(kind(tuple(positions.tolist())), finds_focus=False, known_imaging_keys=frozenset(known))
