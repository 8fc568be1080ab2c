"""Small circuits, noise and devices whose right answers are known."""

import time

import numpy as np
from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

from qiskit_surrogate import LayeredNoiseModel

PAIR_PAULIS = [a + b for a in "IXYZ" for b in "IXYZ"][1:]


def trotter(num_qubits=3, steps=2, field=0.5):
    """Two layers of cx on a chain, each used twice in a step."""
    circuit = QuantumCircuit(num_qubits)
    for _ in range(steps):
        circuit.rx(field, circuit.qubits)
        for start in range(min(2, num_qubits - 1)):
            controls, targets = range(start, num_qubits - 1, 2), range(start + 1, num_qubits, 2)
            circuit.cx(controls, targets)
            circuit.barrier()
            circuit.rz(-0.4, targets)
            circuit.cx(controls, targets)
            circuit.barrier()
    return circuit


def ideal(circuit, observable):
    return Statevector(circuit).expectation_value(SparsePauliOp(observable)).real


def exact_on(simulator, circuit, observable):
    """The value on a simulator's noisy density matrix, before readout."""
    saved = circuit.copy()
    saved.save_expectation_value(SparsePauliOp(observable), saved.qubits)
    result = simulator.run([saved], shots=1, method="density_matrix").result()
    return result.data()["expectation_value"]


def depolarising_map(pairs, num_qubits, error):
    """Every Pauli on a pair keeps 1 - error of itself: 8 of the 15 generators anticommute."""
    rate = -np.log1p(-error) / 16
    terms = [(label, pair, rate) for pair in pairs for label in PAIR_PAULIS]
    return PauliLindbladMap.from_sparse_list(terms, num_qubits)


def depolarising_model(num_qubits=3, error=0.03, gate=None):
    """The layers of `trotter`, with the noise of `noisy_aer`."""
    pairs = []
    for start in range(min(2, num_qubits - 1)):
        bonds = [(qubit, qubit + 1) for qubit in range(start, num_qubits - 1, 2)]
        layer = QuantumCircuit(num_qubits)
        for bond in bonds:
            layer.cx(*bond) if gate is None else layer.append(gate, bond)
        pairs.append((layer, depolarising_map(bonds, num_qubits, error)))
    return LayeredNoiseModel.coerce(pairs)


def aer_noise(error=0.03, readout=None, gates=("cx",)):
    """`readout` is (P(read 1 | 0), P(read 0 | 1))."""
    noise = NoiseModel()
    if error:
        noise.add_all_qubit_quantum_error(depolarizing_error(error, 2), list(gates))
    if readout:
        up, down = readout
        noise.add_all_qubit_readout_error(ReadoutError([[1 - up, up], [down, 1 - down]]))
    return noise


class RecordingAer(AerSimulator):
    """Keeps the circuits and shots of every job."""

    def __init__(self, **options):
        super().__init__(**options)
        self.calls = []

    def run(self, circuits, **options):
        self.calls.append((circuits, options["shots"]))
        return super().run(circuits, **options)

    @property
    def shots(self):
        return sum(len(circuits) * shots for circuits, shots in self.calls)


def noisy_aer(error=0.03, readout=None, gates=("cx",), **options):
    return RecordingAer(noise_model=aer_noise(error, readout, gates), **options)


def wait_until(condition):
    for _ in range(6000):
        if condition():
            return
        time.sleep(0.01)
    raise AssertionError("The condition never came true.")


def assert_right(data, expected):
    """Within four standard deviations, statistical and systematic together."""
    allowed = 4 * np.hypot(data.stds, data.bias_estimates) + 1e-9
    assert np.shape(data.evs) == np.shape(expected)
    assert np.all(np.abs(data.evs - expected) <= allowed), (data.evs, expected, allowed)


def assert_scatter(values, stds, expected):
    """The pulls of repeated runs have mean 0 and variance 1, to four standard errors of each."""
    pulls = (np.ravel(values) - expected) / np.sqrt(np.mean(np.square(stds)))
    assert abs(pulls.mean()) < 4 / np.sqrt(len(pulls))
    assert abs(pulls.std(ddof=1) - 1) < 4 / np.sqrt(2 * len(pulls))
