"""Tables and notes that describe the fitted bench to the user.

The *bench* is the instrument as it really was: its focus, NA, z step and blur, and each plane's shift and brightness.
The refinement (the maximum-likelihood fit) estimates them together with the pupil, and returns them as `BenchFindings`.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.measured.calibrate import CalibratedStack
from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.number_format import format_number, format_plus_minus
from drapsweep.pipeline.report.tables.formats import Table
from drapsweep.solver.likelihood.bench.findings import BenchFindings, FittedValue
from drapsweep.solver.model.diversity import Stage

_PARAMETER_PHRASES = {
    "na": "the NA",
    "z_scale": "the z step",
    "blur": "the blur",
    "source_size": "the source's size",
    "pixel_fill": "the pixels' fill factor",
    "bandwidth": "the bandwidth",
    "obscuration": "the obscuration",
    "drift_y": "a drift in y",
    "drift_x": "a drift in x",
}
# The long name and the unit of each key of `BenchFindings.widths`.
_WIDTH_LABELS = {
    "blur": ("σ of the blur", "um"),
    "source_size": ("diameter of the source", "um"),
    "pixel_fill": ("side of a pixel's sensitive square", "pixels"),
    "bandwidth": ("bandwidth relative to the wavelength", "1"),
}
_MOST_PAIRS = 4  # the most pairs of indistinguishable parameters that a note names
_NOTABLE_WIDENING = 1.1  # a note reports that the standard errors were widened only if the factor is larger than this


@dataclass(frozen=True)
class BenchValue:
    """One fitted parameter of the bench, with the name and the unit under which it is shown and stored."""

    name: str  # the name of its variable in result.zarr
    long_name: str
    units: str
    estimate: FittedValue
    stated: float | None = None  # the value that the user stated, if there is one

    @property
    def is_per_plane(self) -> bool:
        return bool(np.ndim(self.estimate.value))


def _focal_plane(stack: CalibratedStack, focus: FittedValue) -> FittedValue:
    """Convert the fitted focus from a position to a fractional plane number, as the key `focus` takes it.

    The conversion is linear through the two nearest planes, so it also works beyond the ends of the stack.
    """
    positions = stack.positions
    nearest = np.argsort(np.abs(positions - focus.value), kind="stable")
    first = nearest[0]
    second = next(plane for plane in nearest if positions[plane] != positions[first])
    numbers = stack.plane_numbers
    slope = (numbers[second] - numbers[first]) / (positions[second] - positions[first])
    return FittedValue(numbers[first] + slope * (focus.value - positions[first]), abs(slope) * focus.error)


def collect_bench_values(stack: CalibratedStack, findings: BenchFindings) -> list[BenchValue]:
    """Return the fitted parameters of the bench, in the order in which they are shown."""
    values = [
        BenchValue("focus", "focal plane (Fringe 4 = 0), counted from 0", "1", _focal_plane(stack, findings.focus)),
        BenchValue("na", "numerical aperture", "1", findings.na, stack.instrument.optics.na),
        BenchValue("z_scale", "plane spacing relative to the stated one", "1", findings.z_scale, 1),
    ]
    steps = np.diff(stack.positions) / np.diff(stack.plane_numbers)
    if isinstance(stack.planes, Stage) and np.allclose(steps, steps[0]):
        values.append(BenchValue("z_step", "z step", "um", findings.z_scale.scale_by(steps[0]), steps[0]))
    values += [BenchValue(name, *_WIDTH_LABELS[name], estimate) for name, estimate in findings.widths.items()]
    if findings.obscuration:
        values.append(BenchValue("obscuration", "central obscuration", "pupil radii", findings.obscuration))
    return [
        *values,
        BenchValue("shift_y", "shift in y from the mean", "pixels", findings.shift_y),
        BenchValue("shift_x", "shift in x from the mean", "pixels", findings.shift_x),
        BenchValue("brightness", "brightness relative to the mean", "1", findings.brightness),
    ]


def _format_heading(value: BenchValue) -> str:
    if value.units == "1":
        return value.long_name
    return f"{value.long_name} ({value.units.replace('um', 'µm')})"


def bench_table(values: Sequence[BenchValue]) -> Table:
    """Return the table of the parameters that have one value for the whole stack, beside their stated values."""
    rows = [
        [
            _format_heading(each),
            format_plus_minus(*map(float, each.estimate)),
            "" if each.stated is None else f"{each.stated:g}",
        ]
        for each in values
        if not each.is_per_plane
    ]
    return Table("The bench (fitted parameters of the instrument)", ["", "fitted", "stated"], rows, 1)


def planes_table(values: Sequence[BenchValue], numbers: Iterable[int]) -> Table:
    """Return the table of the parameters that have a value for each plane. `numbers` label its rows."""
    columns = {
        _format_heading(each): list(map(format_plus_minus, *each.estimate)) for each in values if each.is_per_plane
    }
    rows = [list(cells) for cells in zip(map(str, numbers), *columns.values(), strict=True)]
    return Table("Fitted shift and brightness of each plane", ["plane", *columns], rows, 1)


def _effect_notes(findings: BenchFindings, stack: CalibratedStack) -> Iterator[str]:
    """Yield notes on the fitted effects of the imaging, such as a bandwidth, and on a fitted obscuration."""
    effects = [_PARAMETER_PHRASES[name] for name in findings.widths if name != "blur"]
    if findings.imaging.vectorial and not stack.instrument.imaging.vectorial:
        effects.append("polarisation")
    if effects:
        yield (
            f"The images show the effect of {format_list(effects)}, so the model includes that effect "
            "(set the imaging.* keys to choose the effects yourself)."
        )
    if findings.obscuration:
        yield (
            f"The fit found a central obscuration of {float(findings.obscuration.value):.2f} pupil radii. Declare it, "
            "and any spiders, with pupil=obscured. The Zernike terms are still those of the whole disc."
        )
    if "blur" in findings.widths:
        yield (
            "The fitted blur includes the effects of the source's size, the pixels' size and jitter, except for those "
            "that are listed separately."
        )


def _ambiguity_notes(findings: BenchFindings) -> Iterator[str]:
    """Yield notes on the parameters that the images cannot tell apart, or can hardly determine."""
    pairs = [
        f"{_PARAMETER_PHRASES.get(one, one)} from {_PARAMETER_PHRASES.get(other, other)}"
        for one, other in findings.correlated_pairs
    ]
    if pairs:
        others = " More pairs of parameters cannot be told apart either." if len(pairs) > _MOST_PAIRS else ""
        yield (
            f"These images cannot tell {', nor '.join(pairs[:_MOST_PAIRS])}.{others} "
            "The standard errors allow for that."
        )
    if findings.unconstrained:
        yield (
            "The images say little about "
            f"{format_list([_PARAMETER_PHRASES[name] for name in findings.unconstrained])}, so the fit relies on what "
            "you stated, and assumes that it is accurate to 5%."
        )


def _consistency_notes(findings: BenchFindings) -> Iterator[str]:
    """Yield notes on how well the odd and the even planes agree, and on any widening of the standard errors."""
    if np.isnan(findings.halves_difference):
        yield (
            "There are too few planes, or too few fitted terms, to check the result by fitting the odd and the even "
            "planes separately."
        )
    else:
        yield (
            "As a check, the odd and the even planes were fitted separately. Their Zernike coefficients differ by "
            f"{findings.halves_difference:.1f} times the standard error that is due to noise (RMS over the terms)."
        )
    if findings.widening > _NOTABLE_WIDENING:
        reason = "to allow for structure in the images that the model does not explain"
        if findings.widening > findings.misfit_widening:
            reason = "so that the fits of the odd and the even planes agree"
        elif findings.halves_difference > 1:
            reason += ". Within the wider errors, the fits of the odd and the even planes agree"
        yield f"Every standard error is widened by a factor of {format_number(findings.widening, 2)}, {reason}."


def bench_notes(stack: CalibratedStack, findings: BenchFindings) -> list[str]:
    return [*_effect_notes(findings, stack), *_ambiguity_notes(findings), *_consistency_notes(findings)]
