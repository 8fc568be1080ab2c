"""A noisy circuit as a product of small factors, for the exact and the MPO engine."""

from __future__ import annotations

from typing import NamedTuple, TypeVar

import numpy as np

from ..binding.transfer import Damping

_Values = TypeVar("_Values", bound=np.ndarray | np.floating)


class Factor(NamedTuple):
    """A map on a few qubits, where a Pauli has the index Σ_k 4^k code[qubits[k]]."""

    qubits: tuple[int, ...]
    array: np.ndarray
    """A transfer matrix, or only the diagonal of one."""


def local_fidelities(damping: Damping, power: float) -> list[Factor]:
    """Λ^power without its wide generators, as one diagonal for each edge or lone qubit."""
    sites = damping.sites.copy()
    exponents: list[Factor] = []
    for (a, b), table in zip(damping.edges.tolist(), damping.edge_tables, strict=True):
        exponents.append(Factor((a, b), table + np.add.outer(sites[b], sites[a]).ravel()))
        sites[[a, b]] = 0
    exponents += [Factor((int(q),), sites[q]) for q in np.flatnonzero(sites.any(axis=1))]
    with np.errstate(over="ignore"):
        return [Factor(qubits, finite(np.exp(-power * table))) for qubits, table in exponents]


def finite(values: _Values) -> _Values:
    """The values, unless inverting the noise has made them overflow."""
    if not np.isfinite(values).all():
        raise ValueError(
            "The noise is too strong to invert: its inverse overflows. Check the model for huge "
            "rates, avoid the qubits that have them, or shorten the circuit."
        )
    return values
