"""What a fit found of the bench, in the user's units and words."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.digits import plain, plus_minus
from drapsweep.pipeline.measured.calibrate import Calibrated
from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.likelihood.bench.findings import Findings, Reading
from drapsweep.solver.model.diversity import Stage

_WORDS = {
    "na": "the NA",
    "z_scale": "the z step",
    "blur": "the blur",
    "source_size": "the source's size",
    "pixel_fill": "the pixels' fill",
    "bandwidth": "the bandwidth",
    "obscuration": "the obscuration",
    "drift_y": "a drift in y",
    "drift_x": "a drift in x",
}
_WIDTHS = {
    "blur": ("σ of the blur", "um"),
    "source_size": ("diameter of the source", "um"),
    "pixel_fill": ("side of a pixel's sensitive square", "pixels"),
    "bandwidth": ("bandwidth over the wavelength", "1"),
}
_MOST_PAIRS = 4  # that a note names
_WORTH_SAYING = 1.1  # a widening


@dataclass(frozen=True)
class Measured:
    name: str  # in result.zarr
    long_name: str
    units: str
    reading: Reading
    stated: float | None = None

    @property
    def is_of_planes(self) -> bool:
        return bool(np.ndim(self.reading.value))


def _focal_plane(stack: Calibrated, focus: Reading) -> Reading:
    """As the key `focus` counts it, and linearly beyond the stack's ends."""
    positions = stack.positions
    nearest = np.argsort(np.abs(positions - focus.value), kind="stable")
    first = nearest[0]
    second = next(plane for plane in nearest if positions[plane] != positions[first])
    numbers = stack.numbers
    slope = (numbers[second] - numbers[first]) / (positions[second] - positions[first])
    return Reading(numbers[first] + slope * (focus.value - positions[first]), abs(slope) * focus.error)


def measured(stack: Calibrated, findings: Findings) -> list[Measured]:
    found = [
        Measured("focus", "plane at which Fringe 4 vanishes, from 0", "1", _focal_plane(stack, findings.focus)),
        Measured("na", "numerical aperture", "1", findings.na, stack.instrument.optics.na),
        Measured("z_scale", "distances between planes, over the stated ones", "1", findings.z_scale, 1),
    ]
    steps = np.diff(stack.positions) / np.diff(stack.numbers)
    if isinstance(stack.planes, Stage) and np.allclose(steps, steps[0]):
        found.append(Measured("z_step", "z step", "um", findings.z_scale.times(steps[0]), steps[0]))
    found += [Measured(name, *_WIDTHS[name], reading) for name, reading in findings.widths.items()]
    if findings.obscuration:
        found.append(Measured("obscuration", "central obscuration", "pupil radii", findings.obscuration))
    return [
        *found,
        Measured("shift_y", "shift in y from the mean", "pixels", findings.shift_y),
        Measured("shift_x", "shift in x from the mean", "pixels", findings.shift_x),
        Measured("brightness", "brightness over the mean", "1", findings.brightness),
    ]


def _heading(each: Measured) -> str:
    if each.units == "1":
        return each.long_name
    return f"{each.long_name} ({each.units.replace('um', 'µm')})"


def bench_table(readings: Sequence[Measured]) -> Table:
    rows = [
        [_heading(each), plus_minus(*map(float, each.reading)), "" if each.stated is None else f"{each.stated:g}"]
        for each in readings
        if not each.is_of_planes
    ]
    return Table("The bench", ["", "fitted", "stated"], rows, 1)


def planes_table(readings: Sequence[Measured], numbers: Iterable[int]) -> Table:
    columns = {_heading(each): list(map(plus_minus, *each.reading)) for each in readings if each.is_of_planes}
    rows = [list(cells) for cells in zip(map(str, numbers), *columns.values(), strict=True)]
    return Table("Each plane", ["plane", *columns], rows, 1)


def _effects(findings: Findings, stack: Calibrated) -> Iterator[str]:
    found = [_WORDS[name] for name in findings.widths if name != "blur"]
    if findings.imaging.vectorial and not stack.instrument.imaging.vectorial:
        found.append("polarisation")
    if found:
        yield f"The images show {listed(found)}, so the model has that too (set imaging.* to decide yourself)."
    if findings.obscuration:
        yield (
            f"The pupil has a central obscuration of {float(findings.obscuration.value):.2f} radii, which was fitted. "
            "Declare it with pupil=obscured, and any spiders too. The terms are still those of the whole disc."
        )
    if "blur" in findings.widths:
        yield "The blur holds whatever of the source, the pixels and jitter is not listed beside it."


def _confounded(findings: Findings) -> Iterator[str]:
    pairs = [f"{_WORDS.get(one, one)} from {_WORDS.get(other, other)}" for one, other in findings.alike]
    if pairs:
        others = ", nor some more" if len(pairs) > _MOST_PAIRS else ""
        yield f"These images cannot tell {', nor '.join(pairs[:_MOST_PAIRS])}{others}; the errors allow for that."
    if findings.uninformed:
        yield f"They say little of {listed([_WORDS[name] for name in findings.uninformed])}, taken as stated to 5%."


def _checks(findings: Findings) -> Iterator[str]:
    if np.isnan(findings.halves):
        yield "There are too few planes to fit the odd and the even ones apart."
    else:
        yield f"Odd and even planes, fitted apart, differ by {findings.halves:.1f} standard errors of the noise, RMS."
    if findings.widening > _WORTH_SAYING:
        reason = "for the structure that the model leaves in the images"
        if findings.widening > findings.by_misfit:
            reason = "so that they agree"
        elif findings.halves > 1:
            reason += ", and then the two agree"
        yield f"Every standard error is widened {plain(findings.widening, 2)} times, {reason}."


def notes(stack: Calibrated, findings: Findings) -> list[str]:
    return [*_effects(findings, stack), *_confounded(findings), *_checks(findings)]
