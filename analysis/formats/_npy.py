"""Load a NumPy file, plain or zipped, without trusting it."""

import math
import tokenize
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO

import numpy as np
from numpy.typing import NDArray

# Eight million 3D localizations in the bulkiest layout.
MAX_BYTES = 16 * 2**30
_CHUNK_BYTES = 2**24
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def load_npy(path: Path) -> NDArray:
    """The array in a ``.npy`` file. Pickled objects are refused."""
    with path.open("rb") as file:
        return _read_array(file, path.stat().st_size)


def load_zipped_npy(path: Path) -> NDArray:
    """The array in a zip archive that holds one ``.npy`` file."""
    try:
        with zipfile.ZipFile(path) as archive:
            members = [member for member in archive.infolist() if _is_npy(member.filename)]
            if len(members) != 1:
                raise ValueError(
                    f"the archive must hold one .npy file, but holds {len(members)}; "
                    "unpack it and name the file that you want"
                )
            with archive.open(members[0]) as file:
                return _read_array(file, members[0].file_size)
    except (zipfile.BadZipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the archive is damaged or cut short ({error}); copy it again") from error
    except RuntimeError as error:  # a password, or a compression that Python lacks
        raise ValueError(f"the archive cannot be opened ({error}); unpack it first") from error


def _is_npy(name: str) -> bool:
    # macOS adds a hidden "._" companion for each file that it zips.
    return name.lower().endswith(".npy") and not PurePosixPath(name).name.startswith("._")


def _read_array(file: IO[bytes], file_bytes: int) -> NDArray:
    try:
        shape, fortran_order, dtype = _HEADER_READERS[np.lib.format.read_magic(file)](file)
    except (KeyError, ValueError, TypeError, SyntaxError, tokenize.TokenError) as error:
        raise ValueError("its NumPy header is damaged or cut short; export it again") from error
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which could run code and are never loaded; "
            "use the .npy file that Imspector exported"
        )
    needed, present = math.prod(shape) * dtype.itemsize, file_bytes - file.tell()
    if needed > present:
        raise ValueError(f"it is cut short, with {present:,} of {needed:,} bytes; copy it again")
    if not 0 <= needed <= MAX_BYTES:
        raise ValueError(f"it holds {needed:,} bytes, and the limit is {MAX_BYTES:,}")
    # In pieces, because a zip reader would otherwise hold the whole array twice.
    data = bytearray()
    while len(data) < needed and (chunk := file.read(min(_CHUNK_BYTES, needed - len(data)))):
        data += chunk
    if len(data) < needed:
        raise ValueError(f"it is cut short, with {len(data):,} of {needed:,} bytes; copy it again")
    return np.ndarray(shape, dtype, buffer=data, order="F" if fortran_order else "C")
