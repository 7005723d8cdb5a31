"""One stack of images that is to be solved, with the derived arrays that all algorithms share.

In the formulas, r is the stack of intensities, x is a pupil field, and M is the propagator from the pupil to the image
planes. A solve first runs a projection algorithm, and may then refine its estimate by maximum likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray, aligned_copy
from drapsweep.solver.model.bench import Bench
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.sampling import upsample_images
from drapsweep.solver.model.transforms import Transform, reorder_pixels
from drapsweep.solver.options import Refinement

_FLOAT32_SCALES = (1e-9, 1e9)  # the range of `Problem.scale` in which unscaled fields are safe in float32


@dataclass(frozen=True, eq=False)
class Problem:
    """The images as the camera took them, the instrument that took them, and what is known about their pixels.

    The projections use r = `images` − `dark_level` on the solver's N × N grid, and count negative values as 0. They
    scale r to a mean of 1, which keeps any unit of intensity within float32's range.

    The refinement uses the images as they are, and the fields from `valid` on.
    """

    instrument: Instrument
    images: RealArray  # planes × y × x, on the camera's pixels
    dark_level: float = 0.0
    valid: Mask | None = None  # the pixels that the refinement uses; None means all pixels
    # A number is a known background. "each" fits one background for each plane, and "shared" fits one for all planes.
    background: float | Literal["each", "shared"] = "each"
    lit_only: bool = False  # whether the refinement leaves out the pixels that are far from the light
    bench: Bench | None = None  # set if the refinement is to fit the instrument too
    # This returns the noise's own likelihood, if it has one. It is called only when a fit needs that.
    noise_likelihood: Callable[[], str | Callable[..., Any] | None] = lambda: None
    _reordered_moduli: dict[Transform, RealArray] = field(default_factory=dict, init=False)

    @cached_property
    def with_bench(self) -> "Problem":
        """The problem as `drapsweep retrieve` poses it: with the instrument to be fitted, from the lit pixels alone."""
        if self.bench:
            return self
        background = "shared" if self.background == "each" else self.background
        return replace(self, bench=Bench.from_instrument(self.instrument), lit_only=True, background=background)

    def to_refine(self, refinement: Refinement) -> "Problem":
        """Return the problem that a refinement with these settings solves."""
        return self.with_bench if refinement.instrument else self

    @cached_property
    def signal(self) -> RealArray:
        """The intensities r, which are the images minus the dark level, on the N × N grid."""
        signal = self.images
        if self.dark_level:
            signal = signal - self.dark_level
        if self.instrument.upsampling == 1:
            return signal
        return upsample_images(signal, self.instrument.upsampling)

    @cached_property
    def scale(self) -> float:
        """The square root of the mean intensity. The projections hold their fields in units of this value."""
        mean = float(np.maximum(self.signal, 0).mean())
        if not 0 < mean < math.inf:
            raise ValueError("the images hold no light")
        return math.sqrt(mean)

    @property
    def fits_float32(self) -> bool:
        lowest, highest = _FLOAT32_SCALES
        return lowest < self.scale < highest

    @cached_property
    def modulus(self) -> RealArray:
        """The measured modulus √r, in units of `scale`."""
        return np.asarray(np.sqrt(np.maximum(self.signal, 0)) / self.scale)

    @cached_property
    def amplitude(self) -> RealArray:
        """The pupil's amplitude in units of `scale`, normalised to have the same energy as the data."""
        pupil = self.instrument.pupil
        return np.asarray(pupil * (math.sqrt(self.signal.size) / np.linalg.norm(pupil)))

    @cached_property
    def float32_amplitude(self) -> RealArray:
        """The `amplitude` in the precision of the fused back end."""
        return self.amplitude.astype(np.float32)

    def reordered_modulus(self, transform: Transform) -> RealArray:
        """Return `modulus` as float32 in the transform's pixel order. The result is cached for each transform."""
        if transform not in self._reordered_moduli:
            self._reordered_moduli[transform] = aligned_copy(reorder_pixels(self.modulus, transform))
        return self._reordered_moduli[transform]

    def quick_residual(self, x: ComplexArray) -> float:
        """Return the same quantity as `residual`, but computed in float32 for a field x in units of `scale`.

        The field may be given on the pupil's window or on the whole grid.
        """
        instrument = self.instrument
        is_whole = x.shape == instrument.pupil.shape
        if is_whole and not instrument.is_within_window(x):
            transform = instrument.full_grid_transform
        else:
            transform = instrument.windowed_transform
            if is_whole:
                x = x[instrument.optics.window]
        return math.sqrt(transform.squared_residual(x, self.reordered_modulus(transform)) / self.signal.size)

    def flat_start(self) -> ComplexArray:
        """Return a field x that is constant over the aperture, with ‖x‖² equal to the sum of the data."""
        aperture = self.instrument.aperture
        return np.asarray(aperture * complex(self.scale * math.sqrt(self.signal.size / aperture.sum())))

    def residual(self, x: ComplexArray) -> float:
        """Return the relative residual ‖|Mx| − √r‖ / ‖√r‖ of any N × N field x, computed in float64."""
        difference = np.abs(self.instrument.reference_propagator.forward(x / self.scale)) - self.modulus
        return float(np.linalg.norm(difference) / math.sqrt(difference.size))
