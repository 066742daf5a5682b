"""Finding runs by the names that people type."""

import re
from typing import Any

from databroker.queries import In, Key

RAW_PURPOSES = ["measurement", "import"]


def find_run(catalog: Any, name: str | int) -> Any:
    """The run with this uid, or the start of it. -1 is the last measured or imported run."""
    name = str(name)
    if re.fullmatch(r"-[1-9]\d*", name):
        runs = catalog.search(In("purpose", RAW_PURPOSES))
        if -int(name) > len(runs):
            raise LookupError(f"there is no run {name}: the catalog holds {len(runs)}")
        return runs[int(name)].v3
    if not re.fullmatch(r"[0-9a-f-]{5,36}", name):
        raise LookupError(f"{name!r} names no run: give 5 or more characters of a uid, or -1")
    try:
        return catalog[name].v3
    except KeyError:
        raise LookupError(f"no run has a uid that starts with {name!r}") from None


def last_analysis(catalog: Any, run: Any) -> Any | None:
    """`run` if it is derived, or else the newest run derived from it."""
    if "parent_uid" in run.start:
        return run
    derived = catalog.search(Key("parent_uid") == run.start["uid"]).values().tail(1)
    return derived[0].v3 if derived else None
