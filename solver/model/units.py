"""The table of the units of length and of phase, in the many spellings that users and files have for them."""

import math
import re

_MICRONS = {
    spelling: microns
    for microns, spellings in {
        1e-6: ("pm", "picometer"),
        1e-4: ("å", "angstrom", "ångström"),
        1e-3: ("nm", "nanometer"),
        1.0: ("um", "μm", "\\u00b5m", "micron", "micrometer"),  # ImageJ writes the micro sign as an escape
        25400 / 72.27: ("pt",),  # the point of TeX
        1e3: ("mm", "millimeter"),
        1e4: ("cm", "centimeter"),
        25400.0: ("inch", "inche", "in"),  # "inche" is "inches" once the plural s is removed
        1e6: ("m", "meter"),
    }.items()
    for spelling in spellings
}
_RADIANS = {
    spelling: radians
    for radians, spellings in {
        1e-3: ("mrad", "milliradian"),
        math.pi / 180: ("deg", "degree", "°"),
        1.0: ("rad", "radian"),
        2 * math.pi: ("wave", "wavelength", "lambda", "λ", "cycle", "wv"),
    }.items()
    for spelling in spellings
}
# This matches the prefix of "10**-9 m", "10^(-9) m", "1e-9 m" and "10-9 m", and captures the exponent.
_POWER_OF_TEN = re.compile(r"(?:10\*\*|10\^|1(?:\.0*)?e|10(?=[-+]))\(?([-+]?\d\d?)\)?[ *.]*")


def _look_up_unit(unit: str, sizes: dict[str, float]) -> float | None:
    """Return the size of a unit from `sizes`, or None. Ignore case, a plural s and square brackets.

    A power of ten may come before the unit.
    """
    # casefold() also turns the micro sign into the Greek letter μ, which is the spelling in the table.
    text = unit.casefold().strip(" []").replace("metre", "meter")
    power = _POWER_OF_TEN.match(text)
    size = sizes.get(text[power.end() if power else 0 :].removesuffix("s"))
    if text == "ms" or size is None:  # "ms" means milliseconds, and is not the plural of "m".
        return None
    return size * 10.0 ** int(power[1]) if power else size


def microns_per_unit(unit: str) -> float | None:
    """Return the size of a unit of length in µm, or None if `unit` is not a known unit of length."""
    return _look_up_unit(unit, _MICRONS)


def radians_per_unit(unit: str, wavelength: float) -> float | None:
    """Return the phase in radians of one unit of a wavefront, or None if the unit is neither a length nor a phase.

    A length L is an optical path difference, with the phase 2πL / `wavelength`. The wavelength is in µm.
    """
    if microns := microns_per_unit(unit):
        return 2 * math.pi * microns / wavelength
    return _look_up_unit(unit, _RADIANS)
