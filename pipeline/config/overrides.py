"""A command's settings, as assignments."""

import re

from drapsweep.pipeline.config.assignments import Assignment
from drapsweep.pipeline.config.expressions import parse_value, sweep_values
from drapsweep.pipeline.config.values import Quoted
from drapsweep.pipeline.config.words import FREE_TEXT, Setting
from drapsweep.solver.errors import InputError

_LISTS_OF_TEXT = ("cluster.prologue", "cluster.directives")


def is_free_text(key: str) -> bool:
    """Whether the key's text is taken as typed, and not as Hydra's syntax."""
    return key in FREE_TEXT or key.startswith("cluster.")


def free_text(text: str) -> str | None:
    if re.fullmatch(r"""(['"]).*\1""", text, re.DOTALL):
        return Quoted(text[1:-1])
    if text in ("null", ""):
        return None
    return text


def assignment_of(setting: Setting) -> Assignment:
    key = setting.key
    text = setting.text
    if key.startswith("~"):
        raise InputError(f"{setting.name} would delete a key: give {key[1:]} the value you want instead.")
    if key.startswith(("hydra.", "hydra/")):
        raise InputError(
            f"{setting} has no use here: output= sets the folder, cluster= the launcher and --config-dir the search "
            "path."
        )
    listed = key in _LISTS_OF_TEXT and re.fullmatch(r"\[.*\]", text, re.DOTALL)
    if is_free_text(key) and not listed:
        return Assignment(key, free_text(text))
    if not text.strip():
        raise InputError(f"{setting.name}= has no value: write one straight after the =, or leave it out.")
    value, swept = parse_value(key, text)
    if setting.in_sweep and not swept:
        return Assignment(key, sweep_values(key, value), swept=True, text=text)
    return Assignment(key, value, swept, text=text)
