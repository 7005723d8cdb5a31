"""Functions that convert a value as people type it, such as `520nm`, `yes` or `1e3`, to the type of its key."""

import math
import re
import types
import typing
from decimal import Decimal, InvalidOperation
from typing import Any

from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.config.parse.formatting import format_as_typed, format_items
from drapsweep.pipeline.config.parse.quantities import ADVICE_BY_UNIT, NUMBER, QUANTITY, accepted_unit, parse_quantity
from drapsweep.pipeline.study.units import Quantity
from drapsweep.pipeline.study.values import QuotedText, Value, format_value, is_number, map_strings
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import literal_choices, union_member_types

_BOOLEANS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_PLAUSIBLE_MICRONS = (1e-3, 50)  # the range, in µm, of a plausible wavelength or pixel size
_MAX_EXPONENT = 40  # the largest decimal exponent that a whole number may have


def _parse_decimal(raw: Any) -> Decimal | None:
    """Parse a value as a decimal number, or return None if it is not one. YAML's .inf and the signs − and ∞ work."""
    text = re.sub(r"^([-+]?)\.(inf|nan)$", r"\1\2", str(raw).strip().lower().replace("−", "-").replace("∞", "inf"))
    if isinstance(raw, bool) or "snan" in text:  # Decimal would accept "snan", a signalling NaN
        return None
    try:
        return Decimal(text)
    except InvalidOperation:
        return None


def _not_a_number_error(key: str, raw: Any) -> InputError:
    """Return the error for a value that is not a number, with advice that fits the likely mistake."""
    text = format_as_typed(raw)
    if re.fullmatch(r"-?\d+,\d+", text):
        fix = f"write the decimal point as in {text.replace(',', '.')}"
    elif steps := re.fullmatch(rf"({NUMBER}):({NUMBER})(?::({NUMBER}))?", text):
        start, *others = (part for part in steps.groups() if part)
        # Python writes start:stop:step and MATLAB start:step:stop, so the larger number is taken for the stop.
        stop, *step = sorted(others, key=lambda part: -abs(float(part)))
        fix = f"write a range as 'range({','.join([start, stop, *step])})', which stops before {stop}"
    elif re.fullmatch(rf"{NUMBER}([ ;]+{NUMBER})+", text):
        fix = f"separate values with commas, as in {re.sub('[ ;]+', ',', text)}"
    elif percent := re.fullmatch(rf"({NUMBER}) ?%", text):
        fix = f"write it as a fraction, {Decimal(percent[1]).scaleb(-2).normalize():f}"
    elif ratio := re.fullmatch(rf"[fF]/({NUMBER})", text):
        fix = f"write only {ratio[1]}"
    elif "," in text or re.match(r"(range|linspace|logspace|geomspace|interval)\(", text):
        fix = "give one value here, or put several values under sweep in a file or a mapping"
    else:
        fix = ADVICE_BY_UNIT.get(
            accepted_unit(key), "give a number" + " without a unit" * bool(QUANTITY.fullmatch(text))
        )
    return InputError(f"{key}={text} is not a number: {fix}.")


def needs_its_unit(key: str, value: Value) -> bool:
    """Return whether the value is a wavelength or pixel size so implausible in µm that its unit must be written."""
    lowest, highest = _PLAUSIBLE_MICRONS
    if not (key.startswith("optics.") and unit_of(key) == "um" and is_number(value)):
        return False
    return bool(0 < value < lowest or highest < value < math.inf)


def _parse_measure(key: str, raw: Any) -> float:
    """Parse a number with an optional unit: see `parse_quantity`.

    A wavelength or a pixel size without a unit is refused unless it is plausible in µm.
    """
    if isinstance(raw, Quantity):
        return raw
    if (quantity := parse_quantity(key, str(raw))) is not None:
        return quantity
    value = _parse_float(key, raw)
    if needs_its_unit(key, value):
        meant = f"{format_value(value)}nm" if value > 1 else f"{format_value(value)}m"
        raise InputError(
            f"{key}={format_value(value)} would be in µm, which is unlikely. "
            f"Write {key}={meant}, or {format_value(value)}um if you mean it."
        )
    return value


def _parse_float(key: str, raw: Any) -> float:
    number = _parse_decimal(raw)
    if number is None or number.is_nan():
        raise _not_a_number_error(key, raw)
    return float(number) + 0.0  # adding 0.0 turns −0 into 0


def _parse_int(key: str, raw: Any) -> int:
    number = _parse_decimal(raw)
    if number is None:
        raise _not_a_number_error(key, raw)
    if not number.is_finite() or number.adjusted() > _MAX_EXPONENT or number != number.to_integral_value():
        raise InputError(f"{key}={format_value(raw)} cannot be used: give a whole number of a sensible size.")
    return int(number)


def infer_types(raw: Any) -> Any:
    """Convert each text in a value to a boolean or a number if it spells one, for a key that has no declared type.

    Text that was written in quotes stays text.
    """
    return map_strings(raw, _infer_type)


def _infer_type(raw: str) -> Value:
    if isinstance(raw, QuotedText):
        return str(raw)
    if raw.lower() in ("true", "false"):
        return raw.lower() == "true"
    number = _parse_decimal(raw)
    if number is None or number.is_nan():
        return raw
    return int(number) if re.fullmatch(r"[-+]?\d+", raw) else float(number)


def strip_annotated(hint: Any) -> Any:
    """Return `T` for the type hint `Annotated[T, ...]`, and any other hint as it is."""
    if typing.get_origin(hint) is typing.Annotated:
        return typing.get_args(hint)[0]
    return hint


def item_type(hint: Any) -> Any:
    """Return the type of the items of a list or tuple type, or None for any other type."""
    if typing.get_origin(hint) in (tuple, list) and typing.get_args(hint):
        return typing.get_args(hint)[0]
    return None


def coerce(key: str, raw: Any, hint: Any) -> Value:
    """Convert a key's value to the type `hint`.

    A tuple type gives a list. If `hint` is None, or a type that is not handled here, the type is inferred.
    """
    hint = strip_annotated(hint)
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        return _coerce_union(key, raw, hint)
    if items := item_type(hint):
        return _coerce_list(key, raw, items)
    if hint in (bool, int, float, str):
        return _coerce_scalar(key, raw, hint)
    return infer_types(raw)


def _coerce_union(key: str, raw: Any, union: Any) -> Value:
    """Convert a value to a union type, such as `float | None` or `int | Literal["auto"]`."""
    literals = literal_choices(union)
    if literals and isinstance(raw, str) and raw.strip().isalpha():
        word = raw.strip().lower()
        if word not in literals:
            raise InputError(f"{key}={raw} cannot be used: give a number, or {' or '.join(literals)}.")
        return word
    if raw is None and type(None) in typing.get_args(union):
        return None
    kind, *others = union_member_types(union)
    return infer_types(raw) if others else coerce(key, raw, kind)


def _coerce_list(key: str, raw: Any, items: Any) -> list[Value]:
    if items is str and isinstance(raw, str):
        raw = raw.splitlines()  # such as the lines of cluster.prologue, written as one block of YAML text
    if not isinstance(raw, list):
        raise InputError(f"{key}={format_as_typed(raw)} is not a list: write it in brackets, as in '{key}=[-1,0,1]'.")
    return [coerce(key, item, items) for item in raw]


def _coerce_scalar(key: str, raw: Any, hint: type) -> Value:
    if isinstance(raw, list):
        raise InputError(
            f"{key}={format_as_typed(raw)} is a list, but {key} takes one value. To sweep it, write "
            f"{key}={format_items(raw)} on the command line, or put it under sweep: in a file."
        )
    if raw and isinstance(raw, dict):
        raise InputError(f"{key}={format_as_typed(raw)} is a mapping: give {key} one value, without braces.")
    if raw is None or isinstance(raw, dict):
        raise InputError(f"{key} has no value: give one, or leave the key out.")
    if hint is bool:
        if format_value(raw).lower() not in _BOOLEANS:
            raise InputError(f"{key}={format_as_typed(raw)} cannot be used: give true or false.")
        return _BOOLEANS[format_value(raw).lower()]
    if hint is str:
        return format_value(raw)
    if hint is int:
        return _parse_int(key, raw)
    return _parse_measure(key, raw)
