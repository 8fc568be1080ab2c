import json

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Operator

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.examples import ising_circuit, ising_noise, kicked_ising_circuit
from qiskit_surrogate.layers import Gate


def test_the_noise_has_the_papers_overheads():
    overheads = [np.exp(2 * layer.noise.rates.sum()) for layer in ising_noise().layers]
    assert overheads == pytest.approx([1.140, 1.137])


def test_the_noise_is_that_of_the_reference_values(data_dir):
    stored = json.loads((data_dir / "ising10" / "noise.json").read_text())["layers"]
    for layer, expected in zip(ising_noise().layers, stored, strict=True):
        assert layer.gates == {Gate("cx", tuple(pair)) for pair in expected["cx"]}
        found = {(label, *qubits): rate for label, qubits, rate in layer.noise.to_sparse_list()}
        rates = {(label, *qubits): rate for label, qubits, rate in expected["generators"]}
        assert found == pytest.approx(rates, rel=1e-12)


def test_a_step_is_a_trotter_step():
    expected = QuantumCircuit(3)
    expected.rx(1.0, range(3))
    expected.rz(0.6, range(3))
    expected.rzz(-0.5236, [0, 1], [1, 2])
    assert Operator(ising_circuit(1, 0.6, num_qubits=3)).equiv(expected)


def test_the_kicked_circuit_has_zz_rotations(data_dir):
    model = LayeredNoiseModel.load(data_dir / "ibm" / "exercise4_noisemodel.json")
    width = max(model.qubits) + 1
    expected = QuantumCircuit(width)
    expected.rx(0.3, range(width))
    for gate in (gate for layer in model.layers for gate in layer.gates):
        expected.rzz(np.pi / 2, *gate.qubits)
    assert Operator(kicked_ising_circuit(model, 1, 0.3, width)).equiv(expected)
    with pytest.raises(ValueError, match="ecr"):
        kicked_ising_circuit(ising_noise(), 1, 0.3)
