"""What a solver is told about the system that took the images."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from drapsweep.solver.arrays import ComplexArray, Mask, RealArray
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.propagator import Propagator, PrunedPropagator
from drapsweep.solver.model.pupils import checked_amplitude
from drapsweep.solver.model.sampling import phase_steps
from drapsweep.solver.model.transforms import Transform, fastest_propagator, fastest_transform

if TYPE_CHECKING:
    from drapsweep.solver.model.camera import Camera

_FEWEST_FACETS = 2
_MOST_FACETS = 8


@dataclass(frozen=True, eq=False)
class Instrument:
    """Optics, pupil amplitude (N × N, 0 outside the aperture) and diversity phases (planes × N × N, radians).

    It keeps the tables and work space that solves on it share, so one instrument serves one thread.
    """

    optics: Optics
    pupil: RealArray
    diversity: RealArray
    imaging: Imaging = Imaging()
    fineness: int = 1  # pixels of the N × N grid across one of the camera's

    @classmethod
    def of(
        cls,
        optics: Optics,
        pupil: Callable[[Optics], RealArray],
        diversity: Callable[[Optics], RealArray],
        imaging: Imaging = Imaging(),
        fineness: int | None = None,
    ) -> Self:
        """From the camera's own optics, on a grid that is fine enough for them."""
        fineness = fineness or optics.fineness
        grid = optics.finer(fineness)
        return cls(grid, checked_amplitude(pupil(grid), grid), np.asarray(diversity(grid)), imaging, fineness)

    @property
    def is_ideal(self) -> bool:
        """Whether its images are |Mx|²."""
        return self.imaging == Imaging() and self.fineness == 1

    @cached_property
    def camera_optics(self) -> Optics:
        """`optics`, with the camera's own pixels."""
        optics = self.optics
        return replace(optics, pixel_size=optics.pixel_size * self.fineness, size=optics.size // self.fineness)

    @cached_property
    def blur_radii(self) -> RealArray:
        """How far each plane's geometric image reaches from the axis, in the camera's pixels."""
        window = self.optics.window
        steps = [phase_steps(phase[window], self.aperture[window]).max(initial=0) for phase in self.diversity]
        return np.asarray(np.array(steps) * self.camera_optics.size / (2 * np.pi))

    @cached_property
    def camera(self) -> "Camera":
        """What it records, unless it `is_ideal`. The pupil is cut so finely that no light wraps around the frame."""
        side = self.camera_optics.size
        parts = math.ceil(self.blur_radii.max() / side + 1)
        return self.camera_with(int(np.clip(parts, _FEWEST_FACETS, _MOST_FACETS)))

    def camera_with(self, parts: int) -> "Camera":
        """With each pixel of the pupil in that many parts a side."""
        from drapsweep.solver.model.camera import Camera, Sampling  # SciPy is slow to import
        from drapsweep.solver.model.facets import Facets

        optics = self.camera_optics
        window = self.optics.window
        facets = Facets(self.aperture[window], optics.radius, parts)
        lit_radius = min(float(self.blur_radii.max()), optics.size)
        frame = range(-(optics.size // 2), (optics.size + 1) // 2)
        return Camera(
            optics,
            self.imaging,
            Sampling.of(optics, self.imaging, lit_radius),
            facets,
            amplitude=facets.flat(self.pupil[self.aperture]),
            diversity=np.array([facets.of_phase(phase[window]) for phase in self.diversity]),
            frame=frame,
            boxes=[frame] * len(self.diversity),
        )

    @cached_property
    def aperture(self) -> Mask:
        return np.asarray(self.pupil > 0)

    @cached_property
    def reference(self) -> Propagator:
        """M as the paper writes it, in float64."""
        return Propagator(self.diversity)

    @cached_property
    def pruned(self) -> PrunedPropagator:
        """M for fields that vanish outside the pupil's window, in float64."""
        return PrunedPropagator(self.diversity, self.optics.window, np.complex128)

    @cached_property
    def windowed_transform(self) -> Transform:
        """M for fields on the pupil's window, in float32, as fast as this size allows."""
        return fastest_transform(self.diversity, self.optics.window)

    @cached_property
    def confined_transform(self) -> Transform:
        """`windowed_transform`, confined to the aperture."""
        return self.windowed_transform.confined(self.aperture[self.optics.window])

    @cached_property
    def whole_transform(self) -> Transform:
        """`windowed_transform` for fields on the whole grid."""
        return fastest_transform(self.diversity, self.optics.whole)

    @cached_property
    def windowed_propagator(self) -> PrunedPropagator:
        """`windowed_transform`, with centred stacks."""
        return fastest_propagator(self.diversity, self.optics.window, self.windowed_transform)

    @cached_property
    def whole_propagator(self) -> PrunedPropagator:
        """`whole_transform`, with centred stacks."""
        return fastest_propagator(self.diversity, self.optics.whole, self.whole_transform)

    def is_within_window(self, x: ComplexArray) -> bool:
        """Whether an N × N field vanishes outside the pupil's window."""
        rows, columns = self.optics.window
        borders = x[: rows.start], x[rows.stop :], x[rows, : columns.start], x[rows, columns.stop :]
        return not any(border.any() for border in borders)
