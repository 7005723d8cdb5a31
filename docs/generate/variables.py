"""The generator of variables.md, which lists the variables of a study's dataset."""

import inspect

from docs.generate.markdown import Blocks, escape_prose, format_code, format_table
from drapsweep.pipeline.study.variables import METRICS, VARIABLES, Status, Variable


def _describe_variable(variable: Variable) -> str:
    """Return a variable's long name and unit, followed by the docstring of the function that computes it, if any."""
    text = variable.long_name
    if variable.units != "1":
        text += f", in {variable.units}"
    if variable.compute and (details := inspect.getdoc(variable.compute)):
        text += f". {details.removesuffix('.')}"
    return escape_prose(text)


def _format_variable_table(names: list[str]) -> str:
    rows = []
    for name in names:
        variable = VARIABLES[name]
        dimensions = ", ".join(map(format_code, variable.dimension_names))
        needs = format_code(variable.needs) if variable.needs else ""
        rows.append((format_code(name), _describe_variable(variable), variable.better or "", dimensions, needs))
    return format_table(("variable", "meaning", "better", "along", "it needs"), rows)


def render_page() -> Blocks:
    yield "# Variables"
    yield "What [the dataset](store.md#the-dataset) holds of each run."
    yield "## Metrics"
    yield (
        "Methods can be compared on these, and on [your own](own-code.md#your-own-metric); all but `seconds` can also "
        "be tuned and stopped on. [The model](../methods/model.md#scores) gives the formulas."
    )
    yield _format_variable_table(list(METRICS))
    yield "## The others"
    yield _format_variable_table([name for name in VARIABLES if name not in METRICS])
    states = ", ".join(f"{state.value} for {state.name.lower()}" for state in Status)
    yield f"`status` is {states}. Only it says what is done."
