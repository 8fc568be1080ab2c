"""Twirled circuits for `backend.run`, in two forms."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np
from qiskit import transpile
from qiskit.circuit import (
    Barrier,
    CircuitInstruction,
    Instruction,
    Measure,
    ParameterVector,
    QuantumCircuit,
)
from qiskit.circuit.library import HGate, IGate, SdgGate, UnitaryGate, XGate, YGate, ZGate
from qiskit.quantum_info import Operator
from qiskit.transpiler import Target, TranspilerError

from ..binding.cliffords import TURN_GATES
from ..binding.template import CircuitTemplate
from ..layers import LayeredCircuit, Placed
from ..noise import LayeredNoiseModel
from .device import Runnable
from .rotations import PAULI_SIGNS, TO_Z, draw_twirls, rz_angles
from .slots import SlottedCircuit

# Aer attaches noise to a gate by its label if it has one, so these gates stay free of noise.
_LABEL = "frame"
_PAULIS = [[], [XGate(label=_LABEL)], [YGate(label=_LABEL)], [ZGate(label=_LABEL)]]
_TURNS = [[], *([gate(label=_LABEL)] for gate in TURN_GATES[1:])]
_TO_Z = [[], [HGate(label=_LABEL)], [SdgGate(label=_LABEL), HGate(label=_LABEL)], []]

_Runs = dict[int, list[list[CircuitInstruction]]]
"""For each qubit and code, the gates that stand for it."""


class WrittenBuilder:
    """For simulators: the user's own gates, with twirls and basis changes as gates between them.

    Noise that a simulator attaches to gates by name then acts just as on the user's circuit.

    Args:
        runnable: The circuit.
        twirl_gates: Whether to twirl its layers.
        supported: The names of the gates that the simulator knows, or None for all.
        noisy: The names and labels to which it attaches noise. In a copy, an identity with such
            a label takes the place of each of the user's single-qubit gates that has one.
    """

    def __init__(
        self,
        runnable: Runnable,
        twirl_gates: bool,
        supported: Collection[str] | None,
        noisy: Collection[str] = (),
    ):
        self._circuit, self._measured = runnable.circuit, runnable.measured
        self._supported = supported
        self._template = None
        if twirl_gates and self._circuit.layers:
            layers_alone = replace(self._circuit, singles=((),) * len(self._circuit.singles))
            self._template = CircuitTemplate(layers_alone, LayeredNoiseModel.ideal())
        self._width = np.array(sorted(self._circuit.active_qubits), np.intp)
        self._empty = QuantumCircuit(self._circuit.num_qubits, len(self._measured))
        qubits, clbits = self._empty.qubits, self._empty.clbits
        self._paulis, self._to_z, self._turns = (
            {
                qubit: [[CircuitInstruction(gate, [qubits[qubit]]) for gate in run] for run in runs]
                for qubit in {*self._circuit.active_qubits, *self._measured}
            }
            for runs in (_PAULIS, _TO_Z, _TURNS)
        )
        self._measurements = [
            CircuitInstruction(Measure(), [qubits[qubit]], [clbit])
            for qubit, clbit in zip(self._measured, clbits, strict=True)
        ]
        self._is_copy = runnable.is_copy
        self._unbound = (
            _silenced(self._circuit, noisy) if self._is_copy else self._circuit
        ).to_circuit()

    def circuits(
        self, values: np.ndarray, bases: np.ndarray, flips: np.ndarray, rng: np.random.Generator
    ) -> list[QuantumCircuit]:
        """One circuit for each row of `bases` and `flips`. Copies have a row of `values` too."""
        turns, values = (
            (values, np.zeros(len(self._circuit.parameters))) if self._is_copy else (None, values)
        )
        bindings = dict(zip(self._circuit.parameters, values.tolist(), strict=True))
        bound = self._unbound.assign_parameters(bindings, strict=False)
        body = [self._known(step) for step in bound.data]
        if self._template is None and turns is None:
            shared = self._assemble(body)
            circuits = [shared.copy(f"twirl_{index}") for index in range(len(bases))]
        else:
            circuits = self._dressed(body, values, turns, len(bases), rng)
        for circuit, basis, flipped in zip(circuits, bases.tolist(), flips.tolist(), strict=True):
            for qubit, code, flip in zip(self._measured, basis, flipped, strict=True):
                _extend(circuit, self._to_z[qubit][code] + self._paulis[qubit][flip])
            _extend(circuit, self._measurements)
        return circuits

    def _dressed(
        self,
        body: list[CircuitInstruction],
        values: np.ndarray,
        turns: np.ndarray | None,
        count: int,
        rng: np.random.Generator,
    ) -> list[QuantumCircuit]:
        """The body with twirls, and with the Cliffords of copies.

        The barriers stand before and after each layer in turn, and cut the body into pieces. Each
        but the first begins with a twirl. The even ones are the slots.
        """
        ends = [index + 1 for index, step in enumerate(body) if step.name == "barrier"]
        twirls: list[np.ndarray] = []
        if self._template is not None:
            bound = self._template.bind(values)
            for index in bound.order:
                twirls += draw_twirls(bound.layers[index], self._width, count, rng)
        steps: list[list[CircuitInstruction]] = [[] for _ in range(count)]

        def add(runs: _Runs, codes: np.ndarray, qubits: np.ndarray) -> None:
            rows, columns = np.nonzero(codes)
            found = rows.tolist(), qubits[columns].tolist(), codes[rows, columns].tolist()
            for row, qubit, code in zip(*found, strict=True):
                steps[row] += runs[qubit][code]

        for piece, (start, end) in enumerate(pairwise([0, *ends, len(body)])):
            if twirls and piece:
                add(self._paulis, twirls[piece - 1], self._width)
            if turns is not None and piece % 2 == 0:
                add(self._turns, turns[:, piece // 2], np.arange(turns.shape[2]))
            for own in steps:
                own += body[start:end]
        return [self._assemble(own) for own in steps]

    def _assemble(self, steps: Iterable[CircuitInstruction]) -> QuantumCircuit:
        circuit = QuantumCircuit(*self._empty.qregs, *self._empty.cregs)
        _extend(circuit, steps)
        return circuit

    def _known(self, step: CircuitInstruction) -> CircuitInstruction:
        """The gate, or its matrix under its name if the simulator does not know it."""
        if self._supported is None or step.name in ("barrier", "delay"):
            return step
        if step.name in self._supported and step.is_standard_gate():
            return step
        gate = step.operation
        # Aer transposes a matrix unless it is writable and stored row by row.
        matrix = np.array(Operator(gate).data, complex, order="C")
        label = gate.label or (None if gate.name == "unitary" else gate.name)
        return step.replace(operation=UnitaryGate(matrix, label=label))


class SlottedBuilder:
    """For devices: gates, twirls and basis changes merged into slots of the device's own gates."""

    def __init__(self, runnable: Runnable, twirl_gates: bool, target: Target, device_qubits: int):
        self._slotted = slotted = SlottedCircuit(runnable, device_qubits)
        self._twirl_gates = twirl_gates
        angles = ParameterVector("_slot", 3 * sum(map(len, slotted.slots)))
        triples = (angles[start : start + 3] for start in range(0, len(angles), 3))
        slot_on = cache(lambda qubit: _native_slot(target, qubit))

        self._template = circuit = QuantumCircuit(slotted.num_qubits, len(runnable.measured))
        barrier = Barrier(len(slotted.qubits))
        layers: Sequence[Sequence[Placed]] = (*slotted.circuit.gates, ())
        for qubits, gates in zip(slotted.slots, layers, strict=True):
            for qubit in qubits.tolist():
                for step in slot_on(qubit).assign_parameters(next(triples)).data:
                    circuit._append(step.replace(qubits=[circuit.qubits[qubit]]))
            circuit.append(barrier, slotted.qubits)
            for operation, pair in gates:
                circuit.append(operation, pair)
            if gates:
                circuit.append(barrier, slotted.qubits)
        circuit.measure(runnable.measured, circuit.clbits)

    def circuits(
        self, values: np.ndarray, bases: np.ndarray, flips: np.ndarray, rng: np.random.Generator
    ) -> list[QuantumCircuit]:
        """One circuit for each row of `bases` and `flips`. Copies have a row of `values` too."""
        rotations, bound = self._slotted.bind(values)
        count, slots = len(bases), self._slotted.slots
        # The Pauli that each qubit still owes to the twirl of its latest layer.
        owed = np.zeros((count, self._slotted.num_qubits), np.intp)
        angles = []
        for position, (qubits, rotation) in enumerate(zip(slots, rotations, strict=True)):
            rotation = rotation * PAULI_SIGNS[owed[:, qubits]][:, :, None, :]
            if position == len(bound.order):
                rotation = PAULI_SIGNS[flips.astype(np.intp)][..., None] * (TO_Z[bases] @ rotation)
            elif self._twirl_gates:
                layer = bound.layers[bound.order[position]]
                before, owed[:, qubits] = draw_twirls(layer, qubits, count, rng)
                rotation = PAULI_SIGNS[before][..., None] * rotation
            angles.append(rz_angles(rotation).reshape(count, -1))
        bindings = dict(zip(self._slotted.circuit.parameters, values.tolist(), strict=False))
        template = self._template.assign_parameters(bindings, strict=False)
        return [template.assign_parameters(row) for row in np.concatenate(angles, axis=1)]


def _silenced(circuit: LayeredCircuit, noisy: Collection[str]) -> LayeredCircuit:
    """The circuit with nothing left of its single-qubit gates but their noise, and its delays."""
    singles = tuple(
        tuple(
            Placed(gate if gate.name == "delay" else IGate(label=gate.label or gate.name), qubits)
            for gate, qubits in moment
            if gate.name == "delay" or (gate.label or gate.name) in noisy
        )
        for moment in circuit.singles
    )
    return replace(circuit, singles=singles)


def _extend(circuit: QuantumCircuit, steps: Iterable[CircuitInstruction]) -> None:
    for step in steps:
        circuit._append(step)


def _native_slot(target: Target, qubit: int) -> QuantumCircuit:
    """rz(a), sx, rz(b), sx, rz(c) in the gates that the device has on this qubit."""
    slot = QuantumCircuit(1)
    for index, angle in enumerate(ParameterVector("angle", 3)):
        if index:
            slot.sx(0)
        slot.rz(angle, 0)
    if all(target.instruction_supported(name, (qubit,)) for name in ("rz", "sx")):
        return slot
    alone = Target(num_qubits=1)
    for name in target.operation_names:
        gate = target.operation_from_name(name)
        is_single = isinstance(gate, Instruction) and gate.num_qubits == 1
        if is_single and target.instruction_supported(name, (qubit,)):
            alone.add_instruction(gate, name=name)
    try:
        return transpile(slot, target=alone, optimization_level=0)
    except TranspilerError as error:
        raise ValueError(
            f"The backend's gates on qubit {qubit}, {sorted(alone.operation_names)}, cannot make "
            "an arbitrary rotation, which twirls and basis changes need. Use other qubits."
        ) from error
