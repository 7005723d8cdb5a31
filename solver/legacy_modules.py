"""Aliases for the modules that have moved since an earlier release.

Stores and users' config files may use an old module path in a `_target_`, so the old paths must still be importable.
"""

import sys

from drapsweep.solver.model import diversity, optics, pupils
from drapsweep.solver.projection import algorithms

_PACKAGE = "drapsweep.solver"
_MOVED = {"algorithms": algorithms, "diversity": diversity, "optics": optics, "pupils": pupils}


def register_legacy_modules() -> None:
    """Make each moved module importable under its old path, such as `drapsweep.solver.optics`."""
    for name, module in _MOVED.items():
        sys.modules[f"{_PACKAGE}.{name}"] = module
        setattr(sys.modules[_PACKAGE], name, module)


def normalise_target(target: str) -> str:
    """Replace an old module path in a dotted name with the current one, so that both spellings compare equal."""
    for name, module in _MOVED.items():
        old = f"{_PACKAGE}.{name}."
        if target.startswith(old):
            return f"{module.__name__}.{target.removeprefix(old)}"
    return target
