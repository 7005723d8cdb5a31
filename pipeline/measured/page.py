"""A measured stack's table, figures and page."""

import dataclasses

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.measured.files import CONVENTIONS, coefficients
from drapsweep.pipeline.measured.fit import Fit, all_notes
from drapsweep.pipeline.measured.readings import bench_table, planes_table
from drapsweep.pipeline.measured.request import Request
from drapsweep.pipeline.report.page import write_page
from drapsweep.pipeline.report.pupils import draw_maps, draw_planes, plane_titles
from drapsweep.pipeline.report.style import WIDTH, Plate, drawing, saved
from drapsweep.pipeline.summary.digits import plain, rounded
from drapsweep.pipeline.summary.formats import Table
from drapsweep.pipeline.summary.tables import rows_of
from drapsweep.solver.phase.coefficients import phase_map


def headline(stack: Calibrated, fit: Fit) -> str:
    instrument = stack.instrument
    rms = fit.rms(instrument)
    nanometres = 1000 * instrument.optics.wavelength / (2 * np.pi)
    return (
        f"RMS {plain(rms)} rad ({plain(rms * nanometres)} nm) and Strehl ratio {plain(fit.strehl(instrument))}, "
        "without piston, tilt and defocus."
    )


def coefficient_table(frame: pd.DataFrame, title: str) -> Table:
    def number(value: float, error: float, decimals: int) -> str:
        if error > 0.1 ** (decimals + 2):
            return f"{rounded(value, error)} ± {plain(error, 2)}"
        return f"{value:z.{decimals}f}"

    rows = [
        [row["name"], *(str(row[key]) for key in ("n", "m", "fringe", "noll", "ansi"))]
        + [number(row[unit], row[f"{unit}_error"], decimals) for unit, decimals in (("radians", 3), ("nanometres", 1))]
        for row in rows_of(frame)
    ]
    return Table(title, ["term", "n", "m", "Fringe", "Noll", "ANSI", "rad RMS", "nm RMS"], rows, 1)


def _plates(stack: Calibrated, fit: Fit) -> list[Plate]:
    instrument = stack.instrument
    pupil, planes, bars = (Figure((WIDTH, height), layout="constrained") for height in (3.2, 2.5, 2.6))
    phases = {
        "phase (rad)": phase_map(instrument, fit.zernike),
        "without tilt and defocus (rad)": fit.aberration(instrument),
    }
    maps = {title: (phase, "RdBu_r", float(np.abs(phase).max())) for title, phase in phases.items()}
    draw_maps(pupil, instrument, maps | {"amplitude": (np.abs(fit.field) / np.abs(fit.field).max(), "viridis", 1.0)})
    size = instrument.camera_optics.size
    reach = int(np.abs(np.argwhere(fit.fitted.any(axis=0)) - size // 2).max())
    view = (slice(None), *[slice(max(size // 2 - reach, 0), size // 2 + reach + 1)] * 2)
    stacks = {"measured": stack.images, "model": fit.model_images}
    (key,) = dataclasses.asdict(stack.planes)
    titles = plane_titles({key: fit.positions(stack).round(2)}, len(stack.images))
    draw_planes(planes, {name: images[view] - fit.background for name, images in stacks.items()}, titles)
    panel = bars.subplots()
    panel.bar(np.arange(2, len(fit.zernike) + 1), fit.zernike[1:], yerr=fit.zernike_error[1:], color="#0072B2")
    panel.set(xlabel="Fringe index", ylabel="rad RMS", xticks=[2, 4, 9, 16, 25, 37])
    return [
        Plate("pupil", pupil, "The retrieved pupil."),
        Plate(
            "planes",
            planes,
            "Measured planes above the model's, background removed. Each column has its own square-root scale.",
        ),
        Plate("coefficients", bars, "The Zernike coefficients, with bars of one standard error."),
    ]


def write_report(request: Request, stack: Calibrated, fit: Fit) -> None:
    with drawing():
        figures = [saved(plate, request.output) for plate in _plates(stack, fit)]
    write_page(
        request.output / "report.html",
        "measured.html",
        title=request.label,
        headline=headline(stack, fit),
        trust=fit.trust,
        notes=all_notes(stack, fit),
        bench=[table(fit.readings) for table in (bench_table, planes_table) if fit.readings],
        figures=figures,
        table=coefficient_table(coefficients(stack, fit)[1:], "Zernike coefficients"),
        conventions=CONVENTIONS,
        command=request.command,
    )
