"""The digest of a sweep: a short hash that names the study's default folder.

A command must find the folder that it made under any earlier release. So nothing here may change the digest of a sweep
that an earlier release could describe.
"""

import dataclasses
import hashlib
import inspect
import json
import pkgutil
from typing import Any

from drapsweep.pipeline.study import keys
from drapsweep.pipeline.study.choice import Choice
from drapsweep.pipeline.study.sweep import Sweep
from drapsweep.pipeline.study.values import Value, format_value

DIGEST_DIGITS = 8

# The keys of the first release, which a digest covers at any value. A key that was added later is left out of a digest
# while it has its default, so that an old command finds its old folder. This list must never change.
_FIRST_RELEASE_KEYS = frozenset(
    """
    relaxation iterations polish constraint start start_distance tolerance epsilon divergence backend
    refine refinement.terms refinement.amplitude_terms refinement.likelihood
    seed history.stride spectral_gap bound
    model_error.defocus_scale model_error.defocus_offset model_error.na_scale model_error.shift_x model_error.shift_y
    optics.na optics.wavelength optics.pixel_size optics.size optics.index
    pupil.obscuration pupil.spiders pupil.spider_width pupil.waist pupil.file
    diversity.defocus diversity.z diversity.term diversity.amounts diversity.planes diversity.seed
    wavefront.rms wavefront.first wavefront.last wavefront.coefficients wavefront.ordering
    wavefront.d_over_r0 wavefront.tilt wavefront.file wavefront.scale
    noise.snr_db noise.photons noise.budget noise.background noise.read_noise noise.gain noise.saturation
    """.split()  # noqa: SIM905
)
# The groups that earlier releases lacked, with their defaults. `start` was then a key.
ADDED_GROUPS = {"preprocess": "none", "start": "flat", "amplitude": "uniform"}
_FORMER_TARGETS = {
    ("preprocess", "none"): "drapsweep.solver.method.preprocessors.none",
    ("amplitude", "uniform"): "drapsweep.solver.simulation.amplitudes.Uniform",
    **{("start", name): f"drapsweep.solver.method.starts.{name}" for name in ("flat", "random", "near")},
}


def former_choice(group: str, name: str) -> Choice:
    """Return the choice of one of the `ADDED_GROUPS` that does what an earlier release did under that name."""
    return Choice(name, _FORMER_TARGETS[group, name], {})


def is_former_choice(group: str, choice: Choice) -> bool:
    return _FORMER_TARGETS.get((group, choice.name)) == choice.target


def added_parameter_defaults(group: str, choice: Choice) -> dict[str, Value]:
    """Return the defaults of the parameters that a built-in choice has gained since the first release.

    Each default is the value that the first release implied. A user's choice has no such parameters.
    """
    if not choice.is_built_in or choice.stages:
        return {}
    parameters = inspect.signature(pkgutil.resolve_name(choice.target)).parameters
    return {
        name: each.default
        for name, each in parameters.items()
        if each.default is not each.empty and keys.parameter_key(group, name) not in _FIRST_RELEASE_KEYS
    }


def _is_digested(key: str, value: Value) -> bool:
    if key in keys.GROUPS:
        return key in _FIRST_RELEASE_KEYS or value != ADDED_GROUPS.get(key)
    return key in _FIRST_RELEASE_KEYS or value != keys.KEYS[key].default


def _digested_choices(sweep: Sweep) -> dict[str, dict[str, Choice]]:
    """Return the choices whose function and parameters a digest covers, by group.

    A choice such as `start=random` was a key's value in earlier releases, so a digest covers only its name.
    """
    digested = {
        group: {name: each for name, each in named.items() if not is_former_choice(group, each)}
        for group, named in sweep.choices.items()
    }
    return {group: named for group, named in digested.items() if named}


def _choice_content(group: str, choice: Choice) -> dict[str, Value]:
    """Return a choice's function and parameters. One added after the first release is left out at its default."""
    implied = added_parameter_defaults(group, choice)
    kept = {name: value for name, value in choice.parameters.items() if (name, value) not in implied.items()}
    stages = [[_choice_content(group, stage.choice), stage.options] for stage in choice.stages]
    return {"_target_": stages or choice.function} | kept


def _sorted_texts(lists: dict[str, list[Value]]) -> dict[str, list[str]]:
    """Return each list of values as sorted text, so that the order of the values does not affect the digest."""
    return {name: sorted(map(format_value, values)) for name, values in lists.items()}


def _without_points(sweep: Sweep) -> Sweep:
    """Return the sweep with the points of each interval replaced by the interval's two ends."""
    if not sweep.intervals:
        return sweep
    axes = {key: sweep.values(key) for key in sweep.axes}
    axes |= {key: [span.low, span.high] for key, span in sweep.intervals.items()}
    return dataclasses.replace(sweep.without_interval_filters(), axes=axes, zipped=tuple(sweep.intervals))


def digest(sweep: Sweep) -> str:
    """Return a short hash that identifies a sweep's experiment.

    The hash does not depend on the number of trials, the points drawn from an interval, the order of an axis's values,
    or the content of the user's files.
    """
    sweep = _without_points(sweep)
    with_relaxation = [choice.name for choice in sweep.choices_accepting(keys.RELAXATION)]
    # The first release hashed only these four parts.
    parts: list[Any] = [
        {key: value for key, value in sweep.fixed.items() if _is_digested(key, value)},
        _sorted_texts(sweep.axes),
        {
            group: {name: _choice_content(group, choice) for name, choice in named.items()}
            for group, named in _digested_choices(sweep).items()
        },
        {
            name: sorted(sweep.values_for(name, keys.RELAXATION), key=lambda value: value or 0)
            for name in with_relaxation
        },
    ]
    # Each of these is hashed only if it is not empty, so that the digests of older sweeps stay the same.
    later_parts = {
        "own_values": {key: _sorted_texts(lists) for key, lists in sweep.own_values.items() if key != keys.RELAXATION},
        "points": sorted(format_value(list(point.items())) for point in sweep.points(sweep.zipped) if point),
        "excluded": sorted(json.dumps(_sorted_texts(each.values), sort_keys=True) for each in sweep.excluded),
        "metrics": sorted(sweep.metrics),
        "intervals": {key: str(span) for key, span in sweep.intervals.items()},
        "is_sampled": bool(sweep.sample),
        "first_trial": sweep.first_trial,  # so that the parts of a split study get a folder each
        "units": sweep.units,
        "templates": sorted(format_value(list(each.items())) for each in sweep.templates),
    }
    parts += [{name: part} for name, part in later_parts.items() if part]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:DIGEST_DIGITS]
