"""The compiled loop of Pauli propagation: apply a gate, merge equal strings, truncate."""

from __future__ import annotations

import numpy as np

from ...jit import kernel
from .cliffords import damp, find_reached, permute
from .factors import Factors
from .program import Program
from .rotation import rotate
from .table import FREE, PLACES, ROWS, TAPED, Rules, Table
from .tape import play
from .truncation import prune, settle

_UNCHANGED = np.uint64(0xFEDCBA9876543210)
_UNCHANGED_SINGLE = np.uint64(0xF0000A0000500000)


@kernel
def propagate(table: Table, program: Program, rules: Rules) -> None:
    """Carry all strings through the program."""
    reached = np.zeros(len(table.places), np.bool_)
    for step in range(len(program.order)):
        apply_singles(table, program, step, reached, rules)
        if program.order[step] >= 0:
            apply_layer(table, program, program.order[step], reached, rules)
    settle(table, rules)
    play(table)


@kernel
def apply_singles(
    table: Table, program: Program, step: int, reached: np.ndarray, rules: Rules
) -> None:
    """A step's single-qubit gates. The qubits on which some string acts are left in `reached`."""
    find_reached(table, reached)
    moves, count = np.empty((len(reached), 3), np.int64), 0  # (gate, qubit, qubit)
    for qubit in range(len(reached)):
        if reached[qubit] and program.singles[step, qubit]:
            moves[count, 0] = program.singles[step, qubit]
            moves[count, 1] = moves[count, 2] = qubit
            count += 1
    _apply(table, program.single_factors, moves[:count], rules)


@kernel
def apply_layer(
    table: Table, program: Program, layer: int, reached: np.ndarray, rules: Rules
) -> None:
    """A layer's gates and its noise."""
    layers = program.layers
    noise_leads = layers.noise_first[layer] != program.backward
    if noise_leads:
        damp(table, layers, layer, reached)
    moves, count = np.empty((len(reached), 3), np.int64), 0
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
        damp(table, layers, layer, reached)


@kernel
def _apply(table: Table, factors: Factors, moves: np.ndarray, rules: Rules) -> None:
    """Apply gates on disjoint qubits: all their Cliffords, then all their rotations."""
    for move in range(len(moves)):
        gate, a, b = moves[move, 0], table.places[moves[move, 1]], table.places[moves[move, 2]]
        unchanged = _UNCHANGED_SINGLE if a == b else _UNCHANGED
        if factors.images[gate] != unchanged or factors.signs[gate]:
            permute(table, a, b, factors.images[gate], factors.signs[gate])
    settled = False
    for move in range(len(moves)):
        gate, a, b = moves[move, 0], table.places[moves[move, 1]], table.places[moves[move, 2]]
        for turn in range(factors.starts[gate], factors.starts[gate + 1]):
            if not settled:
                settle(table, rules)
                settled = True
            u, v = np.uint64(factors.planes[turn, 0]), np.uint64(factors.planes[turn, 1])
            rotate(table, a, b, u, v, factors.angles[turn, 0], factors.angles[turn, 1], rules)
            if table.counters[ROWS] - table.counters[FREE] > rules.limit:
                prune(table, rules)
            if 0 < len(table.moves) < table.counters[TAPED] + table.counters[ROWS]:
                play(table)  # The next rotation could make a move for each row.
