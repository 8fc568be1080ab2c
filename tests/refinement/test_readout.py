"""The error of a readout calibration, alone and where values share it with their copies."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import SparsePauliOp
from scipy import sparse

from qiskit_surrogate.layers import cut_circuit
from qiskit_surrogate.noise import RateTable
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement import equations
from qiskit_surrogate.refinement.belief import Belief
from qiskit_surrogate.refinement.budget import Ladder
from qiskit_surrogate.refinement.copies import Copies, trace
from qiskit_surrogate.refinement.evidence import Evidence
from qiskit_surrogate.refinement.paths import Walker
from qiskit_surrogate.refinement.pool import Aim
from qiskit_surrogate.refinement.readout import Misreading, Reading, calibration_stds
from qiskit_surrogate.refinement.source import Source
from tests.refinement.problems import bonds, brickwork, random_model, traced_parities

WIDTH, FIDELITIES = 5, np.array([0.9, 0.7, 0.8, 0.75, 0.95])
SUPPORTS = np.array([[1, 0, 0, 0, 0], [0, 1, 1, 0, 0], [0, 1, 1, 1, 0], [1, 1, 1, 1, 1]])
MODEL = random_model(WIDTH, np.random.default_rng(0), 2e-3)
TABLE = RateTable(MODEL, complete=True)


def calibrate(shots, rng):
    """From supports to their mean parities in one simulated calibration."""
    flips = rng.random((shots, WIDTH)) < (1 - FIDELITIES) / 2
    return lambda supports: 1 - 2 * (flips @ supports.T.astype(int) % 2).mean(axis=0)


def true_readouts(supports):
    return np.where(supports, FIDELITIES, 1).prod(axis=1)


def test_the_covariance_is_that_of_simulated_calibrations():
    rng, shots, trials = np.random.default_rng(0), 500, 3000
    errors = np.array([calibrate(shots, rng)(SUPPORTS) for _ in range(trials)])
    errors, supports = errors / true_readouts(SUPPORTS), sparse.csr_array(SUPPORTS)
    expected, stds = np.cov(errors.T), errors.std(axis=0)
    tolerance = 4 * np.sqrt(2 / trials) * np.outer(stds, stds)
    misreading = Misreading(FIDELITIES, calibration_stds(FIDELITIES, shots))
    assert misreading.shots == pytest.approx(shots)
    assert (np.abs(misreading.covariance(supports, supports) - expected) < tolerance).all()
    variances = misreading.factors(supports).power(2).sum(axis=1)
    assert (np.abs(variances - expected.diagonal()) < tolerance.diagonal()).all()
    parts = np.array([0.5, -1, 0.3, 0.2])
    variance, links = misreading.of_value(Reading(supports, parts), supports)
    assert variance == pytest.approx(parts @ expected @ parts, rel=4 * np.sqrt(2 / trials))
    assert (np.abs(links - expected @ parts) < tolerance @ np.abs(parts)).all()


def clifford_source():
    circuit = QuantumCircuit(WIDTH)
    for position in range(4):
        for pair in bonds(WIDTH, position % 2):
            circuit.cx(*pair)
        circuit.barrier()
    return Source(cut_circuit(circuit), np.zeros((1, 0)))


def paths_of(source, labels, count, rng):
    paths = Walker(source.gates).paths(PauliSum.coerce(SparsePauliOp(labels)), count, rng)
    copies = Copies.of([[path] for path in paths], *source.gates.singles.shape)
    visits = trace(copies, source.circuit.layers, source.gates, TABLE).visits
    return copies, visits @ TABLE.exponents


def read_with(calibration, shots, source, copies, rates, copy_shots, rng):
    supports, each = copies.supports.toarray(), calibration(np.eye(WIDTH))
    signals = traced_parities(source, copies, TABLE, rates) * true_readouts(supports)
    raw = 2 * rng.binomial(copy_shots, (1 + signals.clip(-1, 1)) / 2) / copy_shots - 1
    readouts, counts = calibration(supports), np.full(len(raw), float(copy_shots))
    known = copies, source.circuit.layers, source.gates
    return Evidence(*known, raw / readouts, counts, readouts, each, calibration_stds(each, shots))


@pytest.mark.parametrize(
    ("source", "labels", "solver"),
    [
        (clifford_source(), ["ZZZZZ"], "cholesky"),
        (brickwork(WIDTH, 4, np.random.default_rng(0)), ["IIIZZ", "IIZZI", "IZIII"], "cholesky"),
        (brickwork(WIDTH, 4, np.random.default_rng(0)), ["IIIZZ", "IIZZI", "IZIII"], "gradients"),
    ],
)
def test_a_shared_calibration_cancels_as_much_as_is_reported(source, labels, solver, monkeypatch):
    """The value is the mean of four paths, each divided by its readout and its refined fidelity."""
    monkeypatch.setattr(equations, "DENSE_ROWS", 1000 if solver == "cholesky" else 0)
    rng, shots, trials, prior = np.random.default_rng(1), 3000, 40, Belief(MODEL).prior
    copies, _ = paths_of(source, labels, 40, rng)
    terms, rows = paths_of(source, labels, 4, rng)
    supports, slopes = terms.supports.toarray(), sparse.csr_array(-rows.mean(axis=0)[None])
    errors, joint, apart = [], [], []
    for _ in range(trials):
        effects = np.sqrt(prior.variances) * rng.normal(size=len(prior.part))
        rates, calibration = TABLE.rates + prior.columns @ effects, calibrate(shots, rng)
        news = [read_with(calibration, shots, source, copies, rates, 10**5, rng)]
        belief = Belief(MODEL).after(news, None)
        parts = np.exp(rows @ (belief.posterior.rates - rates)) / 4
        parts *= true_readouts(supports) / calibration(supports)
        errors.append(parts.sum() - 1)
        overlaps = np.where(supports[:, None] * supports, FIDELITIES**-2, 1).prod(axis=2)
        direct, model = np.sqrt(parts @ (overlaps - 1) @ parts / shots), belief.stds(slopes)[0]
        (rho,) = belief.readout_correlations(slopes, [(supports > 0, parts)], news)
        apart.append(model**2 + direct**2)
        joint.append(apart[-1] + 2 * rho * model * direct)
    tolerance = 3 / np.sqrt(2 * trials)
    pull = np.sqrt(np.mean(np.square(errors) / joint))
    assert pull < 1 + tolerance and np.mean(joint) < np.mean(apart) / 3
    # Many paths count only what cancels qubit by qubit, which readout this poor makes too little.
    assert pull > 1 - tolerance or solver == "gradients"


def ladder(belief, source, shots, **sharing):
    """For the parity of all qubits, whose value is 1, at the precision 0.01."""
    terms, rng = PauliSum.coerce(SparsePauliOp("ZZZZZ")), np.random.default_rng(0)
    slopes = -100 * paths_of(source, ["ZZZZZ"], 1, rng)[1]
    if sharing:
        sharing |= {"values": np.array([100.0]), "sizes": np.array([100.0])}

    def layout(total, at_hand):
        return min(50, at_hand), round(total / min(50, at_hand))

    aims = [Aim(source, 0, terms)]
    return Ladder(belief, aims, slopes, FIDELITIES, shots, layout, rng, **sharing), slopes


def test_a_rung_forecasts_the_error_of_a_run_that_shares_its_calibration():
    source, rng, belief = clifford_source(), np.random.default_rng(2), Belief(MODEL)
    shared, slopes = ladder(belief, source, (2e4, 2e6), shares_calibration=True)
    rung, apart = (
        Ladder.cheapest_of(both.rungs, lambda rung: 2e5 / (1 - rung.share) + rung.shots)
        for both in (shared, ladder(belief, source, (2e4, 2e6))[0])
    )
    assert rung.shots < apart.shots * 2 / 3 and rung.share < apart.share
    (copies,), errors = shared.copies(rung).values(), []
    shots, all_qubits = rung.calibration_shots, np.ones((1, WIDTH))
    for _ in range(trials := 40):
        effects = np.sqrt(belief.prior.variances) * rng.normal(size=len(belief.prior.part))
        rates, calibration = TABLE.rates + belief.prior.columns @ effects, calibrate(shots, rng)
        news = [read_with(calibration, shots, source, copies, rates, rung.shots_each, rng)]
        known = belief.after(news, None)
        value = np.exp(slopes @ (rates - known.posterior.rates) / 100)
        errors.append(100 * (value * true_readouts(all_qubits) / calibration(all_qubits) - 1))
    assert np.sqrt(np.mean(np.square(errors)) / rung.share) == pytest.approx(
        1, abs=3 / (2 * trials) ** 0.5
    )
    # A later round knows that the error has cancelled, and that its own copies add to these.
    later = ladder(known, source, (rung.shots,) * 2, shares_calibration=True, calibrated=news)[0]
    assert later.none.share == pytest.approx(rung.share, rel=0.5)
    assert later.rungs[0].share == pytest.approx(later.none.share / 2, rel=0.3)


def test_a_mere_check_comes_with_calibrations_of_several_sizes():
    source, rng = clifford_source(), np.random.default_rng(3)
    copies, _ = paths_of(source, ["ZZZZZ"], 50, rng)
    news = [read_with(true_readouts, 10**7, source, copies, TABLE.rates, 10**5, rng)]
    checks, slopes = ladder(
        belief := Belief(MODEL).after(news, None), source, (2e3, 1e7), shares_calibration=True
    )
    assert len({rung[:2] for rung in checks.rungs}) == 1 < len(checks.rungs)
    for rung in checks.rungs:
        direct = 100**2 * (FIDELITIES.prod() ** -2 - 1) / rung.calibration_shots
        assert rung.shares == pytest.approx(belief.stds(slopes) ** 2 + direct, rel=0.01)
