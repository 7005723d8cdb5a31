"""The commands of the command line, and `dispatch`, which chooses among them.

Each command passes its arguments to a public function of `drapsweep.pipeline`, prints the result, and returns the exit
status.
"""

import logging
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep import pipeline
from drapsweep.pipeline.cli import DONE, FAILED, completion, usage
from drapsweep.pipeline.commands import COMMANDS, CommandSubject
from drapsweep.pipeline.config.parse.arguments import has_cfg_flag
from drapsweep.pipeline.messages import format_count
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.versions import version
from drapsweep.solver.errors import InputError, check_choice

if TYPE_CHECKING:
    import xarray as xr

    from drapsweep.pipeline.api.find import LimitResult
    from drapsweep.pipeline.api.tune import TuningResult

log = logging.getLogger(__name__)

_HELP_FLAGS = ("-h", "--help")


def _print_closing_lines(output: Path, failed: int) -> int:
    """Print where the results are and what to run next, and return the exit status. `failed` counts the failed runs."""
    folder = shell_path(output)
    print(f"Results: {output / 'results.zarr'}", flush=True)
    log.info(f"For figures and paired comparisons: drapsweep report {folder}")
    if not failed:
        return DONE
    log.warning(f"{format_count(failed, 'run')} failed. For the reasons: drapsweep status {folder}")
    return FAILED


def print_results(results: "xr.Dataset") -> int:
    # This is imported late, so that the workers start sooner.
    from drapsweep.pipeline.report.run_summary import format_run_summary

    print(format_run_summary(results))
    return _print_closing_lines(Path(results.encoding["output"]), results.attrs["invocations"][-1].get("failed", 0))


def print_tuned(tuned: "TuningResult") -> int:
    print(tuned)
    if tuned.is_detached:
        return DONE
    return _print_closing_lines(tuned.best_file.parent, tuned.failed)


def print_limits(found: "LimitResult") -> int:
    print(found)
    return DONE if found.is_detached else _print_closing_lines(found.limit_file.parent, found.failed)


def run(arguments: list[str]) -> int:
    results = pipeline.run_study(arguments, load=False)
    if "detached" not in results.encoding:  # a study that was only submitted has a message there, and no results yet
        return print_results(results)
    print(results.encoding["detached"])
    return DONE


def tune(arguments: list[str]) -> int:
    return print_tuned(pipeline.tune_study(arguments))


def find(arguments: list[str]) -> int:
    return print_limits(pipeline.find_limit(arguments))


def plan(arguments: list[str]) -> int:
    print(pipeline.plan_study(arguments))
    return DONE


def show_config(arguments: list[str], command: str) -> int:
    from drapsweep.pipeline.cli.show_config import format_config  # imported late, because it loads Hydra

    print(format_config(arguments, command), end="")
    return DONE


def status(arguments: list[str]) -> int:
    print(pipeline.study_status(arguments))
    return DONE


def stop(arguments: list[str]) -> int:
    print(pipeline.stop_study(arguments))
    return DONE


def merge(arguments: list[str]) -> int:
    return print_results(pipeline.merge_studies(arguments, load=False))


def report(arguments: list[str]) -> int:
    print(pipeline.write_report(arguments))
    return DONE


def inspect(arguments: list[str]) -> int:
    inspection = pipeline.inspect_run(arguments)
    print(inspection)
    return DONE if inspection.matches else FAILED


def archive(arguments: list[str]) -> int:
    written = pipeline.archive_study(arguments)
    print(written)
    return FAILED if written.missing else DONE


def simulate(arguments: list[str]) -> int:
    print(f"Stacks: {pipeline.write_stacks(arguments)}")
    return DONE


def retrieve(arguments: list[str]) -> int:
    print(pipeline.retrieve_file(arguments))
    return DONE


def complete(arguments: list[str]) -> int:
    print(completion.completion_output(arguments))
    return DONE


_FUNCTIONS: dict[str, Callable[[list[str]], int]] = {
    "run": run,
    "plan": plan,
    "status": status,
    "stop": stop,
    "merge": merge,
    "report": report,
    "inspect": inspect,
    "archive": archive,
    "tune": tune,
    "find": find,
    "simulate": simulate,
    "retrieve": retrieve,
    "completion": complete,
}


def dispatch(arguments: list[str]) -> int:
    """Run the command that the first argument names, and return its exit status.

    The other arguments are parsed later, in `config/parse/arguments.py`.
    """
    name, *rest = arguments or ["--help"]
    if name in _HELP_FLAGS:
        print(usage.format_overview())
        return DONE
    if name == "--version":
        print(f"drapsweep {version()}")
        return DONE
    if "=" in name or name.startswith("-") or name.endswith((".yaml", ".yml")):
        raise InputError(f"{name} is not a command. To run a study, write: drapsweep run {shlex.join(arguments)}")
    check_choice("command", name, COMMANDS)
    if set(_HELP_FLAGS) & set(rest):
        print(usage.format_help(name))
        return DONE
    if COMMANDS[name].subject is CommandSubject.STUDY and has_cfg_flag(rest):
        return show_config(rest, name)
    return _FUNCTIONS[name](rest)
