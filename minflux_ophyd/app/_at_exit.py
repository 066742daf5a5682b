"""Doing something when the program ends, also if nobody has closed the session."""

import concurrent.futures.thread  # noqa: F401  Its exit hook must be older than ours.
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

_pending: list[Callable[[], None]] = []
# Windows sends SIGBREAK when its console is closed.
_SIGNALS = [getattr(signal, s) for s in ("SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, s)]


def _run_pending() -> None:
    with ExitStack() as stack:
        for action in _pending:
            stack.callback(action)


# Hooks of `atexit` come too late: by then no thread takes work, and the drivers need theirs.
threading._register_atexit(_run_pending)  # type: ignore[attr-defined]


@contextmanager
def at_exit(action: Callable[[], None]) -> Iterator[None]:
    """Within this block, `action` runs when Python exits or is told to terminate."""
    with ExitStack() as stack:
        _pending.append(action)
        stack.callback(_pending.remove, action)
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) == signal.SIG_DFL:
                    signal.signal(number, lambda number, _: sys.exit(128 + number))
                    stack.callback(signal.signal, number, signal.SIG_DFL)
        yield
