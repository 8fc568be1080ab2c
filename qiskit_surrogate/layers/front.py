"""The two-qubit gates of a circuit that can run next."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from .flatten import Step
from .gates import Gate


class Front:
    """Walks through a circuit's two-qubit gates in any order that gates and barriers allow.

    Gates are named by their index in `steps`.
    """

    def __init__(self, steps: Sequence[Step]):
        self.ready: set[int] = set()
        """The gates that wait for nothing. They share no qubit."""
        self._steps = steps
        self._gates: dict[int, Gate] = {}
        self._followers: dict[int, list[int]] = {}
        self._waiting: dict[int, int] = {}
        self._history: list[tuple[set[int], list[int]]] = []
        latest: dict[int, int] = {}
        for index, step in enumerate(steps):
            operation, qubits = step.placed
            if len(qubits) < 2:
                continue
            if not step.is_barrier:
                self._gates[index] = Gate.on(operation.name, qubits)
            earlier = {latest[qubit] for qubit in qubits if qubit in latest}
            for other in earlier:
                self._followers[other].append(index)
            self._followers[index], self._waiting[index] = [], len(earlier)
            latest.update(dict.fromkeys(qubits, index))
        free = [index for index, count in self._waiting.items() if count == 0]
        self.ready.update(index for index in free if index in self._gates)
        self._finish(index for index in free if index not in self._gates)

    def groups(self) -> list[dict[Gate, int]]:
        """The ready gates, split by their box, earliest first."""
        boxes: dict[int, dict[Gate, int]] = {}
        for index in sorted(self.ready):
            boxes.setdefault(self._steps[index].box, {})[self._gates[index]] = index
        return list(boxes.values())

    def advance(self, gates: Sequence[int]) -> None:
        """Run these ready gates as one layer."""
        before, self.ready = self.ready, self.ready.difference(gates)
        self._history.append((before, self._finish(gates)))

    def retreat(self) -> None:
        """Undo the latest `advance`."""
        self.ready, finished = self._history.pop()
        for index in finished:
            for follower in self._followers[index]:
                self._waiting[follower] += 1

    def _finish(self, indices: Iterable[int]) -> list[int]:
        finished = list(indices)
        for index in finished:  # The list grows by each barrier that is passed.
            for follower in self._followers[index]:
                self._waiting[follower] -= 1
                if self._waiting[follower] == 0:
                    if follower in self._gates:
                        self.ready.add(follower)
                    else:
                        finished.append(follower)
        return finished
