"""The plain twin of the compiled loop: a dict of strings, and no truncation."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from ...binding.transfer import Damping, TransferCircuit
from ...paulis import ANTICOMMUTES

Operator = dict[tuple[int, ...], float]


def carry_backward(operator: Operator, circuit: TransferCircuit, noise_scale: float) -> Operator:
    """N†(operator), just after the first single-qubit gates, with all rates times `noise_scale`."""
    for singles, index in zip(circuit.singles[:0:-1], circuit.order[::-1], strict=True):
        for qubit, rotation in enumerate(singles):
            operator = _undo_gate(operator, [qubit], circuit.rotations[rotation])
        layer = circuit.layers[index]
        if not layer.noise_first:
            operator = _damp(operator, layer.damping, noise_scale)
        for pair, matrix in zip(layer.pairs, layer.matrices, strict=True):
            operator = _undo_gate(operator, pair, matrix)
        if layer.noise_first:
            operator = _damp(operator, layer.damping, noise_scale)
    return operator


def _undo_gate(operator: Operator, qubits: Sequence[int], matrix: np.ndarray) -> Operator:
    result: Operator = defaultdict(float)
    for string, coeff in operator.items():
        row = matrix[sum(string[qubit] * 4**digit for digit, qubit in enumerate(qubits))]
        for code in np.flatnonzero(row).tolist():
            image = list(string)
            for digit, qubit in enumerate(qubits):
                image[qubit] = code // 4**digit % 4
            result[tuple(image)] += coeff * row[code]
    return result


def _damp(operator: Operator, damping: Damping, noise_scale: float) -> Operator:
    def decay(string: np.ndarray) -> float:
        pair_codes = string[damping.edges] @ [1, 4]
        return (
            damping.sites[np.arange(len(string)), string].sum()
            + damping.edge_tables[np.arange(len(pair_codes)), pair_codes].sum()
            + damping.wide_rates @ (ANTICOMMUTES[damping.wide, string].sum(axis=1) % 2)
        )

    return {s: coeff * np.exp(-noise_scale * decay(np.array(s))) for s, coeff in operator.items()}
