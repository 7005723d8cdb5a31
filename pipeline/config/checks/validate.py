"""Checking a whole sweep before any work starts. Each part is built once, and those of skipped cells not at all."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Sized
from typing import Any

import numpy as np

from drapsweep.pipeline.config.checks.maps import check_one_meaning, map_warnings
from drapsweep.pipeline.config.parse.notes import log
from drapsweep.pipeline.study.cells import CellTable
from drapsweep.pipeline.study.settings import Choice, ConditionSpec
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import format_value
from drapsweep.pipeline.study.variables import ITERATION
from drapsweep.pipeline.worker.components import Attachments, build, method_of
from drapsweep.solver.arrays import Mask, RealArray
from drapsweep.solver.errors import InputError
from drapsweep.solver.model.imaging import Imaging
from drapsweep.solver.model.optics import Optics
from drapsweep.solver.model.pupils import CUT_AT_THE_DISC, AmplitudeMap, checked_amplitude
from drapsweep.solver.options import ITERATION_COST
from drapsweep.solver.simulation.stack import ModelError
from drapsweep.solver.simulation.wavefronts import PhaseMap

MAX_STACK_PIXELS = 1 << 27
MAX_HISTORY = 100_000
_FEWEST_PLANES = 2
_FEWEST_CLEAR_PIXELS = 9
_OPTICS_TRIED = 8  # with their pupils and maps on a grid; those of the smallest radius, which fail first
_MAPS_TRIED = 200


class _Parts:
    """What each choice builds."""

    def __init__(self, attachments: Attachments) -> None:
        self._attachments = attachments
        self._built: dict[Hashable, Any] = {}

    def of(self, group: str, choice: Choice) -> Any:
        key = (group, choice.identity)
        if key not in self._built:
            try:
                self._built[key] = build(choice, self._attachments)
            except InputError:
                raise
            except Exception as error:
                given = ", ".join(f"{name}={format_value(value)}" for name, value in choice.parameters.items())
                raise InputError(
                    f"{group}={choice.name} does not accept {given} ({type(error).__name__}: {error})."
                ) from None
        return self._built[key]


def _planes(diversity: object) -> int:
    return len(diversity) if isinstance(diversity, Sized) else _FEWEST_PLANES


def _check_instrument(optics: Optics, planes: int, imaging: Imaging, na_scale: float) -> None:
    if planes * optics.finer().size ** 2 > MAX_STACK_PIXELS:
        raise InputError(
            f"{planes} planes at optics.size={optics.size} are over the limit of {MAX_STACK_PIXELS:,} pixels a stack: "
            "take fewer, or smaller."
        )
    imaging.check_reach(optics)
    ModelError(na_scale=na_scale).optics(optics)


def _aperture(pupil: Choice, optics: Optics, parts: _Parts) -> Mask | None:
    """Return the pupil's clear pixels, or None if a user's function fails here, as it may not on the workers."""
    function = parts.of("pupil", pupil)
    try:
        amplitude = function(optics)
    except Exception:
        if pupil.is_ours:
            raise
        return None
    try:
        aperture = checked_amplitude(amplitude, optics) > 0
    except InputError as error:
        raise InputError(f"pupil={pupil.name}: {error}") from None
    if aperture.sum() < _FEWEST_CLEAR_PIXELS:
        raise InputError(
            f"The pupil has only {aperture.sum()} clear pixels at optics.size={optics.size}: "
            "raise that, or open the pupil."
        )
    return aperture


def _no_diversity(optics: Optics) -> RealArray:
    return np.zeros((1, optics.size, optics.size))


def _check_on_grids(conditions: list[ConditionSpec], parts: _Parts, warned: set[str]) -> None:
    """Users' files and extreme pupils show their faults only on a grid."""
    systems = {parts.of("optics", each.optics) for each in conditions}
    tried = sorted(systems, key=lambda optics: optics.radius)[:_OPTICS_TRIED]
    cases: dict[Hashable, ConditionSpec] = {}
    conversions = defaultdict(set)
    for each in conditions:
        optics = parts.of("optics", each.optics)
        name = each.wavefront.parameters.get("file")
        if optics in tried:
            na_scale = each.options.model_error.na_scale if name else 1
            cases[each.optics.identity, each.pupil.identity, name, na_scale] = each
        if name and isinstance(wavefront := parts.of("wavefront", each.wavefront), PhaseMap):
            conversions[str(name)].add(wavefront.scale_converts(optics))
    for file, meanings in conversions.items():
        check_one_meaning(file, meanings)
    for each in itertools.islice(cases.values(), _MAPS_TRIED):
        optics = parts.of("optics", each.optics).finer()
        aperture = _aperture(each.pupil, optics, parts)
        if aperture is None:
            continue
        warnings = {}
        pupil = parts.of("pupil", each.pupil)
        if isinstance(pupil, AmplitudeMap) and pupil.lacks_outer_edge:
            warnings["cut"] = CUT_AT_THE_DISC
        if name := each.wavefront.parameters.get("file"):
            wavefront = parts.of("wavefront", each.wavefront)
            if each.options.model_error.na_scale != 1:  # the map must cover the true pupil
                _, true = each.options.instruments(parts.of("optics", each.optics), pupil, _no_diversity)
                optics, aperture = true.optics, true.aperture
            if isinstance(wavefront, PhaseMap):
                found = map_warnings(str(name), wavefront, optics, aperture)
                warnings |= {f"{name} {kind}": warning for kind, warning in found.items()}
            else:
                wavefront(optics, aperture, np.random.default_rng(0))
        for kind in sorted(warnings.keys() - warned):
            log.warning(warnings[kind])
            warned.add(kind)


def _check_budgets(cells: CellTable, attachments: Attachments) -> None:
    """One that is too small for the polish is no fault for a whole solver, so the algorithm must be looked at."""
    doubtful = {each.algorithm.name: each for each in cells.methods if not each.options.pays_for_the_polish}
    for spec in doubtful.values():
        with method_of(spec, attachments):
            pass  # making the method checks it


def validate(sweep: Sweep, attachments: Attachments) -> None:
    """What no single key shows. It raises InputError."""
    longest = len(ITERATION.labels(sweep)) - 1
    budget = max(filter(None, sweep.values("budget")), default=0)
    if budget > ITERATION_COST * MAX_HISTORY:
        raise InputError(f"budget={budget} is over the limit of {ITERATION_COST * MAX_HISTORY:,}: give a smaller one.")
    if longest > MAX_HISTORY:
        raise InputError(f"iterations and polish add up to {longest:,}, and the limit is {MAX_HISTORY:,}: take fewer.")
    _check_budgets(sweep.cells, attachments)
    conditions = sweep.cells.conditions
    parts = _Parts(attachments)
    seen = set()
    for condition in conditions:
        built = {group: parts.of(group, choice) for group, choice in condition.choices.items()}
        options = condition.options
        instrument = built["optics"], _planes(built["diversity"]), options.imaging, options.model_error.na_scale
        if instrument not in seen:
            seen.add(instrument)
            _check_instrument(*instrument)
    _check_on_grids(conditions, parts, attachments.warned)
