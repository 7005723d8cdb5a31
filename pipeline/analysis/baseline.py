"""Zipped conditions that each depart from the first in a key or two. They are named by that alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.names import label_name, value_name
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import coordinate

_FEWEST_KEYS = 3
_HEADING = "departure"
_NAME = "baseline"


@dataclass(frozen=True)
class Baseline:
    """Of any other study it is empty, and changes no name."""

    values: Label  # of the first point
    arms: dict[str, list[Label]]  # the points that depart in the same keys, by the key that has the most values there

    @classmethod
    def of(cls, sweep: Sweep) -> Self:
        zipped = {key: coordinate(sweep.axes[key]) for key in sweep.zipped}
        is_of_conditions = set(zipped) <= set(sweep.condition_axes) and not sweep.intervals
        mostly_rest = all(2 * values.count(values[0]) > len(values) for values in zipped.values())
        if not (is_of_conditions and mostly_rest and len(zipped) >= _FEWEST_KEYS):
            return cls({}, {})
        first, *others = (dict(zip(zipped, point, strict=True)) for point in zip(*zipped.values(), strict=True))
        departing: dict[tuple[str, ...], list[Label]] = {}
        for point in others:
            departing.setdefault(tuple(key for key in point if point[key] != first[key]), []).append(point)
        arms: dict[str, list[Label]] = {}
        for changed, points in departing.items():
            if changed:
                key = max(changed, key=lambda key: len({point[key] for point in points}))
                if key in arms:  # its points would make no one curve
                    return cls({}, {})
                arms[key] = points
        return cls(first, arms)

    def trimmed(self, label: Label) -> Label:
        """Without the keys that are at the baseline."""
        return {key: value for key, value in label.items() if key not in self.values or value != self.values[key]}

    def name(self, label: Label) -> str:
        trimmed = self.trimmed(label)
        if self.values and self.values.keys() <= label.keys() - trimmed.keys():
            return ", ".join(filter(None, [_NAME, label_name(trimmed)]))
        return label_name(trimmed)

    def _merges(self, axes: Sequence[str]) -> bool:
        return bool(self.values) and self.values.keys() <= set(axes)

    def headings(self, axes: Sequence[str]) -> list[str]:
        """Of a table's columns for these axes. The zipped ones share one."""
        if not self._merges(axes):
            return list(axes)
        return [_HEADING, *(key for key in axes if key not in self.values)]

    def cells(self, label: Label) -> list[str]:
        """Under the `headings` of its keys."""
        if not self._merges(list(label)):
            return list(map(value_name, label.values()))
        rest = [value_name(value) for key, value in label.items() if key not in self.values]
        return [self.name({key: label[key] for key in self.values}), *rest]
