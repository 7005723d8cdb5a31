"""The page of a dataset's variables."""

import inspect

from docs.generate.markdown import Blocks, code, prose, table
from drapsweep.pipeline.study.variables import METRICS, VARIABLES, Status, Variable


def _meaning(variable: Variable) -> str:
    text = variable.long_name
    if variable.units != "1":
        text += f", in {variable.units}"
    if variable.compute and (details := inspect.getdoc(variable.compute)):
        text += f". {details.removesuffix('.')}"
    return prose(text)


def _table(names: list[str]) -> str:
    rows = []
    for name in names:
        variable = VARIABLES[name]
        along = ", ".join(map(code, variable.dimension_names))
        needs = code(variable.needs) if variable.needs else ""
        rows.append((code(name), _meaning(variable), variable.better or "", along, needs))
    return table(("variable", "meaning", "better", "along", "it needs"), rows)


def page() -> Blocks:
    yield "# Variables"
    yield "What [the dataset](store.md#the-dataset) holds of each run."
    yield "## Metrics"
    yield (
        "Methods can be compared on these, and on [your own](own-code.md#your-own-metric); all but `seconds` can also "
        "be tuned and stopped on. [The model](../methods/model.md#scores) gives the formulas."
    )
    yield _table(list(METRICS))
    yield "## The others"
    yield _table([name for name in VARIABLES if name not in METRICS])
    states = ", ".join(f"{state.value} for {state.name.lower()}" for state in Status)
    yield f"`status` is {states}. Only it says what is done."
