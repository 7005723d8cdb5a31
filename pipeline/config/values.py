"""From values as people type them to values of a key's type."""

import math
import re
import types
import typing
from decimal import Decimal, InvalidOperation
from typing import Any

from drapsweep.pipeline.config.keys import LENGTHS
from drapsweep.solver.errors import InputError

_MICRONS = {"nm": "1e-3", "um": "1", "µm": "1", "μm": "1", "micron": "1", "microns": "1", "mm": "1e3", "m": "1e6"}
_TRUTHS = {"true": True, "yes": True, "on": True, "1": True, "false": False, "no": False, "off": False, "0": False}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Quoted(str):
    """Text that was written in quotes, and so stays text where a key has no type."""


def shown(value: Any) -> str:
    """A value as it would be typed."""
    if isinstance(value, list | tuple):
        return f"[{','.join(map(shown, value))}]"
    if isinstance(value, float):
        return short if float(short := f"{value:g}") == value else repr(value)
    return "null" if value is None else str(value).lower() if isinstance(value, bool) else str(value)


def _decimal(raw: Any) -> Decimal | None:
    text = re.sub(r"^([-+]?)\.(inf|nan)$", r"\1\2", str(raw).strip().lower().replace("−", "-").replace("∞", "inf"))
    try:
        return None if isinstance(raw, bool) or "snan" in text else Decimal(text)
    except InvalidOperation:
        return None


def _not_a_number(key: str, raw: Any) -> InputError:
    text = shown(raw)
    if re.fullmatch(r"-?\d+,\d+", text):
        fix = f"write the decimal point as in {text.replace(',', '.')}"
    elif steps := re.fullmatch(rf"({_NUMBER}):({_NUMBER})(?::({_NUMBER}))?", text):
        start, *others = (part for part in steps.groups() if part)
        stop, *step = sorted(others, key=lambda part: -abs(float(part)))  # MATLAB puts the step in the middle
        fix = f"write a range as 'range({','.join([start, stop, *step])})', which stops before {stop}"
    elif re.fullmatch(rf"{_NUMBER}([ ;]+{_NUMBER})+", text):
        fix = f"separate values with commas, as in {re.sub('[ ;]+', ',', text)}"
    elif "," in text or text.startswith("range("):
        fix = "give one value here; in a file, several go under sweep:"
    else:
        fix = "give a length such as 0.52, 0.52um or 520nm" if key in LENGTHS else "give a number"
    return InputError(f"{key}={text} is not a number: {fix}.")


def _length(key: str, raw: Any) -> float:
    """In µm. A wavelength or pixel size with no unit must be plausible as one."""
    parts = re.fullmatch(rf"({_NUMBER})\s*(\w+)", str(raw).strip().replace("−", "-"))
    if parts and parts[2] in _MICRONS:
        return float(Decimal(parts[1]) * Decimal(_MICRONS[parts[2]]))
    value = _float(key, raw)
    if key.startswith("optics.") and 0 < value < math.inf and not 1e-3 <= value <= 50:
        meant = f"{shown(value)}nm" if value > 1 else f"{shown(value)}m"
        raise InputError(
            f"{key}={shown(value)} would be in µm, which is unlikely. "
            f"Write {key}={meant}, or {shown(value)}um if you mean it."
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
    if not number.is_finite() or number.adjusted() > 40 or number != number.to_integral_value():
        raise InputError(f"{key}={shown(raw)} cannot be used: give a whole number of a sensible size.")
    return int(number)


def inferred(raw: Any) -> Any:
    """The value of a key that has no type, read as YAML 1.2 would."""
    if isinstance(raw, list):
        return [inferred(item) for item in raw]
    if isinstance(raw, dict):
        return {key: inferred(item) for key, item in raw.items()}
    if not isinstance(raw, str) or isinstance(raw, Quoted):
        return str(raw) if isinstance(raw, str) else raw
    if raw.lower() in ("true", "false"):
        return raw.lower() == "true"
    number = _decimal(raw)
    if number is None or number.is_nan():
        return raw
    return int(number) if re.fullmatch(r"[-+]?\d+", raw) else float(number)


def coerce(key: str, raw: Any, hint: Any) -> Any:
    """The value in the type that `hint` names. Lists stay lists."""
    origin, arguments = typing.get_origin(hint), typing.get_args(hint)
    if origin is typing.Annotated:
        return coerce(key, raw, arguments[0])
    if origin in (types.UnionType, typing.Union):
        others = [each for each in arguments if each is not type(None)]
        return None if raw is None else coerce(key, raw, others[0] if len(others) == 1 else Any)
    if origin in (tuple, list) and arguments:
        if arguments[0] is str and isinstance(raw, str):
            raw = raw.splitlines()
        if not isinstance(raw, list):
            raise InputError(f"{key}={shown(raw)} is not a list: write it in brackets, as in '{key}=[-1,0,1]'.")
        return [coerce(key, item, arguments[0]) for item in raw]
    if hint not in (bool, int, float, str):
        return inferred(raw)
    if isinstance(raw, list):
        raise InputError(
            f"{key}={shown(raw)} is a list, but {key} takes one value. To sweep it, write {key}={shown(raw)[1:-1]} "
            "on the command line, or put it under sweep: in a file."
        )
    if raw is None or isinstance(raw, dict):
        raise InputError(f"{key} has no value: give one, or leave the key out.")
    if hint is bool:
        if shown(raw).lower() not in _TRUTHS:
            raise InputError(f"{key}={shown(raw)} cannot be used: give true or false.")
        return _TRUTHS[shown(raw).lower()]
    if hint is str:
        return shown(raw)
    return _int(key, raw) if hint is int else _length(key, raw) if key in LENGTHS else _float(key, raw)
