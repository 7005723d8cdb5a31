"""A sweep: the experiment as plain data, which is what a store remembers of it."""

import dataclasses
import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.variables import VARIABLES, Layout


@dataclass(frozen=True)
class Cell:
    """One method or one condition."""

    settings: dict[str, Any]  # everything that decides it, and nothing else
    labels: dict[str, Any]  # its value on each axis that it depends on
    skipped: bool

    @cached_property
    def identity(self) -> str:
        """Equal for cells that give equal results."""
        return json.dumps(self.settings, sort_keys=True, default=str)


def coordinate(values: list[Any]) -> list[Any]:
    """How an axis is labelled: numbers and booleans as themselves, anything else as text."""
    return values if all(isinstance(value, int | float) for value in values) else list(map(shown, values))


def ordered(values: list[Any]) -> list[Any]:
    """Numbers sorted; anything else as given."""
    return sorted(values) if all(isinstance(value, int | float) for value in values) else values


@dataclass(frozen=True)
class Sweep:
    fixed: dict[str, Any]  # the keys that are not swept; for a group, the choice's name
    axes: dict[str, list[Any]]  # in the order of the dimensions: the method's first
    choices: dict[str, dict[str, dict[str, Any]]]  # group → name → `_target_` and parameters; None where swept
    relaxations: dict[str, list[float]]  # those that each algorithm with a relaxation is run at
    fingerprints: dict[str, str]  # of the user's code and files
    trials: int

    def to_json(self) -> str:
        return json.dumps(dataclasses.asdict(self), ensure_ascii=False)

    @classmethod
    def from_json(cls, text: str) -> "Sweep":
        return cls(**json.loads(text))

    def values(self, key: str) -> list[Any]:
        """Every value that a key has somewhere in the sweep."""
        if key in self.axes or key in self.fixed:
            return self.axes[key] if key in self.axes else [self.fixed[key]]
        if key == "relaxation":
            return sorted({value for values in self.relaxations.values() for value in values})
        group, _, parameter = key.partition(".")
        found = [choice[parameter] for choice in self.choices[group].values() if parameter in choice]
        return [value for index, value in enumerate(found) if value not in found[:index]]

    def digest(self) -> str:
        """Of the experiment: not of the trials, the order of an axis, or the content of the user's files."""
        axes = {key: sorted(map(shown, values)) for key, values in self.axes.items()}
        choices = {
            group: {
                name: choice | {"_target_": choice["_target_"].rpartition(".")[2]} for name, choice in named.items()
            }
            for group, named in self.choices.items()
        }
        return hashlib.sha256(
            json.dumps([self.fixed, axes, choices, self.relaxations], sort_keys=True).encode()
        ).hexdigest()[:8]

    @property
    def method_axes(self) -> list[str]:
        return [key for key in self.axes if keys.is_method(key)]

    @property
    def condition_axes(self) -> list[str]:
        return [key for key in self.axes if not keys.is_method(key)]

    def size(self, axes: list[str]) -> int:
        return math.prod(len(self.axes[key]) for key in axes)

    def points(self, axes: list[str]) -> Iterator[dict[str, Any]]:
        """Every combination of values on these axes, the last varying fastest."""
        return (dict(zip(axes, values, strict=True)) for values in itertools.product(*(self.axes[key] for key in axes)))

    def choice_at(self, group: str, point: Mapping[str, Any]) -> dict[str, Any]:
        name = point[group] if group in point else self.values(group)[0]
        choice = self.choices[group][name]
        return {"name": name} | {
            each: point.get(keys.parameter_key(group, each), value) for each, value in choice.items()
        }

    def _cell(self, point: dict[str, Any], groups: tuple[str, ...], scalars: Mapping[str, Any]) -> Cell:
        settings = {group: self.choice_at(group, point) for group in groups}
        used = {keys.parameter_key(group, parameter) for group in groups for parameter in settings[group]}
        values = self.fixed | point
        for key in scalars:
            switch, off = keys.INERT_WHILE.get(key, (key, ()))
            if values[switch] not in off:
                settings[key] = values[key]
        algorithm = settings.get("algorithm", {})
        skipped = "relaxation" in algorithm and algorithm["relaxation"] not in self._relaxation_sets[algorithm["name"]]
        return Cell(settings, {key: value for key, value in point.items() if key in settings or key in used}, skipped)

    @cached_property
    def _relaxation_sets(self) -> dict[str, set[float]]:
        return {name: set(values) for name, values in self.relaxations.items()}

    @cached_property
    def methods(self) -> list[Cell]:
        return [self._cell(point, keys.METHOD_GROUPS, keys.METHOD_KEYS) for point in self.points(self.method_axes)]

    @cached_property
    def conditions(self) -> list[Cell]:
        return [
            self._cell(point, keys.CONDITION_GROUPS, keys.CONDITION_KEYS) for point in self.points(self.condition_axes)
        ]

    @property
    def stored(self) -> dict[str, Any]:
        return {key: self.fixed[key] for key in keys.STORED_KEYS}

    @cached_property
    def layout(self) -> Layout:
        names = [name for name, variable in VARIABLES.items() if not variable.needs or any(self.values(variable.needs))]
        return Layout(tuple(names), max(self.values("iterations")) + max(self.values("polish")) + 1)
