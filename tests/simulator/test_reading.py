"""The quick reading of plain circuits, held to cutting each circuit whole."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_unitary

from qiskit_surrogate import LayeredNoiseBackend
from qiskit_surrogate.simulator.reading import Reader
from tests.noise.helpers import random_model
from tests.simulator.test_backend import IDEAL, assert_drawn_from, measured


def random_variant(rng, joints):
    circuit = QuantumCircuit(5, 3)
    for name, qubits in joints:
        getattr(circuit, name)(*qubits)
        for qubit in rng.integers(5, size=rng.integers(6)).tolist():
            match rng.integers(4):
                case 0:
                    getattr(circuit, rng.choice(["h", "s", "t"]))(qubit)
                case 1:
                    circuit.ry(rng.choice([0.3, 0.4]), qubit)
                case 2:
                    circuit.unitary(random_unitary(2, rng), qubit)
                case 3:
                    circuit.delay(16, qubit)
    circuit.measure(rng.permutation(5)[:3].tolist(), rng.integers(3, size=3).tolist())
    return circuit


@pytest.mark.parametrize("seed", range(10))
def test_a_shared_cut_places_every_gate_as_the_circuits_own_cut_does(seed):
    rng = np.random.default_rng(seed)
    model, joints = random_model(rng), []
    for index in rng.integers(3, size=6):
        joints += sorted(model.layers[index].gates)
        joints.append(("barrier", rng.permutation(5)[: rng.integers(1, 6)].tolist()))
    reader = Reader(model if seed % 2 else IDEAL)
    for _ in range(3):
        circuit = random_variant(rng, joints)
        quick, whole = reader.read_plain(circuit), reader.read_any(circuit)
        assert quick.body.skeleton == whole.body.skeleton
        ours, theirs = quick.body.rotations, whole.body.rotations
        np.testing.assert_array_equal(ours[:2], theirs[:2])
        np.testing.assert_allclose(
            ours.matrices[ours.kinds], theirs.matrices[theirs.kinds], atol=1e-14
        )
        assert (quick.qubits, quick.sources) == (whole.qubits, whole.sources)
        np.testing.assert_allclose(quick.rotations, whole.rotations, atol=1e-14)


def test_composite_gates_and_boxes_are_opened():
    inner = QuantumCircuit(2)
    inner.ry(1.0, 0)
    inner.cx(0, 1)
    circuit = QuantumCircuit(3)
    circuit.append(inner.to_gate(), [2, 0])
    circuit.unitary(random_unitary(4, 1), [0, 1])
    circuit.h(0)
    circuit.ccx(0, 1, 2)
    boxed = QuantumCircuit(3)
    with boxed.box():
        boxed.compose(circuit, inplace=True)
    opened = QuantumCircuit(3)
    opened.unitary(random_unitary(4, 1), [0, 1])
    opened.h(0)
    backend = LayeredNoiseBackend(IDEAL, seed=1)
    for one, same in [(circuit, circuit), (boxed, circuit), (opened, opened)]:
        counts = backend.run(measured(one, range(3)), shots=10**5).result().get_counts()
        assert_drawn_from(counts, Statevector(same).probabilities())
