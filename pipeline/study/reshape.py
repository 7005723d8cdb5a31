"""Joining the zipped axes and the exclusions of a stored sweep and a requested one."""

import dataclasses
from collections.abc import Hashable, Iterator

import numpy as np

from drapsweep.pipeline.study.cells import NOWHERE, Cells
from drapsweep.pipeline.study.sweep import Exclusion, Point, Sweep
from drapsweep.pipeline.study.values import Value, hashable
from drapsweep.solver.arrays import Array, Mask

Axes = dict[str, list[Value]]


def _points(sweep: Sweep, together: list[str], joined: Axes) -> dict[Hashable, Point]:
    """Every combination of the keys' values that the sweep runs at, by those values."""
    points = [point for point in sweep.points(together) if sweep.runs_at(point)]
    for key in together:
        if key not in sweep.axes:
            points = [point | {key: value} for point in points for value in _unswept(sweep, key, point, joined)]
    return {tuple(hashable(point[key]) for key in together): point for point in points}


def _unswept(sweep: Sweep, key: str, point: Point, joined: Axes) -> list[Value]:
    """Each algorithm may have its own value. Where nothing takes the key, any value serves."""
    own = sweep.values_for(point["algorithm"], key) if "algorithm" in point else []
    return own or sweep.values(key) or joined[key][:1]


def joined_points(stored: Sweep, requested: Sweep, joined: Axes) -> Axes:
    """The axes that are zipped in the joined sweep, given its axes as they would be without zip.

    If the points of one sweep are all among the other's, that other keeps its shape, zipped or not.
    """
    together = [key for key in joined if key in (*stored.zipped, *requested.zipped)]
    old = _points(stored, together, joined)
    new = _points(requested, together, joined)
    if new.keys() <= old.keys():
        return {key: stored.axes[key] for key in stored.zipped}
    if old.keys() <= new.keys():
        return {key: requested.axes[key] for key in requested.zipped}
    return {key: [point[key] for point in (old | new).values()] for key in together}


def with_intervals(merged: Sweep, stored: Sweep, requested: Sweep) -> Sweep:
    """The joined sweep with the intervals of the side whose points it has. Points of both sides are no sample."""
    points = {key: merged.axes[key] for key in merged.zipped}
    for side in (requested, stored):
        if side.intervals and {key: side.axes[key] for key in side.zipped} == points:
            return dataclasses.replace(merged, intervals=side.intervals, is_sampled=side.is_sampled)
    spans = stored.intervals | requested.intervals
    return dataclasses.replace(merged, intervals={key: spans[key] for key in points if key in spans})


def _pieces(exclusion: Exclusion, matched: Array, needed: Mask, cells: Cells) -> Iterator[tuple[Exclusion, Array]]:
    """Narrower exclusions that together match the `matched` cells that are not needed, each with its cells."""
    if not needed[matched].any():
        yield exclusion, matched
    elif not needed[matched].all():
        places = np.unravel_index(matched, cells.shape)
        split = next(index for index, along in enumerate(places) if np.ptp(along))
        for place in np.unique(places[split]):
            values = {key: [cells.sweep.axes[key][place]] for key in cells.sweep.dimensions[split].keys}
            narrower = Exclusion(exclusion.values | values)
            yield from _pieces(narrower, matched[places[split] == place], needed, cells)


def joined_exclusions(merged: Cells, stored: Cells, requested: Cells, started: Mask) -> tuple[Exclusion, ...]:
    """The exclusions of both, less the cells that are asked for now and the stored ones that are `started`."""
    exclusions = (*stored.sweep.excluded, *requested.sweep.excluded)
    if not exclusions:
        return ()
    asked = (merged.positions(requested) != NOWHERE) & ~merged.matching(requested.sweep.excluded)
    positions = merged.positions(stored)
    kept = (positions != NOWHERE) & started[positions] & ~merged.matching(stored.sweep.excluded)
    found = []
    covered = np.zeros(merged.count, bool)
    for exclusion in exclusions:
        for piece, cells in _pieces(exclusion, np.flatnonzero(merged.matching([exclusion])), asked | kept, merged):
            if not covered[cells].all():
                found.append(piece)
                covered[cells] = True
    return tuple(found)
