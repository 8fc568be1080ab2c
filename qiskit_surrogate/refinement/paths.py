"""Drawing the Pauli paths that matter to a value.

A path starts from a term of the surrogate and walks back through the circuit. A layer of Clifford
gates takes it along. At a rotation `R`, the letter `a` becomes `b` with the chance `R[a, b]²`.
Free walks grow heavy and carry no signal, so a swarm walks together, and is resampled to favour
the light ones. A fractional gate is a rotation too, at which a string goes one of two ways.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..binding.transfer import TransferCircuit
from ..jit import in_place_kernel, inner
from ..paulis import PauliSum

_SWARM = 32
_DISCOUNT = 0.5
"""A walker's chance to go on falls by this for each qubit that it gains."""
_TERM_POWER = 1.5
_Z = 3
_SWAPPED = np.arange(16).reshape(4, 4).T.ravel()

Path = np.ndarray
"""A row (slot, qubit, turn) wherever the path is not the identity, slot by slot.

Slot `t` comes before layer `t`. `turn` is the XOR of the codes on its two sides, where the circuit
begins and ends with Z.
"""


class Branches(NamedTuple):
    """What gates make of a string that is carried back, as each of their qubits sees it.

    A code here is the qubit's own plus 4 times its partner's. A qubit without a gate keeps its own.
    """

    partners: np.ndarray
    """``[qubits]``: the other qubit of a qubit's gate, or -1."""
    images: np.ndarray
    """``[qubits, 16, branches]``: the codes that each code may become, the likeliest first."""
    chances: np.ndarray
    """The squares of their coefficients."""

    @classmethod
    def of(cls, pairs: np.ndarray, matrices: np.ndarray, width: int, most: int) -> Branches:
        """Keep the `most` likeliest branches of each code."""
        partners, chances = np.full(width, -1), np.zeros((width, 16, most))
        images = np.tile(np.arange(16, dtype=np.uint8)[:, None] & 3, (width, 1, most))
        chances[..., 0] = 1
        (a, b), squares = pairs.T, matrices**2
        likeliest = np.argsort(-squares, axis=2, kind="stable")[..., :most]
        partners[a], partners[b] = b, a
        images[a], images[b] = likeliest, _SWAPPED[likeliest[:, _SWAPPED]]
        chances[a] = np.take_along_axis(squares, likeliest, axis=2)
        chances[b] = chances[a][:, _SWAPPED]
        return cls(partners, images, chances)


class _Gates(NamedTuple):
    """The layers, as ``[layers, qubits]``."""

    order: np.ndarray
    partners: np.ndarray  # The other qubit of a qubit's gate, or -1.
    images: np.ndarray  # [layers, qubits, 16, 2]: own code + 4 partner's, from after to before.
    forks: np.ndarray  # [layers, qubits, 16]: the chance of the second image.


class _Swarm(NamedTuple):
    """Room for the walkers."""

    trail: np.ndarray  # [slots, walkers, weight, 3]: qubit, code after the slot, code before it.
    weights: np.ndarray  # [slots, walkers]
    parents: np.ndarray  # [slots, walkers]: each one's walker in the next slot.
    odds: np.ndarray  # [walkers]
    codes: np.ndarray  # [qubits], all zero between uses.


class Walker:
    """Draws paths through one bound circuit. A copy can follow them if its gates are Clifford."""

    def __init__(self, circuit: TransferCircuit):
        self._singles, self._chances = circuit.singles, circuit.rotations**2
        shape = len(circuit.layers), circuit.num_qubits, 16
        images, forks = np.zeros((*shape, 2), np.uint8), np.zeros(shape)
        self._gates = _Gates(circuit.order, np.full(shape[:2], -1), images, forks)
        for index, layer in enumerate(circuit.layers):
            branches = Branches.of(layer.pairs, layer.matrices, circuit.num_qubits, 2)
            self._gates.partners[index], images[index], chances = branches
            forks[index] = chances[..., 1] / chances.sum(axis=-1)

    def paths(self, terms: PauliSum, count: int, rng: np.random.Generator) -> Iterator[Path]:
        """Paths from terms drawn with a chance of about |y|^1.5. None may be the identity."""
        return (steps[:, :3].copy() for steps in self._walks(terms, count, rng))

    def stretches(
        self, layers: range, terms: PauliSum, count: int, rng: np.random.Generator
    ) -> Iterator[Path]:
        """The part of each such path within these layers. It begins and ends with Z."""
        for steps in self._walks(terms, count, rng):
            inside = (steps[:, 0] >= layers.start) & (steps[:, 0] <= layers.stop)
            slots, qubits, turns, after = steps[inside].T
            before = turns ^ np.where(slots == len(self._singles) - 1, _Z, after)
            before[slots == layers.start], after[slots == layers.stop] = _Z, _Z
            yield np.column_stack([slots - layers.start, qubits, before ^ after])

    def strings(self, terms: PauliSum, count: int, rng: np.random.Generator) -> np.ndarray:
        """``uint8[count, qubits]``: the string that each of so many paths has at a random slot."""
        slots, width = self._singles.shape
        strings = np.zeros((count, width), np.uint8)
        for string, steps in zip(strings, self._walks(terms, count, rng), strict=True):
            _, qubits, _, codes = steps[steps[:, 0] == rng.integers(slots)].T
            string[qubits] = codes
        return strings

    def paths_from(self, strings: np.ndarray, rng: np.random.Generator) -> Iterator[Path]:
        """One path from each string."""
        return (steps[:, :3].copy() for steps in self._walks_from(strings, rng))

    def _walks(self, terms: PauliSum, count: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
        odds = np.abs(terms.coeffs) ** _TERM_POWER
        return self._walks_from(
            terms.codes[rng.choice(len(terms), count, p=odds / odds.sum())], rng
        )

    def _walks_from(self, strings: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Paths with a fourth column, the code after the slot. Each overwrites the one before."""
        slots, width = self._singles.shape
        swarm = _Swarm(
            np.empty((slots, _SWARM, width, 3), np.int32),
            np.zeros((slots, _SWARM), np.int64),
            np.zeros((slots, _SWARM), np.int64),
            np.empty(_SWARM),
            np.zeros(width, np.int64),
        )
        path = np.empty((slots * width, 4), np.int32)
        for string in strings:
            size = _walk(string, self._singles, self._chances, self._gates, swarm, rng, path)
            yield path[:size]


@in_place_kernel
def _walk(
    string: np.ndarray,
    singles: np.ndarray,
    chances: np.ndarray,
    gates: _Gates,
    swarm: _Swarm,
    rng: np.random.Generator,
    path: np.ndarray,
) -> int:
    """Write one walker's path, and return its length."""
    (trail, weights, parents, odds, codes), last = swarm, len(singles) - 1
    for walker in range(_SWARM):
        weights[last, walker], odds[walker] = 0, 1.0
    for qubit in range(len(string)):
        for walker in range(_SWARM if string[qubit] else 0):
            here = trail[last, walker, weights[last, walker]]
            here[0], here[1] = qubit, string[qubit]
            weights[last, walker] += 1

    for slot in range(last, 0, -1):
        layer = gates.order[slot - 1]
        _resample(odds, parents[slot - 1], rng)
        for walker in range(_SWARM):
            for entry in trail[slot, walker, : weights[slot, walker]]:
                row, chance = chances[singles[slot, entry[0]], entry[1]], rng.random()
                entry[2] = 1 + (chance >= row[1]) + (chance >= row[1] + row[2])
        for walker in range(_SWARM):
            parent = parents[slot - 1, walker]
            after = trail[slot, parent, : weights[slot, parent]]
            weights[slot - 1, walker] = weight = _undo_layer(
                after, gates, layer, codes, trail[slot - 1, walker], rng
            )
            odds[walker] = _DISCOUNT ** (weight - len(after))

    for walker in range(_SWARM):  # A string counts by its squared value in the input state.
        for entry in trail[0, walker, : weights[0, walker]]:
            odds[walker] *= (0.1 + chances[singles[0, entry[0]], entry[1], _Z]) / _DISCOUNT
            entry[2] = _Z
    _resample(odds, parents[last, :1], rng)  # The last slot's walkers have no parents.
    size, walker = 0, parents[last, 0]
    for slot in range(last + 1):
        for entry in trail[slot, walker, : weights[slot, walker]]:
            turn = entry[2] ^ (_Z if slot == last else entry[1])
            path[size, 0], path[size, 1], path[size, 2] = slot, entry[0], turn
            path[size, 3] = entry[1]
            size += 1
        walker = parents[slot, walker]
    return size


@inner
def _undo_layer(
    after: np.ndarray,
    gates: _Gates,
    layer: int,
    codes: np.ndarray,
    before: np.ndarray,
    rng: np.random.Generator,
) -> int:
    """List the string before a layer's gates, and return its weight. `codes` is zero scratch."""
    for entry in after:
        codes[entry[0]] = entry[2]
    weight = 0
    for entry in after:
        qubit, partner = entry[0], gates.partners[layer, entry[0]]
        image = codes[qubit]
        if image and partner >= 0:  # Each gate is taken once, by the first of its qubits here.
            code, codes[partner] = image + 4 * codes[partner], 0
            fork = gates.forks[layer, qubit, code]
            image = gates.images[layer, qubit, code, int(fork > 0 and rng.random() < fork)]
        codes[qubit] = 0
        if image & 3:
            before[weight, 0], before[weight, 1] = qubit, image & 3
            weight += 1
        if image >> 2:
            before[weight, 0], before[weight, 1] = partner, image >> 2
            weight += 1
    return weight


@inner
def _resample(odds: np.ndarray, chosen: np.ndarray, rng: np.random.Generator) -> None:
    """Systematic sampling: choose at equal steps along the running sum of the odds."""
    step = 0.0
    for odd in odds:
        step += odd / len(chosen)
    mark, walker, total = step * rng.random(), 0, odds[0]
    for index in range(len(chosen)):
        while total < mark and walker < len(odds) - 1:
            walker += 1
            total += odds[walker]
        chosen[index] = walker
        mark += step
