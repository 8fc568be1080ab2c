"""What the simulated device tells the transpiler, and its readout error."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.transpiler import InstructionProperties, Target

from ..layers import Gate
from ..noise import LayeredNoiseModel

_SINGLES = ("id", "x", "y", "z", "h", "s", "sdg", "sx", "sxdg", "rx", "ry", "rz", "u", "delay")


class ReadoutError:
    """P(read 1 | 0) and P(read 0 | 1) of each qubit, from what `LayeredNoiseBackend` takes."""

    def __init__(self, error: Any):
        by_qubit = error if isinstance(error, Mapping) else {}
        self._by_qubit = {operator.index(q): _as_pair(value) for q, value in by_qubit.items()}
        self._default = _as_pair(0.0 if isinstance(error, Mapping) else error)

    def __call__(self, qubits: Sequence[int]) -> np.ndarray:
        return np.array([self._by_qubit.get(qubit, self._default) for qubit in qubits])


def build_target(model: LayeredNoiseModel, num_qubits: int, readout: ReadoutError) -> Target:
    """Noise-free single-qubit gates, the model's two-qubit gates, and measurement."""
    standard = get_standard_gate_name_mapping()
    target = Target(num_qubits=num_qubits)
    qubits = range(num_qubits)
    for name in _SINGLES:
        target.add_instruction(standard[name], {(qubit,): None for qubit in qubits})
    errors = readout(qubits).mean(axis=1).tolist()
    target.add_instruction(
        standard["measure"], {(q,): InstructionProperties(error=errors[q]) for q in qubits}
    )
    pairs: dict[str, dict[Any, InstructionProperties]] = defaultdict(dict)
    for gate, error in _gate_errors(model).items():
        for order in (gate.qubits, gate.qubits[::-1]):
            if Gate.on(gate.name, order) == gate:
                pairs[gate.name][order] = InstructionProperties(error=error)
    if model.is_ideal:
        every = [(a, b) for a in qubits for b in qubits if a != b]
        for name in ("cx", "cz", "ecr"):
            pairs[name] = dict.fromkeys(every, InstructionProperties(error=0.0))
    for name, properties in pairs.items():
        if name in standard and properties:
            target.add_instruction(standard[name], properties)
    return target


def _gate_errors(model: LayeredNoiseModel) -> dict[Gate, float]:
    """A rough average error of each gate, with each rate shared among its generator's qubits."""
    errors = {}
    for layer in model.layers:
        share: dict[int, float] = defaultdict(float)
        for _, qubits, rate in layer.noise.to_sparse_list():
            for qubit in qubits:
                share[qubit] += max(rate, 0) / len(qubits)
        for gate in layer.gates:
            errors[gate] = -0.75 * math.expm1(-16 / 15 * sum(share[q] for q in gate.qubits))
    return errors


def _as_pair(error: Any) -> np.ndarray:
    try:
        pair = np.broadcast_to(np.asarray(error, float), 2)
    except (TypeError, ValueError):
        pair = np.full(2, np.nan)
    if not ((pair >= 0) & (pair <= 1)).all():
        raise ValueError(
            "readout_error must be a probability, a pair (P(read 1 | 0), P(read 0 | 1)), or a "
            f"dict from qubits to either, but holds {error!r}."
        )
    return pair
