"""The keys outside the config groups, with their types and roles. Their defaults are in conf/config.yaml."""

from pathlib import Path
from typing import Any

import drapsweep.conf

CONF = Path(drapsweep.conf.__file__).parent

METHOD_GROUPS = ("algorithm",)
CONDITION_GROUPS = ("optics", "pupil", "diversity", "wavefront", "noise")
GROUPS = (*METHOD_GROUPS, *CONDITION_GROUPS)

# How a stack is solved. Every method sees the same stacks.
METHOD_KEYS: dict[str, Any] = {
    "iterations": int,
    "polish": int,
    "constraint": str,
    "start": str,
    "start_distance": float,
    "tolerance": float,
    "epsilon": float,
    "divergence": str,
    "refine": bool,
    "refinement.terms": int,
    "refinement.amplitude_terms": int,
    "refinement.likelihood": str,
    "backend": str,
}
# What the stacks are.
CONDITION_KEYS: dict[str, Any] = {
    **{f"model_error.{name}": float for name in ("defocus_scale", "defocus_offset", "na_scale", "shift_x", "shift_y")},
    "seed": int,
}
# What is stored of each run. These belong to the experiment, but cannot be swept.
STORED_KEYS: dict[str, Any] = {"history.stride": int, "spectral_gap": bool, "bound": bool}
# These leave the results as they are.
OTHER_KEYS: dict[str, Any] = {
    "trials": int,
    "output": str | None,
    "label": str | None,
    "tune.metric": str,
    "tune.first_round": int,
    "tune.holdout": int,
    "tune.alpha": float,
    "tune.diversity": bool,
}
KEYS = METHOD_KEYS | CONDITION_KEYS | STORED_KEYS | OTHER_KEYS

# A key that has no effect while another has this value: such runs are solved once.
INERT_WHILE: dict[str, tuple[str, tuple[Any, ...]]] = {
    "start_distance": ("start", ("flat", "random")),
    "divergence": ("epsilon", (0,)),
    **{key: ("refine", (False,)) for key in METHOD_KEYS if key.startswith("refinement.")},
}

ALIASES = {
    **dict.fromkeys(("λ", "β", "lambda", "beta", "algorithm.relaxation"), "relaxation"),
    **{f"{group}.name": group for group in (*GROUPS, "cluster")},
    "center": "centre",
}
LENGTHS = ("optics.wavelength", "optics.pixel_size", "diversity.z", "z", "z_step")


def canonical(key: str) -> str:
    """A key as the schema spells it. A choice's own parameters keep their case."""
    group, dot, rest = key.strip().partition(".")
    key = group.lower() + dot + (rest if group.lower() == "algorithm" else rest.lower())
    return ALIASES.get(key, key)


def parameter_key(group: str, parameter: str) -> str:
    return "relaxation" if (group, parameter) == ("algorithm", "relaxation") else f"{group}.{parameter}"


def group_of(key: str) -> str:
    return "algorithm" if key == "relaxation" else key.partition(".")[0]


def is_method(key: str) -> bool:
    return key in METHOD_KEYS or group_of(key) in METHOD_GROUPS


def rank(key: str) -> tuple[int, int, str]:
    """The order of the dimensions, which does not depend on how a command was typed."""
    order = [*METHOD_GROUPS, *METHOD_KEYS, *CONDITION_GROUPS, *CONDITION_KEYS]
    return (
        order.index(key if key in order else group_of(key)),
        0 if key in order else 1 if key == "relaxation" else 2,
        key,
    )


def dimension(key: str) -> str:
    return key.replace(".", "_")
