"""What is measured for the observables that share one bound circuit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..bases import Measured, group_into_bases
from ..paulis import PauliSum, distinct_strings


@dataclass(frozen=True, eq=False)
class Setting:
    """The terms of several surrogates, each assigned to one of a shared list of bases.

    Attributes:
        size: The number of observables.
        bases: ``uint8[bases, bits]``, the Pauli code measured on each bit; 0 is measured as Z.
        supports: ``bool[terms, bits]``, the bits whose parity gives each term.
        labels: ``int[terms]``, each term's basis, or -1 for the identity.
        owners: ``int[terms]``, each term's observable.
        coeffs: ``float[terms]``, its coefficient in the surrogate.
        raw_coeffs: ``float[terms]``, its coefficient in the observable itself.
    """

    size: int
    bases: np.ndarray
    supports: np.ndarray
    labels: np.ndarray
    owners: np.ndarray
    coeffs: np.ndarray
    raw_coeffs: np.ndarray

    @classmethod
    def build(cls, pairs: Sequence[tuple[PauliSum, PauliSum]], qubits: Sequence[int]) -> Setting:
        """Find bases on `qubits` for each (surrogate, observable), then merge those that agree.

        Each surrogate keeps its own grouping, so that sharing never raises its variance.
        """
        columns = np.array(qubits, dtype=np.intp)
        supports, labels, coeffs, raw_coeffs, groups = [], [], [], [], []
        num_groups = 0
        for surrogate, observable in pairs:
            both = np.concatenate([surrogate.codes, observable.codes])[:, columns]
            codes, index = distinct_strings(both)
            coeffs.append(np.bincount(index[: len(surrogate)], surrogate.coeffs, len(codes)))
            raw_coeffs.append(np.bincount(index[len(surrogate) :], observable.coeffs, len(codes)))
            own_bases, own_labels = group_into_bases(PauliSum(codes, coeffs[-1]))
            supports.append(codes != 0)
            labels.append(np.where(own_labels < 0, -1, own_labels + num_groups))
            groups.append(own_bases)
            num_groups += len(own_bases)

        # An observable's first groups are its heaviest. They choose first, so they meet each other.
        rank = np.concatenate([np.arange(len(own)) for own in groups])
        bases, merged = group_into_bases(PauliSum(np.concatenate(groups), 1 / (1 + rank)))
        return cls(
            size=len(pairs),
            bases=bases,
            supports=np.concatenate(supports),
            labels=np.append(merged, -1)[np.concatenate(labels)],
            owners=np.repeat(np.arange(len(pairs)), [len(part) for part in coeffs]),
            coeffs=np.concatenate(coeffs).astype(float),
            raw_coeffs=np.concatenate(raw_coeffs).astype(float),
        )

    def refitted(
        self, surrogates: Sequence[PauliSum], qubits: Sequence[int], shots: np.ndarray
    ) -> Setting:
        """Other surrogates, whose terms fit these bases. The observables' own terms stay."""
        codes = np.concatenate([one.codes for one in surrogates])[:, np.array(qubits, np.intp)]
        labels = Measured(self.read_bases, shots).labels(codes)
        if (codes.any(axis=1) & (labels < 0)).any():
            raise ValueError("A surrogate has a term that none of the measured bases can read.")
        owners = np.repeat(np.arange(self.size), [len(one) for one in surrogates])
        raw = np.flatnonzero(self.raw_coeffs)
        return Setting(
            size=self.size,
            bases=self.bases,
            supports=np.concatenate([codes != 0, self.supports[raw]]),
            labels=np.concatenate([labels, self.labels[raw]]),
            owners=np.concatenate([owners, self.owners[raw]]),
            coeffs=np.concatenate([*(one.coeffs for one in surrogates), np.zeros(len(raw))]),
            raw_coeffs=np.concatenate([np.zeros(len(codes)), self.raw_coeffs[raw]]),
        )

    @property
    def read_bases(self) -> np.ndarray:
        """The bases, with Z where they leave the choice free."""
        return np.where(self.bases == 0, np.uint8(3), self.bases)

    @property
    def constants(self) -> np.ndarray:
        """Each surrogate's multiple of the identity."""
        return np.bincount(self.owners, self.coeffs * (self.labels < 0), self.size)

    def norms(self, readout_errors: np.ndarray | None = None) -> np.ndarray:
        """‖y_b‖ as ``float[observables, bases]``.

        With the error `e` of each bit, a coefficient is first divided by Π(1 - 2e) over its term.
        """
        coeffs = self.coeffs
        if readout_errors is not None:
            coeffs = coeffs * np.exp(-(self.supports @ np.log1p(-2 * readout_errors)))
        measured = self.labels >= 0
        squares = np.zeros((self.size, len(self.bases)))
        np.add.at(squares, (self.owners[measured], self.labels[measured]), coeffs[measured] ** 2)
        return np.sqrt(squares)
