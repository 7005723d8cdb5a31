"""The command line: the exit status, the log on standard error, and errors as one line."""

import codecs
import contextlib
import io
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence

from drapsweep.pipeline.encoding import TRANSLITERATE, decode_escaped_bytes
from drapsweep.pipeline.execution.signals import InterruptHandler

# The exit statuses
DONE = 0
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

log = logging.getLogger(__name__)


class _StandardError(logging.Handler):
    """Messages go there, so that standard output holds only tables."""

    def emit(self, record: logging.LogRecord) -> None:
        with contextlib.suppress(OSError):  # a full disk or a closed pipe under the log must not end a study
            print(record.getMessage(), file=sys.stderr, flush=True)  # the progress bar swaps the stream


@contextlib.contextmanager
def _logging_to_standard_error() -> Iterator[None]:
    logger = logging.getLogger("drapsweep")
    handler = _StandardError()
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
    """Keep Python from trying again, as it exits, to write what is left for standard output."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _dispatch(words: list[str], command: Callable[[list[str]], int] | None) -> int:
    from drapsweep.pipeline.cli.commands import dispatch
    from drapsweep.pipeline.errors import StudyError
    from drapsweep.pipeline.store.files import explain_file_error
    from drapsweep.solver.errors import InputError

    try:
        status = (command or dispatch)(words)
        sys.stdout.flush()
    except InputError as error:
        log.error(f"drapsweep: {error}")
        return BAD_INPUT
    except StudyError as error:
        log.error(f"drapsweep: {error}")
        return FAILED
    except BrokenPipeError:  # as after `| head`
        _discard_output()
        return DONE
    except OSError as error:
        log.error(f"drapsweep: {explain_file_error(error.filename or _unnamed_file(), error)}")
        return FAILED
    return status


def _unnamed_file() -> str:
    """Say which file an OSError without a name is about. Standard output is at fault if it fails again."""
    try:
        print(flush=True)
    except OSError:
        _discard_output()
        return "Standard output"
    return "A file"


def _leave_ascii_locale() -> None:
    """Start the command again in Python's UTF-8 mode, if file names are taken to be ASCII.

    Python does this by itself in the C locale, unless it is told not to. Without it, `label=é` would be saved as two
    undecoded bytes, and a study file could name no file outside ASCII.
    """
    is_ascii = codecs.lookup(sys.getfilesystemencoding()).name == "ascii"
    can_restart = sys.argv[0] not in ("", "-") and os.environ.get("PYTHONUTF8") != "1"
    if is_ascii and can_restart:
        environment = os.environ | {"PYTHONUTF8": "1"}
        if all(map(str.isascii, sys.argv)):  # nothing shows that the terminal can display more
            environment.setdefault("PYTHONIOENCODING", "ascii")
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], environment)


def main(words: Sequence[str] | None = None, command: Callable[[list[str]], int] | None = None) -> int:
    """Run a command and return its exit status. Without a `command`, the first word names it.

    Without `words`, it takes the process's own arguments, and expects the process to exit when it returns.
    """
    owns_the_process = words is None
    if words is None:
        _leave_ascii_locale()
        words = sys.argv[1:]
    # A label is text, whereas the undecoded bytes in a file's name must stay as they are.
    words = [decode_escaped_bytes(word) if word.lstrip("+").startswith("label=") else word for word in words]
    # As on the workers: a solve is single-threaded. NumPy reads these when it is imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=TRANSLITERATE)
    handler = InterruptHandler()
    with _logging_to_standard_error(), handler.installed(until_exit=owns_the_process):
        try:
            try:
                status = _dispatch(words, command)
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
