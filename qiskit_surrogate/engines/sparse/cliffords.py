"""Cliffords and noise. They touch only the packed words, and one pending factor for each row."""

from __future__ import annotations

import numpy as np

from ...jit import kernel
from .program import Layers
from .table import FIFTEEN, ROWS, THREE, TWO, Table, locate, pair_code, words_in_use


@kernel
def find_reached(table: Table, reached: np.ndarray) -> None:
    """Mark the qubits on which some string acts."""
    unions = np.zeros(words_in_use(table), np.uint64)
    for word in range(len(unions)):
        union, keys = np.uint64(0), table.keys[word]
        for row in range(table.counters[ROWS]):
            union |= keys[row]
        unions[word] = union
    for qubit in range(len(reached)):
        word, shift = locate(table.places[qubit])
        reached[qubit] = word >= 0 and unions[word] >> shift & THREE != 0


@kernel
def permute(table: Table, a: int, b: int, images: np.uint64, signs: np.uint64) -> None:
    """A Clifford. Its table is held in a register, so the loops have no loads to gather."""
    (word_a, shift_a), (word_b, shift_b) = locate(a), locate(b)
    keys_a, keys_b, flips = table.keys[word_a], table.keys[word_b], table.flips
    if word_a == word_b:
        for row in range(table.counters[ROWS]):
            code = pair_code(keys_a[row], shift_a, keys_a[row], shift_b)
            change = (images >> (code << TWO) & FIFTEEN) ^ code
            keys_a[row] ^= (change & THREE) << shift_a | (change >> TWO) << shift_b
            flips[row] ^= signs >> code
    else:
        for row in range(table.counters[ROWS]):
            code = pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
            change = (images >> (code << TWO) & FIFTEEN) ^ code
            keys_a[row] ^= (change & THREE) << shift_a
            keys_b[row] ^= (change >> TWO) << shift_b
            flips[row] ^= signs >> code


@kernel
def damp(table: Table, layers: Layers, layer: int, reached: np.ndarray) -> None:
    """Multiply each string's pending fidelity by its fidelity under a layer's noise."""
    rows, fidelities = table.counters[ROWS], table.fidelities
    for edge in range(layers.edge_starts[layer], layers.edge_starts[layer + 1]):
        a, b = layers.edge_qubits[edge, 0], layers.edge_qubits[edge, 1]
        if not (reached[a] or reached[b]):
            continue
        # A qubit that is not reached may have no bits. Read the other's twice, and mask it out.
        mask = np.uint64(3 * reached[a] + 12 * reached[b])
        word_a, shift_a = locate(table.places[a if reached[a] else b])
        word_b, shift_b = locate(table.places[b if reached[b] else a])
        keys_a, keys_b, lookup = (
            table.keys[word_a],
            table.keys[word_b],
            layers.edge_fidelities[edge],
        )
        for row in range(rows):
            fidelities[row] *= lookup[pair_code(keys_a[row], shift_a, keys_b[row], shift_b) & mask]
    for generator in range(layers.wide_starts[layer], layers.wide_starts[layer + 1]):
        odd = table.lists[0]
        odd[:rows] = 0
        for qubit in range(len(reached)):
            letter = layers.wide_codes[generator, qubit]
            if letter and reached[qubit]:
                word, shift = locate(table.places[qubit])
                for row in range(rows):
                    code = table.keys[word, row] >> shift & THREE
                    odd[row] ^= np.uint32(code != 0 and code != letter)
        for row in range(rows):
            if odd[row]:
                fidelities[row] *= layers.wide_fidelities[generator]
