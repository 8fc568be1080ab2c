"""Recognising the gates of a noise model or a device, however a circuit was built or loaded."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from qiskit.circuit import Gate as QiskitGate
from qiskit.circuit import Instruction, Operation, Parameter, ParameterVector
from qiskit.transpiler import Target

from .operations import (
    NOT_AVAILABLE,
    RESERVED,
    STANDARD,
    alone,
    bound,
    free_parameters,
    is_unitary_gate,
    matrix_of,
    own_definition,
    trial_values,
)

# OpenQASM's writers number the further uses of a gate, and escape a name that they cannot take.
_DECORATION = re.compile(r"^gate_|(_\d+)+$")
_OBJECT_ID = r"(_\d{6,})?"
_TOLERANCE = 1e-9


class NativeGates:
    """The gates that are kept whole.

    Args:
        modelled: The names of the noise model's two-qubit gates, or None if any gate will do.
        target: The device's gates, if they are known.
        allow_new: Whether the model can grow. If not, the device's two-qubit gates that it lacks
            are opened like any composite gate.
    """

    def __init__(
        self,
        modelled: Collection[str] | None = None,
        target: Target | None = None,
        allow_new: bool = False,
    ):
        self._modelled = modelled
        self._target = Target() if target is None else target
        self._allow_new = allow_new
        self._takes_any_matrix = target is None or "unitary" in target

    @property
    def takes_any_gate(self) -> bool:
        """Whether neither the model nor the device asks for particular two-qubit gates."""
        return self._modelled is None and self._takes_any_matrix

    def keeps_nested(self, name: str) -> bool:
        """Whether a standard two-qubit gate stays whole inside a composite, or becomes `cx`."""
        if name == "cx" or name in (self._modelled or ()):
            return True
        has_cx = "cx" in self._target
        if self._modelled is None and self._allow_new and has_cx:
            # Its noise is still to be found, which it always can be for these and for `cx`.
            return name in self._target and (name in ("cz", "ecr") or self._wants(name, 2))
        if self._modelled is None:
            return True
        return not has_cx and self._wants(name, 2)

    def claims(self, name: str) -> bool:
        """Whether Qiskit or the device would take a gate of this name for one of its own."""
        return name in RESERVED or name in self._target

    def recognise(self, operation: Operation) -> Instruction | None:
        """The native gate that an operation of no standard class is, if any."""
        if not isinstance(operation, Instruction) or operation.num_clbits:
            return None
        width = operation.num_qubits
        for name in dict.fromkeys([operation.name, _DECORATION.sub("", operation.name)]):
            if self._wants(name, width):
                native = named_gate(name, operation.params, self._target)
                if native is not None and _is_same(operation, native):
                    return _like(operation, native)
        is_modelled = width == 2 and operation.name in (self._modelled or ())
        is_gate = isinstance(operation, QiskitGate)
        return operation if is_modelled and is_gate and self._may_be_named(operation) else None

    def _wants(self, name: str, width: int) -> bool:
        if width == 2 and name in (self._modelled or ()):
            return True
        if width not in (1, 2) or (width == 2 and self._modelled and not self._allow_new):
            return False
        # A simulator lists every standard gate, which says nothing of what it is meant to run.
        return name in self._target and not (name in STANDARD and self._takes_any_matrix)

    def _may_be_named(self, gate: QiskitGate) -> bool:
        """Whether nothing contradicts the name by which the model knows a custom gate."""
        if gate.name in RESERVED:
            return is_unitary_gate(gate)
        if gate.name not in self._target:
            return True
        listed = self._target.operation_from_name(gate.name)
        if isinstance(listed, type):
            return isinstance(gate, listed)
        return matrix_of(listed, trial_values(listed)) is None


def named_gate(name: str, angles: Sequence[Any], target: Target) -> QiskitGate | None:
    """The standard gate of this name, or else the device's own, if it takes these angles."""
    listed = STANDARD.get(name)
    if listed is None and name in target:
        listed = target.operation_from_name(name)
    if not isinstance(listed, QiskitGate):
        return None
    if listed.name != name:  # A target may list a gate, often at a fixed angle, by another name.
        inner, listed = listed, QiskitGate(name, listed.num_qubits, free_parameters(listed))
        listed.definition = alone(inner)
    if not free_parameters(listed) and not (angles and listed.params):
        return listed
    if len(angles) != len(listed.params):
        return None
    with suppress(*NOT_AVAILABLE):
        gate = listed.base_class(*angles)
        if gate.name == name and list(gate.params) == list(angles):
            return gate
    # The angles may hold parameters with the names of the target's, so those are renamed first.
    free = [index for index, angle in enumerate(listed.params) if isinstance(angle, Parameter)]
    spare = ParameterVector("_native", len(angles))
    try:
        renamed = bound(listed, {listed.params[index]: spare[index] for index in free})
        return bound(renamed, {spare[index]: angles[index] for index in free})
    except NOT_AVAILABLE:
        return None


def _is_same(operation: Instruction, native: QiskitGate) -> bool:
    """Whether both are one unitary up to a phase. An opaque gate is what its name says."""
    if operation.num_qubits != native.num_qubits:
        return False
    for trial in range(2 if free_parameters(operation) else 1):
        values = trial_values(operation, trial)
        ours, theirs = matrix_of(operation, values), matrix_of(native, values)
        if theirs is None:
            return False
        if ours is None:
            is_opaque = isinstance(operation, QiskitGate) and own_definition(operation) is None
            has_name = re.fullmatch(re.escape(native.name) + _OBJECT_ID, operation.name)
            return is_opaque and bool(has_name) and operation.params == native.params
        phase = np.vdot(theirs, ours) / len(ours)
        if not np.abs(ours - phase * theirs).max() < _TOLERANCE:
            return False
    return True


def _like(operation: Instruction, native: QiskitGate) -> QiskitGate:
    """The native gate with the operation's label, by which a simulator may attach noise."""
    if operation.label != native.label:
        native = native.to_mutable()
        native.label = operation.label
    return native
