"""The simulated device's errors of preparation and of readout."""

from __future__ import annotations

import numbers
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np


class PreparationError:
    """A model's own flips at the start of a circuit, and independent ones on top of them."""

    def __init__(self, own: Mapping[int, float], further: Any):
        by_qubit = further if isinstance(further, Mapping) else {}
        self._own = dict(own)
        self._by_qubit = {
            _as_qubit(qubit): _as_probability(value) for qubit, value in by_qubit.items()
        }
        self._default = _as_probability(0.0 if isinstance(further, Mapping) else further)
        self.exceeds_model = bool(self._default or any(self._by_qubit.values()))

    def __call__(self, qubits: Iterable[int]) -> dict[int, float]:
        """The probability of a flip on each of these qubits that has one."""
        flips = {}
        for qubit in qubits:
            own, further = self._own.get(qubit, 0.0), self._by_qubit.get(qubit, self._default)
            if chance := own * (1 - further) + further * (1 - own):
                flips[qubit] = float(chance)
        return flips


class ReadoutError:
    """P(read 1 | 0) and P(read 0 | 1) of each qubit, from what `LayeredNoiseBackend` takes."""

    def __init__(self, error: Any):
        by_qubit = error if isinstance(error, Mapping) else {}
        self._by_qubit = {operator.index(q): _as_pair(value) for q, value in by_qubit.items()}
        self._default = _as_pair(0.0 if isinstance(error, Mapping) else error)

    def __call__(self, qubits: Sequence[int]) -> np.ndarray:
        return np.array([self._by_qubit.get(qubit, self._default) for qubit in qubits])


def _as_qubit(qubit: Any) -> int:
    if not isinstance(qubit, numbers.Integral) or int(qubit) < 0:
        raise ValueError(f"The keys of preparation_error are qubits from 0 up, not {qubit!r}.")
    return int(qubit)


def _as_probability(error: Any) -> float:
    if not isinstance(error, numbers.Real) or not 0 <= float(error) <= 1:
        raise ValueError(
            "preparation_error must be a probability, or a dict from qubits to probabilities, "
            f"but holds {error!r}."
        )
    return float(error)


def _as_pair(error: Any) -> np.ndarray:
    try:
        pair = np.broadcast_to(np.asarray(error, float), 2)
    except (TypeError, ValueError):
        pair = np.full(2, np.nan)
    if not ((pair >= 0) & (pair <= 1)).all():
        raise ValueError(
            "readout_error must be a probability, a pair (P(read 1 | 0), P(read 0 | 1)), or a "
            f"dict from qubits to either, but holds {error!r}."
        )
    return pair
