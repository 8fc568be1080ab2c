"""The compiled loop of Pauli propagation: apply a gate, merge equal strings, truncate.

A string takes two bits a qubit, 32 qubits to a word. A qubit is given its bits only when some
string reaches it, so that the rest of a wide device costs nothing. Strings never move: a row is
freed by zeroing it, and reused later.

Cliffords and noise touch only the packed words and one pending factor a row. Plane rotations are
the only move that mixes rows, makes new ones, or reads the block of extra columns.

These kernels stay in one file because numba refreshes its cache file by file.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..jit import kernel
from .factors import Factors
from .program import Layers, Program

# The lanes of a row, which fill one cache line.
IDEAL, NOISY, INVERSE = 0, 1, 2  # Coefficients carried with no noise, with it, with its inverse.
POWER = 3  # The squared norm of the row's extra columns.
SCALE = 4  # A factor on its extra columns that has not been multiplied in.
DISCOUNT = 5  # discount^weight
SCORE = 6  # Its rank: DISCOUNT · Σ say · coefficient². Scores add up to about one.
LANES = 8

# The counters.
ROWS = 0  # The rows that were ever used.
FREE = 1  # Those of them that are free.
PLACES = 2  # The qubits that have been given bits.

# The gauges, after the four that hold each lane's say divided by its squared norm.
THRESHOLD = 4  # The least score of a new string.
DROPPED = 5  # The sum of the scores of all strings dropped.

_KEEP = 0.85  # Pruning keeps this share of the limit, so that it is needed only now and then.
_RELAX = 0.15  # How fast the threshold sinks while there is room.
_NOTHING = 1e-28  # A score this small is the rounding left by terms that cancelled.
_UNCHANGED = np.uint64(0xFEDCBA9876543210)
_UNCHANGED_SINGLE = np.uint64(0xF0000A0000500000)
_LOW_BITS = np.uint64(0x5555555555555555)
_ONE, _TWO, _THREE, _FIFTEEN = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(15)


class Table(NamedTuple):
    """The strings in flight. Every array has its final size from the start."""

    keys: np.ndarray  # uint64, (words, rows); a free row is all zero
    lanes: np.ndarray  # float64, (rows, LANES)
    extra: np.ndarray  # float32, (rows, columns): more coefficients carried with noise
    flips: np.ndarray  # uint64, (rows,): the lowest bit is a pending change of sign
    fidelities: np.ndarray  # float64, (rows,): a pending fidelity
    free: np.ndarray  # uint32: a stack of the free rows
    places: np.ndarray  # int64, (qubits,): the place of each qubit's bits, or -1
    counters: np.ndarray  # int64
    gauges: np.ndarray  # float64
    lists: np.ndarray  # uint32, (4, rows): scratch
    slots: np.ndarray  # uint32: scratch for a hash table


class Rules(NamedTuple):
    """How to truncate."""

    limit: int
    say: np.ndarray  # The share of IDEAL, NOISY, INVERSE and POWER in the score.
    discounts: np.ndarray  # discount^weight, by weight


@kernel
def propagate(table: Table, program: Program, rules: Rules) -> None:
    """Carry all strings through the program."""
    layers = program.layers
    reached = np.zeros(len(table.places), np.bool_)
    moves = np.empty((len(table.places), 3), np.int64)  # (gate, qubit, qubit)
    for step in range(len(program.order)):
        _find_reached(table, reached)
        count = 0
        for qubit in range(len(reached)):
            if reached[qubit] and program.singles[step, qubit]:
                moves[count, 0] = program.singles[step, qubit]
                moves[count, 1] = moves[count, 2] = qubit
                count += 1
        _apply(table, program.single_factors, moves[:count], rules)

        layer = program.order[step]
        if layer < 0:
            continue
        noise_leads = layers.noise_first[layer] != program.backward
        if noise_leads:
            _damp(table, layers, layer, reached)
        count = 0
        for gate in range(layers.gate_starts[layer], layers.gate_starts[layer + 1]):
            a, b = layers.gate_qubits[gate, 0], layers.gate_qubits[gate, 1]
            if reached[a] or reached[b]:
                moves[count, 0], moves[count, 1], moves[count, 2] = gate, a, b
                count += 1
                for qubit in (a, b):
                    reached[qubit] = True
                    if table.places[qubit] < 0:
                        table.places[qubit] = table.counters[PLACES]
                        table.counters[PLACES] += 1
        _apply(table, program.gate_factors, moves[:count], rules)
        if not noise_leads:
            _damp(table, layers, layer, reached)
    _settle(table, rules)


@kernel
def _apply(table: Table, factors: Factors, moves: np.ndarray, rules: Rules) -> None:
    """Apply gates on disjoint qubits: all their Cliffords, then all their rotations."""
    for move in range(len(moves)):
        gate, a, b = moves[move, 0], table.places[moves[move, 1]], table.places[moves[move, 2]]
        unchanged = _UNCHANGED_SINGLE if a == b else _UNCHANGED
        if factors.images[gate] != unchanged or factors.signs[gate]:
            _permute(table, a, b, factors.images[gate], factors.signs[gate])
    settled = False
    for move in range(len(moves)):
        gate, a, b = moves[move, 0], table.places[moves[move, 1]], table.places[moves[move, 2]]
        for turn in range(factors.starts[gate], factors.starts[gate + 1]):
            if not settled:
                _settle(table, rules)
                settled = True
            u, v = np.uint64(factors.planes[turn, 0]), np.uint64(factors.planes[turn, 1])
            # On a pair, the two codes may differ in weight.
            ratio = rules.discounts[_weight_of(v)] / rules.discounts[_weight_of(u)]
            _rotate(table, a, b, u, v, factors.angles[turn, 0], factors.angles[turn, 1], ratio)
            if table.counters[ROWS] - table.counters[FREE] > rules.limit:
                _prune(table, max(1, int(_KEEP * rules.limit)))


@kernel
def _words(table: Table) -> int:
    return (table.counters[PLACES] + 31) // 32


@kernel
def _locate(place: int) -> tuple[int, np.uint64]:
    """The word that holds a place, and the shift to its two bits."""
    return place >> 5, np.uint64(2 * (place & 31))


@kernel
def _pair_code(
    word_a: np.uint64, shift_a: np.uint64, word_b: np.uint64, shift_b: np.uint64
) -> np.uint64:
    return (word_a >> shift_a & _THREE) | (word_b >> shift_b & _THREE) << _TWO


@kernel
def _weight_of(word: np.uint64) -> np.uint64:
    """The qubits in a word that are not I: one bit for each, summed in ever wider fields."""
    bits = (word | word >> _ONE) & _LOW_BITS
    bits = (bits + (bits >> _TWO)) & np.uint64(0x3333333333333333)
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return bits * np.uint64(0x0101010101010101) >> np.uint64(56)


@kernel
def _find_reached(table: Table, reached: np.ndarray) -> None:
    """Mark the qubits on which some string acts."""
    unions = np.zeros(_words(table), np.uint64)
    for word in range(len(unions)):
        union, keys = np.uint64(0), table.keys[word]
        for row in range(table.counters[ROWS]):
            union |= keys[row]
        unions[word] = union
    for qubit in range(len(reached)):
        word, shift = _locate(table.places[qubit])
        reached[qubit] = word >= 0 and unions[word] >> shift & _THREE != 0


@kernel
def _permute(table: Table, a: int, b: int, images: np.uint64, signs: np.uint64) -> None:
    """A Clifford. Its table is held in a register, so the loops have no loads to gather."""
    (word_a, shift_a), (word_b, shift_b) = _locate(a), _locate(b)
    keys_a, keys_b, flips = table.keys[word_a], table.keys[word_b], table.flips
    if word_a == word_b:
        for row in range(table.counters[ROWS]):
            code = _pair_code(keys_a[row], shift_a, keys_a[row], shift_b)
            change = (images >> (code << _TWO) & _FIFTEEN) ^ code
            keys_a[row] ^= (change & _THREE) << shift_a | (change >> _TWO) << shift_b
            flips[row] ^= signs >> code
    else:
        for row in range(table.counters[ROWS]):
            code = _pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
            change = (images >> (code << _TWO) & _FIFTEEN) ^ code
            keys_a[row] ^= (change & _THREE) << shift_a
            keys_b[row] ^= (change >> _TWO) << shift_b
            flips[row] ^= signs >> code


@kernel
def _damp(table: Table, layers: Layers, layer: int, reached: np.ndarray) -> None:
    """Multiply each string's pending fidelity by its fidelity under a layer's noise."""
    rows, fidelities = table.counters[ROWS], table.fidelities
    for edge in range(layers.edge_starts[layer], layers.edge_starts[layer + 1]):
        a, b = layers.edge_qubits[edge, 0], layers.edge_qubits[edge, 1]
        if not (reached[a] or reached[b]):
            continue
        # A qubit that is not reached may have no bits. Read the other's twice, and mask it out.
        mask = np.uint64(3 * reached[a] + 12 * reached[b])
        word_a, shift_a = _locate(table.places[a if reached[a] else b])
        word_b, shift_b = _locate(table.places[b if reached[b] else a])
        keys_a, keys_b, lookup = (
            table.keys[word_a],
            table.keys[word_b],
            layers.edge_fidelities[edge],
        )
        for row in range(rows):
            fidelities[row] *= lookup[_pair_code(keys_a[row], shift_a, keys_b[row], shift_b) & mask]
    for generator in range(layers.wide_starts[layer], layers.wide_starts[layer + 1]):
        odd = table.lists[0]
        odd[:rows] = 0
        for qubit in range(len(reached)):
            letter = layers.wide_codes[generator, qubit]
            if letter and reached[qubit]:
                word, shift = _locate(table.places[qubit])
                for row in range(rows):
                    code = table.keys[word, row] >> shift & _THREE
                    odd[row] ^= np.uint32(code != 0 and code != letter)
        for row in range(rows):
            if odd[row]:
                fidelities[row] *= layers.wide_fidelities[generator]


@kernel
def _score(lanes: np.ndarray, row: int, say: tuple[float, float, float, float]) -> float:
    return lanes[row, DISCOUNT] * (
        say[IDEAL] * lanes[row, IDEAL] ** 2
        + say[NOISY] * lanes[row, NOISY] ** 2
        + (say[INVERSE] * lanes[row, INVERSE] ** 2 if say[INVERSE] else 0.0)
        + say[POWER] * lanes[row, POWER]
    )


@kernel
def _settle(table: Table, rules: Rules) -> None:
    """Multiply in the pending signs and fidelities, and score every string anew."""
    lanes, rows, gauges = table.lanes, table.counters[ROWS], table.gauges
    flips, fidelities, weights = table.flips, table.fidelities, table.lists[0]
    weights[:rows] = 0
    for word in range(_words(table)):
        keys = table.keys[word]
        for row in range(rows):
            weights[row] += np.uint32(_weight_of(keys[row]))
    ideal = noisy = inverse = power = 0.0
    for row in range(rows):
        sign = 1.0 - 2.0 * np.int64(flips[row] & _ONE)
        factor, discount = sign * fidelities[row], rules.discounts[weights[row]]
        flips[row], fidelities[row] = 0, 1.0
        lanes[row, IDEAL] *= sign
        lanes[row, NOISY] *= factor
        if lanes[row, INVERSE]:
            lanes[row, INVERSE] /= factor
        lanes[row, POWER] *= factor * factor
        lanes[row, SCALE] *= factor
        lanes[row, DISCOUNT] = discount
        ideal += discount * lanes[row, IDEAL] ** 2
        noisy += discount * lanes[row, NOISY] ** 2
        inverse += discount * lanes[row, INVERSE] ** 2
        power += discount * lanes[row, POWER]
    for lane, norm in enumerate((ideal, noisy, inverse, power)):
        gauges[lane] = rules.say[lane] / norm if 1e-300 < norm < np.inf else 0.0
    say = gauges[IDEAL], gauges[NOISY], gauges[INVERSE], gauges[POWER]
    for row in range(rows):
        lanes[row, SCORE] = _score(lanes, row, say)


@kernel
def _rotate(
    table: Table, a: int, b: int, u: np.uint64, v: np.uint64, cos: float, sin: float, ratio: float
) -> None:
    """Turn the strings with code `u` at places (a, b) toward their partners with code `v`.

    `ratio` is the discount of a string with `v` over that of its partner.
    """
    (word_a, shift_a), (word_b, shift_b) = _locate(a), _locate(b)
    keys_a, keys_b = table.keys[word_a], table.keys[word_b]
    with_u, with_v = table.lists[0], table.lists[1]
    count_u = count_v = np.uint64(0)
    for row in range(table.counters[ROWS]):  # Write always, advance on a match: no branch.
        code = _pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
        with_u[count_u] = with_v[count_v] = row
        count_u += np.uint64(code == u)
        count_v += np.uint64(code == v)
    if count_u + count_v == 0:
        return

    change = np.zeros(_words(table), np.uint64)  # A string XOR this is its partner.
    change[word_a] |= ((u ^ v) & _THREE) << shift_a
    change[word_b] |= ((u ^ v) >> _TWO) << shift_b
    pairs, lone_u, lone_v = _match(table, np.int64(count_u), np.int64(count_v), change)
    live = table.counters[ROWS] - table.counters[FREE]
    _mix(table, pairs, cos, sin)
    _branch(table, with_u[:lone_u], change, cos, sin, ratio)
    _branch(table, with_v[:lone_v], change, cos, -sin, 1 / ratio)
    table.gauges[THRESHOLD] *= 1 - _RELAX * (count_u + count_v) / live


@kernel
def _match(table: Table, count_u: int, count_v: int, change: np.ndarray) -> tuple[int, int, int]:
    """Pair up the rows of lists 0 and 1, through a hash table of the second.

    The pairs go to lists 2 and 3, and the lone rows stay. Returns how many there are of each.
    """
    if count_u == 0 or count_v == 0:
        return 0, count_u, count_v
    keys, slots, words = table.keys, table.slots, len(change)
    with_u, with_v = table.lists[0], table.lists[1]
    paired_u, paired_v = table.lists[2], table.lists[3]
    bits = 4
    while 1 << bits < 4 * count_v:
        bits += 1
    slots[: 1 << bits] = 0
    shift, last = np.uint64(64 - bits), np.uint64((1 << bits) - 1)
    golden, half = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)
    for index in range(count_v):
        row, digest = with_v[index], np.uint64(0)
        for word in range(words):
            digest = (digest ^ digest >> half ^ keys[word, row]) * golden
        slot = digest >> shift
        while slots[slot]:
            slot = (slot + _ONE) & last
        slots[slot] = row + 1

    taken = table.flips  # All zero, since the strings are settled.
    pairs = lone_u = lone_v = np.uint64(0)
    for index in range(count_u):
        row, digest = with_u[index], np.uint64(0)
        for word in range(words):
            digest = (digest ^ digest >> half ^ keys[word, row] ^ change[word]) * golden
        slot = digest >> shift
        while slots[slot]:
            other, difference = np.uint32(slots[slot] - 1), np.uint64(0)
            for word in range(words):
                difference |= keys[word, row] ^ keys[word, other] ^ change[word]
            if not difference:
                paired_u[pairs], paired_v[pairs], taken[other] = row, other, 1
                pairs += _ONE
                break
            slot = (slot + _ONE) & last
        else:
            with_u[lone_u] = row
            lone_u += _ONE
    for index in range(count_v):
        row = with_v[lone_v] = with_v[index]
        lone_v += _ONE - taken[row]
        taken[row] = 0
    return np.int64(pairs), np.int64(lone_u), np.int64(lone_v)


@kernel
def _mix(table: Table, pairs: int, cos: float, sin: float) -> None:
    """Rotate the coefficients of each pair of rows in lists 2 and 3."""
    lanes, extra, gauges = table.lanes, table.extra, table.gauges
    paired_u, paired_v = table.lists[2], table.lists[3]
    say = gauges[IDEAL], gauges[NOISY], gauges[INVERSE], gauges[POWER]
    for pair in range(pairs):
        i, j = paired_u[pair], paired_v[pair]
        for lane in range(3):
            x, y = lanes[i, lane], lanes[j, lane]
            lanes[i, lane], lanes[j, lane] = cos * x - sin * y, sin * x + cos * y
        if extra.shape[1]:
            ii, ij = np.float32(cos * lanes[i, SCALE]), np.float32(-sin * lanes[j, SCALE])
            ji, jj = np.float32(sin * lanes[i, SCALE]), np.float32(cos * lanes[j, SCALE])
            power_i = power_j = np.float32(0)
            for column in range(extra.shape[1]):
                p, q = extra[i, column], extra[j, column]
                p, q = ii * p + ij * q, ji * p + jj * q
                extra[i, column], extra[j, column] = p, q
                power_i += p * p
                power_j += q * q
            lanes[i, POWER], lanes[j, POWER] = power_i, power_j
            lanes[i, SCALE] = lanes[j, SCALE] = 1.0
        lanes[i, SCORE], lanes[j, SCORE] = _score(lanes, i, say), _score(lanes, j, say)


@kernel
def _branch(
    table: Table, rows: np.ndarray, change: np.ndarray, cos: float, sin: float, ratio: float
) -> None:
    """Rotate rows that have no partner. One is made for each, if it would pass the threshold."""
    keys, lanes, extra, counters = table.keys, table.lanes, table.extra, table.counters
    parents, count, dropped = table.lists[2], np.uint64(0), 0.0
    share, threshold = sin * sin * ratio, max(table.gauges[THRESHOLD], _NOTHING)
    for row in rows:
        score = share * lanes[row, SCORE]
        parents[count] = row
        count += np.uint64(score >= threshold)
        dropped += score * (score < threshold)
    table.gauges[DROPPED] += dropped

    for row in parents[:count]:
        if counters[FREE]:
            counters[FREE] -= 1
            new = table.free[counters[FREE]]
        else:
            new = np.uint32(counters[ROWS])
            counters[ROWS] += 1
            table.fidelities[new] = 1.0
        for word in range(len(change)):
            keys[word, new] = keys[word, row] ^ change[word]
        for column in range(extra.shape[1]):
            extra[new, column] = extra[row, column]
        _scale_row(lanes, row, new, sin, ratio)
    for row in rows:
        _scale_row(lanes, row, row, cos, 1.0)


@kernel
def _scale_row(lanes: np.ndarray, source: int, target: int, factor: float, ratio: float) -> None:
    for lane in (IDEAL, NOISY, INVERSE, SCALE):
        lanes[target, lane] = factor * lanes[source, lane]
    lanes[target, POWER] = factor * factor * lanes[source, POWER]
    lanes[target, DISCOUNT] = ratio * lanes[source, DISCOUNT]
    lanes[target, SCORE] = factor * factor * ratio * lanes[source, SCORE]


@kernel
def _prune(table: Table, keep: int) -> None:
    """Free all but the `keep` best rows, and raise the threshold to the score where they end.

    A positive float's leading bits are its logarithm, so a histogram of them ranks the scores to
    within a few percent in one pass.
    """
    keys, lanes, counters, rows = table.keys, table.lanes, table.counters, table.counters[ROWS]
    raw, bins = lanes.view(np.int64), table.lists[0]
    lowest = (1023 - 100) << 4  # 16 bins to the octave, from 2^-100 to 2^28.
    histogram = np.zeros(2048, np.int32)
    for row in range(rows):
        bins[row] = min(max((raw[row, SCORE] >> 48) - lowest, 0), 2047)
        histogram[bins[row]] += 1
    edge, room = 2047, keep
    while edge > 1 and histogram[edge] < room:
        room -= histogram[edge]
        edge -= 1

    # Rows that were free already score zero, so they are simply freed again.
    free, count = table.free, np.uint64(0)
    for row in range(rows - 1, -1, -1):
        tied = bins[row] == edge
        room -= tied
        free[count] = row
        count += np.uint64((bins[row] < edge) | (tied & (room < 0)))
    dropped = 0.0
    for row in free[:count]:
        dropped += lanes[row, SCORE]
        for lane in range(LANES):
            lanes[row, lane] = 0.0
    for word in range(_words(table)):
        for row in free[:count]:
            keys[word, row] = 0
    counters[FREE] = count
    table.gauges[DROPPED] += dropped
    table.gauges[THRESHOLD] = 2.0 ** ((edge >> 4) - 100) * (1 + (edge & 15) / 16)


@kernel
def weights_and_values(keys: np.ndarray, bloch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each string's weight, and its value Π_place bloch[place, code] in a product state."""
    weights, values = np.zeros(keys.shape[1], np.int64), np.ones(keys.shape[1])
    for word in range(len(keys)):
        for row in range(keys.shape[1]):
            weights[row] += np.int64(_weight_of(keys[word, row]))
    for place in range(len(bloch)):
        word, shift = _locate(place)
        for row in range(keys.shape[1]):
            values[row] *= bloch[place, keys[word, row] >> shift & _THREE]
    return weights, values
