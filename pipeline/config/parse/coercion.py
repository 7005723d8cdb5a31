"""From what people type to a value of the key's type."""

import math
import re
import types
import typing
from decimal import Decimal, InvalidOperation
from typing import Any

from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.study.values import Quoted, Value, format_value, is_number, with_texts
from drapsweep.solver.errors import InputError
from drapsweep.solver.keys import kinds_in, words_in

_MICRONS = {"nm": "1e-3", "um": "1", "µm": "1", "μm": "1", "micron": "1", "microns": "1", "mm": "1e3", "m": "1e6"}
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_PLAUSIBLE_MICRONS = (1e-3, 50)  # for a wavelength or a pixel
_MOST_DIGITS = 40  # of a whole number


def _decimal(raw: Any) -> Decimal | None:
    text = re.sub(r"^([-+]?)\.(inf|nan)$", r"\1\2", str(raw).strip().lower().replace("−", "-").replace("∞", "inf"))
    if isinstance(raw, bool) or "snan" in text:
        return None
    try:
        return Decimal(text)
    except InvalidOperation:
        return None


def _not_a_number(key: str, raw: Any) -> InputError:
    text = format_value(raw)
    if re.fullmatch(r"-?\d+,\d+", text):
        fix = f"write the decimal point as in {text.replace(',', '.')}"
    elif steps := re.fullmatch(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?", text):
        start, *others = (part for part in steps.groups() if part)
        stop, *step = sorted(others, key=lambda part: -abs(float(part)))  # MATLAB puts the step in the middle
        fix = f"write a range as 'range({','.join([start, stop, *step])})', which stops before {stop}"
    elif re.fullmatch(rf"{_NUMBER}([ ;]+{_NUMBER})+", text):
        fix = f"separate values with commas, as in {re.sub('[ ;]+', ',', text)}"
    elif "," in text or re.match(r"(range|linspace|logspace|geomspace|interval)\(", text):
        fix = "give one value here; in a file, several go under sweep:"
    elif unit_of(key) == "um":
        fix = "give a length such as 0.52, 0.52um or 520nm"
    else:
        fix = "give a number"
    return InputError(f"{key}={text} is not a number: {fix}.")


def needs_its_unit(key: str, value: Value) -> bool:
    """Whether a wavelength or a pixel size is so unlikely in µm that it must be said."""
    lowest, highest = _PLAUSIBLE_MICRONS
    if not (key.startswith("optics.") and unit_of(key) == "um" and is_number(value)):
        return False
    return bool(0 < value < lowest or highest < value < math.inf)


def _length(key: str, raw: Any) -> float:
    """In µm. A wavelength or pixel size with no unit must be plausible as one."""
    parts = re.fullmatch(rf"({_NUMBER})\s*(\w+)", str(raw).strip().replace("−", "-"))
    if parts and parts[2] in _MICRONS:
        return float(Decimal(parts[1]) * Decimal(_MICRONS[parts[2]]))
    value = _float(key, raw)
    if needs_its_unit(key, value):
        meant = f"{format_value(value)}nm" if value > 1 else f"{format_value(value)}m"
        raise InputError(
            f"{key}={format_value(value)} would be in µm, which is unlikely. "
            f"Write {key}={meant}, or {format_value(value)}um if you mean it."
        )
    return value


def _float(key: str, raw: Any) -> float:
    number = _decimal(raw)
    if number is None or number.is_nan():
        raise _not_a_number(key, raw)
    return float(number) + 0.0  # −0 is 0


def _int(key: str, raw: Any) -> int:
    number = _decimal(raw)
    if number is None:
        raise _not_a_number(key, raw)
    if not number.is_finite() or number.adjusted() > _MOST_DIGITS or number != number.to_integral_value():
        raise InputError(f"{key}={format_value(raw)} cannot be used: give a whole number of a sensible size.")
    return int(number)


def inferred(raw: Any) -> Any:
    """The value of a key that has no type, read as YAML 1.2 would."""
    return with_texts(raw, _inferred)


def _inferred(raw: str) -> Value:
    if isinstance(raw, Quoted):
        return str(raw)
    if raw.lower() in ("true", "false"):
        return raw.lower() == "true"
    number = _decimal(raw)
    if number is None or number.is_nan():
        return raw
    return int(number) if re.fullmatch(r"[-+]?\d+", raw) else float(number)


def unannotated(hint: Any) -> Any:
    if typing.get_origin(hint) is typing.Annotated:
        return typing.get_args(hint)[0]
    return hint


def item_type(hint: Any) -> Any:
    """Of a list's or a tuple's items; None for any other type."""
    if typing.get_origin(hint) in (tuple, list) and typing.get_args(hint):
        return typing.get_args(hint)[0]
    return None


def coerce(key: str, raw: Any, hint: Any) -> Value:
    """The value in the type that `hint` names. Lists stay lists."""
    hint = unannotated(hint)
    if typing.get_origin(hint) in (types.UnionType, typing.Union):
        return _of_a_union(key, raw, hint)
    if items := item_type(hint):
        return _list(key, raw, items)
    if hint in (bool, int, float, str):
        return _scalar(key, raw, hint)
    return inferred(raw)


def _of_a_union(key: str, raw: Any, union: Any) -> Value:
    words = words_in(union)
    if words and isinstance(raw, str) and raw.strip().isalpha():
        word = raw.strip().lower()
        if word not in words:
            raise InputError(f"{key}={raw} cannot be used: give a number, or {' or '.join(words)}.")
        return word
    if raw is None and not words:
        return None
    kind, *others = kinds_in(union)
    return inferred(raw) if others else coerce(key, raw, kind)


def _list(key: str, raw: Any, items: Any) -> list[Value]:
    if items is str and isinstance(raw, str):
        raw = raw.splitlines()
    if not isinstance(raw, list):
        raise InputError(f"{key}={format_value(raw)} is not a list: write it in brackets, as in '{key}=[-1,0,1]'.")
    return [coerce(key, item, items) for item in raw]


def _scalar(key: str, raw: Any, hint: type) -> Value:
    if isinstance(raw, list):
        raise InputError(
            f"{key}={format_value(raw)} is a list, but {key} takes one value. To sweep it, write "
            f"{key}={format_value(raw)[1:-1]} on the command line, or put it under sweep: in a file."
        )
    if raw is None or isinstance(raw, dict):
        raise InputError(f"{key} has no value: give one, or leave the key out.")
    if hint is bool:
        if format_value(raw).lower() not in _TRUTHS:
            raise InputError(f"{key}={format_value(raw)} cannot be used: give true or false.")
        return _TRUTHS[format_value(raw).lower()]
    if hint is str:
        return format_value(raw)
    if hint is int:
        return _int(key, raw)
    if unit_of(key) == "um":
        return _length(key, raw)
    return _float(key, raw)
