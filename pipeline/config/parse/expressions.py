"""The parser of a value in Hydra's override syntax: single values, lists, sweeps, ranges, intervals and globs.

It adds the functions linspace, logspace and geomspace to Hydra's own.
"""

import functools
import re
from typing import Any

from hydra._internal.grammar import grammar_functions
from hydra.core.override_parser import types as parsed
from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.errors import HydraException

from drapsweep.pipeline.config.parse.quantities import QUANTITY, parse_quantity
from drapsweep.pipeline.config.parse.spacing import SPACINGS, exact_range
from drapsweep.pipeline.study.intervals import SpacingError, Span
from drapsweep.pipeline.study.units import unit_in, with_unit
from drapsweep.pipeline.study.values import QuotedText, is_interpolated
from drapsweep.solver.errors import InputError

# Outside quotes, Hydra's lexer accepts only ASCII letters, digits and a few signs. A word that has any other character
# is put in quotes before Hydra reads it, so that 0.5µm,0.6µm becomes '0.5µm','0.6µm'.
_WITHIN_A_WORD = r"""[^,\[\]{}()'"]*"""
_UNKNOWN_SIGN = r"""[^\x00-\x21#$%()*+,\-./0-9:?@A-Z\[\\\]_a-z{|}'"]"""
_WORD_NEEDING_QUOTES = re.compile(_WITHIN_A_WORD + _UNKNOWN_SIGN + _WITHIN_A_WORD)
_LEFT_TO_HYDRA = re.compile(r"""['"]|\w\(|\$\{""")  # text with a quote, a call or an interpolation is not changed
_CALL_OF_NUMBERS = re.compile(r"\b(interval|range|linspace|geomspace)\(([^()]*)\)")
_STRAY_COMMA = re.compile(r"^,|,\s*,|,$")  # as in "1,,2" or "1,2,"


def _expand_range(argument: Any) -> Any:
    """Return a Hydra range as an explicit sweep of its exact values, and anything else as it is."""
    if isinstance(argument, parsed.RangeSweep):
        return parsed.ChoiceSweep(list=list(exact_range(argument)))
    return argument


def _sort(*arguments: Any, **options: Any) -> Any:
    """Sort as Hydra's `sort` does, but expand each range to its values first.

    Hydra reverses a range by moving its ends, which changes the values unless the step divides the range's length.
    """
    return grammar_functions.sort(
        *map(_expand_range, arguments), **{name: _expand_range(each) for name, each in options.items()}
    )


@functools.cache
def _parser() -> OverridesParser:
    functions = create_functions()
    functions.functions["sort"] = _sort
    for name, function in SPACINGS.items():
        functions.register(name, function)
    return OverridesParser(functions)


def _to_plain_value(value: Any) -> Any:
    """Convert a value from Hydra's parser to plain Python values, with `QuotedText` for text that was in quotes."""
    if isinstance(value, parsed.QuotedString):
        return QuotedText(value.text)
    if isinstance(value, dict):
        return {str(key): _to_plain_value(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_to_plain_value(item) for item in value]
    return value


def _syntax_advice(key: str, text: str) -> str:
    """Return the rest of the error message that begins with `key=text`, for a text that Hydra cannot parse."""
    if _STRAY_COMMA.search(text):
        return "has an empty value: remove the stray comma"
    if is_interpolated(text):
        return (
            "cannot be read. Write an interpolation as ${KEY}, in quotes if it contains another one. To use it in a "
            "function such as range, put the key under sweep: in a file"
        )
    if "interval(" in text:
        return (
            f"cannot be read. Write '{key}=interval(LOW,HIGH)' with two numbers. You can "
            "wrap the interval in int(...) and tag(log, ...)"
        )
    for name in SPACINGS:
        if f"{name}(" in text:
            return f"cannot be read. Write '{key}={name}(START,STOP,COUNT)', with plain numbers"
    return (
        f"cannot be read. Write one value, a sweep such as {key}=a,b or '{key}=range(0,1,0.1)', "
        f"or a list such as '{key}=[-1,0,1]'. Put text that has brackets in quotes"
    )


def _parse_with_hydra(key: str, text: str) -> Any:
    """Parse the text with Hydra's override parser, and raise InputError with advice if that fails."""
    readable = text
    if not _LEFT_TO_HYDRA.search(text):
        readable = _WORD_NEEDING_QUOTES.sub(lambda word: f"'{word[0].strip()}'", text)
    try:
        return _parser().parse_override(f"key={readable}")._value
    except (HydraException, RecursionError) as error:
        if isinstance(error.__cause__, SpacingError):
            raise error.__cause__ from None
        raise InputError(f"{key}={text} {_syntax_advice(key, text)}.") from None


def _to_span(interval: parsed.IntervalSweep) -> Span:
    if unknown := sorted(interval.tags - {"log"}):
        raise SpacingError(f"has the tag {unknown[0]}, which means nothing here: the only supported tag is log")
    assert interval.start is not None and interval.end is not None
    return Span(interval.start, interval.end, log="log" in interval.tags, whole=isinstance(interval.start, int))


def _strip_units(key: str, text: str) -> tuple[str, str]:
    """Return a call such as `range(0,1um,100nm)` with plain numbers, which Hydra needs, and the unit that they are in.

    That unit is "" for the key's own.
    """
    call = _CALL_OF_NUMBERS.search(text)
    # A call in quotes is only text for now. It is parsed later, if it stands under `sweep`.
    if call is None or not QUANTITY.search(call[2]) or re.search("['\"]", text):
        return text, ""
    arguments = call[2].split(",")
    # Only a range's third argument is a value of the key. That of the other functions is a count.
    count = len(arguments) if call[1] == "range" else 2
    values = [parse_quantity(key, each) for each in arguments[:count]]
    if all(each is None for each in values):
        return text, ""
    units = {unit_in(each) for each in values if each is not None}
    has_bare_number = any(each is None and typed.strip(" 0.") for each, typed in zip(values, arguments, strict=False))
    if len(units) > 1 or has_bare_number:
        raise InputError(f"{key}={text} mixes units: give each of its values but 0 the same unit.")
    plain = ",".join([*(repr(float(each or 0)) for each in values), *arguments[count:]])
    return text[: call.start(2)] + plain + text[call.end(2) :], units.pop()


def parse_value(key: str, text: str) -> tuple[Any, bool]:
    """Parse the text of `key=text`, and return its value and whether that value is a sweep."""
    text = text.strip().replace("−", "-")
    plain, unit = _strip_units(key, text)
    try:
        value = _parse_with_hydra(key, plain)
        if isinstance(value, parsed.RangeSweep):
            return with_unit(exact_range(value), unit), True
        if isinstance(value, parsed.IntervalSweep):
            return _to_span(value).in_unit(unit), True
    except SpacingError as error:
        raise InputError(f"{key}={text} {error}.") from None
    if isinstance(value, parsed.ChoiceSweep):
        return with_unit(_to_plain_value(value.list), unit), True
    return _to_plain_value(value), isinstance(value, parsed.Glob)


def sweep_values(key: str, value: Any) -> Any:
    """Convert an entry under `sweep:` to a list, an interval or a glob.

    A mapping, such as `{drap: "0.3,0.5", raar: 0.8}`, stays a mapping, and each of its values is converted. Text with
    an interpolation is returned as it is, to be converted once the interpolation has been resolved.
    """
    if isinstance(value, dict):
        return {name: sweep_values(key, values) for name, values in value.items()}
    if value in (None, ""):
        raise InputError(f"{key} has 0 values: give at least one.")
    if isinstance(value, str):
        if is_interpolated(value):
            return value
        value, _ = parse_value(key, value)
    if isinstance(value, list | Span | parsed.Glob):
        return value
    return [value]
