"""Pictures of the planes of one stack, and of maps over its pupil, such as the phase."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure, SubFigure

from drapsweep.pipeline.report.figures.style import FIGURE_WIDTH, pick_evenly
from drapsweep.solver.arrays import ComplexArray, RealArray
from drapsweep.solver.model.instrument import Instrument

_MAX_PLANES = 7
_MIN_PEAK = 1e-300  # a plane that is all zeros still needs a colour scale


class PupilMap(NamedTuple):
    """An array to draw over the pupil, with its title and its colour scale."""

    title: str
    values: RealArray
    colours: str  # the name of a colour map
    limit: float  # the upper end of the colour scale
    is_signed: bool = True  # whether the scale starts at −limit, or at 0


def _create_image_panels(part: Figure | SubFigure, count: int, rows: int = 1) -> Any:
    """Return a rows × count array of panels that have no ticks or frames."""
    axes = part.subplots(rows, count, squeeze=False, subplot_kw={"xticks": [], "yticks": []})
    for panel in axes.flat:
        panel.spines[:].set_visible(False)
    return axes


def draw_planes(part: Figure | SubFigure, stacks: Mapping[str, RealArray], titles: Sequence[str]) -> None:
    """Draw a row of images for each stack, with a column for each of a few planes.

    The colours show the square root of the intensity, and the images in a column share one scale.
    """
    planes = pick_evenly(range(len(titles)), _MAX_PLANES)
    axes = _create_image_panels(part, len(planes), len(stacks))
    for row, (name, stack) in zip(axes, stacks.items(), strict=True):
        for panel, plane in zip(row, planes, strict=True):
            peak = max(*(np.nan_to_num(each[plane]).max() for each in stacks.values()), _MIN_PEAK)
            panel.imshow(np.maximum(stack[plane], 0), norm=PowerNorm(0.5, 0, peak), cmap="magma")
        row[0].set_ylabel(name)
    for panel, plane in zip(axes[0], planes, strict=True):
        panel.set_title(titles[plane])


def draw_maps(part: Figure | SubFigure, instrument: Instrument, maps: Sequence[PupilMap]) -> None:
    """Draw the maps side by side, each masked to the aperture and with its own colour bar."""
    window = instrument.optics.window
    for panel, each in zip(_create_image_panels(part, len(maps))[0], maps, strict=True):
        limit = each.limit or 1.0
        masked = np.where(instrument.aperture, each.values, np.nan)[window]
        ticks = [-limit, 0, limit] if each.is_signed else [0, limit]
        image = panel.imshow(masked, cmap=each.colours, vmin=ticks[0], vmax=limit)
        panel.set_title(each.title)
        bar = part.colorbar(image, ax=panel, location="bottom", shrink=0.8, aspect=15, pad=0.03)
        bar.set_ticks(ticks, labels=[f"{tick:.2g}".replace("-", "−") for tick in ticks])


def _wrapped_phase(field: ComplexArray, smoothed: RealArray) -> RealArray:
    """Return the field's phase in (−π, π], with its piston matched to that of the `smoothed` phase."""
    return np.asarray(np.angle(field * np.vdot(field, np.exp(1j * smoothed))))


def plane_titles(diversity: Mapping[str, Any], planes: int, scale: float = 1.0) -> list[str]:
    """Return a title for each plane, given the diversity set's parameters and the value of diversity.scale."""
    if "z" in diversity:
        return [f"z = {scale * value + 0.0:.3g} µm" for value in diversity["z"]]  # adding 0.0 turns −0 into 0
    if "defocus" in diversity:
        return [f"defocus {scale * value + 0.0:g}" for value in diversity["defocus"]]
    return [f"plane {index}" for index in range(planes)]


def plot_run(
    instrument: Instrument,
    images: RealArray,
    titles: Sequence[str],
    field: ComplexArray,
    smoothed: RealArray,
    truth: RealArray,
    title: str,
) -> Figure:
    """Draw one run: its stack above, and the retrieved, smoothed and true phases and the error below.

    `smoothed` is the Zernike fit to the retrieved `field`'s phase. It and `truth` are in radians.
    """
    truth = np.where(instrument.aperture, truth - truth[instrument.aperture].mean(), 0)
    figure = Figure((FIGURE_WIDTH, 4.7), layout="constrained")
    figure.suptitle(title, fontsize="medium", wrap=True)
    grid = figure.add_gridspec(2, height_ratios=[1.8, 2.5])
    above = figure.add_subfigure(grid[0])
    below = figure.add_subfigure(grid[1])
    draw_planes(above, {"images": images}, titles)
    limit = float(max(np.abs(truth).max(), np.abs(smoothed).max()))
    maps = [
        PupilMap("retrieved, wrapped (rad)", _wrapped_phase(field, smoothed), "twilight_shifted", np.pi),
        PupilMap("smoothed (rad)", smoothed, "RdBu_r", limit),
        PupilMap("true (rad)", truth, "RdBu_r", limit),
        PupilMap("smoothed − true (rad)", smoothed - truth, "PuOr_r", float(np.abs(smoothed - truth).max())),
    ]
    draw_maps(below, instrument, maps)
    return figure
