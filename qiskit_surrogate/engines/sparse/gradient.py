"""Which strings a value passes through at each layer, by running the tape in reverse.

A value is a sum over paths. At any layer, the paths through the string `s` add up to its *share*:
its coefficient there, times the value that it goes on to have. Noise multiplies that share by the
string's fidelity, so the shares give the slope of the value by every rate at once.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...jit import in_place_kernel
from .program import Program
from .propagation import count_stages, propagate
from .table import (
    DISCOUNT,
    LOSS,
    NOISY,
    PLACES,
    PLAYS,
    ROWS,
    SCALE,
    TAPED,
    THREE,
    TWO,
    Rules,
    Table,
    locate,
    weights_and_values,
    words_in_use,
)
from .tape import COPY

_TAPE = 2**24  # Moves, at 28 bytes each. Pages that stay unused are never taken up.


class Places(NamedTuple):
    """Where strings are counted: at moment `m`, on the pairs from spans[m, 0] to spans[m, 1].

    The moments are the end of the circuit, each layer from the last to the first, and the start.
    """

    pairs: np.ndarray  # int64, (places, 2)
    spans: np.ndarray  # int64, (layers + 2, 2)


class Visits(NamedTuple):
    """Shares summed by place and code. The end counts negatively."""

    value: float
    cells: sparse.csr_array
    """``[2, 16 · places]``: the shares of the value, and those of the squared norm at the start,
    taken as one. The second are the visits of a typical path."""
    discarded_weight: float


class _Trail(NamedTuple):
    """The table at each moment."""

    keys: np.ndarray  # (moments, words, rows)
    coeffs: np.ndarray  # (moments, rows): as the tape has them, without their SCALE
    marks: np.ndarray  # (moments, 3): the rows, the words and the moves so far


def find_visits(
    table: Table, program: Program, rules: Rules, places: Places, bloch: np.ndarray
) -> Visits | None:
    """Carry the table back, then its values forward. None if the tape cannot hold the moves."""
    tape = max(_TAPE, len(table.moves))
    table = table._replace(
        moves=np.empty((tape, 3), np.uint32), matrices=np.empty((tape, 4), np.float32)
    )
    moments, (words, rows) = len(places.spans), table.keys.shape
    trail = _Trail(
        np.empty((moments, words, rows), np.uint64),
        np.empty((moments, rows), np.float32),
        np.zeros((moments, 3), np.int64),
    )
    _record(table, program, rules, trail)
    if table.counters[PLAYS]:
        return None

    used, lanes = table.counters[PLACES], table.lanes[: table.counters[ROWS]]
    keys = np.ascontiguousarray(table.keys[: -(-used // 32), : len(lanes)])
    _, values = weights_and_values(keys, bloch[np.argsort(table.places)[len(bloch) - used :]])
    pulls = lanes[:, DISCOUNT] * lanes[:, NOISY]
    pulls /= pulls @ lanes[:, NOISY] or 1.0
    is_reached = np.append(table.places >= 0, False).take(places.pairs, mode="clip")
    met = np.flatnonzero(is_reached[:, 0] | is_reached[:, 1])
    near = Places(places.pairs[met], np.searchsorted(met, places.spans))
    visits = np.zeros((len(met), 16, 2))
    _unwind(table, trail, np.column_stack([values, pulls]) * lanes[:, [SCALE]], near, visits)
    row, place, code = np.nonzero(visits.transpose(2, 0, 1))
    entries = visits[place, code, row], 16 * met[place] + code, np.searchsorted(row, range(3))
    value, lost = float(values @ lanes[:, NOISY]), float(-np.expm1(-table.gauges[LOSS]))
    return Visits(value, sparse.csr_array(entries, shape=(2, 16 * len(places.pairs))), lost)


def _record(table: Table, program: Program, rules: Rules, trail: _Trail) -> None:
    """Carry the table, and note it on the noisy side of each layer's gates."""
    _note(table, trail, 0)
    done = 0
    for step, layer in enumerate(program.order):
        stop = 2 * step + 1 + int(layer >= 0 and program.layers.noise_first[layer])
        propagate(table, program, rules, done, stop)
        _note(table, trail, step + 1)
        done = stop
    propagate(table, program, rules, done, count_stages(program) - 1)


def _note(table: Table, trail: _Trail, moment: int) -> None:
    rows, words = table.counters[ROWS], words_in_use(table.counters)
    trail.marks[moment] = rows, words, table.counters[TAPED]
    trail.keys[moment, :words, :rows] = table.keys[:words, :rows]
    scales = table.lanes[:rows, SCALE]
    trail.coeffs[moment, :rows] = table.lanes[:rows, NOISY] / np.where(scales, scales, np.inf)


@in_place_kernel
def _unwind(
    table: Table, trail: _Trail, values: np.ndarray, places: Places, visits: np.ndarray
) -> None:
    """Undo the tape's moves on each row's `values`, and count the shares at each moment."""
    move = table.counters[TAPED]
    for moment in range(len(trail.marks) - 1, -1, -1):
        while move > trail.marks[moment, 2]:
            move -= 1
            i, j, matrix = table.moves[move, 1], table.moves[move, 2], table.matrices[move]
            for column in range(2):
                p, q = values[i, column], values[j, column]
                if table.moves[move, 0] == COPY:
                    values[i, column], values[j, column] = p + q, 0.0
                else:
                    values[i, column] = matrix[0] * p + matrix[2] * q
                    values[j, column] = matrix[1] * p + matrix[3] * q
        keys, sign = trail.keys[moment], 1.0 if moment else -1.0
        rows, words = trail.marks[moment, 0], trail.marks[moment, 1]
        for place in range(places.spans[moment, 0], places.spans[moment, 1]):
            a, b, width = places.pairs[place, 0], places.pairs[place, 1], len(table.places)
            word_a, shift_a = locate(table.places[a] if a < width else -1)
            word_b, shift_b = locate(table.places[b] if b < width else -1)
            has_a, has_b = 0 <= word_a < words, 0 <= word_b < words
            for row in range(rows if has_a or has_b else 0):
                code = keys[word_a, row] >> shift_a & THREE if has_a else np.uint64(0)
                code |= (keys[word_b, row] >> shift_b & THREE if has_b else np.uint64(0)) << TWO
                coeff = sign * trail.coeffs[moment, row]
                visits[place, code, 0] += coeff * values[row, 0]
                visits[place, code, 1] += coeff * values[row, 1]
