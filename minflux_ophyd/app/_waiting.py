"""What the user's thread does while the RunEngine works in its own."""

import threading
from collections.abc import Callable

from bluesky.utils import DuringTask

_WAKE_PERIOD_S = 0.05


class Waiting(DuringTask):
    """Wakes often, to do its `chores` and because Windows lets no Ctrl-C into an endless wait."""

    def __init__(self) -> None:
        self.chores: list[Callable[[], None]] = []

    def block(self, blocking_event: threading.Event) -> None:
        while not blocking_event.wait(_WAKE_PERIOD_S):
            for chore in self.chores:
                chore()
