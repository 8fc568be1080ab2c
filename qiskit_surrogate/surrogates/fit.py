"""The least-squares surrogate, and `auto`, which takes the DCA where that is as good."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..bases import sampling_cost
from ..engines.sparse import SparseEngine
from ..paulis import distinct_strings
from .bias import estimate_bias
from .regression import Regression
from .result import StringSurrogate
from .settings import Budget, SurrogateSettings

DEFAULT_STRINGS = 5_000
_LADDER = (8, 32, 128)
_STRINGS_PER_TERM = 30
"""With fewer kept strings than this for each term, the fit would follow the truncation."""
_CAUTION = 1.5
"""β² counts this many times against the variance, since real states are seldom random ones."""
_NEARLY_EXACT = 1e-3


class _Trial(NamedTuple):
    """Coefficients for a regression's candidates, their bias β, and their cost Σ_b ‖y_b‖."""

    y: np.ndarray
    typical_bias: float
    cost: float

    @classmethod
    def of(cls, y: np.ndarray, regression: Regression) -> _Trial:
        y = np.pad(y, (0, len(regression.candidates) - len(y)))
        return cls(y, regression.residual(y).typical, sampling_cost(regression.terms(y)))

    def suffices(self, budget: Budget) -> bool:
        return self.typical_bias <= budget.standard_error(self.cost) / 2

    def error(self, budget: Budget) -> float:
        """The total error. Where a precision is out of reach, a balance of bias and cost."""
        if budget.precision:
            return self.typical_bias * math.sqrt(self.cost)
        return math.hypot(self.typical_bias, budget.standard_error(self.cost))

    def beats(self, other: _Trial, budget: Budget) -> bool:
        if budget.precision and self.suffices(budget):
            return True
        return self.error(budget) < 0.9 * other.error(budget)


def fit(
    engine: SparseEngine,
    target: np.ndarray,
    budget: Budget,
    settings: SurrogateSettings,
    find_diagonal: Callable[[np.ndarray], tuple[float, str]],
) -> StringSurrogate:
    """Add terms to the surrogate of one string until its bias is below half the standard error.

    `find_diagonal` gives a string's `d` as well as it can be had, and the engine that found it.
    """
    regression = Regression(engine, target[None], settings.max_strings or DEFAULT_STRINGS)
    unshrunk = regression.rescale(np.ones(1), math.inf)
    if settings.method == "auto":
        # The regression's strings favour light paths, so they may give only a first look at `d`.
        diagonal, source = regression.carried.diagonal, "sparse"
        is_rough = regression.carried.discarded_weight > _NEARLY_EXACT
        if is_rough and _as_good(diagonal, unshrunk[0], regression, budget):
            diagonal, source = find_diagonal(target)
        if _as_good(diagonal, unshrunk[0], regression, budget):
            return _finish(engine, regression, np.array([diagonal]), "dca")._replace(engine=source)

    best = latest = _Trial.of(regression.rescale(np.ones(1), budget.shots or math.inf), regression)
    for count, max_strings in _rungs(budget, settings):
        if best.suffices(budget) or not unshrunk[0]:
            break
        if regression.carried.discarded_weight:
            count = min(count, max_strings // _STRINGS_PER_TERM)
        if count <= len(regression.candidates):
            continue
        fresh = regression.promising(latest.y, 2 * count)
        candidates = distinct_strings(np.vstack([regression.candidates, fresh]))[0][:count]
        if len(candidates) == len(regression.candidates):
            break
        larger = Regression(engine, candidates, max_strings)
        if larger.carried.discarded_weight and len(candidates) * _STRINGS_PER_TERM > max_strings:
            break
        regression, best = larger, _Trial.of(best.y, larger)
        latest = _solve(regression, budget, unshrunk[0])
        if latest.beats(best, budget):
            best = latest
    return _finish(engine, regression, best.y, "fit")


def _rungs(budget: Budget, settings: SurrogateSettings) -> list[tuple[int, int]]:
    """The numbers of terms and of strings to try in turn.

    Only a precision, or the user's `max_terms`, takes them past the default ladder.
    """
    most = settings.max_terms or _LADDER[-1] * (4 if budget.precision else 1)
    counts = [count for count in (*_LADDER, 512, 2048) if count < most] + [most]
    return [(count, settings.max_strings or max(DEFAULT_STRINGS, 39 * count)) for count in counts]


def _solve(regression: Regression, budget: Budget, rescaling: float) -> _Trial:
    """The best coefficients for the shots, or the cheapest that suffice for the precision."""
    if budget.shots:
        y = regression.solve(_CAUTION * budget.shots)
        return _Trial.of(regression.rescale(y, budget.shots), regression)
    trials = []
    for allowance in (1, 4, 16, 64, 256):
        y = regression.solve(_CAUTION * allowance * (rescaling / budget.standard_error(0)) ** 2)
        trials.append(_Trial.of(regression.rescale(y, math.inf), regression))
        if trials[-1].suffices(budget):
            return trials[-1]
    return min(trials, key=lambda trial: trial.error(budget) if trial.cost else math.inf)


def _as_good(diagonal: float, rescaling: float, regression: Regression, budget: Budget) -> bool:
    """Whether the DCA's bias suffices, at little more cost than the best plain rescaling."""
    is_cheap = 0 < diagonal <= 1.25 * rescaling
    return is_cheap and _Trial.of(np.array([diagonal]), regression).suffices(budget)


def _finish(
    engine: SparseEngine, regression: Regression, y: np.ndarray, method: str
) -> StringSurrogate:
    terms, residual = regression.terms(y), regression.residual(y)
    bias = estimate_bias(engine, regression.candidates[0], terms, residual, regression.max_strings)
    is_lost = regression.recovered(y) < 0.5
    return StringSurrogate(terms, method, "sparse", bias, residual.discarded_weight, is_lost)
