from functools import reduce

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import DensityMatrix

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateWarning
from qiskit_surrogate.examples import ising_noise
from qiskit_surrogate.simulator.methods import METHODS
from tests.noise.helpers import layer_circuit, noise_map
from tests.simulator.test_backend import IDEAL, assert_drawn_from, measured, parity


def with_flips(layers, flips):
    class Prepared(LayeredNoiseModel):
        preparation = flips

    return Prepared(layers)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("has_layer", [False, True])
@pytest.mark.parametrize("error", [0.2, {0: 0.3, 2: 1.0}])
def test_flips_come_before_all_gates_and_reach_idle_qubits(method, has_layer, error):
    circuit = QuantumCircuit(3)
    circuit.h(0)
    if has_layer:
        circuit.cx(0, 1)
        circuit.cx(0, 1)
    circuit.h(0)
    chances = [error.get(q, 0) if isinstance(error, dict) else error for q in (2, 1, 0)]
    start = DensityMatrix(np.diag(reduce(np.kron, [[1 - p, p] for p in chances])))
    backend = LayeredNoiseBackend(IDEAL, seed=1, method=method, preparation_error=error)
    counts = backend.run(measured(circuit, range(3)), shots=500).result().get_counts()
    assert_drawn_from(counts, start.evolve(circuit).probabilities())


@pytest.mark.parametrize("method", ["density_matrix", "stabilizer"])
def test_the_models_own_flips_and_further_ones_are_independent(method):
    model = with_flips(ising_noise(3).layers, {0: 0.2, 1: 0.1})
    backend = LayeredNoiseBackend(model, seed=1, method=method, preparation_error={0: 0.3})
    circuits = [measured(QuantumCircuit(3), [qubit]) for qubit in range(3)]
    values = [parity(counts) for counts in backend.run(circuits, shots=10**5).result().get_counts()]
    assert values == pytest.approx([0.6 * 0.4, 0.8, 1], abs=4 / np.sqrt(10**5))


def test_a_negative_flip_is_treated_as_a_negative_rate_is():
    noisy = LayeredNoiseModel.coerce([(layer_circuit(2, (0, 1)), noise_map(2, ("X", [0], 0.2)))])
    backend = LayeredNoiseBackend(with_flips(noisy.layers, {0: -0.05}), seed=1)
    circuit = measured(layer_circuit(2, (0, 1)), [0])
    counts = backend.run(circuit, shots=10**4).result().get_counts()
    assert parity(counts) == pytest.approx(1.1 * np.exp(-0.4), abs=0.03)
    with pytest.warns(SurrogateWarning, match="leaves them out"):
        counts = backend.run(circuit, shots=10**4, method="stabilizer").result().get_counts()
    assert parity(counts) == pytest.approx(np.exp(-0.4), abs=0.03)


def test_a_backend_knows_whether_it_has_exactly_a_models_noise():
    model = ising_noise(4)
    assert LayeredNoiseBackend(model, 0.1, preparation_error={0: 0}).has_exactly(ising_noise(4))
    assert LayeredNoiseBackend(IDEAL).has_exactly(LayeredNoiseModel.ideal())
    assert not LayeredNoiseBackend(model).has_exactly(ising_noise(5))
    assert not LayeredNoiseBackend(model, preparation_error=0.01).has_exactly(model)
    assert not LayeredNoiseBackend(model, preparation_error={3: 0.01}).has_exactly(model)


@pytest.mark.parametrize("error", [-0.1, 2, np.nan, "low", None, (0.1, 0.2), {0: 7}, {"a": 0.1}])
def test_a_bad_preparation_error_is_refused(error):
    with pytest.raises(ValueError, match="preparation_error"):
        LayeredNoiseBackend(IDEAL, preparation_error=error)
