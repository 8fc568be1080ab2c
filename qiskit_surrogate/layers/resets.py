"""Telling whether a reset does nothing."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qiskit.circuit import Barrier, Delay, Parameter
from qiskit.quantum_info import Operator, SparsePauliOp

from .circuit import Placed
from .operations import free_parameters, matrix_of

_WIDEST = 4  # The gates of a swap spread an operator over two qubits at a time.
_TOLERANCE = 1e-9


def is_swapped_in_fresh(qubit: int, latest_first: Iterable[Placed]) -> bool:
    """Whether these steps move a qubit that is in |0⟩ here, at any value of their parameters.

    Routing may swap an untouched qubit into place before its reset, in whatever gates the device
    has. So carry Z back to the start, where its value must be one. Give up if it spreads. A qubit
    that was used in place does not count, since its reset is meant to clear errors.
    """
    support, carried, has_moved = [qubit], SparsePauliOp("Z"), False
    values, rng = dict[Parameter, float](), np.random.default_rng(0)
    for operation, qubits in latest_first:
        if isinstance(operation, Barrier | Delay) or not any(q in support for q in qubits):
            continue
        values |= {p: rng.uniform(0.1, 1) for p in free_parameters(operation) if p not in values}
        support += [q for q in qubits if q not in support]
        if len(support) > _WIDEST or (matrix := matrix_of(operation, values)) is None:
            return False
        gate = Operator(np.eye(2 ** len(support))).compose(matrix, list(map(support.index, qubits)))
        before = gate.adjoint() @ carried.apply_layout(None, len(support)).to_operator() @ gate
        carried = SparsePauliOp.from_operator(before, atol=_TOLERANCE, rtol=0)
        used = (carried.paulis.x | carried.paulis.z).any(axis=0)
        support = [q for q, is_used in zip(support, used, strict=True) if is_used]
        paulis = carried.paulis.delete(np.flatnonzero(~used).tolist(), qubit=True)
        carried = SparsePauliOp(paulis, carried.coeffs)
        has_moved |= qubit not in support
    value = carried.coeffs[~carried.paulis.x.any(axis=1)].sum().real
    return has_moved and bool(value > 1 - _TOLERANCE)
