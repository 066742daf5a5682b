"""Write a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


@contextmanager
def whole_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block finishes."""
    _require_free(path, overwrite)
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name[-100:]}")
    try:
        scratch.touch()
    except OSError as error:
        raise type(error)(f"cannot write to the folder {path.parent}: {error.strerror}") from None
    try:
        yield scratch
        with scratch.open("r+b") as file:
            os.fsync(file.fileno())
        _require_free(path, overwrite)  # writing can take minutes
        try:
            scratch.replace(path)
        except PermissionError:
            raise PermissionError(
                f"cannot replace {path}: is it open in another program?"
            ) from None
    finally:
        scratch.unlink(missing_ok=True)


def _require_free(path: Path, overwrite: bool) -> None:
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder: name a file")
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}")
