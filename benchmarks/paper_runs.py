"""The computations behind the figures of `paper.py`. Each returns one row for each step.

Shots are drawn from exact distributions, since Aer is too slow for 300 circuits at 20 depths.
"""

from __future__ import annotations

import time
import warnings
import zlib
from typing import Any

import numpy as np
from paper_problem import Problem, cached
from qiskit.quantum_info import Pauli

from qiskit_surrogate import SurrogateWarning, baselines, surrogate_observable
from qiskit_surrogate.baselines.dual_operators import circuit_means, contract_duals
from qiskit_surrogate.baselines.shots import mean_over_circuits
from qiskit_surrogate.baselines.simulators import ExactShots
from qiskit_surrogate.engines.exact import DenseOperator
from qiskit_surrogate.engines.mpo import MiddleOutMpo

TEM_CHANCES = np.array([0.001, 0.001, 0.998])
_PAULIS = np.array([Pauli(letter).to_matrix() for letter in "IXYZ"])


@cached
def exact_values(problem: Problem, name: str) -> dict[str, np.ndarray]:
    """One string's ideal and noisy value, its exact `d`, and the noisy value of its whole `Y`."""
    string, rows = problem.strings[name], []
    for steps, (ideal, noisy) in enumerate(
        zip(problem.states(0), problem.states(), strict=True), 1
    ):
        surrogate = _surrogate(problem, name, steps)
        whole = np.vdot(surrogate.coeffs, noisy.coeffs)
        d = surrogate.values(string.codes).item()
        rows.append([ideal.expectation(string), noisy.expectation(string), d, whole])
    return dict(zip(("ideal", "noisy", "d", "apc"), np.transpose(rows), strict=True))


@cached
def exact_variances(problem: Problem) -> dict[str, np.ndarray]:
    """The bound Var(Y) / shots, and the part of TEM's variance that comes from drawing bases."""
    rows = []
    for steps, state in enumerate(problem.states(), 1):
        surrogate = _surrogate(problem, problem.target, steps)
        shares = surrogate.coeffs * state.coeffs
        matrix, density = _matrix(surrogate), _matrix(state) / 2**problem.num_qubits
        bound = (np.vdot(matrix, matrix @ density).real - shares.sum() ** 2) / problem.shots

        # In the basis b, TEM's mean is the sum of y_Q ⟨Q⟩ / p(Q) over the Q that b measures.
        # Each basis is weighted by √p(b), so that the squares add up to the second moment.
        weighted = np.column_stack([np.sqrt(TEM_CHANCES), np.diag(TEM_CHANCES**-0.5)])
        means = shares
        for _ in range(problem.num_qubits):
            means = means.reshape(4, -1).T @ weighted.T
        rows.append([bound, (np.sum(means**2) - shares.sum() ** 2) / problem.circuits])
    return dict(zip(("bound", "tem_bases"), np.transpose(rows), strict=True))


def off_diagonal(problem: Problem, engine: str) -> tuple[float, np.ndarray]:
    """`d`, and all the other coefficients of the target's `Y` at the histogram's step."""
    if engine == "exact":
        coeffs = _surrogate(problem, problem.target, problem.histogram_step).coeffs
    else:
        coeffs = np.ones(1)
        for site in mpo_run(problem, problem.bond)["columns"][problem.histogram_step - 1]:
            coeffs = np.tensordot(coeffs, site, 1)
    return float(coeffs.ravel()[-1]), coeffs.ravel()[:-1]  # Z…Z is the last string.


@cached
def mpo_run(problem: Problem, bond: int) -> dict[str, Any]:
    """One MPO, grown step by step, and what it gives for each of the heavy strings."""
    mpo, step = MiddleOutMpo(problem.num_qubits, bond), problem.transfer(1)
    strings = [string.codes[0] for string in problem.heavy.values()]
    found: dict[str, list] = {key: [] for key in ("d", "apc", "discarded", "seconds", "columns")}
    for state in problem.states():
        start = time.process_time()
        mpo.extend(step)
        found["seconds"].append(time.process_time() - start)
        found["d"].append([mpo.diagonal(codes) for codes in strings])
        found["apc"].append([_value_in(state, mpo.column(codes)) for codes in strings])
        found["discarded"].append(mpo.discarded_weight)
        if bond == problem.bond:
            found["columns"].append(mpo.column(strings[0]))
    return {key: value if key == "columns" else np.array(value) for key, value in found.items()}


@cached
def estimate(problem: Problem, method: str, name: str, steps: int) -> baselines.Estimate:
    """A value from shots, by a baseline or by `surrogate_observable`."""
    circuit, observable = problem.circuit(steps), problem.strings[name]
    options = {"shots": problem.shots, "seed": _seed(method, name, steps), "simulator": "exact"}
    if method in ("pec", "importance_sampling"):
        options["circuits"] = problem.circuits
    if method in ("auto", "dca"):
        with warnings.catch_warnings(action="ignore", category=SurrogateWarning):
            found = surrogate_observable(
                circuit, observable, problem.noise, method, shots=problem.shots
            )
        method, observable = "unmitigated", found.operator
    return getattr(baselines, method)(circuit, observable, problem.noise, **options)


def estimates(problem: Problem, method: str, name: str) -> np.ndarray:
    """The values and their standard errors, as two rows."""
    if method == "tem":
        return tem_run(problem)[:2]
    if method == "mpo_dca":
        d = mpo_run(problem, problem.bond)["d"][:, list(problem.heavy).index(name)]
        return d * estimates(problem, "unmitigated", name)
    return np.transpose([estimate(problem, method, name, steps) for steps in problem.depths])


@cached
def tem_run(problem: Problem) -> np.ndarray:
    """TEM on the MPO that the DCA uses: value, standard error, and three post-processing times.

    They are those of one contraction for each shot (extrapolated from 300 shots), of one for each
    distinct outcome, and of the DCA's single contraction.
    """
    rows = []
    for steps, column in enumerate(mpo_run(problem, problem.bond)["columns"], 1):
        rng = np.random.default_rng(_seed("tem", steps))
        device, circuit = ExactShots(problem.noise, rng), problem.noise.cut(problem.circuit(steps))
        bases = rng.choice([1, 2, 3], (problem.circuits, problem.num_qubits), p=TEM_CHANCES)
        each = problem.shots // problem.circuits
        outcomes = [device.measure(circuit, basis, each) for basis in bases]
        column = [np.ascontiguousarray(site) for site in column]

        times = [time.process_time()]
        for basis, (signs, _) in zip(bases, outcomes, strict=True):
            contract_duals(column, basis, TEM_CHANCES, signs[:1])
        times.append(time.process_time())
        means = circuit_means(column, bases, TEM_CHANCES, outcomes)
        times.append(time.process_time())
        for _ in bases:
            row = np.ones(1)
            for site in column:
                row = row @ site[:, 3]
        times.append(time.process_time())
        rows.append([*mean_over_circuits(means, 0), *np.diff(times) * [each, 1, 1 / len(bases)]])
    return np.transpose(rows)


def _surrogate(problem: Problem, name: str, steps: int) -> DenseOperator:
    circuit = problem.transfer(steps)
    return DenseOperator.from_terms(problem.strings[name]).backward(circuit, 0).forward(circuit, -1)


def _matrix(operator: DenseOperator) -> np.ndarray:
    array, width = operator.coeffs, operator.coeffs.ndim
    for _ in range(width):
        array = np.tensordot(array, _PAULIS, (0, 0))
    rows_first = [*range(0, 2 * width, 2), *range(1, 2 * width, 2)]
    return array.transpose(rows_first).reshape(2**width, 2**width)


def _value_in(state: DenseOperator, sites: list[np.ndarray]) -> float:
    rest = state.coeffs
    for site in sites:
        rest = site.reshape(-1, site.shape[-1]).T @ rest.reshape(4 * len(site), -1)
    return rest.item()


def _seed(*words: object) -> int:
    return zlib.crc32(repr(words).encode())
