"""Phase retrieval by projections: arrays in, arrays out. Only the names listed here are public."""

from drapsweep.solver.api import Estimate, retrieve, spectral_gap
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.moved import keep_old_names
from drapsweep.solver.options import Refinement
from drapsweep.solver.projection.algorithms import Coefficients
from drapsweep.solver.projection.scheme import Interval
from drapsweep.solver.simulation.noise import PixelNoise

__all__ = [
    "Coefficients",
    "Estimate",
    "Imaging",
    "InputError",
    "Interval",
    "Optics",
    "PixelNoise",
    "Refinement",
    "retrieve",
    "spectral_gap",
]

keep_old_names()
