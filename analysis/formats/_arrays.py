"""Named arrays, as NumPy, MATLAB, JSON and Parquet files hold them."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from analysis.formats._abberior import Fields, is_abberior, localizations_from_abberior, used_fields
from analysis.formats._columns import RawTable, localizations_from
from analysis.formats._headers import is_header
from analysis.formats._options import ReadOptions, ask_for


def fields_of(array: NDArray) -> dict[str, NDArray]:
    """Views of a structured array's fields. Of an Imspector export, only those that we use."""
    if array.dtype.names is None:
        return {"array": array}
    fields = {name: array[name] for name in array.dtype.names}
    if "itr" in fields and (slots := fields["itr"]).dtype.names:
        slots = slots[:, None] if slots.ndim == 1 else slots  # an aggregated export
        fields |= {f"itr.{name}": slots[name] for name in slots.dtype.names or ()}
        del fields["itr"]
    return used_fields(fields) if is_abberior(fields) else fields


def localizations_from_arrays(fields: Fields, options: ReadOptions, kind: str) -> pd.DataFrame:
    """An Imspector export, a column in each array, or one matrix of columns."""
    if is_abberior(fields):
        return localizations_from_abberior(fields, options)
    fields = {name: v for name, v in fields.items() if v.dtype.kind not in "cV"}
    vectors = {name: values for name, values in fields.items() if values.ndim == 1}
    matrices = {name: values for name, values in fields.items() if values.ndim == 2}
    if not is_header(vectors, options) and len(matrices) == 1:
        (matrix,) = matrices.values()
        return localizations_from(
            RawTable(None, [_column(c) for c in matrix.T[:2000]]), options, kind
        )
    if not vectors:
        shapes = {name: values.shape for name, values in fields.items()}
        raise ValueError(
            f"it holds no table, but arrays of shape {shapes!s:.300}; save one matrix with a row "
            f"per localization, and {ask_for('columns', 't_s,x_nm,y_nm')}"
        )
    # Single values, such as settings, may be stored beside the columns.
    rows = max(map(len, vectors.values()))
    columns = {name: _column(values) for name, values in vectors.items() if len(values) == rows}
    return localizations_from(RawTable(list(columns), list(columns.values())), options, kind)


def _column(values: NDArray) -> NDArray:
    if values.dtype.kind in "biuf":
        return values.astype(float if values.dtype.kind == "f" else values.dtype.newbyteorder("="))
    texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.tolist()]
    return np.array(["" if text is None or text != text else str(text) for text in texts], object)
