"""Writing runs into Tiled, off the RunEngine's thread."""

import logging
import queue
import threading
import time
from typing import Any

from bluesky_tiled_plugins.writing.tiled_writer import RunNormalizer, _RunWriter
from tiled.structures.core import StructureFamily
from tiled.structures.data_source import Asset, DataSource, Management

from analysis.callbacks._output import plain
from analysis.formats._streams import MIMETYPE, dtype_of
from minflux_ophyd.catalog._adapter import table_structure

logger = logging.getLogger(__name__)

Document = dict[str, Any]
_FLUSH_PERIOD_S = 1.0
_JSON_TYPES = {"f": "number", "b": "boolean", "U": "string"}


class _RunIndexer:
    """bluesky's writer for ordinary streams; a row file becomes one table that needs no updates."""

    def __init__(self, catalog: Any) -> None:
        self._writer = _RunWriter(catalog, batch_size=10_000, max_array_size=0)
        self._ordinary = RunNormalizer()
        self._ordinary.subscribe(self._writer)
        self._row_streams: dict[str, Document] = {}  # by data key, until the file is announced
        self._row_files: set[str] = set()
        self._float_keys: set[str] = set()

    def __call__(self, name: str, doc: Document) -> None:
        if name == "start":
            doc = plain(doc)
        elif name == "descriptor":
            doc = self._describe(doc)
        elif name == "stream_resource" and doc["mimetype"] == MIMETYPE:
            return self._register(doc)
        elif name == "stream_datum" and doc["stream_resource"] in self._row_files:
            return None
        elif name == "event_page":
            # A column's type is taken from its first values, and 0 may be followed by 0.5.
            keys = self._float_keys & doc["data"].keys()
            floats = {key: [float(value) for value in doc["data"][key]] for key in keys}
            doc = {**doc, "data": doc["data"] | floats}
        self._ordinary(name, doc)
        return None

    def _describe(self, doc: Document) -> Document:
        keys = {}
        for name, key in doc["data_keys"].items():
            if key.get("external") == "STREAM:" and isinstance(key.get("dtype_numpy"), list):
                self._row_streams[name] = doc
                dtype = dtype_of(key)
                for column in dtype.names or ():
                    kind = _JSON_TYPES.get(dtype[column].kind, "integer")
                    keys[column] = {"source": key["source"], "dtype": kind, "shape": []}
            else:
                keys[name] = key
                if key["dtype"] == "number" and not key["shape"]:
                    self._float_keys.add(name)
        owned = {
            device: [name for name in names if name in keys]
            for device, names in doc.get("object_keys", {}).items()
        }
        return {**doc, "data_keys": keys, "object_keys": owned}

    def _register(self, resource: Document) -> None:
        descriptor = self._row_streams.pop(resource["data_key"])
        self._row_files.add(resource["uid"])
        source = DataSource(
            structure_family=StructureFamily.table,
            structure=table_structure(dtype_of(descriptor["data_keys"][resource["data_key"]])),
            mimetype=MIMETYPE,
            parameters={"time": descriptor["time"]},
            assets=[Asset(data_uri=resource["uri"], is_directory=False, parameter="data_uri")],
            management=Management.external,
        )
        stream = self._writer._desc_nodes[descriptor["uid"]]
        stream.new(StructureFamily.table, [source], key="internal")

    def flush(self) -> None:
        """Write the events that wait for their batch to fill."""
        for stream, events in self._writer._internal_data_cache.items():
            if events:
                self._writer._write_internal_data(events, self._writer._desc_nodes[stream])
                events.clear()


class Index:
    """Takes documents from any thread. A run whose indexing fails is left to its journal."""

    def __init__(self, catalog: Any) -> None:
        self._catalog = catalog
        self._runs: dict[str, _RunIndexer] = {}
        self.errors: dict[str, Exception] = {}
        self._queue: queue.Queue[tuple[str, str, Any]] = queue.Queue()
        self._thread = threading.Thread(target=self._work, name="catalog index", daemon=True)
        self._thread.start()

    def put(self, uid: str, name: str, doc: Document) -> None:
        self._queue.put((uid, name, doc))

    def wait(self) -> None:
        """Return when all documents put so far can be queried."""
        done = threading.Event()
        self._queue.put(("", "flush", done))
        done.wait()

    def close(self) -> None:
        self._queue.put(("", "close", None))
        self._thread.join()

    def _work(self) -> None:
        flushed_s = time.monotonic()
        while True:
            try:
                uid, name, doc = self._queue.get(timeout=_FLUSH_PERIOD_S)
            except queue.Empty:
                uid, name, doc = "", "idle", None
            if name == "start":
                self._runs[uid] = _RunIndexer(self._catalog)
            if uid in self._runs:
                self._try(uid, self._runs[uid], name, doc)
            if name == "stop":
                self._runs.pop(uid, None)
            if not uid or time.monotonic() - flushed_s > _FLUSH_PERIOD_S:
                for open_uid, run in list(self._runs.items()):
                    self._try(open_uid, run.flush)
                flushed_s = time.monotonic()
            if name == "flush":
                doc.set()
            elif name == "close":
                return

    def _try(self, uid: str, write: Any, *arguments: Any) -> None:
        try:
            write(*arguments)
        except Exception as error:
            logger.error("run %s is on disk, but could not be indexed: %r", uid[:8], error)
            self.errors[uid] = error
            del self._runs[uid]
