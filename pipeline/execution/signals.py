"""Ctrl-C and SIGTERM, held back until there is a good moment to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_INSISTENT = 3  # signals


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Inside, a signal only sets the event; KeyboardInterrupt is raised on leaving. The third signal does not wait."""
    requested = threading.Event()
    received = list[int]()

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        requested.set()
        if len(received) >= _INSISTENT:
            raise KeyboardInterrupt

    in_charge = threading.current_thread() is threading.main_thread()
    # nohup's wish to outlive the terminal is respected.
    numbers = [
        each
        for each in STOP_SIGNALS
        if in_charge and not (each.name == "SIGHUP" and signal.getsignal(each) == signal.SIG_IGN)
    ]
    before = {number: signal.signal(number, note) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if requested.is_set():
        raise KeyboardInterrupt
