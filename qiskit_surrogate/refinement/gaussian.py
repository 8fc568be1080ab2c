"""Gaussian effects `u`, seen through noisy equations z = F u + noise.

With the variances `S` of the effects and `N` of the noise, the likeliest effects are

    û = S Fᵀ (F S Fᵀ + N)⁻¹ z.

All else follows from that one map. Apply it to simulated data: `u - û` is then a draw from the
posterior's spread, and the size of `û` shows how much of each effect the equations can see.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

_DENSE_ROWS, _DENSE_ENTRIES = 1_500, 2**24
_TOLERANCE, _MOST_STEPS = 0.02, 500


class Equations:
    """F = left · right, two sparse factors with far fewer entries than their product.

    Few equations are solved by Cholesky. Many are solved by conjugate gradients, in a time that
    is in proportion to their number.
    """

    def __init__(self, left: sparse.csr_array, right: sparse.csr_array):
        inner = np.unique(left.indices)
        left, right = left[:, inner], right[inner]
        self.seen = np.unique(right.indices)
        """The effects that occur in some equation. All arrays of effects hold just these."""
        right, rows = right[:, self.seen], left.shape[0]
        self._is_dense = rows <= _DENSE_ROWS and rows * len(self.seen) <= _DENSE_ENTRIES
        factors = [(left @ right).toarray()] if self._is_dense else [left, right]
        self._factors: list[Any] = [
            factor.astype(float if self._is_dense else np.float32) for factor in factors
        ]
        self._transposes = [
            factor.T if self._is_dense else factor.T.tocsr() for factor in self._factors
        ]
        self._latest: np.ndarray | None = None

    def times(self, effects: np.ndarray) -> np.ndarray:
        """F u."""
        for factor in reversed(self._factors):
            effects = factor @ effects
        return effects

    def likeliest(
        self, variances: np.ndarray, noise: np.ndarray, data: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """û for each column of `data`, and the weights (F S Fᵀ + N)⁻¹ z that lead to it."""
        if self._is_dense:
            scaled = self._factors[0] * np.sqrt(variances) / np.sqrt(noise)[:, None]
            kernel = scaled @ scaled.T
            kernel.flat[:: len(kernel) + 1] += 1 + 1e-12 * kernel.diagonal()
            factor = cho_factor(kernel.T, overwrite_a=True, check_finite=False)
            roots = np.sqrt(noise)[:, None]
            weights = cho_solve(factor, data / roots, check_finite=False) / roots
        else:
            weights = self._iterate(*(part.astype(np.float32) for part in (variances, noise, data)))
        return variances[:, None] * self._transposed(weights), weights

    def _transposed(self, weights: np.ndarray) -> np.ndarray:
        for factor in self._transposes:
            weights = factor @ weights
        return weights

    def _iterate(self, variances: np.ndarray, noise: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Conjugate gradients on all columns at once, until the rest is far below the noise."""

        def kernel(weights: np.ndarray) -> np.ndarray:
            return self.times(variances[:, None] * self._transposed(weights)) + noise * weights

        def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->j", a, b) + np.float32(1e-30)

        noise = noise[:, None]
        probes = np.random.default_rng(0).normal(size=(len(variances), 32)).astype(np.float32)
        diagonal = (self.times(np.sqrt(variances)[:, None] * probes) ** 2).mean(axis=1)
        inverse = 1 / (noise + diagonal[:, None])
        is_warm = self._latest is not None and self._latest.shape == data.shape
        weights = self._latest.copy() if self._latest is not None and is_warm else 0 * data
        rest = data - kernel(weights)
        step = inverse * rest
        size = dot(rest, step)
        for _ in range(_MOST_STEPS):
            if dot(rest, rest / noise).max() < _TOLERANCE**2 * len(rest):
                break
            pushed = kernel(step)
            length = size / dot(step, pushed)
            weights += length * step
            rest -= length * pushed
            eased = inverse * rest
            earlier, size = size, dot(rest, eased)
            step = eased + size / earlier * step
        self._latest = weights
        return weights
