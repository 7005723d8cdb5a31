"""The writing and submitting of job scripts, for worker jobs and for detached drivers.

A directive is a line of a script's header, such as `--mem=1G` after `#SBATCH`. Its kind is what it sets, such as the
memory. dask-jobqueue writes drapsweep's default directives, and its configuration holds the site's own settings.

Where two sources set the same thing, the later in this list wins: drapsweep's defaults, the site's dask-jobqueue
configuration, sbatch's environment variables, the `cluster` keys that the user gave, and `cluster.directives`. A
detached driver then gets one core, its own memory, and its own walltime if the user gave one.

This is the only module that may use an undocumented interface of dask-jobqueue. It uses the job classes, with their
`job_header` and `shebang`, because the documented cluster classes start a scheduler before they give a script.
"""

import importlib
import math
import shlex
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import dask

from drapsweep.pipeline.cluster import directives
from drapsweep.pipeline.cluster.batch_systems import SYSTEMS, JobRefusedError, is_torque, sbatch_variables
from drapsweep.pipeline.cluster.directives import ACCOUNT, CORES, DEPENDENCY, MEMORY, QUEUE, TIME
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.solver.errors import InputError

_SGE_ENVIRONMENT = "smp"  # the usual name of a site's parallel environment within one node
# No environment variable may set these kinds of option, because drapsweep starts, names and follows each job itself.
_NOT_FROM_VARIABLES = (directives.NAME, directives.OUTPUT, directives.REQUEUE, CORES, "array", "wait")


@dataclass(frozen=True)
class JobRequest:
    """A request for one job of workers, or for a detached driver."""

    queue: Queue
    is_driver: bool = False
    after: str | None = None  # the id of a job that must end before this one starts

    @property
    def cores(self) -> int:
        return 1 if self.is_driver else self.queue.cores

    @property
    def memory(self) -> str:
        return self.queue.driver_memory if self.is_driver else self.queue.job_memory

    @property
    def seconds(self) -> int:
        """The walltime that the `cluster` keys ask for."""
        return self.queue.driver_seconds if self.is_driver else self.queue.seconds


class JobScript(NamedTuple):
    """A job script, and the SBATCH_* environment variables to submit it with."""

    text: str
    variables: dict[str, str]


class _ScriptHeader(NamedTuple):
    shebang: str
    prefix: str  # the start of each directive's line, such as #SBATCH
    directives: list[str]
    variables: dict[str, str]


def _job_class(queue: Queue) -> Any:
    """Return dask-jobqueue's job class for the batch system. Raise InputError if dask-jobqueue is not installed."""
    try:
        return getattr(importlib.import_module(f"dask_jobqueue.{queue.scheduler}"), f"{queue.scheduler.upper()}Job")
    except ImportError:
        raise InputError(
            f"cluster={queue.scheduler} needs dask-jobqueue, which is not installed: pip install dask-jobqueue."
        ) from None


def site_setting(queue: Queue, name: str) -> Any:
    """Return a setting of this batch system from the site's dask-jobqueue configuration, or None if it is not set."""
    _job_class(queue)  # loads dask-jobqueue's own configuration
    return dask.config.get(f"jobqueue.{queue.scheduler}.{name}", None)


def _format_walltime(queue: Queue, seconds: int) -> str:
    """Format a walltime as HH:MM:SS, or as HH:MM for a batch system that counts whole minutes."""
    if SYSTEMS[queue.scheduler].counts_minutes:
        hours, minutes = divmod(math.ceil(seconds / 60), 60)
        return f"{hours:02}:{minutes:02}"
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _resource_spec(request: JobRequest) -> dict[str, str]:
    """Return dask-jobqueue's `resource_spec`, the text after `-l`, for Torque and Grid Engine. Others need none."""
    queue = request.queue
    size = dask.utils.parse_bytes(request.memory)
    if queue.scheduler == "pbs" and is_torque():
        return {"resource_spec": f"nodes=1:ppn={request.cores},mem={math.ceil(size / 2**20)}mb"}
    if SYSTEMS[queue.scheduler].counts_slots:
        return {"resource_spec": f"mem_free={math.ceil(size / request.cores / 2**20)}M"}
    return {}


def _base_header(request: JobRequest) -> _ScriptHeader:
    """Return the header that the `cluster` keys and their defaults give, before anything replaces a directive."""
    queue = request.queue
    system = SYSTEMS[queue.scheduler]
    name = ("drapsweep-driver" if request.is_driver else "drapsweep")[: system.max_name_length]
    extra = list(system.directives)
    if system.counts_slots and request.cores > 1:
        extra.append(f"-pe {_SGE_ENVIRONMENT} {request.cores}")
    if request.after:
        extra.append(system.dependency_directive.format(request.after))
    # These settings of the site are turned off, because dask-jobqueue would prefer them to the arguments below.
    unset = ["resource-spec"]
    if request.is_driver or queue.memory:
        unset += ["job-mem", "mem"]
    if request.is_driver:
        unset += ["job-cpu", "ncpus"]
    job_class = _job_class(queue)
    with dask.config.set({f"jobqueue.{queue.scheduler}.{setting}": None for setting in unset}):
        job = job_class(
            "",
            name=name,
            job_name=name,
            queue=queue.queue,
            cores=request.cores,
            memory=request.memory,
            walltime=_format_walltime(queue, request.seconds),
            job_extra_directives=extra,
            **{system.account_option: queue.account},
            **_resource_spec(request),
        )
    prefixes, lines = zip(*(line.split(" ", 1) for line in job.job_header.splitlines()), strict=True)
    return _ScriptHeader(job.shebang, prefixes[0], list(lines), {})


def _applicable_variables(request: JobRequest) -> dict[str, str]:
    """Return the sbatch environment variables that drapsweep allows. `_merged_header` drops the overridden ones."""
    if request.queue.scheduler != "slurm":
        return {}
    variables = {}
    for name, value in sbatch_variables().items():
        kind = directives.kind_of_variable(name)
        is_empty = not value and kind in (QUEUE, ACCOUNT, TIME, MEMORY)
        if not is_empty and kind not in _NOT_FROM_VARIABLES:
            variables[name] = value
    return variables


def _merged_header(request: JobRequest) -> _ScriptHeader:
    """Return a job's header, with the sources of its options merged in the order that the module's docstring gives."""
    queue = request.queue
    scheduler = queue.scheduler
    base = _base_header(request)

    def base_options(kinds: set[str]) -> list[str]:
        return [option.text for option in directives.parse_options(scheduler, base.directives) if option.kind in kinds]

    lines = base.directives
    site = list(site_setting(queue, "job-extra-directives") or [])
    if resources := site_setting(queue, "resource-spec"):
        site.insert(0, f"-l {resources}")
        lines = directives.remove_kinds(scheduler, lines, [MEMORY])  # the site asks for memory in its own way
    # A key that the user gave must win over the site's settings, so its directive joins the user's own directives.
    keys = {QUEUE: queue.queue, ACCOUNT: queue.account, TIME: queue.walltime, MEMORY: queue.memory}
    user_directives = directives.override(
        scheduler, base_options({kind for kind in keys if keys[kind]}), queue.directives
    )
    variables = _applicable_variables(request)
    # An environment variable of one of these kinds is dropped, since it would win over the directive.
    replaced = directives.kinds_in(scheduler, user_directives)
    if request.is_driver:
        site, user_directives = (directives.limit_to_one_core(scheduler, each) for each in (site, user_directives))
        driver_settings = {
            TIME: queue.driver_walltime,
            DEPENDENCY: request.after,
            MEMORY: _may_ask_for_memory(queue, site),
        }
        driver_directives = base_options({kind for kind in driver_settings if driver_settings[kind]})
        if "SBATCH_MEM_PER_CPU" in variables or any("--mem-per-cpu" in each for each in [*site, *user_directives]):
            # Some sites accept memory only in this form.
            driver_directives = [each.replace("--mem=", "--mem-per-cpu=") for each in driver_directives]
        user_directives = directives.override(scheduler, user_directives, driver_directives)
        replaced |= directives.kinds_in(scheduler, driver_directives) | {directives.EXCLUSIVE}
    variables = {name: value for name, value in variables.items() if directives.kind_of_variable(name) not in replaced}
    lines = directives.override(scheduler, lines, site)
    # sbatch itself prefers a variable to a directive, so the script leaves out the directives that would lose.
    lines = directives.remove_kinds(scheduler, lines, set(map(directives.kind_of_variable, variables)))
    lines = directives.override(scheduler, lines, user_directives)
    if scheduler == "pbs":
        lines = directives.move_memory_into_select(lines)
    return base._replace(directives=lines, variables=variables)


def _may_ask_for_memory(queue: Queue, site: list[str]) -> bool:
    """Return whether a driver job may ask for its own memory.

    It may not at a Grid Engine site whose own resource list has no `mem_free`, since the queue may refuse that option.
    """
    has_own_resources = queue.scheduler == "sge" and site_setting(queue, "resource-spec")
    return not has_own_resources or MEMORY in directives.kinds_in(queue.scheduler, site)


def time_limit(request: JobRequest) -> int:
    """Return the seconds for which the job may run, whichever source sets them, or 0 if it has no limit."""
    scheduler = request.queue.scheduler
    header = _merged_header(request)
    limits = [
        (each.text, each.value) for each in directives.parse_options(scheduler, header.directives) if each.kind == TIME
    ]
    if value := header.variables.get("SBATCH_TIMELIMIT"):
        limits.append((f"SBATCH_TIMELIMIT={value}", value))
    if not limits:  # the site's configuration tells dask-jobqueue to leave out the time directive
        return request.seconds
    source, value = limits[-1]
    seconds = directives.parse_time_limit(scheduler, value)
    if seconds is None:
        raise InputError(
            f"The time limit in {source!r} cannot be read, and a detached driver must know when its job ends. "
            "Give the driver a limit of its own, such as cluster.driver_walltime=12:00:00."
        )
    return seconds


def build_script(
    request: JobRequest, log: Path, module: str, arguments: Sequence[str], shell_suffix: str = ""
) -> JobScript:
    """Return a job script that runs `python -m module` with these arguments, and appends its output to `log`.

    `shell_suffix` is shell code that follows the arguments, such as a here-document.
    """
    queue = request.queue
    header = _merged_header(request)
    log_file = shlex.quote(str(log.absolute()))
    command = shlex.join([queue.python or sys.executable, "-m", module, *arguments])
    lines = [
        header.shebang,
        *(f"{header.prefix} {directive}" for directive in header.directives),
        *(f"# From the environment: {each}" for each in _format_assignments(header.variables)),
        "",
        # The job's node may not share the log's folder, and the job must run even then.
        f"if touch {log_file} 2>/dev/null; then exec >>{log_file} 2>&1; fi",
        *(site_setting(queue, "job-script-prologue") or []),
        *queue.prologue,
        "set +v",  # in verbose mode, the shell would echo the study's key into the log
        f"exec {command} {shell_suffix}".rstrip(),
    ]
    return JobScript("\n".join(lines) + "\n", header.variables)


def _format_assignments(variables: Mapping[str, str]) -> list[str]:
    """Return NAME=value for each variable, on one line, so that no value can end a script's comment."""
    return [" ".join(f"{name}={value}".split()) for name, value in variables.items()]


def submit(queue: Queue, script: JobScript) -> str:
    """Submit the script and return the job's id, or raise JobRefusedError."""
    on_stdin = bool(site_setting(queue, "use-stdin"))
    return SYSTEMS[queue.scheduler].submit(script.text, script.variables, on_stdin=on_stdin)


def refusal_error(request: JobRequest, error: JobRefusedError) -> InputError:
    """Return the error for a job that the queue has refused, with the keys that may be at fault."""
    queue = request.queue
    sizes = (
        "cluster.driver_walltime and cluster.driver_memory"
        if request.is_driver
        else "cluster.walltime, cluster.cores and cluster.memory"
    )
    fix = f"Check cluster.queue, cluster.account, {sizes}. To see the job's script, use drapsweep plan."
    if variables := _format_assignments(_merged_header(request).variables):
        fix += f" The environment also sets {', '.join(variables)}."
    if SYSTEMS[queue.scheduler].counts_slots and request.cores > 1:
        fix += (
            f" To use a parallel environment other than {_SGE_ENVIRONMENT}, add "
            f"'cluster.directives=-pe NAME {queue.cores}'."
        )
    return InputError(f"The queue refused the job ({error}). {fix}")
