"""Choosing few distinct layers for a circuit, so that there is little noise to learn."""

from __future__ import annotations

from collections import Counter
from itertools import combinations

from qiskit.circuit import QuantumCircuit
from qiskit.transpiler import Target

from .circuit import LayeredCircuit
from .cutting import MissingLayerError, cut_circuit
from .gates import Gate, Layer

# Trial cuts stop once they have passed over this many instructions in all.
_EFFORT = 500_000


def is_shallow_enough(depth: int, original: int) -> bool:
    """Whether it is at most a tenth deeper. The shots to measure grow exponentially with depth."""
    return 10 * depth <= 11 * original


def cut_into_few_layers(circuit: QuantumCircuit, target: Target | None = None) -> LayeredCircuit:
    """The cut with the least (distinct layers × depth) of those that a greedy search finds.

    Learning costs shots for each distinct layer, and each step of depth adds noise. Running every
    gate as soon as it can gives the least depth, but lets a periodic circuit drift out of step, so
    that few layers repeat. The alternative is to give each gate one layer for good, which is taken
    only if it `is_shallow_enough`.
    """
    earliest = cut_circuit(circuit, target=target)
    if len(set(earliest.layers)) <= 1:
        return earliest
    order = [gate for layer in earliest.layers for gate in sorted(layer)]
    uses = Counter(order)
    fixed = _try_cut(circuit, _by_first_use(uses), target)
    fixed = fixed or _try_cut(circuit, [frozenset([gate]) for gate in uses], target) or earliest
    fixed = _merge_layers(circuit, fixed, target)
    if not is_shallow_enough(len(fixed.layers), len(earliest.layers)):
        return earliest
    return min(earliest, fixed, key=_cost)


def _cost(cut: LayeredCircuit) -> tuple[int, int]:
    return len(set(cut.layers)) * len(cut.layers), len(set(cut.layers))


def _by_first_use(uses: Counter[Gate]) -> list[Layer]:
    """Layer the first use of each gate. Gates that always run together are used equally often."""
    layers: dict[tuple[int, int], set[Gate]] = {}
    levels: Counter[int] = Counter()
    for gate, count in uses.items():
        a, b = gate.qubits
        levels[a] = levels[b] = max(levels[a], levels[b]) + 1
        layers.setdefault((levels[a], count), set()).add(gate)
    return [frozenset(gates) for gates in layers.values()]


def _merge_layers(
    circuit: QuantumCircuit, cut: LayeredCircuit, target: Target | None
) -> LayeredCircuit:
    """Join pairs of layers for as long as the order of the gates allows."""
    trials = _EFFORT // len(circuit.data)
    uses = Counter(cut.layers)
    merged = {layer: layer for layer in uses}  # What each of the first layers has grown into.
    for first, second in combinations(uses, 2):
        one, other = merged.get(first), merged.get(second)
        if one is None or other is None or uses[first] != uses[second]:
            continue
        qubits = [qubit for gate in (*one, *other) for qubit in gate.qubits]
        if len(set(qubits)) < len(qubits):
            continue
        if (trials := trials - 1) < 0:
            break
        trial = merged | {first: one | other}
        del trial[second]
        if better := _try_cut(circuit, list(trial.values()), target):
            cut, merged = better, trial
    return cut


def _try_cut(
    circuit: QuantumCircuit, layers: list[Layer], target: Target | None
) -> LayeredCircuit | None:
    try:
        return cut_circuit(circuit, layers, target=target)
    except MissingLayerError:
        return None
