"""A RunEngine that can be closed, and that leaves the user's thread responsive."""

import asyncio
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from bluesky import RunEngine
from bluesky.utils import DuringTask

_WAKE_PERIOD_S = 0.05
_CANCEL_TIMEOUT_S = 5.0


class Waiting(DuringTask):
    """Wakes often, to do its `chores` and because Windows lets no Ctrl-C into an endless wait."""

    def __init__(self) -> None:
        self.chores: list[Callable[[], None]] = []

    def block(self, blocking_event: threading.Event) -> None:
        ended = False
        while not ended:
            ended = blocking_event.wait(_WAKE_PERIOD_S)
            for chore in self.chores:
                chore()


@contextmanager
def open_engine(waiting: Waiting) -> Iterator[RunEngine]:
    """A RunEngine whose event loop and thread end with the block."""
    loop = _new_loop()
    engine = RunEngine(loop=loop, during_task=waiting)
    loop.set_exception_handler(_unless_cancelled_at_a_pause)
    try:
        yield engine
    finally:
        asyncio.run_coroutine_threadsafe(_cancel_other_tasks(), loop).result()
        loop.call_soon_threadsafe(loop.stop)
        engine._th.join()
        loop.close()


async def _cancel_other_tasks() -> None:
    """A failed reading of several parts leaves the other parts' readings under way."""
    if tasks := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks, timeout=_CANCEL_TIMEOUT_S)


def _new_loop() -> asyncio.AbstractEventLoop:
    if sys.platform == "win32":
        # Serial ports need this kind, and Jupyter makes another one the default.
        return asyncio.ProactorEventLoop()
    return asyncio.new_event_loop()


def _unless_cancelled_at_a_pause(loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    # bluesky cancels a status's future at a pause, and later sets it all the same.
    is_invalid = isinstance(context.get("exception"), asyncio.InvalidStateError)
    if not (is_invalid and "_status_object_completed" in context["message"]):
        loop.default_exception_handler(context)
