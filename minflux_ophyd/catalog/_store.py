"""A catalog folder, opened for reading and writing without a server."""

import logging
import secrets
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from event_model import RunRouter
from tiled.catalog import from_uri as open_tree
from tiled.client import Context, from_context, from_uri
from tiled.config import Authentication
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app

from analysis.formats._streams import MIMETYPE
from minflux_ophyd.catalog._adapter import RowFileAdapter, export_documents
from minflux_ophyd.catalog._index import Index
from minflux_ophyd.catalog._journal import append_document, read_documents

_INDEX = "index"
_RUNS = "runs"

default_serialization_registry.register("BlueskyRun", "application/json-seq", export_documents)


def is_url(place: object) -> bool:
    return isinstance(place, str) and place.startswith(("http://", "https://"))


class Store:
    """Call it with documents to store them; query `catalog`, a Tiled client."""

    def __init__(self, folder: str | PathLike[str], *, create: bool = True) -> None:
        self.folder = Path(folder).expanduser().resolve()
        if self.folder.is_file():
            raise NotADirectoryError(f"{self.folder} is a file, but a catalog is a folder")
        is_empty = self.folder.is_dir() and not any(self.folder.iterdir())
        if not (create or is_empty or (self.folder / _RUNS).is_dir()):
            raise FileNotFoundError(f"there is no catalog in {self.folder}")
        self._context = _embedded_tiled(self.folder)
        self.catalog = from_context(self._context)
        self._index = Index(self.catalog)
        self._router = RunRouter([self._begin])
        self._writing = threading.Lock()  # the RunEngine and analyses write from their own threads

    def run_folder(self, uid: str) -> Path:
        return self.folder / _RUNS / uid

    def documents(self, uid: str) -> Iterator[tuple[str, dict[str, Any]]]:
        return read_documents(self.run_folder(uid))

    def __call__(self, name: str, doc: dict[str, Any]) -> None:
        with self._writing:
            self._router(name, doc)
        if name == "stop":  # whoever gets the uid next expects to find the run
            self._index.wait()
            if error := self._index.errors.pop(doc["run_start"], None):
                folder = self.run_folder(doc["run_start"])
                raise OSError(f"the run is whole in {folder}, but not in the index: {error}")

    def _begin(self, name: str, start: dict[str, Any]) -> tuple[list[Callable[..., None]], list]:
        def write(name: str, doc: dict[str, Any]) -> None:
            append_document(self.run_folder(start["uid"]), name, doc)
            self._index.put(start["uid"], name, doc)

        return [write], []

    def close(self) -> None:
        self._index.close()
        self._context.close()


def _embedded_tiled(folder: Path) -> Context:
    index = folder / _INDEX
    (folder / _RUNS).mkdir(parents=True, exist_ok=True)
    (index / "arrays").mkdir(parents=True, exist_ok=True)
    logging.getLogger("tiled").setLevel(logging.WARNING)
    tree = open_tree(
        f"sqlite:///{(index / 'catalog.sqlite').as_posix()}",
        init_if_not_exists=True,
        writable_storage=[
            str(index / "arrays"),
            f"sqlite:///{(index / 'events.sqlite').as_posix()}",
        ],
        readable_storage=[str(folder / _RUNS)],
        adapters_by_mimetype={MIMETYPE: RowFileAdapter},
        specs=[{"name": "CatalogOfBlueskyRuns", "version": "3.0"}],
    )
    key = Authentication(single_user_api_key=secrets.token_hex(32))
    return Context.from_app(build_app(tree, authentication=key))


@contextmanager
def opened(folder_or_url: str | PathLike[str]) -> Iterator[Any]:
    if is_url(folder_or_url):
        client = from_uri(folder_or_url)
        with closing(client.context):
            yield client
    else:
        with closing(Store(folder_or_url, create=False)) as store:
            yield store.catalog
