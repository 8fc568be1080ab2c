"""Dead gates: the warning, its advice, and what hopeless values may cost."""

import warnings

import numpy as np
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp
from qiskit.transpiler import CouplingMap

from qiskit_surrogate import (
    LayeredNoiseBackend,
    LayeredNoiseModel,
    SurrogateEstimator,
    SurrogateWarning,
)
from qiskit_surrogate.examples import kicked_ising_circuit
from qiskit_surrogate.transpiler import usable_target

from .problems import assert_right, depolarising_map, ideal

GATES = ["rz", "sx", "x", "cz"]


def ring_with_a_dead_gate():
    backend = GenericBackendV2(5, GATES, coupling_map=CouplingMap.from_ring(5), seed=1)
    for pair in ((1, 2), (2, 1)):
        backend.target["cz"][pair].error = 1.0
    return backend


def two_pairs():
    circuit = QuantumCircuit(5)
    circuit.ry(0.6, [1, 2, 3, 4])
    circuit.cx([1, 3], [2, 4])
    circuit.ry(0.3, [1, 2, 3, 4])
    return circuit


def test_a_dead_gate_is_named_with_what_it_spoils_and_the_advice_works():
    backend, labels = ring_with_a_dead_gate(), ["ZIIII", "IIZII"]
    estimator = SurrogateEstimator(backend, options={"seed": 1})

    def pub(**where):
        isa = transpile(two_pairs(), initial_layout=range(5), seed_transpiler=1, **where)
        return isa, [SparsePauliOp(label).apply_layout(isa.layout) for label in labels]

    with pytest.warns(SurrogateWarning) as caught:
        plan = estimator.plan([pub(backend=backend)], precision=0.02)
    (message,) = [str(one.message) for one in caught if "dead" in str(one.message)]
    assert "observables 1: cz on [1, 2] (error 1)" in message and "usable_target" in message
    assert plan[0].out_of_reach.tolist() == [False, True] and plan.shots < 10**6
    assert plan[0].overhead_causes(1)[0][:2] == ("cz", (1, 2))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*dead")
        data = estimator.run([pub(target=usable_target(backend))], precision=0.02).result()[0].data
    assert_right(data, [ideal(two_pairs(), label) for label in labels])
    assert not data.out_of_reach.any() and data.stds.max() < 0.03


def test_a_run_that_would_learn_names_the_dead_gate_before_any_shot():
    backend = ring_with_a_dead_gate()
    isa = transpile(two_pairs(), backend, initial_layout=range(5), seed_transpiler=1)
    job = SurrogateEstimator(backend, options={"refine": False}).run([(isa, "IIZII")])
    with pytest.warns(SurrogateWarning, match=r"cz on \[1, 2\] \(error 1\).*usable_target"):
        job.wait_for_final_state()
    assert "max_shots" in job.error_message() and not job.job_ids


def layer(*pairs):
    circuit = QuantumCircuit(5)
    circuit.cz(*zip(*pairs, strict=True))
    return circuit


def test_the_target_takes_a_models_errors_and_leaves_the_backend_alone():
    backend = ring_with_a_dead_gate()
    noises = {(1, 2): 0.04, (3, 4): 0.9}
    model = [(layer(on), depolarising_map([on], 5, error)) for on, error in noises.items()]
    errors = {on: known.error for on, known in usable_target(backend, model)["cz"].items()}
    assert errors[1, 2] == errors[2, 1] == pytest.approx(0.04 * 3 / 4)
    assert (3, 4) not in errors and errors[0, 1] == backend.target["cz"][0, 1].error
    assert backend.target["cz"][1, 2].error == 1
    backend.target["measure"][0,].error = 0.5
    assert {frozenset(on) for on in usable_target(backend)["cz"]} == {
        frozenset({2, 3}),
        frozenset({3, 4}),
    }
    with pytest.raises(ValueError, match="Raise max_error"):
        usable_target(backend, max_error=1e-9)
    with pytest.raises(TypeError, match="backend or its target"):
        usable_target("ibm_fez")


def test_the_causes_of_overhead_are_shares_of_the_damping():
    circuit = layer((0, 1), (2, 3))
    rates = [("X", [0], 0.01), ("X", [2], 0.04), ("X", [4], 0.02), ("XI", [3, 1], 0.0)]
    rates += [("XZ", [1, 2], 0.03), ("Z", [3], 0.5)]  # The last commutes with the observable.
    model = LayeredNoiseModel.coerce([(circuit, PauliLindbladMap.from_sparse_list(rates, 5))])
    circuit.x(4)
    plan = SurrogateEstimator(LayeredNoiseBackend(model), model).plan([(circuit, "ZZZZZ")])
    causes = plan[0].overhead_causes()
    names = [("cz", (2, 3)), ("crosstalk", (1, 2)), ("idle", (4,)), ("cz", (0, 1))]
    assert [cause[:2] for cause in causes] == names
    assert [cause.share for cause in causes] == pytest.approx([0.4, 0.3, 0.2, 0.1])


@pytest.mark.filterwarnings("ignore::qiskit_surrogate.SurrogateWarning")
@pytest.mark.parametrize("number", [1, 4])
def test_a_few_hopeless_values_do_not_get_a_whole_device_refused(data_dir, number):
    model = LayeredNoiseModel.load(data_dir / "ibm" / f"ibm_strasbourg_noise_model_{number}.json")
    each = [SparsePauliOp.from_sparse_list([("Z", [q], 1)], 127) for q in range(127)]
    estimator = SurrogateEstimator(LayeredNoiseBackend(model, preparation_error=0.01), model)
    plan = estimator.plan([(kicked_ising_circuit(model, 6, np.pi / 8), each)])
    assert plan.refinement_shots and plan.shots < plan.max_shots / 2
    assert 0 < plan[0].out_of_reach.sum() < 13


@pytest.mark.filterwarnings("ignore::qiskit_surrogate.SurrogateWarning")
def test_a_dead_gate_costs_a_sum_no_more_than_the_terms_that_cross_it():
    backend = ring_with_a_dead_gate()
    isa = transpile(two_pairs(), backend, initial_layout=range(5), seed_transpiler=1)
    energy = SparsePauliOp(["ZIIII", "IZIII", "ZZIII", "IIZII"], [1, 1, 1, 0.2])
    job = SurrogateEstimator(backend, options={"seed": 1}).run([(isa, energy)], precision=0.02)
    data = job.result()[0].data
    assert data.out_of_reach and job.result().metadata["total_shots"] < 10**6
    assert abs(data.evs - ideal(two_pairs(), energy)) < 0.2 + 4 * data.stds < 0.8
    assert_right(data, ideal(two_pairs(), energy))
