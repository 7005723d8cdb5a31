"""The generator of algorithms.md, which lists the built-in algorithms with their docstrings and parameters."""

import inspect

from docs.generate.markdown import Blocks, escape_prose, format_code, format_table
from drapsweep.pipeline.study.keys import parameter_key
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.api import ALL_ALGORITHMS
from drapsweep.solver.projection.scheme import Kind, Scheme

_KIND_DESCRIPTIONS: dict[Kind, str] = {
    "coefficients": "five coefficients",
    "step": "a step on y",
    "field step": "a step on x",
    "solver": "a whole solver",
}


def render_page() -> Blocks:
    yield "# Algorithms"
    yield (
        "The choices of `algorithm`, in the notation of [the model](../methods/model.md#algorithms), with B = P_B(y), "
        "A = P_A(y) and R = 2P − Id. λ and β are both `relaxation`. Any of them can be "
        "[a stage](../methods/pipelines.md#stages), as in `hio+lbfgs`. All but the last two are written as one of "
        "[the kinds that yours can be](own-code.md#the-kinds). [The arena](../findings/arena.md#the-rivals) says what "
        "a step costs, and how the defaults were found."
    )
    for name, target in ALL_ALGORITHMS.items():
        scheme = Scheme.from_callable(target)
        yield f"## `{name}`"
        yield escape_prose(inspect.getdoc(target) or "")
        if scheme.kind in _KIND_DESCRIPTIONS:
            yield f"It is written as {_KIND_DESCRIPTIONS[scheme.kind]}."
        rows = [
            (
                format_code(parameter_key("algorithm", parameter)),
                format_code(format_value(default)),
                str(scheme.ranges[parameter]),
            )
            for parameter, default in scheme.parameters.items()
        ]
        yield format_table(("key", "default", "it takes"), rows)
