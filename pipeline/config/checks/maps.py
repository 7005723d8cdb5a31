"""What may be wrong with a study's wavefront maps, although they can be used."""

from collections.abc import Iterator

import numpy as np

from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.maps import is_padded_to_its_edges, unit_of, values_of
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.simulation.wavefronts import PhaseMap

_PLAUSIBLE_RMS = (2e-3, 10)  # radians
_NEW_STUDY = "That makes another study, which needs another output=."


def _unit_warnings(name: str, phase_map: PhaseMap, optics: Optics, rms: float) -> Iterator[tuple[str, str]]:
    stated = unit_of(phase_map.file)
    is_plausible = rms == 0 or _PLAUSIBLE_RMS[0] <= rms <= _PLAUSIBLE_RMS[1]
    scale = f"wavefront.scale={phase_map.scale:g}"
    if phase_map.unit != "auto":
        return
    if phase_map.scale_converts(optics):
        yield (
            "converted",
            f"{name} is in {stated}, and {scale} already turns that into radians, so the unit is not applied again. "
            f"Leave wavefront.scale out to have the map follow optics.wavelength. {_NEW_STUDY}",
        )
    elif stated and phase_map.scale != 1:
        yield (
            "scaled",
            f"{name} is turned from {stated} into radians and then multiplied by {scale}, which gives {rms:.3g} rad "
            f"RMS. If the scale is meant to do that conversion, add wavefront.unit=rad. {_NEW_STUDY}",
        )
    elif not stated and not is_plausible:
        likely = "m" if rms < _PLAUSIBLE_RMS[0] else "nm"
        yield (
            "implausible",
            f"{name} is taken to be in radians, which gives an unlikely wavefront of {rms:.3g} rad RMS. Give its unit, "
            f"as in wavefront.unit={likely}, or confirm it with wavefront.unit=rad. {_NEW_STUDY}",
        )


def map_warnings(name: str, phase_map: PhaseMap, optics: Optics, aperture: Mask) -> dict[str, str]:
    """Return the warnings about the map in the file `name`, by their kind. Raise InputError if it cannot be used."""
    rms = float(phase_map(optics, aperture, np.random.default_rng(0))[aperture].std())
    warnings = dict(_unit_warnings(name, phase_map, optics, rms))
    values = values_of(phase_map.file)
    has_nan_corners = np.isnan(values[0, 0]) and np.isfinite(values[len(values) // 2, 1])
    is_drawn_to_the_edges = has_nan_corners or is_padded_to_its_edges(values)
    if len(values) == optics.size and is_drawn_to_the_edges and optics.radius < optics.size / 4:
        warnings["middle"] = (
            f"{name} has as many pixels as the grid, so it is taken pixel for pixel, and only its middle "
            f"{2 * optics.radius:.0f} of {optics.size} lie in the pupil. To have it span the pupil, save it at another "
            "size or change optics.size."
        )
    return warnings


def check_one_meaning(name: str, conversions: set[bool]) -> None:
    """Refuse a sweep in which `wavefront.scale` converts a map's unit in some conditions and not in others."""
    if len(conversions) > 1:
        raise InputError(
            f"{name} states its unit, and in only some conditions does wavefront.scale look like the conversion of "
            "that unit to radians. Add wavefront.unit=rad if the scale does the conversion, or wavefront.unit=file if "
            "it multiplies the converted map."
        )
