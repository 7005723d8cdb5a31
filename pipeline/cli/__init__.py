"""The command line: the exit status, the log on standard error, and errors as one line."""

import contextlib
import io
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence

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


def _dispatch(words: list[str], command: Callable[[list[str]], int] | None) -> int:
    from drapsweep.pipeline.cli.commands import dispatch
    from drapsweep.pipeline.errors import StudyError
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
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except OSError as error:
        log.error(f"drapsweep: {error.filename or 'A file'} cannot be written or read ({error.strerror or error}).")
        return FAILED
    return status


def main(words: Sequence[str] | None = None, command: Callable[[list[str]], int] | None = None) -> int:
    """Without a `command`, the first word names it."""
    # As on the workers: a solve is single-threaded. NumPy reads these when it is imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a table must print in any locale
    with contextlib.suppress(ValueError):  # outside the main thread
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    if words is None:
        words = sys.argv[1:]
    with _logging_to_standard_error():
        try:
            return _dispatch(list(words), command)
        except KeyboardInterrupt as interrupt:
            log.error(f"Interrupted. {interrupt}".strip())
            return INTERRUPTED
