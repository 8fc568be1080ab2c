"""The noise of one layer."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

from qiskit.quantum_info import PauliLindbladMap

from ..layers import Layer


@dataclass(frozen=True, eq=False)
class NoiseLayer:
    """A layer of two-qubit gates and its sparse Pauli-Lindblad noise. It never changes."""

    gates: Layer
    noise: PauliLindbladMap
    """The generators and rates. Qubit `i` of the map is physical qubit `i`."""
    qubits: tuple[int, ...]
    """The qubits over which the noise was learned, in ascending order."""
    site: Literal["after", "before"] = "after"
    """Whether the noise acts after the gates or before them."""
