"""The result of a refinement."""

from dataclasses import dataclass

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.likelihood.bench.findings import Findings


@dataclass(frozen=True, eq=False)
class Refined:
    """Images and backgrounds are in the data's unit."""

    field: ComplexArray  # N × N
    zernike: RealArray  # 37 coefficients in radians RMS
    zernike_error: RealArray  # their standard errors
    misfit: float  # about N(0, 1) if only noise is left; above MISFIT_LIMIT, a local minimum or a wrong model
    terms: int  # Zernike terms of the phase
    detail: float  # and how many more values the images decided, in effect, if it has one for each pixel
    model_images: RealArray
    background: RealArray  # of each plane
    likelihood: str  # "gaussian" or "poisson"
    transforms: int  # applications of M or M* that it took
    fitted: Mask  # the pixels that counted
    findings: Findings | None  # of a problem's bench
