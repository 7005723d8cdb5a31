"""Phase retrieval by projections: arrays in, arrays out. Only the names listed here are public."""

from drapsweep.solver.algorithms import Coefficients, Interval
from drapsweep.solver.api import Estimate, retrieve, spectral_gap
from drapsweep.solver.errors import InputError
from drapsweep.solver.method import Refinement
from drapsweep.solver.optics import Optics

__all__ = ["Coefficients", "Estimate", "InputError", "Interval", "Optics", "Refinement", "retrieve", "spectral_gap"]
