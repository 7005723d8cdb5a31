"""The batch systems' own commands: submitting, listing and cancelling."""

import enum
import functools
import getpass
import os
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from drapsweep.pipeline.cluster.directives import kind_of_variable
from drapsweep.pipeline.errors import StudyError
from drapsweep.pipeline.store.files import explain_file_error
from drapsweep.pipeline.worker.children import own_process_group

_ANSWER_SECONDS = 8
_SUBMIT_SECONDS = 60
# Users set these variables to narrow or reshape a listing or a cancellation. PBS_DPREFIX would hide our directives.
_PREFERENCES = ("SQUEUE_", "SINFO_", "SCANCEL_", "LSB_BJOBS_", "PBS_DPREFIX")


class State(enum.Enum):
    WAITING = "waiting"
    RUNNING = "running"
    OVER = "over"  # it will do no more work, though it is still listed


class RefusedError(Exception):
    """With the system's own reason."""


def _column(columns: list[str], index: int) -> str:
    """Empty in a line that is too short."""
    try:
        return columns[index]
    except IndexError:
        return ""


def _slurm_state(columns: list[str]) -> State:
    return {"R": State.RUNNING, "CG": State.OVER}.get(columns[-1], State.WAITING)


def _pbs_state(columns: list[str]) -> State:
    code = _column(columns, -2)
    if code in ("C", "E", "F"):
        return State.OVER
    return State.RUNNING if code == "R" else State.WAITING


def _sge_state(columns: list[str]) -> State:
    letters = _column(columns, 4)
    if "E" in letters or "d" in letters:  # in error, or being deleted
        return State.OVER
    return State.RUNNING if "r" in letters else State.WAITING


def _lsf_state(columns: list[str]) -> State:
    code = _column(columns, 2)
    if code in ("DONE", "EXIT", "ZOMBI"):
        return State.OVER
    return State.RUNNING if code == "RUN" else State.WAITING


def sbatch_variables() -> dict[str, str]:
    """Return the environment variables that sbatch would take as options, in preference to a script's directives."""
    return {name: value for name, value in sorted(os.environ.items()) if kind_of_variable(name)}


def _run(
    command: Sequence[str], seconds: float, text: str = "", variables: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command where Ctrl-C cannot cut off its answer. Of sbatch's variables, it gets only those given."""
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_PREFERENCES) and not kind_of_variable(name)
    }
    return subprocess.run(
        command,
        input=text,
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=seconds,
        env={**inherited, **(variables or {})},
        **own_process_group(),
    )


def output_of(command: Sequence[str]) -> str | None:
    """None if the system does not answer."""
    try:
        answer = _run(command, _ANSWER_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    if answer.returncode and not re.search("No (unfinished )?job found", answer.stderr):  # LSF's empty listing
        return None
    return answer.stdout


@functools.cache
def _is_from_torque(qstat: str) -> bool:
    try:
        answer = _run([qstat, "--version"], _ANSWER_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return False
    # Torque answers "Version: 6.1.2", on either stream, and PBS Pro answers "pbs_version = 18.2.3".
    return bool(re.search(r"(?im)^\s*version:", f"{answer.stdout}\n{answer.stderr}"))


def is_torque() -> bool:
    """Return whether the PBS commands on the PATH are those of Torque, and not of PBS Pro or OpenPBS."""
    qstat = shutil.which("qstat")
    return qstat is not None and _is_from_torque(qstat)


def _user() -> str:
    if sys.platform != "win32":
        import pwd

        try:
            return pwd.getpwuid(os.getuid()).pw_name  # $USER may be another's, as after su
        except KeyError:
            pass
    return getpass.getuser()


@dataclass(frozen=True)
class System:
    submit_command: str
    receipt: str  # a pattern for the line with a new job's id
    list_command: tuple[str, ...]  # it is given the user's name, and prints a line for each unfinished job
    state: Callable[[list[str]], State]  # from that line
    cancel_command: str
    id_variable: str  # in a job's environment
    after: str  # the directive to wait until a job has ended in any way
    directives: tuple[str, ...]  # of all our jobs
    account_option: str = "account"  # dask-jobqueue's name for cluster.account
    hides_scripts: bool = False  # from other users
    counts_minutes: bool = False  # its walltime has no seconds
    counts_slots: bool = False  # cores come from a parallel environment, and memory is asked for by the core
    longest_name: int | None = None  # characters in a job's name

    def submit(self, script: str, variables: Mapping[str, str], *, on_stdin: bool = False) -> str:
        """Submit a script, with those of sbatch's variables that are to apply, and return the job's id."""
        with tempfile.TemporaryDirectory(prefix="drapsweep-") as private:
            path = Path(private, "job.sh")
            try:
                path.write_text(script, "utf-8", "surrogateescape")
            except OSError as error:
                raise StudyError(explain_file_error(path, error)) from None
            try:
                if on_stdin:
                    answer = _run([self.submit_command], _SUBMIT_SECONDS, script, variables)
                else:
                    answer = _run([self.submit_command, str(path)], _SUBMIT_SECONDS, variables=variables)
            except (OSError, subprocess.SubprocessError) as error:
                raise RefusedError(str(error)) from None
        receipt = re.search(self.receipt, answer.stdout, re.MULTILINE)
        if answer.returncode or not receipt:
            reason = " ".join(f"{answer.stderr} {answer.stdout}".split())
            raise RefusedError(reason or f"{self.submit_command} gave exit status {answer.returncode} and no reason")
        return receipt[1]

    def listed(self) -> dict[str, State] | None:
        """The user's jobs by id; None if the system does not answer."""
        listing = output_of([*self.list_command, _user()])
        if listing is None:
            return None
        return {line[1]: self.state(line[0].split()) for line in re.finditer(r"(?m)^[ \t]*(\d+).*", listing)}

    def cancel(self, ids: Collection[str]) -> None:
        if ids:
            output_of([self.cancel_command, *ids])

    def own_id(self) -> str | None:
        """Of the job that this process is in."""
        number = re.match(r"\d+", os.environ.get(self.id_variable, ""))
        return number[0] if number else None


SYSTEMS = {
    "slurm": System(
        submit_command="sbatch",
        receipt=r"^(?:Submitted batch job )?(\d+)(?:$|;| on )",
        list_command=("squeue", "--all", "--noheader", "--format=%i %t", "--user"),  # --all: hidden partitions too
        state=_slurm_state,
        cancel_command="scancel",
        id_variable="SLURM_JOB_ID",
        after="--dependency=afterany:{}",
        directives=("-o /dev/null", "--no-requeue"),
        hides_scripts=True,
    ),
    "pbs": System(
        submit_command="qsub",
        receipt=r"^(\d+)(?:$|\.)",
        list_command=("qstat", "-u"),
        state=_pbs_state,
        cancel_command="qdel",
        id_variable="PBS_JOBID",
        after="-W depend=afterany:{}",
        directives=("-S /bin/bash", "-o /dev/null", "-j oe"),
        longest_name=15,
    ),
    "sge": System(
        submit_command="qsub",
        receipt=r"^(?:Your job )?(\d+)(?:$| \()",
        list_command=("qstat", "-s", "prs", "-u"),
        state=_sge_state,
        cancel_command="qdel",
        id_variable="JOB_ID",
        after="-hold_jid {}",
        directives=("-S /bin/bash", "-o /dev/null"),
        account_option="project",
        counts_slots=True,
    ),
    "lsf": System(
        submit_command="bsub",
        receipt=r"Job <(\d+)>",
        list_command=("bjobs", "-u"),
        state=_lsf_state,
        cancel_command="bkill",
        id_variable="LSB_JOBID",
        after='-w "ended({})"',
        directives=("-o /dev/null",),
        account_option="project",
        counts_minutes=True,
    ),
}
