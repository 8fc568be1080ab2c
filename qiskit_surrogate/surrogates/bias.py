"""Estimating the bias of a surrogate from truncated propagation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..engines.interface import Bias
from ..engines.sparse import Operators, Ranking, SparseEngine, Strings
from ..paulis import PauliSum, distinct_strings

WEIGHT_DISCOUNT = 0.5
"""A string's rank falls by this for each qubit that it acts on: heavy strings rarely matter."""

UNSEEN_VALUE = 0.1
"""A guess at the value of dropped strings, for each unit of their weight."""


def importances(weights: np.ndarray) -> np.ndarray:
    """3^-weight for each string."""
    return (3.0 ** -np.arange(weights.max(initial=0) + 1.0))[weights]


class Residual(NamedTuple):
    """r = O - N†(Y) on the kept strings, where `O` is the target carried back ideally."""

    ideal: np.ndarray
    residual: np.ndarray
    importances: np.ndarray
    values: np.ndarray  # Each string's value if the input is |0…0⟩.
    discarded_weight: float

    @property
    def typical(self) -> float:
        """β = √(Σ_s 3^-weight(s) r_s²)."""
        return float(np.sqrt(self.importances @ self.residual**2))

    @property
    def mismatch(self) -> float:
        """‖r‖ / ‖O‖: the share of a typical kept string that the surrogate gets wrong."""
        norm = np.linalg.norm(self.ideal)
        return float(np.linalg.norm(self.residual) / norm) if norm else 1.0


def estimate_bias(
    engine: SparseEngine,
    target: np.ndarray,
    terms: PauliSum,
    max_strings: int,
    sampled: Residual | None = None,
) -> Bias:
    """β, z and t for a surrogate of the target.

    β is a sum of squares, so it comes from a pass that resamples the small strings. Give that
    pass as `sampled` if it has been made. z comes from a pass that keeps the largest strings, and

    t² = Δz² + mismatch² · ((2 ΔO)² + (discarded_weight / 10)²),

    where Δ is the change of a value at |0…0⟩ against a pass with a quarter of the strings. The
    second term guesses how much signal the dropped strings carry, and takes them to be mitigated
    as well as the kept ones.
    """
    if sampled is None:
        sampled = _carry_residual(engine, target, terms, max_strings, resample=True)
    if not sampled.discarded_weight:
        return Bias(sampled.typical, float(sampled.values @ sampled.residual))
    fine = _carry_residual(engine, target, terms, max_strings, resample=False)
    coarse = _carry_residual(engine, target, terms, max(1, max_strings // 4), resample=False)
    at_zero = float(fine.values @ fine.residual)
    drift = at_zero - coarse.values @ coarse.residual
    unsettled = fine.values @ fine.ideal - coarse.values @ coarse.ideal
    unseen = np.hypot(2 * unsettled, UNSEEN_VALUE * fine.discarded_weight)
    return Bias(sampled.typical, at_zero, float(np.hypot(drift, sampled.mismatch * unseen)))


def _carry_residual(
    engine: SparseEngine, target: np.ndarray, terms: PauliSum, max_strings: int, resample: bool
) -> Residual:
    """Carry the target and its surrogate back together."""
    codes, index = distinct_strings(np.vstack([target, terms.codes]))
    ideal, noisy = np.zeros((2, len(codes)))
    ideal[0], noisy[index[1:]] = 1.0, terms.coeffs
    ranking = Ranking(ideal=0.3, noisy=0.7, discount=WEIGHT_DISCOUNT, resample=resample)
    end = engine.backward(Operators(Strings.pack(codes), ideal, noisy), ranking, max_strings)
    weights, values = engine.weights_and_values(end.strings)
    return Residual(
        end.ideal, end.ideal - end.noisy, importances(weights), values, end.discarded_weight
    )
