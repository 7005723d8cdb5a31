"""The command `python -m benchmarks [NAME...]`, which prints the tables of the benchmarks in Markdown.

Without a name, it runs all the benchmarks.
"""

import importlib
import os
import platform
import sys
from pathlib import Path

NAMES = (
    "iteration",
    "kernel",
    "steps",
    "sizes",
    "accuracy",
    "refinement",
    "outliers",
    "segments",
    "auto",
    "edges",
    "benches",
    "study",
    "sharing",
    "simulation",
    "plan",
    "endurance",
    "start",
    "scale",
    "crowd",
    "verdicts",
    "stopping",
    "search",
    "limits",
    "defaults",
    "coded",
)


def main(names: list[str]) -> None:
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark named {unknown.pop()}. Choose from: {', '.join(NAMES)}.")
    # The thread counts must be set before NumPy is imported.
    os.environ.update(dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    from llvmlite.binding import get_host_cpu_name

    from drapsweep.pipeline.report.tables.formats import to_markdown
    from drapsweep.pipeline.versions import library_versions

    print(f"{platform.machine()} {get_host_cpu_name()}, {os.cpu_count()} cores; {library_versions()}\n")
    for name in names or NAMES:
        for table in importlib.import_module(f"{Path(__file__).parent.name}.{name}").make_tables():
            print(to_markdown(table), flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
