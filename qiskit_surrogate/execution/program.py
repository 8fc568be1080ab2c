"""A circuit as samplomatic's twirled boxes, from which the runtime draws the twirls itself."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from contextlib import nullcontext

import numpy as np
from qiskit.circuit import ClassicalRegister, ParameterVector, QuantumCircuit
from samplomatic import ChangeBasis, Tag, Twirl, build

from ..layers import Layer, has_free_angle
from .device import Runnable
from .rotations import rz_angles
from .slots import SlottedCircuit

REGISTER = "meas"
_BASIS = "basis"
_BASIS_CODES = np.array([0, 2, 3, 1], np.uint8)  # Our I, X, Y, Z in samplomatic's I, Z, X, Y.


class BoxedCircuit:
    """The template and samplex of a circuit, and the arguments that bind them.

    Only the slots that hold one of the user's parameters get parameters themselves. In a copy, all
    slots do.

    Args:
        runnable: The circuit. Its measured qubits are in ascending order.
        values: Any one set of values for its parameters.
        device_qubits: The width of the device.
        twirl_gates: Whether to twirl the layers.
        twirl_measurement: Whether to flip qubits at random before they are measured.
        tags: The tags of layers that should have a given one.
    """

    def __init__(
        self,
        runnable: Runnable,
        values: np.ndarray,
        device_qubits: int,
        twirl_gates: bool,
        twirl_measurement: bool,
        tags: Mapping[Layer, str],
    ):
        self._slotted = slotted = SlottedCircuit(runnable, device_qubits)
        layered, self.qubits = slotted.circuit, slotted.qubits
        free = [
            {gate.qubits[0] for gate in moment if has_free_angle(gate.operation)}
            for moment in layered.singles
        ]
        if runnable.is_copy:
            free = [set(qubits.tolist()) for qubits in slotted.slots]
        self._is_free = np.concatenate(
            [
                np.isin(qubits, list(chosen))
                for qubits, chosen in zip(slotted.slots, free, strict=True)
            ]
        )
        self._angles = ParameterVector("_slot", 3 * int(self._is_free.sum()))
        triples = (self._angles[start : start + 3] for start in range(0, len(self._angles), 3))
        fixed, _ = slotted.bind(values)

        circuit = QuantumCircuit(slotted.num_qubits)
        circuit.add_register(ClassicalRegister(len(runnable.measured), REGISTER))

        def add_slots(position: int) -> None:
            # Only rz and sx: samplomatic gives all the `u` gates of a box the same angles.
            qubits, rotations = slotted.slots[position].tolist(), fixed[position]
            circuit.noop(*qubits)
            for qubit, rotation in zip(qubits, rotations, strict=True):
                if qubit in free[position] or (rotation[2] != [0, 0, 1]).any():
                    first, *rest = next(triples) if qubit in free[position] else rz_angles(rotation)
                    circuit.rz(first, qubit)
                    for angle in rest:
                        circuit.sx(qubit)
                        circuit.rz(angle, qubit)
                elif (rotation != np.eye(3)).any():
                    circuit.rz(np.arctan2(rotation[1, 0], rotation[0, 0]), qubit)

        for position, (layer, gates) in enumerate(zip(layered.layers, layered.gates, strict=True)):
            tag = tags.get(layer) or _tag_of(layer)
            with circuit.box([Twirl(), Tag(tag)]) if twirl_gates else nullcontext():
                add_slots(position)
                if not twirl_gates:
                    circuit.barrier(slotted.qubits)
                for operation, pair in gates:
                    circuit.append(operation, pair)
            if not twirl_gates or len(slotted.slots[position]) < len(slotted.qubits):
                circuit.barrier(slotted.qubits)  # Or the next layer could start beside this one.
        unmeasured = sorted(set(slotted.qubits) - set(runnable.measured))
        if twirl_gates and unmeasured:
            # Each twirl must be undone somewhere, even on a qubit that is not read.
            with circuit.box([Twirl(dressing="right")]):
                circuit.noop(*unmeasured)
        with circuit.box([Twirl()] * twirl_measurement + [ChangeBasis(ref=_BASIS)]):
            add_slots(-1)
            circuit.measure(runnable.measured, circuit.clbits)
        self.template, self.samplex = build(circuit)

    @property
    def num_parameters(self) -> int:
        return len(self.samplex.parameters)

    def arguments(self, values: np.ndarray, bases: np.ndarray) -> dict[str, np.ndarray]:
        """The samplex's inputs for each row of `values` and `bases`, with an axis for twirls."""
        arguments = {f"basis_changes.{_BASIS}": _BASIS_CODES[bases][:, None, :]}
        if self.num_parameters:
            distinct, index = np.unique(values, axis=0, return_inverse=True)
            slots = (np.concatenate(self._slotted.bind(row)[0])[self._is_free] for row in distinct)
            table = np.array([rz_angles(rotations).ravel() for rotations in slots])
            table = table if self._slotted.is_copy else np.hstack([table, distinct])
            names = [*self._angles, *self._slotted.circuit.parameters]
            column = {parameter: place for place, parameter in enumerate(names)}
            table = table[:, [column[parameter] for parameter in self.samplex.parameters]]
            arguments["parameter_values"] = table[index.ravel(), None, :]
        return arguments


def _tag_of(layer: Layer) -> str:
    """A name that depends on the layer's gates and qubits alone."""
    return "layer_" + hashlib.sha256(repr(sorted(layer)).encode()).hexdigest()[:12]
