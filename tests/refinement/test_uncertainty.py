"""The model's share of a value's error, against a dense Gaussian posterior on the rates."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse

from qiskit_surrogate.noise import RateTable
from qiskit_surrogate.refinement import uncertainty
from qiskit_surrogate.refinement.copies import trace
from qiskit_surrogate.refinement.equations import PathEquations
from qiskit_surrogate.refinement.prior import Prior
from qiskit_surrogate.refinement.uncertainty import Candidates, Forecast, State, variances_now
from qiskit_surrogate.refinement.update import FittedWidths, Solver
from tests.refinement.problems import (
    brickwork,
    draw_copies,
    evidence_of,
    random_model,
    traced_parities,
)

SHOTS, CALIBRATION_SHOTS, READOUT_STD = 20_000, 30_000, 0.003
READOUTS = np.array([0.98, 0.9, 0.95, 0.85])
RTOL = 2e-3  # The variance of a parity is raised by 2 / SHOTS², so that it is never zero.


@pytest.fixture(scope="module", params=[(), (0.0,), (0.5, 0.1, 0.0)], ids=len)
def case(request):
    """Runs that lie so many days back, and the posterior after them."""
    rng, drifts = np.random.default_rng(1), request.param
    source, table = brickwork(4, 4, rng), RateTable(random_model(4, rng), complete=True)
    prior, size = Prior(table), len(table)
    widths, columns = FittedWidths.usual(prior), prior.columns.toarray()
    covariance = columns * widths.variances @ columns.T

    def measured(copies, readouts):
        """The paths' exponents by the rates, and the variance of measuring them."""
        visits = trace(copies, source.circuit.layers, source.gates, table).visits
        rows = (visits @ table.exponents).toarray()
        exponents = rows @ table.rates
        signals = np.exp(-exponents) * np.where(copies.supports.toarray(), readouts, 1).prod(axis=1)
        return visits, rows, (signals**-2 - 1) / SHOTS + widths.unmodelled * exponents**2

    evidence, rows, noise = [], np.zeros((0, size)), np.zeros((0, 0))
    for std in READOUT_STD * (1 + np.arange(len(drifts))):
        copies = draw_copies(source, 30, rng)
        parities = traced_parities(source, copies, table)
        evidence.append(evidence_of(source, copies, parities, SHOTS, None, std))
        (_, more, variances), errors = measured(copies, 1), std * copies.supports.toarray()
        rows, noise = np.vstack([rows, more]), np.pad(noise, (0, 30))
        noise[-30:, -30:] = np.diag(variances) + errors @ errors.T
    for tenth in range(5):  # Each tenth of a day is a step for the paths that are older.
        older = (np.repeat(drifts, 30) > tenth / 10)[:, None] * rows @ columns
        noise += older * prior.drift / 10 @ older.T
    known = conditioned(covariance, rows, noise)

    copies = draw_copies(source, 40, rng)
    visits, rows, variances = measured(copies, READOUTS)
    read = copies.supports.toarray().astype(bool)
    both = np.where(read[:, None] & read, READOUTS**-2, 1).prod(axis=2)
    of_shots = variances - widths.unmodelled * (rows @ table.rates) ** 2
    lasting = np.diag(variances - of_shots) + (both - 1) / CALIBRATION_SHOTS
    # A value is a sum over paths, and so is its slope.
    slopes = rng.normal(size=(3, 8)) @ measured(draw_copies(source, 8, rng), 1)[1]

    def after(paths):
        """One equation for each time that a path is listed. Only its shots are drawn anew."""
        noise = lasting[np.ix_(paths, paths)] + np.diag(of_shots[paths])
        left = conditioned(known, rows[paths], noise)
        return np.diag(slopes @ left @ slopes.T)

    state = State(
        prior, table.rates, widths, PathEquations(prior, evidence, drifts) if drifts else None
    )
    candidates = Candidates(visits, copies.supports, np.zeros(40))
    return SimpleNamespace(
        state=state,
        slopes=sparse.csr_array(slopes),
        after=after,
        forecast=lambda: Forecast(state, sparse.csr_array(slopes), candidates, READOUTS),
    )


def conditioned(covariance, rows, noise):
    seen = rows @ covariance
    return covariance - seen.T @ np.linalg.solve(seen @ rows.T + noise, seen)


def test_the_variances_now(case):
    expected = case.after(np.arange(0))
    np.testing.assert_allclose(variances_now(case.state, case.slopes), expected, rtol=RTOL)


@pytest.mark.parametrize("is_whole", [True, False])
def test_the_variances_after_some_candidates(case, is_whole, monkeypatch):
    monkeypatch.setattr(uncertainty, "WHOLE_PATHS", 1000 if is_whole else 10)
    forecast = case.forecast()
    assert forecast.is_whole == is_whole
    for paths in (np.arange(0), np.array([31, 2, 7]), np.arange(40), np.tile([7, 2, 7], 30)):
        found = forecast.variances(paths, SHOTS, CALIBRATION_SHOTS)
        np.testing.assert_allclose(found, case.after(paths), rtol=RTOL)


def test_heeding_only_the_nearest_paths_never_understates_a_variance(case, monkeypatch):
    monkeypatch.setattr(uncertainty, "WHOLE_PATHS", 10)
    monkeypatch.setattr(uncertainty, "_NEAREST", 10)
    found = case.forecast().variances(np.arange(40), SHOTS, CALIBRATION_SHOTS)
    assert (found > case.after(np.arange(40))).all()


def test_each_of_the_best_paths_gains_most_after_those_before(case):
    best = case.forecast().best_first(20, SHOTS, CALIBRATION_SHOTS)
    assert len(set(best)) < len(best)
    for done, path in enumerate(best):
        before = case.after(best[:done])
        gains = {
            other: before @ (before - case.after(np.append(best[:done], other)))
            for other in range(40)
        }
        assert gains[path] > (1 - 2 * RTOL) * max(gains.values())


@pytest.mark.parametrize("case", [(0.0,), (0.5, 0.1, 0.0)], ids=len, indirect=True)
def test_the_spread_has_the_posteriors_variances(case):
    _, rates, widths, seen = case.state
    spread = Solver(seen).spread(rates, widths, 2000, np.random.default_rng(2))
    found = ((case.slopes @ spread.T) ** 2).sum(axis=1)
    np.testing.assert_allclose(found, case.after(np.arange(0)), rtol=4 * np.sqrt(2 / 2000))
