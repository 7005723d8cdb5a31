"""The names that modules had in a release. Stores and users' files name `_target_`s by them, so they must resolve."""

import sys

from drapsweep.solver.model import diversity, optics, pupils
from drapsweep.solver.projection import algorithms

_PACKAGE = "drapsweep.solver"
_MOVED = {"algorithms": algorithms, "diversity": diversity, "optics": optics, "pupils": pupils}


def keep_old_names() -> None:
    for name, module in _MOVED.items():
        sys.modules[f"{_PACKAGE}.{name}"] = module
        setattr(sys.modules[_PACKAGE], name, module)


def current_target(target: str) -> str:
    """A dotted name as it is today, so that two spellings of one function compare equal."""
    for name, module in _MOVED.items():
        old = f"{_PACKAGE}.{name}."
        if target.startswith(old):
            return f"{module.__name__}.{target.removeprefix(old)}"
    return target
