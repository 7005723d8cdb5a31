"""Warnings about cameras, pupils, wavefronts and diversity sets that are sampled too coarsely.

Such a study runs, but its results say more about the grid than about the methods. Only built-in choices are checked,
because users' code is meant to run on the workers.

A *group* is "pupil", "wavefront" or "diversity", and a *choice* is its setting, such as pupil=obscured. A *condition*
has one choice for each group. A choice's *coarseness* is how many times finer the grid would have to be to sample it. A
coarseness over 1 gets a warning.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.messages import format_list
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.settings import ConditionSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import with_unit
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.worker.components import Attachments, build_choice, build_optics
from drapsweep.solver.arrays import Mask
from drapsweep.solver.model.diversity import no_diversity
from drapsweep.solver.model.instrument import Instrument
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Obscured, solver_grid
from drapsweep.solver.model.sampling import NYQUIST_STEP, phase_steps
from drapsweep.solver.model.segmented import Segmented
from drapsweep.solver.model.zernike import TERMS
from drapsweep.solver.simulation.stack import bind_segments

_PIXELS_TRIED = 1 << 22  # the most pixels checked for each group, which keeps a large sweep's check under a second
_LEAST_PIXELS_PER_CASE = 1 << 14  # each case counts as at least this many pixels towards that limit
_PIXELS_PER_SOFT_PUPIL = 1 << 21  # a pupil with soft edges counts as this many more, since it is drawn finely
_DRAWS = 8  # the most samples that are drawn of a random wavefront
_DRAWN_PIXELS = 1 << 18  # the limit on the pixels of all those samples together, so a large grid gets fewer samples
_STEEPEST_SHARE = 0.02  # the steepest 2% of a wavefront's steps are ignored, since a few at the rim do no harm
_PIXELS_PER_TERM = 2  # the least number of pixels that the aperture needs for each Zernike term


@dataclass(frozen=True)
class _SamplingCase:
    """One combination of optics, a pupil and a group's choice, whose sampling is to be checked."""

    condition: ConditionSpec
    instrument: Instrument  # without any diversity
    component: object  # the pupil, wavefront or diversity that the group's choice builds

    @property
    def optics(self) -> Optics:
        """The optics on the solver's grid, which may be finer than the camera's."""
        return self.instrument.optics

    @property
    def aperture(self) -> Mask:
        """The pixels that are scored."""
        return self.instrument.well_lit


def _has_independent_pixels(choice: Choice) -> bool:
    return choice.is_built_in and choice.function in ("White", "Rayleigh")


def _pupil_coarseness(case: _SamplingCase) -> float:
    """Return how many times finer the grid must be to fit all the Zernike terms, and to resolve any obstructions."""
    needs = [math.sqrt(_PIXELS_PER_TERM * TERMS / case.aperture.sum())]
    # Soft edges give an obstruction its true area, however narrow it is.
    if isinstance(case.component, Obscured) and case.condition.options.pupil_edge == "pixel":
        widths = [2 * case.component.obscuration]
        if case.component.spiders:
            widths.append(case.component.spider_width)
        # The widths are in pupil radii, and each must span at least one pixel.
        needs += [1 / (width * case.optics.radius) for width in widths if width]
    if isinstance(case.component, Segmented) and case.component.gap and case.condition.options.pupil_edge == "pixel":
        needs.append(1 / (case.component.gap * case.optics.radius))
    return max(needs)


def _diversity_coarseness(case: _SamplingCase) -> float:
    """Return the diversity's largest phase step between neighbouring pixels, relative to the Nyquist limit of π."""
    if case.condition.diversity.function == "RandomMasks":
        return 0.0  # random masks are drawn pixel by pixel, so they cannot alias
    assert callable(case.component)
    window = case.optics.window
    steps = phase_steps(case.component(case.optics)[:, *window], case.aperture[window])
    return float(abs(case.condition.options.diversity_scale) * steps.max(initial=0) / NYQUIST_STEP)


def _wavefront_coarseness(case: _SamplingCase) -> float:
    """Return a high quantile of the wavefront's phase steps between pixels, relative to the Nyquist limit of π."""
    if _has_independent_pixels(case.condition.wavefront):
        return 0.0  # a white phase is drawn pixel by pixel, so no grid is finer for it than another
    assert callable(case.component)
    window = case.optics.window
    rng = np.random.default_rng(0)
    draws = np.clip(_DRAWN_PIXELS // case.optics.size**2, 1, _DRAWS)
    smooth = case.aperture
    wavefront = bind_segments(case.component, case.instrument)
    if wavefront is not case.component:
        numbers = case.instrument.segments
        # A step between segments is not aliased, so one side of each edge is left out.
        smooth = smooth & (numbers == np.roll(numbers, 1, axis=0)) & (numbers == np.roll(numbers, 1, axis=1))
    phases = np.array([wavefront(case.optics, case.aperture, rng)[window] for _ in range(draws)])
    steps = np.append(phase_steps(phases, smooth[window]), 0)  # the 0 keeps the array from being empty
    return float(np.quantile(steps, 1 - _STEEPEST_SHARE) / NYQUIST_STEP)


@dataclass(frozen=True)
class _SamplingCheck:
    """The sampling check of one group, with the phrases that its warning is made of."""

    group: str
    coarseness: Callable[[_SamplingCase], float]
    subject: str  # what is undersampled
    consequence: str  # a sentence, without its full stop, that says what goes wrong
    other_fix: str  # what the user can choose instead of a larger grid


_CHECKS = (
    _SamplingCheck(
        "pupil",
        _pupil_coarseness,
        "The pupil",
        f"The pupil has a part narrower than a pixel, or too few pixels to fit {TERMS} Zernike terms",
        "a simpler pupil",
    ),
    _SamplingCheck(
        "wavefront",
        _wavefront_coarseness,
        "The pupil",
        "The wavefront changes by over π from pixel to pixel, so it is aliased. The Zernike fit that phase_error is "
        "computed from can then fail, even if the retrieved field is right",
        "a gentler wavefront",
    ),
    _SamplingCheck(
        "diversity",
        _diversity_coarseness,
        "The diversity",
        "The diversity phase changes by over π from pixel to pixel, so it is aliased. In the model that the projection "
        "algorithms use, light then wraps around the frame, which it would not do on a camera",
        "a weaker diversity",
    ),
)


def _can_be_built(choice: Choice, attachments: Attachments) -> bool:
    """Return whether a choice is built-in, and any file that it needs has been loaded."""
    file = choice.parameters.get("file")
    return choice.is_built_in and (file is None or file in attachments.arrays)


def _build_cases(conditions: list[ConditionSpec], group: str, attachments: Attachments) -> Iterator[_SamplingCase]:
    """Yield a case for each distinct combination of optics, pupil and the group's choice.

    It stops once the cases add up to `_PIXELS_TRIED` pixels. It works inwards from both ends of the sweep, so that the
    extremes are checked.
    """
    distinct: dict[Hashable, ConditionSpec] = {}
    for each in conditions:
        scale = each.options.diversity_scale if group == "diversity" else 1
        parts = each.optics, each.pupil, each.choices[group]
        distinct.setdefault((*(part.identity for part in parts), scale, each.options.pupil_edge), each)
    waiting = [
        each
        for each in distinct.values()
        if all(_can_be_built(choice, attachments) for choice in (each.optics, each.pupil, each.choices[group]))
    ]
    pixels = 0
    while waiting and pixels < _PIXELS_TRIED:
        condition = waiting.pop(0 if len(waiting) % 2 else -1)  # from either end in turn
        camera = build_optics(condition.optics, attachments)
        pupil = build_choice(condition.pupil, attachments)
        edge = condition.options.pupil_edge
        instrument = Instrument.from_components(camera, pupil, no_diversity, edge=edge)
        pixels += max(instrument.optics.size**2, _LEAST_PIXELS_PER_CASE)
        if edge == "area":
            pixels += _PIXELS_PER_SOFT_PUPIL
        yield _SamplingCase(condition, instrument, build_choice(condition.choices[group], attachments))


def _describe_condition(sweep: Sweep, condition: ConditionSpec, group: str) -> str:
    """Return the keys that identify a condition in a warning, such as "(wavefront.rms=6 optics.size=64)".

    They are the swept keys of the group and of the optics. If no key of the group is swept, its fixed parameters are
    given instead.
    """
    point = {
        key: value for key, value in sweep.point_for(condition).items() if keys.group_name(key) in (group, "optics")
    }
    if group not in map(keys.group_name, point):
        parameters = condition.choices[group].parameters
        point |= {
            key: sweep.value_in(condition, key) for key in (keys.parameter_key(group, name) for name in parameters)
        }
        if group == "diversity" and condition.options.diversity_scale != 1:
            point["diversity.scale"] = condition.options.diversity_scale
    point["optics.size"] = condition.optics.parameters["size"]
    return f"({' '.join(f'{key}={format_value(with_unit(value, sweep.unit(key)))}' for key, value in point.items())})"


def _camera_warnings(conditions: list[ConditionSpec], attachments: Attachments) -> list[str]:
    """Return one warning if any camera's pixels are wider than wavelength / (2 NA), or else an empty list."""
    distinct = {(each.optics.identity, each.pupil.identity): each for each in conditions if each.optics.is_built_in}
    coarse: dict[Optics, None] = {}  # an ordered set
    for each in distinct.values():
        optics = build_optics(each.optics, attachments)
        if optics.fineness == 1:
            continue
        pupil = build_choice(each.pupil, attachments) if _can_be_built(each.pupil, attachments) else None
        if not solver_grid(optics, pupil).fills_grid:
            coarse[optics] = None
    if not coarse:
        return []
    names = format_list([f"(optics.pixel_size={each.pixel_size:g} optics.na={each.na:g})" for each in coarse])
    return [
        f"The camera is undersampled in these conditions: {names}. Its pixels are wider than wavelength / (2 NA). The "
        "projection algorithms therefore get interpolated images. Only refine=true uses the pixels as they are."
    ]


def _smooth_fit_warnings(sweep: Sweep) -> list[str]:
    """Return one warning if a smooth pupil is fitted to a field that may not be smooth, or else an empty list."""
    if not any(each.options.refine or each.algorithm.ends_with_fit for each in sweep.cells.methods):
        return []
    rough = [
        f"{group}={name}"
        for group, named in sweep.choices.items()
        for name, choice in named.items()
        if _has_independent_pixels(choice)
    ]
    if rough:
        return [
            f"With {format_list(rough)}, the field is not smooth on any grid. But refine=true, algorithm=likelihood "
            "and algorithm=auto fit a smooth pupil. Such a fit can spoil a field that was right, and its misfit may "
            "not show that. Compare with refine=false and a projection algorithm, such as algorithm=raar."
        ]
    unknown = [f"amplitude={name}" for name, each in sweep.choices["amplitude"].items() if each.function != "Uniform"]
    if unknown:
        return [
            f"With {format_list(unknown)}, the true amplitude is unknown, and a likelihood fit gives it only "
            "refinement.amplitude_terms Zernike terms. If the amplitude has finer detail, the fit is flagged, and at a "
            "high SNR it is worse than the projections. Raise that key, or compare with algorithm=drap refine=false."
        ]
    return []


def undersampling_warnings(
    sweep: Sweep, attachments: Attachments, conditions: list[ConditionSpec] | None = None
) -> list[str]:
    """Return a warning for the camera and for each group that is undersampled.

    A group's warning names its worst conditions first. If `conditions` are given, only those are checked.
    """
    conditions = sweep.cells.conditions if conditions is None else conditions
    warnings = _camera_warnings(conditions, attachments) + _smooth_fit_warnings(sweep)
    for check in _CHECKS:
        sizes: dict[str, float] = {}  # the optics.size that each case would need, by the case's name
        for case in _build_cases(conditions, check.group, attachments):
            if (coarseness := check.coarseness(case)) > 1:
                name = _describe_condition(sweep, case.condition, check.group)
                sizes[name] = max(coarseness * case.instrument.camera_optics.size, sizes.get(name, 0))
        if sizes:
            names = format_list(sorted(sizes, key=lambda name: -sizes[name]))
            enough = 2 ** math.ceil(math.log2(max(sizes.values())))
            warnings.append(
                f"{check.subject} is undersampled in these conditions: {names}. {check.consequence}. "
                f"Raise optics.size to about {enough}, or use {check.other_fix}."
            )
    return warnings
