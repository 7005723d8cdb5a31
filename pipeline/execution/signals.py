"""The handling of Ctrl-C and SIGTERM.

`InterruptHandler` turns these signals into a KeyboardInterrupt for a whole command. `defer_interrupts` holds that
exception back during work that should stop only at a safe point.
"""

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
_SIGNALS_TO_FORCE = 3  # the number of signals after which an interrupt is no longer deferred
_BURST_SECONDS = 1.0
_REDELIVERY_SECONDS = 0.05  # the delay before a KeyboardInterrupt that Python has dropped is raised again


def _interrupt(handler: object) -> NoReturn:
    """Raise KeyboardInterrupt, through the command's own handler if it has one."""
    if isinstance(handler, InterruptHandler):
        handler.interrupt()
    raise KeyboardInterrupt


@contextlib.contextmanager
def defer_interrupts() -> Iterator[threading.Event]:
    """Defer stop signals until the end of the `with` block, and yield an event that is set when one arrives.

    If a signal has arrived, KeyboardInterrupt is raised on leaving the block. The third signal raises it at once.
    Outside the main thread, no signal is handled.
    """
    requested = threading.Event()
    received = list[int]()
    outer_handler = signal.getsignal(signal.SIGTERM)

    def on_signal(number: int, frame: FrameType | None) -> None:
        received.append(number)
        requested.set()
        if len(received) >= _SIGNALS_TO_FORCE:
            _interrupt(outer_handler)

    is_main_thread = threading.current_thread() is threading.main_thread()
    # If SIGHUP is ignored, as under nohup, it stays ignored, so that the command outlives its terminal.
    numbers = [
        each
        for each in STOP_SIGNALS
        if is_main_thread and not (each.name == "SIGHUP" and signal.getsignal(each) == signal.SIG_IGN)
    ]
    previous_handlers = {number: signal.signal(number, on_signal) for number in numbers}
    try:
        yield requested
    finally:
        for number, handler in previous_handlers.items():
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
        self.was_called = False  # whether a signal has arrived
        self.is_armed = True  # whether a signal still raises KeyboardInterrupt
        self._quiet_until = 0.0

    def __call__(self, number: int, frame: FrameType | None) -> None:
        self.was_called = True
        if self.is_armed and time.monotonic() >= self._quiet_until:
            self.interrupt()

    def interrupt(self) -> NoReturn:
        """Raise KeyboardInterrupt, and ignore further signals for `_BURST_SECONDS`."""
        self._quiet_until = time.monotonic() + _BURST_SECONDS
        self.was_called = True
        raise KeyboardInterrupt

    def _raise_again(self) -> None:
        """Interrupt the main thread again, after Python has dropped a KeyboardInterrupt."""
        self._quiet_until = 0.0
        _thread.interrupt_main(signal.SIGTERM)

    @contextlib.contextmanager
    def install(self, *, until_exit: bool) -> Iterator[None]:
        """Handle the signals during the `with` block. With `until_exit`, also ignore them while Python shuts down."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        numbers = [signal.SIGTERM]
        if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:  # a shell's background job must keep ignoring Ctrl-C
            numbers.append(signal.SIGINT)
        report_unraisable = sys.unraisablehook

        def on_unraisable(unraisable: "sys.UnraisableHookArgs") -> None:
            # Python prints and drops an exception that is raised in a finaliser or in a callback from compiled code.
            if isinstance(unraisable.exc_value, KeyboardInterrupt):
                timer = threading.Timer(_REDELIVERY_SECONDS, self._raise_again)
                timer.daemon = True
                timer.start()
            elif not self.was_called:  # after an interrupt, half-built objects may fail to finalise
                report_unraisable(unraisable)

        previous_handlers = {number: signal.signal(number, self) for number in numbers}
        sys.unraisablehook = on_unraisable
        try:
            yield
        finally:
            self.is_armed = False
            if until_exit and self.was_called:
                _ignore(numbers)
            else:
                sys.unraisablehook = report_unraisable
                for number, handler in previous_handlers.items():
                    signal.signal(number, handler or signal.SIG_DFL)
                if until_exit:
                    atexit.register(_ignore, numbers)
