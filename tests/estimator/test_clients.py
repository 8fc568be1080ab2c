"""Real clients of the Estimator interface, with no adapter."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import ParameterVector
from qiskit.primitives import BackendEstimatorV2, StatevectorEstimator
from qiskit.quantum_info import SparsePauliOp
from qiskit_aer import AerSimulator
from qiskit_algorithms import VQE
from qiskit_algorithms.gradients import LinCombEstimatorGradient, ParamShiftEstimatorGradient
from qiskit_algorithms.optimizers import NFT
from scipy.optimize import minimize

from qiskit_surrogate import LayeredNoiseBackend, LayeredNoiseModel, SurrogateEstimator
from tests.estimator.problems import depolarising_model, ideal, noisy_aer

HAMILTONIAN = SparsePauliOp(["ZZ", "XI", "IX"], [-1, -0.7, -0.7])
GROUND = np.linalg.eigvalsh(HAMILTONIAN.to_matrix())[0]
ERROR = 0.12
MODEL = depolarising_model(2, ERROR)


def ansatz():
    angles, circuit = ParameterVector("t", 3), QuantumCircuit(2)
    circuit.ry(angles[0], 0)
    circuit.ry(angles[1], 1)
    circuit.cx(0, 1)
    circuit.ry(angles[2], 0)
    return circuit


def mitigated(precision):
    backend = LayeredNoiseBackend(MODEL, seed=1)
    return SurrogateEstimator(backend, MODEL, {"default_precision": precision})


def test_a_noisy_vqe_ends_several_times_closer_than_an_unmitigated_one():
    options = {"default_precision": 0.005, "seed_simulator": 1}
    unmitigated = BackendEstimatorV2(backend=noisy_aer(ERROR), options=options)
    errors = []
    for estimator in (mitigated(0.005), unmitigated):
        vqe = VQE(estimator, ansatz(), NFT(maxiter=9), initial_point=[1.0, 0.3, 0.2])
        errors.append(abs(vqe.compute_minimum_eigenvalue(HAMILTONIAN).eigenvalue - GROUND))
    assert errors[0] < errors[1] / 5


def test_scipy_minimises_the_mitigated_energy():
    estimator = mitigated(0.003)

    def energy(angles):
        return estimator.run([(ansatz(), HAMILTONIAN, angles)]).result()[0].data.evs

    found = minimize(energy, [1.0, 0.3, 0.2], method="COBYLA", options={"maxiter": 35})
    assert found.fun == pytest.approx(GROUND, abs=0.03)
    assert ideal(ansatz().assign_parameters(found.x), HAMILTONIAN) == pytest.approx(
        GROUND, abs=0.03
    )


def gradient_of(kind, estimator):
    return kind(estimator).run([ansatz()], [HAMILTONIAN], [[1.0, 0.3, 0.2]]).result().gradients[0]


@pytest.mark.parametrize("kind", [ParamShiftEstimatorGradient, LinCombEstimatorGradient])
def test_gradients_on_a_noise_free_device(kind):
    estimator = SurrogateEstimator(AerSimulator(seed_simulator=2), LayeredNoiseModel.ideal())
    exact = gradient_of(kind, StatevectorEstimator())
    assert gradient_of(kind, estimator) == pytest.approx(exact, abs=4 / 64)


def test_the_parameter_shift_gradient_is_mitigated():
    exact = gradient_of(ParamShiftEstimatorGradient, StatevectorEstimator())
    found = gradient_of(ParamShiftEstimatorGradient, mitigated(0.003))
    assert found == pytest.approx(exact, abs=4 * 0.003)
    assert ERROR * np.abs(exact).max() > 10 * 0.003
