"""The winners of a race, as a DataFrame and as the table that `tune` prints."""

import numpy as np
import pandas as pd

from drapsweep.pipeline.adaptive.race import MARGIN
from drapsweep.pipeline.adaptive.tuner import Winner
from drapsweep.pipeline.analysis.landscape import AMONG_THOSE_TRIED
from drapsweep.pipeline.analysis.names import metric_name, value_name
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.digits import plain, plus_minus
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import DIGEST_ROWS, VERDICTS, rows_of
from drapsweep.pipeline.stats import descriptive
from drapsweep.pipeline.study.keys import dimension


def winners_frame(winners: list[Winner], axes: list[str], metric: str) -> pd.DataFrame:
    rows = []
    for each in winners:
        label = each.condition | each.choice
        row = {dimension(key): label.get(key, np.nan) for key in axes}
        row["metric"] = metric
        row["n"] = int(descriptive.count(each.scores))
        row["failed"] = int(np.isnan(each.scores).sum())
        row["mean"] = float(descriptive.mean(each.scores))
        row["mcse"] = float(descriptive.standard_error(each.scores))
        row["rivals"] = each.rivals
        row["rivals_left"] = each.undecided
        row["median"] = float(descriptive.median(each.scores))
        row["verdict"] = each.verdict
        row["may_be_best"] = each.range_of_best
        rows.append(row)
    return pd.DataFrame(rows)


def winners_table(study: Study, frame: pd.DataFrame, axes: list[str], note: str) -> Table:
    tuning = study.options.tune
    rows = [
        [
            *(value_name(row[dimension(key)]) for key in axes),
            plus_minus(row["mean"], row["mcse"]),
            plain(row["median"]),
            str(row["failed"]),
            f"{row['rivals_left']} of {row['rivals']}",
            row["verdict"],
            row["may_be_best"],
        ]
        for row in rows_of(frame[:DIGEST_ROWS])
    ]
    title = f"The winner, with its {metric_name(tuning.metric)} on {tuning.holdout} fresh trials"
    if len(frame) > DIGEST_ROWS:
        note += f" These are {DIGEST_ROWS} of {len(frame):,} conditions."
    header = [*axes, "mean ± MCSE", "median", "failed", "rivals left", "verdict", "may be best"]
    legend = (
        f"A rival is dropped once it will not beat the leader by {MARGIN:.0%}; it may still be as good.",
        VERDICTS,
        AMONG_THOSE_TRIED if study.sweep.intervals else "",
    )
    return Table(title, header, rows, len(axes), note, legend)
