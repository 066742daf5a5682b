"""The SQLite file of the index. It can always be thrown away, and built again from the runs."""

import logging
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from sqlalchemy import URL
from tiled.catalog.core import REQUIRED_REVISION, initialize_catalog_database

from minflux_ophyd.catalog._disk import taking_turns
from minflux_ophyd.catalog._folder import CatalogFolder

logger = logging.getLogger(__name__)

# Named after Tiled's schema, so that another Tiled builds its own and none is ever migrated.
_NAME = f"{REQUIRED_REVISION}.sqlite"
_PARTS = (_NAME, f"{_NAME}-wal", f"{_NAME}-shm")


def _uri(path: Path) -> str:
    url = URL.create("sqlite+aiosqlite", database=str(path), query={"timeout": "60"})
    return url.render_as_string()


def _is_sound(path: Path) -> bool:
    try:
        with closing(sqlite3.connect(path, timeout=60)) as db:
            return db.execute("SELECT id FROM nodes WHERE id = 0").fetchone() is not None
    except sqlite3.DatabaseError:
        return False


def _prepare(place: Path, *, rebuild: bool) -> str:
    path = place / _NAME
    if not rebuild and path.exists():
        if _is_sound(path):
            return _uri(path)
        logger.warning("the index in %s is damaged, so it is built again from the runs", place)
    for part in _PARTS:
        (place / part).unlink(missing_ok=True)
    with tempfile.TemporaryDirectory() as scratch:  # so that a kill leaves no half of a schema
        initialize_catalog_database(f"sqlite:///{Path(scratch, _NAME).as_posix()}")
        shutil.copyfile(Path(scratch, _NAME), path.with_suffix(".new"))
    path.with_suffix(".new").replace(path)
    return _uri(path)


@contextmanager
def sqlite_index(folder: CatalogFolder, *, rebuild: bool = False) -> Iterator[str]:
    """The URI of the folder's index, or of a temporary copy if it cannot be written."""
    place, uri = folder.path / "index", None
    if not folder.why_unwritable:
        try:
            place.mkdir(exist_ok=True)
            with taking_turns(place / "lock"):
                for part in _PARTS:  # it may be another user's
                    if (place / part).exists() and not os.access(place / part, os.W_OK):
                        raise PermissionError(f"{part} is read-only")
                uri = _prepare(place, rebuild=rebuild)
        except OSError as error:
            if rebuild:
                raise OSError(
                    f"the index in {place} cannot be replaced ({error}): close the other programs "
                    "that use this catalog"
                ) from error
            logger.warning("the index in %s is left as it is: %s", place, error)
    if uri:
        yield uri
        return
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for part in _PARTS[:2]:
            with suppress(OSError):
                shutil.copyfile(place / part, Path(scratch, part))
        yield _prepare(Path(scratch), rebuild=rebuild)
