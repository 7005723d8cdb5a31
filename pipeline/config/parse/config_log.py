"""The logger for warnings about a config, and context managers that filter it.

A config may be read several times, such as once for each swept preset, which would repeat its warnings.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator

log = logging.getLogger(__package__)


@contextlib.contextmanager
def _filter_log(is_kept: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    """Within the block, log only the records for which `is_kept` is true."""
    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)


def log_each_message_once() -> contextlib.AbstractContextManager[None]:
    """Return a context manager within which each distinct message is logged only once."""
    logged: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_logged = record.getMessage() in logged
        logged.add(record.getMessage())
        return not was_logged

    return _filter_log(is_new)


def suppress_log() -> contextlib.AbstractContextManager[None]:
    """Return a context manager within which this logger logs nothing."""
    return _filter_log(lambda record: False)
