"""Functions that convert a Python caller's input, such as a mapping of keys, to command-line arguments.

In this way one parser serves both Python and the shell, and a store records a command that can really be run.
"""

import os
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.parse.arguments import Setting, escape_interpolations
from drapsweep.pipeline.config.parse.coercion import needs_its_unit
from drapsweep.pipeline.config.parse.formatting import format_as_typed
from drapsweep.pipeline.config.parse.overrides import SWEEPER, is_free_text
from drapsweep.pipeline.config.parse.quantities import QUANTITY, accepted_unit
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

StrPath = str | os.PathLike[str]
# A command's arguments, as a list or as one line; or a mapping with the structure of a study file.
Overrides = Iterable[StrPath] | StrPath | Mapping[str, Any]

_NOT_TEXT = ("null", "true", "false", "inf", "nan")  # Hydra reads these as text only if they are quoted


def _format_hydra_value(key: str, value: Any) -> str:
    """Format a value in Hydra's syntax. `key` is used only in the error message.

    A space follows each comma, because the parser refuses numbers such as 1,05 as a possible decimal comma.
    """
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in _NOT_TEXT:
            return text
        return QuotedString(text, Quote.single).with_quotes()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_format_hydra_value(key, item)}" for name, item in value.items()) + "}"
    if isinstance(value, Iterable):
        return "[" + ", ".join(_format_hydra_value(key, item) for item in value) + "]"
    if isinstance(value, float):
        return repr(value)
    if value is None or isinstance(value, int):
        return format_value(value)
    raise InputError(f"{key} is given a {type(value).__name__}: give a number, a string, or a list of those.")


def _format_short_value(key: str, value: Any) -> str:
    """Format a value for a command that a message advises, with short numbers and no spaces after commas."""
    if isinstance(value, list | tuple):
        return f"[{','.join(_format_short_value(key, item) for item in value)}]"
    if needs_its_unit(key, value):
        return f"{format_value(value)}um"  # without its unit, the parser would refuse this length as implausible
    if isinstance(value, float) or (accepted_unit(key) and QUANTITY.fullmatch(str(value))):
        return format_value(value)
    return _format_hydra_value(key, escape_interpolations(value) if isinstance(value, str) else value)


def sweep_argument(key: str, values: list[Any]) -> str:
    """Return the argument `key=a,b,...` that gives a key these values."""
    texts = [_format_short_value(key, value) for value in values]
    if len(values) > 1 and isinstance(values[0], float) and texts[0] == "0":
        texts[0] = "0.0"  # the parser would refuse 0,5 as a possible decimal comma
    return f"{key}={','.join(texts)}"


def _defaults_to_arguments(entries: Iterable[Any], keys: Collection[str]) -> Iterator[str]:
    """Yield the arguments for the `defaults` list in a caller's mapping.

    For example, `["base", {"noise": "camera"}]` gives `base.yaml` and `noise=camera`. `keys` are the mapping's
    top-level keys. They win over the list, so a group that is among them is skipped.
    """
    is_past_self = False
    for entry in entries:
        if isinstance(entry, Mapping):
            for written, choice in entry.items():
                group = written.split()[-1].lstrip("/")  # as in "override /noise"
                if group not in keys:
                    yield from _mapping_to_arguments({group: choice})
        elif entry == "_self_":
            is_past_self = True
        elif is_past_self:
            raise InputError(
                f"defaults has {format_as_typed(entry)} after _self_, but keys that are given in Python always win "
                "over a file's keys: put _self_ last."
            )
        else:
            yield f"{str(entry).removesuffix('.yaml')}.yaml"


def _mapping_to_arguments(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield the arguments that are equivalent to a mapping. `prefix` is the dotted key that the mapping is under."""
    for name, value in mapping.items():
        dotted = f"{prefix}{name}"
        key = Setting(dotted, "").key  # the canonical spelling, without a leading + or sweep.
        if dotted in ("config-dir", "config_dir"):
            yield f"--config-dir={os.fspath(value)}"
        elif dotted == "defaults":
            yield from _defaults_to_arguments(value, list(mapping))
        # each mapping in `exclude` is one value, and not further keys
        elif isinstance(value, Mapping) and key != "exclude":
            yield from _mapping_to_arguments(value, f"{dotted}.")
        elif isinstance(value, str | os.PathLike) and (is_free_text(key) or key.startswith(SWEEPER)):
            # The parser only strips the quotes from these keys' text, so nothing in the text may be escaped.
            yield f"{dotted}='{os.fspath(value)}'"
        else:
            yield f"{dotted}={_format_hydra_value(dotted, value)}"


def _to_container(config: DictConfig) -> Any:
    """Convert an OmegaConf config to plain containers, with its interpolations resolved if they all can be.

    Otherwise they are left for later, since one may refer to a key that has a built-in default.
    """
    try:
        return OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException:
        return OmegaConf.to_container(config)


def to_arguments(overrides: Overrides) -> list[str]:
    """Return the command-line arguments for a mapping, an OmegaConf config, a path, a line of text or a list."""
    if isinstance(overrides, DictConfig):
        return list(_mapping_to_arguments(_to_container(overrides)))
    if isinstance(overrides, Mapping):
        return list(_mapping_to_arguments(overrides))
    if isinstance(overrides, os.PathLike):
        return [os.fspath(overrides)]
    if not isinstance(overrides, str):
        return list(map(str, overrides))
    if os.path.exists(overrides):  # noqa: PTH110  # Path.exists raises for a line too long to be a name
        return [overrides]
    try:
        return shlex.split(overrides)
    except ValueError as error:
        raise InputError(
            f"{overrides} cannot be split into arguments ({error}): check its quotes, or give a list."
        ) from None


def to_arguments_with_subject(subject: Overrides, overrides: Overrides) -> list[str]:
    """Return the arguments of a command that works on a folder or a file, which is `subject`.

    If there are `overrides`, a string `subject` is taken as one path, and is not split at its spaces.
    """
    more = to_arguments(overrides)
    if more and isinstance(subject, str):
        return [subject, *more]
    return to_arguments(subject) + more
