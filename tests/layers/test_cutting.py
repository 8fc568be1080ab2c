import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import AnnotatedOperation, InverseModifier, Parameter
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit.library import CXGate, PauliEvolutionGate
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Operator, SparsePauliOp, random_clifford, random_unitary

from qiskit_surrogate.examples import ising_circuit
from qiskit_surrogate.layers import Gate, MissingLayerError, cut_circuit


def layer(*pairs, name="cx"):
    return frozenset(Gate.on(name, pair) for pair in pairs)


def with_cx(width, *pairs):
    circuit = QuantumCircuit(width)
    for pair in pairs:
        circuit.barrier() if pair is None else circuit.cx(*pair)
    return circuit


def names(moments):
    return [[placed.operation.name for placed in moment] for moment in moments]


@pytest.mark.parametrize("seed", range(8))
def test_a_random_circuit_keeps_its_unitary_and_cuts_again_into_the_same_layers(seed):
    circuit = random_circuit(4, 6, max_operands=3, seed=seed)
    layered = cut_circuit(circuit)
    assert Operator(layered.to_circuit()).equiv(circuit)
    again = cut_circuit(layered.to_circuit(), set(layered.layers))
    assert again.layers == layered.layers
    assert names(again.singles) == names(layered.singles)


@pytest.mark.parametrize("seed", range(20))
def test_a_cut_is_found_among_overlapping_layers(seed):
    rng = np.random.default_rng(seed)
    known = [
        layer((0, 1), (2, 3)),
        layer((0, 1), (4, 5)),
        layer((2, 3), (4, 5)),
        layer((1, 2)),
        layer((0, 1), (2, 3), (4, 5)),
    ]
    pairs = [gate.qubits for index in rng.integers(5, size=12) for gate in sorted(known[index])]
    circuit = with_cx(6, *pairs)
    layered = cut_circuit(circuit, known)
    assert set(layered.layers) <= set(known)
    assert Operator(layered.to_circuit()) == Operator(circuit)


def test_the_models_layers_win_over_the_earliest_ones():
    known = [layer((0, 1)), layer((1, 2), (3, 4))]
    circuit = with_cx(5, (3, 4), (0, 1), (1, 2))
    assert cut_circuit(circuit).layers == (layer((0, 1), (3, 4)), layer((1, 2)))
    assert list(cut_circuit(circuit, known).layers) == known


@pytest.mark.parametrize("gate", ["cx", "cz", "ecr"])
def test_the_papers_circuit_needs_no_barriers_and_may_be_transpiled(gate):
    even, odd = layer((0, 1), (2, 3), name=gate), layer((1, 2), (3, 4), name=gate)
    circuit = ising_circuit(2, num_qubits=5, barriers=False)
    circuit = transpile(circuit, basis_gates=["rz", "sx", gate], optimization_level=1)
    assert cut_circuit(circuit, [odd, even]).layers == (even, even, odd, odd) * 2


def test_no_gate_crosses_a_barrier_or_the_edge_of_a_box():
    boxed = QuantumCircuit(4)
    for pair in [(0, 1), (2, 3)]:
        with boxed.box():
            boxed.cx(*pair)
    for circuit in (with_cx(4, (0, 1), None, (2, 3)), boxed):
        assert cut_circuit(circuit).layers == (layer((0, 1)), layer((2, 3)))
        with pytest.raises(MissingLayerError):
            cut_circuit(circuit, [layer((0, 1), (2, 3))])


def test_a_single_qubit_gate_precedes_the_noise_unless_it_follows_a_gate_or_a_barrier():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.s(1)
    circuit.t(2)
    circuit.barrier()
    circuit.x(2)
    assert names(cut_circuit(circuit).singles) == [["h", "t"], ["s", "x"]]


def test_the_direction_of_a_gate_counts_unless_it_is_symmetric():
    circuit = QuantumCircuit(2)
    circuit.cz(1, 0)
    assert len(cut_circuit(circuit, [layer((0, 1), name="cz")]).layers) == 1
    with pytest.raises(MissingLayerError, match="opposite direction"):
        cut_circuit(with_cx(2, (1, 0)), [layer((0, 1))])
    with pytest.raises(MissingLayerError, match=r"cz on \[0, 1\]"):
        cut_circuit(circuit, [layer((0, 1))])


def test_a_missing_layer_is_named_with_the_nearest_one_and_the_remedy():
    known = [layer((0, 1)), layer((1, 2), (3, 4), (5, 6))]
    with pytest.raises(MissingLayerError) as caught:
        cut_circuit(with_cx(7, (0, 1), None, (1, 2), (3, 4)), known)
    for words in ("Layer 2", "cx on [1, 2], [3, 4]", "also has cx on [5, 6]", "learn_noise"):
        assert words in str(caught.value)


def test_new_layers_are_made_only_where_the_known_ones_do_not_suffice():
    known = [layer((0, 1)), layer((2, 3))]
    circuit = with_cx(4, (0, 1), (2, 3), (1, 2))
    assert cut_circuit(circuit, known, allow_new=True).layers == (*known, layer((1, 2)))


def test_composite_gates_are_opened_down_to_the_models_gates():
    time, inner = Parameter("t"), QuantumCircuit(2)
    inner.append(PauliEvolutionGate(SparsePauliOp(["ZZ", "IX"], [1, 0.5]), time), [0, 1])
    circuit = QuantumCircuit(2, global_phase=0.3)
    circuit.append(inner.to_gate(), [0, 1])
    circuit.unitary(random_unitary(4, seed=1), [0, 1])
    circuit.append(random_clifford(2, seed=2), [0, 1])
    circuit.append(AnnotatedOperation(CXGate(), InverseModifier()), [0, 1])
    layered = cut_circuit(circuit, [layer((0, 1)), layer((1, 0))])
    expected = Operator(circuit.decompose(reps=2).assign_parameters([0.4]))
    assert Operator(layered.to_circuit([0.4])).equiv(expected)


def test_final_measurements_are_set_aside_and_delays_stay():
    circuit = QuantumCircuit(3, 2)
    circuit.cx(0, 1)
    circuit.delay(10, 2)
    circuit.measure(1, 0)
    circuit.delay(10, 1)
    circuit.h(0)
    circuit.measure(0, 1)
    layered = cut_circuit(circuit)
    assert layered.measurements == ((1, 0), (0, 1))
    assert names(layered.singles) == [["delay"], ["h"]]
    assert layered.active_qubits == {0, 1}


def in_a_loop(circuit):
    with circuit.for_loop(range(2)):
        circuit.x(0)


@pytest.mark.parametrize("boxed", [False, True])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda circuit: (circuit.measure(0, 0), circuit.x(0)), "mid-circuit measurement"),
        (lambda circuit: (circuit.h(0), circuit.reset(0)), "reset"),
        (lambda circuit: (circuit.cx(1, 0), circuit.initialize([0, 1], 0)), "prepare_state"),
        (in_a_loop, "control flow"),
        (lambda circuit: circuit.append(QiskitGate("mystery", 1, []), [0]), "mystery"),
    ],
)
def test_what_is_not_unitary_is_refused(spoil, message, boxed):
    circuit = QuantumCircuit(2, 1)
    if boxed:
        with circuit.box():
            spoil(circuit)
    else:
        spoil(circuit)
    with pytest.raises(ValueError, match=message):
        cut_circuit(circuit)
