import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Pauli, SparsePauliOp, Statevector

from benchmarks.plain_mpo import plain_mpo_diagonal
from qiskit_surrogate import LayeredNoiseModel, surrogate_observable
from qiskit_surrogate.engines.exact import DenseOperator, ExactEngine, noisy_state
from qiskit_surrogate.engines.mpo import MiddleOutMpo, MpoEngine, is_chain
from qiskit_surrogate.examples import ising_circuit, ising_noise
from tests.engines.problems import codes_of, one_noisy_cx, random_problem, transfer


def ising(steps, num_qubits):
    return transfer(ising_circuit(steps, 0.6, num_qubits=num_qubits), ising_noise(num_qubits))


def with_gates_on(pairs):
    circuit = QuantumCircuit(6)
    for pair in pairs:
        circuit.cz(*pair)
    return transfer(circuit, LayeredNoiseModel.ideal())


@pytest.mark.parametrize("pairs", [[], [(4, 0), (0, 4), (2, 0), (2, 5)], [(0, 5), (1, 3)]])
def test_paths_in_any_numbering_are_chains(pairs):
    assert is_chain(with_gates_on(pairs))


@pytest.mark.parametrize("pairs", [[(0, 1), (0, 2), (0, 3)], [(4, 5), (0, 1), (1, 2), (2, 0)]])
def test_a_branch_or_a_ring_is_refused(pairs):
    assert not is_chain(with_gates_on(pairs))
    with pytest.raises(ValueError, match=r'branch or a ring.*engine="sparse"'):
        MpoEngine(with_gates_on(pairs), 16)


def test_a_larger_bond_discards_less_and_the_weight_tells_the_error():
    circuit, target = ising(4, 5), codes_of("ZZZZZ")
    exact = DenseOperator.from_terms(ExactEngine(circuit).column(target).terms).coeffs
    weights = []
    for bond in (4, 16, 64):
        terms, weight = MpoEngine(circuit, bond).column(target)
        error = np.sum((DenseOperator.from_terms(terms).coeffs - exact) ** 2) / np.sum(exact**2)
        # The weight is that of the whole map, of which this is one column.
        assert weight / 4 < error < 4 * weight
        weights.append(weight)
    assert weights == sorted(weights, reverse=True)


def test_fused_updates_are_as_accurate_as_whole_layers_in_plain_quimb():
    circuit, target = ising(3, 6), codes_of("ZZZZZZ")
    exact = ExactEngine(circuit).diagonal(target).value
    fused = MpoEngine(circuit, 8).diagonal(target).value
    plain = plain_mpo_diagonal(circuit, target, 8)
    assert 0 < abs(fused - exact) < 1.5 * abs(plain - exact) < 0.02 * exact


def deep(num_qubits, steps):
    """The paper's circuit, at a depth where a small bond is cut hard."""
    return transfer(ising_circuit(steps, num_qubits=num_qubits), ising_noise(num_qubits))


def test_it_is_exact_at_any_depth_where_no_bond_is_cut():
    circuit, target = deep(4, 18), codes_of("ZZZZ")
    found = MpoEngine(circuit, 16**2).diagonal(target)  # Two sites lie beside the middle bond.
    assert found.value == pytest.approx(ExactEngine(circuit).diagonal(target).value, rel=1e-9)
    assert found.discarded_weight < 1e-12


def test_at_depth_its_error_is_that_of_plain_quimb_at_the_same_bond():
    circuit, target = deep(6, 12), codes_of("ZZZZZZ")
    exact = ExactEngine(circuit).diagonal(target).value
    ours = MpoEngine(circuit, 8).diagonal(target).value
    plain = plain_mpo_diagonal(circuit, target, 8)
    assert 0.001 * exact < abs(ours - exact) < 1.1 * abs(plain - exact)


@pytest.mark.filterwarnings("ignore:The estimated bias")
@pytest.mark.parametrize(("width", "steps", "bond"), [(10, 18, 8), (11, 6, 4)])
def test_the_bias_estimate_covers_the_error_of_truncation(width, steps, bond):
    """Up to ten qubits the estimate comes from the exact engine, and beyond from the sparse one."""
    circuit, label = ising_circuit(steps, num_qubits=width), "Z" * width
    found = surrogate_observable(circuit, label, ising_noise(width), "dca", "mpo", max_bond=bond)
    value = noisy_state(deep(width, steps)).expectation(found.terms)
    error = abs(value - Statevector(circuit).expectation_value(Pauli(label)).real)
    assert found.discarded_weight > 0
    assert error <= found.bias_estimate < 3 * error


def test_the_seed_fixes_the_randomised_svd():
    circuit, target = ising(3, 6), codes_of("ZZZZZZ")
    first, again, other = (MpoEngine(circuit, 8, seed).diagonal(target) for seed in (1, 1, 2))
    assert first == again != other


def test_one_build_serves_all_observables(monkeypatch):
    builds, extend = [], MiddleOutMpo.extend
    monkeypatch.setattr(MiddleOutMpo, "extend", lambda *both: builds.append(extend(*both)))
    engine = MpoEngine(ising(1, 4), 16)
    assert not builds
    engine.diagonal(codes_of("ZZZZ"))
    engine.column(codes_of("IXII"))
    engine.to_quimb()
    assert len(builds) == 1


def test_growing_step_by_step_gives_the_map_of_the_whole_circuit():
    mpo, target = MiddleOutMpo(4, 256), codes_of("XYZI")
    for steps in (1, 2, 3):
        mpo.extend(ising(1, 4))
        exact = ExactEngine(ising(steps, 4)).diagonal(target).value
        assert mpo.diagonal(target) == pytest.approx(exact, abs=1e-10)


def test_the_quimb_object_is_the_map_with_its_qubits_as_tags():
    problem = random_problem(1)
    mpo = MpoEngine(problem.transfer, 256).to_quimb()
    qubits = [next(q for q in range(5) if f"Q{q}" in mpo[site].tags) for site in range(mpo.L)]
    label = problem.labels[0]
    dense = mpo.to_dense().reshape((4,) * 10)
    column = dense[(..., *codes_of(label)[qubits])]
    for string, coeff in SparsePauliOp.from_operator(problem.surrogate(label)).to_list():
        assert column[tuple(codes_of(Pauli(string))[qubits])] == pytest.approx(coeff, abs=1e-9)


def test_the_quimb_object_of_one_qubit():
    mpo = MpoEngine(transfer(QuantumCircuit(1), LayeredNoiseModel.ideal()), 4).to_quimb()
    np.testing.assert_allclose(mpo.to_dense(), np.eye(4))


def test_a_long_chain_matches_the_exact_light_cone():
    circuit, target = ising(1, 600), codes_of("I" * 300 + "XZ" + "I" * 298)
    found, exact = MpoEngine(circuit, 16), ExactEngine(circuit)
    assert found.diagonal(target).value == pytest.approx(exact.diagonal(target).value, rel=0.01)
    largest, expected = found.column(target, 2).terms, exact.column(target, 2).terms
    np.testing.assert_array_equal(largest.codes, expected.codes)
    with pytest.raises(ValueError, match=r"spans 600 qubits.*Set max_terms"):
        found.column(codes_of("Z" * 600))


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("rate", "repeats"), [(250.0, 2), (100.0, 10)])
def test_huge_rates_give_a_message(rate, repeats):
    with pytest.raises(ValueError, match="too strong to invert"):
        MpoEngine(one_noisy_cx(rate, repeats), 16).diagonal(codes_of("ZI"))
