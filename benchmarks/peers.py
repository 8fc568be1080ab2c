"""Handing our circuits and noise to other packages."""

from __future__ import annotations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import Clifford, SparsePauliOp
from qiskit_aer.noise import PauliLindbladError

from qiskit_surrogate import LayeredNoiseModel


def with_noise_written_in(
    circuit: QuantumCircuit, model: LayeredNoiseModel, by_edge: bool = False
) -> QuantumCircuit:
    """The circuit with a `PauliLindbladError` after each layer.

    Aer is far faster with `by_edge`, which splits each into one error for each pair of qubits.
    """
    errors = {}
    for layer in model.layers:
        terms = [term for term in layer.noise.to_sparse_list() if term[2] != 0]
        supports = sorted({tuple(qubits) for _, qubits, _ in terms}, key=len, reverse=True)
        groups: dict[tuple[int, ...], list] = {}
        for letters, qubits, rate in terms:
            home = tuple(range(circuit.num_qubits))
            if by_edge:
                home = next(support for support in supports if set(qubits) <= set(support))
            groups.setdefault(home, []).append((letters, list(map(home.index, qubits)), rate))
        errors[layer.gates] = [(_error(group, len(home)), home) for home, group in groups.items()]

    layered, noisy = model.cut(circuit), QuantumCircuit(circuit.num_qubits)
    for singles, gates, layer in zip(layered.singles, layered.gates, layered.layers, strict=False):
        for operation, qubits in [*singles, *gates, *errors[layer]]:
            noisy.append(operation, qubits)
    for operation, qubits in layered.singles[-1]:
        noisy.append(operation, qubits)
    return noisy


class PauliProp:
    """Values at |0…0⟩ from pauli-prop, which first moves all Cliffords to the start."""

    def __init__(self, circuit: QuantumCircuit):
        import pauli_prop

        self._propagate = pauli_prop.propagate_through_rotation_gates
        self._clifford: Clifford
        self._clifford, rest = pauli_prop.evolve_through_cliffords(circuit)
        self._rotations = pauli_prop.circuit_to_rotation_gates(rest)

    def carry(self, operator: SparsePauliOp, max_terms: int) -> SparsePauliOp:
        return self._propagate(operator, self._rotations, max_terms, 1e-12, "h")[0]

    def value(self, carried: SparsePauliOp) -> float:
        paulis = carried.paulis.evolve(self._clifford, frame="h")
        return float((carried.coeffs * (-1j) ** paulis.phase)[~paulis.x.any(axis=1)].sum().real)


def _error(terms: list, width: int) -> PauliLindbladError:
    generators = SparsePauliOp.from_sparse_list(terms, width)
    return PauliLindbladError(generators.paulis, np.real(generators.coeffs))
