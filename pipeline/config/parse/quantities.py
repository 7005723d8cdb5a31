"""The reading of a number with a unit, such as `520nm`, `0.1waves` or `30deg`, for a key that takes such a unit."""

import math
import re
from decimal import Decimal

from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.study.units import NANOMETRES, RADIANS, WAVES, Quantity, conversion_factor, convert
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import microns_per_unit, radians_per_unit

NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
QUANTITY = re.compile(rf"({NUMBER})\s*([^\W\d_]+|°)(?![\w(])")  # it captures the number and the unit
_THRESHOLD = "threshold"

# What to give a key, by the unit that the key declares.
ADVICE_BY_UNIT = {
    "um": "give a length such as 0.52, 0.52um or 520nm",
    "rad": "give a phase such as 0.5 (in radians), 0.1waves or 50nm",
    "deg": "give an angle such as 30 (in degrees), 30deg or 5mrad",
    "wavelengths": "give a fraction of the wavelength such as 0.1, or a length such as 100nm",
    "waves PV": (
        "give the defocus in waves from peak to valley, such as 0.5 or 0.5waves. For distances along the optical axis, "
        "use diversity=stage with diversity.z"
    ),
}


def accepted_unit(key: str) -> str:
    """Return the unit that says which quantities a key takes. A threshold with a unit is a phase."""
    return RADIANS if key == _THRESHOLD else unit_of(key)


def _convert_length(number: str, unit: str, to_unit: str) -> float:
    """Convert in decimal arithmetic, so that 520nm is the same float as a typed 0.52 µm."""
    one, other = (Decimal(repr(microns_per_unit(each))) for each in (unit, to_unit))
    return float(Decimal(number) * one / other) + 0.0


def parse_quantity(key: str, text: str) -> float | None:
    """Return the value of a number with a unit, or None unless the text is one and the key takes units.

    The result is in the key's own unit, or else is a `Quantity`. Raise InputError for a unit of the wrong kind.
    """
    own = accepted_unit(key)
    parts = QUANTITY.fullmatch(text.strip().replace("−", "-"))
    if not parts or own not in ADVICE_BY_UNIT:
        return None
    number, unit = parts.groups()
    if microns_per_unit(unit):
        if own == "um":
            return _convert_length(number, unit, own)
        if own in (RADIANS, "wavelengths"):
            return Quantity(_convert_length(number, unit, NANOMETRES), NANOMETRES)
    elif radians_per_unit(unit, 1):
        is_waves = math.isclose(conversion_factor(unit, WAVES, 1), 1)
        if own == RADIANS:
            return Quantity(float(number), WAVES) if is_waves else Quantity(convert(float(number), unit, own, 1))
        if is_waves and own in ("wavelengths", "waves PV"):
            return float(number)
        if own == "deg" and not is_waves:
            return float(convert(float(number), unit, own, 1))
    else:
        return None
    raise InputError(f"{key}={text} has a unit that this key does not take: {ADVICE_BY_UNIT[own]}.")
