"""Layers whose noise is known on fewer qubits than a circuit uses, or at several widths."""

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.quantum_info import SparsePauliOp
from qiskit_ibm_runtime import Estimator, NoiseLearnerV3
from qiskit_ibm_runtime.fake_provider import FakeFez

from qiskit_surrogate import (
    LayeredNoiseBackend,
    LayeredNoiseModel,
    SurrogateEstimator,
    SurrogateWarning,
)
from qiskit_surrogate.examples import ising_circuit
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import NoiseLayer
from tests.estimator.problems import assert_right, ideal
from tests.estimator.service import Service
from tests.estimator.test_service import estimator_on

pytestmark = pytest.mark.filterwarnings("error::qiskit_surrogate.messages.SurrogateWarning")
CZ, RATE = [Gate.on("cz", (0, 1))], 0.007
TRUE = LayeredNoiseModel([NoiseLayer.from_terms(CZ, [("Z", [2], RATE)], (0, 1, 2))])
NARROW = LayeredNoiseModel([NoiseLayer.from_terms(CZ, [("X", [0], 1e-9)], (0, 1))])
SIZE = {"num_randomizations": 8, "shots_per_randomization": 2048, "layer_pair_depths": [0, 4, 12]}
OPTIONS = {"seed": 1, "refine": False, "resilience": {"layer_noise_learning": SIZE}}


def idling(gate="cz", width=3, layers=10):
    """The last of three qubits waits in superposition."""
    circuit = QuantumCircuit(width)
    if width > 2:
        circuit.sx(2)
    for _ in range(layers):
        circuit.barrier()
        getattr(circuit, gate)(0, 1)
    return circuit


@pytest.mark.parametrize("given", [None, NARROW], ids=["learned", "given"])
def test_a_narrow_layer_is_learned_again_for_a_wider_circuit(given):
    estimator = SurrogateEstimator(LayeredNoiseBackend(TRUE), given, OPTIONS)
    estimator.options.learn_missing = given is not None
    estimator.run([(idling(width=2, layers=1), "ZZ")]).result()
    assert estimator.noise_model.qubits == {0, 1}
    data = estimator.run([(idling(), "YII")], precision=0.005).result()[0].data
    assert abs(data.raw_evs + np.exp(-2 * 10 * RATE)) < 4 * data.raw_stds
    # The learned decay has the shot noise of a basis at one depth, scaled to ten layers of 24.
    assert abs(data.evs + 1) < 4 * np.hypot(data.stds, 10 / 24 / np.sqrt(8 * 2048))
    assert estimator.noise_model.qubits == {0, 1, 2}


def test_the_wider_layer_is_learned_once_and_serves_both_circuits(tmp_path):
    service = Service(tmp_path)
    estimator = estimator_on(service, None)
    narrow, wide = (idling("cx", 2, 1), "ZZ"), (idling("cx"), "YII")
    for pub in (narrow, wide, narrow, wide):
        assert_right(estimator.run([pub]).result()[0].data, ideal(*pub))
    learned = [note["widths"] for note in service.submitted if "widths" in note]
    assert learned == [[[0, 1]], [[0, 1, 2]]]


def test_a_given_narrow_layer_warns_for_the_observables_that_it_can_affect():
    other = NoiseLayer.from_terms([Gate.on("cz", (1, 2))], ())  # So the model knows of qubit 2.
    model = LayeredNoiseModel([*NARROW.layers, other])
    estimator = SurrogateEstimator(LayeredNoiseBackend(TRUE), model, OPTIONS)
    with pytest.warns(SurrogateWarning, match="qubits 2 idle.*observables 1, 3[.]"):
        estimator.run([(idling(), ["IIZ", "YII", "IZZ", "YIZ"])]).result()
    estimator.plan([(idling(), ["IIZ", "IZZ"])])

    circuit = QuantumCircuit(3).compose(idling(width=2), [0, 1])
    circuit.barrier()
    circuit.sx(2)  # Until here it is in |0⟩.
    estimator.plan([(circuit, "YII")])


@pytest.mark.parametrize("refine", [False, True])
def test_the_runtimes_own_layers_at_two_widths_mitigate_their_circuit(tmp_path, refine):
    service = Service(tmp_path, fake=FakeFez())
    circuit = ising_circuit(2, num_qubits=5, field=0.3, barriers=False)
    isa = transpile(circuit, service.device, initial_layout=range(5), seed_transpiler=1)
    labels = ["IIZII", "ZZIII", "IIIIZ"]
    pub = isa, [SparsePauliOp(label).apply_layout(isa.layout) for label in labels]
    theirs = Estimator(service.device)
    theirs.options.resilience.pec_mitigation = True
    boxes = theirs.find_unique_layers([pub])
    results = NoiseLearnerV3(service.device).run(boxes).result()

    model = LayeredNoiseModel.coerce(zip(boxes, results.to_pauli_lindblad_maps(), strict=True))
    assert len(model.layers) < len(boxes)  # Some differ in their width alone.
    job = estimator_on(service, model, seed=1, refine=refine).run([pub], precision=0.02)
    data, exact = job.result()[0].data, [ideal(circuit, label) for label in labels]
    assert_right(data, exact)
    assert (np.abs(data.raw_evs - exact) > 4 * data.raw_stds).any()
