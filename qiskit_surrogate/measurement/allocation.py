"""Sharing shots among bases.

With the standard deviation `σ_b` of one shot in basis `b`, the variance Σ_b σ_b² / N_b reaches
`precision²` at the least cost for

    N_b = σ_b Σ_b' σ_b' / precision².

All circuits of a job take the same number of shots, so a basis gets its share as a whole number
of twirls. Arrays of `σ` have one row for each observable, and the most demanding row decides.
Counts are floats until they have been checked against the limit on shots.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

LEAST_SHOTS = 32  # Fewer give no error bar worth the name.


def shots_for_precision(sigmas: np.ndarray, precision: float) -> np.ndarray:
    """The shots in each basis with which every observable meets the precision."""
    scaled = sigmas / precision
    return (scaled * scaled.sum(axis=1, keepdims=True)).max(axis=0)


def shots_for_total(sigmas: np.ndarray, shots: int) -> np.ndarray:
    """The shots in each basis with which every observable has `shots` at its disposal."""
    totals = sigmas.sum(axis=1, keepdims=True)
    wanted = (shots * sigmas / np.where(totals > 0, totals, 1)).max(axis=0)
    return wanted if wanted.any() else np.full(len(wanted), shots / max(len(wanted), 1))


def shots_per_twirl(total: float, twirls: int, *, exact: bool = False) -> int:
    """The size of about `twirls` equal parts. With `exact`, one that divides `total` if it can."""
    if exact:
        for parts in range(twirls, 2 * twirls):
            if round(total) % parts == 0:
                return max(round(total) // parts, 1)
    return max(math.ceil(total / twirls), 1)


def common_sizes(sizes: Sequence[int]) -> list[int]:
    """Round sizes down by less than half, to few distinct values, since each needs its own job."""
    common: dict[int, int] = {}
    current = 0
    for size in sorted(set(sizes)):
        current = common[size] = size if size >= 2 * current else current
    return [common[size] for size in sizes]


def twirls_for_precision(sigmas: np.ndarray, precision: float, size: int) -> np.ndarray:
    """The fewest twirls of `size` shots in each basis, at least one, that meet the precision."""
    ideal = shots_for_precision(sigmas, precision) / size
    squares = (sigmas / precision) ** 2 / size

    def rounded(scale: float) -> np.ndarray:
        return np.maximum(np.ceil(scale * ideal - 1e-9), 1)

    # Rounding every basis up overshoots, so look for the smallest scale that still suffices.
    low, high = 0.0, 1.0
    for _ in range(8 if len(ideal) > 1 else 0):
        middle = (low + high) / 2
        low, high = (
            (low, middle) if (squares @ (1 / rounded(middle))).max() <= 1 else (middle, high)
        )
    return rounded(high)


def twirls_for_total(wanted: np.ndarray, size: int) -> np.ndarray:
    """Twirls of `size` shots, at least one in each basis, whose sum is nearest to that wanted."""
    ideal = wanted / size
    spare = max(round(float(ideal.sum())) - len(ideal), 0)
    shares = np.maximum(ideal - 1, 0)
    if not spare:
        return np.ones(len(ideal))
    return 1 + np.diff(np.round(np.cumsum(shares) * (spare / shares.sum())), prepend=0)


def further_shots(variances: np.ndarray, taken: np.ndarray, precision: float) -> np.ndarray:
    """The shots to add in each basis, given the variance that the `taken` ones left there."""
    return np.maximum(shots_for_precision(np.sqrt(variances * taken), precision) - taken, 0)
