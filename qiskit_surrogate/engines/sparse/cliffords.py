"""Cliffords and noise. They touch only the packed words, and one pending factor for each row."""

from __future__ import annotations

import numpy as np

from ...jit import inner
from .factors import Factors
from .program import Layers
from .table import (
    FIFTEEN,
    MASKS,
    ONE,
    ROWS,
    THREE,
    TWO,
    Table,
    locate,
    pair_code,
    words_in_use,
)

_MANY_ROWS = 500


@inner
def find_reached(table: Table) -> None:
    """Mark the qubits on which some string acts."""
    unions = table.masks[0]
    for word in range(words_in_use(table.counters)):
        union, keys = np.uint64(0), table.keys[word]
        for row in range(table.counters[ROWS]):
            union |= keys[row]
        unions[word] = union
    for qubit in range(len(table.reached)):
        word, shift = locate(table.places[qubit])
        table.reached[qubit] = word >= 0 and unions[word] >> shift & THREE != 0


@inner
def permute_singles(table: Table, factors: Factors, singles: np.ndarray) -> int:
    """Apply the Cliffords of the single-qubit gates that some string meets, and list those gates.

    A code's low bit is X and its high bit Y, so a Clifford is linear in them. Masks 0 to 3 hold
    that map for all the qubits of a word, and masks 4 to 6 the signs of X, Y and Z.
    """
    masks, count = table.masks, 0
    for word in range(words_in_use(table.counters)):
        for mask in range(MASKS):
            masks[mask, word] = 0
    for qubit in range(len(singles)):
        if table.reached[qubit]:
            gate, place = singles[qubit], table.places[qubit]
            table.gates[count, 0], table.gates[count, 1], table.gates[count, 2] = gate, place, place
            count += 1
            word, shift = locate(place)
            for bit in range(4):  # The images of X and Y are the digits 5 and 10.
                image = factors.images[gate] >> np.uint64(20 + 20 * (bit >> 1) + (bit & 1))
                masks[bit, word] |= (image & ONE) << shift
            for code in range(1, 4):
                masks[3 + code, word] |= (factors.signs[gate] >> np.uint64(5 * code) & ONE) << shift
    for word in range(words_in_use(table.counters)):
        _permute_word(table.keys[word], table.flips[: table.counters[ROWS]], masks, word)
    return count


@inner
def _permute_word(keys: np.ndarray, flips: np.ndarray, masks: np.ndarray, word: int) -> None:
    x_to_x, x_to_y, y_to_x, y_to_y = masks[0, word], masks[1, word], masks[2, word], masks[3, word]
    x_sign, y_sign = masks[4, word], masks[5, word]
    both_sign = x_sign ^ y_sign ^ masks[6, word]
    for row in range(len(flips)):
        x, y = keys[row], keys[row] >> ONE
        keys[row] = (x & x_to_x ^ y & y_to_x) | (x & x_to_y ^ y & y_to_y) << ONE
        flips[row] ^= x & x_sign ^ y & y_sign ^ x & y & both_sign


@inner
def permute(
    keys: np.ndarray, flips: np.ndarray, a: int, b: int, images: np.uint64, signs: np.uint64
) -> None:
    """A Clifford. Its table is held in a register, so the loops have no loads to gather."""
    (word_a, shift_a), (word_b, shift_b) = locate(a), locate(b)
    keys_a, keys_b = keys[word_a], keys[word_b]
    if word_a == word_b:
        for row in range(len(flips)):
            code = pair_code(keys_a[row], shift_a, keys_a[row], shift_b)
            change = (images >> (code << TWO) & FIFTEEN) ^ code
            keys_a[row] ^= (change & THREE) << shift_a | (change >> TWO) << shift_b
            flips[row] ^= signs >> code & ONE
    else:
        for row in range(len(flips)):
            code = pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
            change = (images >> (code << TWO) & FIFTEEN) ^ code
            keys_a[row] ^= (change & THREE) << shift_a
            keys_b[row] ^= (change >> TWO) << shift_b
            flips[row] ^= signs >> code & ONE


@inner
def damp(table: Table, layers: Layers, layer: int) -> None:
    """Multiply each string's pending fidelity by its fidelity under a layer's noise.

    Edges that follow each other are gathered in a cluster of up to four qubits, with one table of
    fidelities for them all. For few strings, such a table is not worth its making.
    """
    rows, reached, lookup = table.counters[ROWS], table.reached, table.sums
    cluster, size, most = table.slots, 0, 4 if rows > _MANY_ROWS else 2
    lookup[0], end = 1.0, layers.edge_starts[layer + 1]
    for edge in range(layers.edge_starts[layer], end + 1):
        a = b = -1  # The ends' places. One that is not reached has the code 0.
        if edge < end:
            first, second = layers.edge_qubits[edge, 0], layers.edge_qubits[edge, 1]
            a = table.places[first] if reached[first] else -1
            b = table.places[second] if reached[second] else -1
            if a < 0 and b < 0:
                continue
        new = (a >= 0) + (b >= 0)
        for slot in range(size):
            new -= (cluster[slot] == a) + (cluster[slot] == b)
        if size and (edge == end or size + new > most):
            _look_up(table.keys, table.fidelities[:rows], table.lists[0], cluster, size, lookup)
            lookup[0], size = 1.0, 0
        if edge == end:
            break
        shift_a = shift_b = 8  # Past the cluster's codes.
        for side in range(2):
            place, slot = b if side else a, 0
            if place < 0:
                continue
            while slot < size and cluster[slot] != place:
                slot += 1
            if slot == size:
                cluster[slot] = place
                for index in range(1 << 2 * size, 4 << 2 * size):
                    lookup[index] = lookup[index & (1 << 2 * size) - 1]
                size += 1
            shift_a, shift_b = (shift_a, 2 * slot) if side else (2 * slot, shift_b)
        for index in range(1 << 2 * size):
            code = index >> shift_a & 3 | (index >> shift_b & 3) << 2
            lookup[index] *= layers.edge_fidelities[edge, code]

    odd = table.lists[0]
    for generator in range(layers.wide_starts[layer], layers.wide_starts[layer + 1]):
        for row in range(rows):
            odd[row] = 0
        for qubit in range(len(reached)):
            letter = layers.wide_codes[generator, qubit]
            if letter and reached[qubit]:
                word, shift = locate(table.places[qubit])
                for row in range(rows):
                    own = table.keys[word, row] >> shift & THREE
                    odd[row] ^= np.uint32(own != 0 and own != letter)
        for row in range(rows):
            if odd[row]:
                table.fidelities[row] *= layers.wide_fidelities[generator]


@inner
def _look_up(
    keys: np.ndarray,
    fidelities: np.ndarray,
    indices: np.ndarray,
    cluster: np.ndarray,
    size: int,
    lookup: np.ndarray,
) -> None:
    """Multiply by the entries of `lookup` for each row's codes on the cluster's places."""
    word_a, shift_a = locate(int(cluster[0]))
    word_b, shift_b = locate(int(cluster[1 if size > 1 else 0]))
    word_c, shift_c = locate(int(cluster[2 if size > 2 else 0]))
    word_d, shift_d = locate(int(cluster[size - 1]))
    keys_a, keys_b, keys_c, keys_d = keys[word_a], keys[word_b], keys[word_c], keys[word_d]
    mask = np.uint64((1 << 2 * size) - 1)
    for row in range(len(fidelities)):
        low = pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
        high = pair_code(keys_c[row], shift_c, keys_d[row], shift_d)
        indices[row] = (low | high << np.uint64(4)) & mask
    for row in range(len(fidelities)):
        fidelities[row] *= lookup[indices[row]]
