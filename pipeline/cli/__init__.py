"""The command line. Each command's module is imported only when it runs."""

import contextlib
import importlib
import io
import os
import signal
import sys
from collections.abc import Sequence

DONE, FAILED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


def _dispatch(words: list[str]) -> int:
    from drapsweep.pipeline.cli.usage import parse
    from drapsweep.pipeline.execution.errors import StudyError
    from drapsweep.pipeline.messages import say
    from drapsweep.solver.errors import InputError

    try:
        command, arguments = parse(words)
        status: int = importlib.import_module(f"drapsweep.pipeline.cli.{command}").main(arguments)
        sys.stdout.flush()
    except (InputError, StudyError) as error:
        say(f"drapsweep: {error}")
        return BAD_INPUT if isinstance(error, InputError) else FAILED
    except BrokenPipeError:  # as after `| head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return DONE
    except OSError as error:
        say(f"drapsweep: {error.filename or 'A file'} cannot be written or read ({error.strerror or error}).")
        return FAILED
    return status


def main(words: Sequence[str] | None = None) -> int:
    # As on the workers, so that a run recomputed here gives the same bits. NumPy reads these when it is imported.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a table must print in any locale
    with contextlib.suppress(ValueError):  # outside the main thread
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        return _dispatch(list(sys.argv[1:] if words is None else words))
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {interrupt}".strip(), file=sys.stderr)
        return INTERRUPTED
