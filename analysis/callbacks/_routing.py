"""Which run a document belongs to.

event-model's RunRouter keeps every StreamDatum until the run ends: 100 MB in a night.
"""

import threading
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Routes(Generic[T]):
    """Holds what `begin(start)` makes for each open run. Any thread may call it."""

    def __init__(self, begin: Callable[[Any], T | None]) -> None:
        self._begin = begin
        self._runs: dict[str, T] = {}  # by the uids of the run, its descriptors and its resources
        self._lock = threading.Lock()

    def run_of(self, name: str, doc: Mapping[str, Any]) -> T | None:
        with self._lock:
            if name == "start":
                run = self._begin(doc)
            else:
                parent = doc.get("run_start") or doc.get("descriptor") or doc.get("resource")
                run = self._runs.get(parent or "")
            if run is not None and name in ("start", "descriptor", "resource"):
                self._runs[doc["uid"]] = run
            elif name == "stop":
                self._runs = {uid: other for uid, other in self._runs.items() if other is not run}
            return run

    def open_runs(self) -> set[T]:
        with self._lock:
            return set(self._runs.values())
