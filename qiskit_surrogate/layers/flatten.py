"""Reducing any unitary circuit to single-qubit gates, two-qubit gates and barriers."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

from qiskit.circuit import Barrier, Instruction, Operation, QuantumCircuit
from qiskit.circuit import Gate as QiskitGate

from .circuit import Placed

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

    Args:
        circuit: The circuit.
        native: Names of two-qubit gates to keep whole wherever they occur. Inside a composite
            gate, other two-qubit gates are decomposed. With None, all standard gates are kept.
    """

    def __init__(self, circuit: QuantumCircuit, native: Collection[str] | None = None):
        if not isinstance(circuit, QuantumCircuit):
            raise TypeError(f"Expected a QuantumCircuit, but got a {type(circuit).__name__}.")
        self.steps: list[Step] = []
        self.measurements: list[tuple[int, int]] = []
        self._native = native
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
            operation, name = instruction.operation, instruction.name
            qubits = tuple([qubit_index[bit] for bit in instruction.qubits])
            clbits = [clbit_index[bit] for bit in instruction.clbits]
            placed = Placed(operation, qubits)
            if self._is_elementary(placed, instruction.is_standard_gate(), nested):
                self._add_gate(placed, box)
            elif name == "barrier":
                self.steps.append(Step(placed, box))
            elif name == "delay":
                if qubits[0] not in self._measured:
                    self.steps.append(Step(placed, box))
            elif name == "measure":
                self._measured.add(qubits[0])
                self.measurements.append((qubits[0], clbits[0]))
            elif name == "box":
                fence = Step(Placed(Barrier(len(qubits)), qubits), box)
                self._boxes += 1
                self.steps.append(fence)
                self._walk(operation.body, qubits, clbits, self._boxes, nested)
                self.steps.append(fence)
            elif name != "global_phase":
                self._walk(_definition(placed), qubits, clbits, box, nested=True)

    def _is_elementary(self, placed: Placed, standard: bool, nested: bool) -> bool:
        operation, width = placed.operation, len(placed.qubits)
        if width not in (1, 2) or not isinstance(operation, QiskitGate):
            return False
        if width == 1 and (standard or operation.name == "unitary"):
            return True
        if width == 2 and standard and (self._native is None or not nested):
            return True
        if width == 2 and operation.name in (self._native or ()):
            return True
        return operation.definition is None and hasattr(operation, "__array__")

    def _add_gate(self, placed: Placed, box: int) -> None:
        if not self._measured.isdisjoint(placed.qubits):
            raise ValueError(
                f"The circuit has a mid-circuit measurement: {placed.operation.name} on "
                f"{list(placed.qubits)} follows a measure. "
                + _NOT_UNITARY.format(remedy="Remove the measurement, or move it to the end.")
            )
        self.steps.append(Step(placed, box))


def _definition(placed: Placed) -> QuantumCircuit:
    """What a composite operation is made of, or an error if it is not unitary."""
    operation: Operation = placed.operation
    where = f"{operation.name} on {list(placed.qubits)}"
    if hasattr(operation, "blocks") or operation.name in ("store", "break_loop", "continue_loop"):
        remedy = "Unroll its loops and remove its conditions."
        raise ValueError(
            f"The circuit has control flow ({where}). " + _NOT_UNITARY.format(remedy=remedy)
        )
    if operation.name in ("reset", "initialize"):
        remedy = "Qubits start in |0⟩: remove the reset, and use prepare_state for initialize."
        raise ValueError(
            f"The circuit has a reset ({where}). " + _NOT_UNITARY.format(remedy=remedy)
        )
    if not isinstance(operation, Instruction):  # A Clifford, or an annotated operation.
        from qiskit.transpiler.passes import HighLevelSynthesis

        alone = QuantumCircuit(operation.num_qubits, operation.num_clbits)
        alone.append(operation, alone.qubits, alone.clbits)
        synthesised = HighLevelSynthesis(qubits_initially_zero=False)(alone)
        if all(isinstance(step.operation, Instruction) for step in synthesised.data):
            return synthesised
    elif operation.definition is not None:
        return operation.definition
    remedy = "Remove it, or give it a definition in terms of gates."
    raise ValueError(
        f"The circuit has {where}, which is not made of known gates. "
        + _NOT_UNITARY.format(remedy=remedy)
    )
