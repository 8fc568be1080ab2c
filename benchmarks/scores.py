"""Holding results to their ideal values, and figures to their targets."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from qiskit.primitives import PrimitiveResult
from tables import print_table


class Scores:
    """The errors of many runs. A value is covered within 2 √(std² + bias_estimate²)."""

    def __init__(self) -> None:
        self._values: list[tuple[float, float, float]] = []  # Error, error bar, raw error.
        self.all_shots: list[int] = []

    @classmethod
    def join(cls, parts: Iterable[Scores]) -> Scores:
        whole = cls()
        for part in parts:
            whole._values += part._values
            whole.all_shots += part.all_shots
        return whole

    def add(self, result: PrimitiveResult, ideal: np.ndarray) -> None:
        data = result[0].data
        columns = data.evs - ideal, np.hypot(data.stds, data.bias_estimates), data.raw_evs - ideal
        self._values += zip(*map(np.ravel, columns), strict=True)
        self.all_shots.append(result.metadata["total_shots"])

    def __len__(self) -> int:
        return len(self._values)

    @property
    def rms(self) -> float:
        return self._rms(0)

    @property
    def reported(self) -> float:
        return self._rms(1)

    @property
    def raw_rms(self) -> float:
        return self._rms(2)

    @property
    def covered(self) -> float:
        return sum(abs(error) <= 2 * bar for error, bar, _ in self._values) / len(self)

    @property
    def covered_text(self) -> str:
        return f"{round(self.covered * len(self))} of {len(self)}"

    @property
    def shots(self) -> int:
        """Those of the median run."""
        return round(np.median(self.all_shots))

    def _rms(self, column: int) -> float:
        return float(np.sqrt(np.mean(np.array(self._values)[:, column] ** 2)))


class Goal(NamedTuple):
    what: str
    value: float
    relation: str
    """`≥` or `≤`."""
    bound: float

    @property
    def is_met(self) -> bool:
        return self.value >= self.bound if self.relation == "≥" else self.value <= self.bound


def report(goals: Sequence[Goal], is_small: bool) -> None:
    """Print the targets. At full size, exit with an error if one is missed."""
    rows = [
        [
            goal.what,
            float(goal.value),
            f"{goal.relation} {goal.bound:g}",
            "yes" if goal.is_met else "NO",
        ]
        for goal in goals
    ]
    print_table("Targets", ["what", "measured", "target", "met"], rows)
    if not is_small and not all(goal.is_met for goal in goals):
        sys.exit("A target was missed.")
