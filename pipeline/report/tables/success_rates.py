"""The success rates of a study that states a threshold, and whose conditions differ in one number.

A method is an algorithm with its parameters, and a condition is the optics and the noise. A run succeeds if its metric
ends on the better side of the threshold. A failed run is not a success.
"""

import itertools
from collections import defaultdict

import numpy as np

from drapsweep.pipeline.analysis.analysis import MetricAnalysis
from drapsweep.pipeline.analysis.crossings import numeric_axes
from drapsweep.pipeline.analysis.display_names import format_value_range, key_name, key_title, method_name, value_name
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.number_format import format_percent
from drapsweep.pipeline.report.tables import listings
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.topic_tables import success_note
from drapsweep.pipeline.stats import descriptive
from drapsweep.solver.arrays import Mask

_MAX_COLUMNS = 16
_MAX_GROUPS_DESCRIBED = 6  # the most groups of methods that get a sentence each
_HIGH_RATE = 0.9  # the sentences say where a method's success rate is at least this


class SuccessRates:
    """Each method's success rate at each value of the swept key, as a table and as sentences."""

    def __init__(self, analysis: MetricAnalysis, key: str) -> None:
        self._analysis = analysis
        self.key = key
        sample = analysis.sample
        tried = np.flatnonzero(sample.trial_counts.any(axis=0))
        self._conditions = sorted(tried, key=lambda each: sample.runs.conditions[each][key])
        self._values = [sample.runs.conditions[each][key] for each in self._conditions]
        methods = np.flatnonzero(sample.trial_counts.any(axis=1))
        cells = np.ix_(methods, self._conditions)
        self._names = [method_name(sample.runs.sweep, sample.methods[each]) for each in methods]
        self._counts = sample.trial_counts[cells]
        self._rates = descriptive.ratio(sample.successes(analysis.threshold)[cells], self._counts)

    @classmethod
    def from_analysis(cls, analysis: MetricAnalysis) -> "SuccessRates | None":
        """Return the rates, or None if the study does not suit them or they would not fit on a page."""
        sample = analysis.sample
        sweep = sample.runs.sweep
        if not analysis.has_threshold:
            return None
        if sweep.intervals or not (sample.variable.needs_solve and sample.done.any()):
            return None
        if len(sweep.condition_axes) != 1 or sweep.condition_axes[0] not in numeric_axes(sweep):
            return None
        if len(sample.runs.conditions) > _MAX_COLUMNS or len(sample.methods) > listings.MAX_PRINTED_ROWS:
            return None
        return cls(analysis, sweep.condition_axes[0])

    @property
    def unsolved(self) -> Mask:
        """A mask of all the study's conditions, which marks those that have runs but no success."""
        sample = self._analysis.sample
        return np.asarray(sample.trial_counts.any(axis=0) & ~sample.successes(self._analysis.threshold).any(axis=0))

    @property
    def _order(self) -> list[int]:
        """The indices of the rows, from the highest mean rate to the lowest."""
        return list(np.argsort(-descriptive.mean(self._rates), kind="stable"))

    def _format_values(self, marked: Mask) -> str:
        """Return the key with its marked values, as in "diversity.planes = 1 and 4 to 6"."""
        pairs = itertools.groupby(zip(marked, self._values, strict=True), key=lambda pair: pair[0])
        stretches = [[value for _, value in stretch] for is_marked, stretch in pairs if is_marked]
        return f"{key_name(self.key)} = {format_list([format_value_range(each[0], each[-1]) for each in stretches])}"

    def table(self) -> Table:
        """Return the table with a row for each method, and a column for each value of the key."""
        analysis = self._analysis
        rows = [[self._names[row], *map(format_percent, self._rates[row])] for row in self._order]
        counts = self._counts[self._counts > 0]
        note = (
            f"{success_note(analysis.sample, analysis.threshold)} The number of runs behind each rate is "
            f"{format_value_range(counts.min(), counts.max())}."
        )
        title = f"Success rate by {key_title(self.key)}"
        if zipped := [key for key in analysis.runs.sweep.with_zipped_partners([self.key]) if key != self.key]:
            title += f", zipped with {format_list(zipped)}"
        table = Table(title, ["method", *map(value_name, self._values)], rows, 1, note)
        return listings.add_warnings(table, analysis.frame, analysis.sample)

    def sentences(self) -> list[str]:
        """Return what a success is, and then where each group of methods has a high rate, if the groups are few."""
        groups = defaultdict(list)
        for row in self._order:
            groups[tuple(self._rates[row] >= _HIGH_RATE)].append(self._names[row])
        sentences = [success_note(self._analysis.sample, self._analysis.threshold)]
        if len(groups) > _MAX_GROUPS_DESCRIBED:
            return sentences
        share = f"at least {format_percent(_HIGH_RATE)} of the runs succeed"
        for marked, names in groups.items():
            where = self._format_values(np.array(marked)) if any(marked) else f"no value of {self.key} that was tried"
            sentences.append(f"For {format_list(names)}, {share} with {where}.")
        return sentences

    def caveats(self) -> list[str]:
        """Return a sentence on the conditions in which no run succeeds, if there are any and methods are compared."""
        marked = self.unsolved[self._conditions]
        if not marked.any() or len(self._names) == 1:
            return []
        return [
            f"No run succeeds with {self._format_values(marked)}. A verdict there only ranks results that all miss "
            "the threshold."
        ]
