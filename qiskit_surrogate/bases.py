"""Grouping Pauli strings into measurement bases."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .jit import in_place_kernel
from .paulis import PauliSum


class Measured(NamedTuple):
    """Bases that have had their shots. Any string that fits one of them can be read off."""

    bases: np.ndarray
    """``uint8[bases, qubits]``, with 0 on the qubits that were not read."""
    shots: np.ndarray

    def labels(self, codes: np.ndarray) -> np.ndarray:
        """For each string, the basis with the most shots among those that it fits, or -1."""
        matches = np.zeros((len(codes), len(self.bases)), np.float32)
        for code in (1, 2, 3):
            matches += (codes == code).astype(np.float32) @ (self.bases == code).T
        weights = np.count_nonzero(codes, axis=1, keepdims=True)
        shots = np.where((matches == weights) & (weights > 0), self.shots, 0)
        return np.column_stack([np.zeros(len(codes)), shots]).argmax(axis=1) - 1

    def shares(self, codes: np.ndarray) -> np.ndarray:
        """For each string, its basis's share of the shots of all these strings' bases."""
        labels = self.labels(codes)
        return self.shots[labels] / self.shots[np.unique(labels)].sum()


def group_into_bases(terms: PauliSum) -> tuple[np.ndarray, np.ndarray]:
    """Group terms that commute qubit by qubit: largest first, each into the first basis that fits.

    Returns:
        The codes of each basis, with 0 where none of its terms acts, and each term's basis.
        The identity needs no measurement, and gets the basis -1.
    """
    order = np.argsort(-np.abs(terms.coeffs), kind="stable")
    clashes = np.zeros((len(terms) // 64 + 1, terms.num_qubits, 4), np.uint64)
    codes = np.ascontiguousarray(terms.codes, np.uint8)
    bases, labels = np.zeros(codes.shape, np.uint8), np.full(len(codes), -1, np.int64)
    _first_fit(codes, order, clashes, np.empty(terms.num_qubits, np.int64), bases, labels)
    return bases[: labels.max(initial=-1) + 1].copy(), labels


def basis_norms(coeffs: np.ndarray, labels: np.ndarray, num_bases: int = 0) -> np.ndarray:
    """‖y_b‖ for each basis `b`."""
    measured = labels >= 0
    return np.sqrt(np.bincount(labels[measured], coeffs[measured] ** 2, num_bases))


def sampling_cost(terms: PauliSum) -> float:
    """Σ_b ‖y_b‖. With shots in proportion to ‖y_b‖, the standard error is about this / √shots."""
    return float(basis_norms(terms.coeffs, group_into_bases(terms)[1]).sum())


@in_place_kernel
def _first_fit(
    codes: np.ndarray,
    order: np.ndarray,
    clashes: np.ndarray,
    support: np.ndarray,
    bases: np.ndarray,
    labels: np.ndarray,
) -> None:
    """Fill `bases` and `labels`, trying 64 bases at a time.

    Bit `b` of `clashes[word, qubit, code]` is set once basis `64 word + b` measures another Pauli
    than `code` on that qubit.
    """
    for term in order:
        string, weight = codes[term], 0
        for qubit in range(len(string)):
            if string[qubit]:
                support[weight] = qubit
                weight += 1
        for word in range(len(clashes) if weight else 0):
            blocked = np.uint64(0)
            for qubit in support[:weight]:
                blocked |= clashes[word, qubit, string[qubit]]
            if ~blocked:
                bit = np.uint64(0)
                while blocked >> bit & np.uint64(1):
                    bit += np.uint64(1)
                labels[term] = 64 * word + np.int64(bit)
                for qubit in support[:weight]:
                    bases[labels[term], qubit] = string[qubit]
                    for code in range(1, 4):
                        clashes[word, qubit, code] |= np.uint64(code != string[qubit]) << bit
                break
