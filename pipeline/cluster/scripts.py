"""Job scripts. dask-jobqueue writes the directives, with a site's own settings from its configuration."""

import importlib
import math
import shlex
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask

from drapsweep.pipeline.cluster.systems import SYSTEMS, RefusedError
from drapsweep.pipeline.config.clusters import Queue
from drapsweep.solver.errors import InputError

_SGE_ENVIRONMENT = "smp"  # the usual name of a site's parallel environment within one node


@dataclass(frozen=True)
class Request:
    """What a job asks of the queue."""

    name: str
    cores: int
    memory: str
    seconds: int
    after: str | None = None  # the job that must have ended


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


def _directives(queue: Queue, request: Request) -> list[str]:
    system = SYSTEMS[queue.scheduler]
    given = [*(site_setting(queue, "job-extra-directives") or []), *queue.directives]
    ours = list(system.directives)
    if request.after:
        ours.append(system.after.format(request.after))
    if system.counts_slots and request.cores > 1 and not any(each.startswith("-pe ") for each in given):
        ours.append(f"-pe {_SGE_ENVIRONMENT} {request.cores}")
    return ours + given


def _header(queue: Queue, request: Request) -> list[str]:
    system = SYSTEMS[queue.scheduler]
    options: dict[str, Any] = {system.account_option: queue.account}
    if system.counts_slots:
        megabytes = math.ceil(dask.utils.parse_bytes(request.memory) / request.cores / 2**20)
        options["resource_spec"] = site_setting(queue, "resource-spec") or f"mem_free={megabytes}M"
    job = _job_class(queue)(
        "",
        name=request.name,
        job_name=request.name,
        queue=queue.queue,
        cores=request.cores,
        memory=request.memory,
        walltime=_walltime(queue, request.seconds),
        job_extra_directives=_directives(queue, request),
        **options,
    )
    return [job.shebang, job.job_header, ""]


def script_of(queue: Queue, request: Request, log: Path, module: str, words: Sequence[str], ending: str = "") -> str:
    """It runs one of our modules with these words. `ending` is shell code that goes on from them."""
    log_file = shlex.quote(str(log.absolute()))
    command = shlex.join([queue.python or sys.executable, "-m", module, *words])
    lines = [
        *_header(queue, request),
        f"if touch {log_file} 2>/dev/null; then exec >>{log_file} 2>&1; fi",  # the folder need not be shared
        *(site_setting(queue, "job-script-prologue") or []),
        *queue.prologue,
        "set +v",  # which would echo a key
        f"exec {command} {ending}".rstrip(),
    ]
    return "\n".join(lines) + "\n"


def submit(queue: Queue, script: str) -> str:
    """Returns the job's id, or raises RefusedError."""
    return SYSTEMS[queue.scheduler].submit(script, on_stdin=bool(site_setting(queue, "use-stdin")))


def refusal(queue: Queue, error: RefusedError) -> InputError:
    fix = "Check cluster.queue, account, walltime, cores and memory; drapsweep plan shows the script."
    if SYSTEMS[queue.scheduler].counts_slots and queue.cores > 1:
        fix += (
            f" For another parallel environment than {_SGE_ENVIRONMENT}: 'cluster.directives=-pe NAME {queue.cores}'."
        )
    return InputError(f"The queue refused the job ({error}). {fix}")
