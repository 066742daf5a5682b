"""The Tiled application of a catalog folder, and a client that talks to it without a port."""

import logging
import secrets
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

from fastapi import FastAPI, Request
from fastapi.responses import JSONResponse
from pydantic.warnings import UnsupportedFieldAttributeWarning
from sqlalchemy.exc import DBAPIError
from tiled.client import Context
from tiled.config import Authentication, MetricsConfig
from tiled.media_type_registration import default_serialization_registry
from tiled.server.app import build_app
from tiled.server.dependencies import get_root_tree
from tiled.server.settings import Settings, get_settings

from minflux_ophyd.catalog._adapter import export_documents
from minflux_ophyd.catalog._client import catalog_client
from minflux_ophyd.catalog._database import sqlite_index
from minflux_ophyd.catalog._folder import CatalogFolder
from minflux_ophyd.catalog._index import Index, RunsTree

logger = logging.getLogger(__name__)

default_serialization_registry.register("BlueskyRun", "application/json-seq", export_documents)
logging.getLogger("tiled.server.app").setLevel(logging.WARNING)  # it would print its version


def tiled_app(index: Index, api_key: str) -> FastAPI:
    # FastAPI hides this at each request, with `catch_warnings`, which any other thread can undo.
    warnings.filterwarnings("ignore", category=UnsupportedFieldAttributeWarning)
    app = build_app(
        index.tree,
        authentication=Authentication(single_user_api_key=api_key),
        server_settings={"metrics": MetricsConfig(prometheus=False)},
    )
    # Tiled's own settings are one object for the process, and open to the environment.
    settings = Settings(
        single_user_api_key=api_key,
        allow_anonymous_access=False,
        response_bytesize_limit=2**62,
        exact_count_limit=-1,  # a sorted search ends where an estimated count does
    )

    async def fresh_tree() -> RunsTree:
        try:
            await index.refresh(if_due=True)
        except DBAPIError as error:  # as on a full disk: what it holds can still be read
            logger.warning("the index cannot be brought up to date: %s", error.orig)
        return index.tree

    async def explain(request: Request, error: Exception) -> JSONResponse:
        detail = str(error)
        if isinstance(error, DBAPIError):
            detail = f"the index cannot be read ({error.orig}); `minflux reindex` rebuilds it:"
        return JSONResponse({"detail": detail}, 409)  # a client would retry a 500 for a minute

    app.dependency_overrides[get_settings] = lambda: settings
    app.dependency_overrides[get_root_tree] = fresh_tree
    app.add_exception_handler(OSError, explain)
    app.add_exception_handler(DBAPIError, explain)
    return app


class Embedded:
    """`catalog` is a Tiled client, whose server runs in a thread of this process."""

    def __init__(self, index: Index) -> None:
        self._index = index
        self._context = Context.from_app(tiled_app(index, secrets.token_hex(32)))
        try:
            self._call(index.prepare)
            self._call(index.refresh)
            self.catalog = catalog_client(self._context)
        except BaseException:
            self.close()
            raise

    def _call(self, work: Callable[..., Awaitable[None]], *arguments: Any) -> None:
        self._context.http_client.portal.call(work, *arguments)

    def update(self, uid: str) -> None:
        """Index a run. If that fails, a later look at the folder makes up for it."""
        try:
            self._call(self._index.update, [uid])
        except DBAPIError as error:
            logger.warning("run %s is on disk, but not yet in the index: %s", uid[:8], error.orig)

    def close(self) -> None:
        self._context.close()


@contextmanager
def embedded(folder: CatalogFolder, *, rebuild: bool = False) -> Iterator[Embedded]:
    with ExitStack() as stack:
        uri = stack.enter_context(sqlite_index(folder, rebuild=rebuild))
        try:
            tiled = Embedded(Index(folder, uri))
        except DBAPIError as error:
            if rebuild:
                raise OSError(f"cannot index the runs in {folder.path}: {error.orig}") from error
            logger.warning("the index is damaged (%s), so it is built again", error.orig)
            yield stack.enter_context(embedded(folder, rebuild=True))
        else:
            yield stack.enter_context(closing(tiled))
