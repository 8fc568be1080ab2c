"""The walk draws each path with the chance that it should have."""

from collections import Counter
from itertools import product

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.library import CXGate, CZGate, ECRGate, SwapGate, iSwapGate
from qiskit.quantum_info import Operator, Pauli, SparsePauliOp, random_unitary

from qiskit_surrogate.layers import cut_circuit
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement.copies import Copies
from qiskit_surrogate.refinement.paths import Walker
from qiskit_surrogate.refinement.source import Source
from tests.refinement.plain_walk import walk
from tests.refinement.problems import TURN_GATES, brickwork

DRAWS = 20_000


def chance(rotation, after, before):
    """R[after, before]², from the definition."""
    carried = rotation.adjoint() @ Operator(Pauli(after)) @ rotation
    return np.trace(carried.data @ Pauli(before).to_matrix()).real ** 2 / 4


def all_paths(rotations, gate, label):
    """Each path on two qubits, as its strings before every layer, and its weight."""

    def through(string, slot):
        options = ["I" if letter == "I" else "XYZ" for letter in string]
        for before in product(*options):
            steps = zip(rotations[slot][::-1], string, before, strict=True)
            yield "".join(before), np.prod([chance(*step) for step in steps])

    def back(string):
        return Pauli(string).evolve(gate).to_label().lstrip("-")

    paths = {(label,): 1.0}
    for slot in range(len(rotations) - 1, 0, -1):
        paths = {
            (*path, back(string)): weight * factor
            for path, weight in paths.items()
            for string, factor in through(path[-1], slot)
        }
    for path in paths:
        starts = zip(rotations[0][::-1], path[-1], strict=True)
        paths[path] *= np.prod([0.1 + chance(one, a, "Z") for one, a in starts if a != "I"])
    return {path: weight / sum(paths.values()) for path, weight in paths.items()}


def drawn_paths(rotations, gate, observable, rng):
    """The same strings, found by carrying what is read back through each path's copy."""
    circuit = QuantumCircuit(2)
    for slot, own in enumerate(rotations):
        for qubit, rotation in enumerate(own):
            circuit.unitary(rotation, qubit)
        if slot < len(rotations) - 1:
            circuit.append(gate, [0, 1])
    walker = Walker(Source(cut_circuit(circuit), np.zeros((1, 0))).gates)
    paths = walker.paths(PauliSum.coerce(observable), DRAWS, rng)
    found = Counter()
    for rows, count in Counter(path.tobytes() for path in paths).items():
        copy = Copies.of([[np.frombuffer(rows, np.int32).reshape(-1, 3)]], len(rotations), 2)
        string, strings = Pauli((copy.reads[0], [False, False])), []
        for slot, turns in reversed(list(enumerate(copy.turns[0]))):
            for qubit, turn in enumerate(turns):
                string = string.evolve(TURN_GATES[turn], [qubit])
            if slot:
                string = string.evolve(gate)
                strings.append(string.to_label().lstrip("-"))
        assert not string.x.any()  # So the input state gives it a sign.
        found[tuple(strings)] += count / DRAWS
    return found


def assert_frequencies(found, expected, bias=0.0):
    assert found.keys() <= {path for path, weight in expected.items() if weight > 1e-12}
    for path, weight in expected.items():
        assert abs(found[path] - weight) < 4 * np.sqrt(weight / DRAWS) + bias * weight + 2 / DRAWS


def random_rotations(slots, rng):
    return [[random_unitary(2, rng) for _ in range(2)] for _ in range(slots)]


@pytest.mark.parametrize("label", ["IX", "YI", "ZY"])
def test_a_walk_that_cannot_grow_follows_the_squares_of_the_rotations(label):
    rng, even = np.random.default_rng(1), QuantumCircuit(1)
    even.rz(np.pi / 4, 0)
    even.ry(np.arccos(3**-0.5), 0)  # Its inverse gives X, Y and Z the same value on |0⟩.
    rotations = [[Operator(even).adjoint()] * 2, *random_rotations(2, rng)]
    expected = {path[1:]: one for path, one in all_paths(rotations, SwapGate(), label).items()}
    assert_frequencies(drawn_paths(rotations, SwapGate(), label, rng), expected)


@pytest.mark.parametrize(
    "gate", [CXGate(), CZGate(), ECRGate(), iSwapGate()], ids=lambda gate: gate.name
)
def test_the_swarm_favours_paths_that_have_a_value_on_the_input_state(gate):
    rng = np.random.default_rng(2)
    rotations = random_rotations(3, rng)
    expected = {path[1:]: one for path, one in all_paths(rotations, gate, "IY").items()}
    # Weighting within a swarm of 32 is biased by some 32nds.
    assert_frequencies(drawn_paths(rotations, gate, "IY", rng), expected, bias=4 / 32)


def test_terms_are_drawn_by_their_coefficients():
    rotations = [[Operator(np.eye(2))] * 2] * 2
    observable = SparsePauliOp(["IZ", "XI", "YY"], [1, -4, 0.25])
    found = drawn_paths(rotations, SwapGate(), observable, np.random.default_rng(3))
    assert_frequencies(found, {("ZI",): 8 / 73, ("IX",): 64 / 73, ("YY",): 1 / 73})


@pytest.mark.parametrize("depth", [0, 1, 6])
@pytest.mark.parametrize("gate", [CXGate(), ECRGate(), iSwapGate()], ids=lambda gate: gate.name)
def test_the_walk_matches_its_plain_twin(gate, depth):
    circuit = brickwork(7, depth, np.random.default_rng(4), gate).gates
    for seed, label in enumerate(["IIIZIII", "XIIIIIY", "IIYZXII", "ZXYZXYZ"] * 3):
        terms, rng = PauliSum.coerce(label), np.random.default_rng(seed)
        (path,) = Walker(circuit).paths(terms, 1, np.random.default_rng(seed))
        rng.random()  # The draw of the term.
        assert sorted(map(tuple, path)) == sorted(walk(circuit, terms.codes[0], rng))
