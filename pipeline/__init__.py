"""Studies: from a config to a dataset, and from a dataset to tables. Only the names listed here are public.

They are imported on first use, since workers and `drapsweep --help` pass through here and need none of them.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drapsweep.pipeline.api import (
        InputError,
        StudyError,
        best_relaxations,
        compare,
        each_at_its_best,
        open_study,
        run_study,
        summarize,
    )

__all__ = [
    "InputError",
    "StudyError",
    "best_relaxations",
    "compare",
    "each_at_its_best",
    "open_study",
    "run_study",
    "summarize",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module("drapsweep.pipeline.api"), name)


def __dir__() -> list[str]:
    return __all__
