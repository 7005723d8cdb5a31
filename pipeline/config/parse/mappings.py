"""What a Python caller gives, as a command's words. So one parser reads both, and a store records a real command."""

import os
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from hydra.core.override_parser.types import Quote, QuotedString
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from drapsweep.pipeline.config.parse.arguments import Setting, escaped
from drapsweep.pipeline.config.parse.coercion import needs_its_unit
from drapsweep.pipeline.config.parse.overrides import SWEEPER, is_free_text
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.errors import InputError

Folder = str | os.PathLike[str]
# A command's words, as a list or as one line; or a mapping shaped like a study file.
Overrides = Iterable[Folder] | Folder | Mapping[str, Any]

_NOT_TEXT = ("null", "true", "false", "inf", "nan")  # to Hydra, unless they are quoted


def _text(key: str, value: Any) -> str:
    """A value in Hydra's syntax. A space follows each comma, so that none can be taken for a decimal one."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, str | os.PathLike):
        text = os.fspath(value)
        if re.fullmatch(r"[A-Za-z_]\w*", text, re.ASCII) and text.lower() not in _NOT_TEXT:
            return text
        return QuotedString(text, Quote.single).with_quotes()
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{name}: {_text(key, item)}" for name, item in value.items()) + "}"
    if isinstance(value, Iterable):
        return "[" + ", ".join(_text(key, item) for item in value) + "]"
    if isinstance(value, float):
        return repr(value)
    if value is None or isinstance(value, int):
        return format_value(value)
    raise InputError(f"{key} is given a {type(value).__name__}: give a number, text, or a list of them.")


def _short_text(key: str, value: Any) -> str:
    """Return a value in Hydra's syntax, as a person would type it."""
    if isinstance(value, list | tuple):
        return f"[{','.join(_short_text(key, item) for item in value)}]"
    if needs_its_unit(key, value):
        return f"{format_value(value)}um"
    if isinstance(value, float):
        return format_value(value)
    return _text(key, escaped(value) if isinstance(value, str) else value)


def sweep_word(key: str, values: list[Any]) -> str:
    """Return the word that gives a key these values."""
    texts = [_short_text(key, value) for value in values]
    if len(values) > 1 and isinstance(values[0], float) and texts[0] == "0":
        texts[0] = "0.0"  # 0,5 could be taken for a decimal comma
    return f"{key}={','.join(texts)}"


def _defaults(entries: Iterable[Any], keys: Collection[str]) -> Iterator[str]:
    """A defaults list as study files and choices. The mapping's own `keys` come last."""
    is_past_self = False
    for entry in entries:
        if isinstance(entry, Mapping):
            for written, choice in entry.items():
                group = written.split()[-1].lstrip("/")  # as in "override /noise"
                if group not in keys:
                    yield from _words({group: choice})
        elif entry == "_self_":
            is_past_self = True
        elif is_past_self:
            raise InputError(f"defaults has {entry} after _self_, but a mapping wins over every file: put _self_ last.")
        else:
            yield f"{str(entry).removesuffix('.yaml')}.yaml"


def _words(mapping: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for name, value in mapping.items():
        dotted = f"{prefix}{name}"
        key = Setting(dotted, "").key
        if dotted in ("config-dir", "config_dir"):
            yield f"--config-dir={os.fspath(value)}"
        elif dotted == "defaults":
            yield from _defaults(value, list(mapping))
        elif isinstance(value, Mapping) and key != "exclude":
            yield from _words(value, f"{dotted}.")
        elif isinstance(value, str | os.PathLike) and (is_free_text(key) or key.startswith(SWEEPER)):
            yield f"{dotted}='{os.fspath(value)}'"
        else:
            yield f"{dotted}={_text(dotted, value)}"


def _plain(config: DictConfig) -> Any:
    """What OmegaConf cannot resolve by itself may refer to a default of ours."""
    try:
        return OmegaConf.to_container(config, resolve=True)
    except OmegaConfBaseException:
        return OmegaConf.to_container(config)


def words_of(overrides: Overrides) -> list[str]:
    if isinstance(overrides, DictConfig):
        return list(_words(_plain(overrides)))
    if isinstance(overrides, Mapping):
        return list(_words(overrides))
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
            f"{overrides} cannot be split into words ({error}): check its quotes, or give a list."
        ) from None


def subject_and_words(subject: Overrides, overrides: Overrides) -> list[str]:
    """The words of a command that starts from a folder or a file. With `overrides`, a text is that path, whole."""
    more = words_of(overrides)
    if more and isinstance(subject, str):
        return [subject, *more]
    return words_of(subject) + more
