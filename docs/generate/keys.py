"""The page of a study's keys, groups and choices."""

import dataclasses
import pkgutil
from pathlib import Path
from typing import Any

import yaml

from docs.generate.declared import key_table
from docs.generate.markdown import Blocks, code, prose, table
from drapsweep.pipeline.config.parse.catalogue import catalogue, default_choices
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.keys import Role

_REQUIRED = "???"  # Hydra's mark
_ROLES = {
    Role.METHOD: (
        "The method",
        "Each can be swept. So can `algorithm`, `relaxation` and [an algorithm's other keys](algorithms.md). "
        "[The model](../methods/model.md#algorithms) defines them.",
    ),
    Role.CONDITION: (
        "The condition",
        "Each can be swept, like the groups from `optics` to `noise` below, and their keys. `imaging.*` makes the "
        "images those of [a real camera](../methods/model.md#real-cameras), and `model_error.*` makes the true "
        "instrument differ from what the solver is told.",
    ),
    Role.STORED: ("What is stored", "These belong to the experiment, but cannot be swept."),
    Role.OTHER: ("The study", "These leave each run's result as it is."),
}


def _comment(file: Path) -> str:
    """The first line that describes a choice's file."""
    lines = file.read_text("utf-8").splitlines()
    return prose(next(line for line in lines if "@package" not in line).removeprefix("# "))


def _choice(group: str, file: Path) -> Blocks:
    yield f"### `{group}={file.stem}`"
    yield _comment(file)
    values: dict[str, Any] = yaml.safe_load(file.read_text("utf-8"))
    if "_target_" not in values:
        return
    declared = keys.declarations(pkgutil.resolve_name(values["_target_"]), f"{group}.")
    given = {f"{group}.{name}": value for name, value in values.items() if value != _REQUIRED}
    yield key_table(dataclasses.replace(each, default=given.get(name)) for name, each in declared.items())


def _presets() -> Blocks:
    yield "## Presets"
    rows = []
    for name, file in catalogue()["study"].items():
        swept = yaml.safe_load(file.read_text("utf-8"))["sweep"]
        rows.append((code(name), _comment(file), ", ".join(map(code, swept))))
    yield table(("`study=`", "what it is for", "it sweeps"), rows)


def page() -> Blocks:
    yield "# Keys"
    yield (
        "What `run`, `plan` and `tune` take. [Writing a study](studies.md) has the syntax, and the limits of a whole "
        "study. A length may have a unit, as in `520nm`."
    )
    yield from _presets()
    for role, (title, introduction) in _ROLES.items():
        yield f"## {title}"
        yield introduction
        yield key_table(keys.KEYS[name] for name in keys.NAMES[role])
    for group, default in default_choices().items():
        if group in keys.METHOD_GROUPS:
            continue
        yield f"## `{group}`"
        yield f"By default `{default}`."
        for file in catalogue()[group].values():
            yield from _choice(group, file)
