"""Every kind of gate gives on the backend what it gives in a `Statevector`."""

import numpy as np
import pytest
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import Statevector, random_unitary

from qiskit_surrogate import LayeredNoiseBackend
from tests.simulator.test_backend import IDEAL, assert_drawn_from, measured, random_singles


class MatrixGate(Gate):
    """A gate that hands out its matrix just as it was stored."""

    def __init__(self, name, matrix):
        super().__init__(name, len(matrix) // 2, [])
        self.stored = matrix

    def __array__(self, dtype=None, copy=None):
        return self.stored


def check(gate, method, rng, shots=2000):
    width = max(gate.num_qubits, 2)
    for qubits in (range(gate.num_qubits), range(width - 1, -1, -1)[: gate.num_qubits]):
        circuit = random_singles(rng, width, clifford=False)
        circuit.append(gate, qubits)
        circuit.compose(random_singles(rng, width, clifford=False), inplace=True)
        backend = LayeredNoiseBackend(IDEAL, seed=1, method=method)
        counts = backend.run(measured(circuit, range(width)), shots=shots).result().get_counts()
        assert_drawn_from(counts, Statevector(circuit).probabilities())


@pytest.mark.parametrize("method", ["density_matrix", "statevector", "matrix_product_state"])
def test_every_standard_gate_in_both_directions(method):
    rng = np.random.default_rng(1)
    for gate in get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate) and gate.num_qubits in (1, 2):
            angles = rng.uniform(1, 2, len(gate.params))
            check(gate.base_class(*angles), method, rng)


@pytest.mark.parametrize("method", ["density_matrix", "statevector"])
@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("layout", ["read-only", "by columns", "strided", "real"])
def test_a_matrix_means_the_same_however_it_is_stored(method, size, layout):
    rng = np.random.default_rng(2)
    matrix = np.array(random_unitary(size, rng).data)
    if layout == "read-only":
        matrix.setflags(write=False)
    elif layout == "by columns":
        matrix = np.asfortranarray(matrix)
    elif layout == "strided":
        matrix = np.repeat(matrix, 2, axis=1)[::-1, ::2]
    else:
        matrix = np.linalg.qr(matrix.real)[0]
    check(MatrixGate("own", matrix), method, rng)


@pytest.mark.parametrize(("name", "size"), [("cx", 4), ("ecr", 4), ("h", 2), ("delay", 2)])
def test_a_matrix_is_not_replaced_by_the_gate_of_its_name(name, size):
    rng = np.random.default_rng(3)
    check(MatrixGate(name, random_unitary(size, rng).data), "density_matrix", rng, shots=10**5)
