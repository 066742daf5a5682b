"""How Tiled reads our files: a row file as a table, and a journal as a run's documents."""

import json
from collections.abc import AsyncIterator
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from tiled.adapters.array import ArrayAdapter
from tiled.adapters.core import Adapter
from tiled.adapters.utils import init_adapter_from_catalog
from tiled.structures.core import StructureFamily
from tiled.structures.table import TableStructure

from analysis.formats._streams import path_of
from minflux_ophyd.catalog._journal import read_documents


def table_structure(dtype: np.dtype[np.void]) -> TableStructure:
    return TableStructure.from_pandas(pd.DataFrame(np.zeros(1, dtype)).assign(time=0.0))


class RowFileAdapter(Adapter[TableStructure]):
    """A table has no fixed length, so it is always as long as the file, in all columns at once.

    databroker needs a column `time`: the stream's wall time plus the `t_s` since its first row.
    """

    structure_family = StructureFamily.table

    def __init__(
        self, data_uri: str, structure: TableStructure, *, time: float, **node: Any
    ) -> None:
        self._path, self._time = path_of(data_uri), time
        super().__init__(structure, **node)

    @classmethod
    def from_catalog(cls, data_source: Any, node: Any, /, **parameters: Any) -> Self:
        return init_adapter_from_catalog(cls, data_source, node, **parameters)

    def read(self, fields: list[str] | None = None) -> pd.DataFrame:
        rows = np.load(self._path, mmap_mode="r", allow_pickle=False)

        def column(name: str) -> np.ndarray:
            if name in rows.dtype.names:
                return np.array(rows[name])
            t_s = rows["t_s"] if "t_s" in rows.dtype.names else np.zeros(len(rows))
            return self._time + np.asarray(t_s - t_s[:1])

        return pd.DataFrame({name: column(name) for name in fields or self.structure().columns})

    def read_partition(self, partition: int, fields: list[str] | None = None) -> pd.DataFrame:
        return self.read(fields)

    def get(self, key: str) -> ArrayAdapter | None:
        if key not in self.structure().columns:
            return None
        values = self.read([key])[key]
        is_text = pd.api.types.is_string_dtype(values)
        return ArrayAdapter.from_array(values.to_numpy(str if is_text else None))


async def export_documents(
    mimetype: str, adapter: Any, metadata: Any, filter_for_access: Any
) -> AsyncIterator[str]:
    """Serve `run.documents()` from the journal, exactly as they were emitted."""
    uid = Path(metadata["start"]["uid"]).name
    for uri in adapter.context.readable_storage:
        if uri.startswith("file:") and (folder := path_of(uri) / uid).is_dir():
            for name, doc in read_documents(folder):
                yield f"\x1e{json.dumps({'name': name, 'doc': doc})}\n"
            return
    raise FileNotFoundError(f"the folder of run {uid} is missing")
