"""Warnings of pupils, wavefronts and diversity sets that the grid is too coarse for.

Such a study runs, but says more about the grid than about the methods. Only our own choices are looked at, because
users' code runs on the workers alone.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass

import numpy as np

from drapsweep.pipeline.messages import listed
from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.settings import Choice, ConditionSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.worker.components import Attachments, build
from drapsweep.solver.arrays import Mask
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import Obscured
from drapsweep.solver.model.sampling import NYQUIST_STEP, phase_steps
from drapsweep.solver.model.zernike import TERMS

_PIXELS_TRIED = 1 << 22  # for each group, which keeps the check of a large sweep under a second
_LEAST_COST = 1 << 14  # of a case, in pixels
_DRAWS = 8  # of a random wavefront, and fewer on a large grid
_DRAWN_PIXELS = 1 << 18
_STEEPEST_SHARE = 0.02  # of a wavefront's steps; so few lie at the very rim, and do no harm
_PIXELS_A_TERM = 2


@dataclass(frozen=True)
class _Case:
    condition: ConditionSpec
    optics: Optics  # of the solver's grid
    size: int  # of the camera's
    aperture: Mask
    part: object  # the group's choice, built


def _pupil_coarseness(case: _Case) -> float:
    """How many times finer the grid would have to be; so too for the others."""
    needs = [math.sqrt(_PIXELS_A_TERM * TERMS / case.aperture.sum())]
    if isinstance(case.part, Obscured):
        widths = [2 * case.part.obscuration]
        if case.part.spiders:
            widths.append(case.part.spider_width)
        needs += [1 / (width * case.optics.radius) for width in widths if width]
    return max(needs)


def _diversity_coarseness(case: _Case) -> float:
    if case.condition.diversity.function == "RandomMasks":  # which are made pixel by pixel
        return 0.0
    assert callable(case.part)
    window = case.optics.window
    steps = phase_steps(case.part(case.optics)[:, *window], case.aperture[window])
    return float(abs(case.condition.options.diversity_scale) * steps.max(initial=0) / NYQUIST_STEP)


def _wavefront_coarseness(case: _Case) -> float:
    assert callable(case.part)
    window = case.optics.window
    rng = np.random.default_rng(0)
    draws = np.clip(_DRAWN_PIXELS // case.optics.size**2, 1, _DRAWS)
    phases = np.array([case.part(case.optics, case.aperture, rng)[window] for _ in range(draws)])
    steps = np.append(phase_steps(phases, case.aperture[window]), 0)
    return float(np.quantile(steps, 1 - _STEEPEST_SHARE) / NYQUIST_STEP)


@dataclass(frozen=True)
class _Check:
    group: str
    coarseness: Callable[[_Case], float]
    what: str
    harm: str
    other_fix: str


_CHECKS = (
    _Check(
        "pupil",
        _pupil_coarseness,
        "The pupil",
        f"it has a part narrower than a pixel, or too few pixels to fit {TERMS} terms",
        "a simpler pupil",
    ),
    _Check(
        "wavefront",
        _wavefront_coarseness,
        "The pupil",
        "the wavefront changes by over π from pixel to pixel, so it is aliased, and the fit behind phase_error can "
        "fail on a right field",
        "a gentler wavefront",
    ),
    _Check(
        "diversity",
        _diversity_coarseness,
        "The diversity",
        "its phase changes by over π from pixel to pixel, so it is aliased: in the projections' model light wraps "
        "around the frame, as it would not on a camera",
        "a weaker diversity",
    ),
)


def _can_be_built(choice: Choice, attachments: Attachments) -> bool:
    file = choice.parameters.get("file")
    return choice.is_ours and (file is None or file in attachments.arrays)


def _cases(conditions: list[ConditionSpec], group: str, attachments: Attachments) -> Iterator[_Case]:
    """Each that differs for the group. If there is no time for all, the ends of the sweep come first."""
    distinct: dict[Hashable, ConditionSpec] = {}
    for each in conditions:
        scale = each.options.diversity_scale if group == "diversity" else 1
        distinct.setdefault((each.optics.identity, each.pupil.identity, each.choices[group].identity, scale), each)
    waiting = [
        each
        for each in distinct.values()
        if all(_can_be_built(choice, attachments) for choice in (each.optics, each.pupil, each.choices[group]))
    ]
    pixels = 0
    while waiting and pixels < _PIXELS_TRIED:
        condition = waiting.pop(0 if len(waiting) % 2 else -1)  # from either end in turn
        camera = build(condition.optics, attachments)
        optics = camera.finer()
        pixels += max(optics.size**2, _LEAST_COST)
        aperture = build(condition.pupil, attachments)(optics) > 0
        yield _Case(condition, optics, camera.size, aperture, build(condition.choices[group], attachments))


def _name(sweep: Sweep, condition: ConditionSpec, group: str) -> str:
    """By the swept keys that matter; the group's fixed ones stand in if it has none."""
    point = {key: value for key, value in sweep.point_of(condition).items() if keys.group_of(key) in (group, "optics")}
    if group not in map(keys.group_of, point):
        parameters = condition.choices[group].parameters
        point |= {keys.parameter_key(group, name): value for name, value in parameters.items()}
        if group == "diversity" and condition.options.diversity_scale != 1:
            point["diversity.scale"] = condition.options.diversity_scale
    point["optics.size"] = condition.optics.parameters["size"]
    return f"({' '.join(f'{key}={format_value(value)}' for key, value in point.items())})"


def _coarse_cameras(conditions: list[ConditionSpec], attachments: Attachments) -> list[str]:
    choices = {each.optics.identity: each.optics for each in conditions if each.optics.is_ours}
    coarse = [optics for choice in choices.values() if (optics := build(choice, attachments)).fineness > 1]
    if not coarse:
        return []
    names = listed([f"(optics.pixel_size={each.pixel_size:g} optics.na={each.na:g})" for each in coarse])
    return [
        f"The camera is undersampled with {names}: its pixels are wider than wavelength / (2 NA), so the projections "
        "get interpolated images, and only refine=true uses the pixels as they are."
    ]


def undersampled(sweep: Sweep, attachments: Attachments) -> list[str]:
    """A warning for each group that has such choices, with the worst first."""
    conditions = sweep.cells.conditions
    warnings = _coarse_cameras(conditions, attachments)
    for check in _CHECKS:
        sizes: dict[str, float] = {}  # that would do, by the name of the case
        for case in _cases(conditions, check.group, attachments):
            if (coarseness := check.coarseness(case)) > 1:
                name = _name(sweep, case.condition, check.group)
                sizes[name] = max(coarseness * case.size, sizes.get(name, 0))
        if sizes:
            names = listed(sorted(sizes, key=lambda name: -sizes[name]))
            enough = 2 ** math.ceil(math.log2(max(sizes.values())))
            warnings.append(
                f"{check.what} is undersampled with {names}: {check.harm}. "
                f"Raise optics.size to about {enough}, or take {check.other_fix}."
            )
    return warnings
