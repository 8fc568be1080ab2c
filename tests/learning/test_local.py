import sys
from concurrent.futures import CancelledError
from datetime import UTC, datetime
from itertools import product

import numpy as np
import pytest
from qiskit import transpile
from qiskit.providers.basic_provider import BasicSimulator
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Clifford, Pauli, QubitSparsePauli
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, pauli_error
from qiskit_ibm_runtime import Session
from qiskit_ibm_runtime.fake_provider import FakeManilaV2, FakeSherbrooke, FakeTorino

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateWarning, learn_noise
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.learning import (
    LearningOptions,
    learning_cost,
    local,
    new_learning,
    resume_learning,
)
from qiskit_surrogate.noise import find_layers
from tests.noise.helpers import layer_circuit, noise_map

pytestmark = pytest.mark.filterwarnings("error::qiskit_surrogate.messages.SurrogateWarning")
SMALL = LearningOptions(8, 512, (0, 2, 6, 12))
TINY = {"num_randomizations": 2, "shots_per_randomization": 16, "layer_pair_depths": [0, 1]}


def assert_recovered(learned, circuit, true, pairs, options, spam):
    """Compare f(P) f(U P U†), which is all that can be measured, for the Paulis on each pair.

    The error is that of a fit of spam · F^depth to means of ±1 shots, by its Fisher information.
    """
    depths, width = np.array(options.layer_pair_depths), circuit.num_qubits
    shots = options.num_randomizations * options.shots_per_randomization
    noise, clifford = learned.noise.apply_layout(None, width), Clifford(circuit)
    scores, losses = [], []
    for pair, letters in product(pairs, list(product("IXYZ", repeat=2))[1:]):
        pauli = QubitSparsePauli(("".join(letters), pair), width).to_pauli()
        image = pauli.evolve(clifford)
        both = [QubitSparsePauli(Pauli((one.z, one.x))) for one in (pauli, image)]
        found, exact = (np.prod([m.pauli_fidelity(one) for one in both]) for m in (noise, true))
        means = spam * exact**depths
        slopes = np.array([means / spam, means * depths / exact])
        error = np.sqrt(np.linalg.inv(slopes * shots / (1 - means**2) @ slopes.T)[1, 1])
        scores.append((found - exact) / error)
        losses.append((1 - exact) / error)
    assert np.median(losses) > 8  # A model without noise would fail by far.
    assert np.abs(scores).max() < 4.5
    assert np.sqrt(np.mean(np.square(scores))) < 1.5


def test_a_known_model_is_recovered_through_the_backends_own_run():
    layer = layer_circuit(5, (3, 1), name="ecr")
    layer.cz(0, 4)
    terms = [("X", [3], 0.004), ("Z", [2], 0.006), ("YZ", [1, 3], 0.005), ("Y", [4], 0.005)]
    true = noise_map(5, *terms, ("ZX", [0, 1], 0.004))
    others = [(layer_circuit(5, (1, 0)), noise_map(5))]  # It makes 0 and 1 neighbours.
    backend = LayeredNoiseBackend([(layer, true), *others], readout_error=0.03, seed=1)
    circuit = layer.copy()
    circuit.h(2)
    before = datetime.now(UTC)
    model = learn_noise(backend, circuit, SMALL)
    (learned,) = model.layers
    assert (learned.qubits, learned.site) == ((0, 1, 2, 3, 4), "after")
    assert before <= model.date <= datetime.now(UTC)
    assert_recovered(learned, layer, true, [(1, 3), (0, 4), (0, 1), (2, 4)], SMALL, 0.94**2)


def test_a_known_model_is_recovered_on_aer():
    noise = NoiseModel()
    for label, rate in (("IX", 0.006), ("ZY", 0.004)):
        chance = (1 - np.exp(-2 * rate)) / 2
        error = pauli_error([(label, chance), ("II", 1 - chance)])
        noise.add_quantum_error(error, "cx", [3, 1], warnings=False)
    noise.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.03, 0.97]]))
    layer, true = layer_circuit(4, (3, 1)), noise_map(4, ("X", [3], 0.006), ("YZ", [3, 1], 0.004))
    model = learn_noise(AerSimulator(noise_model=noise), [layer], SMALL, seed=1)
    assert (model.device, model.layers[0].qubits) == ("aer_simulator", (1, 3))
    assert_recovered(model.layers[0], layer, true, [(1, 3)], SMALL, 0.94**2)


@pytest.mark.parametrize(
    ("fake", "layout"),
    [(FakeManilaV2, [4, 3, 2]), (FakeSherbrooke, [20, 21, 22]), (FakeTorino, [24, 23, 22])],
)
def test_fake_devices_show_about_their_calibrated_error(fake, layout):
    backend = fake()
    isa = transpile(ising_circuit(1, num_qubits=3), backend, initial_layout=layout)
    options = LearningOptions(4, 1024, (0, 8))
    learned, rough = learn_noise(backend, isa, options, seed=1), LayeredNoiseModel.from_backend
    assert (learned.device, learned.qubits) == (backend.name, set(layout))
    for layer in rough(backend, isa).layers:
        (gate,) = layer.gates
        on_gate = dict(zip(gate.qubits, range(2), strict=True))
        found = learned.noise_of(layer.gates).restrict(on_gate).noise.rates.sum()
        # The twirls' own single-qubit gates add to the error of the two-qubit gate.
        assert 0.85 < found / layer.restrict(on_gate).noise.rates.sum() < 1.8


def test_noise_too_strong_to_measure_draws_a_warning():
    layer = layer_circuit(3, (0, 1))
    backend = LayeredNoiseBackend([(layer, noise_map(3, ("X", [2], 2.0)))], seed=1)
    layer.h(2)
    with pytest.warns(SurrogateWarning, match=r"cx on \[0, 1\].*qubits 2 .*layer_pair_depths"):
        learn_noise(backend, layer, LearningOptions(4, 1024, (0, 2, 4)))


@pytest.mark.filterwarnings("ignore:.*has no QubitProperties")
@pytest.mark.parametrize(
    "backend", [GenericBackendV2(2, ["u", "cz"], seed=1, noise_info=False), BasicSimulator()]
)
def test_any_other_backend_learns_too(backend):
    (layer,) = learn_noise(backend, layer_circuit(2, (1, 0), name="cz"), TINY, seed=1).layers
    assert layer.noise.num_terms == 15
    assert layer.noise.rates.max() < 1e-3


def test_a_seed_repeats_the_model_also_after_resuming():
    backend, circuit = LayeredNoiseBackend(ising_noise(2), 0.1), ising_circuit(1, num_qubits=2)
    options = TINY | {"shots_per_randomization": 2000}
    learning = new_learning(backend, find_layers(circuit), options, 1, None)
    (first,) = learning.result().layers
    (resumed,) = resume_learning(learning.to_dict(), backend, fetch=None).result().layers
    (other,) = learn_noise(backend, circuit, options, seed=2).layers
    assert first.matches(resumed)
    assert not first.matches(other)


@pytest.mark.parametrize("pairs", [[(0, 1), (1, 2)], [(0, 1), (1, 2), (2, 0)]])
def test_the_cost_is_what_runs(monkeypatch, pairs):
    shots, run = [], local.run_program

    def spy(backend, program, *args):
        shots.extend(program.shots for item in program.items for _ in range(item.size()))
        return run(backend, program, *args)

    monkeypatch.setattr(local, "run_program", spy)
    backend, circuit = AerSimulator(), layer_circuit(3, *pairs)
    with Session(backend) as session:
        assert len(learn_noise(session, circuit, TINY, seed=1).layers) == len(pairs)
    assert learning_cost(backend, find_layers(circuit), TINY) == (len(shots), sum(shots))


def test_nothing_to_learn_and_cancelling():
    backend = AerSimulator()
    assert learn_noise(backend, layer_circuit(2)).layers == ()
    learning = new_learning(backend, find_layers(layer_circuit(2, (0, 1))), None, None, None)
    learning.cancel()
    with pytest.raises(CancelledError):
        learning.result()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "qiskit_noise_learning.protocols", None)
    with pytest.raises(ImportError, match=r"pip install.*\[learn\]"):
        learn_noise(AerSimulator(), layer_circuit(2, (0, 1)))


@pytest.mark.parametrize(
    ("circuit", "options", "words"),
    [
        (layer_circuit(2, (0.3, 0, 1), name="rzz"), None, "use_fractional_gates=False"),
        (layer_circuit(3, (0, 2)), None, r"no cx on \[0, 2\]. Transpile"),
        (layer_circuit(9, (7, 8)), None, "only 5 qubits"),
        (layer_circuit(2, (0, 1)), {"depths": [1, 2]}, "no learning option 'depths'"),
        (layer_circuit(2, (0, 1)), {"layer_pair_depths": [2, 2]}, "two different"),
        (layer_circuit(2, (0, 1)), {"num_randomizations": 0}, "whole number of at least 1"),
    ],
)
def test_what_cannot_be_learned_is_refused(circuit, options, words):
    with pytest.raises(ValueError, match=words):
        learn_noise(FakeManilaV2(), circuit, options)
