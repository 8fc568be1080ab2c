"""Copies of circuits with fractional gates, against exact density matrices."""

from collections import Counter

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.quantum_info import DensityMatrix, Statevector, random_unitary

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.layers import FRACTIONAL, cut_circuit
from qiskit_surrogate.noise import NoiseLayer, RateTable
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement.belief import Belief
from qiskit_surrogate.refinement.copies import Copies, trace
from qiskit_surrogate.refinement.evidence import Evidence
from qiskit_surrogate.refinement.paths import Walker
from qiskit_surrogate.refinement.pool import Aim, Pool
from qiskit_surrogate.refinement.source import Source
from qiskit_surrogate.surrogates.settings import SurrogateSettings
from qiskit_surrogate.surrogates.slopes import find_slopes
from tests.refinement.problems import PAIR_LETTERS, TURN_GATES, bonds, read_string, scaled
from tests.refinement.test_copies import with_noise

NO_VALUES = np.zeros((1, 0))


def chain(width, depth, rng, kind="rzz", cliffords=()):
    """Random rotations between alternating layers. The bonds in `cliffords` have a cz."""
    circuit, gate = QuantumCircuit(width), get_standard_gate_name_mapping()[kind].base_class
    for position in range(depth + 1):
        for qubit in range(width):
            circuit.unitary(random_unitary(2, rng), qubit)
        circuit.barrier()
        for pair in bonds(width, position % 2) if position < depth else ():
            if min(pair) in cliffords:
                circuit.cz(*pair)
            else:
                circuit.append(gate(rng.uniform(-4, 4)), pair)
        circuit.barrier()
    return cut_circuit(circuit)


def model_of(circuit, rng, rate, site="after", more=()):
    """Rates that differ tenfold, so that a(P) and a(P·ZZ) do."""
    width = circuit.num_qubits
    places = [(letter, [qubit]) for qubit in range(width) for letter in "XYZ"]
    places += [(letters, [q, q + 1]) for q in range(width - 1) for letters in PAIR_LETTERS]
    return LayeredNoiseModel(
        NoiseLayer.from_terms(
            layer,
            [(*place, rate * 10 ** rng.uniform(-1, 0)) for place in [*places, *more]],
            site=site,
        )
        for layer in dict.fromkeys(circuit.layers)
    )


def copies_of(source, count, rng):
    width = source.circuit.num_qubits
    codes = np.concatenate([code * np.eye(width, dtype=np.uint8) for code in (1, 2, 3)])
    pool = Pool.draw(
        [Aim(source, 0, PauliSum(codes, np.ones(len(codes))))], np.ones(1), count, 999, rng
    )
    return pool.copies(len(pool))[source]


def final_state(copied, turns, model=None):
    state = (DensityMatrix if model else Statevector).from_label("0" * copied.num_qubits)
    for position, slot in enumerate(turns):
        for qubit in np.flatnonzero(slot).tolist():
            state = state.evolve(TURN_GATES[slot[qubit]], [qubit])
        if position < len(copied.layers):
            noise = model and model.noise_of(copied.layers[position])
            terms = noise.noise.to_sparse_list() if noise else []
            state = with_noise(state, terms if noise and noise.site == "before" else [])
            for gate, qubits in copied.gates[position]:
                state = state.evolve(gate, list(qubits))
            state = with_noise(state, terms if noise and noise.site == "after" else [])
    return state


@pytest.mark.parametrize(
    ("kind", "site", "cliffords"),
    [
        *((kind, "after", ()) for kind in FRACTIONAL),
        ("rzz", "before", ()),
        ("rzz", "after", (2,)),
        ("cp", "before", (0,)),
        ("rzx", "after", (1,)),
    ],
)
def test_parities_are_those_of_a_density_matrix_to_first_order(kind, site, cliffords):
    rng = np.random.default_rng(1)
    source = Source(chain(4, 3, rng, kind, cliffords), NO_VALUES)
    more = [("XYZ", [0, 1, 3]), ("ZZZ", [1, 2, 3]), ("XX", [0, 3])]
    model, copies = model_of(source.circuit, rng, 1e-6, site, more), copies_of(source, 8, rng)
    table = RateTable(model)
    signs, visits, fixed = trace(copies, source.copied.layers, source.gates, table)
    exponents = visits @ (table.exponents @ table.rates) + fixed
    states = [final_state(source.copied, turns, model) for turns in copies.turns]
    for path in range(copies.num_paths):
        home, string = read_string(copies, path, 4)
        parity = states[home].expectation_value(string).real
        # The rotations about Z of cp and crz let uneven noise turn a little of XI into XZ.
        tolerance = 0.02 if any(FRACTIONAL[kind].locals) else 1e-5
        assert -np.log(signs[path] * parity) == pytest.approx(exponents[path], rel=tolerance)


def test_the_first_order_holds_at_the_rates_of_a_device():
    rng = np.random.default_rng(2)
    source = Source(chain(3, 16, rng), NO_VALUES)
    model, copies = model_of(source.circuit, rng, 1.5e-3), copies_of(source, 3, rng)
    table = RateTable(model)
    signs, visits, _ = trace(copies, source.copied.layers, source.gates, table)
    for path, exponent in enumerate(visits @ (table.exponents @ table.rates)):
        home, string = read_string(copies, path, 3)
        parity = final_state(source.copied, copies.turns[home], model).expectation_value(string)
        assert exponent > 0.1
        assert -np.log(signs[path] * parity.real) == pytest.approx(exponent, rel=2e-3)


@pytest.mark.parametrize("depth", [1, 4, 7])
def test_a_copy_plays_each_layer_as_often_as_the_circuit_or_once_more(depth):
    source = Source(chain(6, depth, np.random.default_rng(3)), NO_VALUES)
    wanted = {layer: count + count % 2 for layer, count in Counter(source.circuit.layers).items()}
    opening, *echoed = source.copied.layers
    assert Counter(echoed) == wanted and opening == source.circuit.layers[0]
    assert {gate.params[0] for gate, _ in source.copied.gates[0]} == {np.pi / 2}
    assert sum(map(len, source.copied.singles)) == sum(map(len, source.circuit.singles))


def test_a_clifford_circuit_is_copied_as_it_is():
    circuit = QuantumCircuit(3)
    circuit.rzz(np.pi / 2, 0, 1)
    circuit.rx(0.3, 1)
    circuit.cp(np.pi, 1, 2)
    layered = cut_circuit(circuit)
    assert Source(layered, NO_VALUES).copied is layered


@pytest.mark.parametrize(
    ("angles", "played"),
    [([0, 0.1, -0.3, 0.5, np.pi / 4], [np.pi / 2, -0.6, 0.6]), ([np.pi / 4, 0], [np.pi / 2])],
)
def test_a_sweep_is_copied_at_its_median_angle_and_every_row_has_paths(angles, played):
    angle, circuit = Parameter("angle"), QuantumCircuit(2)
    circuit.rx(angle + 1, [0, 1])
    circuit.rzz(2 * angle, 0, 1)
    circuit.ry(angle + 1, 0)
    source, rng = Source(cut_circuit(circuit), np.array(angles)[:, None]), np.random.default_rng(4)
    copied = source.copied
    assert not copied.parameters and not copied.to_circuit().parameters
    assert [gates[0].operation.params[0] for gates in copied.gates] == pytest.approx(played)
    aims = [Aim(source, row, PauliSum.coerce("IX")) for row in range(len(angles))]
    pool = Pool.draw(aims, np.ones(len(aims)), 30, 30, rng)
    copies = pool.copies(len(pool))[source]
    table = RateTable(model_of(copied, rng, 1e-3))
    for path, sign in enumerate(trace(copies, copied.layers, source.gates, table).signs):
        home, string = read_string(copies, path, 2)
        parity = final_state(copied, copies.turns[home]).expectation_value(string)
        assert parity == pytest.approx(sign)


def test_a_path_forks_at_a_fractional_gate_by_the_square_of_the_sine():
    circuit, draws = QuantumCircuit(2), 4000
    circuit.rzz(0.7, 0, 1)
    circuit.barrier()
    circuit.swap(0, 1)
    walker = Walker(Source(cut_circuit(circuit), NO_VALUES).bind(0))
    strings = walker.strings(PauliSum.coerce("XI"), draws, np.random.default_rng(5))
    counts = Counter(map(tuple, strings.tolist()))
    assert counts.keys() == {(0, 1), (1, 0), (2, 3)}
    # The swarm halves the odds of a path that gains a qubit, and Z on |0⟩ counts 1.1 / 0.5.
    odds = 1.1 * np.tan(0.7) ** 2
    share = odds / (1 + odds) / 3
    assert counts[2, 3] / draws == pytest.approx(share, abs=4 * np.sqrt(share / draws))


def test_copies_read_the_neighbours_that_the_paths_of_a_value_reach():
    rng, circuit = np.random.default_rng(8), QuantumCircuit(6)
    circuit.rzz(0.8, [0, 2, 4], [1, 3, 5])
    circuit.h(0)
    source = Source(cut_circuit(circuit), NO_VALUES)
    pool = Pool.draw([Aim(source, 0, PauliSum.coerce("IIIIIZ"))], np.ones(1), 100, 100, rng)
    assert pool.copies(100)[source].measured == (0, 1)


def test_a_gate_that_is_not_undone_is_refused():
    rng = np.random.default_rng(6)
    source = Source(chain(4, 2, rng), NO_VALUES)
    copies = Copies.of([[np.array([[slot, 0, 0] for slot in range(3)])]], 3, 4)
    table = RateTable(model_of(source.circuit, rng, 1e-3))
    with pytest.raises(ValueError, match="neither Clifford nor undone"):
        trace(copies, source.circuit.layers, source.bind(0), table)


def test_copies_shrink_the_error_of_a_value_and_their_error_bar_covers_it():
    circuit, rng, width = QuantumCircuit(4), np.random.default_rng(7), 4
    for _ in range(6):
        circuit.rx(0.4, range(width))
        for pair in (*bonds(width, 0), *bonds(width, 1)):
            circuit.rzz(0.5, *pair)
    layered = cut_circuit(circuit)
    source, given = Source(layered, NO_VALUES), model_of(layered, rng, 5e-4)
    observables = [PauliSum.coerce(label) for label in ("IIZI", "IZZI", "YIII", "ZIII")]
    before = Belief(given)
    table, tasks = before.prior.table, [(0, terms) for terms in observables]
    slopes = find_slopes(layered, given, table, NO_VALUES, tasks, SurrogateSettings()).completed()
    aims = [Aim(source, 0, terms) for terms in observables]
    copies = Pool.draw(aims, np.ones(4), 100, 100, rng).copies(100)[source]
    known = copies, source.copied.layers, source.gates

    errors, stds, first_errors = [], [], []
    for _ in range(6):
        factors = rng.uniform(0.8, 2.2, width)
        layers = scaled(given, lambda on, factors=factors: factors[on].mean()).layers
        truth = LayeredNoiseModel(layers, preparation=dict(enumerate(rng.uniform(0, 0.01, width))))
        true_table = RateTable(truth, complete=True)
        signs, visits, _ = trace(*known, true_table)
        parities = signs * np.exp(-visits @ (true_table.exponents @ true_table.rates))
        measured = 2 * rng.binomial(2000, (1 + parities) / 2) / 2000 - 1
        paths, qubits = np.ones(len(parities)), np.ones(width)
        evidence = Evidence(*known, measured, 2000 * paths, paths, qubits, 0 * qubits)
        after = before.after([evidence], None)
        first_errors.append(slopes @ (table.rates - true_table.rates))
        errors.append(slopes @ (after.posterior.rates - true_table.rates))
        stds.append(after.stds(slopes))
    assert np.linalg.norm(errors) < np.linalg.norm(first_errors) / 5
    assert np.max(stds) < before.stds(slopes).max() / 2
    assert np.sqrt(np.mean(np.square(np.divide(errors, stds)))) < 1.5
