"""Errors in preparing |0⟩."""

from __future__ import annotations

import operator
from collections.abc import Iterator, Mapping
from numbers import Real

import numpy as np

from .layer import MAX_QUBITS

MOST_FLIPS = 0.45
"""At one half, a qubit would start in no state at all."""


class Preparation(Mapping[int, float]):
    """The probability that each qubit starts in |1⟩. A fit may give slightly negative ones.

    Args:
        flips: Those probabilities.
        spread: The errors of their `rates`, as in `NoiseLayer.spread`, in the order of `flips`.
    """

    def __init__(self, flips: Mapping[int, float] | None = None, spread: np.ndarray | None = None):
        if not isinstance(flips, Mapping | None):
            raise TypeError(f"preparation must be a dict from qubits to probabilities: {flips!r}.")
        self._flips = {}
        for qubit, flip in (flips or {}).items():
            is_number = isinstance(flip, Real) and abs(float(flip)) <= MOST_FLIPS
            if not is_number or not 0 <= operator.index(qubit) < MAX_QUBITS:
                raise ValueError(
                    f"Qubit {qubit} has the preparation error {flip!r}. Give a probability of at "
                    f"most {MOST_FLIPS}, for a qubit from 0 to {MAX_QUBITS - 1}."
                )
            self._flips[int(qubit)] = float(flip)
        self.spread = np.array(np.zeros((0, len(self))) if spread is None else spread, np.float32)
        if self.spread.shape[1:] != (len(self),) or not np.isfinite(self.spread).all():
            raise ValueError("The spread of the preparation errors needs a number for each qubit.")
        self.spread.flags.writeable = False

    @classmethod
    def from_rates(cls, qubits: np.ndarray, rates: np.ndarray, spread: np.ndarray) -> Preparation:
        flips = np.clip(-np.expm1(-2 * rates) / 2, -MOST_FLIPS, MOST_FLIPS)
        return cls(dict(zip(qubits.tolist(), flips.tolist(), strict=True)), spread)

    @property
    def rates(self) -> np.ndarray:
        """The rates of the generators X that flip as often: exp(-2 rate) = 1 - 2 p."""
        return -np.log1p(-2 * np.array(list(self.values()))) / 2

    def rates_on(self, num_qubits: int) -> np.ndarray:
        """The rate of each qubit of a circuit."""
        rates = dict(zip(self, self.rates, strict=True))
        return np.array([rates.get(qubit, 0.0) for qubit in range(num_qubits)])

    def restrict(self, position: Mapping[int, int]) -> Preparation:
        """The part on the qubits in `position`, renamed by it."""
        kept = np.array([qubit in position for qubit in self], bool)
        flips = {position[qubit]: flip for qubit, flip in self.items() if qubit in position}
        return Preparation(flips, self.spread[:, kept])

    def merge(self, other: Preparation) -> Preparation:
        """These errors, and those of `other` on further qubits."""
        rest = other.restrict({qubit: qubit for qubit in other if qubit not in self})
        return Preparation({**self, **rest}, side_by_side([self.spread, rest.spread]))

    def __getitem__(self, qubit: int) -> float:
        return self._flips[qubit]

    def __iter__(self) -> Iterator[int]:
        return iter(self._flips)

    def __len__(self) -> int:
        return len(self._flips)

    def __repr__(self) -> str:
        return repr(self._flips)


def side_by_side(spreads: list[np.ndarray]) -> np.ndarray:
    """Join spreads along their rates. One with fewer modes has no part in the others."""
    modes = max(map(len, spreads))
    return np.hstack([np.pad(spread, ((0, modes - len(spread)), (0, 0))) for spread in spreads])
