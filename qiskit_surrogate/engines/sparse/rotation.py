"""Plane rotations: the only move that mixes rows or makes new ones."""

from __future__ import annotations

import numpy as np

from ...jit import kernel
from .table import (
    DROPPED,
    FREE,
    IDEAL,
    INVERSE,
    NOISY,
    NOTHING,
    ONE,
    OWED,
    POWER,
    ROWS,
    SCALE,
    SCORE,
    SKETCH,
    TAPED,
    THREE,
    THRESHOLD,
    TWO,
    Rules,
    Table,
    locate,
    pair_code,
    sample,
    scale_row,
    score_of,
    weight_of,
    words_in_use,
)
from .tape import COPY, MIX

_RELAX = 0.15  # How fast the threshold sinks while there is room.


@kernel
def rotate(
    table: Table, a: int, b: int, u: np.uint64, v: np.uint64, cos: float, sin: float, rules: Rules
) -> None:
    """Turn the strings with code `u` at places (a, b) toward their partners with code `v`."""
    (word_a, shift_a), (word_b, shift_b) = locate(a), locate(b)
    keys_a, keys_b = table.keys[word_a], table.keys[word_b]
    with_u, with_v = table.lists[0], table.lists[1]
    count_u = count_v = np.uint64(0)
    for row in range(table.counters[ROWS]):  # Write always, advance on a match: no branch.
        code = pair_code(keys_a[row], shift_a, keys_b[row], shift_b)
        with_u[count_u] = with_v[count_v] = row
        count_u += np.uint64(code == u)
        count_v += np.uint64(code == v)
    if count_u + count_v == 0:
        return

    change = np.zeros(words_in_use(table), np.uint64)  # A string XOR this is its partner.
    change[word_a] |= ((u ^ v) & THREE) << shift_a
    change[word_b] |= ((u ^ v) >> TWO) << shift_b
    pairs, lone_u, lone_v = _match(table, np.int64(count_u), np.int64(count_v), change)
    live = table.counters[ROWS] - table.counters[FREE]
    # On a pair of qubits, the two codes may differ in weight.
    ratio = rules.discounts[weight_of(v)] / rules.discounts[weight_of(u)]
    _mix(table, pairs, cos, sin)
    _branch(table, with_u[:lone_u], change, cos, sin, ratio, rules.resample)
    _branch(table, with_v[:lone_v], change, cos, -sin, 1 / ratio, rules.resample)
    table.gauges[THRESHOLD] *= 1 - _RELAX * (count_u + count_v) / live


@kernel
def _match(
    table: Table, count_u: np.int64, count_v: np.int64, change: np.ndarray
) -> tuple[np.int64, ...]:
    """Pair up the rows of lists 0 and 1, through a hash table of the second.

    The pairs go to lists 2 and 3, and the lone rows stay. Returns how many there are of each.
    """
    if count_u == 0 or count_v == 0:
        return np.int64(0), count_u, count_v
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
            slot = (slot + ONE) & last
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
                pairs += ONE
                break
            slot = (slot + ONE) & last
        else:
            with_u[lone_u] = row
            lone_u += ONE
    for index in range(count_v):
        row = with_v[lone_v] = with_v[index]
        lone_v += ONE - taken[row]
        taken[row] = 0
    return np.int64(pairs), np.int64(lone_u), np.int64(lone_v)


@kernel
def _mix(table: Table, pairs: int, cos: float, sin: float) -> None:
    """Rotate the coefficients of each pair of rows in lists 2 and 3."""
    lanes, sketch, gauges = table.lanes, table.sketch, table.gauges
    moves, matrices, move = table.moves, table.matrices, np.uint64(table.counters[TAPED])
    paired_u, paired_v = table.lists[2], table.lists[3]
    say = gauges[IDEAL], gauges[NOISY], gauges[INVERSE], gauges[POWER]
    for pair in range(pairs):
        i, j = paired_u[pair], paired_v[pair]
        for lane in range(3):
            x, y = lanes[i, lane], lanes[j, lane]
            lanes[i, lane], lanes[j, lane] = cos * x - sin * y, sin * x + cos * y
        if len(moves):
            ii, ij = np.float32(cos * lanes[i, SCALE]), np.float32(-sin * lanes[j, SCALE])
            ji, jj = np.float32(sin * lanes[i, SCALE]), np.float32(cos * lanes[j, SCALE])
            moves[move, 0], moves[move, 1], moves[move, 2] = MIX, i, j
            matrices[move, 0], matrices[move, 1] = ii, ij
            matrices[move, 2], matrices[move, 3] = ji, jj
            move += ONE
            power_i = power_j = np.float32(0)
            for column in range(sketch.shape[1]):
                p, q = sketch[i, column], sketch[j, column]
                p, q = ii * p + ij * q, ji * p + jj * q
                sketch[i, column], sketch[j, column] = p, q
                power_i += p * p
                power_j += q * q
            lanes[i, POWER], lanes[j, POWER] = power_i, power_j
            lanes[i, SCALE] = lanes[j, SCALE] = 1.0
        lanes[i, SCORE], lanes[j, SCORE] = score_of(lanes, i, say), score_of(lanes, j, say)
    table.counters[TAPED] = move


@kernel
def _branch(
    table: Table,
    rows: np.ndarray,
    change: np.ndarray,
    cos: float,
    sin: float,
    ratio: float,
    resample: bool,
) -> None:
    """Rotate rows that have no partner. One is made for each, if it is large or sampled."""
    keys, lanes, sketch, counters = table.keys, table.lanes, table.sketch, table.counters
    moves, move = table.moves, np.uint64(counters[TAPED])
    parents, count, dropped = table.lists[2], np.uint64(0), 0.0
    share, threshold = sin * sin * ratio, max(table.gauges[THRESHOLD], NOTHING)
    owed, per_score = counters[OWED], (resample and threshold > NOTHING) / threshold
    for row in rows:
        score = share * lanes[row, SCORE]
        is_small = score < threshold
        owed, is_sampled = sample(owed, score * per_score * is_small)
        parents[count] = row
        count += np.uint64(is_sampled | (not is_small))
        dropped += score * is_small
    counters[OWED] = owed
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
        if len(moves):
            moves[move, 0], moves[move, 1], moves[move, 2] = COPY, row, new
            move += ONE
            for column in range(SKETCH):
                sketch[new, column] = sketch[row, column]
        boost = max(1.0, threshold / (share * lanes[row, SCORE]))
        scale_row(lanes, row, new, sin * np.sqrt(boost), ratio)
    counters[TAPED] = move
    for row in rows:
        scale_row(lanes, row, row, cos, 1.0)
