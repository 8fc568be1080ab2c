"""Every standard gate, both ways round, through every engine and every route to a device."""

from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.circuit import Gate, Parameter
from qiskit.circuit.library import HamiltonianGate, RVGate, get_standard_gate_name_mapping
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import (
    Operator,
    Pauli,
    random_hermitian,
    random_statevector,
    random_unitary,
)
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import Session

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateEstimator, baselines
from qiskit_surrogate.engines.exact import ExactEngine
from qiskit_surrogate.engines.mpo import MpoEngine
from qiskit_surrogate.engines.sparse import SparseEngine
from qiskit_surrogate.layers import cut_circuit
from qiskit_surrogate.noise import NoiseLayer
from tests.engines.problems import codes_of, transfer
from tests.estimator.problems import assert_right
from tests.layers.test_operations import ByMatrix, impostor

pytestmark = pytest.mark.filterwarnings("ignore:.*has no QubitProperties")

IDEAL = LayeredNoiseModel.ideal()
GATES = [gate for gate in get_standard_gate_name_mapping().values() if isinstance(gate, Gate)]


@cache
def all_gates(narrowest, widest):
    """The gates of these widths between random rotations, so that any wrong one shows."""
    rng, circuit = np.random.default_rng(1), QuantumCircuit(widest)
    for gate in (gate for gate in GATES if narrowest <= gate.num_qubits <= widest):
        for order in (1, -1):
            qubits = range(gate.num_qubits)[::order]
            circuit.append(gate.base_class(*rng.uniform(1, 2, len(gate.params))), qubits)
            for qubit in qubits:
                circuit.u(*rng.uniform(0, 3, 3), qubit)
    return circuit


def undone(circuit):
    """The circuit, and then the inverse of what Qiskit says that it does to |0…0⟩."""
    whole = circuit.copy()
    inverse = QuantumCircuit(circuit.num_qubits)
    inverse.unitary(Operator(circuit).adjoint(), inverse.qubits)
    whole.barrier()
    return whole.compose(transpile(inverse, basis_gates=["u", "cx"], optimization_level=1))


@pytest.mark.parametrize(
    "make_engine", [ExactEngine, lambda circuit: MpoEngine(circuit, 256), SparseEngine]
)
def test_each_engine(make_engine):
    """Noise before the first gates makes the surrogate depend on all the later ones."""
    circuit = QuantumCircuit(2)
    circuit.append(impostor("start"), [0, 1])
    circuit.compose(all_gates(0, 2), inplace=True)
    start = cut_circuit(circuit, known=None).layers
    first = frozenset(gate._replace(name="start") for gate in start[0])
    noise = [NoiseLayer.from_terms(first, [("XY", [0, 1], 0.2)], site="before")]
    model = LayeredNoiseModel(noise + [NoiseLayer.from_terms(layer, []) for layer in set(start)])
    unitary, error = Operator(circuit).data, Pauli("YX").to_matrix()
    for label in ("IX", "IZ", "XI", "ZI"):
        early = unitary.conj().T @ Pauli(label).to_matrix() @ unitary
        flipped = error @ early @ error
        boosted = (early + flipped) / 2 + np.exp(0.4) * (early - flipped) / 2
        found = make_engine(transfer(circuit, model)).column(codes_of(label)).terms.to_operator()
        assert found.to_matrix() == pytest.approx(unitary @ boosted @ unitary.conj().T, abs=1e-6)


def test_wider_gates_are_opened_rightly():
    circuit = all_gates(3, 4)
    assert Operator(cut_circuit(circuit).to_circuit()).equiv(circuit)


def device(*gates):
    return GenericBackendV2(2, [*gates, "rz", "sx"], noise_info=False, seed=1)


ROUTES = {
    "LayeredNoiseBackend": lambda: LayeredNoiseBackend(IDEAL),
    "Aer": AerSimulator,
    "Aer's density matrix": lambda: AerSimulator(method="density_matrix"),
    "Aer's MPS": lambda: AerSimulator(method="matrix_product_state"),
    "BasicSimulator": BasicSimulator,
    "a device": lambda: device("cx"),
    "the runtime": lambda: Session(AerSimulator()),
}


@pytest.mark.parametrize("route", ROUTES)
def test_each_route_to_a_device(route):
    """Without noise every shot must read 00, so no tolerance is needed."""
    circuit, mode = undone(all_gates(0, 2)), ROUTES[route]()
    if route in ("a device", "the runtime"):
        circuit = transpile(circuit, basis_gates=["cx", "rz", "sx"], optimization_level=0)
    estimator = SurrogateEstimator(mode, IDEAL, {"seed": 1, "default_shots": 1024})
    assert estimator.run([(circuit, ["IZ", "ZI"])]).result()[0].data.evs == pytest.approx(1)


@pytest.mark.parametrize("simulator", ["aer", "exact"])
def test_each_simulator_of_the_baselines(simulator):
    circuit = undone(all_gates(0, 2))
    for label in ("IZ", "ZI"):
        found = baselines.unmitigated(circuit, label, IDEAL, shots=1024, simulator=simulator)
        assert found.value == 1


@pytest.mark.parametrize("route", ["LayeredNoiseBackend", "Aer", "BasicSimulator"])
def test_unusual_operations_reach_the_simulators(route):
    time, state = Parameter("time"), random_statevector(4, 1)
    gates = QuantumCircuit(2)
    gates.append(HamiltonianGate(random_hermitian(4, seed=1), time), [1, 0])
    gates.append(RVGate(time, 0.2, 0.3), [1])
    gates.unitary(random_unitary(2, 1), [0])
    for name in ("cx", "delay", "barrier", "measure", "unitary"):
        for gate in (impostor(name), ByMatrix(name, 2, time), ByMatrix(name, 1, time)):
            gates.append(gate, range(gate.num_qubits))
    circuit = QuantumCircuit(2)
    circuit.initialize(state)
    circuit.delay(circuit.add_stretch("wait"), 0)
    circuit.compose(gates, inplace=True)
    labels = ["XX", "YZ", "IZ", "YI"]
    final = state.evolve(gates.assign_parameters([0.6]))
    estimator = SurrogateEstimator(ROUTES[route](), IDEAL, {"seed": 1})
    data = estimator.run([(circuit, labels, [0.6])], precision=0.02).result()[0].data
    assert_right(data, [final.expectation_value(Pauli(label)).real for label in labels])


def test_a_reset_is_not_left_out_where_the_device_does_not_make_one():
    circuit = QuantumCircuit(1)
    circuit.reset(0)
    options = {"execution": {"init_qubits": False}}
    with pytest.raises(ValueError, match="init_qubits"):
        SurrogateEstimator(Session(AerSimulator()), IDEAL, options).run([(circuit, "Z")])
