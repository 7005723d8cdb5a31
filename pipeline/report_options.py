"""The options of `drapsweep report`."""

from dataclasses import dataclass
from typing import Annotated

from drapsweep.pipeline.study.variables import METRICS
from drapsweep.solver.keys import Key, check_keys


@dataclass(frozen=True)
class ReportOptions:
    """The options of `drapsweep report`."""

    metric: Annotated[str, Key("The metric on which methods are compared.", choices=METRICS, extensible=True)] = (
        "phase_error"
    )
    threshold: Annotated[
        float,
        Key(
            "A run counts as a success if its metric is better than this value. If the study gave a threshold for "
            "that metric, it is the default."
        ),
    ] = 0.1
    rows: Annotated[str, Key("The swept keys that run down the table, in order.")] = ""
    columns: Annotated[
        str,
        Key("The swept keys that run across the table, and the statistics to show, such as mean,median,q90,success."),
    ] = ""
    format: Annotated[
        str, Key("The format in which tables are printed.", choices=("terminal", "csv", "markdown", "latex"))
    ] = "terminal"
    output: Annotated[str | None, Key("The folder for the report's files. The default is DIR/report.")] = None

    def __post_init__(self) -> None:
        check_keys(self)
