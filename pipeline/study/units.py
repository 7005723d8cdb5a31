"""Values that are given in a unit of the user's choice, such as `wavefront.rms=50nm`.

Most units are converted as soon as they are read, as 520nm is to 0.52 µm. But the phase of a path difference, and the
relative width of a band, depend on the wavelength, which may be swept. So a sweep keeps such a key's numbers in nm, and
converts them for each condition. It keeps waves too, so that tables show the numbers that the user gave.

The sizes of all units are in `drapsweep.solver.model.units`.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Self

from drapsweep.pipeline.study.values import Point, Value, format_value, is_number
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.units import radians_per_unit

RADIANS = "rad"
NANOMETRES = "nm"
WAVES = "waves"
PHASE_UNITS = (RADIANS, NANOMETRES, WAVES)
WAVELENGTH = "optics.wavelength"
_DIGITS = 15  # a converted value is rounded to this many digits, so that 100 nm at 500 nm is exactly 0.2


class Quantity(float):
    """A number that the user gave with one of the `PHASE_UNITS`. Arithmetic on it gives a plain float."""

    unit: str

    def __new__(cls, value: float, unit: str = RADIANS) -> Self:
        quantity = super().__new__(cls, value)
        quantity.unit = unit
        return quantity

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Return the quantity that `with_unit` has written, such as "10nm"."""
        unit = next(each for each in PHASE_UNITS if text.endswith(each))
        return cls(float(text.removesuffix(unit)), unit)


def unit_in(value: Value) -> str:
    """Return the unit of a `Quantity`, or "" for any other value."""
    return value.unit if isinstance(value, Quantity) else ""


def with_unit(value: Value, unit: str = "") -> Value:
    """Return a value as a user would give it, with a unit after each number in it. The default is a number's own."""
    if isinstance(value, list):
        return [with_unit(each, unit) for each in value]
    unit = unit or unit_in(value)
    return f"{format_value(value)}{unit}" if unit and is_number(value) else value


def iter_numbers(value: Value) -> Iterator[float]:
    """Yield every number in a value, including those in nested lists."""
    if isinstance(value, list):
        for each in value:
            yield from iter_numbers(each)
    elif is_number(value):
        yield value


def conversion_factor(unit: str, to_unit: str, wavelength: float) -> float:
    """Return the size of one unit of phase in another. A length is a path difference, and the wavelength is in µm."""
    one, other = (radians_per_unit(each, wavelength) for each in (unit, to_unit))
    assert one and other
    return one / other


def convert(value: Value, unit: str, to_unit: str, wavelength: float) -> Value:
    """Return a value with each number in it converted from one unit of phase to another."""
    if isinstance(value, list):
        return [convert(each, unit, to_unit, wavelength) for each in value]
    if not is_number(value):
        return value
    return float(f"{value * conversion_factor(unit, to_unit, wavelength):.{_DIGITS}g}")


def convert_at_one_wavelength(threshold: float, to_unit: str, wavelengths: list[float]) -> float:
    """Return a threshold in another unit. Raise InputError if that is not the same number at all the wavelengths."""
    unit = unit_in(threshold) or RADIANS
    if unit != to_unit and NANOMETRES in (unit, to_unit) and len(wavelengths) != 1:
        raise InputError(
            f"threshold={with_unit(threshold, unit)} is no single number of {to_unit}, because the study does not have "
            f"one {WAVELENGTH}. Give the threshold in {to_unit}, or report.unit={unit}."
        )
    return float(convert(float(threshold), unit, to_unit, next(iter(wavelengths), 1)))


@contextlib.contextmanager
def explain_conversion(stated: Point, unit_of: Callable[[str], str]) -> Iterator[None]:
    """Add the value that the user gave to an InputError about a converted one. `stated` has those values by key."""
    try:
        yield
    except InputError as error:
        for key, value in stated.items():
            if str(error).startswith(f"{key}="):
                typed = format_value(with_unit(value, unit_of(key)))
                raise InputError(f"{error} That value comes from {key}={typed}.") from None
        raise
