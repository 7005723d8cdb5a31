"""The `drapsweep` command line.

Read `main` in this module first. It sets up the process, sends the log to standard error, and turns errors into a
message and an exit status. Then `commands` calls the public function behind each command. `usage` writes the help,
`completion` completes arguments in a shell, and `show_config` answers `--cfg job`. `in_job` is the entry point of a
driver that runs as a queued job.
"""

import codecs
import contextlib
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence

from drapsweep.pipeline.encoding import TRANSLITERATE, decode_escaped_bytes
from drapsweep.pipeline.execution.signals import InterruptHandler

# The exit statuses.
DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

log = logging.getLogger(__name__)


class _StandardErrorHandler(logging.Handler):
    """A log handler that prints to standard error, so that standard output holds only a command's results."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a full disk or a closed pipe under the log must not end a study
            # sys.stderr is looked up at each call, because the progress bar replaces it.
            print(record.getMessage(), file=sys.stderr, flush=True)


@contextlib.contextmanager
def _log_to_standard_error() -> Iterator[None]:
    """Send drapsweep's log, from the level INFO up, only to standard error during the `with` block."""
    logger = logging.getLogger("drapsweep")
    handler = _StandardErrorHandler()
    level = logger.level
    propagate = logger.propagate
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False  # a user's algorithm may have set up the root logger
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        logger.propagate = propagate


def _discard_output() -> None:
    """Redirect standard output to the null device, so that Python does not fail again when it flushes at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _run_command(arguments: list[str], command: Callable[[list[str]], int] | None) -> int:
    """Run a command and return its exit status. An expected error is logged as a message, without a traceback."""
    from drapsweep.pipeline.cli.commands import dispatch
    from drapsweep.pipeline.errors import StudyError
    from drapsweep.pipeline.store.files import explain_file_error
    from drapsweep.solver.errors import InputError

    try:
        status = (command or dispatch)(arguments)
        sys.stdout.flush()
    except InputError as error:
        log.error(f"drapsweep: {error}")
        return BAD_INPUT
    except StudyError as error:
        log.error(f"drapsweep: {error}")
        return FAILED
    except BrokenPipeError:  # the reader has stopped reading, as `| head` does
        _discard_output()
        return DONE
    except OSError as error:
        log.error(f"drapsweep: {explain_file_error(error.filename or _describe_unnamed_file(), error)}")
        return FAILED
    return status


def _describe_unnamed_file() -> str:
    """Return what to call the file of an OSError that has no file name.

    Standard output is taken to be that file if writing to it fails again.
    """
    try:
        print(flush=True)
    except OSError:
        _discard_output()
        return "Standard output"
    return "A file"


def _restart_in_utf8_mode() -> None:
    """Restart the command in Python's UTF-8 mode, if Python takes file names to be ASCII.

    Python does this by itself in the C locale, unless it is told not to. Without it, `label=é` would be saved as two
    undecoded bytes, and a study file could not refer to a file with a non-ASCII name.
    """
    is_ascii = codecs.lookup(sys.getfilesystemencoding()).name == "ascii"
    # A program that was typed in, or read from standard input, cannot be started a second time.
    can_restart = sys.argv[0] not in ("", "-") and os.environ.get("PYTHONUTF8") != "1"
    if is_ascii and can_restart:
        environment = os.environ | {"PYTHONUTF8": "1"}
        if all(map(str.isascii, sys.argv)):  # with no sign that the terminal can show UTF-8, the output stays ASCII
            environment.setdefault("PYTHONIOENCODING", "ascii")
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def main(arguments: Sequence[str] | None = None, command: Callable[[list[str]], int] | None = None) -> int:
    """Run a command and return its exit status. Without `command`, the first argument names the command.

    Without `arguments`, use the process's own arguments, and expect the process to exit when this returns.
    """
    owns_the_process = arguments is None
    if arguments is None:
        _restart_in_utf8_mode()
        arguments = sys.argv[1:]
    # Bytes that the locale could not decode are decoded in a label, which is text. In a file name they must stay.
    arguments = [decode_escaped_bytes(word) if word.lstrip("+").startswith("label=") else word for word in arguments]
    # Solves are single-threaded here, as they are on the workers. NumPy reads these variables when it is imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=TRANSLITERATE)
    handler = InterruptHandler()
    with _log_to_standard_error(), handler.install(until_exit=owns_the_process):
        try:
            try:
                status = _run_command(arguments, command)
            finally:
                handler.is_armed = False
            if status == DONE or not handler.was_called:
                return status
        except KeyboardInterrupt as interrupt:
            log.error(f"Interrupted. {interrupt}".strip())
        except Exception:
            if not handler.was_called:
                raise
            log.error("Interrupted.")  # a library has turned the KeyboardInterrupt into an error of its own
        return INTERRUPTED
