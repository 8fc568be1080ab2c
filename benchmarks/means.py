"""The bias of the mean Z of 100 qubits, and the time that its plan takes on one core.

    python benchmarks/means.py [--small] [--seeds N ...] [--no-patch]

Each seed draws the steps, the angles and the noise of ten separate chains, whose ideal and noisy
values are exact. At full size the script exits with an error if a target is missed.
"""

from __future__ import annotations

import argparse
import warnings
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from isolated import Measurement, Work, measure
from means_cases import Chains, HeavyHex, mean_z
from scipy.special import ndtr
from scores import Goal, report
from tables import print_row, print_table

from qiskit_surrogate import LayeredNoiseBackend, Surrogate, SurrogateEstimator
from qiskit_surrogate.bases import sampling_cost

PATCHES = [HeavyHex(8, 0.5, 0.6, 0.2, 0.01), HeavyHex(16, 0.4, 0.7, 0.1, 0.003)]


class Planned(NamedTuple):
    shots: int
    std: float
    """What the planned shots leave, if each term has the variance one."""
    estimate: float
    is_warned: bool
    bias: float
    unmitigated: float

    @property
    def coverage(self) -> float:
        """The chance that the value is within twice its total error of the ideal one."""
        reach = 2 * np.hypot(self.std, self.estimate)
        return float(ndtr((reach - self.bias) / self.std) - ndtr((-reach - self.bias) / self.std))


def plan(case: Chains | HeavyHex) -> tuple[int, Surrogate, bool]:
    """The shots of an Estimator's plan, its surrogate, and whether it warned of the bias."""
    model, built, of_sum = case.model(), [], Surrogate.of_sum

    def keep(*arguments: Any) -> Surrogate:
        built.append(of_sum(*arguments))
        return built[-1]

    options = {"refine": False, "num_threads": 1}
    estimator = SurrogateEstimator(LayeredNoiseBackend(model), model, options)
    with (
        warnings.catch_warnings(record=True) as caught,
        mock.patch.object(Surrogate, "of_sum", keep),
    ):
        warnings.simplefilter("always")
        planned = estimator.plan([(case.circuit(), mean_z(case.width))], precision=case.precision)
    is_warned = any("estimated bias exceeds" in str(warning.message) for warning in caught)
    return planned[0].shots, built[-1], is_warned


def planning(case: Chains | HeavyHex) -> Work:
    def judge(result: tuple[int, Surrogate, bool]) -> Planned:
        (shots, surrogate, is_warned), biases = result, [np.nan, np.nan]
        if isinstance(case, Chains):
            biases = [
                float(case.noisy_values(terms.codes) @ terms.coeffs - case.ideal)
                for terms in (surrogate.terms, surrogate.observable)
            ]
        std = sampling_cost(surrogate.terms) / np.sqrt(shots)
        return Planned(shots, std, surrogate.bias_estimate, is_warned, *biases)

    plan(Chains(2, 0.5, 0.6, 0.2, 0.003, 0, count=1, length=4))
    return Work(lambda: plan(case), judge, repeats=1)


def row(case: Chains | HeavyHex, measured: Measurement) -> list[Any]:
    planned: Planned = measured.value
    name = f"seed {case.seed}" if isinstance(case, Chains) else f"heavy-hex, {case.steps} steps"
    cells = [name, case.steps, case.field, case.coupling, case.tilt, case.precision]
    cells += [planned.unmitigated, planned.bias, planned.estimate, planned.is_warned]
    return [*cells, planned.shots, measured.seconds, measured.megabytes]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--small", action="store_true", help="eight qubits, and no targets")
    parser.add_argument("--seeds", type=int, nargs="+", default=range(241, 261))
    parser.add_argument("--no-patch", action="store_true", help="leave out the heavy-hex patch")
    arguments = parser.parse_args()
    chains, patches = [Chains.draw(seed) for seed in arguments.seeds], PATCHES
    if arguments.small:
        chains, patches = [Chains.draw(3, count=2, length=4)], [HeavyHex(2, 0.5, 0.6, 0.2, 0.01, 8)]

    header = ["case", "steps", "field", "coupling", "tilt", "precision", "unmitigated", "bias"]
    print_table("Means", [*header, "estimate", "warned", "shots", "seconds", "MB"], [])
    measured = []
    for case in [*chains, *([] if arguments.no_patch else patches)]:
        measured.append(measure(planning, case))
        print_row(row(case, measured[-1]))

    plans: list[Planned] = [measurement.value for measurement in measured[: len(chains)]]
    bias, estimate, is_warned = np.transpose([(p.bias, p.estimate, p.is_warned) for p in plans])
    is_near = np.abs(bias) <= 1.5 * np.array([case.precision for case in chains])
    goals = [
        ("share of biases within 1.5 times the precision", is_near.mean(), "≥", 0.9),
        ("larger biases without a warning", np.sum(~is_near & (is_warned == 0)), "≤", 0),
        (
            "share of values within twice the total error",
            np.mean([p.coverage for p in plans]),
            "≥",
            0.95,
        ),
        (
            "share of biases within twice their estimate",
            np.mean(abs(bias) <= 2 * estimate),
            "≥",
            0.9,
        ),
        ("seconds, at most", max(measurement.seconds for measurement in measured), "≤", 120),
        ("MB, at most", max(measurement.megabytes for measurement in measured), "≤", 2000),
    ]
    report([Goal(*goal) for goal in goals], arguments.small)


if __name__ == "__main__":
    main()
