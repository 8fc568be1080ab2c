"""Random circuits and models, and what their copies measure, by Qiskit's own classes."""

from dataclasses import replace

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, HGate, IGate, SGate, SXGate
from qiskit.quantum_info import Pauli, PauliLindbladMap, QubitSparsePauli, random_unitary

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.layers import Gate, cut_circuit
from qiskit_surrogate.noise import NoiseLayer
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement.copies import Copies, Packer, trace
from qiskit_surrogate.refinement.equations import PathEquations
from qiskit_surrogate.refinement.evidence import Evidence
from qiskit_surrogate.refinement.paths import Walker
from qiskit_surrogate.refinement.source import Source
from qiskit_surrogate.refinement.update import update

TURN_GATES = IGate(), SXGate(), HGate(), SGate()
PAIR_LETTERS = [a + b for a in "XYZ" for b in "XYZ"]


def bonds(width, parity):
    """Every other gate points down the chain."""
    return [(q, q + 1)[:: (-1) ** (q // 2)] for q in range(parity, width - 1, 2)]


def brickwork(width, depth, rng, gate=None):
    """Random rotations between alternating layers of one gate."""
    circuit = QuantumCircuit(width)
    for position in range(depth + 1):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, rng), qubit)
        circuit.barrier()
        for pair in bonds(width, position % 2) if position < depth else ():
            circuit.append(gate or CXGate(), pair)
        circuit.barrier()
    return Source(cut_circuit(circuit), np.zeros((1, 0)))


def random_model(width, rng, rate=1e-3, name="cx", site="after", more=(), preparation=None):
    """Every generator on a qubit or on neighbours, and `more`, at about this rate."""
    places = [(letter, [qubit]) for qubit in range(width) for letter in "XYZ"]
    places += [(letters, [q, q + 1]) for q in range(width - 1) for letters in PAIR_LETTERS]
    layers = [
        NoiseLayer.from_terms(
            [Gate.on(name, pair) for pair in bonds(width, parity)],
            [(*place, rate * rng.uniform(0.5, 1.5)) for place in [*places, *more]],
            site=site,
        )
        for parity in (0, 1)
    ]
    return LayeredNoiseModel(layers, preparation=preparation)


def scaled(model, factor):
    """`factor` takes the qubits of a generator."""

    def noise(layer):
        terms = [(name, on, rate * factor(on)) for name, on, rate in layer.noise.to_sparse_list()]
        return PauliLindbladMap.from_sparse_list(terms, layer.noise.num_qubits)

    return model.with_layers(replace(layer, noise=noise(layer)) for layer in model.layers)


def draw_paths(source, count, rng):
    """From single letters, and from pairs of them on the first two qubits."""
    width = source.circuit.num_qubits
    codes = np.concatenate([code * np.eye(width, dtype=np.uint8) for code in (1, 2, 3)])
    codes = np.concatenate([codes, codes[::width] + np.roll(codes[::width], 1, axis=1)])
    return list(Walker(source.gates).paths(PauliSum(codes, np.ones(len(codes))), count, rng))


def draw_copies(source, count, rng):
    packer = Packer()
    for path in draw_paths(source, count, rng):
        packer.add(path)
    return Copies.of(packer.packs, *source.gates.singles.shape)


def pieces(source, turns, width):
    """A copy's slots and its layers, each as a circuit of this width."""
    slots = [QuantumCircuit(width) for _ in turns]
    layers = [QuantumCircuit(width) for _ in source.circuit.gates]
    for circuit, own in zip(slots, turns, strict=True):
        for qubit, turn in enumerate(own):
            circuit.append(TURN_GATES[turn], [qubit])
    for circuit, gates in zip(layers, source.circuit.gates, strict=True):
        for operation, qubits in gates:
            circuit.append(operation, qubits)
    return slots, layers


def read_string(copies, path, width):
    """The number of a path's copy, and the string that is read there."""
    homes, qubits = np.nonzero((copies.owners == path) & copies.reads)
    (home,) = set(homes)
    return home, Pauli((np.isin(np.arange(width), qubits), np.zeros(width, bool)))


def parities_by_qiskit(source, copies, model):
    """Carry each string back through its copy. Readout is corrected by an empty circuit."""
    width, found = max(model.qubits) + 1, []
    flips = np.array([model.preparation.get(qubit, 0.0) for qubit in range(width)])
    circuits = [pieces(source, turns, width) for turns in copies.turns]
    for path in range(copies.num_paths):
        home, string = read_string(copies, path, width)
        (slots, layers), value = circuits[home], 1 / np.prod(1 - 2 * flips[string.z])
        for position in reversed(range(len(layers))):
            layer = model.noise_of(source.circuit.layers[position])
            after = string.evolve(slots[position + 1])
            string = after.evolve(layers[position])
            met = after if layer.site == "after" else string
            value *= layer.noise.pauli_fidelity(QubitSparsePauli(Pauli((met.z, met.x))))
        string = string.evolve(slots[0])
        assert not string.x.any()
        found.append(value * (-1j) ** string.phase * np.prod(1 - 2 * flips[string.z]))
    return np.real(found)


def traced_parities(source, copies, table, rates=None):
    signs, visits, fixed = trace(copies, source.circuit.layers, source.gates, table)
    rates = table.rates if rates is None else rates
    return signs * np.exp(-visits @ (table.exponents @ rates) - fixed)


def updated(prior, evidence, ages, rng):
    return update(PathEquations(prior, evidence, ages), rng)


def evidence_of(source, copies, parities, shots, rng=None, readout_std=0.0):
    """With perfect readout. Given `rng`, each parity is drawn from so many shots."""
    if rng is not None:
        parities = 2 * rng.binomial(shots, (1 + parities) / 2) / shots - 1
    paths, qubits = np.ones(len(parities)), np.ones(source.circuit.num_qubits)
    known = copies, source.circuit.layers, source.gates
    return Evidence(*known, parities, shots * paths, paths, qubits, readout_std * qubits)
