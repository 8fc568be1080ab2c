import numpy as np
import pytest
import rustworkx
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import efficient_su2, qaoa_ansatz
from qiskit.circuit.random import random_circuit
from qiskit.converters import circuit_to_dag
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Operator, PauliLindbladMap, SparsePauliOp
from qiskit.synthesis import synth_qft_full
from qiskit.transpiler import CouplingMap, PassManager, PassManagerConfig, Target
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke, FakeTorino

from qiskit_surrogate import MissingLayerError
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.transpiler import AlignLayers, SurrogateLayersPlugin


def marked_layers(circuit):
    """The two-qubit gates between barriers, read without the package's own cutting."""
    layers = [[]]
    for step in circuit.data:
        if step.name == "barrier":
            layers.append([])
        elif len(step.qubits) == 2:
            layers[-1].append(tuple(circuit.find_bit(bit).index for bit in step.qubits))
    for layer in layers:
        assert len({qubit for pair in layer for qubit in pair}) == 2 * len(layer)
    return [frozenset(layer) for layer in layers if layer]


@pytest.mark.parametrize("level", range(4))
def test_the_papers_circuit_comes_out_with_two_layers(level):
    backend = GenericBackendV2(10, coupling_map=CouplingMap.from_line(10), seed=1)
    isa = transpile(
        ising_circuit(4, barriers=False),
        backend,
        scheduling_method="surrogate_layers",
        optimization_level=level,
        seed_transpiler=1,
    )
    layers = marked_layers(isa)
    assert (len(layers), len(set(layers))) == (16, 2)
    assert isa.layout is not None


@pytest.mark.parametrize("fake", [FakeSherbrooke, FakeTorino])
def test_the_papers_circuit_has_two_layers_on_a_wide_device(fake):
    backend = fake()
    circuit = ising_circuit(3, barriers=False)
    isa = transpile(circuit, backend, scheduling_method="surrogate_layers", seed_transpiler=1)
    assert len(set(marked_layers(isa))) == 2
    assert len({qubit for step in isa.data for qubit in step.qubits}) == 10
    for step in isa.data:
        qubits = tuple(isa.find_bit(bit).index for bit in step.qubits)
        assert step.name == "barrier" or backend.target.instruction_supported(step.name, qubits)


def test_the_plugin_still_does_the_default_stages_work():
    backend = GenericBackendV2(2, seed=1)
    circuit = QuantumCircuit(2)
    circuit.delay(1600 * backend.dt, 0, unit="s")
    circuit.cx(0, 1)
    ours, default = (
        [step.operation for step in isa.data if step.name == "delay"]
        for isa in (
            transpile(circuit, backend, scheduling_method=method, seed_transpiler=1)
            for method in ("surrogate_layers", None)
        )
    )
    assert [delay.unit for delay in ours] == ["dt"]
    assert ours == default


def plugin(circuit, target=None):
    return SurrogateLayersPlugin().pass_manager(PassManagerConfig(target=target)).run(circuit)


def depths(circuit):
    return np.array([circuit.depth(), circuit.depth(lambda step: len(step.qubits) == 2)])


def qaoa():
    """Two rounds on a ring of 20 nodes with random chords, in which each node has three edges."""
    chords = np.random.default_rng(1).permutation(20).reshape(-1, 2).tolist()
    edges = chords + [[node, (node + 1) % 20] for node in range(20)]
    cost = SparsePauliOp.from_sparse_list([("ZZ", edge, 1) for edge in edges], 20)
    return qaoa_ansatz(cost, reps=2)


@pytest.mark.parametrize(
    "build",
    [
        qaoa,
        lambda: synth_qft_full(18),
        lambda: efficient_su2(8, reps=2),
        lambda: ising_circuit(3),
        lambda: ising_circuit(3, barriers=False),
    ],
)
def test_the_plugin_deepens_a_circuit_by_a_tenth_at_most(build):
    target = FakeFez().target
    ours, default = (
        transpile(build(), target=target, scheduling_method=method, seed_transpiler=1)
        for method in ("surrogate_layers", None)
    )
    assert (depths(ours) <= 1.1 * depths(default)).all()


@pytest.mark.parametrize("seed", range(10))
def test_the_plugin_only_adds_barriers_and_keeps_the_users(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(5)
    step = random_circuit(5, 2, max_operands=2, seed=seed)
    for _ in range(4):
        circuit.compose(step, inplace=True)
        circuit.barrier(rng.permutation(5)[: rng.choice([1, 3, 5])].tolist(), label="own")
    circuit.measure_all()
    marked = plugin(circuit)
    assert marked.depth() <= 1.1 * circuit.depth()
    for one in (marked, circuit):
        one.data = [s for s in one.data if s.name != "barrier" or s.label == "own"]
    assert circuit_to_dag(marked) == circuit_to_dag(circuit)


def test_the_plugin_opens_boxes_and_keeps_the_devices_own_gates():
    own = Gate("ms", 2, [])
    own.definition = QuantumCircuit(2)
    own.definition.rxx(np.pi / 2, 0, 1)
    target = Target(num_qubits=3)
    target.add_instruction(own)
    circuit = QuantumCircuit(3)
    with circuit.box():
        circuit.append(own, [0, 1])
    circuit.append(own, [1, 2])
    marked = plugin(circuit, target)
    assert set(marked.count_ops()) == {"ms", "barrier"}
    assert marked_layers(marked) == [{(0, 1)}, {(1, 2)}]


@pytest.mark.parametrize("align", [AlignLayers(), plugin])
@pytest.mark.parametrize("pattern", [(0, 1, 2), (0, 1, 2, 1, 0)])
def test_a_heavy_hex_trotter_circuit_gets_three_layers(pattern, align):
    graph = CouplingMap.from_heavy_hex(5).graph.to_undirected(multigraph=False)
    colours = rustworkx.graph_bipartite_edge_color(graph)
    circuit = QuantumCircuit(graph.num_nodes())
    for colour in pattern * 5:
        circuit.rx(0.3, circuit.qubits)
        for edge, found in colours.items():
            if found == colour:
                circuit.cz(*graph.get_edge_endpoints_by_index(edge))
    layers = marked_layers(align(circuit))
    assert len(set(layers)) == 3
    assert len(layers) <= 5 * len(pattern)


@pytest.mark.parametrize("seed", range(10))
def test_the_operator_is_unchanged(seed):
    circuit = random_circuit(5, 3, max_operands=2, seed=seed)
    circuit = circuit.compose(circuit).compose(circuit)
    circuit.global_phase = 0.4
    aligned = AlignLayers()(circuit)
    assert Operator(aligned) == Operator(circuit)
    assert sum(map(len, marked_layers(aligned))) == circuit.num_nonlocal_gates()


def test_a_circuit_is_aligned_to_a_models_layers():
    pairs = []
    for gates in ([(0, 1)], [(1, 2), (3, 4)]):
        layer = QuantumCircuit(5)
        layer.cx(*zip(*gates, strict=True))
        pairs.append((layer, PauliLindbladMap.identity(5)))
    circuit = QuantumCircuit(5)
    circuit.cx([3, 0, 1], [4, 1, 2])
    aligned = PassManager(AlignLayers(pairs)).run(circuit)
    assert marked_layers(aligned) == [{(0, 1)}, {(1, 2), (3, 4)}]
    with pytest.raises(MissingLayerError, match="learn_noise"):
        AlignLayers(ising_noise(5))(circuit)


def test_registers_parameters_and_measurements_are_kept():
    angle = Parameter("angle")
    circuit = QuantumCircuit(
        QuantumRegister(1, "a"), QuantumRegister(2, "b"), ClassicalRegister(2), metadata={"k": 1}
    )
    circuit.ry(angle, 0)
    circuit.cx(0, 2)
    circuit.measure([2, 0], [0, 1])
    aligned = AlignLayers()(circuit)
    assert (aligned.qregs, aligned.cregs) == (circuit.qregs, circuit.cregs)
    assert (list(aligned.parameters), aligned.metadata) == ([angle], {"k": 1})
    measures = [{(s.qubits, s.clbits) for s in c.data if s.clbits} for c in (aligned, circuit)]
    assert measures[0] == measures[1]


def test_circuits_without_layers_pass_through():
    circuit = QuantumCircuit(2)
    assert AlignLayers()(circuit) == circuit
    circuit.rx(np.pi / 3, 1)
    assert AlignLayers()(circuit) == circuit


def test_a_circuit_that_no_surrogate_serves_is_refused():
    circuit = QuantumCircuit(1)
    circuit.h(0)
    circuit.reset(0)
    with pytest.raises(ValueError, match="reset"):
        AlignLayers()(circuit)
