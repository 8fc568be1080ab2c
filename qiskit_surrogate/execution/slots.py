"""A circuit in the shape in which noise is learned: one rotation on each qubit before a layer.

    slots[0]  layer 0  slots[1]  layer 1  …  slots[L]  measurement

A layer's slots span the qubits that it was learned on. They absorb the user's single-qubit gates
and the twirls, so the device plays the same pulses whatever the angles are. Delays are left out.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..binding.cliffords import TURNS
from ..binding.template import CircuitTemplate
from ..binding.transfer import TransferCircuit
from ..layers import Placed
from ..noise import LayeredNoiseModel
from .device import Runnable


class SlottedCircuit:
    """The slots of a circuit, and the rotation in each.

    Args:
        runnable: The circuit.
        device_qubits: Slots are kept to this many qubits.
    """

    def __init__(self, runnable: Runnable, device_qubits: int):
        circuit, self.is_copy = runnable.circuit, runnable.is_copy
        self.num_qubits = max(device_qubits, circuit.num_qubits)
        self.slots: list[np.ndarray] = []
        """The qubits of the slots before each layer, and last the measured qubits."""
        for layer in circuit.layers:
            noise = runnable.noise_model.noise_of(layer)
            width = noise.qubits if noise else sorted(q for gate in layer for q in gate.qubits)
            self.slots.append(np.array([q for q in width if q < self.num_qubits], np.intp))
        self.slots.append(np.array(runnable.measured, np.intp))
        self.qubits = np.unique(np.concatenate(self.slots)).tolist()

        # A layer's noise commutes with gates on other qubits, which wait for their next slot.
        waiting: dict[int, list[Placed]] = {}
        singles = []
        for moment, qubits in zip(circuit.singles, self.slots, strict=True):
            for gate in () if self.is_copy else moment:
                waiting.setdefault(gate.qubits[0], []).append(gate)
            singles.append(tuple(gate for q in qubits.tolist() for gate in waiting.pop(q, ())))
        self.circuit = replace(circuit, num_qubits=self.num_qubits, singles=tuple(singles))
        if self.is_copy:
            self.circuit = replace(self.circuit, parameters=())
        self._template = CircuitTemplate(self.circuit, LayeredNoiseModel.ideal())

    def bind(self, values: np.ndarray) -> tuple[list[np.ndarray], TransferCircuit]:
        """The rotations, as ``float[qubits, 3, 3]`` for each entry of `slots`, and the layers.

        Copies may come as a stack, whose axis then leads in the rotations too.
        """
        if self.is_copy:
            return self._turned(values), self._template.bind()
        bound = self._template.bind(values)
        rotations = bound.rotations[:, 1:, 1:]
        moments = zip(bound.singles, self.slots, strict=True)
        return [rotations[singles[qubits]] for singles, qubits in moments], bound

    def _turned(self, turns: np.ndarray) -> list[np.ndarray]:
        *stack, _, width = turns.shape
        waiting, rotations = np.tile(np.eye(3), (*stack, self.num_qubits, 1, 1)), []
        for position, qubits in enumerate(self.slots):
            own = waiting[..., :width, :, :]
            own[:] = TURNS[turns[..., position, :], 1:, 1:] @ own
            rotations.append(waiting[..., qubits, :, :])
            waiting[..., qubits, :, :] = np.eye(3)
        return rotations
