"""Two ways to write a cut down with barriers: the plainest, and the one that delays least.

A barrier makes its qubits wait for each other, so it can deepen a circuit although it is no gate.
Time is counted here as in `QuantumCircuit.depth`, where every gate takes one step.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Sequence

from qiskit.circuit import Barrier

from .circuit import LayeredCircuit, Placed


def fence_layers(cut: LayeredCircuit) -> list[Placed]:
    """The cut's gates, with a barrier on each side of every layer."""
    barrier = _full_barrier(cut)
    steps = list(cut.singles[0])
    for gates, singles in zip(cut.gates, cut.singles[1:], strict=True):
        steps += [barrier, *gates, barrier, *singles]
    return steps


def separate_layers(steps: Sequence[Placed], cut: LayeredCircuit) -> list[Placed]:
    """A flat circuit's gates and barriers, with one more barrier between each two of its layers.

    A single-qubit gate comes before that barrier only if it is done when the layer is.
    """
    barrier, line = _full_barrier(cut), _Timeline(steps, cut.num_qubits)
    for position, gates in enumerate(cut.gates):
        if position:
            line.write(barrier)
        end = max(line.run_next_pair(gate.qubits[0]) for gate in gates)
        for qubit in barrier.qubits:
            line.run_singles(qubit, end)
    return line.finish()


class _Timeline:
    """Writes steps in a new order that keeps the order on each qubit, and follows their depth."""

    def __init__(self, steps: Sequence[Placed], num_qubits: int):
        self._steps = steps
        self._written: list[Placed] = []
        self._time = [0] * num_qubits
        self._waiting: list[deque[int]] = [deque() for _ in range(num_qubits)]
        for index, step in enumerate(steps):
            for qubit in step.qubits:
                self._waiting[qubit].append(index)

    def write(self, step: Placed) -> None:
        start = max((self._time[qubit] for qubit in step.qubits), default=0)
        for qubit in step.qubits:
            self._time[qubit] = start + (not isinstance(step.operation, Barrier))
        self._written.append(step)

    def run_next_pair(self, qubit: int) -> int:
        """Run the qubit up to and with its next two-qubit gate, and say when that ends."""
        while True:
            operation, qubits = self._run_next(qubit)
            if len(qubits) == 2 and not isinstance(operation, Barrier):
                return self._time[qubit]

    def run_singles(self, qubit: int, end: int) -> None:
        """Run those of the qubit's next single-qubit gates that are done by the time `end`."""
        waiting = self._waiting[qubit]
        while waiting and len(self._steps[waiting[0]].qubits) == 1 and self._time[qubit] < end:
            self._run_next(qubit)

    def finish(self) -> list[Placed]:
        """All that is written, and then all that still waits."""
        rest = sorted({index for waiting in self._waiting for index in waiting})
        return self._written + [self._steps[index] for index in rest]

    def _run_next(self, qubit: int) -> Placed:
        """Write the qubit's next step, after all that it waits for."""
        needed = [self._waiting[qubit][0]]
        while needed:
            step = self._steps[needed[-1]]
            earliest = min(self._waiting[other][0] for other in step.qubits)
            if earliest < needed[-1]:
                needed.append(earliest)
                continue
            needed.pop()
            self.write(step)
            for other in step.qubits:
                self._waiting[other].popleft()
        return step


def _full_barrier(cut: LayeredCircuit) -> Placed:
    qubits = tuple(sorted(cut.active_qubits.union(qubit for qubit, _ in cut.measurements)))
    return Placed(Barrier(len(qubits)), qubits)
