"""A run's documents as they were emitted, one JSON line each, in the folder with its rows.

The journal and the row files are the data. The index only makes them searchable.
"""

import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from analysis.callbacks._output import FORMAT_VERSION
from analysis.formats._streams import MIMETYPE, path_of

JOURNAL = "documents.jsonl"


def _to_json(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else str(value)


def append_document(folder: Path, name: str, doc: dict[str, Any]) -> None:
    line = json.dumps({"name": name, "doc": doc}, default=_to_json)
    if name == "start":
        folder.mkdir(parents=True, exist_ok=True)
    with (folder / JOURNAL).open("a", encoding="utf-8", newline="\n") as file:
        file.write(line + "\n")
        if name in ("start", "stream_resource", "stop"):
            file.flush()
            os.fsync(file.fileno())


def read_documents(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """The documents written so far, pointing to where their files are now."""
    with (folder / JOURNAL).open(encoding="utf-8") as file:
        for line in file:
            if not line.endswith("\n"):  # still being written
                return
            entry = json.loads(line)
            name, doc = entry["name"], entry["doc"]
            if name == "start" and doc.get("format_version", 0) > FORMAT_VERSION:
                raise ValueError(
                    f"run {doc['uid'][:8]} has format version {doc['format_version']}, but this "
                    f"release reads up to {FORMAT_VERSION}: upgrade minflux-ophyd"
                )
            if name == "stream_resource" and doc["mimetype"] == MIMETYPE:
                doc["uri"] = (folder / path_of(doc["uri"]).name).as_uri()
            yield name, doc
