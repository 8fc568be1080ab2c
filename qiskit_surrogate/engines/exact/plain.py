"""The plain twin of `rows.apply_factors`: one pass over the whole array for each factor."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..factors import Factor


def apply_factors(coeffs: np.ndarray, factors: Sequence[Factor]) -> np.ndarray:
    """Apply factors, first to last, to coefficients that have an axis for each qubit."""
    for qubits, array in factors:
        front = range(len(qubits))
        moved = np.moveaxis(coeffs, qubits[::-1], front)
        flat = moved.reshape(len(array), -1)
        flat = array @ flat if array.ndim == 2 else array[:, None] * flat
        coeffs = np.moveaxis(flat.reshape(moved.shape), front, qubits[::-1])
    return coeffs
