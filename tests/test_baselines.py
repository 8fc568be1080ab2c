import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import PauliLindbladMap, SparsePauliOp, Statevector

from qiskit_surrogate import LayeredNoiseModel, SurrogateWarning
from qiskit_surrogate.baselines import importance_sampling, pec, tem, unmitigated, zne
from qiskit_surrogate.layers import Gate
from qiskit_surrogate.noise import NoiseLayer
from tests.engines.problems import random_problem

ALL = [unmitigated, zne, pec, importance_sampling, tem]
UNBIASED = [pec, importance_sampling, tem]
OBSERVABLE = SparsePauliOp(["III", "IZZ", "IXX", "YII"], [0.5, 1.0, 0.8, -0.6])


def noisy_circuit(site="after"):
    """The chain is 1, 0, 2, and the noise is strong enough to show in a few hundred circuits."""
    circuit = QuantumCircuit(3)
    circuit.ry(1.1, 1)
    circuit.cx(1, 0)
    circuit.rx(0.4, 0)
    circuit.rx(1.2, 2)
    circuit.barrier()
    circuit.cz(0, 2)
    circuit.rx(0.3, [1, 2])
    terms = [("X", [0], 0.06), ("YZ", [1, 2], 0.05), ("Z", [2], 0.04), ("XX", [0, 1], 0.03)]
    model = LayeredNoiseModel(
        NoiseLayer.from_terms([gate], terms, site=site)
        for gate in (Gate("cx", (1, 0)), Gate("cz", (0, 2)))
    )
    return circuit, model


def damped_bell_pair(rate):
    """ZZ is 1 without noise, and exp(-2 rate) with it."""
    circuit, layer = QuantumCircuit(2), QuantumCircuit(2)
    circuit.h(0)
    for each in (circuit, layer):
        each.cx(0, 1)
    return circuit, [(layer, PauliLindbladMap.from_list([("IX", rate)]))]


@pytest.mark.parametrize("simulator", ["aer", "exact"])
def test_unmitigated_gives_the_value_of_aers_density_matrix(simulator):
    problem = random_problem(4)
    observable = SparsePauliOp([*problem.labels, "ZZIII", "IIIII"], [1, 0.5, -2, 1, 3])
    options = {"shots": 4_000_000, "seed": 1, "simulator": simulator}
    value, std = unmitigated(problem.circuit, observable, problem.model, **options)
    assert 0 < std < 0.003
    assert abs(value - problem.aer_state().expectation_value(observable)) < 4 * std


@pytest.mark.parametrize("baseline", UNBIASED)
@pytest.mark.parametrize(
    ("simulator", "site", "circuits"), [("aer", "after", 600), ("exact", "before", 1500)]
)
def test_no_bias_where_the_unmitigated_value_is_far_off(baseline, simulator, site, circuits):
    circuit, model = noisy_circuit(site)
    observable = OBSERVABLE if simulator == "exact" else SparsePauliOp("IZZ")
    ideal = Statevector(circuit).expectation_value(observable).real
    options = {"shots": 300_000, "seed": 2, "simulator": simulator}
    value, std = baseline(circuit, observable, model, circuits=circuits, **options)
    assert abs(value - ideal) < 3.5 * std
    if baseline is not tem:  # Its bases are random, which costs more than this noise does.
        assert abs(unmitigated(circuit, observable, model, **options).value - ideal) > 5 * std


def test_tem_with_the_papers_probabilities_undoes_the_damping():
    circuit, model = damped_bell_pair(0.3)
    value, std = tem(circuit, "ZZ", model, shots=10**6, probabilities=(0.001, 0.001, 0.998), seed=3)
    # Missing the 0.4% of circuits in other bases would put the value that much too high.
    assert abs(value - 1) < 4 * std + 0.004 < 0.04


@pytest.mark.parametrize("baseline", ALL)
def test_the_standard_error_matches_the_scatter_and_the_mean_is_right(baseline):
    circuit, model = damped_bell_pair(0.2)
    options = {"shots": 3000, "simulator": "exact"}
    if baseline in UNBIASED:
        options["circuits"] = 100 if baseline is tem else 25
    runs = 100
    found = [baseline(circuit, "ZZ", model, seed=seed, **options) for seed in range(runs)]
    values, stds = np.transpose(found)
    std = np.sqrt(np.mean(stds**2))
    assert values.std(ddof=1) / std == pytest.approx(1, abs=4 / np.sqrt(2 * runs))
    expected = np.exp(-0.4) if baseline is unmitigated else 1
    assert values.mean() == pytest.approx(expected, abs=4 * std / np.sqrt(runs))


def test_linear_zne_has_the_bias_of_a_line_through_an_exponential():
    circuit, model = damped_bell_pair(0.2)
    options = {"shots": 10**6, "factors": (1, 3), "seed": 4}
    value, std = zne(circuit, {"ZZ": -1, "II": 2}, model, extrapolation="linear", **options)
    assert value == pytest.approx(2 - 1.5 * np.exp(-0.4) + 0.5 * np.exp(-1.2), abs=4 * std)
    value, std = zne(circuit, {"ZZ": -1, "II": 2}, model, **options)
    assert value == pytest.approx(1, abs=4 * std)


def test_zne_takes_a_line_where_there_is_no_signal():
    circuit, model = damped_bell_pair(0.2)
    options = {"shots": 3000, "seed": 5}
    assert zne(circuit, "ZI", model, **options) == zne(
        circuit, "ZI", model, extrapolation="linear", **options
    )


@pytest.mark.parametrize("baseline", ALL)
def test_the_identity_the_ideal_model_and_seeds(baseline):
    circuit, model = damped_bell_pair(0.1)
    options = {"shots": 3000, "simulator": "exact"}
    assert baseline(circuit, {"II": 2}, model, **options) == (2, 0)
    value, std = baseline(circuit, "XX", LayeredNoiseModel.ideal(), seed=6, **options)
    assert value == pytest.approx(1, abs=4 * std + 1e-12)
    first, again, other = (baseline(circuit, "ZI", model, seed=s, **options) for s in (1, 1, 2))
    assert first == again != other


def test_tem_warns_of_a_term_that_is_hardly_measured():
    circuit, model = damped_bell_pair(0.1)
    with pytest.warns(SurrogateWarning, match="0.0003 of the circuits measure X0 X1"):
        tem(circuit, "XX", model, shots=600, probabilities=(0.001, 0.001, 0.998), simulator="exact")


@pytest.mark.parametrize(
    ("baseline", "options", "message"),
    [
        (unmitigated, {"shots": 0}, "shots must be"),
        (unmitigated, {"shots": 3}, "2 measurement bases"),
        (unmitigated, {"simulator": "device"}, "Choose from"),
        (pec, {"circuits": 1}, "circuits must be"),
        (pec, {"shots": 100}, "at least 600"),
        (zne, {"factors": (1, 1)}, "two different factors"),
        (zne, {"factors": (1, -2)}, "above zero"),
        (zne, {"extrapolation": "cubic"}, "Choose from"),
        (tem, {"probabilities": (0, 0, 1)}, "above zero"),
        (tem, {"probabilities": (0.5, 0.5, 0.5)}, "add up to one"),
    ],
)
def test_bad_options_are_refused(baseline, options, message):
    circuit, model = damped_bell_pair(0.1)
    with pytest.raises(ValueError, match=message):
        baseline(circuit, {"ZZ": 1, "XX": 1}, model, **{"shots": 6000, **options})


@pytest.mark.parametrize("baseline", ALL)
def test_unbound_parameters_are_refused(baseline):
    circuit, model = damped_bell_pair(0.1)
    circuit.rx(Parameter("angle"), 0)
    with pytest.raises(ValueError, match=r"unbound parameters.*angle"):
        baseline(circuit, "ZZ", model, shots=6000)


@pytest.mark.parametrize("simulator", ["aer", "exact"])
@pytest.mark.parametrize(("baseline", "expected"), [(unmitigated, np.exp(-0.2)), (zne, 1)])
def test_errors_of_preparation_are_left_out_alike(baseline, expected, simulator):
    circuit, noise = damped_bell_pair(0.1)
    model = LayeredNoiseModel(LayeredNoiseModel.coerce(noise).layers, preparation={0: 0.1, 1: 0.2})
    with pytest.warns(SurrogateWarning, match="errors of preparation"):
        value, std = baseline(circuit, "ZZ", model, shots=200_000, seed=1, simulator=simulator)
    assert abs(value - expected) < 4 * std < 0.05
