"""Checking a whole sweep before any work starts. Each part is built once, not once for every cell."""

from collections.abc import Iterator, Sized
from typing import Any

import numpy as np

from drapsweep.pipeline.config import keys
from drapsweep.pipeline.config.sweep import Sweep
from drapsweep.pipeline.config.values import shown
from drapsweep.pipeline.worker.components import Attachments, build, parameters_of, section
from drapsweep.solver.algorithms import ap
from drapsweep.solver.errors import InputError, check_choice, check_number
from drapsweep.solver.method import STARTS, Method, Refinement
from drapsweep.solver.optics import Optics
from drapsweep.solver.scheme import Scheme
from drapsweep.solver.simulation.stack import ModelError

MAX_RUNS = 10_000_000
MAX_CELLS = 50_000  # methods, and conditions
MAX_STACK_PIXELS = 1 << 27
MAX_HISTORY = 100_000
_OPTICS_TRIED = 8


def check_size(sweep: Sweep) -> None:
    check_number("trials", sweep.trials, least=1, whole=True)

    def product(axes: list[str]) -> str:
        return " × ".join(f"{len(sweep.axes[key]):,} {key}" for key in axes)

    runs = sweep.size(list(sweep.axes)) * sweep.trials
    if runs > MAX_RUNS:
        factors = " × ".join(filter(None, [product(list(sweep.axes)), f"trials={sweep.trials:,}"]))
        raise InputError(
            f"The sweep has {runs:,} runs ({factors}), and the limit is {MAX_RUNS:,}. Split it into several studies."
        )
    for kind, axes in (("methods", sweep.method_axes), ("conditions", sweep.condition_axes)):
        if sweep.size(axes) > MAX_CELLS:
            raise InputError(
                f"The sweep has {sweep.size(axes):,} {kind} ({product(axes)}), and the limit is {MAX_CELLS:,}. "
                "Take fewer values."
            )


def _variants(sweep: Sweep, group: str, attachments: Attachments) -> Iterator[tuple[dict[str, Any], Any]]:
    """Each distinct choice of a group, and what it builds."""
    seen = set()
    for point in sweep.points([key for key in sweep.axes if keys.group_of(key) == group]):
        choice = sweep.choice_at(group, point)
        if (text := repr(choice)) not in seen:
            seen.add(text)
            try:
                yield choice, build(choice, attachments)
            except InputError:
                raise
            except Exception as error:
                given = ", ".join(f"{key}={shown(value)}" for key, value in parameters_of(choice).items())
                raise InputError(
                    f"{group}={choice['name']} does not accept {given} ({type(error).__name__}: {error})."
                ) from None


def _check_key(key: str, value: Any) -> None:
    if key == "start":
        check_choice(key, value, STARTS)
    elif key in ("start_distance", "seed", "history.stride"):
        check_number(key, value, least=0)
    elif key.startswith("refinement."):
        Refinement(**section({key: value}, "refinement"))
    elif key.startswith("model_error."):
        ModelError(**section({key: value}, "model_error"))
    elif keys.KEYS[key] is not bool:
        Method(Scheme.of(ap), **{key: value})


def _check_maps(optics: Optics, pupils: list[Any], wavefronts: list[tuple[dict[str, Any], Any]]) -> None:
    """Users' files and extreme pupils show their faults only on a grid."""
    for pupil in pupils:
        aperture = pupil(optics) > 0
        if aperture.sum() < 9:
            raise InputError(
                f"The pupil has only {aperture.sum()} clear pixels at optics.size={optics.size}: "
                "raise that, or open the pupil."
            )
        for choice, wavefront in wavefronts:
            if "file" in choice:
                wavefront(optics, aperture, np.random.default_rng(0))


def check_keys(sweep: Sweep) -> None:
    """Those outside the groups."""
    for key in keys.METHOD_KEYS | keys.CONDITION_KEYS | keys.STORED_KEYS:
        for value in sweep.values(key):
            _check_key(key, value)


def validate(sweep: Sweep, attachments: Attachments) -> None:
    check_size(sweep)
    check_keys(sweep)
    if sweep.layout.history_length > MAX_HISTORY + 1:
        raise InputError(
            f"iterations and polish add up to {sweep.layout.history_length - 1:,}, and the limit is {MAX_HISTORY:,}: "
            "take fewer."
        )
    built = {group: list(_variants(sweep, group, attachments)) for group in keys.CONDITION_GROUPS}
    systems = sorted((optics for _, optics in built["optics"]), key=lambda optics: optics.radius)
    for optics in systems:
        for scale in {min(scales := sweep.values("model_error.na_scale")), max(scales)}:
            ModelError(na_scale=scale).optics(optics)
    planes = max(len(each) if isinstance(each, Sized) else 2 for _, each in built["diversity"])
    size = max(optics.size for optics in systems)
    if planes * size**2 > MAX_STACK_PIXELS:
        raise InputError(
            f"{planes} planes at optics.size={size} are over the limit of {MAX_STACK_PIXELS:,} pixels a stack: "
            "take fewer, or smaller."
        )
    pupils = [pupil for choice, pupil in built["pupil"] if choice["_target_"].startswith("drapsweep.")]
    for optics in systems[:_OPTICS_TRIED]:
        _check_maps(optics, pupils[: 200 // len(systems[:_OPTICS_TRIED])], built["wavefront"])
