"""Grouping Pauli strings into measurement bases."""

from __future__ import annotations

import numpy as np

from .paulis import PauliSum


def group_into_bases(terms: PauliSum) -> tuple[np.ndarray, np.ndarray]:
    """Group terms that commute qubit by qubit: largest first, each into the first basis that fits.

    Returns:
        The codes of each basis, with 0 where none of its terms acts, and each term's basis.
        The identity needs no measurement, and gets the basis -1.
    """
    # A set of bases is an integer with a bit for each. `clashes[4 * qubit + code]` is the set
    # that measures another Pauli than `code` on that qubit.
    clashes = [0] * (4 * terms.num_qubits)
    rows, qubits = np.nonzero(terms.codes)
    slots = (4 * qubits + terms.codes[rows, qubits]).tolist()
    starts = np.searchsorted(rows, np.arange(len(terms) + 1)).tolist()
    labels = np.full(len(terms), -1, np.intp)
    for term in np.argsort(-np.abs(terms.coeffs), kind="stable").tolist():
        factors = slots[starts[term] : starts[term + 1]]
        if not factors:
            continue
        blocked = 0
        for slot in factors:
            blocked |= clashes[slot]
        basis = ~blocked & (blocked + 1)  # The lowest bit that is not set.
        labels[term] = basis.bit_length() - 1
        for slot in factors:
            # XOR with 1, 2 and 3 gives the qubit's other slots. That of I is never read.
            clashes[slot ^ 1] |= basis
            clashes[slot ^ 2] |= basis
            clashes[slot ^ 3] |= basis
    bases = np.zeros((labels.max(initial=-1) + 1, terms.num_qubits), np.uint8)
    bases[labels[rows], qubits] = terms.codes[rows, qubits]
    return bases, labels


def basis_norms(coeffs: np.ndarray, labels: np.ndarray, num_bases: int = 0) -> np.ndarray:
    """‖y_b‖ for each basis `b`."""
    measured = labels >= 0
    return np.sqrt(np.bincount(labels[measured], coeffs[measured] ** 2, num_bases))


def sampling_cost(terms: PauliSum) -> float:
    """Σ_b ‖y_b‖. With shots in proportion to ‖y_b‖, the standard error is about this / √shots."""
    return float(basis_norms(terms.coeffs, group_into_bases(terms)[1]).sum())
