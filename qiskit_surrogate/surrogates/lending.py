"""What a fit lends to the fits of the same string at nearby parameter values.

Only candidate terms are lent. Each fit finds its own coefficients and its own bias estimate.
"""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ..binding.transfer import TransferCircuit
from .settings import Budget

_NEAR = 0.15
"""Circuits are near if their gates' transfer matrices differ by this, about as radians."""
_MOST_CIRCUITS = 8


class Loan(NamedTuple):
    candidates: np.ndarray
    """The target, then the other terms that the fit used."""
    rung: int
    """The most candidates that it tried."""
    max_strings: int
    share_left: float
    """Its bias β over that of a plain rescaling, when the candidates were chosen."""
    gains_by_terms: bool
    stalled_at: Budget | None
    """The budget under which more terms had ceased to pay, if any."""


class Offer(NamedTuple):
    """A loan, and the `position` of the circuit that it comes from."""

    position: np.ndarray
    loan: Loan


Offers = dict[bytes, list[Offer]]
"""For each string."""


def position(circuit: TransferCircuit) -> np.ndarray:
    """The entries of a circuit's distinct gates."""
    matrices = [circuit.rotations, *(layer.matrices for layer in circuit.layers)]
    return np.concatenate([stack.ravel() for stack in matrices], dtype=np.float32)


def nearest(offers: Sequence[Offer], here: np.ndarray) -> Loan | None:
    distances = [np.abs(offer.position - here).max() for offer in offers]
    if min(distances, default=np.inf) > _NEAR:
        return None
    return offers[int(np.argmin(distances))].loan


class Hints:
    """The offers of recent calls of `build_surrogates`, such as an optimiser's last steps.

    A call that repeats the last one gets the same offers as that did, and so the same surrogates.
    """

    def __init__(self) -> None:
        self._calls: dict[Hashable, list[tuple[Hashable, Offers]]] = {}

    def offers(self, shape: Hashable, call: Hashable) -> Offers:
        others = [offers for other, offers in self._calls.get(shape, []) if other != call]
        return others[-1] if others else {}

    def keep(self, shape: Hashable, call: Hashable, offers: Offers) -> None:
        calls = dict(self._calls)  # Jobs on other threads may be reading.
        others = [kept for kept in calls.pop(shape, []) if kept[0] != call]
        calls[shape] = [*others[-1:], (call, offers)]
        self._calls = dict(list(calls.items())[-_MOST_CIRCUITS:])


def fingerprints(circuit: TransferCircuit, values: np.ndarray) -> tuple[bytes, bytes]:
    """One of where a circuit has which gate, and one of its angles, its noise and `values`."""
    layers = circuit.layers
    shape = [circuit.singles, circuit.order, *(layer.pairs for layer in layers)]
    noise = [table for layer in layers for table in vars(layer.damping).values()]
    return _digest(shape), _digest([position(circuit), values, *noise])


def _digest(arrays: Iterable[np.ndarray]) -> bytes:
    parts = (repr(array.shape).encode() + array.tobytes() for array in arrays)
    return hashlib.sha256(b"".join(parts)).digest()
