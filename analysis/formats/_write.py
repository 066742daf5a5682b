"""Writing tables to files that other programs read."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from analysis._settings import unknown_name


@contextmanager
def whole_file(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield a scratch path that becomes `path` only if the block finishes."""
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists: choose another name, or pass --overwrite")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent}")
    scratch = path.with_name(f".{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield scratch
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


def write_table(table: pd.DataFrame, path: Path, *, overwrite: bool = False) -> None:
    """Write `table` in the format that the suffix of `path` names."""
    if path.suffix.lower() != ".csv":
        raise unknown_name("suffix", path.suffix, [".csv"])
    with whole_file(path, overwrite=overwrite) as scratch:
        table.to_csv(scratch, index=False)
