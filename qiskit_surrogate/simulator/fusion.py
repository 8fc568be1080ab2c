"""Merging gates and channels into few superoperators. Each costs a pass over a density matrix."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from .experiment import Unitary
from .operations import Channel


@dataclass(eq=False)
class Block:
    """A superoperator on one or two qubits. Like Qiskit's, it acts on ρ stacked by columns."""

    matrix: np.ndarray
    qubits: tuple[int, ...]


def fuse(operations: Iterable[Unitary | Channel]) -> list[Block]:
    """Blocks that do the same as the operations, both in order of time."""
    blocks: dict[Block, None] = {}
    latest: dict[int, Block] = {}
    for step in operations:
        matrix = _of_unitary(step.matrix) if isinstance(step, Unitary) else step.superoperator
        new = Block(matrix, step.qubits)
        earlier = list(dict.fromkeys(latest.get(qubit) for qubit in step.qubits))
        if len(earlier) == 1 and (host := earlier[0]):
            host.matrix = _widened(new, host.qubits) @ host.matrix
            continue
        for block in earlier:
            if block and len(block.qubits) == 1:
                new.matrix = new.matrix @ _widened(block, new.qubits)
                del blocks[block]
        blocks[new] = None
        latest.update(dict.fromkeys(step.qubits, new))
    return list(blocks)


def _of_unitary(matrix: np.ndarray) -> np.ndarray:
    """U* ⊗ U."""
    return (matrix.conj()[:, None, :, None] * matrix[None, :, None, :]).reshape(matrix.size, -1)


def _widened(block: Block, qubits: tuple[int, ...]) -> np.ndarray:
    """The block's matrix on `qubits`, which include its own."""
    if block.qubits == qubits:
        return block.matrix
    # The axes are the column and the row of ρ, out and then in. In each, the last qubit leads.
    if len(block.qubits) == 2:
        return block.matrix.reshape((2,) * 8).transpose(1, 0, 3, 2, 5, 4, 7, 6).reshape(16, 16)
    own, other = block.matrix.reshape((1, 2) * 4), np.eye(4).reshape((2, 1) * 4)
    if block.qubits[0] == qubits[1]:
        own, other = own.reshape((2, 1) * 4), other.reshape((1, 2) * 4)
    return (own * other).reshape(16, 16)
