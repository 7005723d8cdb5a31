"""The validation of a whole sweep before any work starts, for faults that no single key shows.

A *condition* is one combination of optics, pupil, diversity, wavefront, amplitude and noise. Each of those is a
*group*, whose *choice*, such as pupil=obscured, builds a *component*. Each component is built once, and only if some
run will use it.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sized
from typing import Any

import numpy as np

from drapsweep.pipeline.config.checks.maps import check_consistent_scale, map_warnings
from drapsweep.pipeline.config.checks.pairings import check_instrument_fits, check_wavefronts_and_bases
from drapsweep.pipeline.config.parse.config_log import log
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.keys import KEYED_GROUPS
from drapsweep.pipeline.study.settings import ConditionSpec, MethodSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.units import explain_conversion
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.study.variables import ITERATION
from drapsweep.pipeline.worker.components import Attachments, build_choice, build_optics, open_method
from drapsweep.solver.errors import InputError
from drapsweep.solver.method.fits import MIN_FIT_BUDGET
from drapsweep.solver.model.diversity import no_diversity
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import CUT_AT_DISC_WARNING, AmplitudeMap, solver_grid
from drapsweep.solver.model.rotation import rotate_pupil
from drapsweep.solver.options import ITERATION_COST
from drapsweep.solver.simulation.amplitudes import check_factor
from drapsweep.solver.simulation.model_error import ModelError
from drapsweep.solver.simulation.stack import Instruments
from drapsweep.solver.simulation.wavefronts import PhaseMap

MAX_STACK_PIXELS = 1 << 27
MAX_HISTORY = 100_000  # the most steps that a run's history may have
_FEWEST_PLANES = 1
_COARSE_ROTATION = 2  # pixels at the rim
_FEWEST_CLEAR_PIXELS = 9
_OPTICS_TRIED = 8  # pupils and maps are evaluated for this many optics, those of least pupil radius, which fail first
_MAPS_TRIED = 200  # the most combinations of optics, pupil and wavefront file that are evaluated


class _ComponentCache:
    def __init__(self, attachments: Attachments) -> None:
        self._attachments = attachments
        self._built: dict[Hashable, Any] = {}

    def get(self, group: str, choice: Choice) -> Any:
        """Return the component that a group's choice builds. Raise InputError if it cannot be built."""
        key = (group, choice.identity)
        if key not in self._built:
            try:
                self._built[key] = (build_optics if group == "optics" else build_choice)(choice, self._attachments)
            except InputError:
                raise
            except Exception as error:
                given = ", ".join(f"{name}={format_value(value)}" for name, value in choice.parameters.items())
                raise InputError(
                    f"{group}={choice.name} does not accept {given} ({type(error).__name__}: {error})."
                ) from None
        return self._built[key]


def _count_planes(diversity: object) -> int:
    """Return the number of planes of a diversity, or the least possible number if it has no length."""
    return len(diversity) if isinstance(diversity, Sized) else _FEWEST_PLANES


def _check_instrument(optics: Optics, planes: int, imaging: Imaging, error: ModelError) -> None:
    """Raise InputError if a stack is too large, or if the imaging or the model errors do not suit the optics."""
    side = optics.finer().size
    if planes * side**2 > MAX_STACK_PIXELS:
        reason = f" The images are undersampled, so they are solved on {side} × {side} pixels."
        raise InputError(
            f"{planes} planes at optics.size={optics.size} are over the limit of {MAX_STACK_PIXELS:,} pixels for one "
            f"stack: use fewer planes, or lower optics.size.{reason if side > optics.size else ''}"
        )
    imaging.check_reach(optics)
    Imaging(blur=error.jitter).check_reach(optics, "model_error.jitter")
    error.true_optics(optics)  # raises if the true NA is invalid


def _evaluate_pupil(condition: ConditionSpec, components: _ComponentCache) -> Instruments | None:
    """Return a condition's instruments without diversity. Raise InputError if the pupil is invalid or nearly opaque.

    Return None if the pupil is a user's function that fails here, because it may still work on the workers.
    """
    pupil = components.get("pupil", condition.pupil)
    optics = components.get("optics", condition.optics)
    if not condition.pupil.is_built_in:
        try:
            pupil(solver_grid(optics, pupil))
        except Exception:
            return None
    try:
        instruments = condition.options.build_instruments(optics, pupil, no_diversity)
    except InputError as error:
        if condition.pupil.is_built_in:
            raise
        raise InputError(f"pupil={condition.pupil.name}: {error}") from None
    if (clear := instruments.stated.aperture.sum()) < _FEWEST_CLEAR_PIXELS:
        raise InputError(
            f"The pupil has only {clear} clear pixels at optics.size={optics.size}: "
            "raise optics.size, or use a pupil that blocks less light."
        )
    return instruments


def _check_map_scales(conditions: list[ConditionSpec], components: _ComponentCache) -> None:
    """Raise InputError if `wavefront.scale` converts a file's unit to radians in some conditions but not in others."""
    conversions = defaultdict(set)
    for each in conditions:
        file = each.wavefront.parameters.get("file")
        if file and isinstance(wavefront := components.get("wavefront", each.wavefront), PhaseMap):
            conversions[str(file)].add(wavefront.scale_converts(components.get("optics", each.optics)))
    for name, outcomes in conversions.items():
        check_consistent_scale(name, outcomes)


def _check_on_grids(conditions: list[ConditionSpec], components: _ComponentCache, warned: set[str]) -> None:
    """Evaluate pupils and maps on the grid, because some of their faults show only there.

    `warned` holds the kinds of warning that have been logged already. Each new warning is logged and added to it.
    """
    all_optics = {components.get("optics", each.optics) for each in conditions}
    tried = sorted(all_optics, key=lambda optics: optics.radius)[:_OPTICS_TRIED]
    _check_map_scales(conditions, components)
    rng = np.random.default_rng(0)
    cases: dict[Hashable, ConditionSpec] = {}  # one condition for each combination of optics, pupil and file
    for each in conditions:
        name = each.wavefront.parameters.get("file")
        if components.get("optics", each.optics) in tried:
            cases[each.aperture_key, name, each.amplitude.get("file")] = each
    for each in itertools.islice(cases.values(), _MAPS_TRIED):
        instruments = _evaluate_pupil(each, components)
        if instruments is None:
            continue
        optics, aperture = instruments.true.optics, instruments.true.aperture  # a map must cover the true pupil
        warnings = {}
        pupil = components.get("pupil", each.pupil)
        if isinstance(pupil, AmplitudeMap) and pupil.lacks_outer_edge:
            warnings["cut"] = CUT_AT_DISC_WARNING
        rotation = each.options.model_error.pupil_rotation
        if rotation and rotate_pupil(pupil, rotation) is pupil:
            warnings["round"] = (
                f"model_error.pupil_rotation has no effect on pupil={each.pupil.name}, which is round. Choose a pupil "
                "such as pupil=obscured."
            )
        elif each.options.pupil_edge == "pixel" and 0 < abs(math.radians(rotation)) * optics.radius < _COARSE_ROTATION:
            warnings["rotation"] = (
                f"model_error.pupil_rotation={rotation:g} moves the pupil's rim by under {_COARSE_ROTATION} pixels. "
                "With whole pixels, its effect is then too small or too large. Add pupil.edge=area."
            )
        if each.amplitude.get("file"):
            check_factor(components.get("amplitude", each.amplitude)(optics, aperture, rng), aperture)
        if name := each.wavefront.parameters.get("file"):
            wavefront = components.get("wavefront", each.wavefront)
            if isinstance(wavefront, PhaseMap):
                warnings_by_kind = map_warnings(str(name), wavefront, optics, aperture)
                warnings |= {f"{name} {kind}": warning for kind, warning in warnings_by_kind.items()}
            else:
                wavefront(optics, aperture, rng)
        for kind in sorted(warnings.keys() - warned):
            log.warning(warnings[kind])
            warned.add(kind)


def _check_method_parts(cells: CellTable, components: _ComponentCache) -> None:
    """Raise InputError if a part of a method does not accept its parameters, or if a likelihood cannot be used.

    A user's preprocessor or start is built for each run, so it is not built here.
    """
    for method in cells.methods:
        for group, choice in method.choices.items():
            if group in KEYED_GROUPS or (group != "algorithm" and choice.is_built_in):
                components.get(group, choice)
    likelihoods = (method.keyed_choices.get("likelihood") for method in cells.methods)
    for choice in {each.identity: each for each in likelihoods if each}.values():
        from drapsweep.solver.likelihood.distributions import distribution_of  # SciPy is slow to import

        try:
            distribution_of(components.get("likelihood", choice))
        except InputError as error:
            raise InputError(f"refinement.likelihood={choice.name}: {error}") from None


def find_unaffordable(cells: CellTable, attachments: Attachments) -> Iterator[tuple[MethodSpec, InputError]]:
    """Yield each method whose iterations or budget cannot cover its parts, with the error that says so.

    Only building a method shows that, since a whole solver gets no polish. One method stands for all that differ only
    in keys which cannot matter.
    """
    candidates = {}
    for each in cells.methods:
        options = each.options
        if each.algorithm.stages or options.budget is not None:
            lengths = options.iterations, options.switch, options.restarts, options.budget, options.polish
            candidates[each.algorithm.name, each.start.identity, lengths] = each
    for spec in candidates.values():
        # Building a method imports the user's code, so skip those that leave enough for any kind of last stage.
        if ITERATION_COST * spec.stage_steps[-1] >= MIN_FIT_BUDGET and not spec.start.parameters:
            continue
        try:
            with open_method(spec, attachments):
                pass
        except InputError as error:
            yield spec, error


def validate(sweep: Sweep, attachments: Attachments) -> None:
    """Raise InputError if the sweep has a fault that no single key shows, such as a stack that is too large."""
    longest = len(ITERATION.labels(sweep)) - 1
    budget = max(filter(None, sweep.values("budget")), default=0)
    if budget > ITERATION_COST * MAX_HISTORY:
        raise InputError(f"budget={budget} is over the limit of {ITERATION_COST * MAX_HISTORY:,}: give a smaller one.")
    if longest > MAX_HISTORY:
        raise InputError(
            f"iterations and polish add up to {longest:,} steps, but the limit is {MAX_HISTORY:,}: lower one of them."
        )
    components = _ComponentCache(attachments)
    _check_method_parts(sweep.cells, components)
    for method, error in find_unaffordable(sweep.cells, attachments):
        raise InputError(f"algorithm={method.algorithm.name}: {error}") if method.algorithm.stages else error
    conditions = sweep.cells.conditions
    seen = set()
    for condition in conditions:
        with explain_conversion(condition.stated, sweep.unit):
            built = {group: components.get(group, choice) for group, choice in condition.choices.items()}
        options = condition.options
        instrument = built["optics"], _count_planes(built["diversity"]), options.imaging, options.model_error
        if instrument not in seen:
            seen.add(instrument)
            _check_instrument(*instrument)
    _check_on_grids(conditions, components, attachments.warned)
    check_wavefronts_and_bases(sweep.cells, attachments)
    check_instrument_fits(sweep.cells, attachments)
