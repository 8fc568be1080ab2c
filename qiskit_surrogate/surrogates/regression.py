"""The least-squares problem behind the fit."""

from __future__ import annotations

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs

from ..bases import basis_norms, group_into_bases, sampling_cost
from ..engines.sparse import Operators, Ranking, SparseEngine, Strings
from ..paulis import PauliSum
from .bias import WEIGHT_DISCOUNT, Residual, importances

# The target keeps half of the say, or the other candidates would push its strings out.
_RANKING = Ranking(ideal=0.25, noisy=0.25, extra=0.5, discount=WEIGHT_DISCOUNT, resample=True)
_FORWARD_RANKING = Ranking(noisy=1, discount=0.7)
_ROWS_AT_ONCE = 2048
_ROUGH, _MANY_COLUMNS = 0.01, 50  # A discarded weight, and a number of candidates.
_COARSE = 5e-4  # A bias, relative to the target.
_RIDGE_ROUNDS = 6
_SMALLEST_BASIS = 1e-3
"""A basis with less than this share of the sampling cost is not worth a circuit."""


class Regression:
    """O ≈ Σ_k y_k B_k, on one shared set of strings `s`, each with the importance 3^-weight(s).

    `O` is the target carried back through the ideal circuit, and `B_k` is candidate `k` carried
    back through the noisy one. The first candidate is the target.

    With `mixtures`, `B_k` is the sum of the candidates with the coefficients in column `k`. The
    first column is still the target alone. Such a regression can be evaluated, but not solved.
    """

    def __init__(
        self,
        engine: SparseEngine,
        candidates: np.ndarray,
        max_strings: int,
        mixtures: np.ndarray | None = None,
        known_bias: float = 0.0,
    ):
        self.candidates, self.max_strings = candidates, max_strings
        self.shares: np.ndarray | None = None
        """For each candidate, its basis's share of the shots, if that is no longer free."""
        self._engine = engine
        self._mixtures = np.eye(len(candidates)) if mixtures is None else mixtures
        target, others = self._mixtures[:, 0], self._mixtures[:, 1:]
        self.size = self._mixtures.shape[1]
        start = Operators(Strings.pack(candidates), target, target, target, others)
        self.carried = end = engine.backward(start, _RANKING, max_strings)
        weights, self._values = engine.weights_and_values(end.strings)
        # Importances count from the lightest string, so that those of a heavy target stay finite.
        lightest = weights.min(initial=len(candidates[0]))
        relative, self._unit = importances(weights - lightest), 3.0 ** -float(lightest)
        self._roots, self._importances = np.sqrt(relative), self._unit * relative
        self._set_up(known_bias)

    def _set_up(self, known_bias: float) -> None:
        """O·O, O·B_k and B_j·B_k, under the importances.

        Many truncated columns are far less accurate than single precision, so that serves for
        their products with each other, which are most of the work. It also does while the bias
        of a fit with fewer columns, `known_bias`, is far above what it rounds off.
        """
        end = self.carried
        is_coarse = known_bias > _COARSE * np.sqrt(self._unit) * np.linalg.norm(
            self._roots * end.ideal
        )
        is_rough = (end.discarded_weight > _ROUGH or is_coarse) and self.size > _MANY_COLUMNS
        dtype, self._rounding = (np.float32, 1e-6) if is_rough else (np.float64, 0.0)
        products = np.zeros((self.size + 1, self.size + 1))
        scratch = np.empty((_ROWS_AT_ONCE, self.size - 1), dtype)
        for first in range(0, len(end.strings), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            roots = self._roots[rows, None]
            main = roots * np.column_stack([end.ideal[rows], end.noisy[rows]])
            others = np.multiply(roots.astype(dtype), end.extra[rows], out=scratch[: len(roots)])
            products[:2, :2] += main.T @ main
            products[:2, 2:] += main.T.astype(dtype) @ others
            products[2:, 2:] += others.T @ others
        products[2:, :2] = products[:2, 2:].T
        self._norm, self._overlap, self._gram = products[0, 0], products[0, 1:], products[1:, 1:]

    def residual(self, y: np.ndarray) -> Residual:
        end, last = self.carried, np.flatnonzero(y).max(initial=0)
        residual = end.ideal - y[0] * end.noisy
        if last:
            residual -= end.extra[:, :last] @ y[1 : last + 1].astype(end.extra.dtype)
        return Residual(end.ideal, residual, self._importances, self._values, end.discarded_weight)

    def recovered(self, y: np.ndarray) -> float:
        """The share of `O` that Σ_k y_k B_k reproduces."""
        return float(y @ self._overlap / self._norm) if self._norm else 0.0

    def terms(self, y: np.ndarray) -> PauliSum:
        coeffs = self._mixtures @ y
        return PauliSum(self.candidates, coeffs)[coeffs != 0]

    def rescale(self, y: np.ndarray, shots: float) -> np.ndarray:
        """The multiple of `y` with the least β² / ‖O‖² + (Σ_b ‖y_b‖)² / shots.

        Here the bias counts relative to the target's own size under the same importances. Without
        that, a heavy target would look negligible and its coefficient would shrink toward zero.
        """
        curvature = y @ self._gram @ y + self._norm * sampling_cost(self.terms(y)) ** 2 / shots
        return y * (y @ self._overlap / curvature) if curvature > 0 else 0 * y

    def solve(self, shots: float) -> np.ndarray:
        """The `y` with the least β² + (Σ_b ‖y_b‖)² / shots, by rounds of ridge regression.

        Each round puts the penalty Σ_b' ‖y_b'‖ / (‖y_b‖ shots) on basis `b`, which drives the
        bases that are not worth their shots to zero.
        """
        squares = self._gram.diagonal()
        floor = 1e-13 * squares.max() + self._rounding * squares

        def ridge(penalties: np.ndarray) -> np.ndarray:
            diagonal = penalties / (shots * self._unit) + floor
            return _solve_shifted(self._gram, diagonal, self._overlap)

        if self.shares is not None:
            return ridge(1 / self.shares)
        y = ridge(np.append(1.0, np.full(len(self.candidates) - 1, 10.0)))
        for round_ in range(_RIDGE_ROUNDS):
            if round_ < 2:  # The bases follow the sizes of the terms until those have settled.
                labels = group_into_bases(PauliSum(self.candidates, y))[1]
            shares = _shares(y, labels)
            y = ridge(1 / np.maximum(shares, 1e-9))
        return np.where(_shares(y, labels) > min(_SMALLEST_BASIS, shots**-0.5), y, 0.0)

    def promising(self, y: np.ndarray, count: int) -> np.ndarray:
        """The strings along which β² falls fastest: the weighted residual, carried forward."""
        pull = self._roots**2 * self.residual(y).residual
        start = Operators(self.carried.strings, noisy=pull)
        max_strings = min(self.max_strings // 2 + count, 300 + 6 * count)
        end = self._engine.forward(start, _FORWARD_RANKING, max_strings)
        sizes = np.abs(end.noisy)
        rows = np.argsort(-sizes, kind="stable")[:count]
        return end.strings[rows[sizes[rows] > 1e-10 * sizes.max(initial=0)]].unpack()


def _solve_shifted(gram: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(gram + diag(diagonal))⁻¹ right, by Cholesky unless rounding has made that indefinite."""
    matrix = gram.copy()
    matrix.flat[:: len(matrix) + 1] += diagonal
    factor, failed = dpotrf(matrix.T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return np.linalg.solve(gram + np.diag(diagonal), right)
    return dpotrs(factor, right, lower=True)[0]


def _shares(y: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """For each term, its basis's share of the sampling cost."""
    norms = basis_norms(y, labels)
    return norms[labels] / (norms.sum() or 1.0)
