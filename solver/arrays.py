"""The array types. Precision follows the back end, so it is left open."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
RealArray = NDArray[Any]
ComplexArray = NDArray[Any]
Mask = NDArray[np.bool_]
Window = tuple[slice, slice]  # of an N × N array

_LINE_BYTES = 64  # of the cache


def aligned_zeros(count: int) -> RealArray:
    """float32 zeros that start on a cache line."""
    itemsize = np.dtype(np.float32).itemsize
    room = np.zeros(count + _LINE_BYTES // itemsize, np.float32)
    first = -room.ctypes.data % _LINE_BYTES // itemsize
    return room[first : first + count]


def aligned_copy(values: RealArray) -> RealArray:
    copy = aligned_zeros(values.size).reshape(values.shape)
    copy[...] = values
    return copy
