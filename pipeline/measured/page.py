"""The HTML report on a measured stack, with its figures and its table of Zernike coefficients."""

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.measured.bench_values import bench_table, planes_table
from drapsweep.pipeline.measured.calibrate import CalibratedStack
from drapsweep.pipeline.measured.fit import PupilFit, all_notes
from drapsweep.pipeline.measured.outputs import CHOSEN_BEAD_FIGURE, CONVENTIONS, coefficient_dataframe
from drapsweep.pipeline.measured.request import RetrievalRequest
from drapsweep.pipeline.measured.source import BeadChoice
from drapsweep.pipeline.number_format import format_number, format_to_uncertainty
from drapsweep.pipeline.report.figures.pupils import PupilMap, draw_maps, draw_planes, plane_titles
from drapsweep.pipeline.report.figures.saving import save_figure
from drapsweep.pipeline.report.figures.style import FIGURE_WIDTH, FRINGE_TICKS, NamedFigure, figure_style
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import to_rows
from drapsweep.solver.phase.coefficients import phase_map

_COLOURS = {"used": "#009E73", "other beads": "#56B4E9", "saturated": "#D55E00"}


def format_headline(stack: CalibratedStack, fit: PupilFit) -> str:
    """Return the sentence that gives the wavefront's RMS and Strehl ratio."""
    instrument = stack.instrument
    rms = fit.rms(instrument)
    nanometres = rms * stack.nanometres_per_radian
    return (
        f"Without piston, tilt and defocus, the wavefront has an RMS of {format_number(rms)} rad "
        f"({format_number(nanometres)} nm) and a Strehl ratio of {format_number(fit.strehl(instrument))}."
    )


def _format_with_error(value: float, error: float, decimals: int) -> str:
    """Format a value as "value ± error", or as the bare value to `decimals` places if the error is NaN or negligible.

    With `decimals=3`, an error under 0.00001 is negligible.
    """
    if error > 0.1 ** (decimals + 2):
        return f"{format_to_uncertainty(value, error)} ± {format_number(error, 2)}"
    return f"{value:z.{decimals}f}"


def coefficient_table(frame: pd.DataFrame, title: str) -> Table:
    """Format rows of zernike.csv as a table."""
    rows = [
        [
            row["name"],
            *(str(row[key]) for key in ("n", "m", "fringe", "noll", "ansi")),
            _format_with_error(row["radians"], row["radians_error"], decimals=3),
            _format_with_error(row["nanometres"], row["nanometres_error"], decimals=1),
        ]
        for row in to_rows(frame)
    ]
    return Table(title, ["term", "n", "m", "Fringe", "Noll", "ANSI", "rad RMS", "nm RMS"], rows, 1)


def _new_figure(inches_high: float) -> Figure:
    return Figure((FIGURE_WIDTH, inches_high), layout="constrained")


def _draw_field_of_view(choice: BeadChoice, used: Box) -> NamedFigure:
    """Draw the whole field of view, with a box around the pixels that were used and a mark on every other bead."""
    search = choice.search
    figure = _new_figure(inches_high=5.5)
    panel = figure.subplots(subplot_kw={"xlabel": "x (pixels)", "ylabel": "y (pixels)"})
    panel.grid(False)
    left, right, low, high = _edges(search.frames.box)
    norm = PowerNorm(0.5, 0, search.projection.max())
    panel.imshow(search.projection, cmap="gray", norm=norm, extent=(left, right, low, high), interpolation="auto")
    others = [bead for bead in search.beads if bead is not choice.bead]
    saturated = [bead for bead in others if search.is_saturated(bead)]
    marks = [([bead for bead in others if bead not in saturated], "other beads", "o"), (saturated, "saturated", "D")]
    for beads, label, marker in marks:
        if beads:
            y, x = np.transpose([bead.coordinates for bead in beads])
            panel.scatter(x, y, 90, "none", marker=marker, edgecolors=_COLOURS[label], linewidths=0.8, label=label)
    left, right, low, high = _edges(used)
    panel.add_patch(Rectangle((left, low), right - left, high - low, fill=False, color=_COLOURS["used"], label="used"))
    figure.legend(loc="outside upper center", ncols=len(_COLOURS))
    y, x = choice.bead.coordinates
    caption = (
        "The field of view is shown as a maximum projection over the planes, on a square-root scale. "
        f"The bead at y={y}, x={x} was used."
    )
    return NamedFigure(CHOSEN_BEAD_FIGURE, figure, caption)


def _edges(box: Box) -> tuple[float, float, float, float]:
    """Return the outer edges of a box's pixels, in the order of Matplotlib's `extent`: left, right, bottom, top."""
    return box.columns.start - 0.5, box.columns.stop - 0.5, box.rows.start - 0.5, box.rows.stop - 0.5


def _draw_pupil(stack: CalibratedStack, fit: PupilFit) -> NamedFigure:
    """Draw the retrieved phase, with and without tilt and defocus, and the retrieved amplitude."""
    instrument = stack.instrument
    phase = phase_map(instrument, fit.zernike)
    aberration = fit.aberration(instrument)
    maps = [
        PupilMap("phase (rad)", phase, "RdBu_r", float(np.abs(phase).max())),
        PupilMap("without tilt and defocus (rad)", aberration, "RdBu_r", float(np.abs(aberration).max())),
        PupilMap("amplitude", fit.amplitude, "viridis", 1.0, is_signed=False),
    ]
    figure = _new_figure(inches_high=3.2)
    draw_maps(figure, instrument, maps)
    return NamedFigure("pupil", figure, "The maps show the phase and the amplitude of the retrieved pupil.")


def _draw_images(stack: CalibratedStack, fit: PupilFit) -> NamedFigure:
    """Draw the measured images above the model's images, cropped to the square that holds the fitted pixels."""
    middle = stack.instrument.camera_optics.size // 2
    reach = int(np.abs(np.argwhere(fit.fitted_pixels.any(axis=0)) - middle).max())
    side = slice(max(middle - reach, 0), middle + reach + 1)
    stacks = {
        "measured": stack.images[:, side, side] - fit.background,
        "model": fit.model_images[:, side, side] - fit.background,
    }
    titles = plane_titles({stack.position_key: fit.positions(stack).round(2)}, len(stack.images))
    figure = _new_figure(inches_high=2.5)
    draw_planes(figure, stacks, titles)
    caption = (
        "The top row shows the measured images, and the bottom row shows the images of the fitted model. "
        "The background is subtracted. Each column has its own square-root scale."
    )
    return NamedFigure("planes", figure, caption)


def _draw_coefficients(fit: PupilFit) -> NamedFigure:
    figure = _new_figure(inches_high=2.6)
    panel = figure.subplots()
    panel.bar(np.arange(2, len(fit.zernike) + 1), fit.zernike[1:], yerr=fit.zernike_error[1:], color="#0072B2")
    panel.set(xlabel="Fringe index", ylabel="rad RMS", xticks=FRINGE_TICKS)
    caption = "The bars show the Zernike coefficients. Each error bar is ± one standard error."
    return NamedFigure("coefficients", figure, caption)


def _draw_figures(stack: CalibratedStack, fit: PupilFit) -> list[NamedFigure]:
    figures = [_draw_pupil(stack, fit), _draw_images(stack, fit), _draw_coefficients(fit)]
    if stack.bead_choice:
        return [_draw_field_of_view(stack.bead_choice, stack.box), *figures]
    return figures


def write_report(request: RetrievalRequest, stack: CalibratedStack, fit: PupilFit) -> None:
    """Write report.html and its figures into the output folder."""
    for suffix in ("pdf", "png"):  # an earlier result may have left this figure, and the new result may have none
        (request.output / f"{CHOSEN_BEAD_FIGURE}.{suffix}").unlink(missing_ok=True)
    with figure_style():
        figures = [save_figure(figure, request.output) for figure in _draw_figures(stack, fit)]
    write_page(
        request.output / "report.html",
        "measured.html",
        title=request.label,
        headline=format_headline(stack, fit),
        trust=fit.trust,
        notes=all_notes(stack, fit),
        bench=[bench_table(fit.bench_values), planes_table(fit.bench_values, stack.plane_numbers)]
        if fit.bench_values
        else [],
        figures=figures,
        table=coefficient_table(coefficient_dataframe(stack, fit)[1:], "Zernike coefficients"),
        conventions=CONVENTIONS,
        command=request.command,
    )
