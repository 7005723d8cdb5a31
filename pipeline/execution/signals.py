"""Ctrl-C and SIGTERM, held back until there is a good moment to stop."""

import _thread
import atexit
import contextlib
import signal
import sys
import threading
import time
from collections.abc import Iterator
from types import FrameType
from typing import NoReturn

STOP_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_INSISTENT = 3  # signals
_BURST_SECONDS = 1.0
_REDELIVERY_SECONDS = 0.05


def _interrupt(handler: object) -> NoReturn:
    """Raise KeyboardInterrupt, through the command's own handler if it has one."""
    if isinstance(handler, InterruptHandler):
        handler.interrupt()
    raise KeyboardInterrupt


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Inside, a signal only sets the event; KeyboardInterrupt is raised on leaving. The third signal does not wait."""
    requested = threading.Event()
    received = list[int]()
    outer_handler = signal.getsignal(signal.SIGTERM)

    def note(number: int, frame: FrameType | None) -> None:
        received.append(number)
        requested.set()
        if len(received) >= _INSISTENT:
            _interrupt(outer_handler)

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
        _interrupt(outer_handler)


def _ignore(numbers: list[signal.Signals]) -> None:
    for number in numbers:
        signal.signal(number, signal.SIG_IGN)


class InterruptHandler:
    """A handler of Ctrl-C and SIGTERM for a whole command. It raises KeyboardInterrupt once for a burst of signals.

    A second exception would cut short the clean-up that the first has started. A signal that comes later than the
    burst raises again, so that a slow clean-up can still be interrupted.
    """

    def __init__(self) -> None:
        self.was_called = False
        self.is_armed = True
        self._quiet_until = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.was_called = True
        if self.is_armed and time.monotonic() >= self._quiet_until:
            self.interrupt()

    def interrupt(self) -> NoReturn:
        """Raise KeyboardInterrupt, and ignore the signals that follow at once."""
        self._quiet_until = time.monotonic() + _BURST_SECONDS
        self.was_called = True
        raise KeyboardInterrupt

    def _raise_again(self) -> None:
        self._quiet_until = 0.0
        _thread.interrupt_main(signal.SIGTERM)

    @contextlib.contextmanager
    def installed(self, *, until_exit: bool) -> Iterator[None]:
        """Handle the signals inside. With `until_exit` they are also ignored while Python shuts down."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = [signal.SIGTERM]
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # a shell's background job is to ignore Ctrl-C
            numbers.append(signal.SIGINT)
        report_unraisable = sys.unraisablehook

        def on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
            # Python prints and drops an exception that is raised in a finaliser or in a callback from compiled code.
            if isinstance(unraisable.exc_value, KeyboardInterrupt):
                timer = threading.Timer(_REDELIVERY_SECONDS, self._raise_again)
                timer.daemon = True
                timer.start()
            elif not self.was_called:  # an object that was interrupted half made may fail to finalise
                report_unraisable(unraisable)

        before = {number: signal.signal(number, self) for number in numbers}
        sys.unraisablehook = on_unraisable
        try:
            yield
        finally:
            self.is_armed = False
            if until_exit and self.was_called:
                _ignore(numbers)
            else:
                sys.unraisablehook = report_unraisable
                for number, handler in before.items():
                    signal.signal(number, handler or signal.SIG_DFL)
                if until_exit:
                    atexit.register(_ignore, numbers)
