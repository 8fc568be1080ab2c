"""Probes and echoed copies, as devices play them."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, coherent_unitary_error

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.angles import AngleBelief, design_probes
from qiskit_surrogate.execution import Mode, Request, Runnable, RunSettings, open_device
from qiskit_surrogate.layers import FRACTIONAL, Gate, cut_circuit
from qiskit_surrogate.measurement.parities import mean_parities
from qiskit_surrogate.noise import NoiseLayer, RateTable
from qiskit_surrogate.refinement.copies import trace
from qiskit_surrogate.refinement.source import Source
from tests.angles.problems import NO_VALUES, NOW, STANDARD, ising, misses
from tests.execution.routes import both_routes, device_of, play
from tests.refinement.test_echo import copies_of
from tests.transmons import Effects, TransmonBackend
from tests.transmons.calibration import DT, DURATIONS


def silent_model(circuit):
    qubits = range(circuit.num_qubits)
    return LayeredNoiseModel(NoiseLayer.from_terms(one, (), qubits) for one in {*circuit.layers})


def measured_belief(device, circuit, wanted):
    probes, samples = design_probes(AngleBelief(), [(circuit, NO_VALUES)], wanted), []
    for seed, probe in enumerate(probes):
        runnable = Runnable(probe.circuit, silent_model(circuit), probe.measured)
        requests = [Request(runnable, np.zeros(0), basis, probe.twirls) for basis in probe.bases]
        samples.append(play(device, requests, probe.shots // probe.twirls, seed))
    return AngleBelief().after(probes, samples, NOW)


def parities_over_signs(device, circuit, angle_errors=None):
    source, model = Source(circuit, NO_VALUES), silent_model(circuit)
    copies, qubits = copies_of(source, 6, np.random.default_rng(1)), range(circuit.num_qubits)
    runnable = Runnable(source.copied, model, tuple(qubits), True, angle_errors)
    basis = np.full(len(qubits), 3, np.uint8)
    samples = play(device, [Request(runnable, turns, basis, 4) for turns in copies.turns], 100)
    supports, offsets = copies.supports.toarray().astype(bool), np.zeros(len(qubits))
    parities = [
        mean_parities(samples[home], support[None], offsets)[0]
        for home, support in zip(copies.homes, supports, strict=True)
    ]
    return parities * trace(copies, source.copied.layers, source.gates, RateTable(model)).signs


@both_routes
def test_probes_find_a_transmons_error_of_angle_with_its_static_zz(route, tmp_path):
    transmons = TransmonBackend(4, Effects(static_zz=50e3), seed=5, fractional=True)
    circuit = QuantumCircuit(4)
    circuit.rzz(-0.6, 0, 1)
    circuit.rzz(2.0, 3, 2)
    belief = measured_belief(device_of(route, transmons, tmp_path), cut_circuit(circuit), 3e-3)
    physics, seconds = transmons.physics, (DURATIONS["rzz"] + DURATIONS["sx"]) * DT

    def error(gate, angle):
        """ZZ adds up from a slot's last pulse to the next slot's first."""
        return physics.rzz_error(gate.qubits[0], angle) + physics.zz[gate.qubits[0]] * seconds / 2

    for pair, angle in ((0, 1), 0.6), ((2, 3), np.pi - 2):
        gate = Gate("rzz", pair)
        std = np.sqrt(belief.curve(gate).variances(angle - belief.errors(gate, np.array(angle))))
        assert abs(misses(belief, gate, [angle], error)) < 3.5 * std < 0.015


@both_routes
def test_an_echo_is_the_identity_on_transmons_whatever_the_error_of_angle(route, tmp_path):
    transmons = TransmonBackend(4, Effects.only("rzz_angles"), seed=6, fractional=True)
    device = device_of(route, transmons, tmp_path)
    assert (parities_over_signs(device, cut_circuit(ising(4, 20, -0.7))) > 0.97).all()


@pytest.mark.parametrize("kind", FRACTIONAL)
def test_a_simulator_that_plays_a_gate_whole_has_its_error_measured_and_echoed(kind):
    noise, gate = NoiseModel(), FRACTIONAL[kind]
    turn = STANDARD[gate.core].base_class(0.05).to_matrix()
    noise.add_all_qubit_quantum_error(coherent_unitary_error(turn), kind)
    device = open_device(Mode(AerSimulator(noise_model=noise)), RunSettings())
    circuit = cut_circuit(ising(2, 20, 0.9, kind=kind))
    belief = measured_belief(device, circuit, 0.01)
    # A positive cp or crz has a negative core, which the extra turn shortens.
    expected = pytest.approx(0.05 * np.sign(gate.factor), abs=0.01)
    assert belief.errors(Gate(kind, (0, 1)), np.array(abs(gate.factor) * 0.9)) == expected
    assert (parities_over_signs(device, circuit) > 0.97).all()
