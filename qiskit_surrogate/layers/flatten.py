"""Reducing any unitary circuit to single-qubit gates, two-qubit gates and barriers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from qiskit.circuit import (
    Barrier,
    BoxOp,
    BreakLoopOp,
    ContinueLoopOp,
    ControlFlowOp,
    Delay,
    Measure,
    Operation,
    QuantumCircuit,
    Reset,
    Store,
)
from qiskit.circuit import Gate as QiskitGate

from .circuit import Placed
from .definitions import definition_of, from_matrix
from .native import NativeGates
from .operations import (
    MatrixGate,
    free_parameters,
    is_standard,
    is_unitary_gate,
    matrix_of,
    trial_values,
)
from .resets import is_swapped_in_fresh

_NOT_UNITARY = (
    "A surrogate exists only for a unitary circuit, which may end in measurements. {remedy}"
)


class Step(NamedTuple):
    """A gate or a barrier. Gates with different `box` numbers never share a layer."""

    placed: Placed
    box: int

    @property
    def is_barrier(self) -> bool:
        return isinstance(self.placed.operation, Barrier)


class FlatCircuit:
    """A circuit's steps in order, and its final measurements as (qubit, clbit).

    Boxes are opened and fenced by barriers. Composite gates are replaced by their definitions.
    A standard two-qubit gate that the user wrote is never rewritten.

    No operation is trusted by its name. A step that has the name of one of Qiskit's standard
    operations, or of one of the device's gates, is that operation.

    Args:
        circuit: The circuit.
        native: The gates to keep whole wherever they occur. Inside a composite gate, the standard
            two-qubit gates that a model lacks are decomposed.
    """

    def __init__(self, circuit: QuantumCircuit, native: NativeGates | None = None):
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"Expected a QuantumCircuit, but got a {type(circuit).__name__}.")
        self.steps: list[Step] = []
        self.measurements: list[tuple[int, int]] = []
        self.had_resets = False
        self._native = native or NativeGates()
        self._touched: set[int] = set()
        self._measured: set[int] = set()
        self._boxes = 0
        self._walk(circuit, range(circuit.num_qubits), range(circuit.num_clbits), 0, nested=False)

    def _walk(
        self,
        circuit: QuantumCircuit,
        outer_qubits: Sequence[int],
        outer_clbits: Sequence[int],
        box: int,
        nested: bool,
    ) -> None:
        qubit_index = dict(zip(circuit.qubits, outer_qubits, strict=True))
        clbit_index = dict(zip(circuit.clbits, outer_clbits, strict=True))
        for instruction in circuit.data:
            operation = instruction.operation
            qubits = tuple([qubit_index[bit] for bit in instruction.qubits])
            clbits = [clbit_index[bit] for bit in instruction.clbits]
            placed = Placed(operation, qubits)
            if self._is_elementary(placed, nested):
                self._add_gate(placed, box)
            elif isinstance(operation, Barrier):
                self.steps.append(Step(placed, box))
            elif isinstance(operation, Delay):
                if qubits[0] not in self._measured:
                    self.steps.append(Step(placed, box))
            elif isinstance(operation, Measure):
                self._measured.add(qubits[0])
                self.measurements.append((qubits[0], clbits[0]))
            elif isinstance(operation, Reset):
                self._skip_reset(qubits[0])
            elif isinstance(operation, BoxOp):
                fence = Step(Placed(Barrier(len(qubits)), qubits), box)
                self._boxes += 1
                self.steps.append(fence)
                self._walk(operation.body, qubits, clbits, self._boxes, nested)
                self.steps.append(fence)
            elif isinstance(operation, ControlFlowOp | Store | BreakLoopOp | ContinueLoopOp):
                raise ValueError(
                    f"The circuit has control flow ({operation.name} on {list(qubits)}). "
                    + _NOT_UNITARY.format(remedy="Unroll its loops and remove its conditions.")
                )
            elif qubits or not isinstance(operation, QiskitGate):  # Else it is a global phase.
                found = self._resolve(placed)
                if isinstance(found, QuantumCircuit):
                    self._walk(found, qubits, clbits, box, nested=True)
                else:
                    self._add_gate(Placed(found, qubits), box)

    def _is_elementary(self, placed: Placed, nested: bool) -> bool:
        operation, width = placed.operation, len(placed.qubits)
        if width not in (1, 2) or not isinstance(operation, QiskitGate):
            return False
        if width == 1:
            return is_standard(operation) or is_unitary_gate(operation)
        return is_standard(operation) and (not nested or self._native.keeps_nested(operation.name))

    def _resolve(self, placed: Placed) -> Operation | QuantumCircuit:
        """The gate to keep for any other operation, or the circuit that it is made of."""
        operation, width = placed.operation, len(placed.qubits)
        if not is_standard(operation) and (native := self._native.recognise(operation)):
            return native
        if (definition := definition_of(operation)) is not None:
            return definition
        is_bound = not free_parameters(operation)
        if width > 2 and not is_bound:
            raise ValueError(
                f"The circuit has {operation.name} on {list(placed.qubits)}, whose gates depend on "
                "the values of its parameters. Bind them with assign_parameters, and give one pub "
                "for each set of values."
            )
        if matrix_of(operation, trial_values(operation)) is None:
            if (operation.name, width, operation.num_clbits) == ("delay", 1, 0):
                return QuantumCircuit(1)  # OpenQASM 2 has a delay only as an opaque gate.
            remedy = "Remove it, give it a definition in terms of gates, or transpile the circuit."
            raise ValueError(
                f"The circuit has {operation.name} on {list(placed.qubits)}, which is not made of "
                "known gates. " + _NOT_UNITARY.format(remedy=remedy)
            )
        if width == 1 or (width == 2 and (self._native.takes_any_gate or not is_bound)):
            is_plain = isinstance(operation, QiskitGate) and not self._native.claims(operation.name)
            return operation if is_plain else MatrixGate(operation)
        return from_matrix(operation)

    def _skip_reset(self, qubit: int) -> None:
        """A qubit that no gate has touched is still in |0⟩, wherever routing has put it."""
        earlier = (step.placed for step in reversed(self.steps))
        if qubit in self._touched and not is_swapped_in_fresh(qubit, earlier):
            remedy = (
                "A reset or initialize must come before the qubit's first gate. To go on from the "
                "present state, use prepare_state."
            )
            raise ValueError(
                f"The circuit has a reset of qubit {qubit} after a gate on it. "
                + _NOT_UNITARY.format(remedy=remedy)
            )
        self.had_resets = True

    def _add_gate(self, placed: Placed, box: int) -> None:
        if not self._measured.isdisjoint(placed.qubits):
            raise ValueError(
                f"The circuit has a mid-circuit measurement: {placed.operation.name} on "
                f"{list(placed.qubits)} follows a measure. "
                + _NOT_UNITARY.format(remedy="Remove the measurement, or move it to the end.")
            )
        if placed.operation.name != "id":
            self._touched.update(placed.qubits)
        self.steps.append(Step(placed, box))
