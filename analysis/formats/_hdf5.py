"""Open HDF5 files of unknown origin, and read only what is in the file itself."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from analysis.formats._limits import MAX_BYTES, check_size, damaged

RUN_TAG = "minflux_run_version"


@contextmanager
def open_hdf5(path: Path) -> Iterator[h5py.File]:
    try:
        # Locks fail on many network drives.
        with h5py.File(path, "r", locking=False) as file:
            yield file
    except (OSError, KeyError, RuntimeError, TypeError, UnicodeError) as error:
        if getattr(error, "errno", None):  # the disk's fault, not the file's
            raise
        raise damaged("HDF5 file", error) from error


def members(group: h5py.Group, limit_bytes: int = MAX_BYTES) -> dict[str, Any]:
    """A group's datasets and groups, without links, which could lead to other files."""
    found = {
        name: group[name]
        for name in group
        if isinstance(group.get(name, getlink=True), h5py.HardLink)
    }
    datasets = [member for member in found.values() if isinstance(member, h5py.Dataset)]
    for dataset in datasets:
        if dataset.is_virtual or dataset.external:
            raise ValueError(f"{dataset.name} is stored in other files; save it as one file")
    size = sum((dataset.size or 0) * dataset.dtype.itemsize for dataset in datasets)
    check_size(size, Path(group.file.filename).stat().st_size, limit_bytes)
    return found
