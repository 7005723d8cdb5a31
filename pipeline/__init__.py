"""Monte Carlo studies, from a config to a dataset and from a dataset to tables.

Only the names in `__all__` are public. Each is imported when it is first used, because workers and `drapsweep --help`
import this package and need none of them.

Start reading at `study`, which models a study. Then `config` builds a study from arguments, `execution` has its runs
solved by `worker` and saved in `store`, and `analysis` and `report` summarise the results. `api` holds the public
functions, and `cli` the commands that call them. docs/architecture.md describes all the packages.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from drapsweep.pipeline.api.archive import archive_study
    from drapsweep.pipeline.api.find import find_limit
    from drapsweep.pipeline.api.inspect import inspect_run
    from drapsweep.pipeline.api.merge import merge_studies
    from drapsweep.pipeline.api.plan import plan_study
    from drapsweep.pipeline.api.report import write_report
    from drapsweep.pipeline.api.retrieve import retrieve_file
    from drapsweep.pipeline.api.run import run_study
    from drapsweep.pipeline.api.simulate import simulate, write_stacks
    from drapsweep.pipeline.api.status import study_status
    from drapsweep.pipeline.api.stop import stop_study
    from drapsweep.pipeline.api.tables import (
        best_relaxations,
        best_values,
        compare,
        each_at_its_best,
        error_budget,
        open_study,
        success_crossings,
        summarize,
        variance_shares,
        zernike_performance,
    )
    from drapsweep.pipeline.api.tune import tune_study
    from drapsweep.pipeline.errors import StudyError
    from drapsweep.solver.errors import InputError

__all__ = [
    "InputError",
    "StudyError",
    "archive_study",
    "best_relaxations",
    "best_values",
    "compare",
    "each_at_its_best",
    "error_budget",
    "find_limit",
    "inspect_run",
    "merge_studies",
    "open_study",
    "plan_study",
    "retrieve_file",
    "run_study",
    "simulate",
    "stop_study",
    "study_status",
    "success_crossings",
    "summarize",
    "tune_study",
    "variance_shares",
    "write_report",
    "write_stacks",
    "zernike_performance",
]

_TABLES = (
    "best_relaxations",
    "best_values",
    "compare",
    "each_at_its_best",
    "error_budget",
    "open_study",
    "success_crossings",
    "summarize",
    "variance_shares",
    "zernike_performance",
)
_MODULES = {
    "InputError": "solver.errors",
    "StudyError": "pipeline.errors",
    "archive_study": "pipeline.api.archive",
    "find_limit": "pipeline.api.find",
    "inspect_run": "pipeline.api.inspect",
    "merge_studies": "pipeline.api.merge",
    "plan_study": "pipeline.api.plan",
    "retrieve_file": "pipeline.api.retrieve",
    "run_study": "pipeline.api.run",
    "simulate": "pipeline.api.simulate",
    "stop_study": "pipeline.api.stop",
    "study_status": "pipeline.api.status",
    "tune_study": "pipeline.api.tune",
    "write_report": "pipeline.api.report",
    "write_stacks": "pipeline.api.simulate",
    **dict.fromkeys(_TABLES, "pipeline.api.tables"),
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"drapsweep.{_MODULES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
