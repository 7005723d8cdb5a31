"""The log of the reading of a study, which may go over the same lines several times."""

import contextlib
import logging
from collections.abc import Callable, Iterator

log = logging.getLogger(__package__)


@contextlib.contextmanager
def _only(is_kept: Callable[[logging.LogRecord], bool]) -> Iterator[None]:
    log.addFilter(is_kept)
    try:
        yield
    finally:
        log.removeFilter(is_kept)


def each_once() -> contextlib.AbstractContextManager[None]:
    said: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        was_said = record.getMessage() in said
        said.add(record.getMessage())
        return not was_said

    return _only(is_new)


def unsaid() -> contextlib.AbstractContextManager[None]:
    return _only(lambda record: False)
