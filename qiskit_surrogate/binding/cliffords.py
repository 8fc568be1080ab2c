"""The four single-qubit Cliffords that turn any Pauli into any other."""

from __future__ import annotations

import numpy as np
from qiskit.circuit.library import HGate, IGate, SGate, SXGate

from .template import transfer_matrices

TURN_GATES = (IGate, SXGate, HGate, SGate)
"""Gate `k` exchanges the two Paulis other than `k`. So `a XOR b` turns `a` into ±`b`."""

TURNS = transfer_matrices(np.array([gate().to_matrix() for gate in TURN_GATES]))
"""Their transfer matrices."""
