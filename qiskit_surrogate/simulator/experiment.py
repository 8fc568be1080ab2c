"""Splitting each circuit into a body, which many share, and the measurement that ends it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CircuitInstruction, Delay, Instruction, QuantumCircuit
from qiskit.quantum_info import Operator

from ..layers import LayeredCircuit, Placed, cut_circuit
from ..messages import brief
from ..noise import LayeredNoiseModel, NoiseLayer

Rotations = dict[int, np.ndarray]
"""The product of the single-qubit gates on each qubit that has any."""


class Unitary(NamedTuple):
    """A gate's matrix, and its name if it is known by one."""

    matrix: np.ndarray
    qubits: tuple[int, ...]
    name: str = ""


class Stage(NamedTuple):
    """Single-qubit gates, then a layer of two-qubit gates with its noise."""

    rotations: Rotations
    gates: tuple[Unitary, ...]
    noise: NoiseLayer | None


class Body:
    """A circuit up to the end of its last layer. Bodies with the same gates are equal."""

    def __init__(self, layered: LayeredCircuit, model: LayeredNoiseModel):
        self.stages = [
            Stage(
                _multiply(singles),
                tuple(Unitary(_matrix(gate), qubits, gate.name) for gate, qubits in gates),
                model.noise_of(layer),
            )
            for singles, gates, layer in zip(
                layered.singles[:-1], layered.gates, layered.layers, strict=True
            )
        ]
        self._key = tuple(
            (
                frozenset((qubit, matrix.tobytes()) for qubit, matrix in rotations.items()),
                frozenset((name, qubits, matrix.tobytes()) for matrix, qubits, name in gates),
            )
            for rotations, gates, _ in self.stages
        )
        self._hash = hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Body) and self._key == other._key

    def __hash__(self) -> int:
        return self._hash


@dataclass(frozen=True, eq=False)
class Experiment:
    """A body, then a noise-free rotation and a measurement of some qubits."""

    body: Body
    qubits: tuple[int, ...]
    """The measured qubits, in ascending order."""
    rotations: np.ndarray
    """The last rotation of each of them, (qubits, 2, 2)."""
    sources: dict[int, int]
    """For each classical bit that is written, the index into `qubits` of what it holds."""


def split_circuits(
    circuits: Iterable[QuantumCircuit], model: LayeredNoiseModel
) -> list[Experiment]:
    """Cut each circuit, reusing the cut of the one before if only its ending differs."""
    experiments = []
    head: _Head | None = None
    for circuit in circuits:
        if circuit.num_parameters:
            raise ValueError(
                f"The circuit has the unbound parameters {brief(circuit.parameters)}. "
                "Bind them with assign_parameters."
            )
        instructions = list(circuit.data)
        end = _end_of_head(instructions)
        if head is None or not head.starts(circuit, instructions[:end]):
            head = _Head(circuit, instructions[:end], model)
        if not head.is_sealed_from(instructions[end:]):
            head, end = _Head(circuit, instructions, model), len(instructions)
        experiments.append(head.ended_by(circuit, instructions[end:]))
    return experiments


def _end_of_head(instructions: Sequence[CircuitInstruction]) -> int:
    """The place after the first barrier that only single-qubit operations follow."""
    end = len(instructions)
    for index in reversed(range(len(instructions))):
        instruction = instructions[index]
        if instruction.name == "barrier":
            end = index + 1
        elif len(instruction.qubits) > 1:
            break
    return end


class _Head:
    """The first instructions of a circuit, cut into layers."""

    def __init__(
        self,
        circuit: QuantumCircuit,
        instructions: list[CircuitInstruction],
        model: LayeredNoiseModel,
    ):
        self._qubits, self._clbits = list(circuit.qubits), list(circuit.clbits)
        self._instructions = instructions
        self._layered = model.cut(_with_instructions(circuit, instructions))
        self._body = Body(self._layered, model)

    def starts(self, circuit: QuantumCircuit, instructions: list[CircuitInstruction]) -> bool:
        return (
            circuit.qubits == self._qubits
            and (not self._layered.measurements or circuit.clbits == self._clbits)
            and instructions == self._instructions
        )

    def is_sealed_from(self, tail: Sequence[CircuitInstruction]) -> bool:
        """Whether the closing barrier keeps the gates of `tail` behind the last layer's noise."""
        if not tail or not self._layered.layers:
            return True
        fence = set(self._instructions[-1].qubits)
        last = (self._qubits[qubit] for gate in self._layered.layers[-1] for qubit in gate.qubits)
        gates = (step for step in tail if step.name not in ("barrier", "measure"))
        return not fence.isdisjoint(last) and all(fence.issuperset(gate.qubits) for gate in gates)

    def ended_by(self, circuit: QuantumCircuit, tail: Sequence[CircuitInstruction]) -> Experiment:
        ending = circuit.copy_empty_like()
        for qubit, clbit in self._layered.measurements:
            ending.measure(qubit, clbit)
        layered = cut_circuit(_with_instructions(ending, [*ending.data, *tail]))
        written = {clbit: qubit for qubit, clbit in layered.measurements}
        if not written:
            raise ValueError("The circuit measures nothing. End it with measure or measure_all.")
        qubits = tuple(sorted(set(written.values())))
        index = {qubit: place for place, qubit in enumerate(qubits)}
        rotations = _multiply(self._layered.singles[-1] + layered.singles[0])
        return Experiment(
            self._body,
            qubits,
            np.array([rotations.get(qubit, np.eye(2)) for qubit in qubits], complex),
            {clbit: index[qubit] for clbit, qubit in written.items()},
        )


def _with_instructions(
    circuit: QuantumCircuit, instructions: Iterable[CircuitInstruction]
) -> QuantumCircuit:
    copy = circuit.copy_empty_like()
    for instruction in instructions:
        copy._append(instruction)
    return copy


def _multiply(singles: Iterable[Placed]) -> Rotations:
    rotations: Rotations = {}
    for operation, (qubit,) in singles:
        if not isinstance(operation, Delay):
            matrix = _matrix(operation)
            rotations[qubit] = matrix @ rotations[qubit] if qubit in rotations else matrix
    return rotations


def _matrix(gate: Instruction) -> np.ndarray:
    matrix = gate.to_matrix() if hasattr(gate, "__array__") else Operator(gate).data
    if not np.isfinite(matrix).all():
        raise ValueError(f"The circuit's {gate.name} has a NaN or infinite angle. Make it finite.")
    return matrix
