"""Small noise models, and ways to read them that do not depend on the package."""

from qiskit import QuantumCircuit
from qiskit.quantum_info import PauliLindbladMap

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import NoiseLayer


def layer_circuit(num_qubits, *pairs, name="cx"):
    circuit = QuantumCircuit(num_qubits)
    for pair in pairs:
        getattr(circuit, name)(*pair)
    return circuit


def noise_map(num_qubits, *terms):
    return PauliLindbladMap.from_sparse_list(terms, num_qubits)


def rates_of(layer):
    """The rates by names such as `X0 Z3`."""
    return {
        " ".join(f"{letter}{qubit}" for letter, qubit in zip(letters, qubits, strict=True)): rate
        for letters, qubits, rate in layer.noise.to_sparse_list()
    }


def random_model(rng, num_qubits=5, num_layers=3, heaviest=3):
    """Layers of cx, cz and ecr on any pairs, with generators anywhere and either noise site."""
    layers = {}
    while len(layers) < num_layers:
        order = rng.permutation(num_qubits).tolist()
        gates = frozenset(
            Gate.on(str(rng.choice(["cx", "cz", "ecr"])), order[2 * index : 2 * index + 2])
            for index in range(rng.integers(1, num_qubits // 2 + 1))
        )
        terms = []
        for weight in rng.integers(1, heaviest + 1, size=8):
            letters = "".join(rng.choice(list("XYZ"), weight))
            terms.append(
                (letters, rng.permutation(num_qubits)[:weight].tolist(), rng.random() / 20)
            )
        site = str(rng.choice(["after", "before"]))
        layers[gates] = NoiseLayer.from_terms(gates, terms, range(num_qubits), site)
    return LayeredNoiseModel(layers.values())
