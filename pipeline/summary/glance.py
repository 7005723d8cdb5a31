"""What `drapsweep run` ends on."""

import xarray as xr

from drapsweep.pipeline.schema.commands import ReportOptions
from drapsweep.pipeline.summary import describe, formats, tables
from drapsweep.pipeline.summary.runs import Runs
from drapsweep.pipeline.summary.sample import Sample

_MOST_ROWS = 21  # of a table after the first


def at_a_glance(results: xr.Dataset) -> str:
    """The comparison, and the conclusions that are short."""
    sample = Sample.of(Runs(results), ReportOptions.metric)
    frame = describe.summary(sample)
    shown = [tables.comparison(frame, sample)]
    for name, table in tables.conclusions(frame, sample).items():
        if name != "pairs_at_best" and 0 < len(table.rows) <= _MOST_ROWS:
            shown.append(table)
    return "\n".join(map(formats.terminal, shown))
