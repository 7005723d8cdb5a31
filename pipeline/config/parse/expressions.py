"""Hydra's value syntax: values, choices, ranges, intervals and globs, and our linspace, logspace and geomspace."""

import functools
import re
from typing import Any

from hydra._internal.grammar import grammar_functions
from hydra.core.override_parser import types as parsed
from hydra.core.override_parser.overrides_parser import OverridesParser, create_functions
from hydra.errors import HydraException

from drapsweep.pipeline.config.parse.spacing import SPACINGS, exact_range
from drapsweep.pipeline.study.intervals import SpacingError, Span
from drapsweep.pipeline.study.values import Quoted, is_interpolated
from drapsweep.solver.errors import InputError

# Outside quotes, Hydra's lexer knows only ASCII, and few signs. A word with any other, such as µm, is quoted for it.
_WITHIN_A_WORD = r"""[^,\[\]{}()'"]*"""
_UNKNOWN_SIGN = r"""[^\x00-\x21#$%()*+,\-./0-9:?@A-Z\[\\\]_a-z{|}'"]"""
_AWKWARD_WORD = re.compile(_WITHIN_A_WORD + _UNKNOWN_SIGN + _WITHIN_A_WORD)
_LEFT_TO_HYDRA = re.compile(r"""['"]|\w\(|\$\{""")  # a quote, a call or an interpolation
_STRAY_COMMA = re.compile(r"^,|,\s*,|,$")


def _listed(argument: Any) -> Any:
    if isinstance(argument, parsed.RangeSweep):
        return parsed.ChoiceSweep(list=list(exact_range(argument)))
    return argument


def _sort(*arguments: Any, **options: Any) -> Any:
    """Hydra's turns a range round by moving its ends, which gives other values unless the step divides it."""
    return grammar_functions.sort(*map(_listed, arguments), **{name: _listed(each) for name, each in options.items()})


@functools.cache
def _parser() -> OverridesParser:
    functions = create_functions()
    functions.functions["sort"] = _sort
    for name, function in SPACINGS.items():
        functions.register(name, function)
    return OverridesParser(functions)


def _plain(value: Any) -> Any:
    if isinstance(value, parsed.QuotedString):
        return Quoted(value.text)
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return value


def _advice(key: str, text: str) -> str:
    """For a text that Hydra cannot read."""
    if _STRAY_COMMA.search(text):
        return "has an empty value: remove the stray comma"
    if is_interpolated(text):
        return (
            "cannot be read. Write ${KEY}, in quotes if it holds another. A function of one goes under sweep: in a file"
        )
    if "interval(" in text:
        return (
            f"cannot be read. Write '{key}=interval(LOW,HIGH)' with plain numbers, lengths in µm; around it may stand "
            "int(...) and tag(log, ...)"
        )
    for name in SPACINGS:
        if f"{name}(" in text:
            return f"cannot be read. Write '{key}={name}(START,STOP,COUNT)', with plain numbers"
    return (
        f"cannot be read. Write one value, a sweep such as {key}=a,b or '{key}=range(0,1,0.1)', "
        f"or a list such as '{key}=[-1,0,1]'; put text with brackets in quotes"
    )


def _hydras_value(key: str, text: str) -> Any:
    readable = text
    if not _LEFT_TO_HYDRA.search(text):
        readable = _AWKWARD_WORD.sub(lambda word: f"'{word[0].strip()}'", text)
    try:
        return _parser().parse_override(f"key={readable}")._value
    except (HydraException, RecursionError) as error:
        if isinstance(error.__cause__, SpacingError):
            raise error.__cause__ from None
        raise InputError(f"{key}={text} {_advice(key, text)}.") from None


def _span(interval: parsed.IntervalSweep) -> Span:
    if unknown := sorted(interval.tags - {"log"}):
        raise SpacingError(f"has the tag {unknown[0]}, which means nothing here: the only one is log")
    assert interval.start is not None and interval.end is not None
    return Span(interval.start, interval.end, log="log" in interval.tags, whole=isinstance(interval.start, int))


def parse_value(key: str, text: str) -> tuple[Any, bool]:
    """The value of `key=text`, and whether it is a sweep."""
    text = text.strip().replace("−", "-")
    try:
        value = _hydras_value(key, text)
        if isinstance(value, parsed.RangeSweep):
            return exact_range(value), True
        if isinstance(value, parsed.IntervalSweep):
            return _span(value), True
    except SpacingError as error:
        raise InputError(f"{key}={text} {error}.") from None
    if isinstance(value, parsed.ChoiceSweep):
        return _plain(value.list), True
    return _plain(value), isinstance(value, parsed.Glob)


def sweep_values(key: str, value: Any) -> Any:
    """An entry under `sweep:` as a list, an interval or a glob; a mapping as one of those for each algorithm.

    A text with an interpolation stays as it is, until that is resolved.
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
