"""The table of `minflux runs`."""

from datetime import datetime
from typing import Any

from databroker.queries import In

from minflux_ophyd.app._lookup import RAW_PURPOSES


def list_runs(catalog: Any, *, last: int) -> list[dict[str, Any]]:
    found = catalog.search(In("purpose", RAW_PURPOSES))
    return [_row(run.metadata) for run in found.values().tail(last)]


def _row(metadata: Any) -> dict[str, Any]:
    start, stop = metadata["start"], metadata.get("stop") or {}
    return {
        "uid": start["uid"],
        "time": datetime.fromtimestamp(start["time"]).isoformat(" ", timespec="seconds"),
        "plan_name": start.get("plan_name", ""),
        "sample": start.get("sample") or start.get("file", ""),
        "status": stop.get("exit_status", "open"),
        "reason": stop.get("reason", ""),
    }


def print_runs(rows: list[dict[str, Any]]) -> None:
    if not rows:
        print("no runs")
        return
    cells = [list(rows[0])]
    cells += [[row["uid"][:8], *(str(value) for value in list(row.values())[1:])] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for line in cells:
        print("  ".join(map(str.ljust, line, widths)).rstrip())
