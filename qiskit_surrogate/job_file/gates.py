"""Gates as plain JSON. Decoding looks names up in fixed tables alone."""

from __future__ import annotations

from typing import Any

import numpy as np
from qiskit.circuit import Delay, Gate
from qiskit.transpiler import Target

from ..files import field
from ..layers import Placed, named_gate


def encode_gate(placed: Placed) -> dict[str, Any]:
    """One whose angles are numbers."""
    gate, qubits = placed
    angles = [float(angle) for angle in gate.params if np.ndim(angle) == 0]
    return {"name": gate.name, "qubits": list(qubits), "angles": angles, "label": gate.label}


def decode_gate(entry: Any, angles: list[Any], target: Target) -> Placed:
    """The standard gate of this name, or else the device's own."""
    name, qubits = field(entry, "name", str), tuple(field(entry, "qubits", list))
    if name == "delay":
        unit = field(entry, "unit", str)
        return Placed(Delay(round(angles[0]) if unit == "dt" else angles[0], unit), qubits)
    gate = named_gate(name, angles, target)
    if gate is None or gate.num_qubits != len(qubits):
        gate = _NamedGate(name, 2, [])
    if (label := field(entry, "label", str, optional=True)) is not None:
        gate = gate.to_mutable()
        gate.label = label
    return Placed(gate, qubits)


class _NamedGate(Gate):
    """A custom gate of which a file holds only the name. Its job can be read, but not run."""

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        raise ValueError(
            f"A job file does not hold the definition of the custom gate {self.name!r}, so its "
            "circuit cannot be submitted again. Run the pub anew."
        )
