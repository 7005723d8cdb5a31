"""How two sweeps differ, apart from their trials and the order of their values."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from drapsweep.pipeline.store.blocks import BlockGrid
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.cells import NOWHERE
from drapsweep.pipeline.study.settings import Choice
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, format_value


class Difference(NamedTuple):
    """What each of two studies has, in words."""

    one: str
    other: str


def _listed(values: list[Value]) -> str:
    return ",".join(sorted(map(format_value, values), key=lambda text: (len(text), text)))


def _own_settings(group: str, choice: Choice) -> Iterator[tuple[str, str]]:
    owner = f"{group}={choice.name}"
    yield f"{owner} _target_", f"{owner} from the function {choice.function}"
    for parameter, value in choice.parameters.items():
        yield f"{owner} {parameter}", f"{owner} with {keys.parameter_key(group, parameter)}={format_value(value)}"


def _settings(sweep: Sweep) -> Iterator[tuple[str, str]]:
    """Each setting's name and its value in words, the plainest first."""
    for key in (*keys.GROUPS, *keys.EXPERIMENT, *sorted(sweep.parameters)):
        yield key, f"{key}={_listed(sweep.values(key))}"
    yield "metrics", f"metrics=[{_listed(list(sweep.metrics))}]"
    for group, named in (sweep.choices | {keys.METRIC: dict(sweep.metrics)}).items():
        for choice in named.values():
            yield from _own_settings(group, choice)
    for name, metric in sweep.metrics.items():
        yield f"{name} better", f"the metric {name} with better={metric.better}"
    for name, fingerprint in sweep.fingerprints.items():
        yield f"{name} source", f"version {fingerprint} of the source of {name}"


def _cell_lacking(grid: BlockGrid, other: BlockGrid) -> str | None:
    lacking = np.flatnonzero((grid.cells.positions(other.cells) == NOWHERE) & ~grid.cells.skipped)
    if not len(lacking):
        return None
    return f"runs with {grid.cell_name(int(lacking[0]))}"


def difference(one: BlockGrid, other: BlockGrid) -> Difference | None:
    """The first that is found."""
    ours = dict(_settings(one.sweep))
    theirs = dict(_settings(other.sweep))
    for name in ours | theirs:
        if ours.get(name) != theirs.get(name):
            return Difference(ours.get(name, f"no {name}"), theirs.get(name, f"no {name}"))
    if runs := _cell_lacking(one, other):
        return Difference(runs, "none")
    if runs := _cell_lacking(other, one):
        return Difference("none", runs)
    return None
