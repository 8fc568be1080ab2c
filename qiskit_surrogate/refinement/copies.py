"""Clifford copies: a circuit's two-qubit layers, with single-qubit Cliffords that follow paths.

Without noise, the parity of a path's measured qubits is ±1. With noise it is the path's fidelity.
Paths that never share a qubit run in the same copy.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..binding.cliffords import TURNS
from ..binding.transfer import TransferCircuit
from ..layers import Layer
from ..noise import RateTable
from ..paulis import ANTICOMMUTES, LETTERS
from .paths import Path

_BEFORE = np.abs(TURNS).argmax(axis=2).astype(np.uint8)  # [turn, code after it]
_SIGNS = TURNS.sum(axis=2)


@dataclass(frozen=True, eq=False)
class Copies:
    """Copies of one circuit. Each starts in |0…0⟩ and is measured in Z."""

    turns: np.ndarray
    """``uint8[copies, slots, qubits]``: the Clifford in each slot, as an index into `TURNS`."""
    owners: np.ndarray
    """``int[copies, qubits]``: the path that uses each qubit, or -1. They count up by copy."""
    reads: np.ndarray
    """``bool[copies, qubits]``: whether the qubit is in its path's parity."""

    @classmethod
    def of(cls, packs: Sequence[Sequence[Path]], slots: int, num_qubits: int) -> Copies:
        turns = np.zeros((len(packs), slots, num_qubits), np.uint8)
        owners = np.full((len(packs), num_qubits), -1)
        reads = np.zeros(owners.shape, bool)
        paths = ((copy, path) for copy, pack in enumerate(packs) for path in pack)
        for number, (copy, path) in enumerate(paths):
            slot, qubit, turn = path.T
            turns[copy, slot, qubit], owners[copy, qubit] = turn, number
            reads[copy, qubit[slot == slots - 1]] = True
        return cls(turns, owners, reads)

    @classmethod
    def join(cls, parts: Sequence[Copies]) -> Copies:
        starts = np.cumsum([0, *(part.num_paths for part in parts)])
        owners = [
            np.where(part.owners < 0, -1, part.owners + start)
            for part, start in zip(parts, starts, strict=False)
        ]
        turns, reads = zip(*((part.turns, part.reads) for part in parts), strict=True)
        return cls(np.concatenate(turns), np.concatenate(owners), np.concatenate(reads))

    def __len__(self) -> int:
        return len(self.turns)

    @property
    def num_paths(self) -> int:
        return int(self.owners.max(initial=-1)) + 1

    @property
    def homes(self) -> np.ndarray:
        """The copy of each path."""
        return np.searchsorted(self.owners.max(axis=1), np.arange(self.num_paths))

    @property
    def supports(self) -> sparse.csr_array:
        """``[paths, qubits]``: ones on the qubits of each path's parity."""
        entries = self.owners[self.reads], np.nonzero(self.reads)[1]
        shape = self.num_paths, self.owners.shape[1]
        return sparse.csr_array((np.ones(len(entries[0])), entries), shape=shape)


class Packer:
    """Puts each path into the first copy whose qubits it leaves alone."""

    def __init__(self) -> None:
        self.packs: list[list[Path]] = []
        self._taken: list[int] = []  # The qubits of each copy, as bits.

    def add(self, path: Path) -> int:
        """Return the number of its copy."""
        qubits = sum(1 << qubit for qubit in set(path[:, 1].tolist()))
        home = next((at for at, taken in enumerate(self._taken) if not taken & qubits), None)
        if home is None:
            self.packs.append([path])
            self._taken.append(qubits)
            return len(self.packs) - 1
        self.packs[home].append(path)
        self._taken[home] |= qubits
        return home


class Trace(NamedTuple):
    """Each path's parity is sign · exp(-visits · exponents · λ - fixed): see `RateTable`."""

    signs: np.ndarray
    visits: sparse.csr_array
    fixed: np.ndarray
    """The exponent from generators on three or more qubits."""


def trace(
    copies: Copies, layers: Sequence[Layer], circuit: TransferCircuit, table: RateTable
) -> Trace:
    """Follow all paths from their parities back to the start.

    Args:
        copies: The copies.
        layers: What the circuit's layers are known by.
        circuit: Its gates, at any angles.
        table: The rates of a model that has those layers.
    """
    width = circuit.num_qubits
    # One more qubit, always free, stands for those of the model that the circuit lacks.
    owners = np.pad(copies.owners, ((0, 0), (0, 1)), constant_values=-1)
    codes = np.pad(3 * copies.reads.astype(np.uint8), ((0, 0), (0, 1)))
    signs, fixed = np.ones(copies.num_paths), np.zeros(copies.num_paths)
    entries: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def meet(layer: int, times: float = 1.0) -> None:
        first, end = table.starts[layer : layer + 2]
        for _, place, path, code in _on_pairs(
            codes, owners, table.places[first:end].clip(0, width)
        ):
            entries.append((np.full(len(path), times), path, 16 * (first + place) + code))
        for letters, qubits, rate in table.wide[layer] if layer < table.preparation else ():
            on = np.minimum(qubits, width)
            clashes = ANTICOMMUTES[codes[:, on], [LETTERS.index(letter) for letter in letters]]
            fixed[:] += 2 * rate * (np.bincount(owners[:, on][clashes], minlength=len(fixed)) % 2)

    def undo_slot(slot: int) -> None:
        turns, after = copies.turns[:, slot], codes[:, :width]
        np.multiply.at(signs, copies.owners[after > 0], _SIGNS[turns, after][after > 0])
        after[:] = _BEFORE[turns, after]

    meet(table.preparation, -1.0)
    for position in reversed(range(len(layers))):
        undo_slot(position + 1)
        layer, gates = table.index[layers[position]], circuit.layers[circuit.order[position]]
        noise_first = table.model.layers[layer].site == "before"
        if not noise_first:
            meet(layer)
        found, images = (
            list(_on_pairs(codes, owners, gates.pairs)),
            np.abs(gates.matrices).argmax(2),
        )
        codes[:, gates.pairs] = 0
        for copy, gate, path, code in found:
            image = images[gate, code].astype(np.uint8)
            np.multiply.at(signs, path, gates.matrices[gate, code, image])
            codes[copy, gates.pairs[gate, 0]] |= image & 3
            codes[copy, gates.pairs[gate, 1]] |= image >> 2
        if noise_first:
            meet(layer)
    undo_slot(0)
    meet(table.preparation)
    counts, paths, cells = map(np.concatenate, zip(*entries, strict=True))
    shape = copies.num_paths, table.exponents.shape[0]
    return Trace(signs, sparse.csr_array((counts, (paths, cells)), shape=shape), fixed)


def _on_pairs(
    codes: np.ndarray, owners: np.ndarray, pairs: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]]:
    """The copy, pair, path and code wherever a path acts on a pair. Two paths may share one."""
    (a, b), same = pairs.T, owners[:, pairs[:, 0]] == owners[:, pairs[:, 1]]
    for qubits, found in ((a, codes[:, a] + 4 * codes[:, b] * same), (b, 4 * codes[:, b] * ~same)):
        copy, pair = np.nonzero(found)
        yield copy, pair, owners[copy, qubits[pair]], found[copy, pair]
