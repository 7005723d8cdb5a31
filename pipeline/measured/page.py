"""A measured stack's table, figures and page."""

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle

from drapsweep.pipeline.commands import Box
from drapsweep.pipeline.digits import plain, rounded
from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.measured.files import BEADS, CONVENTIONS, coefficients
from drapsweep.pipeline.measured.fit import Fit, all_notes
from drapsweep.pipeline.measured.readings import bench_table, planes_table
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.measured.source import Field
from drapsweep.pipeline.report.figures.pupils import PupilMap, draw_maps, draw_planes, plane_titles
from drapsweep.pipeline.report.figures.style import FRINGE_TICKS, WIDTH, NamedFigure, drawing, saved
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.pipeline.report.tables.listings import rows_of
from drapsweep.solver.phase.coefficients import phase_map

_COLOURS = {"used": "#009E73", "other beads": "#56B4E9", "saturated": "#D55E00"}


def headline(stack: Calibrated, fit: Fit) -> str:
    instrument = stack.instrument
    rms = fit.rms(instrument)
    nanometres = rms * stack.nanometres_a_radian
    return (
        f"RMS {plain(rms)} rad ({plain(nanometres)} nm) and Strehl ratio {plain(fit.strehl(instrument))}, "
        "without piston, tilt and defocus."
    )


def _with_error(value: float, error: float, decimals: int) -> str:
    """An error that is unknown, or under a hundredth of the last of those decimals, is left out."""
    if error > 0.1 ** (decimals + 2):
        return f"{rounded(value, error)} ± {plain(error, 2)}"
    return f"{value:z.{decimals}f}"


def coefficient_table(frame: pd.DataFrame, title: str) -> Table:
    rows = [
        [
            row["name"],
            *(str(row[key]) for key in ("n", "m", "fringe", "noll", "ansi")),
            _with_error(row["radians"], row["radians_error"], decimals=3),
            _with_error(row["nanometres"], row["nanometres_error"], decimals=1),
        ]
        for row in rows_of(frame)
    ]
    return Table(title, ["term", "n", "m", "Fringe", "Noll", "ANSI", "rad RMS", "nm RMS"], rows, 1)


def _figure(inches_high: float) -> Figure:
    return Figure((WIDTH, inches_high), layout="constrained")


def _field_plate(field: Field, used: Box) -> NamedFigure:
    integrity = field.integrity
    figure = _figure(inches_high=5.5)
    panel = figure.subplots(subplot_kw={"xlabel": "x (pixels)", "ylabel": "y (pixels)"})
    panel.grid(False)
    left, right, low, high = _edges(integrity.frames.box)
    norm = PowerNorm(0.5, 0, integrity.projection.max())
    panel.imshow(integrity.projection, cmap="gray", norm=norm, extent=(left, right, low, high), interpolation="auto")
    others = [bead for bead in integrity.beads if bead is not field.bead]
    saturated = [bead for bead in others if integrity.is_saturated(bead)]
    marks = [([bead for bead in others if bead not in saturated], "other beads", "o"), (saturated, "saturated", "D")]
    for beads, label, marker in marks:
        if beads:
            y, x = np.transpose([bead.place for bead in beads])
            panel.scatter(x, y, 90, "none", marker=marker, edgecolors=_COLOURS[label], linewidths=0.8, label=label)
    left, right, low, high = _edges(used)
    panel.add_patch(Rectangle((left, low), right - left, high - low, fill=False, color=_COLOURS["used"], label="used"))
    figure.legend(loc="outside upper center", ncols=len(_COLOURS))
    y, x = field.bead.place
    caption = f"The field, with each pixel at its brightest, on a square-root scale. The bead at y={y}, x={x} was used."
    return NamedFigure(BEADS, figure, caption)


def _edges(box: Box) -> tuple[float, float, float, float]:
    """Of its outer pixels, x first."""
    return box.columns.start - 0.5, box.columns.stop - 0.5, box.rows.start - 0.5, box.rows.stop - 0.5


def _pupil_plate(stack: Calibrated, fit: Fit) -> NamedFigure:
    instrument = stack.instrument
    phase = phase_map(instrument, fit.zernike)
    aberration = fit.aberration(instrument)
    maps = [
        PupilMap("phase (rad)", phase, "RdBu_r", float(np.abs(phase).max())),
        PupilMap("without tilt and defocus (rad)", aberration, "RdBu_r", float(np.abs(aberration).max())),
        PupilMap("amplitude", fit.amplitude, "viridis", 1.0, is_signed=False),
    ]
    figure = _figure(inches_high=3.2)
    draw_maps(figure, instrument, maps)
    return NamedFigure("pupil", figure, "The retrieved pupil.")


def _planes_plate(stack: Calibrated, fit: Fit) -> NamedFigure:
    """Cut to the square that holds the fitted pixels."""
    middle = stack.instrument.camera_optics.size // 2
    reach = int(np.abs(np.argwhere(fit.fitted.any(axis=0)) - middle).max())
    side = slice(max(middle - reach, 0), middle + reach + 1)
    stacks = {
        "measured": stack.images[:, side, side] - fit.background,
        "model": fit.model_images[:, side, side] - fit.background,
    }
    titles = plane_titles({stack.position_key: fit.positions(stack).round(2)}, len(stack.images))
    figure = _figure(inches_high=2.5)
    draw_planes(figure, stacks, titles)
    caption = "Measured planes above the model's, background removed. Each column has its own square-root scale."
    return NamedFigure("planes", figure, caption)


def _coefficients_plate(fit: Fit) -> NamedFigure:
    """Without the piston."""
    figure = _figure(inches_high=2.6)
    panel = figure.subplots()
    panel.bar(np.arange(2, len(fit.zernike) + 1), fit.zernike[1:], yerr=fit.zernike_error[1:], color="#0072B2")
    panel.set(xlabel="Fringe index", ylabel="rad RMS", xticks=FRINGE_TICKS)
    return NamedFigure("coefficients", figure, "The Zernike coefficients, with bars of one standard error.")


def _plates(stack: Calibrated, fit: Fit) -> list[NamedFigure]:
    plates = [_pupil_plate(stack, fit), _planes_plate(stack, fit), _coefficients_plate(fit)]
    if stack.field:
        return [_field_plate(stack.field, stack.box), *plates]
    return plates


def write_report(request: Request, stack: Calibrated, fit: Fit) -> None:
    for suffix in ("pdf", "png"):  # an earlier result's
        (request.output / f"{BEADS}.{suffix}").unlink(missing_ok=True)
    with drawing():
        figures = [saved(plate, request.output) for plate in _plates(stack, fit)]
    write_page(
        request.output / "report.html",
        "measured.html",
        title=request.label,
        headline=headline(stack, fit),
        trust=fit.trust,
        notes=all_notes(stack, fit),
        bench=[bench_table(fit.readings), planes_table(fit.readings, stack.numbers)] if fit.readings else [],
        figures=figures,
        table=coefficient_table(coefficients(stack, fit)[1:], "Zernike coefficients"),
        conventions=CONVENTIONS,
        command=request.command,
    )
