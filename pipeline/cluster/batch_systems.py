"""The commands with which SLURM, PBS, Grid Engine and LSF submit, list and cancel jobs.

`SYSTEMS`, at the end, describes each of these batch systems. A directive is an option in a job script's header, such as
`--mem=1G` after `#SBATCH`.
"""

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
from drapsweep.pipeline.worker.child_processes import own_process_group

_ANSWER_SECONDS = 8  # the timeout of any command other than a submission
_SUBMIT_SECONDS = 60
# Environment variables with these prefixes are withheld from the commands. Users set them to filter or reformat a
# listing or a cancellation, and PBS_DPREFIX would make qsub ignore the script's directives.
_WITHHELD_PREFIXES = ("SQUEUE_", "SINFO_", "SCANCEL_", "LSB_BJOBS_", "PBS_DPREFIX")


class JobState(enum.Enum):
    WAITING = "waiting"
    RUNNING = "running"
    OVER = "over"  # the job will do no more work, though it is still listed


class JobRefusedError(Exception):
    """A batch system's refusal of a job. The message is the system's own reason."""


def _column(columns: list[str], index: int) -> str:
    """Return one column of a listing's line, or "" if the line is too short."""
    try:
        return columns[index]
    except IndexError:
        return ""


def _slurm_state(columns: list[str]) -> JobState:
    return {"R": JobState.RUNNING, "CG": JobState.OVER}.get(columns[-1], JobState.WAITING)


def _pbs_state(columns: list[str]) -> JobState:
    code = _column(columns, -2)
    if code in ("C", "E", "F"):
        return JobState.OVER
    return JobState.RUNNING if code == "R" else JobState.WAITING


def _sge_state(columns: list[str]) -> JobState:
    letters = _column(columns, 4)
    if "E" in letters or "d" in letters:  # the job is in an error state, or is being deleted
        return JobState.OVER
    return JobState.RUNNING if "r" in letters else JobState.WAITING


def _lsf_state(columns: list[str]) -> JobState:
    code = _column(columns, 2)
    if code in ("DONE", "EXIT", "ZOMBI"):
        return JobState.OVER
    return JobState.RUNNING if code == "RUN" else JobState.WAITING


def sbatch_variables() -> dict[str, str]:
    """Return the environment variables that sbatch would take as options, in preference to a script's directives."""
    return {name: value for name, value in sorted(os.environ.items()) if kind_of_variable(name)}


def _run(
    command: Sequence[str], seconds: float, text: str = "", variables: Mapping[str, str] | None = None
) -> subprocess.CompletedProcess[str]:
    """Run a command with a timeout of `seconds`, and with `text` as its standard input.

    The command has its own process group, so that Ctrl-C cannot cut off its answer. Of the environment variables that
    sbatch reads, it gets only those in `variables`.
    """
    inherited = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_WITHHELD_PREFIXES) and not kind_of_variable(name)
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


def command_output(command: Sequence[str]) -> str | None:
    """Run a batch system's command and return its standard output, or None if it fails or times out."""
    try:
        answer = _run(command, _ANSWER_SECONDS)
    except (OSError, subprocess.SubprocessError):
        return None
    # LSF reports an empty listing as an error.
    if answer.returncode and not re.search("No (unfinished )?job found", answer.stderr):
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


def _user_name() -> str:
    if sys.platform != "win32":
        import pwd

        try:
            return pwd.getpwuid(os.getuid()).pw_name  # $USER may name another user, as it does after su
        except KeyError:
            pass
    return getpass.getuser()


@dataclass(frozen=True)
class BatchSystem:
    """The commands and conventions of one batch system."""

    submit_command: str
    job_id_pattern: str  # a regular expression that captures the new job's id from the submit command's output
    list_command: tuple[str, ...]  # followed by the user's name, it prints a line for each unfinished job
    parse_state: Callable[[list[str]], JobState]  # reads a job's state from the columns of that job's line
    cancel_command: str
    id_variable: str  # the environment variable that holds the id inside a job
    dependency_directive: str  # waits until another job has ended in any way; {} stands for that job's id
    directives: tuple[str, ...]  # the directives that all of drapsweep's jobs have
    account_option: str = "account"  # dask-jobqueue's name for cluster.account
    hides_scripts: bool = False  # whether other users are unable to read a job's script
    counts_minutes: bool = False  # whether a walltime is written without seconds
    counts_slots: bool = False  # whether cores come from a parallel environment, and memory is requested per core
    max_name_length: int | None = None  # the most characters that a job's name may have

    def submit(self, script: str, variables: Mapping[str, str], *, on_stdin: bool = False) -> str:
        """Submit a script and return the job's id, or raise JobRefusedError.

        `variables` holds the sbatch environment variables that are to apply to the job.
        """
        with tempfile.TemporaryDirectory(prefix="drapsweep-") as private_folder:
            path = Path(private_folder, "job.sh")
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
                raise JobRefusedError(str(error)) from None
        match = re.search(self.job_id_pattern, answer.stdout, re.MULTILINE)
        if answer.returncode or not match:
            reason = " ".join(f"{answer.stderr} {answer.stdout}".split())
            raise JobRefusedError(reason or f"{self.submit_command} gave exit status {answer.returncode} and no reason")
        return match[1]

    def list_jobs(self) -> dict[str, JobState] | None:
        """Return the state of each of the user's jobs by id, or None if the batch system does not answer."""
        listing = command_output([*self.list_command, _user_name()])
        if listing is None:
            return None
        # A job's line begins with its id, such as 123 in "123 R" or "123.server ...". Headings begin with no digit.
        return {line[1]: self.parse_state(line[0].split()) for line in re.finditer(r"(?m)^[ \t]*(\d+).*", listing)}

    def cancel(self, ids: Collection[str]) -> None:
        if ids:
            command_output([self.cancel_command, *ids])

    def current_job_id(self) -> str | None:
        """Return the id of the job that this process runs in, or None if it is not in a job of this system."""
        number = re.match(r"\d+", os.environ.get(self.id_variable, ""))  # 123 from "123" or "123.server"
        return number[0] if number else None


SYSTEMS = {
    "slurm": BatchSystem(
        submit_command="sbatch",
        job_id_pattern=r"^(?:Submitted batch job )?(\d+)(?:$|;| on )",  # "Submitted batch job 123", or "123;cluster"
        # With --all, squeue lists the jobs in hidden partitions too.
        list_command=("squeue", "--all", "--noheader", "--format=%i %t", "--user"),
        parse_state=_slurm_state,
        cancel_command="scancel",
        id_variable="SLURM_JOB_ID",
        dependency_directive="--dependency=afterany:{}",
        directives=("-o /dev/null", "--no-requeue"),
        hides_scripts=True,
    ),
    "pbs": BatchSystem(
        submit_command="qsub",
        job_id_pattern=r"^(\d+)(?:$|\.)",  # "123" or "123.server"
        list_command=("qstat", "-u"),
        parse_state=_pbs_state,
        cancel_command="qdel",
        id_variable="PBS_JOBID",
        dependency_directive="-W depend=afterany:{}",
        directives=("-S /bin/bash", "-o /dev/null", "-j oe"),
        max_name_length=15,
    ),
    "sge": BatchSystem(
        submit_command="qsub",
        job_id_pattern=r"^(?:Your job )?(\d+)(?:$| \()",  # "Your job 123 (...) has been submitted", or "123"
        list_command=("qstat", "-s", "prs", "-u"),
        parse_state=_sge_state,
        cancel_command="qdel",
        id_variable="JOB_ID",
        dependency_directive="-hold_jid {}",
        directives=("-S /bin/bash", "-o /dev/null"),
        account_option="project",
        counts_slots=True,
    ),
    "lsf": BatchSystem(
        submit_command="bsub",
        job_id_pattern=r"Job <(\d+)>",
        list_command=("bjobs", "-u"),
        parse_state=_lsf_state,
        cancel_command="bkill",
        id_variable="LSB_JOBID",
        dependency_directive='-w "ended({})"',
        directives=("-o /dev/null",),
        account_option="project",
        counts_minutes=True,
    ),
}
