"""What every engine must do, against plain matrices, Aer and the reference data."""

import csv
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import (
    Pauli,
    PauliLindbladMap,
    SparsePauliOp,
    Statevector,
)

from qiskit_surrogate.engines.exact import ExactEngine, noisy_state
from qiskit_surrogate.engines.mpo import MpoEngine
from qiskit_surrogate.engines.sparse import SparseEngine
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import LayeredNoiseModel, NoiseLayer
from qiskit_surrogate.paulis import PauliSum
from tests.engines.problems import WIDTH, codes_of, random_problem, transfer

ENGINES = {
    "exact": ExactEngine,
    "mpo": lambda circuit: MpoEngine(circuit, max_bond=256),
    "sparse": SparseEngine,
}
SEEDS = range(8)


@pytest.fixture(params=ENGINES)
def make_engine(request):
    return ENGINES[request.param]


@pytest.mark.parametrize("seed", SEEDS)
def test_diagonal_and_column_match_plain_matrices(make_engine, seed):
    problem = random_problem(seed)
    engine = make_engine(problem.transfer)
    for label in problem.labels:
        expected = problem.surrogate(label)
        diagonal, column = engine.diagonal(codes_of(label)), engine.column(codes_of(label))
        overlap = np.trace(expected @ Pauli(label).to_matrix()).real / 2**WIDTH
        assert diagonal.value == pytest.approx(overlap, abs=1e-9)
        np.testing.assert_allclose(column.terms.to_operator().to_matrix(), expected, atol=1e-9)
        assert 0 <= diagonal.discarded_weight < 1e-12
        assert 0 <= column.discarded_weight < 1e-12


@pytest.mark.parametrize("seed", SEEDS)
def test_surrogate_on_aers_noisy_state_gives_the_ideal_value(make_engine, seed):
    problem = random_problem(seed)
    engine = make_engine(problem.transfer)
    for label in problem.labels:
        surrogate = engine.column(codes_of(label)).terms.to_operator()
        ideal = Statevector(problem.circuit).expectation_value(Pauli(label))
        assert problem.aer_state().expectation_value(surrogate) == pytest.approx(ideal, abs=1e-9)


@pytest.mark.parametrize("max_terms", [1, 7, 100, 5000])
def test_max_terms_keeps_the_largest_terms_in_order(make_engine, max_terms):
    problem = random_problem(1)
    label = problem.labels[0]
    every = SparsePauliOp.from_operator(problem.surrogate(label), atol=1e-12, rtol=0)
    expected = dict(every.to_list())
    found = make_engine(problem.transfer).column(codes_of(label), max_terms)
    sizes = np.sort(np.abs(every.coeffs))[::-1][:max_terms]
    np.testing.assert_allclose(np.abs(found.terms.coeffs[: len(sizes)]), sizes, atol=1e-9)
    assert len(found.terms) <= max_terms
    for string, coeff in found.terms.to_operator().to_list():
        assert coeff == pytest.approx(expected.get(string, 0), abs=1e-9)
    assert found.discarded_weight < 1e-12


@pytest.mark.parametrize("steps", [0, 2])
def test_without_noise_the_surrogate_is_the_target(make_engine, steps):
    circuit = ising_circuit(steps, 0.3, num_qubits=4)
    engine = make_engine(transfer(circuit, LayeredNoiseModel.ideal()))
    assert engine.diagonal(codes_of("XIZY")).value == pytest.approx(1)
    assert engine.column(codes_of("XIZY")).terms.to_operator().equiv(SparsePauliOp("XIZY"))


def test_one_qubit(make_engine):
    circuit = QuantumCircuit(1)
    circuit.u(0.1, 0.2, 0.3, 0)
    engine = make_engine(transfer(circuit, LayeredNoiseModel.ideal()))
    assert engine.column(codes_of("Y")).terms.to_operator().equiv(SparsePauliOp("Y"))


def test_a_few_qubits_of_a_wide_device_match_a_closed_form(make_engine):
    """Z70 is Z3 Z70 before the cx. Only the generators with X on qubit 70 damp it after."""
    generators = [("X", [70], 0.01), ("XZ", [70, 99], 0.02), ("X", [3], 0.3), ("Y", [50], 0.4)]
    noise = PauliLindbladMap.from_sparse_list(generators, 100)
    model = LayeredNoiseModel(
        [NoiseLayer(frozenset({Gate("cx", (3, 70))}), noise, (3, 50, 70, 99))]
    )
    circuit = QuantumCircuit(100)
    circuit.cx(3, 70)
    engine = make_engine(transfer(circuit, model))
    for letters, qubits, rate in [("Z", [70], 0.03), ("ZX", [70, 99], 0.01), ("X", [50], 0.4)]:
        target = codes_of(SparsePauliOp.from_sparse_list([(letters, qubits, 1)], 100))
        assert engine.diagonal(target).value == pytest.approx(np.exp(2 * rate))
        np.testing.assert_array_equal(engine.column(target).terms.codes, [target])


def test_threads_get_the_same_results(make_engine):
    problem = random_problem(3)
    targets = [codes_of(label) for label in problem.labels] * 3
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(make_engine(problem.transfer).diagonal, targets))
    assert found == list(map(make_engine(problem.transfer).diagonal, targets))


@cache
def paper_circuit(steps, tilt=0.0):
    return transfer(ising_circuit(steps, tilt), ising_noise())


@pytest.fixture(scope="module")
def reference(data_dir):
    with (data_dir / "ising10" / "reference.csv").open() as file:
        return {
            (int(row["steps"]), float(row["tilt"]), row["observable"]): row
            for row in csv.DictReader(file)
        }


@pytest.mark.parametrize(("steps", "tilt"), [(1, 0.0), (3, 0.0), (18, 0.0), (6, 0.6), (12, 0.6)])
def test_exact_engine_reproduces_the_reference_diagonals(reference, steps, tilt):
    rows = [row for key, row in reference.items() if key[:2] == (steps, tilt)]
    assert len(rows) == 8
    for row in rows:
        found = ExactEngine(paper_circuit(steps, tilt)).diagonal(codes_of(row["observable"])).value
        # The file has twelve digits, which for a value above 1000 is coarser than 1e-9.
        assert found == pytest.approx(float(row["diagonal"]), abs=1e-9, rel=5e-12)


@pytest.mark.parametrize(("steps", "tilt"), [(18, 0.0), (6, 0.6)])
def test_whole_exact_surrogate_reproduces_the_reference_ideal_values(reference, steps, tilt):
    circuit = paper_circuit(steps, tilt)
    state = noisy_state(circuit)
    for label in ("ZZZZZZZZZZ", "ZZIZXYIZZY", "IIIIZZIIII", "IIIIIXIIII"):
        row = reference[steps, tilt, label]
        surrogate = ExactEngine(circuit).column(codes_of(label)).terms
        assert state.expectation(surrogate) == pytest.approx(float(row["ideal"]), abs=1e-9)
        noisy = state.expectation(PauliSum.coerce(label))
        assert noisy == pytest.approx(float(row["noisy"]), abs=1e-11)


def test_sparse_engine_is_within_two_percent_on_the_papers_problem(reference):
    found = SparseEngine(paper_circuit(18)).diagonal(codes_of("Z" * 10))
    assert found.value == pytest.approx(float(reference[18, 0, "Z" * 10]["diagonal"]), rel=0.02)
    assert found.discarded_weight > 0
