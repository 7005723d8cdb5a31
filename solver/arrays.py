"""The array types. Precision follows the back end, so it is left open."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
RealArray = NDArray[Any]
ComplexArray = NDArray[Any]
Mask = NDArray[np.bool_]


def aligned_zeros(count: int) -> RealArray:
    """float32 zeros that start on a cache line."""
    room = np.zeros(count + 16, np.float32)
    return room[-room.ctypes.data % 64 // 4 :][:count]


def aligned_copy(values: RealArray) -> RealArray:
    copy = aligned_zeros(values.size).reshape(values.shape)
    copy[...] = values
    return copy
