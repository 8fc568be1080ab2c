from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from qiskit.circuit import Parameter
from qiskit.quantum_info import SparsePauliOp

from qiskit_surrogate.examples import ising_circuit, ising_noise
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.surrogates import Budget, Hints, SurrogateSettings, build_surrogates
from qiskit_surrogate.surrogates.regression import Regression
from tests.surrogates.problems import Chain

WIDTH, STEPS = 6, 4
MODEL, CIRCUIT = ising_noise(WIDTH), ising_circuit(STEPS, Parameter("tilt"), num_qubits=WIDTH)
ENERGY = SparsePauliOp(["IIZZII", "IZZIII", "IIIXII", "IIXIII"])
PRECISION = Budget(precision=0.01)


def build(tilts, hints=None, circuit=CIRCUIT, budget=PRECISION, **settings):
    values = np.reshape(tilts, (len(tilts), circuit.num_parameters))
    tasks = [(row, PauliSum.coerce(ENERGY)) for row in range(len(values))]
    arguments = MODEL.cut(circuit), MODEL, values, tasks, budget, SurrogateSettings(**settings)
    return build_surrogates(*arguments, quiet=True, hints=hints)


def same(first, second):
    return all(a.operator == b.operator for a, b in zip(first, second, strict=True))


@pytest.fixture
def searches(monkeypatch):
    """One entry for each search for candidates."""
    calls, promising = [], Regression.promising
    monkeypatch.setattr(
        Regression, "promising", lambda *given: calls.append(None) or promising(*given)
    )
    return calls


@pytest.mark.parametrize("budget", [PRECISION, Budget(shots=1_000_000)])
def test_a_sweep_searches_less_for_surrogates_as_good(searches, budget):
    tilts = np.linspace(0.4, 0.8, 24)
    alone = [build([tilt], budget=budget)[0] for tilt in tilts]
    count = len(searches)
    swept = build(tilts, budget=budget)
    assert len(searches) - count < count / 2

    def error(surrogates):
        biases = [
            Chain(WIDTH, STEPS, tilt).bias(ENERGY, one.operator)
            for tilt, one in zip(tilts, surrogates, strict=True)
        ]
        costs = [one.overhead * 2 * np.sqrt(2) for one in surrogates]  # Two bases of two terms.
        noise = [budget.standard_error(cost) for cost in costs]
        return np.sqrt(np.mean(np.square(biases) + np.square(noise))), np.mean(costs)

    assert np.all(np.array(error(swept)) < 1.05 * np.array(error(alone)))


def test_far_values_borrow_nothing():
    tilts = np.arange(8) * 0.7
    assert same(build(tilts), [build([tilt])[0] for tilt in tilts])


def test_a_sweep_is_the_same_on_any_threads_and_in_other_processes():
    tilts = np.linspace(0.5, 0.6, 12)
    expected = build(tilts, num_threads=1)
    assert same(build(tilts, num_threads=3), expected)
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        assert same(build(tilts, executor=executor), expected)


def test_hints_serve_circuits_that_are_bound_anew_at_each_step(searches):
    hints = Hints()
    build([()], hints, CIRCUIT.assign_parameters([0.6]))
    count = len(searches)
    (found,) = build([()], hints, CIRCUIT.assign_parameters([0.61]))
    assert len(searches) - count < count / 2
    assert abs(Chain(WIDTH, STEPS, 0.61).bias(ENERGY, found.operator)) < 0.01


def test_a_repeated_call_gives_the_same_surrogates():
    hints = Hints()
    for tilts in ([0.6], [0.61, 0.62], [0.63]):
        assert same(build(tilts, hints), build(tilts, hints))


def test_hints_of_another_circuit_or_other_limits_are_not_taken():
    hints = Hints()
    build([0.6], hints)
    shorter = ising_circuit(STEPS - 1, Parameter("tilt"), num_qubits=WIDTH)
    assert same(build([0.61], hints, shorter), build([0.61], None, shorter))
    assert same(build([0.61], hints, max_terms=4), build([0.61], max_terms=4))


def test_a_finer_precision_climbs_on_from_the_loan():
    hints = Hints()
    build([0.6], hints, budget=Budget(precision=0.03))
    (found,) = build([0.61], hints, budget=Budget(precision=0.002))
    assert abs(Chain(WIDTH, STEPS, 0.61).bias(ENERGY, found.operator)) < 0.002
