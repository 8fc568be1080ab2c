import copy
import csv
import pickle

import numpy as np
import pytest
from qiskit import ClassicalRegister, QuantumCircuit, transpile
from qiskit.circuit import Parameter
from qiskit.primitives import BackendSamplerV2
from qiskit.quantum_info import (
    DensityMatrix,
    Pauli,
    Statevector,
    random_clifford,
    random_unitary,
)
from scipy.stats import chisquare

from qiskit_surrogate import (
    LayeredNoiseBackend,
    LayeredNoiseModel,
    MissingLayerError,
    SurrogateWarning,
)
from qiskit_surrogate.examples import ising_circuit, ising_noise, kicked_ising_circuit
from qiskit_surrogate.simulator import aer, stabilizer
from qiskit_surrogate.simulator.methods import METHODS
from tests.noise.helpers import layer_circuit, noise_map, random_model

IDEAL = LayeredNoiseModel.ideal()


def measured(circuit, qubits, flip=()):
    circuit = circuit.copy()
    circuit.add_register(ClassicalRegister(len(qubits)))
    circuit.barrier()
    for qubit in flip:
        circuit.x(qubit)
    circuit.measure(qubits, range(len(qubits)))
    return circuit


def parity(counts):
    total = sum((-1) ** key.count("1") * count for key, count in counts.items())
    return total / sum(counts.values())


def assert_drawn_from(counts, probabilities):
    observed = np.zeros(len(probabilities))
    for key, count in counts.items():
        observed[int(key, 2)] = count
    possible = probabilities > 1e-12
    assert not observed[~possible].any()
    expected = observed.sum() * probabilities[possible] / probabilities[possible].sum()
    assert possible.sum() == 1 or chisquare(observed[possible], expected).pvalue > 1e-4


def with_noise(state, layer):
    for letters, qubits, rate in layer.noise.to_sparse_list():
        chance = (1 - np.exp(-2 * rate)) / 2
        state = (1 - chance) * state + chance * state.evolve(Pauli(letters[::-1]), qubits)
    return state


def random_singles(rng, num_qubits, clifford):
    circuit = QuantumCircuit(num_qubits)
    for qubit in range(num_qubits):
        draw = random_clifford(1, rng) if clifford else random_unitary(2, rng)
        circuit.unitary(draw.to_matrix(), qubit)
    return circuit


@pytest.fixture
def aer_runs(monkeypatch):
    """The width of each circuit that Aer is given."""
    widths, run = [], aer._run

    def spy(circuit, *args, **kwargs):
        widths.append(circuit.num_qubits)
        return run(circuit, *args, **kwargs)

    monkeypatch.setattr(aer, "_run", spy)
    return widths


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("seed", range(4))
def test_shots_follow_the_whole_noisy_density_matrix(method, seed):
    rng, clifford = np.random.default_rng(seed), method == "stabilizer"
    model = random_model(rng, heaviest=4)
    body, state = QuantumCircuit(5), DensityMatrix.from_label("0" * 5)
    for layer in model.layers:
        singles, gates = random_singles(rng, 5, clifford), QuantumCircuit(5)
        for name, qubits in layer.gates:
            getattr(gates, name)(*qubits)
        body = body.compose(singles).compose(gates)
        body.barrier()
        state = state.evolve(singles)
        if layer.site == "after":
            state = with_noise(state.evolve(gates), layer)
        else:
            state = with_noise(state, layer).evolve(gates)

    circuits, expected = [], []
    confusion = np.array([[0.98, 0.1], [0.02, 0.9]])
    for size in (1, 3):
        ending, qubits = random_singles(rng, 5, clifford), rng.permutation(5)[:size].tolist()
        for flip in ([], qubits[:1]):
            circuits.append(measured(body.compose(ending), qubits, flip))
            final = state.evolve(ending)
            chances = (final.evolve(Pauli("X"), flip) if flip else final).probabilities(qubits)
            readout = confusion if size == 1 else np.kron(confusion, np.kron(confusion, confusion))
            expected.append(readout @ chances)
    backend = LayeredNoiseBackend(model, (0.02, 0.1), seed=seed, method=method)
    shots = {"density_matrix": 10**6, "matrix_product_state": 500}.get(method, 3000)
    result = backend.run(circuits, shots=shots).result()
    for index, probabilities in enumerate(expected):
        assert result.results[index].metadata["method"] == method
        assert_drawn_from(result.get_counts(index), probabilities)


@pytest.mark.parametrize("fence", [None, [0, 1], [2], [0, 1, 2]])
def test_a_gate_on_an_idle_qubit_precedes_the_noise_unless_fenced(fence):
    model = [(layer_circuit(3, (0, 1)), noise_map(3, ("Z", [2], 0.5)))]
    circuit = QuantumCircuit(3, 1)
    circuit.h(2)
    circuit.cx(0, 1)
    if fence:
        circuit.barrier(fence)
    circuit.h(2)
    circuit.measure(2, 0)
    counts = LayeredNoiseBackend(model, seed=1).run(circuit, shots=10**6).result().get_counts()
    assert parity(counts) == pytest.approx(np.exp(-1) if fence == [0, 1, 2] else 1, abs=4e-3)


def test_the_papers_circuit_gives_the_reference_value(data_dir):
    with open(data_dir / "ising10" / "reference.csv") as file:
        rows = [row for row in csv.DictReader(file) if float(row["tilt"]) == 0]
    row = min((r for r in rows if r["observable"] == "Z" * 10), key=lambda r: int(r["steps"]))
    circuit = measured(ising_circuit(int(row["steps"])), range(10))
    counts = LayeredNoiseBackend(ising_noise(), seed=1).run(circuit, shots=10**8).result()
    assert parity(counts.get_counts()) == pytest.approx(float(row["noisy"]), abs=4e-4)


def test_the_127_qubit_clifford_circuit(data_dir):
    model = LayeredNoiseModel.load(data_dir / "ibm" / "ibm_strasbourg_noise_model_2.json")
    circuit = measured(kicked_ising_circuit(model, 6, 0), [62])
    result = LayeredNoiseBackend(model, seed=1).run(circuit, shots=160_000).result()
    assert result.results[0].metadata["method"] == "stabilizer"
    assert parity(result.get_counts()) == pytest.approx(0.72481, abs=4 * 0.69 / 400)


def test_one_evolution_serves_all_bases_and_later_runs(aer_runs):
    body, backend = ising_circuit(2, num_qubits=5), LayeredNoiseBackend(ising_noise(5))
    circuits = [measured(body, [qubit, 4], flip=[qubit]) for qubit in range(4)]
    other = measured(ising_circuit(1, num_qubits=5), [0])
    backend.run([circuits[0], other, *circuits[1:]])
    backend.run(circuits, shots=5)
    assert aer_runs == [5, 2]


def test_only_the_light_cones_are_simulated(aer_runs):
    body, backend = ising_circuit(1, num_qubits=60), LayeredNoiseBackend(ising_noise(60))
    backend.run([measured(body, [qubit]) for qubit in (10, 30, 50)])
    assert aer_runs == [4, 4, 4]


def test_twirls_of_one_basis_share_a_stabilizer_run_but_no_shots(monkeypatch):
    runs, run = [], stabilizer.trajectories
    monkeypatch.setattr(stabilizer, "trajectories", lambda *args: runs.append(args) or run(*args))
    body = QuantumCircuit(70)
    body.h(0)
    for qubit in range(69):
        body.cx(qubit, qubit + 1)
    circuits = [measured(body, range(70), flip) for flip in ([], [], [69])]
    result = LayeredNoiseBackend(IDEAL, seed=1).run(circuits, shots=60, memory=True).result()
    assert len(runs) == 1
    assert set(result.get_counts(0)) == {"0" * 70, "1" * 70}
    assert set(result.get_counts(2)) == {"1" + "0" * 69, "0" + "1" * 69}
    assert result.get_memory(0) != result.get_memory(1)


def test_a_mid_size_circuit_runs_as_a_statevector():
    body = ising_circuit(4, 0.3, num_qubits=14)
    result = LayeredNoiseBackend(IDEAL, seed=1).run(measured(body, [6, 7]), shots=10**4).result()
    assert result.results[0].metadata["method"] == "statevector"
    assert_drawn_from(result.get_counts(), Statevector(body).probabilities([6, 7]))


@pytest.mark.parametrize(("width", "shots", "cause"), [(40, 1, "26 at most"), (20, 10**6, " h ")])
def test_what_is_too_large_is_refused_before_anything_runs(aer_runs, width, shots, cause):
    body = ising_circuit(1, num_qubits=width)
    with pytest.raises(ValueError, match=f"{width} qubits.*{cause}.*restrict"):
        LayeredNoiseBackend(ising_noise(width)).run(
            [measured(body, [0]), measured(body, range(width))], shots=shots
        )
    assert aer_runs == []


def test_a_nearly_clifford_gate_is_not_rounded():
    circuit = QuantumCircuit(1)
    circuit.rx(1e-4, 0)
    with pytest.raises(ValueError, match="non-Clifford"):
        LayeredNoiseBackend(IDEAL, method="stabilizer").run(measured(circuit, [0]))


def test_negative_rates_are_exact_in_a_density_matrix_and_flagged_elsewhere():
    noise = noise_map(2, ("X", [0], 0.2), ("Y", [0], -0.1))
    with pytest.warns(SurrogateWarning):
        backend = LayeredNoiseBackend([(layer_circuit(2, (0, 1)), noise)], seed=1)
    circuit = measured(layer_circuit(2, (0, 1)), [0])
    counts = backend.run(circuit, shots=10**6).result().get_counts()
    assert parity(counts) == pytest.approx(np.exp(-0.2), abs=3e-3)
    with pytest.warns(SurrogateWarning, match="leaves them out"):
        backend.run(circuit, method="stabilizer")


@pytest.mark.parametrize("method", ["density_matrix", "stabilizer"])
def test_seeds(method):
    circuit = QuantumCircuit(2)
    circuit.h([0, 1])
    circuit.measure_all()

    def runs(seed, **options):
        backend = LayeredNoiseBackend(IDEAL, seed=seed, method=method)
        jobs = [backend.run([circuit] * 2, shots=4000, memory=True, **options) for _ in range(2)]
        return np.array(
            [[int(s, 2) for s in j.result().get_memory(i)] for j in jobs for i in (0, 1)]
        )

    assert (runs(1) == runs(1)).all()
    fixed = runs(None, seed_simulator=5)
    assert (fixed[:2] == fixed[2:]).all()
    streams = np.concatenate([runs(1), runs(2), runs(None), runs(None)])
    streams = np.concatenate([streams, np.roll(streams, 1, axis=1)])
    correlations = np.corrcoef(streams) - np.eye(len(streams))
    assert abs(correlations).max() < 6.5 / np.sqrt(4000)


def test_results_have_qiskits_registers_and_work_in_its_sampler():
    circuit = QuantumCircuit(3, name="named", metadata={"key": 1})
    circuit.add_register(ClassicalRegister(2, "a"), ClassicalRegister(2, "b"))
    circuit.x(2)
    circuit.measure(2, 1)
    circuit.cx(0, 1)
    circuit.barrier()
    circuit.x(0)
    circuit.measure([0, 1], [2, 3])
    backend = LayeredNoiseBackend(IDEAL)
    result = backend.run(circuit, shots=3, memory=True).result()
    assert result.get_counts("named") == {"01 10": 3}
    assert result.get_memory() == ["01 10"] * 3
    data = BackendSamplerV2(backend=backend).run([circuit], shots=3).result()[0].data
    assert (data.a.get_counts(), data.b.get_counts()) == ({"10": 3}, {"01": 3})


def test_readout_error_by_qubit():
    backend = LayeredNoiseBackend(ising_noise(3), {0: 1.0, 2: (0.0, 1.0)})
    circuits = [measured(QuantumCircuit(3), range(3), flip) for flip in ([], range(3))]
    assert backend.run(circuits, shots=2).result().get_counts() == [{"001": 2}, {"010": 2}]
    assert [backend.target["measure"][(q,)].error for q in range(3)] == [1, 0, 0.5]


def test_the_target_serves_the_transpiler_and_a_rough_model():
    model = ising_noise(4)
    backend = copy.deepcopy(pickle.loads(pickle.dumps(LayeredNoiseBackend(model))))
    isa = transpile(ising_circuit(2, num_qubits=4), backend, initial_layout=range(4))
    rough = LayeredNoiseModel.from_backend(backend, isa)
    assert [layer.gates for layer in rough.layers] == [layer.gates for layer in model.layers]
    assert rough.layers[0].noise.rates.sum() == pytest.approx(model.layers[0].noise.rates.sum())


def test_bad_circuits_are_explained():
    backend = LayeredNoiseBackend(ising_noise(4))
    with pytest.raises(MissingLayerError):
        backend.run(measured(layer_circuit(4, (0, 3)), [0]))
    with pytest.raises(ValueError, match="unbound parameters: angle"):
        backend.run(measured(ising_circuit(1, Parameter("angle"), num_qubits=4), [0]))
    with pytest.raises(ValueError, match="NaN or infinite"):
        backend.run(measured(ising_circuit(1, np.nan, num_qubits=4), [0]))
    with pytest.raises(ValueError, match="measures nothing"):
        backend.run(QuantumCircuit(1))
    again = measured(ising_circuit(1, num_qubits=4), [0])
    again.barrier()
    again.x(0)
    with pytest.raises(ValueError, match="mid-circuit"):
        backend.run(again)
    with pytest.raises(TypeError, match="Expected QuantumCircuits"):
        backend.run(None)


@pytest.mark.parametrize(
    "options",
    [{"readout_error": value} for value in (-0.1, 2, np.nan, [0.1] * 3, "low", {0: 7})]
    + [{"seed": -1}, {"seed": 0.5}, {"method": "fast"}, {"num_qubits": 2}],
)
def test_bad_settings_are_refused(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        LayeredNoiseBackend(ising_noise(4), **options)


def test_bad_run_options_are_refused():
    backend, circuit = LayeredNoiseBackend(IDEAL), measured(QuantumCircuit(1), [0])
    with pytest.raises(ValueError, match="shots must be a whole number"):
        backend.run(circuit, shots=0)
    with pytest.raises(TypeError, match="no option 'shot'"):
        backend.run(circuit, shot=5)
