"""Applying many factors to 4ⁿ coefficients in few passes over them.

The coefficients are laid out as rows. Three qubits, the lanes, run along a row, and the others
number the rows. Noise and Clifford gates on those others only permute and scale whole rows, which
two short tables record. Only a rotation touches the data, in loops as long as a row. When all that
remains waits for a lane, other qubits become the lanes.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from ..factors import Factor
from ..memory import aligned
from .kernels import apply_diagonal, mix_many, mix_two, permute, swap_lanes

_LANES = 3


def apply_factors(coeffs: np.ndarray, factors: Sequence[Factor]) -> np.ndarray:
    """Apply factors, first to last, to coefficients that have an axis for each qubit.

    Each factor is a diagonal or an orthogonal matrix.
    """
    num_qubits = coeffs.ndim
    widest = max((len(factor.qubits) for factor in factors), default=0)
    num_lanes = min(_LANES, num_qubits - widest)
    data = aligned((coeffs.size // 4**num_lanes, 4**num_lanes))
    data[:] = coeffs.reshape(data.shape)
    places, scales = np.arange(len(data), dtype=np.uint32), np.ones(len(data))
    # Each qubit's bits in the row number. A lane has a negative entry, for bits within the row.
    shifts = [2 * (num_qubits - 1 - qubit - num_lanes) for qubit in range(num_qubits)]

    for lanes, batch in _batches(factors, num_qubits, num_lanes):
        entering = [qubit for qubit in lanes if shifts[qubit] >= 0]
        leaving = [q for q in range(num_qubits) if shifts[q] < 0 and q not in lanes]
        if entering:
            in_row = np.array([shifts[qubit] + 2 * num_lanes for qubit in leaving])
            swap_lanes(data, places, scales, np.array([shifts[q] for q in entering]), in_row)
            for a, b in zip(entering, leaving, strict=True):
                shifts[a], shifts[b] = shifts[b], shifts[a]
        for qubits, array in batch:
            at = np.array([shifts[qubit] for qubit in qubits])
            if array.ndim == 1:
                apply_diagonal(scales, at, array)
                continue
            mixed, block, moves, signs = _split(array.tobytes(), len(array))
            if len(mixed):
                (mix_two if len(mixed) == 2 else mix_many)(data, places, scales, at, mixed, block)
            if len(signs):
                permute(places, scales, at, moves, signs)

    data = data[places]
    with np.errstate(over="ignore", invalid="ignore"):
        data *= scales[:, None]
    axes = [num_qubits - 1 - num_lanes - shift // 2 for shift in shifts]
    return np.array(data.reshape(coeffs.shape).transpose(axes), order="C")


@lru_cache(maxsize=256)
def _split(entries: bytes, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """An orthogonal matrix as a block on the Paulis that it mixes, then a signed permutation."""
    matrix = np.frombuffer(entries).reshape(size, size)
    sources = np.abs(matrix).argmax(axis=1)
    signs = matrix[np.arange(size), sources]
    alone = (np.count_nonzero(matrix, axis=1) == 1) & (np.count_nonzero(matrix, 0)[sources] == 1)
    mixed = np.setdiff1d(np.arange(size), sources[alone])
    sources[~alone], signs[~alone] = mixed, 1
    moved = np.flatnonzero((sources != np.arange(size)) | (signs != 1))
    moves = np.array([moved, sources[moved]], np.uint8)
    return mixed.astype(np.uint8), matrix[np.ix_(~alone, mixed)], moves, signs[moved]


def _batches(
    factors: Sequence[Factor], num_qubits: int, num_lanes: int
) -> Iterator[tuple[list[int], list[Factor]]]:
    """The qubits that are needed last, and every factor that can act without waiting for them."""
    while factors:
        by_first_use: dict[int, None] = {}
        for factor in factors:
            by_first_use.update(dict.fromkeys(factor.qubits))
            if len(by_first_use) == num_qubits:
                break
        by_first_use.update(dict.fromkeys(range(num_qubits)))
        lanes = list(by_first_use)[num_qubits - num_lanes :]

        # Diagonals commute, so one that waits holds up only the gates behind it.
        no_gate, no_diagonal = set(lanes), set(lanes)
        batch: list[Factor] = []
        waiting: list[Factor] = []
        for position, factor in enumerate(factors):
            if len(no_diagonal) == num_qubits:
                waiting += factors[position:]
                break
            is_gate = factor.array.ndim == 2
            if (no_gate if is_gate else no_diagonal).isdisjoint(factor.qubits):
                batch.append(factor)
            else:
                waiting.append(factor)
                no_gate.update(factor.qubits)
                no_diagonal.update(factor.qubits if is_gate else ())
        yield lanes, batch
        factors = waiting
