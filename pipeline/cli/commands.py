"""Each command: it calls a public function with its words, prints the result, and returns the exit status."""

import logging
import shlex
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from drapsweep import pipeline
from drapsweep.pipeline.cli import DONE, FAILED, completion, usage
from drapsweep.pipeline.commands import COMMANDS, Subject
from drapsweep.pipeline.config.parse.arguments import only_shows
from drapsweep.pipeline.messages import counted
from drapsweep.pipeline.paths import shell_path
from drapsweep.pipeline.versions import version
from drapsweep.solver.errors import InputError, check_choice

if TYPE_CHECKING:
    import xarray as xr

    from drapsweep.pipeline.api.tune import Tuned

log = logging.getLogger(__name__)

_HELP = ("-h", "--help")


def _closing(output: Path, failed: int) -> int:
    folder = shell_path(output)
    print(f"Results: {output / 'results.zarr'}", flush=True)
    log.info(f"For figures and paired comparisons: drapsweep report {folder}")
    if not failed:
        return DONE
    log.warning(f"{counted(failed, 'run')} failed. For the reasons: drapsweep status {folder}")
    return FAILED


def print_results(results: "xr.Dataset") -> int:
    from drapsweep.pipeline.report.glance import at_a_glance  # only now, so that the workers start sooner

    print(at_a_glance(results))
    return _closing(Path(results.encoding["output"]), results.attrs["invocations"][-1].get("failed", 0))


def print_tuned(tuned: "Tuned") -> int:
    print(tuned)
    if tuned.is_detached:
        return DONE
    return _closing(tuned.best_file.parent, tuned.failed)


def run(words: list[str]) -> int:
    results = pipeline.run_study(words, load=False)
    if "detached" not in results.encoding:
        return print_results(results)
    print(results.encoding["detached"])
    return DONE


def tune(words: list[str]) -> int:
    return print_tuned(pipeline.tune_study(words))


def plan(words: list[str]) -> int:
    print(pipeline.plan_study(words))
    return DONE


def show_config(words: list[str], command: str) -> int:
    from drapsweep.pipeline.cli.show_config import shown_config  # which loads Hydra

    print(shown_config(words, command), end="")
    return DONE


def status(words: list[str]) -> int:
    print(pipeline.study_status(words))
    return DONE


def stop(words: list[str]) -> int:
    print(pipeline.stop_study(words))
    return DONE


def merge(words: list[str]) -> int:
    return print_results(pipeline.merge_studies(words, load=False))


def report(words: list[str]) -> int:
    print(pipeline.write_report(words))
    return DONE


def inspect(words: list[str]) -> int:
    inspection = pipeline.inspect_run(words)
    print(inspection)
    return DONE if inspection.matches else FAILED


def retrieve(words: list[str]) -> int:
    print(pipeline.retrieve_file(words))
    return DONE


def complete(words: list[str]) -> int:
    print(completion.answer(words))
    return DONE


_FUNCTIONS: dict[str, Callable[[list[str]], int]] = {
    "run": run,
    "plan": plan,
    "status": status,
    "stop": stop,
    "merge": merge,
    "report": report,
    "inspect": inspect,
    "tune": tune,
    "retrieve": retrieve,
    "completion": complete,
}


def dispatch(words: list[str]) -> int:
    """Run the command that the first argument names. `config/parse/arguments.py` reads the others."""
    name, *rest = words or ["--help"]
    if name in _HELP:
        print(usage.overview())
        return DONE
    if name == "--version":
        print(f"drapsweep {version()}")
        return DONE
    if "=" in name or name.startswith("-") or name.endswith((".yaml", ".yml")):
        raise InputError(f"{name} is not a command. To run a study, write: drapsweep run {shlex.join(words)}")
    check_choice("command", name, COMMANDS)
    if set(_HELP) & set(rest):
        print(usage.help_of(name))
        return DONE
    if COMMANDS[name].subject is Subject.STUDY and only_shows(rest):
        return show_config(rest, name)
    return _FUNCTIONS[name](rest)
