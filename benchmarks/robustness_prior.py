"""What each part of the prior, and the detection of jumps, are worth.

    python benchmarks/robustness_prior.py [--small] [--seed N] [--seeds N]
        [--parts drift guess jumps] [--models MODEL DEVICE]

Parities are drawn from the paths' exact fidelities, so no circuit runs. A value's error is that
from the rates alone, to first order.
"""

from __future__ import annotations

import argparse
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import product
from pathlib import Path
from unittest.mock import patch

import numpy as np
from qiskit.quantum_info import SparsePauliOp
from robustness_cases import DEVICES, Problem, Setup, draw_problem, scaled
from tables import print_table

from qiskit_surrogate import LayeredNoiseModel
from qiskit_surrogate.examples import kicked_ising_circuit
from qiskit_surrogate.layers import cut_circuit
from qiskit_surrogate.noise import NoiseLayer, RateTable
from qiskit_surrogate.paulis import PauliSum
from qiskit_surrogate.refinement import belief as beliefs
from qiskit_surrogate.refinement import prior, update
from qiskit_surrogate.refinement.belief import Belief
from qiskit_surrogate.refinement.changes import Jump
from qiskit_surrogate.refinement.copies import trace
from qiskit_surrogate.refinement.evidence import Evidence
from qiskit_surrogate.refinement.pool import Aim, Pool
from qiskit_surrogate.refinement.source import Source
from qiskit_surrogate.surrogates import find_slopes
from qiskit_surrogate.surrogates.settings import SurrogateSettings

COPIES, SHOTS = 200, 400
CHECK_COPIES, CHECK_SHOTS = 45, 45
READOUT, _MOST_PATHS = 0.97, 1_200


class Trial:
    """A circuit's five values on a device, and a model that differs from it."""

    def __init__(self, problem: Problem, setup: Setup):
        self.model, layers = setup.model, [layer.gates for layer in setup.model.layers]
        self._source = Source(cut_circuit(problem.circuit, layers), np.zeros((1, 0)))
        self._aims = [Aim(self._source, 0, PauliSum.coerce(terms)) for terms in problem.observables]
        self._slopes = self._slopes_on(RateTable(setup.model, complete=True))
        self.move_to(LayeredNoiseModel(setup.noise.layers, preparation=setup.preparation))

    def move_to(self, device: LayeredNoiseModel) -> None:
        self._truth = RateTable(device)
        self._losses = self._slopes_on(self._truth) @ self._truth.rates

    def run(self, count: int, shots: int, rng: np.random.Generator) -> list[Evidence]:
        pool = Pool.draw(self._aims, np.ones(len(self._aims)), _MOST_PATHS, count, rng)
        ((source, copies),) = pool.copies(count).items()
        known = copies, source.circuit.layers, source.gates
        signs, visits, fixed = trace(*known, self._truth)
        readouts = READOUT ** copies.supports.sum(axis=1)
        exponents = visits @ (self._truth.exponents @ self._truth.rates) + fixed
        signals = signs * readouts * np.exp(-exponents)
        parities = (2 * rng.binomial(shots, (1 + signals) / 2) / shots - 1) / readouts
        each, counts = np.full(source.circuit.num_qubits, READOUT), np.full(len(signs), shots)
        return [Evidence(*known, parities, counts, readouts, each, 0 * each)]

    def errors(self, belief: Belief) -> np.ndarray:
        """The true and the reported one of each value."""
        expected = self._slopes @ belief.state.rates
        errors = np.array([self._losses - expected, belief.stds(self._slopes)])
        # First order says nothing of a value behind a dead gate.
        return errors[
            :, np.maximum(abs(self._losses), abs(self._slopes @ belief.prior.table.rates)) < 0.7
        ]

    def _slopes_on(self, table: RateTable):
        source, tasks = self._source, [(0, aim.terms) for aim in self._aims]
        ideal, settings = LayeredNoiseModel.ideal(), SurrogateSettings(num_threads=1)
        return find_slopes(source.circuit, ideal, table, np.zeros((1, 0)), tasks, settings).kept


def dying_gate(problem: Problem, rng: np.random.Generator) -> Setup:
    bad = rng.integers(problem.circuit.num_qubits - 1)
    return Setup(
        problem.noise, scaled(problem.noise, lambda _, on: 10 if on == (bad, bad + 1) else 1), {}
    )


def favouring_z(problem: Problem, _: np.random.Generator) -> Setup:
    noise = scaled(problem.noise, lambda letters, _: 2 if set(letters) == {"Z"} else 0.7)
    return Setup(problem.noise, noise, {})


def real_pair(files: list[Path]) -> Trial:
    """Each Z of the kicked Ising circuit, on a device that was learned twice."""
    model, device = map(LayeredNoiseModel.load, files)
    circuit = kicked_ising_circuit(model, 3, np.pi / 8)
    terms = [("Z", [qubit], 1) for qubit in sorted(model.qubits)]
    observables = list(SparsePauliOp.from_sparse_list(terms, circuit.num_qubits))
    return Trial(Problem(circuit, observables, model), Setup(model, device, {}))


def guessed(factors: tuple[float, float]) -> Callable[[Problem, np.random.Generator], Setup]:
    """Calibration data that spreads each gate's error evenly, and is low by some factor."""

    def draw(problem: Problem, rng: np.random.Generator) -> Setup:
        width, layers = problem.circuit.num_qubits, []
        low = rng.uniform(*factors) * rng.lognormal(0, 0.3, width)
        for layer in problem.noise.layers:
            terms, idle = [], set(range(width))
            for a, b in (sorted(gate.qubits) for gate in layer.gates):
                within = [r for _, on, r in layer.noise.to_sparse_list() if {*on} <= {a, b}]
                labels = ["".join(letters) for letters in product("IXYZ", repeat=2)][1:]
                terms += [(label, [a, b], sum(within) / 15 / low[a]) for label in labels]
                idle -= {a, b}
            terms += [(letter, [qubit], 1e-4) for qubit in idle for letter in "XYZ"]
            layers.append(NoiseLayer.from_terms(layer.gates, terms, range(width), is_guess=True))
        flips = dict(enumerate(rng.uniform(0, 0.008, width)))
        return Setup(LayeredNoiseModel(layers), problem.noise, flips)

    return draw


GIVEN = {name: draw for name, draw in DEVICES.items() if "learned" not in name}
GIVEN |= {"a gate ten times noisier": dying_gate, "errors favour Z": favouring_z}
GUESSED = {
    "guess, right on average": guessed((1, 1)),
    "guess, 1.4 to 4 times low": guessed((1.4, 4)),
}


def scores(errors: list[np.ndarray]) -> tuple[float, float, float]:
    """The rms error, the rms of error over reported error, and the mean loss of log-likelihood.

    The loss is lowest for errors that are both small and rightly reported.
    """
    true, reported = np.concatenate(errors, axis=1)
    true, reported = true[reported > 0], reported[reported > 0]
    squares = (true / reported) ** 2
    return np.sqrt(np.mean(true**2)), squares.mean() ** 0.5, np.mean(squares / 2 + np.log(reported))


def omissions(field: str) -> Iterator[tuple[str, AbstractContextManager]]:
    yield "nothing", nullcontext()
    for name, width in prior.WIDTHS.items():
        if getattr(width, field) and name != "variant":  # These circuits have no variants.
            yield name, patch.dict(prior.WIDTHS, {name: width._replace(**{field: 0})})
    yield "heavy tails", patch.object(update, "_TAILS", 1e9)
    yield "fitting the widths", patch.object(update, "_TRUST", 1e9)


def synthetic(devices: dict, seeds: range) -> dict[str, list[Trial]]:
    problems = [(draw_problem(seed), seed) for seed in seeds]
    return {
        name: [Trial(p, draw(p, np.random.default_rng([seed, 2]))) for p, seed in problems]
        for name, draw in devices.items()
    }


def compare(
    title: str,
    devices: dict[str, list[Trial]],
    changes: Iterator[tuple[str, AbstractContextManager]],
    seed: int,
) -> None:
    """Each change against the first, on the same evidence. Each device has as many trials."""
    rng = np.random.default_rng(seed)
    trials = [(trial, trial.run(COPIES, SHOTS, rng)) for same in devices.values() for trial in same]
    rows, whole = [], None
    for omitted, change in changes:
        with change:
            errors = [trial.errors(Belief(trial.model).after(news, None)) for trial, news in trials]
        losses = np.array([scores([error])[2] for error in errors])
        whole = losses if whole is None else whole
        more = (losses - whole).reshape(len(devices), -1)
        noise = more.mean(axis=0).std() / np.sqrt(max(more.shape[1] - 1, 1))
        rms, pull, _ = scores(errors)
        each = [f"{loss:+.3f}" for loss in more.mean(axis=1)]
        rows.append(
            [omitted, f"{rms:.5f}", f"{pull:.2f}", f"{more.mean():+.3f} ± {noise:.3f}", *each]
        )
    header = ["left out", "rms error", "error / reported", "added loss", *devices]
    print_table(title, header, rows)


def jumps(seeds: range, steps: int) -> None:
    """A first run, and then checks. Halfway, one qubit gets three times noisier and all by half."""
    rows, blind = [], patch.object(beliefs, "latest_jump", lambda *_: Jump(0, 0.0))
    for name, change in (("detected", nullcontext()), ("ignored", blind)):
        before, after = [], []
        with change:
            for seed in seeds:
                problem, rng = draw_problem(seed), np.random.default_rng([seed, 3])
                trial = Trial(
                    problem, Setup(problem.noise, scaled(problem.noise, lambda *_: 1.1), {})
                )
                belief = Belief(trial.model).after(trial.run(COPIES, SHOTS, rng), None)
                for step in range(steps):
                    if step == steps // 2:
                        trial.move_to(scaled(problem.noise, lambda _, on: 3 if 2 in on else 1.5))
                    news = trial.run(CHECK_COPIES, CHECK_SHOTS, rng)
                    belief = belief.at(trial.model, None).after(news, None)
                    (before if step < steps // 2 else after).append(trial.errors(belief))
        rows.append([name, *scores(before)[:2], *scores(after)[:2]])
    header = ["jumps", "rms error before", "/ reported", "rms error after", "/ reported"]
    print_table("Checks on a device that jumps", header, rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--seed", type=int, default=200, help="The first. Below 100 tuned it.")
    parser.add_argument("--seeds", type=int, default=16)
    parser.add_argument("--parts", nargs="+", default=["drift", "guess", "jumps"])
    parser.add_argument("--models", type=Path, nargs=2)
    given = parser.parse_args()
    seeds = range(given.seed, given.seed + (1 if given.small else given.seeds))
    for field, devices in (("drift", GIVEN), ("guess", GUESSED)):
        if field in given.parts:
            chosen = dict(list(devices.items())[: 1 if given.small else None])
            compare(f"Widths for {field}", synthetic(chosen, seeds), omissions(field), given.seed)
    if given.models:
        real = {"real pair": [real_pair(given.models)] * 2}
        compare("Widths for drift, on a real device", real, omissions("drift"), given.seed)
    if "jumps" in given.parts:
        jumps(seeds, 2 if given.small else 10)


if __name__ == "__main__":
    main()
