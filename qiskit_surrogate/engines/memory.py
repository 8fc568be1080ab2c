"""Arrays laid out for the compiled kernels."""

from __future__ import annotations

import math

import numpy as np


def aligned(shape: tuple[int, ...], dtype: type = np.float64) -> np.ndarray:
    """An array, not yet filled, that starts on a cache line: no vector load straddles two."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)
