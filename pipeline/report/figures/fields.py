"""The figures of kept fields: the true phase beside each method's, on a typical stack and on the worst one.

A figure has a column for the truth and one for each of a few methods, under one condition. Each row has one colour
scale, which the further figures of that condition share.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from drapsweep.pipeline.analysis.display_names import metric_name, phase_unit_name
from drapsweep.pipeline.analysis.fields import FieldComparison, StackMaps
from drapsweep.pipeline.analysis.sample import Sample
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.number_format import format_number
from drapsweep.pipeline.report.figures.lines import SEE_THE_OTHERS, choose_lines, omission_note
from drapsweep.pipeline.report.figures.panels import tried_conditions, wrap
from drapsweep.pipeline.report.figures.style import NamedFigure, figure_width, font_scale, pick_evenly
from drapsweep.solver.arrays import RealArray

_MAX_FIGURES = 24  # each takes about two seconds to draw
_LEAST_SIDE = 0.85  # the smallest side of a panel, in inches
_PANEL_SIDE = 1.3  # the largest side of a panel, in inches
_MARGIN = 1.2  # the inches that the rows' labels and the colour bars take across the figure
_NOTE_HEIGHT = 0.22  # the inches below each panel
_TITLE_LINE = 0.14  # the inches for each line of a title
_CHARACTERS_PER_INCH = 19
_SCALE_QUANTILE = 0.99  # a colour scale covers this share of the values, so that a few wild pixels do not flatten it
_OUTSIDE = "#dddddd"  # the colour outside the aperture, which must differ from the white of a small error


class _Row(NamedTuple):
    """One row of panels."""

    label: str
    maps: RealArray  # methods × y × x
    notes: Sequence[str]  # the text for each method's panel
    colours: str  # the name of a colour map
    limit: float  # the upper end of the colour scale
    truth: RealArray | None = None  # the map for the first column
    is_signed: bool = True  # whether the scale starts at −limit, or at 0


def _scale_limit(maps: RealArray, quantile: float = _SCALE_QUANTILE) -> float:
    sizes = np.abs(maps[np.isfinite(maps)])
    return float(np.quantile(sizes, quantile)) if sizes.any() else 1.0


def _rms_note(values: RealArray) -> str:
    """Return the RMS of a map as text, or "" if the map is blank."""
    known = values[np.isfinite(values)]
    return f"{format_number(math.sqrt(np.mean(known**2)), 2)} RMS" if known.size else ""


def _stack_rows(name: str, number: int, stack: StackMaps, comparison: FieldComparison, per_radian: float) -> list[_Row]:
    """Return the rows of one stack's phases and errors."""
    index = stack.trial_index
    truth, estimates, errors = (per_radian * each for each in (stack.truth, stack.estimates, stack.errors))
    gaps = np.select([comparison.done[:, index], comparison.failed[:, index]], ["", "failed"], "no field").tolist()
    # An estimate that is far off must not take the contrast from the truth.
    true_peak = _scale_limit(truth, 1)
    limit = min(max(true_peak, _scale_limit(estimates)), 2 * true_peak)
    return [
        _Row(f"{name} stack\n(trial {number})", estimates, gaps, "RdBu_r", limit, truth),
        _Row("its error", errors, list(map(_rms_note, errors)), "PuOr_r", _scale_limit(errors)),
    ]


def _build_rows(sample: Sample, comparison: FieldComparison, per_radian: float) -> list[_Row]:
    ranked = comparison.ranked_trials().tolist()
    numbers = sample.runs.dataset["trial"].values
    chosen = {"typical": ranked[(len(ranked) - 1) // 2], "worst": ranked[-1]} if ranked[1:] else {"only": ranked[0]}
    rows = [
        row
        for name, index in chosen.items()
        for row in _stack_rows(name, numbers[index], comparison.read_stack(index), comparison, per_radian)
    ]
    mean, rms = (per_radian * each for each in comparison.mean_errors())
    counts = [
        format_count(done, "run") + (f"\n{failed:,} failed" if failed else "")
        for done, failed in zip(comparison.done.sum(axis=1), comparison.failed.sum(axis=1), strict=True)
    ]
    return [
        *rows,
        _Row("mean error", mean, list(map(_rms_note, mean)), "PuOr_r", _scale_limit(mean)),
        _Row("RMS error", rms, counts, "viridis", _scale_limit(rms), is_signed=False),
    ]


def _draw_map(panel: Axes, values: RealArray, scale: ScalarMappable, note: str) -> None:
    """Draw a map with a note below it. A blank map has only the note, in its place."""
    if np.isnan(values).all():
        panel.text(0.5, 0.5, note, ha="center", va="center", fontsize="small", transform=panel.transAxes)
        return
    panel.imshow(values, cmap=scale.get_cmap().with_extremes(bad=_OUTSIDE), clim=scale.get_clim())
    panel.set_xlabel(note, fontsize="x-small", labelpad=2)


def _lit_region(rows: Sequence[_Row]) -> tuple[slice, ...]:
    """Return the part of the maps that holds this condition's pupil. The store has room for the study's largest."""
    lit = np.any([np.isfinite(row.maps).any(axis=0) for row in rows], axis=0)
    return tuple(slice(each.min(), each.max() + 1) for each in np.nonzero(lit)) if lit.any() else (slice(None),) * 2


def _draw_figure(rows: Sequence[_Row], methods: Sequence[int], names: Sequence[str], title: str) -> Figure:
    """Draw the rows for some of their methods, which `methods` indexes."""
    columns = 1 + len(methods)
    scale_of_text = font_scale()
    side = min(_PANEL_SIDE, max(figure_width() - _MARGIN * scale_of_text, 1) / columns)
    width = figure_width(0) or columns * side + _MARGIN * scale_of_text
    titles = [
        wrap(each, max(4, int(side * _CHARACTERS_PER_INCH / scale_of_text)))
        for each in ("truth", *(names[m] for m in methods))
    ]
    title = wrap(title, int(0.7 * width * _CHARACTERS_PER_INCH / scale_of_text))
    title_lines = len(title.splitlines()) + max(len(each.splitlines()) for each in titles)
    figure = Figure(
        (width, len(rows) * side + scale_of_text * (len(rows) * _NOTE_HEIGHT + title_lines * _TITLE_LINE)),
        layout="constrained",
    )
    figure.suptitle(title, fontsize="medium")
    region = _lit_region(rows)
    grid = figure.subplots(len(rows), columns, squeeze=False, subplot_kw={"xticks": [], "yticks": [], "box_aspect": 1})
    for row, panels in zip(rows, grid, strict=True):
        scale = ScalarMappable(Normalize(-row.limit if row.is_signed else 0, row.limit), row.colours)
        for panel in panels:
            panel.spines[:].set_visible(False)
        panels[0].set_ylabel(row.label)
        if row.truth is not None:
            _draw_map(panels[0], row.truth[region], scale, _rms_note(row.truth))
        for panel, method in zip(panels[1:], methods, strict=True):
            _draw_map(panel, row.maps[method][region], scale, row.notes[method])
        bar = figure.colorbar(scale, cax=panels[-1].inset_axes((1.08, 0, 0.08, 1)))
        ticks = [-row.limit, 0, row.limit] if row.is_signed else [0, row.limit]
        bar.set_ticks(ticks, labels=[f"{tick:.2g}".replace("-", "−") for tick in ticks], fontsize="x-small")
    for panel, text in zip(grid[0], titles, strict=True):
        panel.set_title(text, fontsize="x-small")
    return figure


def _caption(sample: Sample, condition: int, stacks: int) -> str:
    mean = "geometric mean" if sample.has_ratios else "mean"
    caption = (
        f"The true and the estimated phases, in {phase_unit_name()}. The typical stack is the median and the worst "
        f"stack is the last of {format_count(stacks, 'stack')}, ranked by the {mean} of the "
        f"{metric_name(sample.metric)} over the methods shown. An error is the estimate minus the truth, without "
        "piston and within half a wave. The last two rows are its mean and its RMS over each method's runs, pixel by "
        "pixel."
    )
    if sample.failed[:, condition].any():
        caption += " A failed run has no field. It ranks as the worst value of any run, and is left out of those rows."
    return caption


def plot_fields(sample: Sample) -> Iterator[NamedFigure]:
    """Yield the figures of each condition, for a sample that `with_fields_only` has returned."""
    lines = choose_lines(sample)
    size = max(1, int((figure_width() - _MARGIN * font_scale()) / (_LEAST_SIDE * font_scale())) - 1)
    conditions = list(tried_conditions(sample))
    shown = pick_evenly(conditions, max(1, _MAX_FIGURES // math.ceil(len(lines) / size)))
    ending = omission_note(sample, lines)
    if len(shown) < len(conditions):
        ending += f" There is room for only {len(shown)} of the {len(conditions):,} conditions. {SEE_THE_OTHERS}"
    count = 0
    for condition, label, title in shown:
        methods = [int(line.members[0]) for line in lines if sample.trial_counts[line.members[0], condition]]
        if not methods:
            continue
        names = [sample.method_name(each, condition) for each in methods]
        comparison = FieldComparison(sample, methods, condition)
        rows = _build_rows(sample, comparison, float(sample.runs.per_radian("true_phase")[condition]))
        caption = _caption(sample, condition, len(comparison.ranked_trials())) + ending
        for part in np.array_split(np.arange(len(methods)), math.ceil(len(methods) / size)):
            count += 1
            name = "fields" if count == 1 else f"fields_{count}"
            yield NamedFigure(name, _draw_figure(rows, part.tolist(), names, title), caption, label)
