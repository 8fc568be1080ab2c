"""Kernels on an array whose rows are permuted and scaled only on paper.

Row `r` of the array that is meant is `scales[r] * data[places[r]]`. Two bits of `r` hold the code
of one qubit, and `shifts` says which two bits, for each qubit that a factor acts on.
"""

from __future__ import annotations

import numpy as np

from ...jit import kernel


@kernel
def _offsets(shifts: np.ndarray) -> np.ndarray:
    """What each Pauli on the factor's qubits adds to a row number. The last has all their bits."""
    offsets = np.zeros(4 ** len(shifts), np.uint64)
    for index in range(len(offsets)):
        for k in range(len(shifts)):
            offsets[index] += np.uint64(((index >> 2 * k) & 3) << shifts[k])
    return offsets


@kernel
def _bases(num_rows: int, offsets: np.ndarray) -> np.ndarray:
    """The rows that have the identity on the factor's qubits."""
    bases = np.zeros(num_rows // len(offsets), np.uint64)
    taken = offsets[-1]
    for k in range(1, len(bases)):
        # With the taken bits set, adding one carries straight across them.
        bases[k] = ((bases[k - 1] | taken) + np.uint64(1)) & ~taken
    return bases


@kernel
def apply_diagonal(scales: np.ndarray, shifts: np.ndarray, diagonal: np.ndarray) -> None:
    """Multiply by a diagonal, which moves no data."""
    offsets = _offsets(shifts)
    for base in _bases(len(scales), offsets):
        for index in range(len(offsets)):
            scales[base + offsets[index]] *= diagonal[index]


@kernel
def permute(
    places: np.ndarray, scales: np.ndarray, shifts: np.ndarray, moves: np.ndarray, signs: np.ndarray
) -> None:
    """Make Pauli `moves[0, k]` what Pauli `moves[1, k]` was, times a sign. It moves no data."""
    offsets = _offsets(shifts)
    old_places, old_scales = np.empty(len(signs), np.uint32), np.empty(len(signs))
    for base in _bases(len(scales), offsets):
        for k in range(len(signs)):
            row = base + offsets[moves[1, k]]
            old_places[k], old_scales[k] = places[row], scales[row]
        for k in range(len(signs)):
            row = base + offsets[moves[0, k]]
            places[row], scales[row] = old_places[k], signs[k] * old_scales[k]


@kernel
def mix_two(
    data: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    paulis: np.ndarray,
    block: np.ndarray,
) -> None:
    """`mix_many` for a rotation about one axis, the commonest gate, which needs no buffer."""
    offsets = _offsets(shifts)
    for base in _bases(len(scales), offsets):
        p, q = base + offsets[paulis[0]], base + offsets[paulis[1]]
        a, b = block[0, 0] * scales[p], block[0, 1] * scales[q]
        c, d = block[1, 0] * scales[p], block[1, 1] * scales[q]
        i, j = places[p], places[q]
        for lane in range(data.shape[1]):
            u, v = data[i, lane], data[j, lane]
            data[i, lane], data[j, lane] = a * u + b * v, c * u + d * v
        scales[p] = scales[q] = 1.0


@kernel
def mix_many(
    data: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    shifts: np.ndarray,
    paulis: np.ndarray,
    block: np.ndarray,
) -> None:
    """Multiply the rows of some Paulis by a square block."""
    offsets, width = _offsets(shifts), data.shape[1]
    buffer = np.empty((len(paulis), width))
    for base in _bases(len(scales), offsets):
        for k in range(len(paulis)):
            row = base + offsets[paulis[k]]
            place, scale = places[row], scales[row]
            scales[row] = 1.0
            for lane in range(width):
                buffer[k, lane], data[place, lane] = scale * data[place, lane], 0.0
        for i in range(len(paulis)):
            place = places[base + offsets[paulis[i]]]
            for k in range(len(paulis)):
                entry = block[i, k]
                if entry != 0:
                    for lane in range(width):
                        data[place, lane] += entry * buffer[k, lane]


@kernel
def swap_lanes(
    data: np.ndarray, places: np.ndarray, scales: np.ndarray, shifts: np.ndarray, swaps: np.ndarray
) -> None:
    """Exchange the qubits at `shifts` in the row number with those at `swaps` within a row."""
    offsets, lane_offsets = _offsets(shifts), _offsets(swaps)
    width = data.shape[1]
    lane_bases = _bases(width, lane_offsets)
    buffer = np.empty((len(offsets), width + 8))  # Padded, so that a column spreads over the cache.
    for base in _bases(len(scales), offsets):
        for k in range(len(offsets)):
            row, scale = places[base + offsets[k]], scales[base + offsets[k]]
            scales[base + offsets[k]] = 1.0
            for lane in range(width):
                buffer[k, lane] = scale * data[row, lane]
        for k in range(len(offsets)):
            row = places[base + offsets[k]]
            for lane in lane_bases:
                source = lane + lane_offsets[k]
                for j in range(len(offsets)):
                    data[row, lane + lane_offsets[j]] = buffer[j, source]
