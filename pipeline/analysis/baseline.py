"""Short names for the conditions of a study that changes one or two things at a time.

Such a study zips several condition keys, so that they change together along a list of *points*. The first point is the
*baseline*, and each other point departs from it in a key or two. Tables name a point by those keys alone, and
figures draw one curve for each key that departs.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Self

from drapsweep.pipeline.analysis.arrangement import Label
from drapsweep.pipeline.analysis.display_names import key_title, label_name, value_name
from drapsweep.pipeline.study.budget_points import changed_keys, find_budget_points, zipped_points
from drapsweep.pipeline.study.sweep import Sweep

_MIN_ZIPPED_KEYS = 3  # a study with fewer zipped keys has no baseline
_HEADING = "departure"  # the heading of the one column that replaces the zipped keys' columns
BASELINE = "baseline"
TOGETHER = "all together"


@dataclass(frozen=True)
class Baseline:
    """The first zipped point of a study, and the points that depart from it.

    For a study without a baseline, both attributes are empty and no name is shortened.

    Attributes:
        values: the value of each zipped key at the first point.
        departures: the other points, grouped by the keys in which they depart. Each group is filed under one of those
            keys, namely the key that takes the most distinct values in the group.
        together: the point at which all the keys depart together, if the study has one. It is not among `departures`.
    """

    values: Label
    departures: dict[str, list[Label]]
    together: Label = field(default_factory=dict)

    @classmethod
    def from_sweep(cls, sweep: Sweep) -> Self:
        """Return the sweep's baseline, which is empty unless the sweep has the right form.

        No key may be drawn from an `interval(a,b)`, and each zipped key must describe the simulated condition and not
        the method. The points must be those of `one_at_a_time`. Or else there must be at least three zipped keys, each
        with its first value at more than half of the points. No two groups of departures may fall under the same key.
        """
        points = zipped_points(sweep)
        budget = find_budget_points(sweep)
        is_of_conditions = set(sweep.zipped) <= set(sweep.condition_axes) and not sweep.intervals
        mostly_unchanged = len(sweep.zipped) >= _MIN_ZIPPED_KEYS and all(
            2 * sum(point[key] == points[0][key] for point in points) > len(points) for key in sweep.zipped
        )
        if not (is_of_conditions and (budget or mostly_unchanged)):
            return cls({}, {})
        first = points[0]
        others = [points[index] for index in budget.alone] if budget else points[1:]
        departing: dict[tuple[str, ...], list[Label]] = {}
        for point in others:
            departing.setdefault(changed_keys(point, first), []).append(point)
        departures: dict[str, list[Label]] = {}
        for changed, group in departing.items():
            if changed:
                key = max(changed, key=lambda key: len({point[key] for point in group}))
                if key in departures:  # two groups under one key could not be drawn as one curve
                    return cls({}, {})
                departures[key] = group
        return cls(first, departures, points[budget.together] if budget else {})

    def strip_baseline(self, label: Label) -> Label:
        """Return the label without the keys that are at their baseline values."""
        return {key: value for key, value in label.items() if key not in self.values or value != self.values[key]}

    def format_label(self, label: Label) -> str:
        """Return the label as text, without its baseline values. The first point itself is called "baseline"."""
        stripped = self.strip_baseline(label)
        at_baseline = label.keys() - stripped.keys()
        if self.values and at_baseline == self.values.keys():
            return ", ".join(filter(None, [BASELINE, label_name(stripped)]))
        if self.together and self.together.items() <= label.items():
            rest = {key: value for key, value in label.items() if key not in self.together}
            return ", ".join(filter(None, [TOGETHER, label_name(rest)]))
        return label_name(stripped)

    def _can_share_column(self, axes: Sequence[str]) -> bool:
        """Return whether there is a baseline and the axes include all its keys, so that those can share a column."""
        return bool(self.values) and self.values.keys() <= set(axes)

    def headings(self, axes: Sequence[str]) -> list[str]:
        """Return a table's column headings for these axes. The baseline's keys share the one column "departure"."""
        if not self._can_share_column(axes):
            return list(map(key_title, axes))
        return [_HEADING, *(key_title(key) for key in axes if key not in self.values)]

    def row_entries(self, label: Label) -> list[str]:
        """Return the label as the entries of a table's row, to go under the `headings` of its keys."""
        if not self._can_share_column(list(label)):
            return list(map(value_name, label.values()))
        rest = [value_name(value) for key, value in label.items() if key not in self.values]
        return [self.format_label({key: label[key] for key in self.values}), *rest]
