"""Append-only `.npy` files of rows, and the bluesky documents that announce them."""

import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
from numpy.typing import NDArray

MIMETYPE = "application/x-minflux-rows+npy"
_ROW_DIGITS = 20  # the header keeps its length as the file grows


def _header(dtype: np.dtype[np.void], rows: int) -> bytes:
    text = (
        f"{{'descr': {dtype.descr!a}, 'fortran_order': False, 'shape': ({rows:{_ROW_DIGITS}d},)}}"
    )
    text += " " * (-(len(text) + 11) % 64) + "\n"
    return np.lib.format.magic(1, 0) + len(text).to_bytes(2, "little") + text.encode("ascii")


def describe_rows(key: str, dtype: np.dtype[np.void], source: str) -> dict[str, Any]:
    """The data keys of a stream whose rows are in a file."""
    return {
        key: {
            "source": source,
            "dtype": "array",
            "shape": [],
            "dtype_numpy": [list(field) for field in dtype.descr],
            "external": "STREAM:",
        }
    }


def dtype_of(data_key: dict[str, Any]) -> np.dtype[np.void]:
    """The dtype that `describe_rows` described."""
    return np.dtype([tuple(field) for field in data_key["dtype_numpy"]])


class RowFile:
    """A new file that `np.load` opens at any moment, with all rows appended so far."""

    def __init__(self, path: Path, dtype: np.dtype[np.void], key: str) -> None:
        self.path, self.dtype, self.key = path.resolve(), dtype, key
        self.rows = 0
        self._uid = str(uuid.uuid4())
        self._announced_rows: int | None = None
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("xb") as file:
            file.write(_header(dtype, 0))

    def append(self, rows: NDArray[np.void]) -> None:
        if rows.dtype != self.dtype:
            raise TypeError(f"{self.path.name} holds {self.dtype}, not {rows.dtype}")
        if not len(rows):
            return
        header = _header(self.dtype, self.rows + len(rows))
        # Rows first: the header must never promise more than the file holds.
        with self.path.open("r+b") as file:
            file.seek(len(header) + self.rows * self.dtype.itemsize)
            file.write(np.ascontiguousarray(rows).view(np.uint8).data)
            file.seek(0)
            file.write(header)
        self.rows += len(rows)

    def sync(self) -> None:
        """Wait until the rows are on the disk itself."""
        with self.path.open("r+b") as file:
            os.fsync(file.fileno())

    def new_documents(self) -> Iterator[tuple[str, dict[str, Any]]]:
        """A StreamResource the first time, and a StreamDatum for rows not yet announced."""
        if self._announced_rows is None:
            self._announced_rows = 0
            resource = {
                "uid": self._uid,
                "data_key": self.key,
                "mimetype": MIMETYPE,
                "uri": self.path.as_uri(),
                "parameters": {},
            }
            yield "stream_resource", resource
        if self.rows > self._announced_rows:
            start, self._announced_rows = self._announced_rows, self.rows
            yield "stream_datum", stream_datum(self._uid, start, self._announced_rows)


def stream_datum(resource_uid: str, start: int, stop: int) -> dict[str, Any]:
    """The document for rows `start` to `stop`. Its run fills in `descriptor` and `seq_nums`."""
    return {
        "uid": f"{resource_uid}/{start}",
        "stream_resource": resource_uid,
        "descriptor": "",
        "indices": {"start": start, "stop": stop},
        "seq_nums": {"start": 0, "stop": 0},
    }


def path_of(uri: str) -> Path:
    """The path that a `file:` URI names, on Windows shares too."""
    parts = urlparse(uri)
    host = f"//{parts.netloc}" if parts.netloc not in ("", "localhost") else ""
    return Path(url2pathname(host + parts.path))


def read_rows(path: Path, start: int = 0, stop: int | None = None) -> NDArray[np.void]:
    """Rows of a `RowFile`, without loading or mapping the rest."""
    with path.open("rb") as file:
        np.lib.format.read_magic(file)
        (rows,), _, dtype = np.lib.format.read_array_header_1_0(file)
        count = (rows if stop is None else stop) - start
        found = np.fromfile(file, dtype, count=count, offset=start * dtype.itemsize)
    if len(found) < count:
        raise OSError(
            f"{path} is cut short: it ends at row {start + len(found)}, not {stop or rows}"
        )
    return found
