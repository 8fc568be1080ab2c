"""Any gate as a Clifford followed by plane rotations, the two moves that the kernels know."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...jit import in_place_kernel, inner

_ROUNDING = 1e-12


class Factors(NamedTuple):
    """For each gate `g`: a signed permutation of the 16 codes of a pair, then plane rotations.

    A single-qubit gate is stored as one on the pair `(q, q)`, whose codes are 0, 5, 10 and 15.
    """

    images: np.ndarray  # uint64: hexadecimal digit `c` is the code that `c` becomes
    signs: np.ndarray  # uint64: bit `c` is set if code `c` changes its sign
    starts: np.ndarray  # the rotations of `g` are those from starts[g] to starts[g + 1]
    planes: np.ndarray  # (rotations, 2): the codes (u, v)
    angles: np.ndarray  # (rotations, 2): (cos, sin), with u → cos·u + sin·v, v → cos·v − sin·u


def factorise(matrices: np.ndarray) -> Factors:
    """Givens elimination of a stack of orthogonal 4×4 or 16×16 transfer matrices.

    The pivots give the fewest and smallest rotations that a greedy choice finds, so a gate is
    factorised alike however it was written.
    """
    count, size = matrices.shape[:2]
    images, signs = np.zeros(count, np.uint64), np.zeros(count, np.uint64)
    starts = np.zeros(count + 1, np.int64)
    most = count * (size - 1) * (size - 2) // 2
    planes, angles = np.empty((most, 2), np.int64), np.empty((most, 2))
    _eliminate(np.array(matrices, float, order="C"), Factors(images, signs, starts, planes, angles))
    return Factors(images, signs, starts, planes[: starts[-1]].copy(), angles[: starts[-1]].copy())


@in_place_kernel
def _eliminate(matrices: np.ndarray, factors: Factors) -> None:
    """Fill the factors. The matrices are used up."""
    images, signs, starts, planes, angles = factors
    size = matrices.shape[1]
    spread = 5 if size == 4 else 1
    for gate in range(len(matrices)):
        matrix, first = matrices[gate], starts[gate]
        end = first
        for _ in range(size):
            pivot, column = _pivot(matrix)
            for row in range(size):
                a, b = matrix[pivot, column], matrix[row, column]
                if row == pivot or abs(b) < _ROUNDING:
                    continue
                length = np.copysign(np.hypot(a, b), a)
                cos, sin = a / length, b / length
                for k in range(size):
                    a, b = matrix[pivot, k], matrix[row, k]
                    matrix[pivot, k], matrix[row, k] = cos * a + sin * b, cos * b - sin * a
                # The gate undoes the elimination: the latest rotation acts first.
                for k in range(end, first, -1):
                    planes[k, 0], planes[k, 1] = planes[k - 1, 0], planes[k - 1, 1]
                    angles[k, 0], angles[k, 1] = angles[k - 1, 0], angles[k - 1, 1]
                planes[first, 0], planes[first, 1] = spread * pivot, spread * row
                angles[first, 0], angles[first, 1] = cos, sin
                end += 1
            images[gate] |= np.uint64(spread * pivot) << np.uint64(4 * spread * column)
            signs[gate] |= np.uint64(matrix[pivot, column] < 0) << np.uint64(spread * column)
            for k in range(size):
                matrix[pivot, k] = matrix[k, column] = 0.0
        starts[gate + 1] = end


@inner
def _pivot(matrix: np.ndarray) -> tuple[int, int]:
    """The largest entry of the columns that have the fewest entries."""
    best, pivot, column = -np.inf, 0, 0
    for j in range(len(matrix)):
        entries, top = 0, 0
        for i in range(len(matrix)):
            entries += abs(matrix[i, j]) >= _ROUNDING
            if abs(matrix[i, j]) > abs(matrix[top, j]) + _ROUNDING:
                top = i
        merit = abs(matrix[top, j]) - entries
        if entries and merit > best + _ROUNDING:
            best, pivot, column = merit, top, j
    return pivot, column
