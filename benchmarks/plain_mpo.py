"""The paper's diagonal element from whole-layer MPO products, compressed by plain quimb.

This is the peer that `speed.py` holds the MPO engine against. It shares no engine code with it.
"""

from __future__ import annotations

from functools import reduce

import numpy as np
import quimb.tensor as qtn

from qiskit_surrogate.binding.transfer import TransferCircuit, TransferLayer


def plain_mpo_diagonal(circuit: TransferCircuit, target: np.ndarray, max_bond: int) -> float:
    """d = ⟨P|M|P⟩, for gates and noise on the bonds (q, q + 1), with the noise after the gates."""
    options = {"max_bond": max_bond, "method": "svd:rand", "seed": 0, "cutoff": 0.0}
    middle = _product([np.eye(4)] * circuit.num_qubits)
    for moment, singles in enumerate(circuit.singles):
        if moment:
            layer = circuit.layers[circuit.order[moment - 1]]
            gates, inverse_noise = _layer_mpos(layer, circuit.num_qubits)
            middle = _conjugated(middle, gates)
            middle.compress(form="right", **options)
            middle = inverse_noise.apply(middle)
            middle.compress(form="right", **options)
        middle = _conjugated(middle, _product(list(circuit.rotations[singles])))
    codes = {middle.upper_ind(q): int(code) for q, code in enumerate(target)}
    codes |= {middle.lower_ind(q): int(code) for q, code in enumerate(target)}
    return float(middle.isel(codes).contract())


def _conjugated(
    middle: qtn.MatrixProductOperator, gates: qtn.MatrixProductOperator
) -> qtn.MatrixProductOperator:
    return gates.apply(middle.apply(gates.partial_transpose(range(gates.L))))


def _product(matrices: list[np.ndarray]) -> qtn.MatrixProductOperator:
    return qtn.MPO_product_operator(matrices)


def _layer_mpos(
    layer: TransferLayer, num_qubits: int
) -> tuple[qtn.MatrixProductOperator, qtn.MatrixProductOperator]:
    damping = layer.damping
    gates = [_on_bond(*gate, num_qubits) for gate in zip(layer.pairs, layer.matrices, strict=True)]
    noise = [_product([np.diag(np.exp(table)) for table in damping.sites])]
    for edge, table in zip(damping.edges, damping.edge_tables, strict=True):
        noise.append(_on_bond(edge, np.diag(np.exp(table)), num_qubits))
    return reduce(lambda a, b: a.apply(b), gates), reduce(lambda a, b: a.apply(b), noise)


def _on_bond(pair: np.ndarray, matrix: np.ndarray, num_qubits: int) -> qtn.MatrixProductOperator:
    sites = pair[::-1].tolist()  # In quimb's index the first site is the most significant.
    mpo = qtn.MatrixProductOperator.from_dense(matrix, 4, sites, num_qubits, cutoff=1e-24)
    return mpo.fill_empty_sites()
