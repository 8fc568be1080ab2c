import math

import pytest
from qiskit.quantum_info import PTM, QubitSparsePauli, average_gate_fidelity, pauli_basis
from qiskit_aer import AerSimulator
from qiskit_aer.noise import PauliLindbladError, thermal_relaxation_error
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_surrogate import LayeredNoiseModel, SurrogateWarning
from qiskit_surrogate.examples import ising_circuit
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import find_layers
from tests.noise.helpers import layer_circuit


@pytest.fixture(scope="module")
def backend():
    return FakeManilaV2()


def test_each_gate_has_its_calibrated_error(backend):
    model = LayeredNoiseModel.from_backend(backend, ising_circuit(2, num_qubits=4))
    assert (model.device, model.date) == ("fake_manila", backend.properties().last_update_date)
    assert [layer.qubits for layer in model.layers] == [(0, 1, 2, 3)] * 2
    for pair in [(0, 1), (1, 2), (2, 3)]:
        layer = next(layer for layer in model.layers if Gate("cx", pair) in layer.gates)
        noise = layer.restrict({pair[0]: 0, pair[1]: 1}).noise
        channel = PauliLindbladError(noise.generators().to_pauli_list(), noise.rates)
        error = 1 - average_gate_fidelity(channel.to_quantumchannel())
        assert error == pytest.approx(backend.target["cx"][pair].error)


def test_an_idle_qubit_relaxes_for_as_long_as_the_layer_takes(backend):
    circuit = layer_circuit(5, (1, 2))
    circuit.x(4)
    (layer,) = LayeredNoiseModel.from_backend(backend, circuit).layers
    idle, duration = backend.target.qubit_properties[4], backend.target["cx"][1, 2].duration
    relaxation = PTM(thermal_relaxation_error(idle.t1, idle.t2, duration)).data.real
    for index, pauli in enumerate(pauli_basis(1).to_labels()):
        fidelity = layer.noise.pauli_fidelity(QubitSparsePauli((pauli, [4]), 5))
        assert fidelity == pytest.approx(relaxation[index, index])
    assert layer.qubits == (1, 2, 4)


def test_a_broken_gate_gets_finite_rates():
    backend = FakeManilaV2()
    backend.target["cx"][0, 1].error = 1.0
    (layer,) = LayeredNoiseModel.from_backend(backend, layer_circuit(2, (0, 1))).layers
    assert layer.noise.rates == pytest.approx([math.log(1000) / 16] * 15)


def test_a_gate_that_the_backend_lacks_is_refused(backend):
    with pytest.raises(ValueError, match=r"no cx on \[0, 4\]. Transpile"):
        LayeredNoiseModel.from_backend(backend, layer_circuit(5, (0, 4)))


def test_a_backend_without_calibration_draws_a_warning():
    with pytest.warns(SurrogateWarning, match="reports no error"):
        model = LayeredNoiseModel.from_backend(AerSimulator(), layer_circuit(2, (0, 1)))
    assert model.layers[0].noise.num_terms == 0


def test_layers_are_shared_between_circuits():
    first, second = layer_circuit(5, (0, 1)), layer_circuit(5, (0, 1), (2, 3), (1, 2))
    second.h(4)
    shared = frozenset({Gate("cx", (0, 1))})
    widths = find_layers(iter([first, first]))
    assert widths == {shared: {0, 1}}
    assert find_layers(first, known=[shared]) == {}
    assert all(width == set(range(5)) for width in find_layers([second], [shared]).values())
