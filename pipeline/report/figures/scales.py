"""The use of a swept key as an axis of a figure: its label, its ticks and the positions of its values.

A cell is one method under one condition. Keys are zipped if their values change together, instead of forming a grid.
"""

import math
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from drapsweep.pipeline.analysis.display_names import key_name, key_title, key_unit, value_name, with_unit
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.report.figures.panels import wrap
from drapsweep.pipeline.report.figures.style import set_log_scale
from drapsweep.pipeline.study.values import axis_labels, is_number, sort_if_numeric
from drapsweep.solver.arrays import Array, RealArray

_TITLES = {
    "relaxation": "relaxation (λ or β)",
    "noise.snr_db": "signal-to-noise ratio",
    "wavefront.rms": "wavefront RMS",
}
_LOG_SPAN = 4  # an axis can be logarithmic only if its ends differ by at least this factor
_MAX_UNSLANTED_CHARACTERS = 18  # tick labels are slanted if together they have more characters than this
_MAX_TICKS = 24
_MAX_WHOLE_TICKS = 6


def axis_title(key: str) -> str:
    """Return the axis label for a key, with its unit if it has one."""
    if key in _TITLES and key_name(key) == key:
        return with_unit(_TITLES[key], key_unit(key))
    return key_title(key)


def _zipped_key_names(sample: Sample, key: str) -> str:
    """Return the names of the keys that are zipped with this one, as text, or "" if there are none."""
    return format_list([other for other in sample.runs.sweep.with_zipped_partners([key]) if other != key])


class KeyScale:
    """The positions of a swept key's values along an axis of a figure.

    If all the values are finite numbers, each is its own position. Otherwise they are placed at 0, 1, 2 and so on.
    """

    def __init__(self, sample: Sample, key: str) -> None:
        self._sample = sample
        self._key = key
        self.values = axis_labels(sort_if_numeric(sample.runs.sweep.values(key)))
        self.numeric = all(is_number(value) and math.isfinite(value) for value in self.values)
        self.title = axis_title(key)
        if zipped := _zipped_key_names(sample, key):
            self.title += f", zipped with {zipped}"
        self._indices = {value: index for index, value in enumerate(self.values)}

    def cells(self, methods: Array, conditions: Array) -> tuple[Array, Array]:
        """Return the method and condition indices of the cells that have runs, among those methods and conditions."""
        rows, columns = np.nonzero(self._sample.trial_counts[np.ix_(methods, conditions)])
        return methods[rows], conditions[columns]

    def indices(self, methods: Array, conditions: Array) -> RealArray:
        """Return each cell's index into `values`, or NaN if the cell does not depend on the key."""
        labels = map(self._sample.label, methods, conditions)
        return np.array([self._indices.get(label.get(self._key), np.nan) for label in labels], float)

    def positions(self, methods: Array, conditions: Array) -> RealArray:
        """Return each cell's position along the axis, or NaN if the cell does not depend on the key."""
        indices = self.indices(methods, conditions)
        if not self.numeric:
            return indices
        return np.interp(indices, range(len(self.values)), self.values)  # a look-up that lets NaN through

    def set_ticks(self, panel: Axes) -> None:
        """Set up a panel's x axis: named ticks if the key is not numeric, or a log scale if its values suit one."""
        if not self.numeric:
            set_even_ticks(panel.xaxis, self.values, _MAX_TICKS)
            panel.set_xlim(-0.5, len(self.values) - 0.5)
            return
        if self._is_geometric():
            set_log_scale(panel.xaxis)
        elif all(isinstance(value, int) for value in self.values):
            panel.xaxis.set_major_locator(ticker.MaxNLocator(_MAX_WHOLE_TICKS, steps=[1, 2, 5, 10], integer=True))

    def _is_geometric(self) -> bool:
        """Return whether the values are more evenly spaced in their logarithm than in themselves."""
        first, last = self.values[0], self.values[-1]
        if not 0 < _LOG_SPAN * first <= last or key_unit(self._key) == "dB":  # decibels are logarithms already
            return False
        if len(self.values) == 2:  # two values are evenly spaced on any scale
            return bool(_LOG_SPAN**3 * first <= last)
        linear, logarithmic = (np.diff(each).max() / np.ptp(each) for each in (self.values, np.log(self.values)))
        return bool(logarithmic < linear)


def set_even_ticks(axis: Any, values: list[Any], max_ticks: int) -> None:
    """Label an axis whose values are at 0, 1, 2 and so on, with at most `max_ticks` evenly spaced ticks."""
    positions = range(0, len(values), math.ceil(len(values) / max_ticks))
    names = [wrap(value_name(values[index]), _MAX_UNSLANTED_CHARACTERS) for index in positions]
    slant = {}
    if axis.axis_name == "x" and sum(map(len, names)) > _MAX_UNSLANTED_CHARACTERS:
        slant = {"rotation": 30, "ha": "right", "rotation_mode": "anchor"}
    axis.set_ticks(positions, names, **slant)


def zipped_keys_note(sample: Sample, key: str) -> str:
    """Return a caption's warning that other keys change with this one, with a space in front, or "" if none do."""
    if zipped := _zipped_key_names(sample, key):
        return f" {key} is zipped with {zipped}, so a change along this axis is not due to {key} alone."
    return ""
