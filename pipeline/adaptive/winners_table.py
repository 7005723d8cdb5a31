"""The table that `tune` prints, with a row for each winner.

An *axis* is a swept key. *Fresh* trials took no part in the races. With `tune.separately`, each algorithm has a winner
in each condition, and the verdicts compare those winners on the fresh trials.
"""

from collections.abc import Callable

import pandas as pd

from drapsweep.pipeline.adaptive.objective import Objective
from drapsweep.pipeline.adaptive.race import MARGIN
from drapsweep.pipeline.adaptive.tuner import RaceWinner, group_by_condition
from drapsweep.pipeline.analysis.display_names import capitalise, key_title, label_name, value_name
from drapsweep.pipeline.analysis.landscape import TRIED_POINTS_CAVEAT
from drapsweep.pipeline.config.study import Study
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.number_format import MISSING, format_number, format_percent, format_plus_minus
from drapsweep.pipeline.report.tables.columns import Row
from drapsweep.pipeline.report.tables.formats import Table, format_terminal_list
from drapsweep.pipeline.report.tables.listings import MAX_PRINTED_ROWS, VERDICTS_LEGEND, to_rows
from drapsweep.pipeline.stats.comparison import BEST, TRADE_OFF, min_trials_to_eliminate
from drapsweep.pipeline.study.keys import dimension_name

_MAX_CONDITIONS_DESCRIBED = 12
_DROPPING_LEGEND = (
    f"A rival is dropped once the trials show that it will not beat the leader by {MARGIN:.0%}. "
    "A dropped rival may still be as good as the leader."
)
_SEPARATE_LEGEND = (
    "The verdict compares the algorithms, on the fresh trials alone. “May be best” gives an algorithm's own candidates "
    "that its winner has not beaten. An algorithm uses fewer runs than it may if its race ends sooner. One with a "
    "single candidate needs only the fresh trials."
)
_COST_LEGEND = (
    "Costs are in transforms. A run that never reaches the threshold is worse than any that does, and counts as ∞ in "
    "the median. A mean is given only if every run reached it."
)


def _columns(study: Study, objective: Objective) -> dict[str, Callable[[Row], str]]:
    """Return each heading that follows the axes, with the function that gives a row's text under it."""
    columns: dict[str, Callable[[Row], str]] = {}
    if objective.is_cost:
        columns["reached"] = lambda row: format_percent(row["reached"]) if row["n"] + row["failed"] else MISSING
    columns["mean ± MCSE"] = lambda row: format_plus_minus(row["mean"], row["mcse"])
    columns["median"] = lambda row: format_number(row["median"])
    columns["failed"] = lambda row: str(row["failed"])
    if study.options.tune.separately:
        columns["candidates"] = lambda row: f"{row['rivals'] + 1:,}"
        columns["runs used"] = lambda row: f"{row['runs']:,} of {row['runs_allowed']:,}"
        columns["verdict"] = lambda row: "beaten" if row["is_beaten"] else row["verdict"]
    else:
        columns["rivals left"] = lambda row: f"{row['rivals_left']} of {row['rivals']}"
        columns["verdict"] = lambda row: row["verdict"]
    columns["may be best"] = lambda row: row["may_be_best"]
    return columns


def winners_table(study: Study, winners: list[RaceWinner], frame: pd.DataFrame, axes: list[str], note: str) -> Table:
    """Return the table that `tune` prints, from the first rows of the winners' `winners_frame`."""
    tuning = study.options.tune
    objective = Objective.from_study(study)
    columns = _columns(study, objective)
    rows = [
        [*(value_name(row[dimension_name(key)]) for key in axes), *(text(row) for text in columns.values())]
        for row in to_rows(frame.assign(is_beaten=[each.is_beaten for each in winners])[:MAX_PRINTED_ROWS])
    ]
    title = f"The winner, with its {objective.name} on {tuning.holdout} fresh trials"
    if tuning.separately:
        title = f"Each algorithm's winner, with its {objective.name} on the same {tuning.holdout} fresh trials"
    if len(frame) > MAX_PRINTED_ROWS:
        noun = "rows" if tuning.separately else "conditions"
        note += f" The table shows {MAX_PRINTED_ROWS} of {len(frame):,} {noun}."
    legend = (
        _COST_LEGEND if objective.is_cost else "",
        _SEPARATE_LEGEND if tuning.separately else _DROPPING_LEGEND,
        VERDICTS_LEGEND,
        TRIED_POINTS_CAVEAT if study.sweep.intervals else "",
    )
    headings = list(map(key_title, axes))
    return Table(title, [*headings, *columns], rows, len(axes), note, legend)


def _format_algorithms(winners: list[RaceWinner]) -> str:
    return format_list([each.condition["algorithm"] for each in winners])


def _describe_verdict(rivals: list[RaceWinner]) -> str:
    """Return the sentences on the algorithms' winners in one condition. Ordinary words begin in lower case."""
    unbeaten = [each for each in rivals if each.verdict]
    beaten = [each for each in rivals if each.is_beaten]
    if not unbeaten:
        return "there is no verdict, because too few algorithms have a result on the fresh trials."
    names = _format_algorithms(unbeaten)
    if unbeaten[0].verdict == BEST:
        return f"{names} is the best algorithm" + (f": it beats {_format_algorithms(beaten)}." if beaten else ".")
    text = f"these trials cannot tell which of {names} is the best."
    if any(each.verdict == TRADE_OFF for each in unbeaten):
        text = f"there is a trade-off, so none of {names} is shown to be the best."
    if beaten:
        text += f" {_format_algorithms(beaten)} {'is' if len(beaten) == 1 else 'are'} beaten."
    if len(rivals[0].scores) < (needed := min_trials_to_eliminate(len(rivals))):
        text += f" So few fresh trials can rule out little: give tune.holdout={needed} at least."
    return text


def format_algorithm_verdicts(winners: list[RaceWinner], *, is_in_doubt: bool) -> str:
    """Return the conclusion of `tune.separately`, with the verdict on the algorithms in the first few conditions.

    `is_in_doubt` says that the table has warnings which bear on the verdicts.
    """
    groups = group_by_condition(winners)
    sentences = []
    for condition, rivals in groups[:_MAX_CONDITIONS_DESCRIBED]:
        text = _describe_verdict(rivals)
        if condition:
            text = f"With {label_name(condition)}, {text}"
        elif text.startswith(("there ", "these ")):  # an algorithm's name keeps its case
            text = capitalise(text)
        sentences.append(text)
    if len(groups) > len(sentences):
        sentences.append(f"For all {len(groups):,} conditions, see the comments in best.yaml, or the report.")
    if is_in_doubt:
        sentences.append("Read the warnings above before you rely on this.")
    return format_terminal_list("Conclusion, based on the fresh trials", sentences)
