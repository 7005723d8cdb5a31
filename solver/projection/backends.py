"""Which back end a method runs on. The loop acts on the answer, and a study's plan prices it."""

import enum

from drapsweep.solver.options import Options
from drapsweep.solver.projection.scheme import Kind


class Backend(enum.Enum):
    FUSED = enum.auto()  # one float32 pass a step, without y as an array
    EXPLICIT = enum.auto()  # y as a float32 array
    REFERENCE = enum.auto()  # y as a float64 array, with NumPy's transforms
    OWN = enum.auto()  # a whole solver, which brings its own


def backend_of(kind: Kind, options: Options) -> Backend:
    if kind == "solver":
        return Backend.OWN
    if options.backend == "numpy":
        return Backend.REFERENCE
    if kind == "step" or options.constraint == "lifted" or options.epsilon:
        return Backend.EXPLICIT
    return Backend.FUSED
