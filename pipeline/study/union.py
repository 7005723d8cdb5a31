"""The union of several sweeps, called the parts: one sweep that has all their cells.

A cell is one method (an algorithm with its parameters) under one condition (the optics, the wavefront and the noise). A
position is a flat index into the array that a sweep's dimensions span. Zipped keys step together, along one dimension
named `point`.

A position has no cell if an exclusion (an entry of `exclude=`) matches it, or if its algorithm does not run at its
values. Several positions have the same cell if they differ only in a key that the cell ignores, as alternating
projection ignores `relaxation`.

Resuming, widening, `merge`, swept presets and joins of datasets all use `union`. Its work is to choose the dataset's
dimensions for the parts' cells, and there are two layouts:

- A grid keeps the parts' dimensions, and lengthens them. It may have cells that no part has.
- A list of points zips the keys that change together. It has exactly the parts' cells.
"""

import dataclasses
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence

import numpy as np

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.axes import Axes
from drapsweep.pipeline.study.cells import CellTable, number_groups
from drapsweep.pipeline.study.differences import (
    Parts,
    StatedValue,
    check_compatible,
    find_differences,
    units_in_use,
    unswept_differences,
)
from drapsweep.pipeline.study.intervals import Span
from drapsweep.pipeline.study.limits import MAX_AXIS_VALUES, size_limit_message
from drapsweep.pipeline.study.settings import Spec
from drapsweep.pipeline.study.sweep import ABSENT, Exclusion, Sweep, align_method_keys, with_swept_parameters
from drapsweep.pipeline.study.values import Point, Value, distinct, hashable, sort_if_numeric, split_element
from drapsweep.solver.arrays import Array, Mask

Values = dict[str, list[Value]]  # the values of each key

# Counting a grid's cells is costly, so its positions are counted first. A grid is assumed to have at most this many
# positions for each cell, which is generous. A grid that is too large even by that estimate is rejected at once.
_MAX_POSITIONS_PER_CELL = 64


def _build_sweep(sweeps: Sequence[Sweep], axes: Values, zipped: Collection[str]) -> Sweep:
    """Return a sweep over these axes, with all the choices, trials and variables of the parts, and no exclusions."""
    axes = {key: axes[key] for key in sorted(axes, key=keys.sort_key)}
    parameters = frozenset().union(*(each.parameters for each in sweeps))
    fixed = {key: value for each in sweeps for key, value in each.fixed.items() if key not in (*axes, *parameters)}
    fixed |= {key: any(each.fixed[key] for each in sweeps) for key in keys.VARIABLE_SWITCHES}
    fixed["bound_only"] = not any(each.solves for each in sweeps)
    choices = {
        group: {
            name: with_swept_parameters(group, choice, axes)
            for each in sweeps
            for name, choice in each.choices[group].items()
        }
        for group in keys.ALL_GROUPS
    }
    return Sweep(
        axes,
        tuple(key for key in axes if key in zipped),
        fixed=fixed,
        choices=choices,
        trials=1,
        units=dict(sorted(item for each in sweeps for item in units_in_use(each).items() if item[1])),
        fingerprints={name: source for each in sweeps for name, source in each.fingerprints.items()},
        metrics=dict(sorted({name: metric for each in sweeps for name, metric in each.metrics.items()}.items())),
    ).with_trials_covering(sweeps)


def _projection(sweep: Axes, names: Collection[str]) -> list[Point]:
    """Return the distinct combinations of values that some zipped keys have."""
    return distinct(list(sweep.points(names)))


def _with_intervals(joined: Sweep, sweeps: Sequence[Sweep]) -> Sweep:
    """Return the joined sweep with a record of the intervals that its points come from.

    A key such as `relaxation=interval(0,1)` has its values drawn from a Sobol sequence. A sweep records the ranges in
    `intervals` and the number of values drawn in `sample`. The result keeps `sample` only if all its points come from
    the same draw.
    """
    points = {key: joined.axes[key] for key in joined.zipped}
    # If a part has the same points as the union, that part's record still holds.
    for each in reversed(sweeps):
        if each.intervals and {key: each.axes[key] for key in each.zipped} == points:
            return dataclasses.replace(joined, intervals=each.intervals, templates=each.templates, sample=each.sample)
    spans = {key: span for each in sweeps for key, span in each.intervals.items()}
    joined = dataclasses.replace(joined, intervals={key: spans[key] for key in points if key in spans})
    others = [key for key in points if key not in spans]
    if not (others and joined.intervals):
        return joined
    # Other keys are zipped with the intervals. The points are still one sample if every part drew the same values, and
    # if each combination of the other keys (a template) occurs with each drawn value. No template may have an
    # interval of its own, as it does when only one algorithm has the interval.
    templates = _projection(joined, others)
    drawn = _projection(joined, spans)
    has_own_spans = any(Span in map(type, template.values()) for each in sweeps for template in each.templates)
    is_one_draw = all(each.intervals == spans and _projection(each, spans) == drawn for each in sweeps)
    if is_one_draw and not has_own_spans and len(templates) * len(drawn) == joined.size(points):
        return dataclasses.replace(joined, templates=tuple(templates), sample=sweeps[0].sample)
    return joined


# The union as a grid


def _joined_values(key: str, sweeps: Sequence[Sweep]) -> list[Value]:
    """Return all the values that a key has in any part.

    Numbers are sorted, and other values keep the order in which they appear. But if a part has all the earlier values
    and more, its order wins: `b,c` and then `a,b,c` give `a,b,c`.
    """
    # If a user's parameter has the name of a built-in key, only the parts that have that parameter count.
    owners = [each for each in sweeps if key in each.parameters and key in keys.KEYS] or sweeps
    joined: list[Value] = []
    for values in (each.values(key) for each in owners):
        has_all = set(map(hashable, joined)) < set(map(hashable, values))
        joined = values if has_all else distinct(joined + values)
    return sort_if_numeric(joined)


def _combinations(sweep: Sweep, together: list[str], joined: Values) -> dict[Hashable, Point]:
    """Return every combination of values of the `together` keys at which a part runs.

    `joined` has the values of each key in all the parts.
    """

    def unswept_values(key: str, point: Point) -> list[Value]:
        # Each algorithm may have its own value of the key. If nothing in this part uses the key, any value will do.
        own = sweep.values_for(point["algorithm"], key) if "algorithm" in point else []
        return own or sweep.values(key) or joined[key][:1]

    points = [point for point in sweep.points(together) if sweep.runs_at(point)]
    for key in together:
        if key not in sweep.axes:
            points = [point | {key: value} for point in points for value in unswept_values(key, point)]
    return {tuple(hashable(point[key]) for key in together): point for point in points}


def _joined_points(sweeps: Sequence[Sweep], together: list[str], joined: Values) -> Values:
    """Return the zipped axes of the grid.

    If one part already has all the combinations of the `together` keys, the grid zips only what that part zips, which
    may be nothing.
    """
    part_points = [_combinations(each, together, joined) for each in sweeps]
    all_points = {values: point for each in part_points for values, point in each.items()}
    for sweep, points in zip(sweeps, part_points, strict=True):
        if len(points) == len(all_points) and set(sweep.zipped) <= set(together):
            return {key: sweep.axes[key] for key in sweep.zipped}
    return {key: [point[key] for point in all_points.values()] for key in together}


def _build_grid(sweeps: Sequence[Sweep], varied: Collection[str], together: Collection[str]) -> Sweep:
    """Return a grid, without exclusions, that has an axis for each `varied` key and zips the `together` keys."""
    axes = {key: _joined_values(key, sweeps) for key in sorted(varied, key=keys.sort_key)}
    points = _joined_points(sweeps, [key for key in axes if key in together], axes)
    grid = _build_sweep(sweeps, axes | points, points)
    own_values = {
        key: {
            choice.name: [value for each in sweeps for value in each.values_for(choice.name, key)]
            for choice in grid.choices_accepting(key)
        }
        for key in filter(keys.is_algorithm_parameter, sorted(grid.parameters))
    }
    return _with_intervals(grid.with_own_values(own_values), sweeps)


def _narrow_exclusion(
    exclusion: Exclusion, matched: Array, needed: Mask, grid: Sweep
) -> Iterator[tuple[Exclusion, Array]]:
    """Split an exclusion into narrower ones that leave out no needed position, and yield each with its positions.

    `matched` lists the positions that the exclusion matches, and `needed` is a mask of the whole grid. Together, the
    narrower exclusions match all of `matched` that is not needed.
    """
    if not needed[matched].any():
        yield exclusion, matched
    elif not needed[matched].all():
        indices = np.unravel_index(matched, grid.shape)
        # Split along the first dimension in which the matched positions differ, with one exclusion for each value.
        split = next(number for number, along in enumerate(indices) if np.ptp(along))
        for index in np.unique(indices[split]):
            values = {key: [grid.axes[key][index]] for key in grid.dimensions[split].keys}
            yield from _narrow_exclusion(
                Exclusion(exclusion.values | values), matched[indices[split] == index], needed, grid
            )


def _with_exclusions(grid: Sweep, sweeps: Sequence[Sweep], needed: Sequence[CellTable]) -> Sweep:
    """Return the grid with the exclusions of all the parts, narrowed so that they leave out no needed cell."""
    exclusions = [exclusion for each in sweeps for exclusion in each.excluded]
    if not exclusions:
        return grid
    is_needed = np.zeros(grid.size(), bool)
    for sweep, cells in zip(sweeps, needed, strict=True):
        # A part needs the positions of its cells, except those that it excludes itself.
        lacks_position = grid.cells.isin(cells)
        positions = grid.layout.spread(lacks_position, False) & ~grid.excluded_by(sweep.excluded)
        lacks_position[grid.layout.cell[positions]] = False
        # That can leave a cell with no position, and then all its positions are needed. For example, the part
        # `algorithm=ap,drap relaxation=0.6 exclude=[{relaxation:0.6}]` keeps `ap`, which has no relaxation. If another
        # part makes relaxation an axis with only that value, the exclusion matches every position of `ap` in the grid.
        is_needed |= positions | grid.layout.spread(lacks_position, False)
    kept = []
    covered = np.zeros(grid.size(), bool)
    for exclusion in exclusions:
        for piece, positions in _narrow_exclusion(
            exclusion, np.flatnonzero(grid.excluded_by([exclusion])), is_needed, grid
        ):
            if not covered[positions].all():
                kept.append(piece)
                covered[positions] = True
    return dataclasses.replace(grid, excluded=tuple(kept))


# The union as a list of points


def _cell_points(sweep: Sweep, varied: list[str]) -> Iterator[Point]:
    """Yield each combination of values that the varied keys have in the sweep's cells.

    A combination leaves out the keys that have no effect on its cell.
    """

    def project(specs: Sequence[Spec], names: list[str]) -> tuple[list[Point], Array]:
        points = [{key: value for key in names if (value := sweep.value_in(spec, key)) is not ABSENT} for spec in specs]
        return points, number_groups(map(hashable, points)).astype(np.int64)

    cells = sweep.cells
    methods, method = project(cells.methods, list(filter(keys.is_method_key, varied)))
    conditions, condition = project(cells.conditions, list(itertools.filterfalse(keys.is_method_key, varied)))
    _, firsts = np.unique(method[cells.method] * len(conditions) + condition[cells.condition], return_index=True)
    for cell in np.sort(firsts):
        yield methods[cells.method[cell]] | conditions[cells.condition[cell]]


def _as_points(sweeps: Sequence[Sweep], varied: list[str], together: Collection[str]) -> Sweep:
    """Return a sweep with only the parts' combinations of the varied keys, and with their other axes as they are."""
    first = sweeps[0]
    # A point needs a value for every varied key, even if the key has no effect on its cell. Any value will do there.
    placeholders = {key: next(value for each in sweeps for value in each.values(key)) for key in varied}
    points = [placeholders | point for each in sweeps for point in _cell_points(each, varied)]
    varied_axes = Axes.from_points(points, varied, together)
    axes = {key: values for each in sweeps for key, values in each.axes.items()}
    axes |= {
        key: values if key in varied_axes.zipped else sort_if_numeric(values)
        for key, values in varied_axes.axes.items()
    }
    joined = dataclasses.replace(
        _build_sweep(sweeps, axes, varied_axes.zipped or [key for key in first.zipped if key not in varied]),
        excluded=tuple(each for each in first.excluded if each.values.keys().isdisjoint(varied)),
    )
    own_values = {key: lists for each in sweeps for key, lists in each.own_values.items() if key not in varied}
    return joined.with_own_values(own_values)


def _is_swept_differently(key: str, sweeps: Sequence[Sweep]) -> bool:
    """Return whether the parts that have a key sweep it over different values, or only some of them sweep it."""
    return len(distinct([each.axes.get(key) for each in sweeps if each.values(key)])) > 1


def _lists_differ(element: str, sweeps: Sequence[Sweep]) -> bool:
    """Return whether the list that has this element, such as `diversity.defocus.0`, differs between the parts."""
    key, _ = split_element(element)
    choices = [choice for each in sweeps for choice in each.choices_accepting(key)]
    return any(
        find_differences(StatedValue("", key, choice.get(keys.parameter_name(key)), choice.name) for choice in choices)
    )


def _is_well_formed(sweep: Sweep) -> bool:
    """Return whether the zipped axes are equally long, no other axis repeats a value, and no size limit is exceeded."""
    lengths = {len(sweep.axes[key]) for key in sweep.zipped}
    has_repeats = any(len(sweep.values(key)) < len(sweep.axes[key]) for key in sweep.axes if key not in sweep.zipped)
    is_too_large = max(lengths, default=0) > MAX_AXIS_VALUES or size_limit_message(sweep, sweep.trials)
    return not (len(lengths) > 1 or has_repeats or is_too_large)


def _exact_union(sweeps: Sequence[Sweep], differing: set[str], together: set[str], wanted: CellTable) -> Sweep | None:
    """Return a sweep that has exactly the wanted cells, or None if there is none within the size limits.

    To zip few keys, it first tries only the `differing` keys, then adds those that the parts zip, and then all the
    swept keys.
    """
    zipped = {key for each in sweeps for key in each.zipped}
    swept = {key for each in sweeps for key in each.axes}
    for varied in (differing, differing | zipped, differing | swept):
        joined = _as_points(sweeps, sorted(varied, key=keys.sort_key), together)
        if _is_well_formed(joined) and len(joined.cells) == len(wanted) and wanted.isin(joined.cells).all():
            return _with_intervals(joined, sweeps)
    return None


def union(
    parts: Parts,
    *,
    max_grid_ratio: float,
    free_runs: int = 0,
    needed: Sequence[CellTable] | None = None,
    together: Collection[str] | None = None,
) -> Sweep:
    """Return one sweep with every cell, trial and variable of the parts. A key in which they differ becomes an axis.

    If no layout is within the limits on a study's size, the result is the grid. So the caller must check its size.

    Args:
        parts: the sweeps, each under the phrase that starts a message about it, such as "outputs/a has".
        max_grid_ratio: a grid is preferred if it has fewer than this many cells for each cell of the parts. With 0,
            a grid is never preferred on that ground.
        free_runs: a grid with no more runs than this is preferred, however empty it is.
        needed: for each part, the cells that another part's exclusions must not leave out. The default is all of them.
        together: the keys that a grid zips along `point`. The default is the keys that any part zips.

    Raises:
        ConflictError: if the parts differ in something that cannot be swept.
    """
    sweeps = align_method_keys(list(parts.values()))
    parts = dict(zip(parts, sweeps, strict=True))
    first = sweeps[0]
    # If the parts differ only in their trials, there is no layout to choose.
    if together is None and all(each.with_trials_covering([first]) == first for each in sweeps):
        return first.with_trials_covering(sweeps)
    check_compatible(parts)
    unswept = {each.key for each in unswept_differences(parts)}
    swept = {key for each in sweeps for key in each.axes}
    zipped = {key for each in sweeps for key in each.zipped}
    grid = _build_grid(sweeps, swept | unswept, zipped if together is None else together)
    needed = needed or [each.cells for each in sweeps]
    is_within_limits = not size_limit_message(grid, grid.trials)
    if is_within_limits and grid.size() * grid.trials <= free_runs:
        return _with_exclusions(grid, sweeps, needed)

    wanted = CellTable.union([each.cells for each in sweeps])
    part_positions = sum(each.size() for each in sweeps)
    if is_within_limits and grid.size() < max_grid_ratio * _MAX_POSITIONS_PER_CELL * part_positions:
        filtered = _with_exclusions(grid, sweeps, needed)
        if len(filtered.cells) < max_grid_ratio * len(wanted):
            return filtered

    # The grid is too empty or too large, so try a list of points.
    differing = unswept | {key for key in swept if _is_swept_differently(key, sweeps)}
    if together is not None:
        differing |= zipped
    if not max_grid_ratio:
        # Only swept presets pass 0. If their lists differ, the whole list becomes a coordinate, even if one of its
        # elements is swept too. Earlier releases did the same.
        differing |= {split_element(key)[0] for key in swept if keys.is_element(key) and _lists_differ(key, sweeps)}
    along_point = {*(together or ()), *(key for each in sweeps for key in each.intervals)}
    if exact := _exact_union(sweeps, differing, along_point, wanted):
        return exact
    return _with_exclusions(grid, sweeps, needed) if is_within_limits else grid
