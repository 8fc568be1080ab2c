"""Ising chains whose ideal and noisy values come from Qiskit and Aer."""

from functools import cache

import numpy as np
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_aer import AerSimulator

from benchmarks.peers import with_noise_written_in
from qiskit_surrogate import surrogate_observable
from qiskit_surrogate.examples import ising_circuit, ising_noise


class Problem:
    def __init__(self, circuit, model):
        self.width, self.circuit, self.model = circuit.num_qubits, circuit, model
        noisy = with_noise_written_in(self.circuit, self.model, by_edge=True)
        noisy.save_density_matrix()
        result = AerSimulator(method="density_matrix").run(noisy, shots=1).result()
        self.noisy, self.ideal = result.data()["density_matrix"], Statevector(self.circuit)

    def pauli(self, letters, *qubits):
        return SparsePauliOp.from_sparse_list([(letters, qubits, 1)], self.width)

    @property
    def local(self):
        return [self.pauli("Z", 1), self.pauli("X", 2), self.pauli("ZZ", 2, 3), self.pauli("Y", 3)]

    def solve(self, observable, **options):
        return surrogate_observable(self.circuit, observable, self.model, **options)

    def bias(self, observable, operator):
        return np.real(
            self.noisy.expectation_value(operator) - self.ideal.expectation_value(observable)
        )

    def rms_bias(self, **options):
        biases = [self.bias(one, self.solve(one, **options).operator) for one in self.local]
        return np.sqrt(np.mean(np.square(biases)))


@cache
class Chain(Problem):
    def __init__(self, width, steps, tilt=0.6):
        super().__init__(ising_circuit(steps, tilt, num_qubits=width), ising_noise(width))
