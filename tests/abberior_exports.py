"""The same localizations in each of Imspector's layouts and containers."""

import io
import json
import zipfile

import h5py
import numpy as np
from scipy.io import savemat

UNMEASURED = -(2.0**-15)
_SLOT = [("loc", "f8", 3), ("cfr", "f8"), ("efc", "f8"), ("efo", "f8"), ("eco", "i4")]


def nested(table, slots=3):
    """The last slot holds the position, and the one before it the centre ratio."""
    rows = np.zeros(
        len(table), [("itr", _SLOT, (slots,)), ("tim", "f8"), ("tid", "i4"), ("vld", "?")]
    )
    rows["itr"]["loc"], rows["itr"]["efc"], rows["itr"]["cfr"] = np.nan, np.nan, UNMEASURED
    rows["itr"]["cfr"][:, max(slots - 2, 0)] = table.cfr
    _fill(rows, rows["itr"][:, -1], table)
    return rows


def flat(table):
    """Three iterations for each localization, of which the second probes the centre."""
    flags = [("vld", "?"), ("fnl", "?"), ("thi", "u1"), ("itr", "i4")]
    rows = np.zeros((len(table), 3), [*flags, ("tim", "f8"), ("tid", "u4"), *_SLOT])
    for iteration in range(3):
        _fill(rows[:, iteration], rows[:, iteration], table)
    rows["loc"][:, :2] += 5e-8
    rows["itr"], rows["fnl"][:, 2], rows["cfr"][:, 1] = range(3), True, table.cfr
    rows["cfr"][:, 0] = 0.125
    return rows.ravel()


def _fill(rows, last, table):
    rows["tim"], rows["tid"], rows["vld"] = table.t_s, table.trace, True
    last["loc"] = table.reindex(columns=["x_nm", "y_nm", "z_nm"], fill_value=2.84e-4) * 1e-9
    last["eco"], last["efo"] = table.eco, table.efo_hz


def npy(array):
    np.save(file := io.BytesIO(), array)
    return file.getvalue()


def zipped(members):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def variables(rows):
    """As MATLAB holds them: a struct for the slots, and two axes or more for everything."""
    return {
        name: variables(rows[name]) if rows.dtype[name].base.names else np.atleast_2d(rows[name])
        for name in rows.dtype.names
    }


def mat5(values, compressed=True):
    savemat(file := io.BytesIO(), values, do_compression=compressed)
    return file.getvalue()


def mat73(values):
    def store(group, members):
        for name, value in members.items():
            if isinstance(value, dict):
                store(group.create_group(name), value)
            else:
                group[name] = value.T.astype("u1" if value.dtype == bool else value.dtype)

    with h5py.File(file := io.BytesIO(), "w", userblock_size=512) as root:
        store(root, values)
    return b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM" + file.getvalue()[128:]


def as_json(rows):
    def plain(value):
        if value.dtype.names is None:
            return value.tolist()
        return (
            [plain(v) for v in value]
            if value.ndim
            else {n: plain(value[n]) for n in value.dtype.names}
        )

    return json.dumps(plain(rows)).replace("NaN", "null").encode()


CONTAINERS = {
    "a.npy": npy,
    "a.npy.zip": lambda rows: zipped({"a.npy": npy(rows)}),
    "v5.mat": lambda rows: mat5(variables(rows)),
    "v73.mat": lambda rows: mat73(variables(rows)),
    "a.json": as_json,
    "utf16.json": lambda rows: as_json(rows).decode().encode("utf-16"),
    "json.zip": lambda rows: zipped({"notes.txt": b"hello", "a.json": as_json(rows)}),
}
