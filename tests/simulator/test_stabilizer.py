"""Clifford circuits on Stim, held to Aer and to `Statevector`."""

from contextlib import suppress

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Statevector, random_clifford
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error
from scipy.stats import chi2_contingency

from qiskit_surrogate import LayeredNoiseBackend, SurrogateWarning
from qiskit_surrogate.examples import ising_noise
from tests.noise.helpers import layer_circuit, noise_map, random_model
from tests.simulator.test_backend import IDEAL, assert_drawn_from, measured, parity
from tests.simulator.test_gates import MatrixGate


def clifford_gates():
    for gate in get_standard_gate_name_mapping().values():
        if isinstance(gate, Gate) and gate.num_qubits in (1, 2):
            for angle in (np.pi / 2, -np.pi)[: 1 + bool(gate.params)]:
                bound = gate.base_class(*[angle] * len(gate.params))
                with suppress(QiskitError):
                    Clifford.from_matrix(bound.to_matrix())
                    yield bound
    for seed in range(10):
        yield MatrixGate("own", random_clifford(2, seed).to_matrix())


def test_every_clifford_gate_maps_paulis_as_in_a_statevector():
    """With each qubit in a Bell pair, the inverse of the same gate leaves all of them at zero."""
    pairs = QuantumCircuit(4)
    pairs.h([2, 3])
    pairs.cx([2, 3], [0, 1])
    backend = LayeredNoiseBackend(IDEAL, seed=1, method="stabilizer")
    for gate in clifford_gates():
        for qubits in ([0, 1][: gate.num_qubits], [1, 0][: gate.num_qubits]):
            circuit = pairs.copy()
            circuit.append(gate, qubits)
            undo = Clifford.from_matrix(np.array(gate)).to_circuit().inverse()
            circuit = circuit.compose(undo, qubits).compose(pairs.inverse())
            assert Statevector(circuit).probabilities()[0] == pytest.approx(1)
            counts = backend.run(measured(circuit, range(4)), shots=30).result().get_counts()
            assert counts == {"0000": 30}, gate.name


def mirrored_copy(rng, model, width):
    """Random Cliffords between a model's layers and back, without noise and with Aer's errors."""
    plain, noisy = QuantumCircuit(width), QuantumCircuit(width)
    for qubit in range(width):
        noisy.append(pauli_error([("X", 0.03), ("I", 0.97)]), [qubit])
    singles = [QuantumCircuit(width) for _ in model.layers]
    for moment in singles:
        for qubit in rng.integers(width, size=3 * width).tolist():
            getattr(moment, rng.choice(["h", "s", "sx", "x"]))(qubit)
    steps = [step for pair in zip(singles, model.layers, strict=True) for step in pair]
    back = [step.inverse() if step in singles else step for step in reversed(steps)]
    for step in steps + back:
        if isinstance(step, QuantumCircuit):
            gates, errors = step, QuantumCircuit(width)
        else:
            gates, errors = QuantumCircuit(width), QuantumCircuit(width)
            for name, qubits in step.gates:
                getattr(gates, name)(*qubits)
            for letters, qubits, rate in step.noise.to_sparse_list():
                chance = (1 - np.exp(-2 * rate)) / 2
                cases = [(letters[::-1], chance), ("I" * len(letters), 1 - chance)]
                errors.append(pauli_error(cases), qubits)
        plain.compose(gates, inplace=True)
        plain.barrier()
        is_before = getattr(step, "site", None) == "before"
        noisy.compose(errors.compose(gates) if is_before else gates.compose(errors), inplace=True)
    return plain, noisy


def test_distinct_copies_of_a_wide_circuit_agree_with_aer():
    rng, width = np.random.default_rng(4), 15
    model = random_model(rng, width)
    plain, noisy = zip(*(mirrored_copy(rng, model, width) for _ in range(2)), strict=True)
    backend = LayeredNoiseBackend(model, seed=1, preparation_error=0.03)
    ours = backend.run([measured(one, range(width)) for one in plain], shots=20_000).result()
    assert {one.metadata["method"] for one in ours.results} == {"stabilizer"}
    aer = AerSimulator(method="stabilizer", seed_simulator=1)
    for circuit, our_counts in zip(noisy, ours.get_counts(), strict=True):
        counts = aer.run(measured(circuit, range(width)), shots=1000).result().get_counts()
        for start in range(0, width, 3):
            table = np.zeros((2, 8))
            for row, histogram in zip(table, (our_counts, counts), strict=True):
                for key, count in histogram.items():
                    row[int(key[start : start + 3], 2)] += count
            assert chi2_contingency(table[:, table.sum(axis=0) > 100]).pvalue > 1e-4


def test_a_small_clifford_circuit_takes_stim_unless_the_shots_are_very_many():
    backend = LayeredNoiseBackend(ising_noise(2))
    circuit = measured(layer_circuit(2, (0, 1)), [0, 1])
    for shots, method in [(100, "stabilizer"), (10**9, "density_matrix")]:
        assert backend.run(circuit, shots=shots).result().results[0].metadata["method"] == method


def test_negative_rates_take_the_density_matrix_where_it_fits():
    def run(width):
        pairs = [(qubit, qubit + 1) for qubit in range(0, width, 2)]
        noise = noise_map(width, ("X", [0], 0.2), ("Y", [0], -0.1))
        with pytest.warns(SurrogateWarning, match="used as given"):
            backend = LayeredNoiseBackend([(layer_circuit(width, *pairs), noise)], seed=1)
        return backend.run(measured(layer_circuit(width, *pairs), range(width)), shots=10**4)

    assert parity(run(8).result().get_counts()) == pytest.approx(np.exp(-0.2), abs=0.025)
    with pytest.warns(SurrogateWarning, match="leaves them out"):
        assert parity(run(20).result().get_counts()) == pytest.approx(np.exp(-0.4), abs=0.03)


def test_later_circuits_do_not_inherit_the_gates_of_earlier_ones():
    backend, rng = LayeredNoiseBackend(IDEAL, seed=1), np.random.default_rng(5)
    for seed in range(6):
        circuit = QuantumCircuit(2)
        circuit.x(int(rng.integers(2)))
        circuit.append(MatrixGate("own", random_clifford(2, seed).to_matrix()), [0, 1])
        circuit.rxx(seed * np.pi / 2, 0, 1)
        counts = backend.run(measured(circuit, [0, 1])).result().get_counts()
        assert_drawn_from(counts, Statevector(circuit).probabilities())
