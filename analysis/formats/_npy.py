"""Load a NumPy file without trusting it."""

import math
import tokenize
from typing import Any

import numpy as np
from numpy.typing import NDArray

from analysis.formats._limits import check_size

MAGIC = b"\x93NUMPY"
_CHUNK_BYTES = 2**24
_HEADER_READERS = {
    (1, 0): np.lib.format.read_array_header_1_0,
    (2, 0): np.lib.format.read_array_header_2_0,
}


def read_npy(file: Any, file_bytes: int) -> NDArray:
    """The array in an open ``.npy`` file of this size. Pickled objects are refused."""
    try:
        shape, fortran_order, dtype = _HEADER_READERS[np.lib.format.read_magic(file)](file)
    except (
        KeyError, ValueError, TypeError, SyntaxError, RecursionError, MemoryError,
        tokenize.TokenError,
    ) as error:  # fmt: skip
        raise ValueError("its NumPy header is damaged or cut short; export it again") from error
    if dtype.hasobject:
        raise ValueError(
            "it holds pickled Python objects, which could run code and are never loaded; "
            "use the .npy file that Imspector exported"
        )
    needed, present = math.prod(shape) * max(dtype.itemsize, 1), file_bytes - file.tell()
    if needed <= present:
        check_size(needed, file_bytes)
        data, present = np.empty(needed, np.uint8), 0
        # In pieces, because a zip reader would otherwise hold the whole array twice.
        while present < needed and (count := file.readinto(data[present : present + _CHUNK_BYTES])):
            present += count
    if needed > present:
        raise ValueError(f"it is cut short, with {present:,} of {needed:,} bytes; copy it again")
    return np.ndarray(shape, dtype, buffer=data, order="F" if fortran_order else "C")
