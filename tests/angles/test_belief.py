"""Measuring errors of angle, and remembering them."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.library import RZZGate
from qiskit.transpiler import Target

from qiskit_surrogate.angles import AngleBelief, design_probes, needs_probes
from qiskit_surrogate.angles.curves import features
from qiskit_surrogate.job_file.codec import Reader, encode
from qiskit_surrogate.layers import FRACTIONAL, Gate, cut_circuit, folded, marked, possible_marks
from qiskit_surrogate.measurement.samples import Samples
from tests.angles.problems import NO_VALUES, NOW, ising, misses, probed, run

GATE = Gate("rzz", (0, 1))


def through_json(record):
    return Reader(Target()).record(type(record), json.loads(json.dumps(encode(record))))


def wavy(gate, angle):
    return (0.03 + 0.02 * np.cos(2.5 * angle + gate.qubits[0])) * (-1) ** gate.qubits[0]


def shots_of(probes):
    return sum(probe.shots * len(probe.bases) for probe in probes)


def test_the_prior_has_the_covariance_that_it_states():
    angles = np.linspace(0, np.pi / 2, 20)
    expected = 0.03**2 + 0.025**2 * np.exp(-(np.subtract.outer(angles, angles) ** 2) / 2 / 0.45**2)
    np.testing.assert_allclose(features(angles) @ features(angles).T, expected, rtol=2e-4)
    assert not AngleBelief().errors(GATE, angles).any()


@pytest.mark.parametrize("kind", FRACTIONAL)
@pytest.mark.parametrize("angle", [0.5, -2.2])
def test_every_kind_of_gate_is_corrected_despite_damping_detuning_and_readout(kind, angle):
    circuit = QuantumCircuit(2)
    getattr(circuit, kind)(angle, 1, 0)
    belief, _ = probed(AngleBelief(), circuit, wavy, np.random.default_rng(1))
    wanted = [folded(FRACTIONAL[kind].factor * angle)]
    assert abs(misses(belief, Gate.on(kind, (1, 0)), wanted, wavy)) < 3e-3


@pytest.mark.parametrize("error", [-0.3, -0.15, 0.1, 0.2])
def test_a_large_error_does_not_wrap(error):
    rng, belief = np.random.default_rng(2), AngleBelief()
    for _ in range(2):  # The first round does not know where the gate will be sent.
        belief, _ = probed(belief, ising(2, 1, 0.8), lambda *_: error, rng)
        assert belief.errors(GATE, np.array([0.8])) == pytest.approx(error, abs=0.1 * abs(error))
    assert belief.errors(GATE, np.array([0.8])) == pytest.approx(error, abs=3e-3)


def test_a_sweep_is_corrected_at_every_angle_and_its_errors_are_as_large_as_stated():
    angles = np.linspace(0.1, 1.45, 40)
    circuit, rng = ising(7, 1, Parameter("angle")), np.random.default_rng(3)
    belief, probes = probed(AngleBelief(), circuit, wavy, rng, 2e-3, angles[:, None])
    assert len(probes) <= 2 * 2 * 6 and len(belief.curves) == 6
    scores = []
    for gate, curve in belief.curves.items():
        stds = np.sqrt(curve.variances(angles - belief.errors(gate, angles)))
        assert stds.max() < 2e-3
        scores.append(misses(belief, gate, angles, wavy) / stds)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5  # Some 30 independent scores.


def test_a_probe_is_made_of_the_circuits_own_marked_layer():
    circuit = QuantumCircuit(5)
    circuit.append(RZZGate(-0.7, label="slow"), [4, 3])
    circuit.cz(0, 1)
    layered = marked(cut_circuit(circuit), possible_marks)
    for probe in design_probes(AngleBelief(), [(layered, NO_VALUES)], 1e-3):
        assert set(probe.circuit.layers) == set(layered.layers) and probe.measured == (3, 4)
        gates = {gate.name: (gate, pair) for gate, pair in probe.circuit.gates[0]}
        assert gates["cz"][1] == (0, 1) and gates["rzz"][1] == (4, 3)
        assert gates["rzz"][0].label == "slow" and 0.6 < gates["rzz"][0].params[0] < 0.8


@pytest.mark.parametrize("angle", [0, np.pi / 2, np.pi, 1e-3])
def test_no_probe_has_a_clifford_angle(angle):
    layered = cut_circuit(ising(2, 1, angle))
    assert needs_probes(layered, NO_VALUES) == (angle == 1e-3)
    probes = design_probes(AngleBelief(), [(layered, NO_VALUES)], 1e-3)
    assert probes and all(needs_probes(probe.circuit, NO_VALUES) for probe in probes)
    assert all(0 < probe.gates[0].operation.params[0] < np.pi / 2 for probe in probes)


def test_a_known_gate_is_only_checked_until_time_has_passed():
    circuit, rng = ising(3, 2), np.random.default_rng(4)
    belief, first = probed(AngleBelief(), circuit, wavy, rng)
    assert belief.at(NOW + timedelta(minutes=14)) is belief
    checked, check = probed(belief, circuit, wavy, rng)
    assert len(check) == 4 and shots_of(check) < shots_of(first) / 5
    assert abs(misses(checked, GATE, [0.5], wavy)) < 3e-3
    later = belief.at(NOW + timedelta(days=1))
    assert np.sqrt(later.curve(GATE).variances(np.array(0.5))) == pytest.approx(0.01, rel=0.1)
    assert shots_of(design_probes(later, [(cut_circuit(circuit), NO_VALUES)], 1e-3)) > 4 * shots_of(
        check
    )


def test_a_check_that_contradicts_the_past_wins_for_that_gate_alone():
    circuit, rng = ising(4, 1), np.random.default_rng(5)
    belief, _ = probed(AngleBelief(), circuit, wavy, rng)

    def jumped(gate, angle):
        return wavy(gate, angle) - 0.04 * (gate == GATE)

    belief, _ = probed(belief, circuit, jumped, rng)
    stds = {gate: np.sqrt(curve.variances(np.array(0.5))) for gate, curve in belief.curves.items()}
    assert abs(misses(belief, GATE, [0.5], jumped)) < 3 * stds[GATE] < 0.015
    assert stds[Gate("rzz", (2, 3))] < 1.2e-3 < stds[GATE]


def test_a_dead_gate_and_a_missing_job_teach_nothing():
    rng = np.random.default_rng(6)
    probes = design_probes(AngleBelief(), [(cut_circuit(ising(2, 1)), NO_VALUES)], 1e-3)
    dead = [run(probe, wavy, rng, damping=0.9) for probe in probes]
    assert not AngleBelief().after(probes, dead, NOW).curves
    assert not AngleBelief().after(probes, [[None, None]] * len(probes), NOW).curves


def test_the_scatter_of_twirls_counts_and_spoiled_shots_do_not():
    rng, twirls = np.random.default_rng(7), 200
    (probe, *_) = design_probes(AngleBelief(), [(cut_circuit(ising(2, 1)), NO_VALUES)], 1e-3)
    phase = probe.repeats * probe.gates[0].operation.params[0]
    samples = []
    for quadrature in np.cos, np.sin:
        chances = (1 - quadrature(phase + 0.2 * rng.normal(size=(twirls, 1, 1)))) / 2
        bits = (rng.random((twirls, 2000, 1)) < chances) & [True, False]
        samples.append(Samples.from_shots(bits, np.zeros((twirls, 2), bool)))
    (reading,) = probe.read(samples)
    assert np.sqrt(reading.variance) * probe.repeats == pytest.approx(0.2 / twirls**0.5, rel=0.35)
    assert not probe.read([replace(bits, spoiled=2 + 0 * bits.outcomes) for bits in samples])


@pytest.mark.parametrize("rounds", [0, 1])
def test_beliefs_and_probes_come_back_from_json_as_they_were(rounds):
    circuit, belief = ising(3, 1, kind="cp"), AngleBelief()
    if rounds:
        belief, _ = probed(belief, circuit, wavy, np.random.default_rng(8))
    back = through_json(belief)
    assert back.date == belief.date and back.curves.keys() == belief.curves.keys()
    np.testing.assert_equal(list(back.curves.values()), list(belief.curves.values()))

    circuit = QuantumCircuit(4)
    circuit.append(RZZGate(0.3, label="slow"), [1, 0])
    circuit.ecr(3, 2)
    layered = marked(cut_circuit(circuit), possible_marks)
    for probe in design_probes(belief, [(layered, NO_VALUES)], 1e-3):
        back = through_json(probe)
        assert vars(back) == vars(probe)
        assert [gate.label for gate, _ in back.gates] == [gate.label for gate, _ in probe.gates]
