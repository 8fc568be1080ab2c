"""What a layer is known by: the names and physical qubits of its two-qubit gates."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ..messages import brief

_SYMMETRIC = frozenset(
    {"cp", "cs", "csdg", "cu1", "cz", "iswap", "rxx", "ryy", "rzz", "swap"},
)


class Gate(NamedTuple):
    """A two-qubit gate on physical qubits. Its angles, if any, are no part of its identity."""

    name: str
    qubits: tuple[int, int]

    @classmethod
    def on(cls, name: str, qubits: Sequence[int]) -> Gate:
        """The gate, with its qubits sorted if their order makes no difference."""
        a, b = (int(qubit) for qubit in qubits)
        return cls(name, (b, a) if b < a and name in _SYMMETRIC else (a, b))


Layer = frozenset[Gate]


def describe_layer(gates: Iterable[Gate]) -> str:
    """Words for messages, such as `cx on [1, 2], [3, 4]`."""
    pairs: dict[str, list[list[int]]] = {}
    for gate in sorted(gates):
        pairs.setdefault(gate.name, []).append(list(gate.qubits))
    return "; ".join(f"{name} on {brief(qubits)}" for name, qubits in pairs.items())
