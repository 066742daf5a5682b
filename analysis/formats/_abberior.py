"""Exports of Abberior's Imspector in the nested layout: a row per localization, a slot per
iteration. Lengths are in metres there."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

_NM_PER_M = 1e9
# Imspector writes a z of a few 1e-13 m into some 2D files.
_FLAT_Z_NM = 0.01
_UNMEASURED_CFR = -(2.0**-15)
# No stage travels this far, so such a file is not in metres.
_FARTHEST_NM = 1e8
_OPTIONAL_COLUMNS = {"eco": "eco", "efo": "efo_hz", "dcr": "dcr"}


def localizations_from_nested(rows: NDArray) -> pd.DataFrame:
    """The last iteration of each accepted row that has a position."""
    _require_nested(rows)
    slots = rows["itr"].reshape(len(rows), -1) if len(rows) else rows["itr"].reshape(0, 1)
    position_nm = slots["loc"][:, -1].astype(float) * _NM_PER_M
    keep = rows["vld"].astype(bool) & np.isfinite(position_nm).all(axis=1)
    if not keep.any():
        raise ValueError(f"none of its {len(rows)} rows is a valid localization")
    position_nm = position_nm[keep]
    if (farthest_nm := np.abs(position_nm).max()) > _FARTHEST_NM:
        raise ValueError(
            f"loc reaches {farthest_nm / _NM_PER_M:g}, so it is not in metres as Imspector "
            "writes it; use the original export"
        )

    columns = {
        "trace": rows["tid"][keep].astype(np.int64),
        "t_s": rows["tim"][keep].astype(float),
        "x_nm": position_nm[:, 0],
        "y_nm": position_nm[:, 1],
    }
    if np.any(np.abs(position_nm[:, 2:]) > _FLAT_Z_NM):
        columns["z_nm"] = position_nm[:, 2]
    fields = slots.dtype.names or ()
    for field, column in _OPTIONAL_COLUMNS.items():
        if field in fields and slots[field].ndim == 2:
            columns[column] = slots[field][keep, -1].astype(np.int64 if field == "eco" else float)
    if "cfr" in fields:
        columns["cfr"] = _centre_ratio(slots, keep)
    table = pd.DataFrame(columns)
    table.attrs = {"format": "abberior-nested", "rejected_rows": int(np.sum(~keep))}
    return table


def _centre_ratio(slots: NDArray, keep: NDArray[np.bool_]) -> NDArray[np.float64]:
    """cfr of the last iteration that probed the centre, and NaN in rows that skipped it."""
    cfr = slots["cfr"][keep].astype(float)
    cfr[cfr == _UNMEASURED_CFR] = np.nan
    # Zero also stands for "not measured". It is real where there is a centre rate to go with it.
    probed = np.isfinite(slots["efc"][keep]) if "efc" in (slots.dtype.names or ()) else np.False_
    measuring = np.flatnonzero((np.nan_to_num(cfr) != 0).any(axis=0))
    cfr[(cfr == 0) & ~probed] = np.nan
    return cfr[:, measuring[-1]] if len(measuring) else np.full(len(cfr), np.nan)


def _require_nested(rows: NDArray) -> None:
    names = rows.dtype.names
    if names is None or rows.ndim != 1:
        raise ValueError(
            f"it holds an array of shape {rows.shape} and type {rows.dtype.name}, not Imspector's "
            "table of localizations with the fields itr, tim, tid and vld"
        )
    if "itr" in names and rows["itr"].dtype.names is None:
        raise ValueError(
            "it has the flat layout of Imspector 24.10 and later, with a row per iteration; "
            "only the earlier, nested layout can be read"
        )
    missing = [name for name in ("itr", "tim", "tid", "vld") if name not in names]
    if "itr" in names and "loc" not in (rows["itr"].dtype.names or ()):
        missing.append("itr.loc")
    if missing:
        raise ValueError(f"it lacks the fields {', '.join(missing)} of an Imspector export")
    if rows["itr"].dtype["loc"].shape not in ((2,), (3,)):
        raise ValueError(f"loc must hold 2 or 3 numbers, not {rows['itr'].dtype['loc']}")
    for name in ("tim", "tid", "vld"):
        if rows.dtype[name].kind not in "biuf":
            raise ValueError(f"{name} must hold one number per row, not {rows.dtype[name]}")
