import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp

from benchmarks.means_cases import Chains, mean_z
from qiskit_surrogate import SurrogateWarning, surrogate_observable
from qiskit_surrogate.bases import Measured, group_into_bases
from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.surrogates import Budget, SurrogateSettings, build_surrogates, orders
from qiskit_surrogate.surrogates.regression import Regression
from tests.surrogates.problems import Chain, Problem

ORDERED = Chains(steps=8, field=0.5, coupling=0.6, tilt=0.2, precision=0, seed=0, count=6, length=6)


def build(circuit, model, observables, budget, earlier=None, **settings):
    tasks = [(0, PauliSum.coerce(observable)) for observable in observables]
    arguments = model.cut(circuit), model, np.zeros((1, 0)), tasks, budget
    return build_surrogates(*arguments, SurrogateSettings(**settings), earlier=earlier)


def mean_of(chains, budget, **settings):
    return build(chains.circuit(), chains.model(), [mean_z(chains.width)], budget, **settings)[0]


@cache
def on_aer(chains):
    return [Problem(chains.chain_circuit(), chains.chain_model(at)) for at in range(chains.count)]


def bias_of(chains, surrogate):
    """No term spans two chains, so Aer can take one chain at a time."""
    bias, terms = 0.0, surrogate.terms
    for at, problem in enumerate(on_aer(chains)):
        codes = terms.codes[:, chains.places(at)]
        assert (np.count_nonzero(codes, 1) % np.count_nonzero(terms.codes, 1) == 0).all()
        operator = PauliSum(codes, terms.coeffs)[codes.any(axis=1)].to_operator()
        bias += problem.bias(mean_z(chains.length) / chains.count, operator)
    return bias


@pytest.mark.parametrize("precision", [0.01, 0.002])
def test_a_mean_on_an_ordered_state_meets_its_precision_in_silence(precision):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        surrogate = mean_of(ORDERED, Budget(precision))
    assert surrogate.bias_estimate <= 0.6 * precision
    assert abs(bias_of(ORDERED, surrogate)) <= surrogate.bias_estimate * 1.01


def test_without_the_whole_estimate_it_would_not(monkeypatch):
    monkeypatch.setattr("qiskit_surrogate.surrogates.build._MOST_ROUNDS", 0)
    with pytest.warns(SurrogateWarning, match="estimated bias exceeds"):
        surrogate = mean_of(ORDERED, Budget(0.01))
    assert abs(bias_of(ORDERED, surrogate)) > 0.6 * 0.01


def test_a_limit_on_the_time_draws_a_warning_whose_remedy_helps(monkeypatch):
    monkeypatch.setattr(orders, "EFFORT", 1.0)
    with pytest.warns(SurrogateWarning, match=r"exceeds.*5 terms near it. Raise max_terms"):
        mean_of(ORDERED, Budget(0.0005))
    assert abs(bias_of(ORDERED, mean_of(ORDERED, Budget(0.0005), max_terms=256))) < 0.0003


def test_a_closer_look_finds_the_bias_that_truncation_hides_on_a_deep_circuit(monkeypatch):
    """The bias of one chain. In a mean over many, β₀ averages away, and only `z` and `t` stay."""
    chains = Chains.draw(204, count=1)
    monkeypatch.setattr(orders, "EFFORT", orders.EFFORT / 10)

    def seen_share():
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            surrogate = mean_of(chains, Budget(0.03))
        bias = chains.noisy_values(surrogate.terms.codes) @ surrogate.terms.coeffs - chains.ideal
        (part,) = surrogate.parts
        return abs(part.scale * part.bias.at_zero / bias)

    assert 0.5 < seen_share() < 1.5
    monkeypatch.setattr("qiskit_surrogate.surrogates.fit._CLOSER_LOOK", 0)
    assert seen_share() < 0.25


def test_all_rungs_together_keep_to_the_limit_on_the_work(monkeypatch):
    spent, original = [], Regression.__init__

    def counting(self, *arguments):
        original(self, *arguments)
        spent.append(self.carried.turns * (1 + self.size / 100))

    monkeypatch.setattr(Regression, "__init__", counting)
    chains, totals = Chains(12, 0.5, 0.6, 0.2, 0, seed=0, count=1, length=8), []
    for limit in (1e9, 1e7):
        monkeypatch.setattr(orders, "EFFORT", limit)
        spent.clear()
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            mean_of(chains, Budget(0.002))
        totals.append(sum(spent))
    assert totals[1] < 1.2 * 1e7 < totals[0] / 2


def test_free_shots_buy_accuracy():
    plain, free = (mean_of(ORDERED, Budget(0.03, free_shots=shots)) for shots in (0, 8000))
    assert abs(bias_of(ORDERED, free)) < abs(bias_of(ORDERED, plain)) / 2
    assert free.bias_estimate < plain.bias_estimate / 2
    assert (free.overhead / 6 / 0.03) ** 2 < 8000


def test_free_shots_change_nothing_where_the_precision_takes_more():
    chain = Chain(5, 6)
    plain, free = (
        build(chain.circuit, chain.model, chain.local[:1], Budget(0.003, free_shots=shots))[0]
        for shots in (0, 8000)
    )
    assert free.operator == plain.operator


def test_a_sum_is_the_same_on_any_threads_and_in_other_processes():
    expected = mean_of(ORDERED, Budget(0.01), num_threads=1).operator
    assert mean_of(ORDERED, Budget(0.01), num_threads=3).operator == expected
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert mean_of(ORDERED, Budget(0.01), executor=executor).operator == expected


def test_the_parts_add_up_to_the_observable_and_join_only_neighbours():
    rng, width = np.random.default_rng(0), 40
    terms = [(letters, [q, q + 1], rng.normal()) for q in range(39) for letters in ("XX", "ZI")]
    observable = SparsePauliOp.from_sparse_list(terms, width)
    observable += SparsePauliOp(["I" * width, "Z" * width], [2, -0.1])
    circuit = ising_circuit(1, 0.3, num_qubits=width)
    parts = surrogate_observable(circuit, observable, ising_noise(width), precision=0.1).parts
    whole = PauliSum.sum([part.target * part.scale for part in parts], width)
    assert whole.to_operator().equiv(observable)
    joint = [part.target for part in parts if len(part.target) > 1]
    assert len(parts) == len(joint) + 2 == 5
    assert max(np.ptp(target.support) for target in joint) <= 17


def test_strings_without_a_value_on_bit_strings_are_still_measured():
    circuit = ising_circuit(1, num_qubits=6, field=0.02)
    observable = SparsePauliOp(["XXXXXX", "YXYXYX", "IIIIIZ", "IIIIZI", "ZIIIII"])
    operator = surrogate_observable(circuit, observable, ising_noise(6), shots=1000).operator
    assert min(dict(operator.to_list())[label].real for label in ("XXXXXX", "YXYXYX")) > 0.9


def test_a_clifford_circuit_keeps_the_exact_rescaling_of_each_string():
    problem = Problem(ising_circuit(3, num_qubits=5, field=0, coupling=0), ising_noise(5))
    surrogate = problem.solve(mean_z(5), precision=0.05)
    assert surrogate.method == "dca"
    assert abs(problem.bias(mean_z(5), surrogate.operator)) < 1e-12


def test_many_sums_of_few_strings_share_their_fits():
    chain, rng = Chain(4, 2), np.random.default_rng(0)
    sums = [SparsePauliOp(mean_z(4).paulis, rng.normal(size=4)) for _ in range(12)]
    surrogates = build(chain.circuit, chain.model, sums, Budget(0.02))
    assert len({id(part.terms) for surrogate in surrogates for part in surrogate.parts}) == 4
    for observable, surrogate in zip(sums, surrogates, strict=True):
        assert abs(chain.bias(observable, surrogate.operator)) < 0.012


def test_max_terms_counts_for_each_string():
    chain = Chain(6, 5)
    sizes = [len(chain.solve(mean_z(6), max_terms=terms, shots=100).terms) for terms in (1, 4)]
    assert sizes[0] == 6
    assert sizes[1] <= 24


def test_a_joint_fit_is_refitted_within_its_bases():
    chain, budget = Chain(6, 5), Budget(0.003)
    stale = Chains(5, 1, 1, 1, 0, 0, 1, 6).chain_model(0)
    (first,) = build(chain.circuit, stale, [mean_z(6)], budget)
    bases = group_into_bases(first.terms)[0]
    measured = Measured(bases, np.full(len(bases), 10**5))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SurrogateWarning)
        (second,) = build(
            chain.circuit, chain.model, [mean_z(6)], budget, [(first.parts, measured)]
        )
    assert (measured.labels(second.terms.codes) >= 0).all()
    before, after = (abs(chain.bias(mean_z(6), fit.operator)) for fit in (first, second))
    assert after < before / 5


def test_idle_qubits_are_regions_of_their_own():
    circuit = QuantumCircuit(9).compose(ising_circuit(2, 0.3, num_qubits=5), range(5))
    circuit.h(range(5, 9))
    with pytest.warns(SurrogateWarning, match="does not cover"):
        surrogate = surrogate_observable(circuit, mean_z(9), ising_noise(5))
    assert sorted(len(part.target) for part in surrogate.parts) == [1, 1, 1, 1, 5]
