"""The union of several sweeps: one sweep that holds all their cells.

Resuming, widening, `merge`, swept presets and joins of datasets all come here. The cells of the union are simply those
of the parts. The work lies in choosing dimensions for them, and there are two ways:

- A grid keeps the parts' dimensions, and lengthens them. It may have cells that no part has.
- Points put the keys that change together along the dimension `point`. That gives exactly the parts' cells.
"""

import dataclasses
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.cells import CellTable, number_groups
from drapsweep.pipeline.study.differences import Claim, Parts, check_compatible, disagreements, unswept_differences
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, size_fault
from drapsweep.pipeline.study.settings import Spec
from drapsweep.pipeline.study.sweep import ABSENT, Exclusion, Sweep, with_swept_parameters
from drapsweep.pipeline.study.values import Point, Value, distinct, element_of, hashable, ordered
from drapsweep.solver.arrays import Array, Mask

Values = dict[str, list[Value]]  # by key

# Few places of a grid are empty or repeat a cell. So one that is this many times too large is not even expanded.
_MOST_PLACES_A_CELL = 64


def _described(sweeps: Sequence[Sweep], axes: Values, zipped: Collection[str]) -> Sweep:
    """Return a sweep over these axes, with all the choices, trials and variables of the parts, and no filter."""
    axes = {key: axes[key] for key in sorted(axes, key=keys.rank)}
    parameters = frozenset().union(*(each.parameters for each in sweeps))
    fixed = {key: value for each in sweeps for key, value in each.fixed.items() if key not in (*axes, *parameters)}
    fixed |= {key: any(each.fixed[key] for each in sweeps) for key in keys.SWITCHES}
    fixed["bound_only"] = not any(each.solves for each in sweeps)
    choices = {
        group: {
            name: with_swept_parameters(group, choice, axes)
            for each in sweeps
            for name, choice in each.choices[group].items()
        }
        for group in keys.GROUPS
    }
    return Sweep(
        axes,
        tuple(key for key in axes if key in zipped),
        fixed=fixed,
        choices=choices,
        trials=1,
        fingerprints={name: source for each in sweeps for name, source in each.fingerprints.items()},
        metrics=dict(sorted({name: metric for each in sweeps for name, metric in each.metrics.items()}.items())),
    ).with_trials_of(sweeps)


def _projection(sweep: Axes, names: Collection[str]) -> list[Point]:
    """Return the different combinations that some zipped keys have."""
    return distinct(list(sweep.points(names)))


def _with_intervals(joined: Sweep, sweeps: Sequence[Sweep]) -> Sweep:
    """Return the union with the intervals that its points come from. Points of unlike samples make no sample."""
    points = {key: joined.axes[key] for key in joined.zipped}
    for each in reversed(sweeps):
        if each.intervals and {key: each.axes[key] for key in each.zipped} == points:
            return dataclasses.replace(joined, intervals=each.intervals, templates=each.templates, sample=each.sample)
    spans = {key: span for each in sweeps for key, span in each.intervals.items()}
    joined = dataclasses.replace(joined, intervals={key: spans[key] for key in points if key in spans})
    others = [key for key in points if key not in spans]
    if not (others and joined.intervals):
        return joined
    templates = _projection(joined, others)
    drawn = _projection(joined, spans)
    has_own_spans = any(Span in map(type, template.values()) for each in sweeps for template in each.templates)
    is_one_draw = all(each.intervals == spans and _projection(each, spans) == drawn for each in sweeps)
    if is_one_draw and not has_own_spans and len(templates) * len(drawn) == joined.size(points):
        return dataclasses.replace(joined, templates=tuple(templates), sample=sweeps[0].sample)
    return joined


# A grid


def _joined_values(key: str, sweeps: Sequence[Sweep]) -> list[Value]:
    """Return all the parts' values of a key. A part that has all the earlier values and more decides their order."""
    # Where a user's parameter has the name of one of our keys, the key is theirs.
    owners = [each for each in sweeps if key in each.parameters and key in keys.KEYS] or sweeps
    found: list[Value] = []
    for values in (each.values(key) for each in owners):
        has_all = set(map(hashable, found)) < set(map(hashable, values))
        found = values if has_all else distinct(found + values)
    return ordered(found)


def _combinations(sweep: Sweep, together: list[str], joined: Values) -> dict[Hashable, Point]:
    """Return every combination of these keys' values that a part runs at."""

    def unswept(key: str, point: Point) -> list[Value]:
        # Each algorithm may have its own value. Where nothing takes the key, any value serves.
        own = sweep.values_for(point["algorithm"], key) if "algorithm" in point else []
        return own or sweep.values(key) or joined[key][:1]

    points = [point for point in sweep.points(together) if sweep.runs_at(point)]
    for key in together:
        if key not in sweep.axes:
            points = [point | {key: value} for point in points for value in unswept(key, point)]
    return {tuple(hashable(point[key]) for key in together): point for point in points}


def _joined_points(sweeps: Sequence[Sweep], together: list[str], joined: Values) -> Values:
    """Return the grid's zipped axes. If one part has all the points, it keeps its shape, zipped or not."""
    own = [_combinations(each, together, joined) for each in sweeps]
    every = {values: point for each in own for values, point in each.items()}
    for sweep, points in zip(sweeps, own, strict=True):
        if len(points) == len(every) and set(sweep.zipped) <= set(together):
            return {key: sweep.axes[key] for key in sweep.zipped}
    return {key: [point[key] for point in every.values()] for key in together}


def _grid(sweeps: Sequence[Sweep], varied: Collection[str], together: Collection[str]) -> Sweep:
    axes = {key: _joined_values(key, sweeps) for key in sorted(varied, key=keys.rank)}
    points = _joined_points(sweeps, [key for key in axes if key in together], axes)
    grid = _described(sweeps, axes | points, points)
    own_values = {
        key: {
            choice.name: [value for each in sweeps for value in each.values_for(choice.name, key)]
            for choice in grid.choices_accepting(key)
        }
        for key in filter(keys.is_algorithm_parameter, sorted(grid.parameters))
    }
    return _with_intervals(grid.with_own_values(own_values), sweeps)


def _narrowed(exclusion: Exclusion, matched: Array, needed: Mask, grid: Sweep) -> Iterator[tuple[Exclusion, Array]]:
    """Yield narrower exclusions that together match the `matched` places which are not needed, each with its places."""
    if not needed[matched].any():
        yield exclusion, matched
    elif not needed[matched].all():
        indices = np.unravel_index(matched, grid.shape)
        split = next(number for number, along in enumerate(indices) if np.ptp(along))
        for index in np.unique(indices[split]):
            values = {key: [grid.axes[key][index]] for key in grid.dimensions[split].keys}
            yield from _narrowed(Exclusion(exclusion.values | values), matched[indices[split] == index], needed, grid)


def _with_exclusions(grid: Sweep, sweeps: Sequence[Sweep], needed: Sequence[CellTable]) -> Sweep:
    """Return the grid with the exclusions of all the parts, as far as they leave out no cell that is needed."""
    exclusions = [exclusion for each in sweeps for exclusion in each.excluded]
    if not exclusions:
        return grid
    is_needed = np.zeros(grid.size(), bool)
    for sweep, cells in zip(sweeps, needed, strict=True):
        is_wanted = grid.cells.isin(cells)
        places = grid.layout.spread(is_wanted, False) & ~grid.matching(sweep.excluded)
        # Once an idle key is an axis, a part's own exclusion of it may match every place of a cell that the part has.
        is_wanted[grid.layout.cell[places]] = False
        is_needed |= places | grid.layout.spread(is_wanted, False)
    found = []
    covered = np.zeros(grid.size(), bool)
    for exclusion in exclusions:
        for piece, places in _narrowed(exclusion, np.flatnonzero(grid.matching([exclusion])), is_needed, grid):
            if not covered[places].all():
                found.append(piece)
                covered[places] = True
    return dataclasses.replace(grid, excluded=tuple(found))


# Points


def _cell_points(sweep: Sweep, varied: list[str]) -> Iterator[Point]:
    """Yield each combination of the varied keys that the sweep's cells have. A cell lacks the keys that are idle."""

    def projected(specs: Sequence[Spec], names: list[str]) -> tuple[list[Point], Array]:
        points = [{key: value for key in names if (value := sweep.value_in(spec, key)) is not ABSENT} for spec in specs]
        return points, number_groups(map(hashable, points)).astype(np.int64)

    cells = sweep.cells
    methods, method = projected(cells.methods, list(filter(keys.is_method, varied)))
    conditions, condition = projected(cells.conditions, list(itertools.filterfalse(keys.is_method, varied)))
    _, firsts = np.unique(method[cells.method] * len(conditions) + condition[cells.condition], return_index=True)
    for cell in np.sort(firsts):
        yield methods[cells.method[cell]] | conditions[cells.condition[cell]]


def _as_points(sweeps: Sequence[Sweep], varied: list[str], together: Collection[str]) -> Sweep:
    """Return a sweep with the parts' combinations of the varied keys, and otherwise the axes that they have."""
    first = sweeps[0]
    anything = {key: next(value for each in sweeps for value in each.values(key)) for key in varied}
    points = [anything | point for each in sweeps for point in _cell_points(each, varied)]
    found = Axes.spanning(points, varied, together)
    axes = {key: values for each in sweeps for key, values in each.axes.items()}
    axes |= {key: values if key in found.zipped else ordered(values) for key, values in found.axes.items()}
    joined = dataclasses.replace(
        _described(sweeps, axes, found.zipped or [key for key in first.zipped if key not in varied]),
        excluded=tuple(each for each in first.excluded if each.values.keys().isdisjoint(varied)),
    )
    own_values = {key: lists for each in sweeps for key, lists in each.own_values.items() if key not in varied}
    return joined.with_own_values(own_values)


def _is_swept_unalike(key: str, sweeps: Sequence[Sweep]) -> bool:
    return len(distinct([each.axes.get(key) for each in sweeps if each.values(key)])) > 1


def _lists_differ(element: str, sweeps: Sequence[Sweep]) -> bool:
    key, _ = element_of(element)
    choices = [choice for each in sweeps for choice in each.choices_accepting(key)]
    return any(disagreements(Claim("", key, choice.get(keys.parameter_of(key)), choice.name) for choice in choices))


def _is_well_formed(sweep: Sweep) -> bool:
    """Return whether the zipped axes are equally long, no other axis repeats a value, and all is within the limits."""
    lengths = {len(sweep.axes[key]) for key in sweep.zipped}
    has_repeats = any(len(sweep.values(key)) < len(sweep.axes[key]) for key in sweep.axes if key not in sweep.zipped)
    is_too_large = max(lengths, default=0) > MAX_AXIS_VALUES or size_fault(sweep, sweep.trials)
    return not (len(lengths) > 1 or has_repeats or is_too_large)


def _exact(sweeps: Sequence[Sweep], differing: set[str], together: set[str], wanted: CellTable) -> Sweep | None:
    """Return a sweep with exactly the wanted cells, or None if it would be over the limits. Few keys are zipped."""
    zipped = {key for each in sweeps for key in each.zipped}
    swept = {key for each in sweeps for key in each.axes}
    for varied in (differing, differing | zipped, differing | swept):
        joined = _as_points(sweeps, sorted(varied, key=keys.rank), together)
        if _is_well_formed(joined) and len(joined.cells) == len(wanted) and wanted.isin(joined.cells).all():
            return _with_intervals(joined, sweeps)
    return None


def union(
    parts: Parts,
    *,
    room: float,
    free_runs: int = 0,
    needed: Sequence[CellTable] | None = None,
    together: Collection[str] | None = None,
) -> Sweep:
    """Return one sweep with every cell, trial and variable of the parts. A key in which they differ becomes an axis.

    If no layout is within the limits on a study's size, the result is the grid. So the caller checks its size.

    Args:
        parts: the sweeps, by the words that begin a message about each.
        room: a grid is taken if it has fewer than so many cells for each cell of the parts. With 0, it never is.
        free_runs: a grid with no more runs than this is taken, however empty it is.
        needed: for each part, the cells that another part's exclusions must not leave out; by default, all its cells.
        together: the keys that lie along `point` in a grid; by default, those that any part zips.

    Raises:
        ConflictError: if the parts differ in something that a study has only one of.
    """
    sweeps = list(parts.values())
    first = sweeps[0]
    if together is None and all(each.with_trials_of([first]) == first for each in sweeps):
        return first.with_trials_of(sweeps)
    check_compatible(parts)
    unswept = {each.key for each in unswept_differences(parts)}
    swept = {key for each in sweeps for key in each.axes}
    zipped = {key for each in sweeps for key in each.zipped}
    grid = _grid(sweeps, swept | unswept, zipped if together is None else together)
    needed = needed or [each.cells for each in sweeps]
    is_possible = not size_fault(grid, grid.trials)
    if is_possible and grid.size() * grid.trials <= free_runs:
        return _with_exclusions(grid, sweeps, needed)

    wanted = CellTable.union([each.cells for each in sweeps])
    if is_possible and grid.size() < room * _MOST_PLACES_A_CELL * sum(each.size() for each in sweeps):
        filtered = _with_exclusions(grid, sweeps, needed)
        if len(filtered.cells) < room * len(wanted):
            return filtered

    differing = unswept | {key for key in swept if _is_swept_unalike(key, sweeps)}
    if together is not None:
        differing |= zipped
    if not room:  # swept presets have always labelled a list that differs, even beside a sweep of its element
        differing |= {element_of(key)[0] for key in swept if keys.is_element(key) and _lists_differ(key, sweeps)}
    along_point = {*(together or ()), *(key for each in sweeps for key in each.intervals)}
    if exact := _exact(sweeps, differing, along_point, wanted):
        return exact
    return _with_exclusions(grid, sweeps, needed) if is_possible else grid
