"""A command's settings and a file's lines, as assignments."""

import dataclasses
import re

from drapsweep.pipeline.config.parse.arguments import FREE_TEXT, Setting
from drapsweep.pipeline.config.parse.assignments import Assignment, Form
from drapsweep.pipeline.config.parse.expressions import parse_value, sweep_values
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.values import Quoted
from drapsweep.solver.errors import InputError

SWEEPER = "hydra.sweeper.params"
SEARCH_PATH = "hydra.searchpath"
_MODE = "hydra.mode"  # which changes nothing, like -m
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


def holds_keys(key: str, value: object) -> bool:
    """Whether the value is a mapping of further keys. For a choice's parameter, a mapping is the value itself."""
    is_parameter = keys.group_of(key) in keys.GROUPS and key not in keys.GROUPS
    return isinstance(value, dict) and key != "exclude" and not is_parameter


def not_ours(what: object) -> InputError:
    """For a setting of Hydra itself."""
    return InputError(
        f"{what} has no use here: output= sets the folder, and cluster= the launcher. Of Hydra's own keys, "
        f"drapsweep takes {SWEEPER}, {SEARCH_PATH} and {_MODE}."
    )


def _of_hydra(written: Assignment) -> list[Assignment]:
    name = written.key
    if name == _MODE:
        return []
    if name in (SWEEPER, SEARCH_PATH) or name.startswith(f"{SWEEPER}."):
        return [written]
    raise not_ours(written)


def assigned(written: Assignment) -> list[Assignment]:
    """What an assignment says whose key is still as it was written: with a +, under sweep, or of a mapping of keys."""
    name = written.key.lstrip("+")
    setting = Setting(name, "")
    if holds_keys(setting.key, written.value):
        pieces = [
            dataclasses.replace(written, key=f"{name}.{inner}", value=value, text="")
            for inner, value in written.value.items()
        ]
        return [each for piece in pieces for each in assigned(piece)]
    assignment = dataclasses.replace(written, key=setting.key)
    with written.located():
        if name.startswith(("hydra.", "hydra/")):
            return _of_hydra(dataclasses.replace(written, key=name))
        if setting.in_sweep and not written.swept:
            return [dataclasses.replace(assignment, value=sweep_values(setting.key, written.value), swept=True)]
        if setting.key == "sweep" and written.value is not None:
            raise InputError("sweep must hold keys, each on a line of its own, such as '  algorithm: [ap, drap]'.")
    if setting.key == "sweep":
        return []
    if written.place and not (written.swept or isinstance(written.value, list)):
        return [dataclasses.replace(assignment, text="")]
    return [assignment]


def _deletion(setting: Setting) -> Assignment:
    name = setting.name.removeprefix("~")
    deleted = Setting(name, setting.text)
    value = None
    if setting.text:
        value, _ = parse_value(deleted.key, setting.text)
    key = name if name.startswith("hydra.") else deleted.key
    return Assignment(key, value, deleted.in_sweep, text=setting.text, form=Form.DELETION)


def assignments_of(setting: Setting) -> list[Assignment]:
    key = setting.key
    text = setting.text
    if key.startswith("~"):
        return [_deletion(setting)]
    listed = key in _LISTS_OF_TEXT and re.fullmatch(r"\[.*\]", text, re.DOTALL)
    is_hydras = key.startswith(("hydra.", "hydra/")) and key not in (SWEEPER, SEARCH_PATH)
    if (is_free_text(key) and not listed) or is_hydras:
        return assigned(Assignment(setting.name.removeprefix("sweep."), free_text(text)))
    if not text.strip():
        raise InputError(f"{setting.name}= has no value: write one straight after the =, or leave it out.")
    value, swept = parse_value(key, text)
    form = Form.ADDED if setting.name.startswith("+") else Form.PLAIN
    return assigned(Assignment(setting.name, value, swept, text=text, form=form))
