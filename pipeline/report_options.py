"""The options of `drapsweep report`, and the style that is in force while a report is made."""

import contextlib
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Annotated, Any

from drapsweep.pipeline.study.units import PHASE_UNITS, RADIANS
from drapsweep.pipeline.study.variables import METRICS
from drapsweep.solver.keys import Key, check_keys


@dataclass(frozen=True)
class ReportOptions:
    """The options of `drapsweep report`, as the user gives them. `ReportStyle` holds the styling ones once parsed."""

    metric: Annotated[str, Key("The metric on which methods are compared.", choices=METRICS, extensible=True)] = (
        "phase_error"
    )
    threshold: Annotated[
        float,
        Key(
            "A run counts as a success if its metric is better than this value. If the study gave a threshold for "
            "that metric, it is the default. A phase is in radians, unless it has a unit, as in 10nm."
        ),
    ] = 0.1
    unit: Annotated[
        str | None,
        Key(
            "The unit of phases in tables and figures. The default is that of the threshold, or else the study's "
            "report.unit.",
            choices=PHASE_UNITS,
        ),
    ] = None
    rows: Annotated[str, Key("The swept keys that run down the table, in order.")] = ""
    columns: Annotated[
        str,
        Key(
            "The swept keys that run across the table, and the statistics to show, such as mean,median,q90,success. "
            "With tuned, each algorithm appears only at its leading parameters, which are shown too."
        ),
    ] = ""
    format: Annotated[
        str, Key("The format in which tables are printed.", choices=("terminal", "csv", "markdown", "latex"))
    ] = "terminal"
    output: Annotated[
        str | None,
        Key("The folder for the report's files. The default is DIR/report, or a folder inside it for a selection."),
    ] = None
    style: Annotated[str | None, Key("A YAML file of any of these keys. A key on the command line wins.")] = None
    labels: Annotated[
        str, Key("The text to show for an algorithm, another choice or a swept key, as in labels.drap=DRAP.")
    ] = ""
    order: Annotated[str, Key("The algorithms that come first in tables and legends, as in order=drap,raar.")] = ""
    colours: Annotated[str, Key("The colour of an algorithm, as in colours.drap=tab:red.")] = ""
    column_width: Annotated[
        str | None, Key("The width of every figure and of the main tables, such as 86mm, 3.4in or 246pt.")
    ] = None
    font_size: Annotated[
        float | None, Key("The size of text in figures and LaTeX tables, in points.", least=5, most=24)
    ] = None
    matplotlib: Annotated[str | None, Key("A Matplotlib style for the figures: a name, or an .mplstyle file.")] = None

    def __post_init__(self) -> None:
        check_keys(self)


@dataclass(frozen=True)
class ReportStyle:
    """The user's choices of how a report looks. A value that is None is left to the report."""

    labels: Mapping[str, str] = field(default_factory=dict)  # the text to show, by the name of a choice or a key
    colours: Mapping[str, str] = field(default_factory=dict)  # by the name of an algorithm
    column_width: float | None = None  # inches
    font_size: float | None = None  # points
    rc_params: Mapping[str, Any] = field(default_factory=dict)  # the settings of the user's Matplotlib style
    phase_unit: str = RADIANS  # the unit of the variables that are stored in radians
    key_units: Mapping[str, str] = field(default_factory=dict)  # for the keys whose values are not in their own unit

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
        """Make this the `current_style` within a `with` block, as Matplotlib's `rc_context` does for its settings."""
        token = _STYLE.set(self)
        try:
            yield
        finally:
            _STYLE.reset(token)


_STYLE: ContextVar[ReportStyle | None] = ContextVar("style", default=None)
_DEFAULT_STYLE = ReportStyle()


def current_style() -> ReportStyle:
    return _STYLE.get() or _DEFAULT_STYLE
