"""Ending at Ctrl-C. It imports no JAX.

A KeyboardInterrupt is not enough: imports and finalisers swallow it, and Python can crash as it
shuts down while XLA compiles. So the handler tidies up, and ends the process itself.
"""

import contextlib
import os
import signal
from collections.abc import Callable

INTERRUPTED = 130
_undoings: list[Callable[[], object]] = []


def _stop(*_: object) -> None:
    for undo in reversed(_undoings):
        with contextlib.suppress(OSError):
            undo()
    with contextlib.suppress(OSError):
        os.write(2, b"jmcm: error: interrupted\n")
    os._exit(INTERRUPTED)


def stop_at_interrupt() -> None:
    """Only the owner of a process may call this. One that was told to ignore Ctrl-C still does."""
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _stop)


def undo_at_interrupt(undo: Callable[[], object]) -> None:
    if signal.getsignal(signal.SIGINT) is _stop:
        _undoings.append(undo)


def finish_regardless() -> None:
    """Ignore Ctrl-C from here on, since it would leave some outputs replaced and others not."""
    if signal.getsignal(signal.SIGINT) is _stop:
        signal.signal(signal.SIGINT, signal.SIG_IGN)
