"""A stored sweep and a requested one, joined into the smallest sweep that holds both."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.sweep import Sweep, ordered
from drapsweep.pipeline.config.validate import check_size
from drapsweep.pipeline.config.values import shown
from drapsweep.solver.errors import InputError


def _changed(output: Path, key: str, old: list[Any], new: list[Any]) -> InputError:
    before, after = (",".join(map(shown, values)) for values in (old, new))
    both = ",".join(map(shown, old + [value for value in new if value not in old]))
    keep = (
        f"keep {key}={before}"
        if key in keys.STORED_KEYS or key.endswith("_target_")
        else f"sweep both with {key}={both}"
    )
    return InputError(
        f"{output} holds runs with {key}={before}, but this command has {key}={after}. "
        f"Either {keep}, or choose another output=."
    )


def _joined_axes(stored: Sweep, requested: Sweep, output: Path) -> dict[str, list[Any]]:
    axes = {}
    for key in sorted(stored.axes | requested.axes, key=keys.rank):
        old, new = stored.values(key), requested.values(key)
        known, asked = set(map(shown, old)), set(map(shown, new))
        if key not in stored.axes and not known <= asked:
            raise _changed(output, key, old, new)
        axes[key] = ordered(new if known < asked else old + [value for value in new if shown(value) not in known])
    return axes


def _joined_choices(stored: Sweep, requested: Sweep, axes: dict[str, Any], output: Path) -> dict[str, Any]:
    choices: dict[str, Any] = {}
    for group in keys.GROUPS:
        old, new = stored.choices[group], requested.choices[group]
        for name in old.keys() & new.keys():
            for parameter in old[name] | new[name]:
                key = keys.parameter_key(group, parameter)
                before, after = (side[name].get(parameter, "(none)") for side in (old, new))
                if parameter == "_target_":  # a function may move between modules
                    before, after = before.rpartition(".")[2], after.rpartition(".")[2]
                if before != after and (key not in axes or "(none)" in (before, after)):
                    raise _changed(output, key, stored.values(key) if key == "relaxation" else [before], [after])
        choices[group] = {
            name: {each: None if keys.parameter_key(group, each) in axes else value for each, value in choice.items()}
            for name, choice in (old | new).items()
        }
    return choices


def with_backend_of(stored: Sweep, requested: Sweep) -> Sweep:
    """Back ends agree to rounding, so a study may be finished on another one."""
    if "backend" in stored.axes or "backend" in requested.axes:
        return requested
    return dataclasses.replace(requested, fixed=requested.fixed | {"backend": stored.fixed["backend"]})


def merge(stored: Sweep, requested: Sweep, output: Path, has_results: Callable[[str], bool]) -> Sweep:
    """`has_results` tells whether any finished run used the code or file that a fingerprint is named after."""
    axes = _joined_axes(stored, requested, output)
    fixed = {key: value for key, value in stored.fixed.items() if key not in axes}
    for key, value in fixed.items():
        if requested.fixed[key] != value:
            raise _changed(output, key, [value], [requested.fixed[key]])
    choices = _joined_choices(stored, requested, axes, output)
    for name, fingerprint in requested.fingerprints.items():
        if stored.fingerprints.get(name, fingerprint) != fingerprint and has_results(name):
            what = f"The source of {name}" if name.partition("=")[0] in keys.GROUPS else f"The file {name}"
            raise InputError(
                f"{what} has changed since {output} was written, and old and new results must not mix. "
                "Either restore it, or choose another output=."
            )
    names = stored.relaxations | requested.relaxations
    relaxations = {
        name: sorted({*stored.relaxations.get(name, ()), *requested.relaxations.get(name, ())}) for name in names
    }
    merged = Sweep(
        fixed,
        axes,
        choices,
        relaxations,
        stored.fingerprints | requested.fingerprints,
        max(stored.trials, requested.trials),
    )
    check_size(merged)
    return merged
