"""The page of the built-in algorithms."""

import inspect

from docs.generate.markdown import Blocks, code, prose, table
from drapsweep.pipeline.study.keys import parameter_key
from drapsweep.pipeline.study.values import format_value
from drapsweep.solver.projection.builtin import ALGORITHMS
from drapsweep.solver.projection.scheme import Kind, Scheme

_KINDS: dict[Kind, str] = {
    "coefficients": "five coefficients",
    "step": "a step on y",
    "field step": "a step on x",
    "solver": "a whole solver",
}


def page() -> Blocks:
    yield "# Algorithms"
    yield (
        "The choices of `algorithm`, in the notation of [the model](../methods/model.md#algorithms), with B = P_B(y), "
        "A = P_A(y) and R = 2P − Id. λ and β are both `relaxation`. Each is written as one of "
        "[the kinds that yours can be](own-code.md#the-kinds). [The arena](../findings/arena.md#the-rivals) says what "
        "a step costs, and how the defaults were found."
    )
    for name, target in ALGORITHMS.items():
        scheme = Scheme.of(target)
        yield f"## `{name}`"
        yield prose(inspect.getdoc(target) or "")
        yield f"It is written as {_KINDS[scheme.kind]}."
        rows = [
            (code(parameter_key("algorithm", parameter)), code(format_value(default)), str(scheme.ranges[parameter]))
            for parameter, default in scheme.parameters.items()
        ]
        yield table(("key", "default", "it takes"), rows)
