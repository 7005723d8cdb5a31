"""The differences between the true instrument, which makes the images, and the one that the solver is given."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Annotated

import numpy as np

from drapsweep.solver.arrays import RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import Key, check_keys
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import AmplitudeMap, solver_grid
from drapsweep.solver.model.rotation import rotate_pupil
from drapsweep.solver.protocols import Pupil

_SPLINE_MARGIN = 12  # pixels, over which the effect of an array's edge on a cubic spline dies away


def _sample_shifted(phases: RealArray, dy: float, dx: float) -> RealArray:
    """Return each plane's phase at the pixels (y + dy, x + dx), by a cubic spline, which is exact for defocus."""
    from scipy import ndimage  # slow to import

    margin = _SPLINE_MARGIN + math.ceil(max(abs(dy), abs(dx)))
    # An odd reflection continues the slope across the grid's edge.
    padded = [np.pad(phase, margin, "reflect", reflect_type="odd") for phase in phases]
    return np.array(
        [ndimage.shift(each, (-dy, -dx), mode="nearest")[margin:-margin, margin:-margin] for each in padded]
    )


@dataclass(frozen=True)
class ModelError:
    """The differences between the true instrument and the stated instrument.

    A stated diversity phase φ_d is really `defocus_scale` · φ_d + π · `defocus_offset` · (2ρ² − 1), where ρ is 1 at the
    pupil's edge. The true NA is `na_scale` times the stated NA. The true optical axis lies `shift_x` and `shift_y`
    pixels from the centre pixel of the images. With m planes, plane d is shifted along x by a further
    `drift` · (d − (m − 1) / 2) pixels.

    The true pupil's centre lies `pupil_shift_x` and `pupil_shift_y` pupil radii from the centre of the diversity
    phases, and the wavefront moves with the pupil. So a defocused image moves sideways in proportion to its defocus.
    The true aperture is turned by `pupil_rotation`, from +x towards +y, while the wavefront stays.

    `jitter` blurs the images as `imaging.blur` does. Each pixel's response to light is 1 + `flat_field` · N(0, 1).
    That is the same in all the planes of a stack and is drawn anew in each trial.
    """

    defocus_scale: Annotated[float, Key("The ratio of the true diversity phases to the stated ones.")] = 1.0
    defocus_offset: Annotated[
        float, Key("A defocus z that is added to every plane of the true instrument.", unit="waves PV")
    ] = 0.0
    na_scale: Annotated[float, Key("The ratio of the true NA to the stated NA.", above=0)] = 1.0
    shift_x: Annotated[float, Key("The shift of the true optical axis along x, in pixels.")] = 0.0
    shift_y: Annotated[float, Key("The shift of the true optical axis along y, in pixels.")] = 0.0
    drift: Annotated[float, Key("The drift of the image along x from each plane to the next, in pixels.")] = 0.0
    pupil_shift_x: Annotated[
        float, Key("The shift of the true pupil from the diversity's centre along x, in pupil radii.", least=-1, most=1)
    ] = 0.0
    pupil_shift_y: Annotated[
        float, Key("The shift of the true pupil from the diversity's centre along y, in pupil radii.", least=-1, most=1)
    ] = 0.0
    pupil_rotation: Annotated[
        float, Key("The angle by which the true aperture is turned from the stated one.", unit="deg")
    ] = 0.0
    jitter: Annotated[
        float, Key("The σ along each axis of a Gaussian blur that the solver is not told of.", unit="um", least=0)
    ] = 0.0
    flat_field: Annotated[
        float, Key("The RMS error of the pixels' responses to light, as a fraction of the mean.", least=0, most=0.3)
    ] = 0.0

    def __post_init__(self) -> None:
        check_keys(self, "model_error.")

    def true_optics(self, stated: Optics) -> Optics:
        try:
            return dataclasses.replace(stated, na=stated.na * self.na_scale)
        except InputError as error:
            raise InputError(f"With model_error.na_scale={self.na_scale:g}, {error}") from None

    def true_pupil(self, stated: Pupil, optics: Optics) -> Pupil:
        """Return the true pupil. Raise InputError if the stated one fills the grid, and would have to change."""
        for name in ("na_scale", "pupil_rotation"):
            if getattr(self, name) != getattr(ModelError, name) and solver_grid(optics, stated).fills_grid:
                raise InputError(
                    f"model_error.{name}={getattr(self, name):g} cannot change a pupil that fills the grid: leave that "
                    "key out, or choose another pupil."
                )
        # A mask that fits the stated NA may not fit a smaller true NA. It is then cut, and not refused.
        pupil = stated.within_disc if isinstance(stated, AmplitudeMap) else stated
        return rotate_pupil(pupil, self.pupil_rotation)

    def true_imaging(self, stated: Imaging) -> Imaging:
        """Return the stated imaging effects with the jitter added to their blur."""
        return dataclasses.replace(stated, blur=math.hypot(stated.blur, self.jitter)) if self.jitter else stated

    def true_phases(self, scaled: RealArray, optics: Optics, upsampling: int) -> RealArray:
        """Return the true diversity phases, given the stated ones multiplied by `defocus_scale`."""
        if self.pupil_shift_y or self.pupil_shift_x:
            scaled = _sample_shifted(scaled, self.pupil_shift_y * optics.radius, self.pupil_shift_x * optics.radius)
        y, x = optics.cartesian()
        drifts = self.drift * (np.arange(len(scaled)) - (len(scaled) - 1) / 2)
        shifts_x = self.shift_x + drifts[:, None, None]
        # A tilt in the pupil shifts the image.
        tilt = 2 * np.pi * optics.radius / (optics.size // upsampling) * (shifts_x * x + self.shift_y * y)
        offset = np.pi * self.defocus_offset * (2 * ((x + self.pupil_shift_x) ** 2 + (y + self.pupil_shift_y) ** 2) - 1)
        return np.asarray(scaled + offset + tilt)

    def apply_flat_field(self, images: RealArray, rng: np.random.Generator) -> RealArray:
        """Return the images as pixels of unequal response record them. No response is negative."""
        return np.asarray(images * np.maximum(1 + self.flat_field * rng.standard_normal(images.shape[1:]), 0))
