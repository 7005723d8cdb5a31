"""Job scripts. dask-jobqueue writes our directives, with a site's own settings from its configuration.

Where two sources set the same thing, the later in this list wins: our defaults, the site's dask-jobqueue configuration,
sbatch's environment variables, the `cluster` keys that the user gave, and `cluster.directives`. A detached driver then
gets one core, its own memory, and its own walltime if the user gave one.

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
from drapsweep.pipeline.cluster.directives import ACCOUNT, CORES, DEPENDENCY, MEMORY, QUEUE, TIME
from drapsweep.pipeline.cluster.systems import SYSTEMS, RefusedError, is_torque, sbatch_variables
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.solver.errors import InputError

_SGE_ENVIRONMENT = "smp"  # the usual name of a site's parallel environment within one node
# No environment variable may set these kinds of option: we start, name and follow each job ourselves.
_NOT_FROM_VARIABLES = (directives.NAME, directives.OUTPUT, directives.REQUEUE, CORES, "array", "wait")


@dataclass(frozen=True)
class Request:
    """A request for one job of workers, or for a detached driver."""

    queue: Queue
    is_driver: bool = False
    after: str | None = None  # the job that must have ended

    @property
    def cores(self) -> int:
        return 1 if self.is_driver else self.queue.cores

    @property
    def memory(self) -> str:
        return self.queue.driver_memory if self.is_driver else self.queue.job_memory

    @property
    def seconds(self) -> int:
        return self.queue.driver_seconds if self.is_driver else self.queue.seconds


class Script(NamedTuple):
    """A job script, and those of sbatch's environment variables that are to apply to it."""

    text: str
    variables: dict[str, str]


class _Header(NamedTuple):
    shebang: str
    prefix: str  # such as #SBATCH
    directives: list[str]
    variables: dict[str, str]


def _job_class(queue: Queue) -> Any:
    try:
        return getattr(importlib.import_module(f"dask_jobqueue.{queue.scheduler}"), f"{queue.scheduler.upper()}Job")
    except ImportError:
        raise InputError(
            f"cluster={queue.scheduler} needs dask-jobqueue, which is not installed: pip install dask-jobqueue."
        ) from None


def site_setting(queue: Queue, name: str) -> Any:
    _job_class(queue)  # loads dask-jobqueue's own configuration
    return dask.config.get(f"jobqueue.{queue.scheduler}.{name}", None)


def _walltime(queue: Queue, seconds: int) -> str:
    if SYSTEMS[queue.scheduler].counts_minutes:
        hours, minutes = divmod(math.ceil(seconds / 60), 60)
        return f"{hours:02}:{minutes:02}"
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"


def _resource_spec(request: Request) -> dict[str, str]:
    """Return dask-jobqueue's argument for what PBS and Grid Engine take after `-l`."""
    queue = request.queue
    size = dask.utils.parse_bytes(request.memory)
    if queue.scheduler == "pbs" and is_torque():
        return {"resource_spec": f"nodes=1:ppn={request.cores},mem={math.ceil(size / 2**20)}mb"}
    if SYSTEMS[queue.scheduler].counts_slots:
        return {"resource_spec": f"mem_free={math.ceil(size / request.cores / 2**20)}M"}
    return {}


def _our_header(request: Request) -> _Header:
    """Return the header that the `cluster` keys and their defaults give, before anything replaces a directive."""
    queue = request.queue
    system = SYSTEMS[queue.scheduler]
    name = ("drapsweep-driver" if request.is_driver else "drapsweep")[: system.longest_name]
    extra = list(system.directives)
    if system.counts_slots and request.cores > 1:
        extra.append(f"-pe {_SGE_ENVIRONMENT} {request.cores}")
    if request.after:
        extra.append(system.after.format(request.after))
    # dask-jobqueue would prefer these settings of the site to our arguments.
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
            walltime=_walltime(queue, request.seconds),
            job_extra_directives=extra,
            **{system.account_option: queue.account},
            **_resource_spec(request),
        )
    prefixes, lines = zip(*(line.split(" ", 1) for line in job.job_header.splitlines()), strict=True)
    return _Header(job.shebang, prefixes[0], list(lines), {})


def _applicable_variables(request: Request) -> dict[str, str]:
    """Return those of sbatch's variables that apply unless a key or a directive of the user's replaces them."""
    if request.queue.scheduler != "slurm":
        return {}
    found = {}
    for name, value in sbatch_variables().items():
        kind = directives.kind_of_variable(name)
        is_blank = not value and kind in (QUEUE, ACCOUNT, TIME, MEMORY)
        if not is_blank and kind not in _NOT_FROM_VARIABLES:
            found[name] = value
    return found


def _header(request: Request) -> _Header:
    """Merge the sources of a job's options, in the order that this module's docstring gives."""
    queue = request.queue
    scheduler = queue.scheduler
    ours = _our_header(request)

    def ours_of(kinds: set[str]) -> list[str]:
        return [option.text for option in directives.parse(scheduler, ours.directives) if option.kind in kinds]

    lines = ours.directives
    site = list(site_setting(queue, "job-extra-directives") or [])
    if resources := site_setting(queue, "resource-spec"):
        site.insert(0, f"-l {resources}")
        lines = directives.without(scheduler, lines, [MEMORY])  # the site asks for memory in its own way
    keys = {QUEUE: queue.queue, ACCOUNT: queue.account, TIME: queue.walltime, MEMORY: queue.memory}
    given = directives.override(scheduler, ours_of({kind for kind in keys if keys[kind]}), queue.directives)
    variables = _applicable_variables(request)
    replaced = directives.kinds_in(scheduler, given)
    if request.is_driver:
        site, given = (directives.on_one_core(scheduler, each) for each in (site, given))
        own = {TIME: queue.driver_walltime, DEPENDENCY: request.after, MEMORY: _may_ask_for_memory(queue, site)}
        drivers = ours_of({kind for kind in own if own[kind]})
        if "SBATCH_MEM_PER_CPU" in variables or any("--mem-per-cpu" in each for each in [*site, *given]):
            drivers = [each.replace("--mem=", "--mem-per-cpu=") for each in drivers]  # some sites allow no other
        given = directives.override(scheduler, given, drivers)
        replaced |= directives.kinds_in(scheduler, drivers) | {directives.EXCLUSIVE}
    variables = {name: value for name, value in variables.items() if directives.kind_of_variable(name) not in replaced}
    lines = directives.override(scheduler, lines, site)
    lines = directives.without(scheduler, lines, set(map(directives.kind_of_variable, variables)))
    lines = directives.override(scheduler, lines, given)
    if scheduler == "pbs":
        lines = directives.with_memory_in_select(lines)
    return ours._replace(directives=lines, variables=variables)


def _may_ask_for_memory(queue: Queue, site: list[str]) -> bool:
    """Return False at a Grid Engine site whose own resources lack `mem_free`, since its queue may refuse that."""
    has_own_resources = queue.scheduler == "sge" and site_setting(queue, "resource-spec")
    return not has_own_resources or MEMORY in directives.kinds_in(queue.scheduler, site)


def time_limit(request: Request) -> int:
    """Return the seconds for which the job may run, whichever source sets them, or 0 if it has no limit."""
    scheduler = request.queue.scheduler
    header = _header(request)
    limits = [(each.text, each.value) for each in directives.parse(scheduler, header.directives) if each.kind == TIME]
    if value := header.variables.get("SBATCH_TIMELIMIT"):
        limits.append((f"SBATCH_TIMELIMIT={value}", value))
    if not limits:  # the site's configuration skips the directive
        return request.seconds
    source, value = limits[-1]
    seconds = directives.time_limit_in_seconds(scheduler, value)
    if seconds is None:
        raise InputError(
            f"The time limit in {source!r} cannot be read, and a detached driver must know when its job ends. "
            "Give the driver a limit of its own, such as cluster.driver_walltime=12:00:00."
        )
    return seconds


def script_of(request: Request, log: Path, module: str, words: Sequence[str], ending: str = "") -> Script:
    """Write a script that runs one of our modules with these words. `ending` is shell code that goes on from them."""
    queue = request.queue
    header = _header(request)
    log_file = shlex.quote(str(log.absolute()))
    command = shlex.join([queue.python or sys.executable, "-m", module, *words])
    lines = [
        header.shebang,
        *(f"{header.prefix} {directive}" for directive in header.directives),
        *(f"# From the environment: {each}" for each in _assignments(header.variables)),
        "",
        f"if touch {log_file} 2>/dev/null; then exec >>{log_file} 2>&1; fi",  # the folder need not be shared
        *(site_setting(queue, "job-script-prologue") or []),
        *queue.prologue,
        "set +v",  # which would echo a key
        f"exec {command} {ending}".rstrip(),
    ]
    return Script("\n".join(lines) + "\n", header.variables)


def _assignments(variables: Mapping[str, str]) -> list[str]:
    """Return NAME=value for each variable, on one line, so that no value can end a script's comment."""
    return [" ".join(f"{name}={value}".split()) for name, value in variables.items()]


def submit(queue: Queue, script: Script) -> str:
    """Submit the script and return the job's id, or raise RefusedError."""
    on_stdin = bool(site_setting(queue, "use-stdin"))
    return SYSTEMS[queue.scheduler].submit(script.text, script.variables, on_stdin=on_stdin)


def refusal(request: Request, error: RefusedError) -> InputError:
    """Return the error for a job that the queue has refused, with the keys that may be at fault."""
    queue = request.queue
    sizes = "driver_walltime and driver_memory" if request.is_driver else "walltime, cores and memory"
    fix = f"Check cluster.queue, account, {sizes}; drapsweep plan shows the script."
    if variables := _assignments(_header(request).variables):
        fix += f" The environment also sets {', '.join(variables)}."
    if SYSTEMS[queue.scheduler].counts_slots and request.cores > 1:
        fix += (
            f" For another parallel environment than {_SGE_ENVIRONMENT}: 'cluster.directives=-pe NAME {queue.cores}'."
        )
    return InputError(f"The queue refused the job ({error}). {fix}")
