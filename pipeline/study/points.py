"""Combinations of keys' values, as axes."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

from drapsweep.pipeline.study.sweep import Point
from drapsweep.pipeline.study.values import Value, distinct


@dataclass(frozen=True)
class Axes:
    crossed: dict[str, list[Value]]  # each of whose values comes with every point of the others
    zipped: dict[str, list[Value]]


def _rows(points: Sequence[Point], keys: Collection[str]) -> list[list[Value]]:
    return distinct([[point[key] for key in keys] for point in points])


def as_axes(points: Sequence[Point], keys: Collection[str], together: Collection[str] = ()) -> Axes:
    """Exactly those combinations of these keys, with as few of them zipped as can be. Those `together` stay so."""
    crossed = {}
    zipped = list(keys)
    for key in (each for each in keys if each not in together):
        values = distinct([point[key] for point in points])
        others = [each for each in zipped if each != key]
        if len(_rows(points, zipped)) == len(values) * len(_rows(points, others)):
            crossed[key] = values
            zipped = others
    rows = _rows(points, zipped)
    return Axes(crossed, {key: [row[column] for row in rows] for column, key in enumerate(zipped)})
