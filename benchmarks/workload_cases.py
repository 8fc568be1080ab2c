"""Everyday circuits from Qiskit's library, each with the observables that people ask of it."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import numpy as np
import rustworkx as rx
from qiskit import QuantumCircuit
from qiskit.circuit.library import PauliEvolutionGate, QFTGate, efficient_su2, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.synthesis import LieTrotter
from qiskit.transpiler import Target, generate_preset_pass_manager


class Workload(NamedTuple):
    circuit: QuantumCircuit
    observables: list[SparsePauliOp]

    def pub(self, target: Target, seed: int) -> tuple[QuantumCircuit, list[SparsePauliOp]]:
        isa = generate_preset_pass_manager(3, target=target, seed_transpiler=seed).run(self.circuit)
        return isa, [one.apply_layout(isa.layout) for one in self.observables]

    @property
    def ideal(self) -> np.ndarray:
        state = Statevector(self.circuit.decompose())  # An evolution is then its Trotter steps.
        return np.array([state.expectation_value(one).real for one in self.observables])


def qaoa(width: int, rng: np.random.Generator) -> Workload:
    """One round on a random 3-regular graph, and the mean ZZ of its edges."""
    graph = rx.random_regular_graph(width, 3, seed=int(rng.integers(2**31)))
    cost = _sum([("ZZ", list(edge), 1.0) for edge in graph.edge_list()], width)
    circuit = qaoa_ansatz(cost).assign_parameters([-rng.uniform(0.3, 0.45), rng.uniform(0.25, 0.4)])
    return Workload(circuit, [cost / len(cost)])


def ghz(width: int, _: np.random.Generator) -> Workload:
    circuit = QuantumCircuit(width)
    circuit.h(0)
    circuit.cx(range(width - 1), range(1, width))
    return Workload(circuit, [SparsePauliOp("X" * width)])


def ansatz(width: int, rng: np.random.Generator, terms: int | None = None) -> Workload:
    """`efficient_su2`, and an energy with the kinds of terms that a molecule's has.

    Those are Z, ZZ, and hops by XZ…ZX and YZ…ZY, alone and beside a Z, within eight qubits.
    """
    circuit, terms = efficient_su2(width, reps=2), terms or (185 if width <= 8 else 5_057)
    pairs = [(a, b) for a, b in combinations(range(width), 2) if b - a < 8]
    parts = [("Z", [q], rng.normal(0, 0.2)) for q in range(width)]
    parts += [("ZZ", list(pair), rng.uniform(0.05, 0.15)) for pair in pairs]
    hops = {}
    for a, b in pairs:
        for end in "XY":
            string = dict(zip(range(a, b + 1), end + "Z" * (b - a - 1) + end, strict=True))
            hops[tuple(string.items())] = None
            for q in set(range(max(b - 7, 0), min(a + 8, width))) - {a, b}:
                changed = {**string, q: "I" if q in string else "Z"}
                hops[tuple(sorted(item for item in changed.items() if item[1] != "I"))] = None
    strings = list(hops)
    for index in rng.permutation(len(strings))[: max(terms - len(parts), 0)]:
        qubits, letters = zip(*strings[index], strict=True)
        parts.append(("".join(letters), list(qubits), rng.normal(0, 0.02)))
    angles = rng.uniform(-0.6, 0.6, circuit.num_parameters)
    return Workload(circuit.assign_parameters(angles), [_sum(parts, width)])


def qft(width: int, rng: np.random.Generator) -> Workload:
    """The transform of a wave whose frequency is no integer, and Z on the three leading qubits."""
    circuit, frequency = QuantumCircuit(width), rng.uniform(0, 2**width)
    circuit.h(circuit.qubits)
    for qubit in range(width):
        circuit.p(-2 * np.pi * frequency / 2 ** (width - qubit), qubit)
    circuit.append(QFTGate(width), circuit.qubits)
    return Workload(circuit, [_sum([("Z", [width - 1 - q], 1)], width) for q in range(3)])


def xxz(width: int, rng: np.random.Generator) -> Workload:
    """Four Trotter steps of a chain from the Néel state, and Z, ZZ and XX in its middle."""
    bonds = [[q, q + 1] for start in (0, 1) for q in range(start, width - 1, 2)]
    couplings = {"XX": 1, "YY": 1, "ZZ": rng.uniform(0.4, 1.2)}
    energy = _sum([(p, bond, j) for bond in bonds for p, j in couplings.items()], width)
    circuit, middle = QuantumCircuit(width), width // 2
    circuit.x(range(0, width, 2))
    time = rng.uniform(0.25, 0.45)
    circuit.append(PauliEvolutionGate(energy, time, synthesis=LieTrotter(reps=4)), circuit.qubits)
    terms = [("Z", [middle], 1), ("ZZ", [middle - 1, middle], 1), ("XX", [middle - 1, middle], 1)]
    return Workload(circuit, [_sum([term], width) for term in terms])


def _sum(terms: list, width: int) -> SparsePauliOp:
    return SparsePauliOp.from_sparse_list(terms, width)


WORKLOADS: dict[str, Callable[[int, np.random.Generator], Workload]] = {
    "QAOA": qaoa,
    "GHZ": ghz,
    "ansatz": ansatz,
    "QFT": qft,
    "XXZ": xxz,
}
