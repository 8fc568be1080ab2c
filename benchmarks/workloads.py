"""What everyday circuits cost with no noise model, and how right they come out.

    python benchmarks/workloads.py [--small] [--seeds N ...] [--parts cost worse fake]

The seeds draw the circuits, the devices' hidden noise and the shots. At full size the script exits
with an error if a target is missed.
"""

from __future__ import annotations

import argparse
import warnings
from collections.abc import Callable
from itertools import combinations

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import Target
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeSherbrooke, FakeTorino
from robustness_cases import scaled
from scores import Goal, Scores, report
from tables import print_table
from workload_cases import WORKLOADS

from qiskit_surrogate import (
    LayeredNoiseBackend,
    LayeredNoiseModel,
    SurrogateEstimator,
    SurrogateWarning,
)
from qiskit_surrogate.noise import NoiseLayer
from qiskit_surrogate.transpiler import usable_target

PRECISION = 0.01
SIZES = {"QAOA": (20, 50), "GHZ": (23, 50), "ansatz": (8, 40), "QFT": (6, 18), "XXZ": (8, 100)}
SIMULATED = {"QAOA": 6, "GHZ": 6, "ansatz": 6, "QFT": 4, "XXZ": 6}
TENFOLD = {("QAOA", 20), ("GHZ", 23), ("ansatz", 8)}


class WorseThanReported(LayeredNoiseBackend):
    """A fake backend's target, with twice its errors, and ZZ between qubits up to two apart."""

    def __init__(self, fake: BackendV2, circuit: QuantumCircuit, rng: np.random.Generator):
        self._reported = fake.target
        model = scaled(LayeredNoiseModel.from_backend(fake, circuit), lambda *_: 2)
        pairs = combinations(sorted(model.qubits), 2)
        near = [pair for pair in pairs if fake.coupling_map.distance(*pair) <= 2]
        crosstalk = [("ZZ", pair, rng.uniform(1e-4, 5e-4)) for pair in near]
        layers = [
            NoiseLayer.from_terms(one.gates, one.noise.to_sparse_list() + crosstalk, model.qubits)
            for one in model.layers
        ]
        readout = {q: min(2 * fake.target["measure"][q,].error, 0.3) for q in model.qubits}
        seed = int(rng.integers(2**31))
        super().__init__(LayeredNoiseModel(layers), readout, seed, num_qubits=fake.num_qubits)

    @property
    def target(self) -> Target:
        return self._reported


def cost(sizes: dict[str, tuple[int, ...]], seed: int) -> list[Goal]:
    backend, rows, goals = FakeFez(), [], []
    target = usable_target(backend)
    for name, width in ((name, width) for name, own in sizes.items() for width in own):
        pub = WORKLOADS[name](width, np.random.default_rng(seed)).pub(target, seed)
        plan, learning = (
            SurrogateEstimator(backend, options={"refine": refine}).plan([pub], precision=PRECISION)
            for refine in (None, False)
        )
        gain, layers = (
            learning.shots / plan.shots,
            len(LayeredNoiseModel.from_backend(backend, pub[0]).layers),
        )
        errors = [float(plan[0].bias_estimates.max()), int(plan[0].out_of_reach.sum())]
        shots = [
            f"{plan.shots:,}",
            f"{plan.refinement_shots:,}",
            plan.seconds,
            f"{learning.shots:,}",
        ]
        rows.append([f"{name}, {width} qubits", layers, *shots, gain, *errors])
        least = 10 if (name, width) in TENFOLD else 0.5
        goals.append(Goal(f"{name}, {width} qubits: shots with learning / ours", gain, "≥", least))
    header = ["circuit", "layers", "shots", "of them copies", "QPU seconds", "with refine=False"]
    header += ["ratio", "largest bias estimate", "out of reach"]
    print_table(f"Planned on FakeFez at precision {PRECISION}", header, rows)
    return goals


def error(title: str, device: Callable, widths: dict[str, int], seeds: list[int]) -> list[Goal]:
    fakes, scores = [FakeFez(), FakeTorino(), FakeSherbrooke()], {name: Scores() for name in widths}
    for seed in seeds:
        fake, rng = fakes[seed % len(fakes)], np.random.default_rng(seed)
        for name, width in widths.items():
            workload = WORKLOADS[name](width, rng)
            pub = workload.pub(usable_target(fake), seed)
            estimator = SurrogateEstimator(device(fake, pub[0], rng), options={"seed": seed})
            scores[name].add(estimator.run([pub], precision=PRECISION).result(), workload.ideal)
    named = {f"{name}, {widths[name]} qubits": own for name, own in scores.items()}
    named["all"] = whole = Scores.join(scores.values())
    rows = [
        [name, f"{own.shots:,}", own.raw_rms, own.rms, own.reported, own.covered_text]
        for name, own in named.items()
    ]
    header = ["circuit", "median shots", "unmitigated", "rms error", "rms reported", "covered"]
    print_table(title, header, rows)
    return [
        Goal(f"{title}: covered", whole.covered, "≥", 0.9),
        Goal(f"{title}: rms error / precision", whole.rms / PRECISION, "≤", 1.5),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--small", action="store_true")
    parser.add_argument("--seeds", type=int, nargs="+", default=list(range(300, 309)))
    parser.add_argument("--parts", nargs="+", default=["cost", "worse", "fake"])
    given = parser.parse_args()
    warnings.simplefilter("ignore", SurrogateWarning)
    sizes = dict.fromkeys(SIZES, (4,)) if given.small else SIZES
    widths, seeds = ({"QFT": 3}, given.seeds[:1]) if given.small else (SIMULATED, given.seeds)
    goals = cost(sizes, seeds[0]) if "cost" in given.parts else []
    if "worse" in given.parts:
        goals += error("Twice the reported errors, and crosstalk", WorseThanReported, widths, seeds)
    if "fake" in given.parts:
        goals += error("Fake IBM backends", lambda fake, *_: fake, widths, seeds)
    report(goals, given.small)


if __name__ == "__main__":
    main()
