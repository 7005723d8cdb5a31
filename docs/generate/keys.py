"""The generator of keys.md, which lists a study's presets, keys, groups and choices."""

import dataclasses
import pkgutil
from pathlib import Path
from typing import Any

import yaml

from docs.generate.declared import format_key_table
from docs.generate.markdown import Blocks, escape_prose, format_code, format_table
from drapsweep.pipeline.config.parse.catalogue import catalogue, default_choices
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import KeyRole
from drapsweep.solver.model.optics import FNumberOptics, Optics

_REQUIRED = "???"  # Hydra's mark for a value that the user must give
_ROLE_SECTIONS = {  # the heading and the introduction of the section for each role of key
    KeyRole.METHOD: (
        "The method",
        "Each can be swept. So can the groups `preprocess` and `start` below, `algorithm`, `relaxation` and "
        "[an algorithm's other keys](algorithms.md). [Methods](../methods/pipelines.md) and "
        "[the model](../methods/model.md#algorithms) define them.",
    ),
    KeyRole.CONDITION: (
        "The condition",
        "Each can be swept, like the groups from `optics` to `noise` below, and their keys. `imaging.*` makes the "
        "images those of [a real camera](../methods/model.md#real-cameras), and `model_error.*` makes the true "
        "instrument differ from what the solver is told.",
    ),
    KeyRole.STORED: ("What is stored", "These belong to the experiment, but cannot be swept."),
    KeyRole.OTHER: ("The study", "These leave each run's result as it is."),
}


def _read_description(file: Path) -> str:
    """Return the first comment line of a config file, apart from Hydra's `@package` line."""
    lines = file.read_text("utf-8").splitlines()
    return escape_prose(next(line for line in lines if "@package" not in line).removeprefix("# "))


def _render_choice(group: str, file: Path) -> Blocks:
    """Yield the section on one choice of a group, with the defaults that its config file gives."""
    yield f"### `{keys.selecting_key(group)}={file.stem}`"
    yield _read_description(file)
    values: dict[str, Any] = yaml.safe_load(file.read_text("utf-8"))
    target = pkgutil.resolve_name(values["_target_"]) if "_target_" in values else None
    if not dataclasses.is_dataclass(target):
        return
    declared = keys.declarations(target, f"{group}.")
    if target is Optics:  # It takes this key in place of the NA.
        declared |= keys.declarations(FNumberOptics, f"{group}.")
    defaults = {f"{group}.{name}": value for name, value in values.items() if value != _REQUIRED}
    if keys.is_method_key(group):  # Their defaults are in the code, where `retrieve` finds them too.
        defaults = {name: each.default for name, each in declared.items()}
    defaults = {
        name: each.default for name, each in declared.items() if each.default is not dataclasses.MISSING
    } | defaults
    yield format_key_table(dataclasses.replace(each, default=defaults.get(name)) for name, each in declared.items())


def _render_presets() -> Blocks:
    yield "## Presets"
    rows = []
    for name, file in catalogue()["study"].items():
        swept = yaml.safe_load(file.read_text("utf-8"))["sweep"]
        rows.append((format_code(name), _read_description(file), ", ".join(map(format_code, swept))))
    yield format_table(("`study=`", "what it is for", "it sweeps"), rows)


def render_page() -> Blocks:
    yield "# Keys"
    yield (
        "What `run`, `plan`, `tune` and `find` take. [Writing a study](studies.md) has the syntax, and the limits of a "
        "whole study. A length or a phase may have [a unit](studies.md#units), as in `520nm` or `0.1waves`."
    )
    yield from _render_presets()
    for role, (title, introduction) in _ROLE_SECTIONS.items():
        yield f"## {title}"
        yield introduction
        yield format_key_table(keys.KEYS[name] for name in keys.NAMES[role])
    for group, default in default_choices().items():
        if group == "algorithm":  # It has a page of its own.
            continue
        yield f"## `{group}`"
        yield f"By default `{default}`."
        for file in catalogue()[group].values():
            yield from _render_choice(group, file)
    for group, key in keys.KEYED_GROUPS.items():
        if files := catalogue().get(group):
            yield f"## `{key}`"
            yield "These of its choices have keys of their own."
            for file in files.values():
                yield from _render_choice(group, file)
