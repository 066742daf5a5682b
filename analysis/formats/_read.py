"""Recognize a file of localizations by its content, and hand it to its reader."""

import tempfile
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from analysis.formats import _npy, _zip
from analysis.formats._arrays import fields_of, localizations_from_arrays
from analysis.formats._camera import with_origin_restored
from analysis.formats._columns import localizations_from
from analysis.formats._counts import count_columns
from analysis.formats._json import looks_like_json, read_json
from analysis.formats._limits import MAX_BYTES, MAX_TEXT_BYTES, check_size
from analysis.formats._options import COUNT_OPTIONS, ReadOptions
from analysis.formats._text import read_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_EXPORT_IT = "open it in Imspector and export the MINFLUX data as .npy"
_NOT_READ = {
    b"OMAS_BF": f"it is an .msr or .obf file; {_EXPORT_IT}",
    b"\xd0\xcf\x11\xe0": "it is an old .xls workbook, or has a password; save it as .xlsx or .csv",
    b"\x1f\x8b": "it is compressed with gzip; unpack it first",
    **dict.fromkeys([b"II*\0", b"MM\0*", b"\x89PNG"], "it is an image, and holds no localizations"),
    **dict.fromkeys(
        [bytes([0x80, protocol]) for protocol in (2, 3, 4, 5)],
        "it is a Python pickle, which could run code and is never loaded; save the table as .csv",
    ),
}
_TABLE_OPTIONS = ("columns", "one_track", "frame_s", "pixel_nm", *COUNT_OPTIONS)


def read_localizations(path: str | PathLike[str], **options: Any) -> pd.DataFrame:
    """Read a file of localizations or tracks, whose kind is recognized by its content.

    That is an Abberior export (``.npy``, ``.mat``, ``.json``), Picasso's HDF5, ThunderSTORM's CSV,
    or a plain table (CSV, TSV, xlsx, Parquet, NumPy, MATLAB). It may be zipped. Options are needed
    only for what a file leaves open, and then the error names them.

    Parameters
    ----------
    unit, pixel_nm
        For positions without a unit: "nm", "um", "mm", "m", or "px" with the pixel's size.
    time_unit, frame_s
        For times without a unit: "s", "ms", "us", "ns", "min" or "frame"; and a frame's duration.
    columns
        Names for all columns in order, ``["t_s", "x_nm", "y_nm"]``, or for some by their headers,
        ``{"East": "x_nm"}``. An empty name drops a column.
    one_track
        All rows are one trace. Otherwise, in a file without traces, each row is its own.
    decimal, encoding, sheet
        The decimal mark, "." or ","; a code page other than Windows-1252; a workbook's sheet.
    applied_z_scale
        The factor that the file's z already includes.
    diameter_nm, offsets_nm, fwhm_nm, model, sbr, method
        For a table of counts ``n0``, ``n1``, ...: the triangle's L or any pattern's offsets, with
        the doughnut's size, or else an `ExposureModel`; then as in `localize`.

    Returns
    -------
    DataFrame
        A row per valid localization: ``trace``, ``t_s`` (NaN if the file has no times), ``x_nm``,
        ``y_nm``, ``z_nm`` if the data is 3D, and the file's other columns. z is as stored.
        ``attrs`` holds the ``format``, the number of ``rejected_rows``, and ``notes``.

    Raises
    ------
    ValueError
        If the file is of another kind, damaged or ambiguous. Nothing is ever unpickled.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    given = {name: value for name, value in options.items() if value is not None}
    try:
        settings = ReadOptions(**given)
        return _annotated(_read(path, settings), settings)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _annotated(table: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    given = options.model_dump(exclude_unset=True, exclude={"model"})
    is_export = table.attrs["format"].startswith("abberior")
    if is_export and (unused := options.model_fields_set.intersection(_TABLE_OPTIONS)):
        raise ValueError(f"it is an Imspector export, for which {min(unused)} has no meaning")
    if options.applied_z_scale:
        if "z_nm" not in table or "z_scale" in table:
            raise ValueError("applied_z_scale is for 3D files that do not state their z_scale")
        table["z_scale"] = options.applied_z_scale
    if len(count_columns(table)) > 1 and not options.estimates:
        table.attrs["notes"].append(
            "x and y were taken as positions; if they are the pattern's centres, give diameter_nm, "
            "fwhm_nm and sbr to estimate positions from the counts"
        )
    table.attrs["options"] = given
    return table


def _read(path: Path, options: ReadOptions, *, zipped: bool = False) -> pd.DataFrame:
    # Each reader is imported on use, so that `import analysis` stays quick.
    if not path.is_file():
        raise ValueError(f"it is not a file. If it is Imspector's zarr folder, {_EXPORT_IT}")
    size = path.stat().st_size
    check_size(size, size, MAX_BYTES)
    with path.open("rb") as file:
        start = file.read(520)
        if start.startswith(_npy.MAGIC):
            file.seek(0)
            return localizations_from_arrays(_npy.read_npy(file, size, fields_of), options, "npy")
    if not start:
        raise ValueError("it is empty; export or copy it again")
    if path.suffix.lower() == ".msr":
        raise ValueError(_NOT_READ[b"OMAS_BF"])
    if path.suffix.lower() == ".yaml":
        raise ValueError("it holds settings; for Picasso's data, name the .hdf5 file beside it")
    for magic, advice in _NOT_READ.items():
        if start.startswith(magic):
            raise ValueError(advice)
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if zipped:
            raise ValueError("it is an archive in an archive; unpack it first")
        return _read_zip(path, options)
    if _HDF5 in (start[:8], start[512:]):
        return _read_hdf5(path, options)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        from analysis.formats._mat import read_mat5

        return localizations_from_arrays(read_mat5(path), options, "mat")
    if start.startswith(b"PAR1"):
        from analysis.formats._parquet import read_parquet

        return localizations_from_arrays(read_parquet(path), options, "parquet")
    if path.suffix.lower() in (".npy", ".zip", ".mat", ".hdf5", ".h5", ".parquet"):
        raise ValueError(
            f"it does not begin as a {path.suffix} file does; copy it again, "
            "or, if it is text, rename it to .csv"
        )
    return _read_text(path, options)


def _read_text(path: Path, options: ReadOptions) -> pd.DataFrame:
    text = read_text(path, max_bytes=MAX_TEXT_BYTES, encoding=options.encoding)
    if looks_like_json(text) or path.suffix.lower() == ".json":
        return localizations_from_arrays(read_json(text), options, "json")
    from analysis.formats._delimited import read_delimited

    raw = read_delimited(text, options)
    table = localizations_from(raw, options, "table")
    if {"frame", "photons", "offset_photon"} <= set(table):
        table.attrs["format"] = "thunderstorm"
    return with_origin_restored(table)


def _read_zip(path: Path, options: ReadOptions) -> pd.DataFrame:
    with _zip.open_zip(path) as archive:
        if "xl/workbook.xml" in archive.namelist():
            from analysis.formats._xlsx import read_xlsx

            check_size(_zip.unpacked_bytes(archive), path.stat().st_size, MAX_TEXT_BYTES)
            return localizations_from(read_xlsx(path, options), options, "xlsx")
        members = _zip.data_members(archive)
        is_npz = path.suffix.lower() == ".npz"
        if not members or (len(members) > 1 and not is_npz):
            raise ValueError(
                f"the archive must hold one data file, but holds {len(members)}; "
                "unpack it and name the file that you want"
            )
        if not members[0].filename.lower().endswith(".npy"):
            with tempfile.TemporaryDirectory() as folder:
                return _read(_zip.unpack(archive, members[0], Path(folder)), options, zipped=True)
        fields: dict[str, Any] = {}
        for member in members:
            with archive.open(member) as file:
                found = _npy.read_npy(file, member.file_size, fields_of)
            fields |= {member.filename[:-4]: found["array"]} if "array" in found else found
    return localizations_from_arrays(fields, options, "npy")


def _read_hdf5(path: Path, options: ReadOptions) -> pd.DataFrame:
    from analysis.formats._hdf5 import RUN_TAG, members, open_hdf5
    from analysis.formats._mat import read_mat73
    from analysis.formats._picasso import read_picasso

    with open_hdf5(path) as file:
        if RUN_TAG in file.attrs:
            raise ValueError("it holds a whole run; add it to a catalog with `minflux import`")
        if not file.userblock_size and (locs := members(file).get("locs")) is not None:
            return read_picasso(locs, path, options)
        return localizations_from_arrays(read_mat73(file), options, "mat")
