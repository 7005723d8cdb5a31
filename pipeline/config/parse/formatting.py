"""Functions that show values in a message as a user would type them, in Hydra's syntax.

They add Hydra's globs and sweeps to the formatting in `study.values`.
"""

from collections.abc import Iterable
from typing import Any

from hydra.core.override_parser.types import Glob

from drapsweep.pipeline.study.values import format_abridged, format_for_message, format_item, format_value


def _format_scalar(value: Any) -> str:
    if isinstance(value, Glob):
        exclude = f",exclude={format_value(value.exclude)}" if value.exclude else ""
        return f"glob({format_value(value.include)}{exclude})"
    return format_value(value)


def format_as_typed(value: Any) -> str:
    """Format any value of a key, such as `0.5`, `[1,2]`, `{a:1,b:2}` or `glob([d*])`."""
    return format_for_message(value, _format_scalar)


def _format_item(item: Any) -> str:
    return format_item(item, _format_scalar)


def format_items(values: Iterable[Any]) -> str:
    """Format values as `a,b,c`, without brackets."""
    return ",".join(map(_format_item, values))


def format_sweep(key: str, values: Any) -> str:
    """Format a sweep as `key=a,b`, or a sweep for each choice as `key.drap=a,b key.raar=c,d`.

    The middle of a long list is left out.
    """
    if isinstance(values, dict) and values:
        return " ".join(format_sweep(f"{key}.{name}", each) for name, each in values.items())
    if isinstance(values, list) and values:
        return f"{key}={format_abridged(list(map(_format_item, values)), ',')}"
    return f"{key}={format_as_typed(values)}"
