"""The schemas of the `cluster` group."""

import re
from dataclasses import dataclass

from drapsweep.solver.errors import InputError, check_choice, check_number

_WORD = r"[\w.,@:+/=][\w.,@:+/=-]*"


def _check_form(key: str, value: str | None, pattern: str, example: str) -> None:
    if value is not None and not re.fullmatch(pattern, value, re.ASCII):
        raise InputError(f"cluster.{key}={value!r} cannot be used: give {example}.")


def _check_dashboard(address: str | None) -> None:
    _check_form("dashboard", address, r"([\w.-]*:)?\d{1,5}", "a port or an address, such as 8787 or 127.0.0.1:8787")


@dataclass(frozen=True)
class Local:
    workers: int | None
    dashboard: str | None

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_number("cluster.workers", self.workers, least=1, most=1024, whole=True)
        _check_dashboard(self.dashboard)


@dataclass(frozen=True)
class Existing:
    address: str | None
    scheduler_file: str | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None

    def __post_init__(self) -> None:
        if (self.address is None) == (self.scheduler_file is None):
            raise InputError(
                "cluster=existing needs either cluster.address=tcp://HOST:8786 or cluster.scheduler_file=FILE."
            )


@dataclass(frozen=True)
class Queue:
    """Values go into a job script, so each must be what it claims to be. Only `prologue` is shell code."""

    scheduler: str
    jobs: int
    queue: str | None
    account: str | None
    walltime: str
    memory: str
    prologue: tuple[str, ...]
    directives: tuple[str, ...]
    python: str | None
    interface: str | None
    host: str | None
    dashboard: str | None

    def __post_init__(self) -> None:
        check_choice("cluster.scheduler", self.scheduler, ("slurm", "pbs", "sge", "lsf"))
        check_number("cluster.jobs", self.jobs, least=1, most=10_000, whole=True)
        for key in ("queue", "account", "interface", "host"):
            _check_form(key, getattr(self, key), _WORD, "a name without spaces, quotes or shell characters")
        _check_form("walltime", self.walltime, r"(\d+-)?\d+(:\d\d){0,2}", "hours:minutes:seconds, such as 01:30:00")
        _check_form("memory", self.memory, r"\d+(\.\d+)? ?[MGT](i?B)?", "an amount with its unit, such as 2GB")
        for directive in self.directives:
            _check_form("directives", directive, r"-[^\r\n]*", "one option on one line, such as --qos=low")
        _check_dashboard(self.dashboard)


Cluster = Local | Existing | Queue


def worker_count(cluster: Cluster) -> int | None:
    """None where only the scheduler knows. The local default respects CPU affinity and container limits."""
    from dask.system import CPU_COUNT

    if isinstance(cluster, Local):
        return cluster.workers or int(CPU_COUNT)
    return cluster.jobs if isinstance(cluster, Queue) else None
