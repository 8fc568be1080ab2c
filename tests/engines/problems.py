"""Small noisy circuits for the engines' tests, with answers that no engine computed."""

from functools import cache

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, RZZGate, UnitaryGate, iSwapGate
from qiskit.quantum_info import (
    Operator,
    Pauli,
    PauliLindbladMap,
    SparsePauliOp,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_aer.noise import pauli_error

from qiskit_surrogate.binding.template import CircuitTemplate
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import LayeredNoiseModel, NoiseLayer
from qiskit_surrogate.paulis import PauliSum

WIDTH = 5


def transfer(circuit, model):
    return CircuitTemplate(model.cut(circuit), model).bind()


def codes_of(label):
    return PauliSum.coerce(label).codes[0]


class RandomProblem:
    """Four qubits of five in a chain of any numbering. The noise joins any qubits, idle or not."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        a, b, c, d, _ = rng.permutation(WIDTH).tolist()
        kinds = [CXGate(), CZGate(), ECRGate(), iSwapGate(), RZZGate(0.7)]
        kinds.append(UnitaryGate(random_unitary(4, seed=seed)))
        layers = []
        for pairs in ([(a, b), (d, c)], [(b, c)], [(a, b)]):
            gates = [(kinds[rng.integers(len(kinds))], pair) for pair in pairs]
            generators = []
            for weight in rng.choice([1, 2, 3, 4], size=6, p=[0.3, 0.5, 0.1, 0.1]):
                letters = "".join(rng.choice(list("XYZ"), weight))
                qubits = rng.permutation(WIDTH)[:weight].tolist()
                generators.append((letters, qubits, rng.uniform(0, 0.04)))
            layers.append((gates, generators, str(rng.choice(["after", "before"]))))
        self.model = LayeredNoiseModel(
            NoiseLayer(
                frozenset(Gate.on(gate.name, pair) for gate, pair in gates),
                PauliLindbladMap.from_sparse_list(generators, WIDTH),
                tuple(range(WIDTH)),
                site,
            )
            for gates, generators, site in layers
        )

        self.steps = []  # Circuits, and (Pauli, rate) for each generator, in order of time.
        self.circuit = QuantumCircuit(WIDTH)
        for index in [0, 1, *rng.integers(3, size=2), None]:
            singles, together = QuantumCircuit(WIDTH), QuantumCircuit(WIDTH)
            for qubit in rng.permutation(WIDTH if seed % 2 else [a, b, c, d])[:3].tolist():
                angles = rng.uniform(0, 6, 3) if rng.random() < 0.5 else (0, 0, rng.uniform(0, 6))
                singles.u(*angles, qubit)
            gates, generators, site = layers[index] if index is not None else ([], [], "after")
            for gate, pair in gates:
                together.append(gate, pair)
            noise = [
                (SparsePauliOp.from_sparse_list([(letters, qubits, 1)], WIDTH).paulis[0], rate)
                for letters, qubits, rate in generators
            ]
            self.steps += [
                singles,
                *([together, *noise] if site == "after" else [*noise, together]),
            ]
            for part in (singles, together):
                self.circuit.compose(part, inplace=True)
                self.circuit.barrier()
        self.transfer = transfer(self.circuit, self.model)
        self.labels = ["".join(rng.choice(list("XYZ"), WIDTH)), "IIIIZ", "IXIYI"]

    @cache  # noqa: B019
    def surrogate(self, label):
        """Y from 32 x 32 matrices: back through the ideal circuit, forward with inverse noise."""
        whole = Operator(self.circuit).data
        matrix = whole.conj().T @ Pauli(label).to_matrix() @ whole
        for step in self.steps:
            if isinstance(step, QuantumCircuit):
                unitary = Operator(step).data
                matrix = unitary @ matrix @ unitary.conj().T
            else:
                pauli, flip = step[0].to_matrix(), (1 - np.exp(2 * step[1])) / 2
                matrix = (1 - flip) * matrix + flip * pauli @ matrix @ pauli
        return matrix

    @cache  # noqa: B019
    def aer_state(self):
        noisy = QuantumCircuit(WIDTH)
        for step in self.steps:
            if isinstance(step, QuantumCircuit):
                noisy.unitary(Operator(step), noisy.qubits)
            else:
                flip = (1 - np.exp(-2 * step[1])) / 2
                qubits = np.flatnonzero(step[0].x | step[0].z).tolist()
                error = [(step[0][qubits], flip), ("I" * len(qubits), 1 - flip)]
                noisy.append(pauli_error(error), qubits)
        noisy.save_density_matrix()
        return AerSimulator(method="density_matrix").run(noisy).result().data()["density_matrix"]


random_problem = cache(RandomProblem)


def one_noisy_cx(rate, repeats=1):
    """cx(0, 1), then X on qubit 1 at this rate."""
    noise = PauliLindbladMap.from_sparse_list([("X", [1], rate)], 2)
    circuit = QuantumCircuit(2)
    for _ in range(repeats):
        circuit.cx(0, 1)
    model = LayeredNoiseModel([NoiseLayer(frozenset({Gate("cx", (0, 1))}), noise, (0, 1))])
    return transfer(circuit, model)
