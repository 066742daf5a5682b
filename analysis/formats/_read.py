"""Recognize a file of localizations by its content, and hand it to its reader."""

from os import PathLike
from pathlib import Path

import pandas as pd

from analysis.formats._abberior import localizations_from_nested
from analysis.formats._npy import load_npy, load_zipped_npy

_READABLE = "an Abberior Imspector export as .npy, plain or zipped"


def read_localizations(path: str | PathLike[str]) -> pd.DataFrame:
    """Read an Abberior ``.npy`` export of the nested layout, plain or zipped.

    Returns
    -------
    DataFrame
        A row per valid localization: ``trace``, ``t_s``, ``x_nm``, ``y_nm``, and ``z_nm`` if the
        data is 3D. z is as stored, not corrected for the refractive index. Where the file has
        them, ``eco``, ``efo_hz``, ``dcr`` and ``cfr`` follow. ``attrs`` holds the ``format`` and
        the number of ``rejected_rows``.

    Raises
    ------
    ValueError
        If the file is of another kind, or damaged. Nothing is ever unpickled.
    """
    path = Path(path).expanduser()
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    try:
        return _read(path)
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from error


def _read(path: Path) -> pd.DataFrame:
    if not path.is_file():
        raise ValueError(f"it is not a file; name {_READABLE}")
    with path.open("rb") as file:
        start = file.read(6)
    if start == b"\x93NUMPY":
        return localizations_from_nested(load_npy(path))
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return localizations_from_nested(load_zipped_npy(path))
    if not start:
        raise ValueError("it is empty; export or copy it again")
    if path.suffix.lower() == ".msr":
        raise ValueError("open the .msr file in Imspector and export the MINFLUX data as .npy")
    raise ValueError(f"it is not {_READABLE}")
