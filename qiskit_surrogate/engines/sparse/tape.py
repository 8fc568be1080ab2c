"""The extra columns, which follow the strings' moves from a tape.

Hundreds of columns outgrow the processor's cache. So the rotations only record what they do to
the rows, and rank them by a few random blends of the columns: the sketch. The tape is then played
on one block of columns at a time, without the moves whose rows were dropped in the meantime.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ...jit import in_place_kernel, inner
from .table import BLOCK, PLAYS, ROWS, SCALE, SKETCH, TAPED, Table, words_in_use
from .vectors import copy_row, mix_rows, prefetch_row

COPY, MIX = 0, 1
_LOOK_AHEAD = 24  # Moves. Rows lie anywhere in their block, so they are fetched in advance.


def sketch_of(extra: np.ndarray) -> np.ndarray:
    """`SKETCH` columns whose rows have about the same lengths as those of `extra`."""
    return extra @ _blends(extra.shape[1])


@lru_cache(maxsize=64)
def _blends(count: int) -> np.ndarray:
    if count <= SKETCH:
        return np.eye(count, SKETCH)
    blends = np.random.default_rng(0).normal(size=(count, SKETCH))
    return blends / np.linalg.norm(blends, axis=1, keepdims=True)


@inner
def play(table: Table) -> None:
    """Bring the extra columns up to date, and empty the tape."""
    moves, matrices, end = table.moves, table.matrices, table.counters[TAPED]
    first = _keep_needed(table)
    for index in range(len(table.extra)):
        block = table.extra[index]
        for move in range(first, end):
            ahead = min(move + _LOOK_AHEAD, end - 1)
            prefetch_row(block, moves[ahead, 1])
            prefetch_row(block, moves[ahead, 2])
            i, j = moves[move, 1], moves[move, 2]
            if moves[move, 0] == COPY:
                copy_row(block, i, j)
            else:
                matrix = matrices[move, 0], matrices[move, 1], matrices[move, 2], matrices[move, 3]
                mix_rows(block, i, j, matrix)
    table.counters[TAPED] = 0
    table.counters[PLAYS] += 1


@inner
def _keep_needed(table: Table) -> int:
    """Gather at the tape's end the moves that lead to a row in use. Returns the first of them."""
    moves, matrices, needed = table.moves, table.matrices, table.lists[0]
    for row in range(table.counters[ROWS]):
        needed[row] = 0
    for word in range(words_in_use(table.counters)):
        for row in range(table.counters[ROWS]):
            needed[row] |= np.uint32(table.keys[word, row] != 0)
    first = table.counters[TAPED]
    for move in range(first - 1, -1, -1):
        kind, i, j = moves[move, 0], moves[move, 1], moves[move, 2]
        is_mix = np.uint32(kind == MIX)  # A mix reads and writes both rows. A copy overwrites j.
        counts = needed[j] | (needed[i] & is_mix)
        needed[i] |= counts
        needed[j] = counts & is_mix
        moves[first - 1, 0], moves[first - 1, 1], moves[first - 1, 2] = kind, i, j
        for entry in range(4):
            matrices[first - 1, entry] = matrices[move, entry]
        first -= np.int64(counts)
    return first


def read_extra(table: Table, rows: np.ndarray, count: int) -> np.ndarray:
    """The first `count` extra columns of some rows, once the tape has been played."""
    extra = np.empty((len(rows), len(table.extra) * BLOCK), np.float32)
    _gather(table.extra, table.lanes, rows, extra)
    return extra[:, :count]


@in_place_kernel
def _gather(blocks: np.ndarray, lanes: np.ndarray, rows: np.ndarray, extra: np.ndarray) -> None:
    for index in range(len(rows)):
        scale = np.float32(lanes[rows[index], SCALE])
        for block in range(len(blocks)):
            source, target = blocks[block, rows[index]], extra[index, block * BLOCK :]
            for column in range(len(source)):
                target[column] = scale * source[column]
