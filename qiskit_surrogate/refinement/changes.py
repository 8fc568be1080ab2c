"""Telling a jump of the device from its slow drift.

Each run's paths are compared with what the earlier runs predicted. If a fresh draw of the device's
drift explains the last few runs far better than no change does, the device has jumped.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.special import logsumexp

from .evidence import Evidence
from .gaussian import Gram
from .prior import Prior
from .update import Posterior, Problem

_MOST_PATHS = 256
_JUMPS = (0.25, 1.0, 4.0, 16.0)  # Their variances, in days' worth of drift.
_ODDS = 30.0


class Surprise(NamedTuple):
    """How far the exponents of one run's paths were from their prediction."""

    evidence: tuple[Evidence, ...]
    residuals: np.ndarray
    covariance: np.ndarray
    """That of the residuals, if the device has not jumped."""
    rows: sparse.csr_array
    """What each effect of the prior adds to each exponent."""

    @classmethod
    def of(cls, news: Sequence[Evidence], prior: Prior, known: Posterior, drift: float) -> Surprise:
        problem = Problem(prior, news, [0.0] * len(news))
        predicted = problem.exponents(known.rates)
        data, noise, _ = problem.linearised(predicted, known.widths)
        own = slice(None, None, -(-len(data) // _MOST_PATHS))
        visits, misread = problem.visits[own], problem.misread[own]
        rows, spread = visits @ prior.cells, visits @ prior.table.exponents @ known.spread.T
        covariance = np.diag(noise[own]) + spread @ spread.T + (misread @ misread.T).toarray()
        covariance += drift * Gram(rows)(prior.drift)
        return cls(tuple(news), (data - predicted)[own], covariance, rows)


def runs_since_jump(surprises: Sequence[Surprise], prior: Prior) -> int:
    """How many of the latest runs came after a jump, or zero if there was none."""
    residuals = np.concatenate([one.residuals for one in surprises[::-1]])
    steady = block_diag(*(one.covariance for one in surprises[::-1]))
    jump = Gram(sparse.vstack([one.rows for one in surprises[::-1]], "csr"))(prior.drift)
    ends = np.cumsum([len(one.residuals) for one in surprises[::-1]]) - 1

    def log_likelihoods(covariance: np.ndarray) -> np.ndarray:
        """Of the latest run, of the latest two, and so on."""
        root = cholesky(covariance, lower=True, check_finite=False)
        white = solve_triangular(root, residuals, lower=True, check_finite=False)
        return -np.cumsum(white**2 / 2 + np.log(root.diagonal()))[ends]

    jumped = [log_likelihoods(steady + size * jump) for size in _JUMPS]
    odds = logsumexp(jumped, axis=0, b=1 / len(_JUMPS)) - log_likelihoods(steady)
    return int(odds.argmax()) + 1 if odds.max() > np.log(_ODDS) else 0
