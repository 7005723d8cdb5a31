"""Type aliases for arrays, and helpers that pad a field or align an array in memory.

The aliases leave the precision open, because it is float32 or float64 according to the back end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
RealArray = NDArray[Any]
ComplexArray = NDArray[Any]
Mask = NDArray[np.bool_]
Window = tuple[slice, slice]  # the rows and the columns of a square part of an N × N array

_CACHE_LINE_BYTES = 64


def pad_to_grid(x: ComplexArray, window: Window, size: int) -> ComplexArray:
    """Pad a field that is given on a window with zeros, to `size` × `size` pixels.

    A field that already has that size is returned without a copy.
    """
    if len(x) == size:
        return x
    padded = np.zeros((size, size), x.dtype)
    padded[window] = x
    return padded


def _allocate_aligned(allocate: Callable[..., RealArray], count: int) -> RealArray:
    """Return `count` float32 values that start on a cache line. `allocate` is `np.zeros` or `np.empty`."""
    itemsize = np.dtype(np.float32).itemsize
    buffer = allocate(count + _CACHE_LINE_BYTES // itemsize, np.float32)
    first = -buffer.ctypes.data % _CACHE_LINE_BYTES // itemsize
    return buffer[first : first + count]


def aligned_zeros(count: int) -> RealArray:
    return _allocate_aligned(np.zeros, count)


def aligned_empty(count: int) -> RealArray:
    return _allocate_aligned(np.empty, count)


def aligned_copy(values: RealArray) -> RealArray:
    """Return a float32 copy that starts on a cache line."""
    copy = aligned_empty(values.size).reshape(values.shape)
    copy[...] = values
    return copy
