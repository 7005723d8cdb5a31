"""Checks of the wavefront maps that a study reads from files, mainly for mistakes in their unit or size."""

from collections.abc import Iterator

import numpy as np

from drapsweep.solver.arrays import Mask
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.maps import has_tight_padding, map_unit, map_values
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.simulation.wavefronts import PhaseMap

_PLAUSIBLE_RMS = (2e-3, 10)  # the lowest and the highest RMS of a likely wavefront, in radians
_NEW_STUDY_NOTE = "That change makes it a different study, which needs a different output= folder."


def _unit_warnings(name: str, phase_map: PhaseMap, optics: Optics, rms: float) -> Iterator[tuple[str, str]]:
    """Yield the kind and the text of a warning if the map's unit may be misread.

    `rms` is the RMS of the map's phase, in radians. There is no warning if the user has set wavefront.unit.
    """
    stated = map_unit(phase_map.file)
    is_plausible = rms == 0 or _PLAUSIBLE_RMS[0] <= rms <= _PLAUSIBLE_RMS[1]
    scale = f"wavefront.scale={phase_map.scale:g}"
    if phase_map.unit != "auto":
        return
    if phase_map.scale_converts(optics):
        yield (
            "converted",
            f"{name} is in {stated}, and {scale} already converts that to radians, so the file's unit is not applied "
            "again. If you leave wavefront.scale out, the map is converted at whatever optics.wavelength is set. "
            f"{_NEW_STUDY_NOTE}",
        )
    elif stated and phase_map.scale != 1:
        yield (
            "scaled",
            f"{name} is converted from {stated} to radians and then multiplied by {scale}, which gives {rms:.3g} rad "
            f"RMS. If the scale itself is meant to do the conversion, add wavefront.unit=rad. {_NEW_STUDY_NOTE}",
        )
    elif not stated and not is_plausible:
        likely = "m" if rms < _PLAUSIBLE_RMS[0] else "nm"
        yield (
            "implausible",
            f"{name} is taken to be in radians, which gives an unlikely wavefront of {rms:.3g} rad RMS. Give its unit, "
            f"as in wavefront.unit={likely}, or confirm it with wavefront.unit=rad. {_NEW_STUDY_NOTE}",
        )


def map_warnings(name: str, phase_map: PhaseMap, optics: Optics, aperture: Mask) -> dict[str, str]:
    """Return the warnings about the map in the file `name`, by their kind. Raise InputError if it cannot be used."""
    rms = float(phase_map(optics, aperture, np.random.default_rng(0))[aperture].std())
    warnings = dict(_unit_warnings(name, phase_map, optics, rms))
    values = map_values(phase_map.file)
    # A map that is empty in its corners, but has data near its edges, was probably drawn to span the pupil's diameter.
    has_nan_corners = np.isnan(values[0, 0]) and np.isfinite(values[len(values) // 2, 1])
    is_drawn_to_the_edges = has_nan_corners or has_tight_padding(values)
    if len(values) == optics.size and is_drawn_to_the_edges and optics.radius < optics.size / 4:
        warnings["middle"] = (
            f"{name} has as many pixels as the grid, so it is taken pixel for pixel. Only its middle "
            f"{2 * optics.radius:.0f} of {optics.size} pixels across lie in the pupil. To scale the whole map to the "
            "pupil, save it at another size or change optics.size."
        )
    return warnings


def check_consistent_scale(name: str, conversions: set[bool]) -> None:
    """Raise InputError if wavefront.scale converts a map's unit in some conditions of a sweep, but not in others.

    That can happen if the scale or the wavelength is swept. `conversions` holds the results of
    `PhaseMap.scale_converts` for the conditions that use the file `name`.
    """
    if len(conversions) > 1:
        raise InputError(
            f"{name} states its unit. In some conditions of the sweep, wavefront.scale looks like the conversion of "
            "that unit to radians, but in others it does not. Add wavefront.unit=rad if the scale does the conversion, "
            "or wavefront.unit=file if the scale multiplies the converted map."
        )
