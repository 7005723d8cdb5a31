"""A swept key as an axis of a figure."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.names import value_name
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.config.parse.catalogue import unit_of
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report.figures.style import logarithmic
from drapsweep.pipeline.study.values import coordinate, is_number, ordered
from drapsweep.solver.arrays import Array, RealArray

_TITLES = {
    "relaxation": "relaxation (λ or β)",
    "noise.snr_db": "signal-to-noise ratio (dB)",
    "wavefront.rms": "wavefront RMS (rad)",
}
_LOG_SPAN = 50  # an axis is logarithmic from this ratio of its ends, unless it is evenly spaced
_LEVEL_CHARACTERS = 30  # of tick labels, beyond which they slant
_MOST_TICKS = 24


def title_of(key: str) -> str:
    if key in _TITLES:
        return _TITLES[key]
    if unit := unit_of(key):
        return f"{key} ({unit.replace('um', 'µm')})"
    return key


def _zipped_with(sample: Sample, key: str) -> str:
    return listed([other for other in sample.runs.sweep.with_companions([key]) if other != key])


class Scale:
    """Where an axis's values lie on the page: at their size if they are finite numbers, otherwise evenly."""

    def __init__(self, sample: Sample, key: str) -> None:
        self._sample = sample
        self._key = key
        self.values = coordinate(ordered(sample.runs.sweep.values(key)))
        self.numeric = all(is_number(value) and math.isfinite(value) for value in self.values)
        self.title = title_of(key)
        if zipped := _zipped_with(sample, key):
            self.title += f", zipped with {zipped}"
        self._indices = {value: index for index, value in enumerate(self.values)}

    def cells(self, methods: Array, conditions: Array) -> tuple[Array, Array]:
        """Of those methods under those conditions, the cells that have runs."""
        rows, columns = np.nonzero(self._sample.tried[np.ix_(methods, conditions)])
        return methods[rows], conditions[columns]

    def indices(self, methods: Array, conditions: Array) -> RealArray:
        """Each cell's index into `values`; NaN if it does not depend on the key."""
        labels = map(self._sample.label, methods, conditions)
        return np.array([self._indices.get(label.get(self._key), np.nan) for label in labels], float)

    def places(self, methods: Array, conditions: Array) -> RealArray:
        indices = self.indices(methods, conditions)
        if not self.numeric:
            return indices
        return np.interp(indices, range(len(self.values)), self.values)

    def mark(self, panel: Axes) -> None:
        if not self.numeric:
            mark_evenly(panel.xaxis, self.values, _MOST_TICKS)
            panel.set_xlim(-0.5, len(self.values) - 0.5)
            return
        steps = np.diff(self.values)
        evenly_spaced = len(steps) > 1 and np.allclose(steps, steps[0], atol=0)
        if 0 < _LOG_SPAN * self.values[0] <= self.values[-1] and not evenly_spaced:
            logarithmic(panel.xaxis)


def mark_evenly(axis: Any, values: list[Any], most: int) -> None:
    places = range(0, len(values), math.ceil(len(values) / most))
    names = [value_name(values[place]) for place in places]
    slant = {}
    if axis.axis_name == "x" and sum(map(len, names)) > _LEVEL_CHARACTERS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(places, names, **slant)


def stepping(sample: Sample, key: str) -> str:
    """A caption's sentence on the axes that are zipped with the key."""
    if zipped := _zipped_with(sample, key):
        return f" {key} is zipped with {zipped}, so a change along it is not due to it alone."
    return ""
